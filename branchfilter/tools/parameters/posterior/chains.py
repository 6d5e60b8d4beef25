"""Metropolis–Hastings chains, which are exact also when the likelihood is an unbiased estimate.

That rests on a chain keeping the estimate with which it arrived (Andrieu, Doucet and Holenstein,
2010).
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._checks import Array
from ...parallel import Jobs, run_jobs
from ..surface import new_seed
from .mixture import Mixture
from .target import Target

#: Each chain has a random stream for each block of steps, so rounds may be of any length.
BLOCK = 20
#: A round takes about so many seconds: little is lost on Ctrl-C, and jobs cost little to start.
_ROUND = 2.0


class Kernel(NamedTuple):
    """Each step makes an independence proposal from the mixture, or else a random-walk proposal."""

    mixture: Mixture
    independence_share: float
    step_scale: float  # of the random walk, as a multiple of the mixture's scales


def step_type(p: int) -> np.dtype[np.void]:
    """Return the record of a step: where it ended, and what became of its proposal."""
    flags = [(name, bool) for name in ("is_independent", "is_accepted", "is_broken")]
    return np.dtype([("point", float, (p,)), ("log_density", float), *flags])


class Chains:
    """Chains that advance together."""

    def __init__(self, target: Target, points: Array, rng: np.random.Generator, jobs: Jobs) -> None:
        self._targets = [target.for_job() for _ in points]
        self._points, self._seed, self._jobs, self._n_blocks = points, new_seed(rng), jobs, 0
        self._rounds = [np.empty((len(points), 0), step_type(points.shape[1]))]
        self.resize(target.size, rng)

    @property
    def steps(self) -> np.ndarray:
        """The records of the last `run`, even if that was interrupted, (chains, steps)."""
        return np.concatenate(self._rounds, axis=1)

    def resize(self, size: int | None, rng: np.random.Generator) -> None:
        """Go on with an ensemble of this size, and so with new estimates where the chains are."""
        self._targets = [replace(each, size=size) for each in self._targets]
        pairs = zip(self._targets, self._points, strict=True)
        self._log_densities = np.array([each.log_density(u, new_seed(rng)) for each, u in pairs])

    def run(self, kernel: Kernel, n_steps: int, stage: str) -> None:
        """Take at least so many steps, in whole blocks."""
        del self._rounds[1:]
        last, count = self._n_blocks + math.ceil(n_steps / BLOCK), 1
        self._jobs.begin(stage, (last - self._n_blocks) * BLOCK)
        while blocks := range(self._n_blocks, min(self._n_blocks + count, last)):
            started = time.perf_counter()
            arguments = [
                (target, kernel, self._points[k], self._log_densities[k], (self._seed, k), blocks)
                for k, target in enumerate(self._targets)
            ]
            steps = np.array(run_jobs(_advance, arguments, "chain", self._jobs.n_jobs))
            self._jobs.count(len(blocks) * BLOCK)
            self._rounds.append(steps)
            self._points, self._log_densities = steps["point"][:, -1], steps["log_density"][:, -1]
            self._n_blocks = blocks.stop
            count = math.ceil(len(blocks) * _ROUND / (time.perf_counter() - started + 1e-3))


def _advance(
    target: Target, kernel: Kernel, point: Array, log_p: float, key: tuple[int, int], blocks: range
) -> np.ndarray:
    """Return one chain's steps in some blocks. Here p is the target, and q is the mixture."""
    mixture, steps, log_p = kernel.mixture, [], float(log_p)
    for block in blocks:
        rng = np.random.default_rng([*key, block])
        # Independence proposals do not depend on the chain, so their densities take one call.
        draws = mixture.draw(BLOCK, rng)
        log_priors, log_qs = target.priors.log_density(draws), mixture.log_density(draws)
        # Steps of many lengths, for a posterior that is narrow in some places and wide in others.
        moves = kernel.step_scale * rng.lognormal(0, 0.5, (BLOCK, 1)) * mixture.steps(BLOCK, rng)
        log_q = float(mixture.log_density(point[None])[0])
        for k, is_independent in enumerate(rng.random(BLOCK) < kernel.independence_share):
            if is_independent:
                proposal, hastings = draws[k], log_q - float(log_qs[k])
                proposed = target.log_density(proposal, new_seed(rng), float(log_priors[k]))
            else:  # a symmetric proposal needs no Hastings correction
                proposal, hastings = point + moves[k], 0.0
                proposed = target.log_density(proposal, new_seed(rng))
            if is_accepted := proposed - log_p + hastings > -rng.exponential():
                point, log_p = proposal, proposed
                log_q = float(log_qs[k] if is_independent else mixture.log_density(point[None])[0])
            steps.append((point, log_p, is_independent, is_accepted, proposed == -math.inf))
    return np.array(steps, step_type(len(point)))
