"""Turn a table into the rows that an engine takes in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..exceptions import DataWarning, warn
from ..model.time_units import DAY
from .calendar import Calendar
from .dated_inputs import RowLabels
from .doubts import doubt_numbers
from .inputs import fill_inputs
from .row_descriptions import RowDescriptions, describe_rows
from .row_times import BlankTableError, Places
from .tables import Table
from .timeline import Clock, require_intervals, schedule

#: From so many `dt` on, a gap before a continuous reading holds an outage.
_OUTAGE = 1.5


class Batch(NamedTuple):
    """Rows as an engine takes them, the clock after them, and the table that they came from."""

    rows: Array
    clock: Clock
    table: Table | None = None
    places: Places | None = None  # each row's number among those given, unless it is the same
    shown: Places | None = None  # the rows that are the table's, if others were put in for outages


def engine_rows(table: Table, compiled: CompiledModel, clock: Clock, dt: float | None) -> Batch:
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
    if compiled.input_names:
        fill_inputs(compiled, rows, table.inputs, _labels(table, rows, after.calendar))
    batch = Batch(rows, after, table, table.places)
    return batch if table.stamps is None else with_outages(batch, compiled, dt, clock.n_rows)


def _labels(table: Table, rows: Array, calendar: Calendar | None) -> RowLabels:
    times, idle = rows[:, Column.END], table.idle_stamps
    lengths = rows[:, Column.LENGTH]
    if table.stamps is None and idle is not None and not isinstance(idle, np.ndarray):
        calendar = Calendar.starting(idle, None, f"{DAY} ns")
        assert calendar is not None
        times = calendar.to_numbers(idle, "t")
        lengths = np.diff(times, prepend=times[0])
    return RowLabels(times, lengths, calendar, table.n_given, table.places, table.unread)


def with_outages(batch: Batch, compiled: CompiledModel, dt: float | None, n_before: int) -> Batch:
    """Let a continuous reading cover only `dt`, by an unmeasured row for the rest of its gap."""
    if dt is None or not compiled.sensor.covers_interval:
        return batch
    rows, lengths = batch.rows, batch.rows[:, Column.LENGTH] / dt
    is_late = (lengths >= _OUTAGE) & (rows[:, Column.MEASURED] > 0)
    if not is_late.any():
        return batch
    is_doubtful = (np.abs(lengths - np.rint(lengths)) > 0.1) | (len(rows) > 3 and is_late[1:].all())
    if len(uneven := np.flatnonzero(is_late & is_doubtful)):
        describe_row = RowDescriptions(rows, n_before, batch.clock.calendar, batch.places)
        warn(
            f"The gap before {describe_rows(uneven, describe_row)} is {lengths[uneven[0]]:.3g} "
            "times dt, and the ContinuousSensor's reading was taken to cover only the last dt of "
            "it. If readings cover their whole gaps, leave dt out; if not, end each outage with "
            "a row of NaN.",
            DataWarning,
        )
    copies = np.repeat(np.arange(len(rows)), 1 + is_late)
    shown = np.cumsum(1 + is_late) - 1
    rows, readings = rows[copies], shown[is_late]
    outages = readings - 1
    rows[outages, Column.END] = rows[readings, Column.START] = rows[readings, Column.END] - dt
    rows[outages, Column.LENGTH] -= dt
    rows[readings, Column.LENGTH] = dt
    rows[outages, Column.MEASURED], rows[outages, -compiled.sensor.size :] = False, np.nan
    places = copies if batch.places is None else batch.places[copies]
    return batch._replace(rows=rows, places=places, shown=shown)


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
        or not clock.n_rows
        or sum(values) * 0 != 0
    ):
        return None
    if t is None and dt is not None and clock.dt == dt:
        anchor, ticks, length = clock.anchor, clock.ticks + 1, dt
        end = anchor + dt * ticks
    elif isinstance(t, float) and dt is None and clock.calendar is None and clock.time < t < np.inf:
        anchor, ticks, length, end = float(t), 0, t - clock.time, float(t)
    else:
        return None
    row = np.array([[clock.time, length, 1.0, end, *values]])
    return Batch(row, Clock(end, True, clock.n_rows + 1, anchor, dt, ticks, clock.calendar))
