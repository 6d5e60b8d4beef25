"""Notice when chance correlations narrow a spread that no noise renews.

Among M trajectories, any component seems to explain about 1 / (M − 1) of any signal's variance, and
each measurement narrows it for that. A constant's sd then falls exponentially, and no miss shows
it. The underdispersion is the share of each component's precision that has come about in this way.
"""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..results.thresholds import MOST_UNDERDISPERSION

#: A row's narrowing varies by chance, but one this far below the expected loss shows there is none.
_SLACK = 10.0


def renewed(underdispersion: Array, before: Array, after: Array) -> Array:
    """Return the underdispersion after a move of the states, (n, M). New noise has none."""
    old, new = (each - each.mean(axis=1, keepdims=True) for each in (before, after))
    shared, *own = (np.einsum("ik,ik->i", *pair) for pair in ((old, new), (old, old), (new, new)))
    with np.errstate(all="ignore"):
        kept = underdispersion * np.nan_to_num(shared / own[0] * shared / own[1]).clip(0, 1)
    return np.asarray(kept / (1 - underdispersion + kept))


def narrowed(
    underdispersion: Array, expected: Array, before: Array, after: Array, inflated: Array
) -> Array:
    """Return it after a measurement, from the `expected` loss and the variances, each (n,)."""
    lost = np.minimum(expected, _SLACK * (before / after - 1).clip(0))
    # Where signals change slowly, chance takes only half as much, so inflation counts twice.
    net = lost - 2 * (inflated / after - 1)
    # A row that narrows much by chance looks informative, so only noise may lift the alarm.
    least = np.where(underdispersion > MOST_UNDERDISPERSION, underdispersion, 0)
    return np.asarray(np.nan_to_num((underdispersion + net) * inflated / before).clip(least, 0.99))
