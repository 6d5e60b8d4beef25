"""Climb a log-likelihood that may be noisy, or -inf in places, over unbounded coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize

from ..._checks import Array
from .peak import Mask, Peak, Terms
from .plateaus import off_plateaus
from .quasi_newton import by_quasi_newton
from .scoring import Level, Survey, detoured, first_survey, stepped, survey

#: Moves far from a surveyed point, or gives None if it has nothing to offer there.
Leap: TypeAlias = Callable[[Survey], Array | None]
#: A simplex follows kinks and edges that slopes do not, but it is slow in more dimensions.
_MOST_FOR_SIMPLEX = 4
#: An exact likelihood goes to the quasi-Newton search if it has fewer rows than this for each
#: unknown, or if scoring has not settled in so many rounds.
_FEWEST_ROWS, _MOST_SCORING_ROUNDS = 2, 25


def climb(
    terms: Terms, start: Array, is_bounded: Mask, leap: Leap | None = None
) -> tuple[Peak, float]:
    """Return the peak that is reached from a point, and its height."""
    best, best_height = None, -math.inf
    for _ in range(8):
        found = first_survey(terms, start, is_bounded)
        peak, level = found.peak, found.level
        if level.height > -math.inf:
            peak = ascend(terms, found, is_bounded, leap)
            if not level.is_noisy and len(start) <= _MOST_FOR_SIMPLEX:
                peak = _by_simplex(terms, peak)
            level = Level.at(terms, peak.centre)
        if best and level.height <= best_height + level.plain:
            is_as_high = level.height >= best_height - level.plain / 10
            return (peak, level.height) if is_as_high else (best, best_height)
        best, best_height = peak, level.height
        start = off_plateaus(terms, peak, is_bounded, level)
        # With no bound, flatness is judged by the scale at the start, which may have been far off.
        has_risen = level.height > found.level.height + 1 + level.margin
        if start is peak.centre and not (has_risen and (peak.is_level & ~is_bounded).any()):
            return peak, level.height
    return peak._replace(is_settled=False), level.height


def ascend(
    terms: Terms, found: Survey, is_bounded: Mask, leap: Leap | None = None, most_rounds: int = 25
) -> Peak:
    """Step or leap, and measure the scales anew each time, until that gains nothing."""
    n_stalls, was_level = 0, is_bounded | found.peak.is_level
    may_pay = True
    for k in range(most_rounds * (1 if found.level.margin > 0.1 else 5)):
        is_slow = found.n_rows < _FEWEST_ROWS * len(is_bounded) or k >= _MOST_SCORING_ROUNDS
        if leap and (centre := leap(found)) is not None:
            peak = found.peak._replace(centre=centre)
        elif may_pay and is_slow and found.level.n_runs and not found.level.is_noisy:
            centre = by_quasi_newton(terms, found.peak, is_bounded, found.level.height)
            may_pay = centre is not None
            found = found if centre is None else first_survey(terms, centre, is_bounded)
            continue
        else:
            peak, gain = stepped(terms, found)
            peak, extra = detoured(terms, found, peak, found.level.height + gain)
            n_stalls = n_stalls + 1 if gain + extra < 1e-4 + found.level.margin / 2 else 0
            is_settled = found.is_near_the_top and extra < found.level.plain
            if is_settled or n_stalls == 2:
                return peak._replace(is_settled=is_settled)
        found = survey(terms, peak, is_bounded)
        if (found.peak.is_level & ~was_level).any():  # it may only have outgrown its scale
            found = first_survey(terms, peak.centre, is_bounded)
            was_level = was_level | found.peak.is_level
    return found.peak._replace(is_settled=False)


def _by_simplex(terms: Terms, peak: Peak) -> Peak:
    """Return the peak at the best point that Nelder and Mead's simplex finds."""
    size = len(peak.centre)
    options = {
        "initial_simplex": 0.3 * np.vstack([np.zeros(size), np.eye(size)]),
        "fatol": 1e-7,
        "xatol": np.inf if peak.flat else 1e-3,
        "maxfev": 300 * size,
    }
    with np.errstate(invalid="ignore"):
        found = optimize.minimize(
            lambda v: -terms(peak.centre + peak.axes @ v).sum(),
            np.zeros(size),
            method="Nelder-Mead",
            options=options,
        )
    return peak._replace(centre=peak.centre + peak.axes @ found.x)
