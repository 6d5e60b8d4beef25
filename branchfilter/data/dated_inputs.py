"""Match an input that has times of its own with the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..exceptions import DataWarning, warn
from .calendar import Calendar
from .cells import as_floats
from .row_descriptions import describe_time
from .row_times import Places, TimeSource, read_times
from .stamps import time_kind
from .timeline import as_times, rounding_error

#: A horizon may miss an input's date by this share of its spacing, since months and days vary.
_NEAR = 0.1


class RowLabels(NamedTuple):
    """What inputs are matched with: each row's time in a calendar, and its place as given."""

    times: Array
    lengths: Array
    calendar: Calendar | None
    n_given: int
    places: Places | None = None
    unread: Sequence[Any] = ()  # the names of the table's other columns
    is_rough: bool = False  # whether the times come from horizons, and not from stamps

    def describe(self, k: int) -> str:
        """Return the time of row k as text."""
        return describe_time(self.times[k], self.calendar)


def by_label(
    name: str, source: TimeSource, values: Array, labels: RowLabels, is_needed: Any, moves: bool
) -> Array | None:
    """Return an input's value at each row, or None to match it by position."""
    fits = len(values) in (1, labels.n_given)
    has_dates = time_kind(source.values) is not None
    try:
        if (found := _in_order(source, values, labels, fits)) is None:
            return None
        matched = _Matching(name, found.times, found.values, labels)
        return matched.at_rows(is_needed, moves, found.places if fits else None)
    except ValueError as error:
        if not fits:
            raise
        if has_dates:  # numbers may be any sort of label
            warn(
                f"{error} So the input {name!r} was matched by position. If that is meant, pass "
                "plain values with to_numpy().",
                DataWarning,
            )
        return None


def turning_points(source: TimeSource, values: Any, labels: RowLabels, takes_all: bool) -> Array:
    """Return an input's times that lie between the rows, and after which its value changes.

    An input with one value for each row has none, since it may be meant by position.
    """
    values = as_floats(values, source.label).reshape(-1)
    if len(values) in (0, 1, labels.n_given) or not (found := _in_order(source, values, labels)):
        return np.empty(0)
    times, gaps, rows = found.times, np.diff(found.times), labels.times
    near = _NEAR * gaps[gaps > 0].min(initial=np.inf)
    ends = np.append(rows[0] - labels.lengths[0], rows)
    after = ends.searchsorted(times).clip(1, len(rows))
    is_between = (times - ends[after - 1] > 1e-6 * near) & (ends[after] - times > near)
    is_between &= (after == 1) | (times - ends[after - 1] > near)
    return np.asarray(times[is_between & (takes_all | (np.diff(found.values, append=0) != 0))])


class _Dated(NamedTuple):
    times: Array  # in order
    values: Array
    places: Places  # of the values, as they were given


def _in_order(
    source: TimeSource, values: Array, labels: RowLabels, reads_all: bool = False
) -> _Dated | None:
    """Return an input by its own times, or None if those are of another kind than the rows'."""
    is_dated = labels.calendar is not None and labels.calendar.kind != "integers"
    source, values = (source, values) if reads_all else _nearby(source, values, labels)
    found = read_times(source, values[:, None], "inputs", is_dated)
    is_comparable = is_dated != isinstance(found.stamps, np.ndarray) and (
        labels.calendar is None
        or (labels.calendar.kind == "durations") == (found.stamps.dtype.kind == "m")
    )
    if not is_comparable:
        if time_kind(source.values) is not None and (found.is_turned or not found.is_ordered):
            raise ValueError(
                f"{source.label} is not oldest first, and the rows have no dates to match."
            )
        return None
    times = as_times(found.stamps, labels.calendar, source.label)
    order = times.argsort(kind="stable")
    places = order if found.places is None else found.places[order]
    return _Dated(times[order], values[places], places)


def _nearby(source: TimeSource, values: Array, labels: RowLabels) -> tuple[TimeSource, Array]:
    """Return the part of a long input that is near the rows, so that a stream stays quick."""
    index, calendar = source.values, labels.calendar
    is_sorted = hasattr(index, "tz") and index.is_monotonic_increasing and index.is_unique
    if not (is_sorted and calendar and calendar.kind == "dates"):
        return source, values
    if (index.tz is None) != (calendar.zone is None):
        return source, values
    ends = calendar.to_stamps(np.array([(labels.times - labels.lengths).min(), labels.times.max()]))
    first, last = index.asi8.searchsorted(ends.as_unit(index.unit).asi8)
    part = slice(max(first - 2, 0), last + 2)
    return source._replace(values=index[part]), values[part]


class _Matching(NamedTuple):
    name: str
    times: Array  # in order
    values: Array
    labels: RowLabels

    def at_rows(self, is_needed: Any, moves: bool, places: Places | None) -> Array:
        """Return the values. `places` are theirs as given, if they could go by position too."""
        times, values, labels = self.times, self.values, self.labels
        slack = 8 * rounding_error(labels.times, labels.times)
        if times.shape == labels.times.shape and (np.abs(times - labels.times) <= slack).all():
            return values
        first, end = self._within(slack)
        if (is_needed & (end == first)).any() and (gaps := np.diff(times)).any():
            rough = _NEAR * gaps[gaps > 0].min()
            if labels.is_rough:  # however sparse the input, a horizon is near its own date
                rough = np.minimum(rough, np.maximum(_NEAR * labels.lengths.cumsum(), slack))
            near = self._within(rough)
            rows = np.arange(len(first)) if labels.places is None else labels.places
            is_in_place = places is not None and np.array_equal(
                np.append(places, -1)[near[0]], rows
            )
            if labels.is_rough or is_in_place:
                (first, end), slack = near, rough
        if (is_lacking := is_needed & (end == first)).any():
            raise ValueError(
                f"The input {self.name!r} has times of its own, and no value at "
                f"{labels.describe(int(is_lacking.argmax()))}."
                + " Give it one there."
                * (places is None)
            )
        # How often the value has changed up to each place.
        is_same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        changes = np.concatenate([[0], np.cumsum(~is_same), [0]])
        if (is_double := (end > first) & (changes[end - 1] != changes[first])).any():
            raise ValueError(
                f"The input {self.name!r} has several values at "
                f"{labels.describe(int(is_double.argmax()))}." + " Keep one." * (places is None)
            )
        inside = times.searchsorted(labels.times - labels.lengths + slack, "right")
        is_changing = (end > first) & (inside < first) & (changes[inside] != changes[first])
        if moves and is_changing.any():
            warn(
                f"The input {self.name!r} changes on the way to "
                f"{labels.describe(int(is_changing.argmax()))}, but only its value there was used, "
                "for the whole interval. Add a row of NaN at each change, or keep "
                "only its values at the rows.",
                DataWarning,
            )
        return np.where(end > first, np.append(values, np.nan)[first], np.nan)

    def _within(self, slack: Array | float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        own, wanted = self.times, self.labels.times
        return own.searchsorted(wanted - slack), own.searchsorted(wanted + slack, "right")
