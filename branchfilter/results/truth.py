"""Read the true states that a plot or a comparison is given."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from .record import RunRecord

#: Ends a state's column in a table where a measurement or an input has its name.
TRUE_SUFFIX = "_true"


def true_states(estimates: RunRecord, truth: Any, wanted: list[int] | None = None) -> Array:
    """Return the truth at each row, (K, n), from an array or a table with the states' names.

    If only some components are `wanted`, return just those. The truth may then lack the others.
    """
    if not hasattr(truth, "columns"):  # it may be a Simulation
        truth = getattr(truth, "states", truth)
    own, n = estimates.state_names, len(estimates.state_names)
    if wanted is not None and (np.shape(truth)[1:] != (len(wanted),) or n == len(wanted)):
        return true_states(estimates, truth)[:, wanted]
    own = own if wanted is None else [own[i] for i in wanted]
    columns = list(getattr(truth, "columns", ()))
    others = set(columns) - set(estimates.state_names)
    names = [marked if (marked := f"{name}{TRUE_SUFFIX}") in others else name for name in own]
    if set(names) <= set(columns):
        truth = truth[names]
    states = np.asarray(truth, dtype=float).squeeze()
    if states.ndim < 2 and states.size % len(own) == 0:
        states = states.reshape(-1, len(own))
    states = estimates._without_blanks(np.atleast_1d(states))
    if states.shape != (shape := (len(estimates), len(own))):
        raise ValueError(
            f"truth has shape {np.shape(truth)}, and {shape} was expected. Give "
            "every component of the state, at every row."
        )
    return states
