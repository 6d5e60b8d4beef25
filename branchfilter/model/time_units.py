"""What a model's `time_unit` means, and durations in that unit."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from .._checks import Array, optional_module

DAY = 86_400 * 10**9
#: Units that are no fixed duration, in months. A year counts as 365.25 days.
_MONTHS = {"year": 12, "y": 12, "yr": 12, "quarter": 3, "q": 3, "month": 1}
_NANOSECONDS = {
    **dict.fromkeys(("week", "w"), 7 * DAY),
    **dict.fromkeys(("day", "d"), DAY),
    **dict.fromkeys(("hour", "h", "hr"), 3600 * 10**9),
    **dict.fromkeys(("minute", "min"), 60 * 10**9),
    **dict.fromkeys(("second", "s", "sec"), 10**9),
    **dict.fromkeys(("millisecond", "ms"), 10**6),
    **dict.fromkeys(("microsecond", "us"), 10**3),
    **dict.fromkeys(("nanosecond", "ns"), 1),
    **{name: months * DAY * 1461 // 48 for name, months in _MONTHS.items()},
}
NUMPY_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def is_duration(value: Any) -> bool:
    """Return whether the value is one duration of Python's, NumPy's or pandas'."""
    return isinstance(value, datetime.timedelta | np.timedelta64)


def is_date(value: Any) -> bool:
    """Return whether the value is one date, time stamp or period."""
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def _unit_name(time_unit: Any) -> str:
    name = str(time_unit).lower()
    return name if name in _NANOSECONDS or len(name) < 3 else name.removesuffix("s")


def unit_months(time_unit: Any) -> int | None:
    """Return the months in a unit of time, if it is a whole number of them."""
    return _MONTHS.get(_unit_name("month" if time_unit == "M" else time_unit))


def unit_length(time_unit: Any) -> int:
    """Return the nanoseconds in a model's unit of time."""
    if is_duration(time_unit) and time_unit > time_unit * 0:
        return int(np.timedelta64(time_unit) / np.timedelta64(1, "ns"))
    if time_unit == "M":  # a month, as in NumPy and pandas; "m" could be either
        time_unit = "month"
    if _unit_name(time_unit) not in _NANOSECONDS:
        raise ValueError(
            "Dates and durations need the model's time_unit, the time that its rates are per: a "
            'Timedelta, or "ms", "s", "min", "h", "day", "week", "month" or "year". '
            f"It is {time_unit!r}."
        )
    return _NANOSECONDS[_unit_name(time_unit)]


def as_length(value: Any, time_unit: Any) -> Any:
    """Return durations as numbers of the model's units, and anything else as it is."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if not (is_duration(first) or getattr(getattr(value, "dtype", None), "kind", "") == "m"):
        return value
    durations = optional_module("pandas", "A duration").TimedeltaIndex(np.ravel(value))
    lengths = in_units(durations, unit_length(time_unit))
    return lengths.reshape(np.shape(value)) if np.ndim(value) else float(lengths[0])


def in_units(durations: Any, unit: int) -> Array:
    """Return a pandas index of durations as multiples of `unit` nanoseconds."""
    # Whole units apart from the rest, so that the result is as exact as a float allows.
    tick = NUMPY_UNITS[durations.unit]
    common = np.gcd(tick, unit)
    whole, rest = np.divmod(durations.asi8, unit // common)
    return np.where(durations.isna(), np.nan, (whole + rest / (unit // common)) * (tick // common))
