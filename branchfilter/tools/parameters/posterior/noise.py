"""How noisy an ensemble's log-likelihood is, and how many trajectories a chain needs."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...._checks import Array
from ....branching.filter import BranchingFilter
from ....exceptions import AncestryWarning, CollapseWarning
from ..surface import new_seed
from .target import Target

#: Standard deviations of the log-likelihood. Below the first a chain is hardly slowed, near the
#: second it is the most efficient (Doucet and others, 2015), and past the third it sticks.
LOW_NOISE, WORKABLE, TOO_NOISY = 0.5, 1.0, 2.0
#: The warnings that more trajectories cure.
OF_A_SMALL_ENSEMBLE = AncestryWarning, CollapseWarning
#: The difference that is assumed between two runs, if the ensemble dies out in either.
_GAP_IF_EXTINCT = 4.0
#: Smaller ensembles save little time.
_FEWEST = 100
#: The search for a size that would do goes no further, since it runs each one.
_MOST_TRIED = 200_000


def smallest_size(estimator: Any, most: int) -> int:
    """Return the size that is tried first. It grows with `most`, so that raising that helps."""
    # Only an unbiased likelihood gives the same posterior at every size.
    if not isinstance(estimator, BranchingFilter) or getattr(estimator.method, "jitter", False):
        return most
    return min(most, max(_FEWEST, math.ceil(most / 64)))


def noise_at(target: Target, points: Array, count: int, rng: np.random.Generator) -> float:
    """Return the log-likelihood's sd, from pairs of runs at `count` of the points, (N, p)."""
    gaps = []
    for point in rng.choice(points, count):
        one, other = (target.surface.score(point, new_seed(rng), target.size) for _ in range(2))
        gaps.append(one - other if math.isfinite(one + other) else _GAP_IF_EXTINCT)
    return math.hypot(*gaps) / math.sqrt(2 * count)


def enlarged(
    target: Target, most: int, points: Array, rng: np.random.Generator
) -> tuple[Target, float]:
    """Double the target's size, up to `most`, until the noise is low. Return it and its noise."""
    assert target.size is not None
    noise = noise_at(target, points, 20, rng)
    if noise > LOW_NOISE and target.size < most:
        return enlarged(replace(target, size=min(2 * target.size, most)), most, points, rng)
    # Measure it more precisely if it may lead to a warning.
    return target, noise_at(target, points, 60, rng) if noise > 0.7 * TOO_NOISY else noise


def advice(target: Target, noise: float, points: Array, rng: np.random.Generator) -> str:
    """Say how many trajectories would do. That is tried, since the noise follows no one law."""
    size = target.size
    assert size is not None
    text = (
        f"The likelihood is too noisy: with n_trajectories={size:,} its logarithm has a standard "
        f"deviation of {noise:.2g}, so the chains will stick."
    )
    while noise > WORKABLE and 2 * size <= _MOST_TRIED:
        # The noise falls about as 1/size at best, so this seldom goes far past what is needed.
        size = min(int(float(f"{size * min(max(noise, 2), 8):.2g}")), _MOST_TRIED)
        noise = noise_at(replace(target, size=size), points, 20, rng)
    if noise <= WORKABLE:
        return f"{text} Use n_trajectories={size}, which brings it to {noise:.2g}."
    return (
        f"{text} With {size:,} it is {noise:.2g}, so it would take some {size * noise**2:.0e}. "
        "Check the data for outliers and the model for too little noise, or use KalmanFilter."
    )
