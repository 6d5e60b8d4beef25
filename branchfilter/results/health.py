"""When an ensemble's estimate counts as unreliable. Warnings, summaries and plots share this.

The figures come from `benchmarks/random_models.py`. A brief dip in the number of ancestors does
little harm, since noise soon renews the ensemble; a long run does.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array

#: The rows in a run of few ancestors, from which on the ensemble counts as lost.
LONG_RUN = 10


def fewest_ancestors(size: float) -> float:
    """Return the effective number of ancestors below which an ensemble of this size is lost."""
    return min(10.0, 1 + 0.02 * (size - 1))


def few_ancestors(size: float) -> float:
    """Return the number below which it is lost after a long run."""
    return min(25.0, 1 + 0.02 * (size - 1))


def is_lost(n_ancestors: Array, size: float, run_lengths: Any = None) -> Any:
    """Return whether each row is lost. `run_lengths` count the last rows with few ancestors."""
    if run_lengths is None:
        places = np.arange(len(n_ancestors))
        run_lengths = places - np.maximum.accumulate(
            np.where(n_ancestors < few_ancestors(size), -1, places)
        )
    return (n_ancestors < fewest_ancestors(size)) | (run_lengths >= LONG_RUN)
