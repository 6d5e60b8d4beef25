"""Leave a part of a log-likelihood that has no slope to follow.

An sd that is a thousand times too small lies on such a plateau: nothing near it matters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from .peak import Mask, Peak, Terms
from .scoring import Level


def off_plateaus(terms: Terms, peak: Peak, is_bounded: Mask, level: Level) -> Array:
    """Return a point to climb from anew, or else the peak's own centre.

    That is a higher one, far along a direction that seems not to matter. Failing that, it is the
    edge of the plateau, from where the other coordinates may lead up.
    """
    centre, edge, top = peak.centre, peak.centre, level.height
    for direction in _doubtful_directions(peak, is_bounded, level):
        leading = np.abs(direction).argmax()
        # Doubling a logarithm goes as far in a few steps as quadrupling a value does in many.
        distances = 2.0 ** (np.arange(9.0) if is_bounded[leading] else 2 * np.arange(32.0))
        floor = top - 1 - 4 * level.plain
        sides = [
            [*_scan(terms, centre, side * peak.longest, distances, floor)]
            for side in (direction, -direction)
        ]
        seen = [*sides[0], *sides[1]]
        falls = [side[-1][1] for side in sides if any(-math.inf < h < floor for h, _ in side)]
        if (best := max(height for height, _ in seen)) > top + level.plain:
            top, centre = next(each for each in seen if each[0] >= best - level.plain / 10)
        elif len(falls) == 1 and direction[leading] == 1 and peak.is_level[leading]:
            edge = edge + falls[0] - centre
    return edge if centre is peak.centre else centre


def _doubtful_directions(peak: Peak, is_bounded: Mask, level: Level) -> Array:
    """Return the directions that may be plateaus, a row each, in units of `peak.longest`."""
    # Noise can pass for a slope, and a bounded coordinate always ends in a plateau.
    is_doubtful = peak.is_level | (is_bounded & level.is_noisy) | (level.height == -math.inf)
    ridges, lengths, _ = np.linalg.svd(peak.axes / peak.longest[:, None])
    is_slanted = np.abs(ridges).max(axis=0) < 0.99
    return np.vstack([np.eye(len(lengths))[is_doubtful], ridges.T[is_slanted & (lengths > 0.5)]])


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
    for _ in range(9):
        if far is None or far - near <= 0.5:
            break
        middle = (near + far) / 2
        yield (height := float(terms(point := centre + middle * unit).sum())), point
        near, far = (near, middle) if height < floor else (middle, far)
