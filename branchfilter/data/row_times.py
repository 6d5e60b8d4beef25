"""Where a table's times come from, which of its rows count, and in what order."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..exceptions import DataWarning, warn
from ..model.time_units import DAY, in_units, known_length
from .cells import blanks
from .columns import Frame, fold
from .doubts import are_digits_of_dates
from .stamps import as_stamps, time_kind

Places: TypeAlias = NDArray[np.intp]

_NAMES_OF_TIME = ("t", "time", "date", "datetime", "timestamp")


class TimeSource(NamedTuple):
    """A column or an index that holds times. `column` is its name, if `time_column` can name it."""

    label: str
    values: Any
    column: Any = None


class RowTimes(NamedTuple):
    """The caller's rows that count, oldest first (None for all as they are), and their times."""

    places: Places | None = None
    stamps: Any = None


def has_time_name(name: Any) -> bool:
    """Return whether a column's name says that it holds times."""
    return fold(name) in _NAMES_OF_TIME


def index_source(frame: Frame) -> TimeSource | None:
    """Return a table's index, unless it only labels the rows."""
    index, label = frame.index, f"The index of {frame.label}"
    if index is None or isinstance(index, list):
        return None if index is None else TimeSource(label, index)
    if index.nlevels > 1:
        raise ValueError(
            f"{frame.label} has a MultiIndex. Name its level of times with time_column."
        )
    if index.name is not None or time_kind(index):
        return TimeSource(label, index)
    is_label = index.dtype.kind in "iub" or index.dropna().inferred_type in ("string", "empty")
    return None if is_label else TimeSource(label, index)


def idle_sources(frame: Frame, unread: list[int]) -> list[TimeSource]:
    """Return what looks like times, among the columns that nothing reads and the rows' labels."""
    found = [
        TimeSource(f"The column {name!r} of {frame.label}", column, name)
        for name, column in ((frame.names[k], frame.columns[k]) for k in unread)
        if time_kind(column) or has_time_name(name)
    ]
    index: Any = frame.index
    is_numbered = getattr(index, "name", "") is None and index.dtype.kind in "iu" and len(index) > 1
    if is_numbered and are_digits_of_dates(index):
        found.append(TimeSource(f"The index of {frame.label}", index))
    return found


def read_times(source: TimeSource, z: Array, label: str, has_unit: bool) -> RowTimes:
    """Return the times, less the blank rows, and turned round if they are newest first."""
    shape = np.shape(source.values)
    if shape[1:] in ((), (1,)) and (shape or (1,))[0] != len(z):
        raise ValueError(
            f"{source.label} has shape {shape}, and {label} has {len(z)} "
            f"row{'s' * (len(z) > 1)}. Give one time for each row."
        )
    places, is_empty = None, np.isnan(z).all(axis=1)
    if is_empty.any() and shape[1:] in ((), (1,)):
        is_empty &= blanks(source.values)
        if is_empty.all():
            raise ValueError(f"{label} has only blank rows. Pass at least one with a time.")
        places = np.flatnonzero(~is_empty) if is_empty.any() else None
    stamps = as_stamps(source.values, source.label, places, has_unit)
    if len(stamps) > 1 and stamps[-1] < stamps[0] and (stamps[1:] <= stamps[:-1]).all():
        return RowTimes((np.arange(len(z)) if places is None else places)[::-1], stamps[::-1])
    return RowTimes(places, stamps)


def check_idle_times(
    source: TimeSource, z: Array, label: str, lengths: Any, time_unit: Any, last: Any
) -> RowTimes:
    """Warn unless times that are not used agree with those that are: rows `lengths` apart.

    `last` is the stamp before these. Return the order that the times show, and the times.
    """
    named = "t=" if source.column is None else f"time_column={source.column!r}"
    needs_unit = " and the model's time_unit" * (known_length(time_unit) is None)
    cure = (
        f"To go by them, give {named}{needs_unit}. To take the rows as they stand, dt apart, set "
        "time_column=False."
    )
    try:
        places, stamps = found = read_times(source, z, label, False)
    except ValueError as error:
        warn(f"{error} These times were not used. {cure}", DataWarning)
        return RowTimes()
    if np.ndim(lengths) == 0 and places is not None and places[0] > places[-1]:
        warn(
            f"{source.label} runs newest first, so the rows were taken from the last to the "
            f"first, dt apart. {cure}",
            DataWarning,
        )
        return found
    gaps, slack = _gaps(stamps, last if np.ndim(lengths) == 0 else None)
    unit = None if isinstance(stamps, np.ndarray) else known_length(time_unit)
    if np.shape(lengths) in ((), gaps.shape) and len(gaps):
        # Without a unit, only the proportions can be checked.
        spent = np.broadcast_to(lengths, gaps.shape)
        expected = spent * (unit or abs(gaps.sum()) / (spent.sum() or 1))
        if not (is_off := ~(np.abs(gaps - expected) <= slack * expected)).any():
            return found
        k = int(np.abs(gaps - expected).argmax() if is_off.all() or not unit else is_off.argmax())
        k += len(stamps) - len(gaps)
        where = f", as at {stamps[k]} in row {k if places is None else places[k]}"
    elif len(gaps):
        where = ""
    else:
        return found
    used = (
        "were taken to be dt apart" if np.ndim(lengths) == 0 else "got their times from the index"
    )
    warn(
        f"{source.label} holds times, which were not used: the rows {used}, and the two "
        f"disagree{where}. {cure}",
        DataWarning,
    )
    return RowTimes(None, stamps if places is None else None)


def _gaps(stamps: Any, last: Any) -> tuple[Array, float]:
    """Return the gaps, in nanoseconds for dates, and by what share even ones may differ."""
    if last is not None and type(last) is type(stamps) and last.dtype == stamps.dtype:
        stamps = np.append(last, stamps) if isinstance(last, np.ndarray) else last.append(stamps)
    if isinstance(stamps, np.ndarray):
        if not (stamps.min() > 1e7 and stamps.max() < 1e8 and are_digits_of_dates(stamps)):
            return np.diff(stamps.astype(float)), 0.01
        stamps = as_stamps([str(int(stamp)) for stamp in stamps], "t")
    stamps = stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps
    gaps = in_units(stamps[1:] - stamps[:-1], 1)
    # Days differ when the clocks change, and months always do.
    return gaps, 0.1 if len(gaps) and gaps.min() > 0.9 * DAY else 0.01
