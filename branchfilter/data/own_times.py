"""The times that a table has when no argument names them: to go by, or to check `dt` against."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..exceptions import DataWarning, warn
from ..model.time_units import DAY, NUMPY_UNITS, in_units, known_length
from .cells import blanks
from .columns import Frame, fold, has_time_name, is_series
from .doubts import are_digits_of_dates
from .row_times import RowTimes, TimeSource, read_times
from .stamps import as_stamps, time_kind

#: Columns of these names may repeat or cycle, so they only show whether a table is newest first.
_PARTS_OF_DATES = ("year", "quarter", "month", "week", "day")


class OwnTimes(NamedTuple):
    """Finds the times of a frame with the measurements `z`. `last` is the stamp before them."""

    frame: Frame
    z: Array
    dt: float | None
    time_unit: Any
    last: Any

    def find(self, unread: list[int]) -> tuple[RowTimes, Any]:
        """Return the rows' times, and any stamps that the table has besides its index."""
        index, idle = self._index(), self._idle_sources(unread)
        if index is not None and self._is_only_a_label(index):
            idle, index = [index, *idle], None
        if index is None and self.dt is None and idle:
            times = self._only_dates(idle)
            return times, times.stamps
        times = RowTimes() if index is None else self._read(index)
        if not idle or not isinstance(times.stamps, np.ndarray | None):
            return times, None
        if len(idle) == 2 and time_kind(idle[1].values) == "times of day":
            idle = [_with_clock(*idle)]
        verdicts = [self._checked(source, times, len(idle) == 1) for source in idle]
        found, doubt = next((each for each in verdicts if not each[1]), verdicts[0])
        if doubt:
            warn(doubt, DataWarning)
        return (RowTimes(found.places), found.stamps) if index is None else (times, None)

    def _read(self, source: TimeSource) -> RowTimes:
        has_unit = known_length(self.time_unit) is not None
        return read_times(source, self.z, self.frame.label, has_unit)

    def _index(self) -> TimeSource | None:
        """Return the index, unless it only labels the rows."""
        index, label = self.frame.index, f"The index of {self.frame.label}"
        if index is None or isinstance(index, list):
            return None if index is None else TimeSource(label, index)
        if index.nlevels > 1:
            raise ValueError(
                f"{self.frame.label} has a MultiIndex. Name its level of times with time_column."
            )
        if index.name is not None or time_kind(index):
            return TimeSource(label, index)
        is_label = index.dtype.kind in "iub" or index.dropna().inferred_type in ("string", "empty")
        return None if is_label else TimeSource(label, index)

    def _idle_sources(self, unread: list[int]) -> list[TimeSource]:
        """Return what looks like times, among the unread columns and the rows' labels."""
        frame = self.frame
        columns = [
            TimeSource(f"The column {name!r} of {frame.label}", column, name)
            for name, column in ((frame.names[k], frame.columns[k]) for k in unread)
        ]
        found = [each for each in columns if time_kind(each.values) or has_time_name(each.column)]
        index: Any = frame.index
        is_numbered = getattr(index, "name", "") is None and index.dtype.kind in "iu"
        if is_numbered and len(index) > 1 and are_digits_of_dates(index):
            found.append(TimeSource(f"The index of {frame.label}", index))
        dated = [
            c.index for c in frame.columns if frame.is_dict and is_series(c) and time_kind(c.index)
        ]
        if any(not each.equals(dated[0]) for each in dated):
            warn(
                f"The Series in {frame.label} have different dates, and were matched by position. "
                "Join them with pandas.DataFrame, or pass plain values with to_numpy().",
                DataWarning,
            )
        found += [TimeSource(f"The index of the Series in {frame.label}", i) for i in dated[:1]]
        falling = [c for c in columns if fold(c.column) in _PARTS_OF_DATES and _falls(c.values)]
        return found or falling[:1]

    def _is_only_a_label(self, index: TimeSource) -> bool:
        """Return whether `dt` replaces an index of text that cannot give the times."""
        if self.dt is None or time_kind(index.values) in (None, "dates"):
            return False
        if known_length(self.time_unit) is None:
            return True
        if getattr(self.frame.index, "name", None) is not None:
            return False
        try:
            return not self._read(index).is_ordered
        except ValueError:
            return True

    def _only_dates(self, idle: list[TimeSource]) -> RowTimes:
        """Return the times in the one column of dates, if they tell all the rows apart."""
        listed = " or ".join(repr(each.column or "the index") for each in idle)
        trouble = f"{self.frame.label} may have its times in {listed}"
        is_blank = len(idle) == 1 and blanks(idle[0].values).all()
        if len(idle) == 1 and (time_kind(idle[0].values) or is_blank):
            times = self._read(idle[0])
            if (_gaps(times.stamps, self.last) == 0).any():
                trouble = f"the dates in {listed} repeat, so they may be only a part of the times"
            elif times.stamps.dtype.kind != "m" or not times.is_turned:  # or it is a countdown
                return times
        raise ValueError(
            f"No time step was given, and {trouble}. Name one column that has them whole with "
            "time_column, or set dt."
        )

    def _checked(self, source: TimeSource, used: RowTimes, may_turn: bool) -> tuple[RowTimes, str]:
        """Return the rows that idle times pick, and a warning unless they agree with those used."""
        named = "t=" if source.column is None else f"time_column={source.column!r}"
        needs_unit = " and the model's time_unit" * (known_length(self.time_unit) is None)
        cure = (
            f"To go by them, give {named}{needs_unit}. To take the rows as they stand, dt apart, "
            "set time_column=False."
        )
        try:
            places, stamps = found = read_times(source, self.z, self.frame.label, False)
        except (ImportError, ValueError) as error:
            return RowTimes(), f"{source.label} was not used for the times. {error} {cure}"
        how = "were taken to be dt apart" if used.stamps is None else "have the index's times"
        doubt = (
            f"{source.label} holds times, which were not used: the rows {how}, and the two disagree"
        )
        if used.stamps is None and found.is_turned:
            if not may_turn or stamps.dtype.kind == "m":
                return RowTimes(), f"{doubt}. {cure}"
            return found, (
                f"{source.label} runs newest first, so the rows were taken from the last to the "
                f"first, dt apart. {cure}"
            )
        gaps = _gaps(stamps, self.last if used.stamps is None else None)
        lengths = np.full(len(gaps), self.dt) if used.stamps is None else np.diff(used.stamps * 1.0)
        if lengths.shape != gaps.shape:
            return RowTimes(), f"{doubt}. {cure}"
        unit = None if isinstance(stamps, np.ndarray) else known_length(self.time_unit)
        if (k := _first_misfit(gaps, lengths, unit)) is None:
            return found, ""
        if places is not None and used.stamps is None:  # blank rows may stand for the steps between
            lengths[len(gaps) - len(places) + 1 :] *= np.diff(places)
            if _first_misfit(gaps, lengths, unit) is None:
                return RowTimes(), ""
        k += len(stamps) - len(gaps)
        where = f"as at {stamps[k]} in row {k if places is None else places[k]}"
        return RowTimes(None, stamps if places is None else None), f"{doubt}, {where}. {cure}"


