"""The thresholds at which a run counts as unsound. Checks, summaries and plots all read them here.

Those of the Kalman filters' CUSUM are with its compiled loop, in `_engine/cusum.pxi`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import Array

# Measurements.

#: A log-likelihood below this is suspect for a value that often stands for "missing".
UNLIKELY = -10.0
MISSING_VALUE_CODES = (-99.99, -999, -999.9, -999.99, 9999, -9999, 99999, -99999, -32768)
#: One below this, for each component, is suspect for any value: that is some twenty sd.
IMPOSSIBLE = -100.0
#: A sharp sensor can miss every trajectory from within the ensemble. An outlier lies outside it, so
#: its worst log-weight is less than so many times its best.
WORST_OVER_BEST = 10.0
#: A noisy reading in radians, from 0 to 2π, stays below this.
MOST_RADIANS = 8.0

# The gate.

#: It opens after so many rejections in a row, or after more if chance could give as many with the
#: second probability.
MOST_REJECTIONS, BY_CHANCE = 5, 1e-7
#: Outliers are a minority, so it warns if it keeps rejecting over this percentage of sound rows.
MOST_PERCENT_REJECTED = 40

# A weighted ensemble. The figures come from `benchmarks/random_models.py`.

#: Below this log-likelihood, rounding hides the differences between trajectories.
BEYOND_PRECISION = -1e12
#: A brief dip in the number of ancestors does little harm, since noise soon renews the ensemble.
#: A run of so many rows with few of them does.
LONG_RUN = 10
#: From so many components on, both of the state and measured, weights collapse as a rule.
MANY_COMPONENTS = 10
#: An effective size that leaves the mean an error of 0.1 sd, and one to aim for, with half that.
LARGE_ENOUGH, AMPLE = 100, 400


def fewest_ancestors(size: float) -> float:
    """Return the effective number of ancestors below which an ensemble of this size is lost."""
    return min(10.0, 1 + 0.02 * (size - 1))


def few_ancestors(size: float) -> float:
    """Return the number below which it is lost after a `LONG_RUN`."""
    return min(25.0, 1 + 0.02 * (size - 1))


def fewest_for_smoothing(size: float) -> float:
    """Return the number that a smoothed estimate needs, which no later noise renews."""
    return min(50, size / 20)


def is_lost(n_ancestors: Array, size: float, run_lengths: Any = None) -> Any:
    """Return whether each row is lost. `run_lengths` are as in `Statistic.RUN_LENGTH`."""
    if run_lengths is None:
        places = np.arange(len(n_ancestors))
        run_lengths = places - np.maximum.accumulate(
            np.where(n_ancestors < few_ancestors(size), -1, places)
        )
    return (n_ancestors < fewest_ancestors(size)) | (run_lengths >= LONG_RUN)


# The ensemble Kalman filter.

#: With this underdispersion, an sd is half of what it should be.
MOST_UNDERDISPERSION = 0.75
#: A step times the drift's fastest rate. Beyond this, what should decay grows instead.
MOST_STABLE_STEP = 2.0
#: Sound innovations take the pooled CUSUM past this once in three million rows, or less.
POOLED_CUSUM = math.log(3e6)

# The model's fit, in a summary.

#: How rarely each test may raise a false alarm, over all rows and components together.
FALSE_ALARM = 1e-3
#: Fewer errors than this say too little about their own distribution.
FEWEST_ROWS = 10
#: An ensemble's PIT may be cut off as early as here, in sd.
ENSEMBLE_REACH = 2.0
#: What a vague initial distribution may take from a component's first log-likelihood term.
VAGUE_START = 15.0
