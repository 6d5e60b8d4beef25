"""Dates and durations, to and from the plain numbers that a model counts time in."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, optional_module
from ..model.time_units import (
    DAY,
    NUMPY_UNITS,
    in_units,
    is_date,
    is_duration,
    unit_length,
    unit_months,
)
from .stamps import as_stamps


class Calendar(NamedTuple):
    """How a stream's time stamps become numbers: time zero is `origin`.

    `kind` is "dates", "durations", "months" (periods of whole months, under such a unit), or
    "integers" (too large for a float). `origin` is text, so that it can be saved.
    """

    kind: str
    origin: str
    zone: str | None
    unit: int  # in nanoseconds, or in months
    resolution: str | None = None  # of the first stamps, such as "ms"

    @classmethod
    def starting(cls, stamps: Any, t0: Any, time_unit: Any) -> Calendar | None:
        """Return the calendar for stamps from `as_stamps`; None for plain numbers."""
        resolution, zoned = getattr(stamps, "unit", None), stamps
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
            return cls("durations", "0", None, unit_length(time_unit), resolution)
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
        if stamps.tz is None:
            return cls("dates", stamps[0].isoformat(), None, unit, resolution)
        # In UTC, because pandas cannot read back an offset with seconds, as old dates have.
        zone = _zone_name(zoned if getattr(zoned, "tz", None) else stamps)
        return cls("dates", stamps[0].tz_convert("UTC").isoformat(), zone, unit, resolution)

    def to_numbers(self, stamps: Any, name: str) -> Array:
        """Return the times of stamps from `as_stamps`."""
        is_numbers = isinstance(stamps, np.ndarray)
        if self.kind == "integers" and is_numbers:
            if stamps.dtype.kind == "f":
                return np.asarray(stamps, dtype=float) - float(self.origin)
            # The difference wraps round, and is right once it is read as signed.
            elapsed = stamps.astype(np.uint64) - np.uint64(int(self.origin) % 2**64)
            return np.asarray(elapsed.view(np.int64), dtype=float)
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
            try:
                return in_units(stamps - origin, self.unit)
            except (OverflowError, ValueError):  # nanoseconds span only 292 years
                return in_units(stamps.as_unit("us") - origin.as_unit("us"), self.unit)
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
            elapsed = np.rint(times).astype(np.int64).view(np.uint64)
            stamps = elapsed + np.uint64(int(self.origin) % 2**64)
            return stamps if int(self.origin) >= 2**63 else stamps.view(np.int64)
        pandas = optional_module("pandas", "A date")
        if self.kind == "months":
            months = np.round(times * self.unit, 9)
            month = np.timedelta64(1, "M")
            starts = np.datetime64(self.origin[:7]) + np.floor(months).astype(int) * month
            first, last = (np.asarray(each, "datetime64[s]") for each in (starts, starts + month))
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
        stamps = (
            durations if self.kind == "durations" else pandas.Timestamp(self.origin) + durations
        )
        if self.resolution is not None:
            with contextlib.suppress(ValueError):  # nanoseconds do not reach every date
                coarse = stamps.as_unit(self.resolution)
                stamps = coarse if (coarse == stamps).all() else stamps
        return stamps if self.zone is None else stamps.tz_convert(self.zone)


def _zone_name(stamps: Any) -> str:
    """Return a name that pandas reads back; a zone without one gives its dates in UTC."""
    name = str(stamps.tz)
    if name.startswith("tzfile("):
        name = "dateutil/" + name.removesuffix("')").split("zoneinfo/")[-1].removeprefix("tzfile('")
    try:
        return name if stamps[:1].tz_convert(name).tz is not None else "UTC"
    except (KeyError, OSError, ValueError):
        return "UTC"


def mixed_kinds(name: str, earlier: str) -> ValueError:
    """Return the error for times of one kind in a stream of another."""
    return ValueError(f"{name} must hold {earlier}, as the first times or the model's t0 did.")
