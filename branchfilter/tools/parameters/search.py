"""Climb a log-likelihood that may be noisy, or -inf in places, over unbounded coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy import optimize

from ..._checks import Array
from .peak import Peak, Terms
from .scoring import Level, Survey, first_survey, stepped, survey

#: Moves far from a surveyed point, or gives None if it has nothing to offer there.
Leap: TypeAlias = Callable[[Survey], Array | None]
#: A simplex follows kinks and edges that slopes do not, but it is slow in more dimensions.
_MOST_FOR_SIMPLEX = 4


def climb(
    terms: Terms, start: Array, is_bounded: Array, leap: Leap | None = None
) -> tuple[Peak, float]:
    """Return the peak that is reached from a point, and its height."""
    for _ in range(8):
        found = first_survey(terms, start, is_bounded)
        peak, level = found.peak, found.level
        if level.height > -math.inf:
            peak = ascend(terms, found, is_bounded, leap)
            if not level.is_noisy and len(start) <= _MOST_FOR_SIMPLEX:
                peak = _by_simplex(terms, peak)
            level = Level.at(terms, peak.centre)
        is_flat = (peak.lone_errors > 0.25 * peak.longest) | (level.height == -math.inf)
        # Noise can pass for a slope.
        may_be_flat = is_flat | (is_bounded & level.is_noisy)
        start = _off_plateaus(terms, peak, may_be_flat, is_bounded, level)
        # With no bound, flatness is judged by the scale at the start, which may have been far off.
        has_risen = level.height > found.level.height + 1 + level.margin
        if start is peak.centre and not (has_risen and (is_flat & ~is_bounded).any()):
            return peak, level.height
    return peak._replace(centre=start, is_settled=False), level.height


def ascend(
    terms: Terms, found: Survey, is_bounded: Array, leap: Leap | None = None, most_rounds: int = 12
) -> Peak:
    """Step or leap, and measure the scales anew each time, until that gains nothing."""
    n_stalls = 0
    for _ in range(most_rounds * (1 if found.level.margin > 0.1 else 10)):
        if leap and (centre := leap(found)) is not None:
            peak = found.peak._replace(centre=centre)
        else:
            peak, gain = stepped(terms, found)
            n_stalls = n_stalls + 1 if gain < 1e-4 + found.level.margin / 2 else 0
            if found.is_near_the_top or n_stalls == 2:
                return peak._replace(is_settled=found.is_near_the_top)
        found = survey(terms, peak, is_bounded)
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


def _off_plateaus(terms: Terms, peak: Peak, is_flat: Array, is_bounded: Array, level: Level) -> Array:
    """Return a higher point far along a coordinate that seems not to matter, else the centre.

    An sd that is a thousand times too small is such a one: nothing near it has any slope.
    """
    centre, top, plain = peak.centre, level.height, 0.01 + 1.5 * level.margin
    for i in np.flatnonzero(is_flat):
        unit = np.eye(len(centre))[i] * peak.longest[i]
        # Doubling a logarithm goes as far in a few steps as quadrupling a value does in many.
        distances = 2.0 ** np.arange(7) if is_bounded[i] else 4.0 ** np.arange(32)
        seen = [
            each
            for side in (unit, -unit)
            for each in _scan(terms, centre, side, distances, top - 1 - 4 * plain)
        ]
        best = max(height for height, _ in seen)
        if best > top + plain:
            top, centre = next(each for each in seen if each[0] > best - plain / 10)
    return centre


def _scan(
    terms: Terms, centre: Array, unit: Array, distances: Array, floor: float
) -> Iterator[tuple[float, Array]]:
    """Yield heights and points until one is below `floor`, then look for a rise just before it."""
    near, far = 0.0, None
    for distance in distances:
        yield (height := float(terms(point := centre + distance * unit).sum())), point
        if height < floor:
            far = distance
            break
        near = distance
    for _ in range(6):
        if far is None or far - near <= 0.5:
            break
        middle = (near + far) / 2
        yield (height := float(terms(point := centre + middle * unit).sum())), point
        near, far = (near, middle) if height < floor else (middle, far)
