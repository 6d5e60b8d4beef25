"""Find the posterior's modes and their widths, for the chains to start from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, stats

from ...._checks import Array
from .jobs import Jobs
from .mixture import Mixture
from .target import Target, new_seed

Height = Callable[[Array], float]

#: A climb that ends so far below the best has found nothing that matters, in log-density.
_NEGLIGIBLE = 12.0
#: So many different ends are looked into, at most.
_MOST_MODES = 6
#: For each start that is wanted, so many may turn out to break the model.
_TRIES = 20


def find_starts(target: Target, rng: np.random.Generator) -> list[Array]:
    """Return the model's own values and draws from the priors, wherever the model works.

    The draws are not sifted by height: the best of them tend to put everything down to noise.
    """
    priors, p = target.priors, len(target.priors.coordinates)
    count, own = min(3 + 2 * p, 24), target.surface.coordinates.start()

    def candidates(k: int) -> Array:
        if k % 3 == 2:  # vague priors may leave only the model's own neighbourhood workable
            return own + priors.spread() * rng.standard_normal((count, p)) / k
        return priors.quantile(0.02 + 0.96 * stats.qmc.LatinHypercube(p, rng=rng).random(count))

    points = itertools.chain([own], (each for k in range(_TRIES) for each in candidates(k)))
    working = (each for each in points if target.height(each, new_seed(rng)) > -math.inf)
    return list(itertools.islice(working, count))


def find_modes(
    target: Target, starts: list[Array], rng: np.random.Generator, jobs: Jobs
) -> Mixture:
    """Return a component for each mode that matters, by Laplace's approximation."""
    # One seed for all, so that an ensemble's heights differ by less than its noise.
    seed = new_seed(rng)
    height = partial(target.height, seed=seed)
    jobs.begin("finding a start", len(starts))
    ends = jobs.in_batches(_climb, [(target.for_job(), each, seed) for each in starts], "search")
    ends.sort(key=lambda end: -end[1])
    centres: list[Array] = []
    factors: list[Array] = []
    masses = []

    def is_known(point: Array) -> bool:
        if not centres:
            return False
        found = Mixture(np.ones(len(centres)), np.array(centres), np.array(factors))
        return bool(found.distances(point[None]).min() < 6 + len(point))

    promising = (point for point, top in ends if top >= ends[0][1] - _NEGLIGIBLE)
    for point in itertools.islice(itertools.filterfalse(is_known, promising), _MOST_MODES):
        centre, top = _climb(target, point, seed)  # a simplex may collapse short of the top
        if not is_known(centre):
            centres.append(centre)
            factors.append(_widths(height, centre, target.priors.spread()))
            masses.append(top + np.log(factors[-1].diagonal()).sum())
    # An ensemble may die out at every end with this one seed.
    shares = np.exp(np.nan_to_num(masses) - np.nan_to_num(masses).max())
    kept = np.flatnonzero(shares > 1e-4)
    return Mixture(shares[kept], np.array(centres)[kept], np.array(factors)[kept])


def _climb(target: Target, start: Array, seed: int) -> tuple[Array, float]:
    """Return a point near the top of the hill that `start` is on, and its height."""
    p = len(start)
    options = {
        "initial_simplex": np.vstack([start, start + np.diag(target.priors.spread() / 2)]),
        "adaptive": p > 2,
        "fatol": 0.1,
        "xatol": math.inf,
        "maxfev": 60 * p,
    }
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda point: -target.height(point, seed), start, method="Nelder-Mead", options=options
        )
    return found.x, -float(found.fun)


def _widths(height: Height, centre: Array, spread: Array) -> Array:
    """Return a Cholesky factor of the covariance that the curvature implies.

    The differences are taken over a standard deviation or two, which an ensemble's noise does not
    swamp. The second pass goes along the ridges that the first one found.
    """
    top, axes = height(centre), np.diag(spread)

    def fall(step: Array) -> float:
        # One side is enough where the model breaks on the other.
        falls = [top - each for each in map(height, (centre + step, centre - step))]
        falls = [each for each in falls if math.isfinite(each)]
        return sum(falls) / len(falls) if falls else math.inf

    for _ in range(2):
        steps, falls = zip(*(_step_down(fall, axis) for axis in axes.T), strict=True)
        curvature = np.diag(2 * np.clip(falls, 0.25, 16.0))
        for i, j in itertools.combinations(range(len(centre)), 2):
            if math.isfinite(both := fall(steps[i] + steps[j]) - falls[i] - falls[j]):
                most = math.sqrt(curvature[i, i] * curvature[j, j])
                curvature[i, j] = curvature[j, i] = np.clip(both, -most, most)
        sizes, directions = np.linalg.eigh(curvature)
        axes = np.transpose(steps) @ directions / np.sqrt(np.maximum(sizes, 0.2))
    upper = np.linalg.qr(axes.T)[1]
    return np.asarray(upper.T * np.sign(upper.diagonal()))


def _step_down(fall: Height, step: Array) -> tuple[Array, float]:
    """Return the multiple of a step over which the height falls by 1 or somewhat more."""
    drop = fall(step)
    for _ in range(10):
        if drop >= 1:
            break
        step, drop = 2 * step, fall(2 * step)
    for _ in range(40):
        if drop <= 4:
            break
        step, drop = step / 2, fall(step / 2)
    return step, drop
