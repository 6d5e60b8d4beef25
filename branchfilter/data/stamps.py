"""Time stamps from a column, an index or a list: plain numbers, dates or durations."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np

from .._checks import optional_module
from ..model.time_units import is_date, is_duration
from .cells import as_floats, as_text, blanks, from_arrow, is_blank
from .text_dates import is_compact_date, is_date_text, is_time_of_day, parse_dates

#: So many cells show what a column of objects holds.
_SAMPLE = 12


def time_kind(column: Any) -> Literal["dates", "text", "times of day"] | None:
    """Return what sort of time a column holds, if any. Durations count as dates."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind not in "OUST":
        return "dates" if kind in "mM" else None
    cells = column if hasattr(column, "__getitem__") and np.ndim(column) == 1 else ()
    sample = list(islice((cell for cell in cells if not is_blank(cell)), _SAMPLE))
    if any(is_date(cell) or is_duration(cell) for cell in sample):
        return "dates"
    texts = [str(cell) if isinstance(cell, datetime.time) else as_text(cell) for cell in sample]
    if 2 * sum(is_date_text(text) for text in texts if text) >= len(texts) > 0:
        return "text"
    return "times of day" if texts and all(t and is_time_of_day(t) for t in texts) else None


def as_stamps(t: Any, name: str, rows: Any = None, has_unit: bool = True) -> Any:
    """Return times as a 1-D array of numbers, or as a pandas index of dates or durations.

    `rows` picks some of them. Text like 20231231 is a date if the model `has_unit` of time.
    """
    t = from_arrow(t)
    zone = getattr(getattr(t, "dtype", None), "time_zone", None)  # polars hands over UTC
    values = _values(t, name, rows)
    numbers = range(len(values)) if rows is None else rows
    if len(missing := np.flatnonzero(blanks(values))):
        k = int(missing[0])
        raise missing_time(
            name, numbers[k], repr(text) if (text := as_text(values[k])) is not None else values[k]
        )
    if isinstance(values, np.ndarray):
        values = np.ma.getdata(values)
        if values.dtype.kind in "iuf":
            return values
    kind = time_kind(values)
    if kind == "times of day":
        raise ValueError(
            f"{name} holds times of day without dates, such as {str(values[0])!r}. Add their "
            "dates or, if they are elapsed times, turn them into durations: "
            "pandas.to_timedelta(column.astype(str))."
        )
    texts = [] if values.dtype.kind in "mM" else [as_text(value) for value in values]
    is_compact = has_unit and all(text and is_compact_date(text) for text in texts)
    if kind is None and not is_compact:
        return _numbers(values, name, numbers)
    if any(texts):
        cells = zip(texts, values, strict=True)
        return parse_dates([text or str(value) for text, value in cells], numbers, name)
    stamps = _pandas_index(values, name)
    return stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps


def missing_time(name: str, row: int, value: Any) -> ValueError:
    """Return the error for a row without a time."""
    return ValueError(f"{name} is {value} in row {row}. Give the row its time, or drop it.")


def _values(t: Any, name: str, rows: Any) -> Any:
    if np.ndim(t) > 1 and np.shape(t)[1:] != (1,):
        raise ValueError(f"{name} has shape {np.shape(t)}. Give one time for each row.")
    # Rows are picked first: among nulls, NumPy would turn large integers into floats.
    if rows is not None and np.ndim(t) == 1 and (take := getattr(t, "gather", None)):
        t, rows = take(rows), None
    if hasattr(t, "array") and not isinstance(t.dtype, np.dtype):
        values = t.array if rows is None else t.array[rows]
        is_numbers = values.dtype.kind in "iuf" and not values.isna().any()
        return values.to_numpy(values.dtype.numpy_dtype) if is_numbers else values
    values = np.ma.asarray(t).reshape(-1)
    return values if rows is None else values[rows]


def _pandas_index(values: Any, name: str) -> Any:
    pandas = optional_module("pandas", "A date")
    try:
        stamps = pandas.Index(values)
        if not hasattr(stamps, "asi8"):  # objects, categories, or backed by Arrow
            unit = getattr(getattr(stamps.dtype, "pyarrow_dtype", None), "unit", None)
            stamps = pandas.Index(list(values))
            stamps = stamps.as_unit(unit) if unit else stamps
        if stamps.dtype != object:
            return stamps
        if is_duration(stamps[0]):
            return pandas.to_timedelta(stamps)
        if len({is_date(each) and getattr(each, "tzinfo", None) is None for each in stamps}) > 1:
            raise ValueError("some are dates without a zone, and some are not")
        is_aware = getattr(stamps[0], "tzinfo", None) is not None  # perhaps of several offsets
        try:
            return pandas.to_datetime(stamps, utc=is_aware)
        except pandas.errors.OutOfBoundsDatetime:  # pandas 2 tries only nanoseconds
            return pandas.DatetimeIndex(stamps, dtype=f"datetime64[us{', UTC' * is_aware}]")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} mixes kinds of time: {error}") from None


def _numbers(values: Any, name: str, rows: Sequence[int]) -> Any:
    texts = [as_text(value) or str(value) for value in values]
    if all(text.isdecimal() and len(text) < 20 for text in texts):  # a float may be too coarse
        return np.array(list(map(int, texts)), dtype=np.uint64)
    for row, value, text in zip(rows, values, texts, strict=True):
        try:
            as_floats([value], name)
        except (TypeError, ValueError):
            if text.strip("0123456789+-.,"):
                raise ValueError(
                    f"{name} holds the text {text!r} in row {row}, which is no date or number. "
                    "Drop the row if it is a total or a note. Other spellings of dates need "
                    "pandas.to_datetime; an index that is not time, reset_index(drop=True)."
                ) from None
    return as_floats(values, name)
