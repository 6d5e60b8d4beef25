"""Adapt the proposals, the ensemble's size and the thinning. All are fixed before draws count."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._checks import Array
from ..surface import new_seed
from .chains import Chains, Kernel
from .diagnostics import effective_samples, r_hat
from .jobs import Jobs
from .mixture import Mixture
from .noise import TOO_NOISY, advice, quietened, smallest_size
from .target import Target

#: The lengths of the windows. The warm-up may end after any but the first two.
_WINDOWS = (1, 1, 2, 4, 8, 16)
#: The thinning leaves about so many draws for each effective one.
_DRAWS_PER_EFFECTIVE = 2.5


class Tuning(NamedTuple):
    """What the warm-up settled on."""

    kernel: Kernel
    thinning: int
    n_steps: int  # that each chain took
    size: int | None
    noise: float
    complaint: str  # if the noise is too much
    best: Array  # the highest point of the last window


def warm_up(
    target: Target, mixture: Mixture, n_chains: int, rng: np.random.Generator, jobs: Jobs
) -> tuple[Chains, Tuning]:
    """Return chains that have reached the posterior, and their settings.

    All chains learn one kernel together. An ensemble gets at most the target's size.
    """
    most, noise, p = target.size, 0.0, mixture.centres.shape[1]
    if most is not None:
        target = replace(target, size=smallest_size(target.surface.estimator, most))
        target, noise = quietened(target, most, mixture.centres[[mixture.weights.argmax()]], rng)
    starts = [_start(target, mixture, k, rng) for k in range(n_chains)]
    chains = Chains(target, np.array(starts), new_seed(rng), jobs)
    chains.resize(target.size, rng)
    kernel, n_steps = Kernel(mixture, 0.5, 2.38 / math.sqrt(p)), 0
    for k, length in enumerate(_WINDOWS):
        chains.run(kernel, length * (30 + 5 * p) * math.ceil(4 / n_chains), f"warm-up {k + 1}")
        steps = chains.steps
        chains.forget()
        n_steps += steps.shape[1]
        points, worth = steps["point"].reshape(-1, p), effective_samples(steps["point"])
        kernel = _adapted(kernel, steps, float(np.median(worth)), noise)
        if most is not None:
            size, (target, noise) = target.size, quietened(target, most, points, rng)
            if target.size != size:
                chains.resize(target.size, rng)
                continue
        is_settled = worth.min() > 100 + 10 * p and r_hat(steps["point"]).max() < 1.1
        if k >= 2 and (is_settled or noise > TOO_NOISY):
            break
    complaint = advice(target, noise, points, rng) if noise > TOO_NOISY else ""
    thinning = min(math.ceil(steps.size / worth.min() / _DRAWS_PER_EFFECTIVE), max(10, p))
    best = points[steps["height"].argmax()]
    return chains, Tuning(kernel, thinning, n_steps, target.size, noise, complaint, best)


def _start(target: Target, mixture: Mixture, k: int, rng: np.random.Generator) -> Array:
    """Return chain k's first point. Chains start far apart, so that their agreeing means much."""
    k %= len(mixture.weights)
    centre, factor = mixture.centres[k], mixture.factors[k]
    top = target.height(centre, new_seed(rng))
    for reach in 2 * 0.7 ** np.arange(20):
        point = centre + reach * factor @ rng.standard_normal(len(centre))
        if target.height(point, new_seed(rng)) > top - 10 - 4 * len(centre):
            return np.asarray(point)
    return np.asarray(centre)


def _adapted(kernel: Kernel, steps: np.ndarray, n_effective: float, noise: float) -> Kernel:
    """Return the kernel that a window's steps, (chains, steps), call for."""
    points, is_leap = steps["point"], steps["is_leap"]
    mixture = kernel.mixture.refitted(points.reshape(steps.size, -1), n_effective)

    # A walk accepts 2 Φ(-c stride) of its moves, and noise alone refuses all but 2 Φ(-noise/√2).
    walks = steps["is_accepted"][~is_leap]
    ceiling = 2 * special.ndtr(-min(noise, TOO_NOISY) / math.sqrt(2))
    accepted = min((walks.sum() + 0.5) / (len(walks) + 2) / ceiling, 0.9)
    stride = kernel.stride * max(special.ndtri(0.15) / special.ndtri(accepted / 2), 0.5)
    stride = min(stride, 2 * kernel.stride, 3 / math.sqrt(points.shape[2]))

    # Each kind of step gets a share by how far it has carried the chains.
    moves = np.diff(points, axis=1) / mixture.factors[0].diagonal()
    squares, is_leap = (moves**2).sum(axis=2), is_leap[:, 1:]
    leaping, walking = (squares[kind].sum() / (kind.sum() + 1) for kind in (is_leap, ~is_leap))
    share = leaping / (leaping + walking) if leaping else 0.0
    return Kernel(mixture, float(np.clip(share, 0.1, 0.8)), float(stride))
