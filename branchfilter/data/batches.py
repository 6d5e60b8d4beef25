"""Turn a table into the rows that an engine takes in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._engine.layout import Column, StartEffect
from ..compiler.compiled_model import CompiledModel
from ..model.time_units import DAY
from .breaks import Layout, with_breaks, with_outages
from .calendar import Calendar
from .dated_inputs import RowLabels
from .doubts import doubt_numbers
from .inputs import fill_inputs
from .row_times import BlankTableError, Places
from .tables import Table
from .timeline import Clock, require_intervals, schedule


class Batch(NamedTuple):
    """Rows as an engine takes them, the clock after them, and the table that they came from."""

    rows: Array
    clock: Clock
    table: Table | None = None
    places: Places | None = None  # each row's number among those given, unless it is the same
    shown: Places | None = None  # the rows that are the table's, if others were put in between
    #: (K, m): the sensor's inputs were not given, so its prediction there means nothing.
    is_blind: Any = None


def engine_rows(
    table: Table, compiled: CompiledModel, clock: Clock, dt: float | None, last_row: Array | None
) -> Batch:
    """Return the rows to take in from `clock` on."""
    if clock.n_rows == 0 and isinstance(table.stamps, np.ndarray):
        doubt_numbers(table.stamps, compiled.model)
    if table.stamps is None and dt is None and np.isnan(table.z).all() and clock.n_rows:
        raise BlankTableError("No time step was given, and the rows are blank. Set dt, or give t=.")
    rows, after = schedule(compiled, clock, len(table.z), table.stamps, dt, table.places)
    rows[:, -compiled.sensor.size :] = table.z
    rows[:, Column.MEASURED] = ~np.isnan(table.z).all(axis=1)
    if table.stamps is not None:
        require_intervals(compiled, rows, table.places)
    is_blind = None
    if compiled.input_names:
        is_blind = fill_inputs(compiled, rows, table.inputs, _labels(table, rows, after.calendar))
    layout = Layout(rows, table.places)
    if table.stamps is not None:
        layout = with_outages(layout, compiled, dt, after.calendar)
    rows, places, shown = with_breaks(layout, compiled, after.calendar, last_row)
    if is_blind is not None and shown is not None:
        is_blind = is_blind[shown.searchsorted(np.arange(len(rows)))]
    return Batch(rows, after, table, places, shown, is_blind)


def without_measurements(rows: Array, chosen: Any, m: int) -> Array:
    """Return a copy of rows with m measured components, in which the chosen ones have none."""
    rows = rows.copy()
    rows[chosen, Column.MEASURED], rows[chosen, -m:] = False, np.nan
    return rows


def _labels(table: Table, rows: Array, calendar: Calendar | None) -> RowLabels:
    times, idle = rows[:, Column.END], table.idle_stamps
    lengths = rows[:, Column.LENGTH]
    if table.stamps is None and idle is not None and not isinstance(idle, np.ndarray):
        calendar = Calendar.starting(idle, None, f"{DAY} ns")
        assert calendar is not None
        times = calendar.to_numbers(idle, "t")
        lengths = np.diff(times, prepend=times[0])
    return RowLabels(times, lengths, calendar, table.n_given, table.places, table.unread)


def plain_row(
    z: Any, t: Any, compiled: CompiledModel, clock: Clock, dt: float | None
) -> Batch | None:
    """Do as `Reader.read` and `engine_rows` do, in a tenth of the time, for the commonest call.

    That is one whole measurement of floats in a running stream. Anything else gives None.
    """
    if isinstance(z, float):
        values = [z]
    elif type(z) is np.ndarray and z.ndim == 1 and z.dtype == np.float64:
        values = z.tolist()
    else:
        return None
    if (
        len(values) != compiled.sensor.size
        or compiled.input_names
        or compiled.model.events is not None
        or not clock.n_rows
        or sum(values) * 0 != 0
    ):
        return None
    step = compiled.transition.step_length
    if t is None and dt is not None and clock.dt == dt:
        anchor, ticks, length = clock.anchor, clock.ticks + 1, dt
        end = anchor + dt * ticks
    elif (
        isinstance(t, float)
        and dt in (None, step)
        and clock.calendar is None
        and clock.time < t < np.inf
    ):
        anchor, ticks, length, end = float(t), 0, t - clock.time, float(t)
    else:
        return None
    if step is not None and round(length / step) * step != length:
        return None
    effects = StartEffect.RESTART if compiled.space.accumulators else 0.0
    row = np.array([[clock.time, length, 1.0, effects, end, *values]])
    # The quickest way to make named tuples.
    after = tuple.__new__(Clock, (end, True, clock.n_rows + 1, anchor, dt, ticks, clock.calendar))
    return tuple.__new__(Batch, (row, after, None, None, None, None))
