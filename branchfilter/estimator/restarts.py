"""Tell a second pass over the fitted rows from new rows, when neither has times."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from ..data.tables import Table
from ..exceptions import DataWarning, warn
from .fit import Fit


def _begins_as_fitted(z: Array, fit: Fit[Any]) -> bool:
    known, size = fit.first_rows, z.shape[1]
    if known is None:  # a state of format version 1 knows only its last row
        if fit.last_row is None or len(z) < fit.clock.n_rows:
            return False
        return np.array_equal(z[fit.clock.n_rows - 1], fit.last_row[-size:], equal_nan=True)
    shared = min(len(z), len(known))
    # A few counts, or missing values, may be the same by chance.
    is_telling = shared == len(known) or bool((z[:shared] % 1 > 0).any())
    return is_telling and np.array_equal(z[:shared], known[:shared], equal_nan=True)


def warn_of_restart(table: Table, fit: Fit[Any], may_be_horizons: bool) -> None:
    """Warn that rows start from the initial distribution, unless they begin as the fit's did."""
    if _begins_as_fitted(table.z, fit):
        return
    warn(
        "These rows go by dt, and do not begin as the fitted ones did. They were filtered "
        'from the initial distribution: set start="fitted" if they follow the fitted rows, or '
        'start="initial" if they are a series of their own.'
        + " The table's dates would settle it, as the time_column."
        * (table.idle_stamps is not None)
        + " If they are horizons, pass them as a 1-D array." * may_be_horizons,
        DataWarning,
    )
