"""When each row of data holds, and the table of rows that the engine takes in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, as_floats, is_number
from .._engine.records import Column
from .bound import BoundModel
from .calendar import Calendar, as_stamps, is_date, is_duration, missing_time, mixed_kinds

_EPSILON = float(np.finfo(float).eps)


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
    def at_start(cls, bound: BoundModel) -> Clock:
        """Return the clock before any data."""
        t0, calendar = bound.model.t0, None
        if t0 is not None and not is_number(t0):
            calendar = Calendar.starting(None, t0, bound.model.time_unit)
        return cls(bound.start, t0 is not None, 0, bound.start, None, 0, calendar)

    def reading(self, bound: BoundModel, stamps: Any) -> tuple[Array, Calendar | None]:
        """Return the times of stamps from `as_stamps`, and the calendar that they are in."""
        calendar = self.calendar
        if self.n_rows == 0:
            calendar = Calendar.starting(stamps, bound.model.t0, bound.model.time_unit)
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
        raise ValueError(f"{name} must be a finite number or a date; got {value!r}.")


def blank_rows(bound: BoundModel, n_rows: int) -> Array:
    """Return a table of rows, all zero."""
    return np.zeros((n_rows, Column.KNOWN + len(bound.inputs) + bound.sensor.size))


def schedule(
    bound: BoundModel, clock: Clock, n_rows: int, stamps: Any, dt: float | None
) -> tuple[Array, Clock]:
    """Return a table of rows with their times filled in, and the clock after them."""
    rows = blank_rows(bound, n_rows)
    if stamps is not None:
        times, calendar = clock.reading(bound, stamps)
        _fill_stamped(rows, bound, clock._replace(calendar=calendar), times, dt)
        end = float(times[-1])
        return rows, Clock(end, True, clock.n_rows + n_rows, end, dt, 0, calendar)
    if dt is None:
        raise ValueError(
            "No time step was given. Set dt, the time between measurements, or give their "
            "times with t= or in the table."
        )
    anchor, ticks = (clock.anchor, clock.ticks) if clock.dt == dt else (clock.time, 0)
    starts_with_reading = clock.n_rows == 0 and not bound.sensor.is_continuous
    ticks -= starts_with_reading
    times = anchor + dt * np.arange(ticks, ticks + n_rows + 1)
    rows[:, Column.START], rows[:, Column.END], rows[:, Column.LENGTH] = times[:-1], times[1:], dt
    if starts_with_reading:
        rows[0, Column.START], rows[0, Column.LENGTH] = anchor, 0.0
    return rows, Clock(
        float(times[-1]), True, clock.n_rows + n_rows, anchor, dt, ticks + n_rows, clock.calendar
    )


def _fill_stamped(
    rows: Array, bound: BoundModel, clock: Clock, stamps: Array, dt: float | None
) -> None:
    if not np.isfinite(stamps).all():
        k = int(np.isfinite(stamps).argmin())
        raise missing_time("t", k, stamps[k])
    start = clock.time if clock.is_set else _start_of_data(bound, stamps, dt)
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
            "Sort the rows by time, oldest first, as sort_index() does.",
        )
        if k == 0 and clock.n_rows:
            before, cure = "the last measurement", "Drop the late row, or start afresh with fit."
        elif k == 0:
            before, cure = "the model's t0", "Set t0 no later than the first measurement."
        raise ValueError(
            f"Time runs backwards in row {k}: t={clock.stamp(float(stamps[k]))} is earlier than "
            f"{before}, at t={clock.stamp(float(starts[k]))}. {cure}"
        )
    rows[:, Column.START], rows[:, Column.END], rows[:, Column.LENGTH] = starts, stamps, lengths


def _start_of_data(bound: BoundModel, stamps: Array, dt: float | None) -> float:
    if not bound.sensor.is_continuous:
        return float(stamps[0])
    if dt is None and len(stamps) == 1:
        raise ValueError(
            "A ContinuousSensor's measurement covers the interval that ends at its time t, and "
            "nothing says where the first one starts. Give the model a t0, or set dt."
        )
    return float(stamps[0] - (abs(stamps[1] - stamps[0]) if dt is None else dt))


def require_intervals(bound: BoundModel, rows: Array) -> None:
    """Refuse a continuous measurement over no time at all."""
    if not bound.sensor.is_continuous:
        return
    is_instant = rows[:, Column.MEASURED] > np.sign(rows[:, Column.LENGTH])
    if is_instant.any():
        k = int(is_instant.argmax())
        raise ValueError(
            f"Row {k} ends at t={rows[k, Column.END]:.12g}, where its interval also starts, and "
            "a ContinuousSensor averages over an interval. Give each row a later time than the "
            "row before (the first, than t0), or use a SampledSensor."
        )


def fill_inputs(bound: BoundModel, rows: Array, inputs: Any) -> None:
    """Write the inputs into the rows, and make sure each is known wherever it is needed."""
    names = bound.input_names
    if not names:
        if inputs is not None and len(inputs):
            raise ValueError("inputs were given, but the model names none. See Model(inputs=...).")
        return
    given = _inputs_by_name(inputs, names, len(rows))
    for j, name in enumerate(names):
        column = rows[:, Column.KNOWN + j]
        values = as_floats(given.get(name, np.nan), f"The input {name!r}").reshape(-1)
        if len(values) not in (1, len(rows)):
            raise ValueError(
                f"inputs[{name!r}] must be one number, or one for each of the {len(rows)} rows; "
                f"it has {len(values)}."
            )
        column[:] = values
        is_seen = ~np.isnan(rows[:, -bound.sensor.size :]) & bound.shapes_measurement[j]
        is_needed = is_seen.any(axis=1) * rows[:, Column.MEASURED] > 0
        if bound.moves_state[j]:
            is_needed |= rows[:, Column.LENGTH] > 0
        else:  # the tape computes the missing components too, and must not meet a NaN there
            column[~is_needed & ~np.isfinite(column)] = bound.typical_inputs[j]
        is_lacking = is_needed & ~np.isfinite(column)
        if is_lacking.any() and name not in given:
            raise ValueError(
                f"The model needs the input {name!r}. Pass inputs={{{name!r}: ...}}, or a table "
                "with that column."
            )
        if is_lacking.any():
            k = int(is_lacking.argmax())
            raise ValueError(
                f"The input {name!r} is {column[k]} in row {k}. Unlike a measurement, an input "
                "must be known: fill it in."
            )


def _inputs_by_name(inputs: Any, names: list[str], n_rows: int) -> Mapping[str, Any]:
    if inputs is None:
        return {}
    if isinstance(inputs, Mapping):
        if unknown := [name for name in inputs if name not in names]:
            raise ValueError(f"inputs has {unknown}, and the model's inputs are {names}.")
        return inputs
    if hasattr(inputs, "columns"):
        return {name: inputs[name] for name in names if name in inputs.columns}
    if hasattr(inputs, "keys") and all(name in inputs for name in names):  # one row of a frame
        return {name: inputs[name] for name in names}
    array = np.asarray(inputs)
    if len(names) == 1 and array.ndim < 2:
        return {names[0]: array}
    if array.shape not in ((len(names),), (n_rows, len(names))):
        raise ValueError(
            f"inputs has shape {array.shape}, and ({n_rows}, {len(names)}) was expected: a column "
            f"for each of {names}. A dict by name also works."
        )
    return dict(zip(names, array.T, strict=True))


@dataclass(slots=True)
class RowNames:
    """Says how messages refer to row k of a call that follows `n_before` earlier rows."""

    rows: Array
    n_before: int
    calendar: Calendar | None

    def __call__(self, k: int) -> str:
        """Return the words for row k."""
        in_all = f"row {self.n_before + k} since the start, " if self.n_before else ""
        time = self.rows[k, Column.END]
        when = f"t={time:.12g}" if self.calendar is None else self.calendar.to_stamps(time)
        return f"row {k} ({in_all}{when})"
