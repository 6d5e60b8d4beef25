"""Dates and durations, to and from the plain numbers that a model counts time in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, as_floats, optional_module
from ..model.time_units import (
    DAY,
    NUMPY_UNITS,
    in_units,
    is_date,
    is_duration,
    unit_length,
    unit_months,
)


class Calendar(NamedTuple):
    """How a stream's time stamps become numbers: time zero is `origin`.

    `kind` is "dates", "durations", "months" (periods of whole months, under such a unit), or
    "integers" (too large for a float). `origin` is text, so that it can be saved.
    """

    kind: str
    origin: str
    zone: str | None
    unit: int  # in nanoseconds, or in months

    @classmethod
    def starting(cls, stamps: Any, t0: Any, time_unit: Any) -> Calendar | None:
        """Return the calendar for stamps from `as_stamps`; None for plain numbers."""
        if is_date(t0) or is_duration(t0):
            first = as_stamps([t0], "t0")
            if hasattr(stamps, "to_timestamp") and first.dtype.kind == "M" and first.tz is None:
                period = first.to_period(stamps.freq)
                first = period if period.to_timestamp().equals(first) else first
            stamps = first
        if isinstance(stamps, np.ndarray):
            is_huge = stamps.dtype.kind in "iu" and t0 is None and abs(int(stamps[0])) > 2**52
            return cls("integers", str(stamps[0]), None, 1) if is_huge else None
        if stamps.dtype.kind == "m":
            return cls("durations", "0", None, unit_length(time_unit))
        if t0 is not None and not is_date(t0):
            raise ValueError(
                f"The times are dates, so the model's t0 must be a date or None; it is {t0!r}."
            )
        unit = unit_length(time_unit)
        if hasattr(stamps, "to_timestamp"):
            months = unit_months(time_unit)
            if months and stamps.freqstr.lstrip("0123456789")[0] in "MQYA":
                return cls("months", stamps.to_timestamp()[0].isoformat(), None, months)
            stamps = stamps.to_timestamp()
        return cls("dates", stamps[0].isoformat(), _zone_name(stamps), unit)

    def to_numbers(self, stamps: Any, name: str) -> Array:
        """Return the times of stamps from `as_stamps`."""
        is_numbers = isinstance(stamps, np.ndarray)
        if self.kind == "integers" and is_numbers:
            is_whole = stamps.dtype.kind in "iu"
            return np.asarray(stamps - (int if is_whole else float)(self.origin), dtype=float)
        if (
            self.kind == "integers"
            or is_numbers
            or (self.kind == "durations") != (stamps.dtype.kind == "m")
        ):
            raise mixed_kinds(name, "dates" if self.kind == "months" else self.kind)
        if self.kind == "durations":
            return in_units(stamps, self.unit)
        stamps = stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps
        if (stamps.tz is None) != (self.zone is None):
            raise ValueError(
                f"{name} has {'no' if stamps.tz is None else 'a'} time zone, unlike the first "
                "times or t0. Give all of them one, with tz_localize, or none."
            )
        origin = optional_module("pandas", "A date").Timestamp(self.origin)
        if self.kind == "dates":
            return in_units(stamps - origin, self.unit)
        into_month = (
            in_units(stamps - stamps.to_period("M").to_timestamp(), DAY) / stamps.days_in_month
        )
        months = 12 * (stamps.year - origin.year) + (stamps.month - origin.month) + into_month
        return np.asarray(months, dtype=float) / self.unit

    def to_stamps(self, times: Any) -> Any:
        """Return a time, or an array of them, in the form that the stamps had."""
        if np.ndim(times) == 0:
            return self.to_stamps(np.array([times]))[0]
        if self.kind == "integers":
            return int(self.origin) + np.rint(times).astype(np.int64)
        pandas = optional_module("pandas", "A date")
        if self.kind == "months":
            months = np.round(times * self.unit, 9)
            starts = np.datetime64(self.origin[:7]) + np.floor(months).astype(int)
            first, last = (np.asarray(starts + k, "datetime64[s]") for k in (0, 1))
            return pandas.DatetimeIndex(first + (last - first) * (months % 1))
        # No finer than the floats can tell, so that a stamp comes back as it was given.
        blur = 8 * np.spacing(np.abs(times).max()) * self.unit
        name, tick = next(
            (pair for pair in reversed(NUMPY_UNITS.items()) if pair[1] > blur), ("s", 10**9)
        )
        ticks = np.rint(times * (self.unit / tick)).astype(np.int64)
        if name == "ns" and not (ticks % 1000).any():
            name, ticks = "us", ticks // 1000
        durations = pandas.TimedeltaIndex(ticks.astype(f"timedelta64[{name}]"))
        if self.kind == "durations":
            return durations
        stamps = pandas.Timestamp(self.origin) + durations
        return stamps if self.zone is None else stamps.tz_convert(self.zone)


def _zone_name(stamps: Any) -> str | None:
    """Return a name that pandas reads back; a zone without one gives its dates in UTC."""
    if stamps.tz is None:
        return None
    try:
        stamps[:1].tz_convert(str(stamps.tz))
    except (KeyError, OSError, ValueError):
        return "UTC"
    return str(stamps.tz)


def mixed_kinds(name: str, earlier: str) -> ValueError:
    """Return the error for times of one kind in a stream of another."""
    return ValueError(f"{name} must hold {earlier}, as the first times or the model's t0 did.")


def as_stamps(t: Any, name: str) -> Any:
    """Return times as a 1-D array of numbers, or as a pandas index of dates or durations."""
    zone = getattr(getattr(t, "dtype", None), "time_zone", None)  # polars hands over UTC
    is_pandas = hasattr(t, "array") and not hasattr(t.dtype, "numpy_dtype")
    values: Any = t.array if is_pandas and not isinstance(t.dtype, np.dtype) else np.ma.asarray(t)
    if isinstance(values, np.ndarray):
        if values.ndim > 1 and values.shape[1:] != (1,):
            raise ValueError(f"{name} has shape {values.shape}. Give one time for each row.")
        values = values.reshape(-1)
        is_masked = np.ma.is_masked(values)
        values = as_floats(values, name) if is_masked else np.ma.getdata(values)
        if values.dtype.kind in "iuf":
            return values
    if values.dtype.kind not in "mM":
        known = next((value for value in values if is_date(value) or is_duration(value)), None)
        if known is None:
            return _numbers(values, name)
    pandas = optional_module("pandas", "A date")
    try:
        stamps = pandas.Index(values).infer_objects()
        if stamps.dtype == object:
            is_aware = getattr(known, "tzinfo", None) is not None  # perhaps of several offsets
            stamps = (
                pandas.to_timedelta(stamps)
                if is_duration(known)
                else pandas.to_datetime(stamps, utc=is_aware)
            )
        elif not hasattr(stamps, "asi8"):  # backed by Arrow
            stamps = pandas.Index(list(values))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} mixes kinds of time: {error}") from None
    if stamps.hasnans:
        raise missing_time(name, int(stamps.isna().argmax()), "NaT")
    return stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps


def missing_time(name: str, row: int, value: Any) -> ValueError:
    """Return the error for a row without a time."""
    return ValueError(f"{name} is {value} in row {row}. Give the row its time, or drop it.")


def _numbers(values: Any, name: str) -> Array:
    numbers = np.empty(len(values))
    for row, value in enumerate(values):
        try:
            numbers[row] = float(value)
        except TypeError:
            raise missing_time(name, row, value) from None
        except ValueError:
            raise ValueError(
                f"{name} holds the text {str(value)!r} in row {row}. Turn it into dates with "
                "pandas.to_datetime, or into numbers. If it is an index that is not time, drop it "
                "with reset_index(drop=True)."
            ) from None
    return numbers
