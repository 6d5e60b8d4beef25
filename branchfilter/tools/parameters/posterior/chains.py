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
from ..surface import new_seed
from .jobs import Jobs
from .mixture import Mixture
from .target import Target

#: Each chain has a random stream for each block of steps, so rounds may be of any length.
BLOCK = 20
#: A round takes about so many seconds: little to lose on Ctrl-C, and enough to repay a job.
_ROUND = 2.0


class Kernel(NamedTuple):
    """Each step proposes a leap, to a fresh draw from the mixture, or else a random walk's move."""

    mixture: Mixture
    leap_share: float
    stride: float  # of the walk, in the mixture's widths


def step_type(p: int) -> np.dtype[np.void]:
    """Return the record of a step: where it ended, and what became of its proposal."""
    flags = [(name, bool) for name in ("is_leap", "is_accepted", "is_broken")]
    return np.dtype([("point", float, (p,)), ("height", float), *flags])


class Chains:
    """Chains that advance together, and their steps since they last began."""

    def __init__(self, target: Target, points: Array, seed: int, jobs: Jobs) -> None:
        self._targets = [target.for_job() for _ in points]
        self._points, self._heights = points, np.full(len(points), -math.inf)
        self._seed, self._jobs, self._n_blocks = seed, jobs, 0
        self._rounds = [np.empty((len(points), 0), step_type(points.shape[1]))]

    @property
    def steps(self) -> np.ndarray:
        """The records of the last `run`, even if that was interrupted, (chains, steps)."""
        return np.concatenate(self._rounds, axis=1)

    def resize(self, size: int | None, rng: np.random.Generator) -> None:
        """Go on with an ensemble of this size, and so with new estimates where the chains are."""
        self._targets = [replace(each, size=size) for each in self._targets]
        pairs = zip(self._targets, self._points, strict=True)
        self._heights = np.array([each.height(point, new_seed(rng)) for each, point in pairs])

    def forget(self) -> None:
        """Drop the steps so far."""
        self._rounds = [self._rounds[0]]

    def run(self, kernel: Kernel, n_steps: int, stage: str) -> None:
        """Take at least so many steps, in whole blocks, and add them to `steps`."""
        last, count = self._n_blocks + math.ceil(n_steps / BLOCK), 1
        self._jobs.begin(stage, (last - self._n_blocks) * BLOCK)
        while blocks := range(self._n_blocks, min(self._n_blocks + count, last)):
            started = time.perf_counter()
            arguments = [
                (target, kernel, self._points[k], self._heights[k], (self._seed, k), blocks)
                for k, target in enumerate(self._targets)
            ]
            steps = np.array(self._jobs.round(_advance, arguments, "chain", len(blocks) * BLOCK))
            self._rounds.append(steps)
            self._points, self._heights = steps["point"][:, -1], steps["height"][:, -1]
            self._n_blocks = blocks.stop
            count = math.ceil(len(blocks) * _ROUND / (time.perf_counter() - started + 1e-3))


def _advance(
    target: Target, kernel: Kernel, point: Array, height: float, key: tuple[int, int], blocks: range
) -> np.ndarray:
    """Return one chain's steps in some blocks."""
    steps = []
    for block in blocks:
        steps += _block(target, kernel, point, height, np.random.default_rng([*key, block]))
        point, height = steps[-1][:2]
    return np.array(steps, step_type(len(point)))


def _block(
    target: Target, kernel: Kernel, point: Array, height: float, rng: np.random.Generator
) -> list[tuple[Array, float, bool, bool, bool]]:
    mixture, steps, height = kernel.mixture, [], float(height)
    # Where leaps land does not depend on the chain, so their densities take one call.
    landings = mixture.draw(BLOCK, rng)
    log_priors, chances = target.priors.log_density(landings), mixture.log_density(landings)
    # Strides of many lengths, for a posterior that is narrow in some places and wide in others.
    strides = kernel.stride * rng.lognormal(0, 0.5, (BLOCK, 1)) * mixture.strides(BLOCK, rng)
    chance = float(mixture.log_density(point[None])[0])
    for k, is_leap in enumerate(rng.random(BLOCK) < kernel.leap_share):
        if is_leap:
            proposal = landings[k]
            found = target.height(proposal, new_seed(rng), float(log_priors[k]))
            correction = chance - float(chances[k])
        else:
            proposal = point + strides[k]
            found, correction = target.height(proposal, new_seed(rng)), 0.0
        if is_accepted := found - height + correction > -rng.exponential():
            point, height = proposal, found
            chance = float(chances[k] if is_leap else mixture.log_density(point[None])[0])
        steps.append((point, height, is_leap, is_accepted, found == -math.inf))
    return steps
