"""Leave a part of a log-likelihood that has no gradient to follow.

An sd that is a thousand times too small lies on such a plateau: nothing near it matters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from .peak import Mask, Peak, Terms
from .scoring import Evaluation


def off_plateaus(terms: Terms, peak: Peak, is_bounded: Mask, base: Evaluation) -> Array:
    """Return a point to climb from anew, or else the peak's own centre.

    That is a higher one, far along a direction that seems not to matter. Failing that, it is the
    edge of the plateau, from where the other coordinates may lead up.
    """
    centre, edge, top = peak.centre, peak.centre, base.mean
    for direction in _doubtful_directions(peak, is_bounded, base):
        leading = np.abs(direction).argmax()
        # A bounded coordinate is a logarithm, so a few doublings cover its whole range.
        distances = 2.0 ** (np.arange(9.0) if is_bounded[leading] else 2 * np.arange(32.0))
        floor = top - 1 - 4 * base.clear_gain
        sides = [
            [*_scan(terms, centre, side * peak.longest, distances, floor)]
            for side in (direction, -direction)
        ]
        seen = [*sides[0], *sides[1]]
        falls = [side[-1][1] for side in sides if any(-math.inf < v < floor for v, _ in side)]
        if (best := max(value for value, _ in seen)) > top + base.clear_gain:
            top, centre = next(each for each in seen if each[0] >= best - base.clear_gain / 10)
        elif len(falls) == 1 and direction[leading] == 1 and peak.is_insensitive[leading]:
            edge = edge + falls[0] - centre
    return edge if centre is peak.centre else centre


def _doubtful_directions(peak: Peak, is_bounded: Mask, base: Evaluation) -> Array:
    """Return the directions that may be plateaus, a row each, in units of `peak.longest`."""
    # Noise can look like a gradient, and a bounded coordinate is always flat near its bound.
    is_doubtful = peak.is_insensitive | (is_bounded & base.is_noisy) | (base.mean == -math.inf)
    ridges, lengths, _ = np.linalg.svd(peak.axes / peak.longest[:, None])
    is_slanted = np.abs(ridges).max(axis=0) < 0.99
    return np.vstack([np.eye(len(lengths))[is_doubtful], ridges.T[is_slanted & (lengths > 0.5)]])


def _scan(
    terms: Terms, centre: Array, unit: Array, distances: Array, floor: float
) -> Iterator[tuple[float, Array]]:
    """Yield values and points outwards until one is below `floor`, then bisect the last gap."""
    near, far = 0.0, None
    for distance in distances:
        yield (value := float(terms(point := centre + distance * unit).sum())), point
        if value < floor:
            far = distance
            break
        near = distance
    for _ in range(9):
        if far is None or far - near <= 0.5:
            break
        middle = (near + far) / 2
        yield (value := float(terms(point := centre + middle * unit).sum())), point
        near, far = (near, middle) if value < floor else (middle, far)
