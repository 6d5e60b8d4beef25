"""Make up for the spread that a small ensemble loses.

M trajectories in p directions see correlations that are not there, so each measurement narrows
them too much, by a share of about p / M. ``"auto"`` gives a share of the narrowing back, which
leaves alone what was not measured and vanishes in a large ensemble. That share is the relaxation,
after Whitaker and Hamill (2012). It follows the gradient of the log-likelihood in the log of the
variance, which is the diagnostic of Desroziers and others (2005). The constants come from trials on
Lorenz-96 with 7 to 400 trajectories, and with all, half or a quarter of its components measured.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import Array, abridged, is_number

_USUAL, _MOST = 0.3, 4.0  # relaxations, times p / M
_GAIN = 8.0  # over M
_MEMORY = 0.9  # of an adjustment, from one measurement to the next


def fixed_factor(inflation: Any) -> float | None:
    """Return the checked `inflation`, or None for ``"auto"``."""
    if isinstance(inflation, str) and inflation == "auto":
        return None
    if not (is_number(inflation) and 1 <= inflation < math.inf):
        raise ValueError(
            'inflation must be "auto", or a factor of at least 1, such as 1.02; 1 is none. Got '
            f"{abridged(inflation)}."
        )
    return float(inflation)


def relaxation(adjustment: Array, crowding: Array) -> Array:
    """Return each component's relaxation, (n,). Its `crowding` is p / M."""
    # With more than 1, chance correlations alone would make a spread grow without bound.
    return np.minimum(
        np.maximum(_USUAL * crowding + adjustment, 0), np.minimum(_MOST * crowding, 1)
    )


def adjusted(adjustment: Array, crowding: Array, evidence: Array, size: int) -> Array:
    """Return the adjustment after a row, whose `evidence` is positive if the spread was short."""
    moved = _MEMORY * adjustment + _GAIN / size * evidence
    return relaxation(moved, crowding) - _USUAL * crowding


def widening(shares: Array, before: Array, after: Array) -> Array:
    """Return the factors on the sds that relax each component by itself, from its variances."""
    left = np.divide(after, before, out=np.ones(len(after)), where=after < before)
    return np.sqrt(1 + shares * (1 - left))
