"""Fit rows to a model: its whole steps, its accumulators, its events and its sensor's outages."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._engine.layout import Column, StartEffect
from ..compiler.compiled_model import CompiledModel
from ..exceptions import DataWarning, ModelWarning, warn
from .calendar import Calendar
from .row_descriptions import RowDescriptions, describe_rows, describe_time
from .row_times import Places
from .stamps import as_stamps
from .timeline import as_times, rounding_error

_EPSILON = float(np.finfo(float).eps)
#: From so many `dt` on, a gap before a continuous reading holds an outage.
_OUTAGE = 1.5


class Layout(NamedTuple):
    """Rows, among which some may have been put in: unmeasured pieces of the row that follows."""

    rows: Array
    places: Places | None = None  # each row's number among those given, unless it is the same
    shown: Places | None = None  # the rows that were given, if there are others

    def cut(self, owners: Places, times: Array, n_measured: int) -> tuple[Layout, Places]:
        """Return the rows with pieces that end at the times, and where those are.

        The times are in order, and each lies in the interval of its row in `owners`.
        """
        counts = 1 + np.bincount(owners, minlength=len(self.rows))
        copies, kept = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
        rows, pieces = self.rows[copies], owners + np.arange(len(owners))
        rows[pieces, Column.END] = rows[pieces + 1, Column.START] = times
        rows[pieces, Column.LENGTH] = times - rows[pieces, Column.START]
        start, end = rows[kept, Column.START], rows[kept, Column.END]
        before = start - self.rows[:, Column.START]
        # A stored length may be more exact than end - start, unless subtracting from it cancels.
        is_cancelled = before > np.abs(start) + np.abs(end)
        rest = self.rows[:, Column.LENGTH] - before
        rows[kept, Column.LENGTH] = np.where(is_cancelled, end - start, rest)
        rows[pieces, Column.MEASURED], rows[pieces, -n_measured:] = False, np.nan
        rows[pieces + 1, Column.START_EFFECTS] = 0
        places = copies if self.places is None else self.places[copies]
        return Layout(rows, places, kept if self.shown is None else kept[self.shown]), pieces


def with_outages(
    layout: Layout, compiled: CompiledModel, dt: float | None, calendar: Calendar | None
) -> Layout:
    """Let a continuous reading cover only `dt`, by an unmeasured row for the rest of its gap."""
    if dt is None or not compiled.sensor.covers_interval:
        return layout
    rows, lengths = layout.rows, layout.rows[:, Column.LENGTH] / dt
    is_late = (lengths >= _OUTAGE) & (rows[:, Column.MEASURED] > 0)
    if not is_late.any():
        return layout
    is_doubtful = (np.abs(lengths - np.rint(lengths)) > 0.1) | (len(rows) > 3 and is_late[1:].all())
    if len(uneven := np.flatnonzero(is_late & is_doubtful)):
        describe_row = RowDescriptions(rows, 0, calendar, layout.places)
        warn(
            f"The gap before {describe_rows(uneven, describe_row)} is {lengths[uneven[0]]:.3g} "
            "times dt, and the ContinuousSensor's reading was taken to cover only the last dt of "
            "it. If readings cover their whole gaps, leave dt out; if not, end each outage with "
            "a row of NaN.",
            DataWarning,
        )
    starts = rows[is_late, Column.END] - dt
    layout, outages = layout.cut(np.flatnonzero(is_late), starts, compiled.sensor.size)
    layout.rows[outages + 1, Column.LENGTH] = dt
    return layout


def with_breaks(
    layout: Layout, compiled: CompiledModel, calendar: Calendar | None, last_row: Array | None
) -> Layout:
    """Return rows as the model takes them. `last_row` is the one before them, if there was one."""
    fit_whole_steps(layout.rows, compiled, calendar)
    if compiled.space.accumulators:
        given = np.arange(len(layout.rows)) if layout.shown is None else layout.shown
        layout.rows[given[:-1] + 1, Column.START_EFFECTS] = StartEffect.RESTART
        layout.rows[0, Column.START_EFFECTS] = 0 if last_row is None else StartEffect.RESTART
    return with_events(layout, compiled, calendar, last_row)


def fit_whole_steps(rows: Array, compiled: CompiledModel, calendar: Calendar | None) -> None:
    """Round the lengths that are all but whole numbers of a discrete model's steps."""
    if (step := compiled.transition.step_length) is None:
        return
    lengths = rows[:, Column.LENGTH]
    whole = np.rint(lengths / step) * step
    slack = 1e-6 * step + np.minimum(2 * _EPSILON * np.abs(rows[:, Column.END]), 1e-2 * step)
    is_whole = np.abs(lengths - whole) <= slack
    if not (is_whole.all() or compiled.transition.takes_shorter_steps):
        k = int(is_whole.argmin())
        months = " Months are evenly spaced as periods: see to_period." * (calendar is not None)
        if calendar is not None and calendar.zone:
            months += " Days are so without their time zone: see tz_localize(None)."
        raise ValueError(
            f"The interval that ends at {describe_time(rows[k, Column.END], calendar)} is "
            f"{lengths[k] / step:.9g} of the model's steps of dt={step:.9g}, which is no whole "
            "number. Correct the times or dt, or let step ask for dt, so that it can take shorter "
            f"steps.{months}"
        )
    lengths[is_whole] = whole[is_whole]


