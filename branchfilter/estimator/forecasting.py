"""Forecasts, which are rows without measurements."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, require_memory
from .._engine.layout import Column, Opening
from ..compiler.compiled_model import CompiledModel
from ..data.breaks import Layout, with_breaks
from ..data.calendar import Calendar
from ..data.dated_inputs import RowLabels
from ..data.inputs import fill_inputs, given_inputs
from ..data.row_descriptions import RowDescriber, shifted
from ..data.timeline import blank_rows
from ..results.posterior import Posterior
from .solver import Solver, State

#: A plot of a forecast shows so many horizons.
_POINTS = 61


class Present(NamedTuple):
    """Where a forecast starts. `last_row` is None before the first row."""

    time: float
    calendar: Calendar | None
    last_row: Array | None


def forecast(
    solver: Solver[State], state: State, present: Present, horizon: Any, inputs: Any
) -> Posterior:
    """Return the distribution at one horizon."""
    rows, _, describe_row = forecast_rows(solver.compiled, present, horizon, inputs)
    return solver.posterior(solver.coast(state, rows, describe_row)[0], float(rows[-1, Column.END]))


def forecast_way(
    solver: Solver[State], state: State, present: Present, horizon: float, inputs: Any
) -> Iterator[Posterior]:
    """Yield distributions on the way to a horizon. Accumulators run on through them."""
    horizons = horizon * np.linspace(0, 1, _POINTS)
    if step := solver.compiled.transition.step_length:
        horizons = np.unique(np.append(np.floor(horizons[:-1] / step) * step, horizon))
    rows, _, describe_row = forecast_rows(solver.compiled, present, horizons, inputs)
    rows[1:, Column.OPENING] = rows[1:, Column.OPENING].astype(int) & ~Opening.RESTART
    for k, time in enumerate(rows[:, Column.END]):
        state = solver.coast(state, rows[k : k + 1], shifted(describe_row, k))[0]
        yield solver.posterior(state, time)


def forecast_rows(
    compiled: CompiledModel, present: Present, horizon: Any, inputs: Any
) -> tuple[Array, Any, RowDescriber]:
    """Return rows that reach the horizons in turn, each horizon's row, and their describer."""
    now, calendar, last_row = present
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
        3 * len(horizons) * len(compiled.shared), f"{len(horizons):,} horizons", "Ask for fewer."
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
    rows, owners, shown = with_breaks(Layout(rows[order], order), compiled, calendar, last_row)
    assert owners is not None
    places = order.argsort() if shown is None else shown[order.argsort()]
    return rows, places.reshape(given.shape), lambda k: f"horizon {horizons[owners[k]]:.12g}"
