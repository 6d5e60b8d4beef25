"""When each row of data holds, and the table of rows that the engine takes in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, abridged, is_number
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..model.time_units import DAY, is_date, is_duration
from .calendar import Calendar, mixed_kinds
from .stamps import as_stamps, missing_time

_EPSILON = float(np.finfo(float).eps)
#: A time may have been counted from so many gaps away, but from no more units of time than that.
_FARTHEST_ORIGIN = 1e4


class Clock(NamedTuple):
    """Where an estimator stands in time.

    Unstamped rows fall at `anchor` + k `dt`, so that rounding does not build up.
    """

    time: float
    is_set: bool  # False while the data may still say where time starts
    n_rows: int
    anchor: float
    dt: float | None
    ticks: int
    calendar: Calendar | None  # None where times are plain numbers

    @classmethod
    def at_start(cls, compiled: CompiledModel) -> Clock:
        """Return the clock before any data."""
        t0, calendar = compiled.model.t0, None
        if t0 is not None and not is_number(t0):
            calendar = Calendar.starting(None, t0, compiled.model.time_unit)
        return cls(compiled.start, t0 is not None, 0, compiled.start, None, 0, calendar)

    def reading(self, compiled: CompiledModel, stamps: Any) -> tuple[Array, Calendar | None]:
        """Return the times of stamps from `as_stamps`, and the calendar that they are in."""
        calendar = self.calendar
        if self.n_rows == 0:
            calendar = Calendar.starting(stamps, compiled.model.t0, compiled.model.time_unit)
        return as_times(stamps, calendar, "t"), calendar

    def is_before(self, stamps: Any) -> bool:
        """Return whether rows have been taken in, and these stamps start later than they end."""
        if stamps is None or self.n_rows == 0:
            return False
        try:
            return bool(as_times(stamps[:1], self.calendar, "t")[0] > self.time)
        except ValueError:  # another kind of time, so another series
            return False

    def stamp(self, time: Any) -> Any:
        """Return a time, or an array of them, in the form that the data's times had."""
        return time if self.calendar is None else self.calendar.to_stamps(time)


def as_times(stamps: Any, calendar: Calendar | None, name: str) -> Array:
    """Return stamps from `as_stamps` as numbers in the model's time."""
    if calendar is not None:
        return calendar.to_numbers(stamps, name)
    if not isinstance(stamps, np.ndarray):
        raise mixed_kinds(name, "plain numbers")
    return stamps.astype(float, copy=False)


def as_moment(value: Any, calendar: Calendar | None, name: str) -> float:
    """Return a setting that is one moment as a number. A number counts from time zero."""
    if is_number(value) and not (calendar and calendar.kind == "integers"):
        return float(value)
    return float(as_times(as_stamps([value], name), calendar, name)[0])


def require_moment(value: Any, name: str) -> None:
    """Refuse a setting that is neither a finite number nor a date."""
    if not (is_date(value) or is_duration(value) or (is_number(value) and np.isfinite(value))):
        raise ValueError(f"{name} must be a finite number or a date; got {abridged(value)}.")


def rounding_error(times: Any, grid: Array) -> Array:
    """Return a bound on what one rounding does to each time, among the ordered times of a grid.

    A time near zero has the error of the one that it was counted from, as -0.3 + 3 * 0.1 does. That
    allowance is capped, so that one distant time cannot make the others indistinguishable.
    """
    gaps = np.diff(grid)
    origin = min(np.abs(grid).max(), _FARTHEST_ORIGIN * gaps[gaps > 0].min(initial=1.0))
    return np.asarray(np.spacing(np.maximum(np.abs(times), origin)))


def blank_rows(compiled: CompiledModel, n_rows: int) -> Array:
    """Return a table of rows, all zero."""
    return np.zeros((n_rows, Column.KNOWN + len(compiled.inputs) + compiled.sensor.size))