def with_events(
    layout: Layout, compiled: CompiledModel, calendar: Calendar | None, last_row: Array | None
) -> Layout:
    """End a piece at each event, and give its effect a row of no length after that."""
    if compiled.model.events is None:
        return layout
    rows, times = layout.rows, _event_times(compiled.model.events.times, calendar)
    # An event that differs from a row's time only by rounding is at that time, and after the row.
    # The rows play no part in that slack, so that exactly one call of a stream takes each event.
    slack = 64 * rounding_error(times, np.union1d(times, compiled.start))
    first, last = (times + slack).searchsorted([rows[0, Column.START], rows[-1, Column.END]])
    if first and last_row is None and compiled.model.t0 is None and compiled.effect:
        warn(
            f"The event at {describe_time(times[0], calendar)} comes before the first row, where "
            "the model starts, and so has no effect. Set the model's t0 to the time at which "
            "`initial` holds.",
            ModelWarning,
        )
    times, slack = times[first:last], slack[first:last]
    owners = rows[:, Column.END].searchsorted(times + slack, "right")
    is_inside = times - slack > rows[owners, Column.START]
    times = np.where(is_inside, times, rows[owners, Column.START])
    is_averaged = is_inside & compiled.sensor.covers_interval & (rows[owners, Column.MEASURED] > 0)
    if compiled.effect and is_averaged.any():
        raise ValueError(
            f"The event at {describe_time(times[is_averaged.argmax()], calendar)} falls within the "
            "interval that a ContinuousSensor's reading averages. Move it to a row's time, make "
            "that reading NaN, or let a SampledSensor read the signal's integral as one of the "
            "accumulators."
        )
    counts = (is_inside & ~is_averaged) + np.full(len(times), compiled.effect is not None, int)
    if not counts.any():
        return layout
    layout, pieces = layout.cut(owners.repeat(counts), times.repeat(counts), compiled.sensor.size)
    if compiled.effect:
        effects = pieces[np.cumsum(counts) - 1]
        layout.rows[effects, Column.START_EFFECTS] += StartEffect.EVENT
        _give_inputs(layout.rows, effects, compiled, calendar, last_row)
    return layout


def _event_times(given: Any, calendar: Calendar | None) -> Array:
    if np.size(given) == 0:
        return np.empty(0)
    name = "The list of the events' times"
    stamps = as_stamps(given, name)
    is_numbers = isinstance(stamps, np.ndarray)
    if calendar is None and not is_numbers:
        raise ValueError(
            "The events have dates, so the rows need them too, or the model needs a date as its t0."
        )
    # Beside dates, a number counts from time zero.
    is_plain = is_numbers and not (calendar and calendar.kind == "integers")
    times = np.sort(as_times(stamps, None if is_plain else calendar, name))
    if not np.isfinite(times).all() or (np.diff(times) == 0).any():
        raise ValueError(f"The events' times must be finite and all different; got {given!r:.200}.")
    return times


def _give_inputs(
    rows: Array,
    effects: Places,
    compiled: CompiledModel,
    calendar: Calendar | None,
    last_row: Array | None,
) -> None:
    """Give each effect the inputs that hold up to its time; at the very start, the first ones."""
    for j in np.flatnonzero(compiled.shapes_events):
        column = rows[:, Column.KNOWN + j]
        earlier = last_row if last_row is not None and last_row.shape == rows[0].shape else rows[0]
        column[effects] = np.append(earlier[Column.KNOWN + j], column)[effects]
        if not (is_known := np.isfinite(column[effects])).all():
            when = describe_time(rows[effects[is_known.argmin()], Column.END], calendar)
            raise ValueError(
                f"The event at {when} needs the input {compiled.input_names[j]!r}. Give it in the "
                "row at that time or, if there is none, in the next."
            )
