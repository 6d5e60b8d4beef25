"""What a model's `time_unit` means, and durations in that unit."""

from __future__ import annotations

import datetime
import re
from fractions import Fraction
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
#: What pandas calls regular dates, such as "ME", "QS-OCT" or "W-SUN"; but "MS" is milliseconds.
_FREQUENCY = re.compile(r"(M)E?|([QY])[SE]?(?:-[A-Z]{3})?|(W)-[A-Z]{3}")
_PART = r"(\d+(?:\.\d+)?)\s*([A-Za-z]+)\s*"


def is_duration(value: Any) -> bool:
    """Return whether the value is one duration of Python's, NumPy's or pandas'."""
    return isinstance(value, datetime.timedelta | np.timedelta64)


def is_date(value: Any) -> bool:
    """Return whether the value is one date, time stamp or period."""
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def _count_and_name(time_unit: Any) -> tuple[int, str]:
    """Return a unit such as "15 minutes" as (15, "minute")."""
    text = str(time_unit).strip()
    name = text.lstrip("0123456789")
    count, name = int(text.removesuffix(name) or 1), name.strip()
    if frequency := _FREQUENCY.fullmatch(name):
        name = "".join(frequency.groups("")).replace("M", "month")  # "m" could be minutes too
    name = name.lower()
    return count, name if name in _NANOSECONDS or len(name) < 3 else name.removesuffix("s")


def unit_months(time_unit: Any) -> int | None:
    """Return the months in a unit of time, if it is a whole number of them."""
    count, name = _count_and_name(time_unit)
    return count * _MONTHS[name] if name in _MONTHS else None


def months_and_rest(text: str) -> tuple[int, int] | None:
    """Return a length such as "1 year 2 days" as whole months and nanoseconds, if it has months."""
    months, rest = Fraction(), 0
    for count, name in _parts(text):
        if own := unit_months(name):
            months += count * own
        else:
            rest += round(count * unit_length(name))
    return (int(months), rest) if months and months.denominator == 1 else None


def known_length(time_unit: Any) -> int | None:
    """Return the nanoseconds in a unit of time; None if it is a mere label, or None."""
    if isinstance(time_unit, datetime.timedelta):
        length = time_unit // datetime.timedelta(microseconds=1) * 1000
        length += getattr(time_unit, "nanoseconds", 0)  # pandas keeps them, and Python does not
    else:  # NumPy's durations print as "3 hours"
        count, name = _count_and_name(time_unit)
        length = count * _NANOSECONDS.get(name, 0)
    return length if length > 0 else None


def unit_text(time_unit: Any) -> str:
    """Return the same text for equal units. Without dates, a unit may be any label."""
    length = known_length(time_unit)
    return str(time_unit) if length is None else f"{length / 1e9:.12g} s"


def unit_length(time_unit: Any) -> int:
    """Return the nanoseconds in a model's unit of time, which dates and durations need."""
    if (length := known_length(time_unit)) is None:
        raise ValueError(
            "Dates and durations need the model's time_unit, the time that its rates are per: a "
            'Timedelta, or "ms", "s", "min", "h", "day", "week", "month" or "year". '
            f"It is {time_unit!r}."
        )
    return length


def as_length(value: Any, time_unit: Any) -> Any:
    """Return durations, and texts such as "6h", as numbers of time units; all else as it is."""
    given = np.asarray(value) if hasattr(value, "__array__") else value
    items = given.flat if isinstance(given, np.ndarray) else given
    first = next(iter(items), None) if isinstance(items, list | tuple | np.flatiter) else given
    if isinstance(first, str) and None not in (found := [*map(_text_length, np.ravel(given))]):
        lengths = np.array([each / unit_length(time_unit) for each in found if each is not None])
    elif is_duration(first):
        durations = optional_module("pandas", "A duration").TimedeltaIndex(np.ravel(given))
        lengths = in_units(durations, unit_length(time_unit))
    else:
        return value
    return lengths.reshape(np.shape(given)) if np.ndim(given) else float(lengths[0])


def _text_length(text: Any) -> int | None:
    """Return the nanoseconds in a text such as "6h", "2 weeks" or "1h 30min"; else None."""
    parts = _parts(str(text))
    return sum(round(count * unit_length(name)) for count, name in parts) if parts else None


def _parts(text: str) -> list[tuple[Fraction, str]]:
    """Return the counts and units of a length of time; nothing for any other text."""
    found = re.findall(_PART, text) if re.fullmatch(rf"\s*(?:{_PART})+", text) else []
    # To pandas "MS" is a month's start, and not a millisecond.
    is_known = all(known_length(name) and name != "MS" for _, name in found)
    return [(Fraction(count), name) for count, name in found] if is_known else []


def in_units(durations: Any, unit: int) -> Array:
    """Return a pandas index of durations as multiples of `unit` nanoseconds."""
    # Whole units apart from the rest, so that the result is as exact as a float allows.
    tick = NUMPY_UNITS[durations.unit]
    common = np.gcd(tick, unit)
    whole, rest = np.divmod(durations.asi8, unit // common)
    return np.where(durations.isna(), np.nan, (whole + rest / (unit // common)) * (tick // common))