def _falls(column: Any) -> bool:
    values = np.asarray(column)
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        return False
    return len(values) > 3 and bool((values[1:] <= values[:-1]).all() and values[-1] < values[0])


def _with_clock(dates: TimeSource, clock: TimeSource) -> TimeSource:
    """Return a column of days and one of times of day as one."""
    cells = zip(dates.values, clock.values, blanks(dates.values), strict=False)
    joined = [
        "" if is_blank else f"{str(day).removesuffix(' 00:00:00')} {time}"
        for day, time, is_blank in cells
    ]
    return TimeSource(f"{dates.label}, with {clock.column!r},", joined)


def _gaps(stamps: Any, last: Any) -> Array:
    """Return the gaps from `last` on, in nanoseconds for dates."""
    if last is not None and type(last) is type(stamps) and last.dtype == stamps.dtype:
        if hasattr(stamps, "unit"):  # without pandas' own arithmetic, which would slow a stream
            return np.diff(np.append(last.asi8, stamps.asi8)) * float(NUMPY_UNITS[stamps.unit])
        stamps = np.append(last, stamps) if isinstance(last, np.ndarray) else last.append(stamps)
    if isinstance(stamps, np.ndarray):
        if not (stamps.min() > 1e7 and stamps.max() < 1e8 and are_digits_of_dates(stamps)):
            return np.diff(stamps.astype(float))
        stamps = as_stamps([str(int(stamp)) for stamp in stamps], "t")
    stamps = stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps
    return in_units(stamps[1:] - stamps[:-1], 1)


def _first_misfit(gaps: Array, lengths: Array, unit: int | None) -> int | None:
    """Return a gap that differs from its length. Without a unit, only their proportions count."""
    if len(gaps) == 0:
        return None
    expected = lengths * (unit or abs(gaps.sum()) / (lengths.sum() or 1))
    # Days differ when the clocks change, and months always do.
    slack = 0.1 if gaps.min() > 0.9 * DAY else 0.01
    is_off = ~(np.abs(gaps - expected) <= slack * expected)
    if not is_off.any():
        return None
    return int(is_off.argmax() if unit else np.abs(gaps - expected).argmax())
