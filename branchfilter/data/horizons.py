"""How far ahead a forecast is, from numbers, durations, dates, texts or pandas offsets."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._checks import Array, optional_module
from ..compiler.compiled_model import CompiledModel
from ..model.time_units import is_date, months_and_rest
from .calendar import Calendar
from .cells import from_arrow
from .stamps import as_stamps
from .text_dates import is_date_text
from .timeline import as_times

#: What pandas calls a step to the start or the end of a month, a quarter or a year, or a workday.
_ANCHORED = re.compile(r"\d*(B?[MQY][SE](-[A-Z]{3})?|B|W-[A-Z]{3})")


def read_horizons(
    horizon: Any, compiled: CompiledModel, now: float, calendar: Calendar | None
) -> Array:
    """Return one horizon, or a 1-D array of them, as lengths in the model's time."""
    if hasattr(horizon, "columns"):
        raise ValueError(
            "horizon is a table. Pass its dates as the horizon, and any of its inputs as inputs=."
        )
    horizon = from_arrow(horizon)
    kind = getattr(getattr(horizon, "dtype", None), "kind", "O")
    first = next(iter(np.ravel(horizon)[:1]), None) if kind in "OUM" else None
    if kind == "M" or is_date(first) or (isinstance(first, str) and is_date_text(first)):
        _require_dates(first, calendar)
        times = read_moments(horizon, "horizon", calendar)[1]
        lengths = np.reshape(times - now, np.shape(horizon))
        if (lengths < 0).any() and calendar is not None:
            raise ValueError(
                f"The horizon {calendar.to_stamps(times.min())} comes before the last row, at "
                f"{calendar.to_stamps(now)}. For past times, use estimate(X, at=...)."
            )
    elif isinstance(first, str) or is_offset(first):
        listed = [_after(each, compiled, now, calendar) for each in np.ravel(horizon).tolist()]
        lengths = np.reshape(listed, np.shape(horizon))
    else:
        lengths = np.asarray(compiled.length(horizon))
    if lengths.dtype.kind not in "fiu" or lengths.ndim > 1 or lengths.size == 0:
        raise ValueError(
            'horizon must be a number, a duration such as "6h", a date or a DateOffset, or a 1-D '
            f"array of one of those kinds; got {horizon!r:.80}."
        )
    if not (is_valid := (lengths >= 0) & (lengths < np.inf)).all():
        raise ValueError(
            f"horizon must be finite and not negative; got {float(lengths.flat[is_valid.argmin()])}"
            ". It counts forward from time_."
        )
    return lengths.astype(float)


def read_moments(moments: Any, name: str, calendar: Calendar | None) -> tuple[Any, Array]:
    """Return moments as stamps and as times, each (K,). Dates with no zone are in the data's."""
    stamps = as_stamps(moments, name)
    if calendar is not None and calendar.zone:
        stamps = stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps
        if getattr(stamps, "tz", False) is None:
            local = stamps.tz_localize(calendar.zone, ambiguous="NaT", nonexistent="NaT")
            if local.hasnans:
                raise ValueError(
                    f"{name} has {stamps[local.isna().argmax()]}, which the clocks of "
                    f"{calendar.zone} skip or pass twice. Give it with its offset from UTC."
                )
            stamps = local
    return stamps, as_times(stamps, calendar, name)


def is_offset(value: Any) -> bool:
    """Return whether the value is one of pandas' offsets, such as ``DateOffset(months=1)``."""
    return hasattr(value, "rollforward")


def _after(lead: Any, compiled: CompiledModel, now: float, calendar: Calendar | None) -> Any:
    """Return the length of one text or offset. Months go by the calendar, if there is one."""
    if isinstance(lead, str) and calendar is not None and _has_dates(calendar):
        pandas = optional_module("pandas", "A date")
        if _ANCHORED.fullmatch(lead):
            lead = pandas.tseries.frequencies.to_offset(lead)
        elif parts := months_and_rest(lead):
            # From the end of one month to that of another, however long they are.
            day = {"day": 31} if calendar.to_stamps(now).is_month_end else {}
            lead = pandas.DateOffset(months=parts[0], microseconds=parts[1] // 1000, **day)
    if not is_offset(lead):
        return compiled.length(lead)
    _require_dates(lead, calendar)
    assert calendar is not None
    return read_moments([calendar.to_stamps(now) + lead], "horizon", calendar)[1][0] - now


def _has_dates(calendar: Calendar | None) -> bool:
    return calendar is not None and calendar.kind in ("dates", "months")


def _require_dates(horizon: Any, calendar: Calendar | None) -> None:
    if not _has_dates(calendar):
        raise ValueError(
            f"The horizon {horizon} needs dates, and the measurements so far have none. Give it "
            "as a number of the model's time units, or give the rows their dates."
        )
