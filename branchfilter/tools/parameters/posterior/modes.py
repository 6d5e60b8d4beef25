"""Find the posterior's modes and their widths, for the chains to start from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from scipy import optimize, stats

from ...._checks import Array
from ...parallel import Jobs
from ..peak import Peak, Terms
from ..quadratic import MOST_FOR_CURVATURE, refine
from ..scoring import Evaluation, Expansion, first_expansion
from ..search import ascend, climb
from ..surface import new_seed
from .mixture import Mixture
from .target import Target

#: A climb that ends so far below the best has found nothing that matters, in log-density.
_NEGLIGIBLE = 12.0
#: So many different ends are looked into, at most.
_MOST_MODES = 6
#: The most draws for each start that is wanted, since some may break the model.
_TRIES = 20
#: Extra starts are the most isolated of a pool, which has this many points for each usual start.
_POOL, _MOST_ISOLATED = 10, 5
#: The share of the rows that each stage of a search uses, and the most steps that it takes.
_STAGES = ((0.25, 4), (0.5, 4), (1.0, 12))


def find_starts(target: Target, rng: np.random.Generator) -> list[Array]:
    """Return the model's own values and draws from the priors, wherever the model works.

    Only the worse half of the draws is dropped, since the best tend to explain all the data as
    noise. Points that may belong to other modes are added, however low their density.
    """
    priors, p = target.priors, len(target.priors.coordinates)
    count, own = min(3 + 2 * p, 24), target.surface.coordinates.start()

    def candidates(k: int) -> Array:
        if k % 3 == 2:  # vague priors may leave only the model's own neighbourhood workable
            return own + priors.spread() * rng.standard_normal((count, p)) / k
        return priors.quantile(0.02 + 0.96 * stats.qmc.LatinHypercube(p, rng=rng).random(count))

    def working(points: Iterable[Array]) -> Iterator[tuple[float, Array]]:
        for point in points:
            if (value := target.log_density(point, new_seed(rng))) > -math.inf:
                yield value, point

    drawn = working(point for k in range(_TRIES) for point in candidates(k))
    pool = [*itertools.islice(drawn, _POOL * count)]
    ranked = sorted(pool[: 2 * count], key=lambda each: -each[0])
    chosen = [*working([own]), *ranked][:count]
    others = _most_isolated_first([*chosen, *pool], priors.spread())[:_MOST_ISOLATED]
    starts = [point for _, point in chosen]
    return starts + [point for point in others if not any(point is each for each in starts)]


def _most_isolated_first(found: list[tuple[float, Array]], spread: Array) -> list[Array]:
    """Return the points in order of their distance from any higher one, the farthest first.

    Such a point probably belongs to another mode, as in nearest-better clustering (Preuss, 2010).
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
    ends = jobs.run(_local_search, searches, "search")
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
    # In order of density, points along one curved ridge would use up all the searches.
    promising = _most_isolated_first(high, target.priors.spread())
    for point in itertools.islice(itertools.filterfalse(is_known, promising), _MOST_MODES):
        peak, top = climb(terms, point, is_bounded)
        if not is_known(peak.centre):
            centres.append(peak.centre)
            factors.append(_widths(terms, peak))
            masses.append(top + np.log(factors[-1].diagonal()).sum())
    # Every mass may be -inf, if the ensemble dies out at each mode.
    shares = np.exp(np.nan_to_num(masses) - np.nan_to_num(masses).max())
    kept = np.flatnonzero(shares > 1e-4)
    return Mixture(shares[kept], np.array(centres)[kept], np.array(factors)[kept])


def _local_search(target: Target, start: Array, seed: int) -> tuple[Array, float]:
    """Return a point near a mode, and the log-density there.

    The first steps use only the first rows. Those have fewer false modes, such as a cycle of the
    wrong period, and they lead towards the one that the later rows confirm.
    """
    terms = partial(target.terms, rng=np.random.default_rng(seed))
    is_bounded = target.priors.coordinates.is_bounded
    for share, most_steps in _STAGES:
        early = partial(_early_terms, terms, share)
        found = first_expansion(early, start, is_bounded)
        if found.base.mean == -math.inf:
            return start, -math.inf
        if found.base.is_noisy:
            start = ascend(early, found, is_bounded, most_steps).centre
        else:
            start = _by_gradients(early, found, 2 * most_steps)
    return start, Evaluation.at(terms, start).mean


def _by_gradients(terms: Terms, found: Expansion, most_steps: int) -> Array:
    """Return where L-BFGS leads. Scoring is slow far from a mode, when there are few rows."""
    centre, scales = found.peak.centre, found.peak.conditional_errors

    def loss(move: Array) -> float:
        # A line search cannot back away from an infinite value.
        return min(found.base.mean - terms(centre + scales * move).sum(), 1e3)

    # Where the rows fit badly, their gradients give too short scales. Use second differences.
    curvatures = np.array([loss(unit) + loss(-unit) for unit in np.eye(len(centre))])
    scales = np.minimum(scales / np.sqrt(np.abs(curvatures).clip(1e-8, 1)), found.peak.longest)
    options = {"maxiter": most_steps, "eps": 1e-3, "gtol": 0.05, "ftol": 1e-6}
    move = optimize.minimize(loss, np.zeros(len(centre)), method="L-BFGS-B", options=options).x
    return np.asarray(centre + scales * move)


def _early_terms(terms: Terms, share: float, point: Array) -> Array:
    """Return the terms of a share of the rows, and the prior's."""
    found = terms(point)
    return np.append(found[: math.ceil(share * (len(found) - 1))], found[-1])


def _widths(terms: Terms, peak: Peak) -> Array:
    """Return a lower Cholesky factor of the covariance that the peak's curvature implies."""
    if len(peak.centre) <= MOST_FOR_CURVATURE:
        # Over more than a standard deviation: a proposal must fit the whole mode, not only its top.
        peak = refine(terms, peak, 1.5, 2)
    upper = np.linalg.qr(peak.axes.T)[1]
    return np.asarray(upper.T * np.sign(upper.diagonal()))
