"""Notice when chance correlations wear away a spread that no noise renews.

Among M trajectories, any component seems to explain about 1 / (M − 1) of any signal's variance, and
each measurement narrows it for that. A constant's sd then falls exponentially, and no miss shows
it. The erosion is the share of each component's precision that has come about in this way.
"""

from __future__ import annotations

import numpy as np

from .._checks import Array

#: With this erosion, an sd is half of what it should be.
TOO_ERODED = 0.75
#: A row's narrowing varies by chance, but one this far below the expected loss shows there is none.
_SLACK = 10.0


def renewed(erosion: Array, before: Array, after: Array) -> Array:
    """Return the erosion once the states have moved, (n, M). Only their old spread has any."""
    old, new = (each - each.mean(axis=1, keepdims=True) for each in (before, after))
    shared, *own = (np.einsum("ik,ik->i", *pair) for pair in ((old, new), (old, old), (new, new)))
    with np.errstate(all="ignore"):
        kept = erosion * np.nan_to_num(shared / own[0] * shared / own[1]).clip(0, 1)
    return np.asarray(kept / (1 - erosion + kept))


def eroded(erosion: Array, expected: Array, before: Array, after: Array, inflated: Array) -> Array:
    """Return the erosion after a measurement, from its `expected` loss and the variances, (n,)."""
    lost = np.minimum(expected, _SLACK * (before / after - 1).clip(0))
    # Where signals change slowly, chance takes only half as much, so inflation counts twice.
    net = lost - 2 * (inflated / after - 1)
    # A row that narrows much by chance looks informative, so only noise may lift the alarm.
    least = np.where(erosion > TOO_ERODED, erosion, 0)
    return np.asarray(np.nan_to_num((erosion + net) * inflated / before).clip(least, 0.99))
