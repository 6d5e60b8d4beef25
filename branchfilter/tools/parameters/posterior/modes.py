"""Find the posterior's modes and their widths, for the chains to start from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from scipy import optimize, stats

from ...._checks import Array
from ..peak import Peak, Terms
from ..quadratic import MOST_FOR_CURVATURE, refine
from ..scoring import Level, Survey, first_survey
from ..search import ascend, climb
from ..surface import new_seed
from .jobs import Jobs
from .mixture import Mixture
from .target import Target

#: A climb that ends so far below the best has found nothing that matters, in log-density.
_NEGLIGIBLE = 12.0
#: So many different ends are looked into, at most.
_MOST_MODES = 6
#: For each start that is wanted, so many may turn out to break the model.
_TRIES = 20
#: So many times the wanted starts are looked at, to find so many more on hills of their own.
_POOL, _MOST_HILLTOPS = 10, 5
#: The share of the rows that each stage of a search heeds, and the most steps that it takes.
_STAGES = ((0.25, 4), (0.5, 4), (1.0, 12))


def find_starts(target: Target, rng: np.random.Generator) -> list[Array]:
    """Return the model's own values and draws from the priors, wherever the model works.

    Only the worse half of the draws is dropped: the very best tend to put all down to noise.
    Starts on other hills are added, however low they lie.
    """
    priors, p = target.priors, len(target.priors.coordinates)
    count, own = min(3 + 2 * p, 24), target.surface.coordinates.start()

    def candidates(k: int) -> Array:
        if k % 3 == 2:  # vague priors may leave only the model's own neighbourhood workable
            return own + priors.spread() * rng.standard_normal((count, p)) / k
        return priors.quantile(0.02 + 0.96 * stats.qmc.LatinHypercube(p, rng=rng).random(count))

    def working(points: Iterable[Array]) -> Iterator[tuple[float, Array]]:
        for point in points:
            if (height := target.height(point, new_seed(rng))) > -math.inf:
                yield height, point

    drawn = working(point for k in range(_TRIES) for point in candidates(k))
    pool = [*itertools.islice(drawn, _POOL * count)]
    ranked = sorted(pool[: 2 * count], key=lambda each: -each[0])
    chosen = [*working([own]), *ranked][:count]
    others = _hilltops([*chosen, *pool], priors.spread())[:_MOST_HILLTOPS]
    starts = [point for _, point in chosen]
    return starts + [point for point in others if not any(point is each for each in starts)]


def _hilltops(found: list[tuple[float, Array]], spread: Array) -> list[Array]:
    """Return the points in order of their distance from any higher one, the farthest first.

    One that is far from all higher ones is on a hill of its own (Preuss, 2010).
    """
    points = [point for _, point in sorted(found, key=lambda each: -each[0])]
    distances = [
        np.linalg.norm((point - np.array(points[:k])) / spread, axis=1).min() if k else math.inf
        for k, point in enumerate(points)
    ]
    return [points[k] for k in np.argsort(distances)[::-1]]


def find_modes(
    target: Target, starts: list[Array], rng: np.random.Generator, jobs: Jobs
) -> Mixture:
    """Return a component for each mode that matters, by Laplace's approximation."""
    jobs.begin("finding a start", len(starts))
    searches = [(target.for_job(), each, new_seed(rng)) for each in starts]
    ends = jobs.in_batches(_ascended, searches, "search")
    centres: list[Array] = []
    factors: list[Array] = []
    masses = []

    def is_known(point: Array) -> bool:
        if not centres:
            return False
        found = Mixture(np.ones(len(centres)), np.array(centres), np.array(factors))
        return bool(found.distances(point[None]).min() < 6 + len(point))

    terms, is_bounded = partial(target.terms, rng=rng), target.priors.coordinates.is_bounded
    lowest = max(top for _, top in ends) - _NEGLIGIBLE
    high = [(top, point) for point, top in ends if top >= lowest]
    # Not by height, or ends along one bent ridge would use up the climbs.
    promising = _hilltops(high, target.priors.spread())
    for point in itertools.islice(itertools.filterfalse(is_known, promising), _MOST_MODES):
        peak, top = climb(terms, point, is_bounded)
        if not is_known(peak.centre):
            centres.append(peak.centre)
            factors.append(_widths(terms, peak))
            masses.append(top + np.log(factors[-1].diagonal()).sum())
    # An ensemble may die out at every end.
    shares = np.exp(np.nan_to_num(masses) - np.nan_to_num(masses).max())
    kept = np.flatnonzero(shares > 1e-4)
    return Mixture(shares[kept], np.array(centres)[kept], np.array(factors)[kept])


def _ascended(target: Target, start: Array, seed: int) -> tuple[Array, float]:
    """Return a point near the top of a hill, and its height.

    The first steps heed only the first rows. Those have fewer false modes, such as a cycle of the
    wrong period, and they lead towards the one that the later rows confirm.
    """
    terms = partial(target.terms, rng=np.random.default_rng(seed))
    is_bounded = target.priors.coordinates.is_bounded
    for share, most_steps in _STAGES:
        early = partial(_early_terms, terms, share)
        found = first_survey(early, start, is_bounded)
        if found.level.height == -math.inf:
            return start, -math.inf
        if found.level.is_noisy:
            start = ascend(early, found, is_bounded, most_rounds=most_steps).centre
        else:
            start = _by_gradients(early, found, 2 * most_steps)
    return start, Level.at(terms, start).height


def _by_gradients(terms: Terms, found: Survey, most_steps: int) -> Array:
    """Return where L-BFGS leads. Scoring creeps when it is far out and has few rows to go by."""
    centre, scales = found.peak.centre, found.peak.lone_errors

    def depth(move: Array) -> float:
        # A line search cannot back away from an infinite value.
        return min(found.level.height - terms(centre + scales * move).sum(), 1e3)

    # The survey's scales are too short where the rows are far off. The curvature's are not.
    bends = np.array([depth(unit) + depth(-unit) for unit in np.eye(len(centre))])
    scales = np.minimum(scales / np.sqrt(np.abs(bends).clip(1e-8, 1)), found.peak.longest)
    options = {"maxiter": most_steps, "eps": 1e-3, "gtol": 0.05, "ftol": 1e-6}
    move = optimize.minimize(depth, np.zeros(len(centre)), method="L-BFGS-B", options=options).x
    return np.asarray(centre + scales * move)


def _early_terms(terms: Terms, share: float, point: Array) -> Array:
    """Return the terms of a share of the rows, and the prior's."""
    found = terms(point)
    return np.append(found[: math.ceil(share * (len(found) - 1))], found[-1])


def _widths(terms: Terms, peak: Peak) -> Array:
    """Return a lower Cholesky factor of the covariance that the peak's curvature implies."""
    if len(peak.centre) <= MOST_FOR_CURVATURE:
        # Over more than a standard deviation: a proposal must fit the flanks, not only the top.
        peak = refine(terms, peak, 1.5, 2)
    upper = np.linalg.qr(peak.axes.T)[1]
    return np.asarray(upper.T * np.sign(upper.diagonal()))
