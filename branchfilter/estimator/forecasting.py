"""Forecasts, which are rows without measurements."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array, require_memory
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..data.calendar import Calendar
from ..data.dated_inputs import RowLabels
from ..data.inputs import fill_inputs, given_inputs
from ..data.row_descriptions import RowDescriber
from ..data.timeline import blank_rows
from ..results.posterior import Posterior
from .solver import Solver, State


def forecast(
    solver: Solver[State],
    state: State,
    now: float,
    horizon: Any,
    inputs: Any,
    calendar: Calendar | None = None,
) -> Posterior:
    """Return the distribution at one horizon."""
    rows, _, describe_row = forecast_rows(solver.compiled, now, horizon, inputs, calendar)
    return solver.posterior(solver.coast(state, rows, describe_row)[0], float(rows[0, Column.END]))


def forecast_rows(
    compiled: CompiledModel, now: float, horizon: Any, inputs: Any, calendar: Calendar | None = None
) -> tuple[Array, Any, RowDescriber]:
    """Return rows that reach the horizons in turn, each horizon's row, and their describer."""
    given = np.asarray(compiled.length(horizon))
    if given.dtype.kind not in "fiu" or given.ndim > 1 or given.size == 0:
        raise ValueError(
            f"horizon must be a number or a duration, or a 1-D array of them; got {horizon!r:.80}."
        )
    horizons = given.astype(float).reshape(-1)
    is_valid = (horizons >= 0) & (horizons < np.inf)
    if not is_valid.all():
        raise ValueError(
            f"horizon must be finite and not negative; got {horizons[is_valid.argmin()]}. It "
            "counts forward from time_."
        )
    require_memory(
        3 * len(horizons) * compiled.n_states**2, f"{len(horizons):,} horizons", "Ask for fewer."
    )
    order = horizons.argsort(kind="stable")
    rows = blank_rows(compiled, len(horizons))
    rows[order, Column.LENGTH] = np.diff(horizons[order], prepend=0.0)
    rows[order, Column.START] = now + np.concatenate([[0.0], horizons[order[:-1]]])
    rows[:, Column.END] = now + horizons
    labels = RowLabels(
        rows[:, Column.END], rows[:, Column.LENGTH], calendar, len(rows), is_rough=True
    )
    fill_inputs(compiled, rows, given_inputs(compiled, inputs), labels)
    places = order.argsort().reshape(given.shape)
    return rows[order], places, lambda k: f"horizon {horizons[order[k]]:.12g}"