def schedule(
    compiled: CompiledModel,
    clock: Clock,
    n_rows: int,
    stamps: Any,
    dt: float | None,
    places: Any = None,
) -> tuple[Array, Clock]:
    """Return a table of rows with their times filled in, and the clock after them.

    `places` are the rows' numbers in messages.
    """
    rows = blank_rows(compiled, n_rows)
    if stamps is not None:
        times, calendar = clock.reading(compiled, stamps)
        _fill_stamped(rows, compiled, clock._replace(calendar=calendar), times, dt, places)
        end = float(times[-1])
        return rows, Clock(end, True, clock.n_rows + n_rows, end, dt, 0, calendar)
    if dt is None:
        raise ValueError(
            "No time step was given. Set dt, the time between measurements, or give their "
            "times with t= or in the table."
        )
    anchor, ticks = (clock.anchor, clock.ticks) if clock.dt == dt else (clock.time, 0)
    starts_with_reading = clock.n_rows == 0 and not compiled.sensor.covers_interval
    ticks -= starts_with_reading
    times = anchor + dt * np.arange(ticks, ticks + n_rows + 1)
    rows[:, Column.START], rows[:, Column.END], rows[:, Column.LENGTH] = times[:-1], times[1:], dt
    if starts_with_reading:
        rows[0, Column.START], rows[0, Column.LENGTH] = anchor, 0.0
    return rows, Clock(
        float(times[-1]), True, clock.n_rows + n_rows, anchor, dt, ticks + n_rows, clock.calendar
    )


def _fill_stamped(
    rows: Array, compiled: CompiledModel, clock: Clock, stamps: Array, dt: float | None, places: Any
) -> None:
    numbers = range(len(rows)) if places is None else places
    if not np.isfinite(stamps).all():
        k = int(np.isfinite(stamps).argmin())
        raise missing_time("t", numbers[k], stamps[k])
    start = clock.time if clock.is_set else _start_of_data(compiled, stamps, dt)
    starts = np.concatenate([[start], stamps[:-1]])
    lengths = stamps - starts
    # A stamp that differs from the last only by rounding is the same time, or one dt later.
    rounding = 2 * _EPSILON * np.maximum(np.abs(stamps), np.abs(starts))
    if dt is not None:
        lengths[np.abs(lengths - dt) <= np.minimum(rounding, 1e-3 * dt)] = dt
    lengths[(lengths < 0) & (lengths >= -rounding)] = 0.0
    if (lengths < 0).any():
        k = int((lengths < 0).argmax())
        before, cure = (
            "the row before",
            "Sort the rows by time, oldest first, or correct the one that is out of place.",
        )
        calendar = clock.calendar
        is_local = calendar is not None and calendar.kind == "dates" and calendar.zone is None
        if calendar and is_local and -lengths[k] * calendar.unit <= DAY / 24:
            cure = f"If the clocks went back there, give the times their zone. If not: {cure}"
        if k == 0 and clock.n_rows:
            before, cure = "the last measurement", "Drop the late row, or start afresh with fit."
        elif k == 0:
            before, cure = "the model's t0", "Set t0 no later than the first measurement."
        raise ValueError(
            f"Time runs backwards in row {numbers[k]}: t={clock.stamp(float(stamps[k]))} is "
            f"earlier than {before}, at t={clock.stamp(float(starts[k]))}. {cure}"
        )
    rows[:, Column.START], rows[:, Column.END], rows[:, Column.LENGTH] = starts, stamps, lengths


def _start_of_data(compiled: CompiledModel, stamps: Array, dt: float | None) -> float:
    if not compiled.sensor.covers_interval:
        return float(stamps[0])
    if dt is None and len(stamps) == 1:
        raise ValueError(
            "A ContinuousSensor's measurement covers the interval that ends at its time t, and "
            "nothing says where the first one starts. Give the model a t0, or set dt."
        )
    return float(stamps[0] - (abs(stamps[1] - stamps[0]) if dt is None else dt))


def require_intervals(compiled: CompiledModel, rows: Array, places: Any = None) -> None:
    """Refuse a continuous measurement over no time at all."""
    if not compiled.sensor.covers_interval:
        return
    is_instant = rows[:, Column.MEASURED] > np.sign(rows[:, Column.LENGTH])
    if is_instant.any():
        k = int(is_instant.argmax())
        raise ValueError(
            f"Row {k if places is None else places[k]} ends at t={rows[k, Column.END]:.12g}, "
            "where its interval also starts, and a ContinuousSensor averages over an interval. "
            "Give each row a later time than the row before (the first, than t0), or use a "
            "SampledSensor."
        )
