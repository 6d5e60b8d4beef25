"""One maximisation of a likelihood: which searches it takes, and with how many trajectories."""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import Any

import numpy as np

from ..._checks import Array
from ...branching.filter import BranchingFilter
from ...exceptions import holding_warnings
from ..parallel import Jobs
from .iterated import IteratedFilter
from .peak import Peak, Terms
from .quadratic import MOST_FOR_CURVATURE, refine
from .scoring import Evaluation, Expansion, next_expansion
from .search import ascend, climb
from .surface import Surface, new_seed, rough_size

#: With more unknowns and a noisy likelihood, the rows' gradients replace the Hessian.
_MOST_FOR_NOISY_CURVATURE = 6
#: The sd of the log-likelihood above which it counts as noisy for that purpose.
_NOISY = 0.3
#: An sd of the log-likelihood at which its maximum cannot be placed.
MOST_NOISE = 1.5
#: And one at which more trajectories would place it no better.
_LITTLE_NOISE = 0.05


class Problem:
    """A likelihood to maximise, and the random numbers to do it with. It travels to workers."""

    def __init__(self, surface: Surface, method: str, seed: int) -> None:
        self.surface, self.method = surface, method
        self.rng = np.random.default_rng(seed)
        self.is_bounded = surface.coordinates.is_bounded
        self.size = getattr(surface.estimator, "n_trajectories", 0)
        self.rough_size = rough_size(self.size)
        self.progress = Jobs()

    def for_job(self, estimator: Any) -> Problem:
        """Return a copy for another job, with its own random numbers and no progress bar."""
        surface = copy.copy(self.surface)
        surface.estimator = estimator
        return Problem(surface, self.method, new_seed(self.rng))

    def full(self, point: Array, size: int | None = None) -> Array:
        """Return the rows' terms with fresh random numbers, and the whole ensemble or `size`."""
        self.progress.count()
        return self.surface.terms(point, new_seed(self.rng), size)

    def rough(self, point: Array) -> Array:
        """Do as `full` does, with a smaller ensemble."""
        return self.full(point, self.rough_size)

    def search(self, start: Array) -> tuple[Peak, float, bool]:
        """Return the rough peak above a point, its log-likelihood, and whether IF2 led there."""
        iterated, gains = self._iterated_filter(start), list[bool]()

        def long_step(found: Expansion) -> Array | None:
            """Run IF2 if the maximum seems far, until a run of it fails to gain."""
            is_far = found.base.is_noisy and found.gain > len(found.step)
            is_wanted = is_far or (self.method == "if2" and not gains)
            if not (iterated and is_wanted and all(gains)):
                return None
            with holding_warnings(), np.errstate(all="ignore"):
                centre = iterated.climb(found.peak, self.rng)
            gains.append(bool(self.rough(centre).sum() > found.base.mean + found.base.margin / 2))
            return centre if gains[-1] else None

        return *climb(self.rough, start, self.is_bounded, long_step), any(gains)

    def refined(self, peak: Peak) -> Peak:
        """Locate a rough peak again with enough trajectories, and find its standard errors."""
        variance = Evaluation.at(self.rough, peak.centre).variance
        if (needed := self.rough_size * variance / _LITTLE_NOISE**2) >= self.size:
            return self._measured(self.full, peak)
        peak = self._measured(partial(self.full, size=max(int(needed), self.rough_size)), peak)
        return peak._replace(noise=math.sqrt(Evaluation.at(self.full, peak.centre).variance))

    def on_bound(self, peak: Peak, score: float) -> list[int]:
        """Return the coordinates that lose nothing by moving twenty times nearer a bound."""
        coordinates, found = self.surface.coordinates, []
        for i in np.flatnonzero(peak.conditional_errors > 0.1):
            ends = {-3: coordinates.low[i], 3: coordinates.high[i]}
            moves = (s * np.eye(len(coordinates))[i] for s in ends if math.isfinite(ends[s]))
            least = score - 0.01 - 3 * peak.noise
            if any(self.full(peak.centre + move).sum() > least for move in moves):
                found.append(int(i))
        return found

    def profile_point(self, guess: Array, fixed: int) -> Array:
        """Return the best point that has one coordinate of `guess`."""

        def with_others(others: Array) -> Array:
            return np.insert(others, fixed, guess[fixed])

        if len(guess) == 1:
            return guess
        start, is_bounded = np.delete(guess, fixed), np.delete(self.is_bounded, fixed)
        return with_others(climb(lambda u: self.rough(with_others(u)), start, is_bounded)[0].centre)

    def _measured(self, terms: Terms, peak: Peak) -> Peak:
        base, n_unknowns = Evaluation.at(terms, peak.centre), len(peak.centre)
        peak = peak._replace(noise=math.sqrt(base.variance))
        most = _MOST_FOR_NOISY_CURVATURE if peak.noise > _NOISY else MOST_FOR_CURVATURE
        if n_unknowns > most and self.surface.n_measured > 5 * n_unknowns:
            peak = ascend(terms, next_expansion(terms, peak, self.is_bounded), self.is_bounded, 4)
            return peak._replace(is_from_slopes=True)
        return refine(terms, peak, min(base.radius, 1.0), 8)

    def _iterated_filter(self, start: Array) -> IteratedFilter | None:
        if self.method == "scoring" or (self.method == "if2" and not self.surface.n_measured):
            return None
        lack = "a branching estimator"
        if isinstance(self.surface.estimator, BranchingFilter):
            lack = (
                "a model whose functions compile when the unknowns are not plain numbers, and "
                "whose sensor has noise"
            )
            with holding_warnings():
                compiled = self.surface.compiled_with_unknowns(start, walk=True)
                if compiled is not None and not compiled.sensor.is_singular:
                    return IteratedFilter(self.surface, compiled, self.rough_size, self.progress)
        if self.method == "if2":
            raise ValueError(f'method="if2" needs {lack}. Use method="auto".')
        return None
