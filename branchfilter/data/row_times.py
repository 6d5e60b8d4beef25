"""Which of a table's rows count, in what order, and at what times."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .cells import blanks
from .stamps import as_stamps

Places: TypeAlias = NDArray[np.intp]


class BlankTableError(ValueError):
    """A table has no row with a time or a measurement."""


class TimeSource(NamedTuple):
    """A column or an index that holds times. `column` is its name, if `time_column` can name it."""

    label: str
    values: Any
    column: Any = None


class RowTimes(NamedTuple):
    """The caller's rows that count, oldest first (None for all as they are), and their times."""

    places: Places | None = None
    stamps: Any = None

    @property
    def is_turned(self) -> bool:
        """Whether the rows were given newest first."""
        return self.places is not None and bool(self.places[0] > self.places[-1])

    @property
    def is_ordered(self) -> bool:
        """Whether the stamps never fall."""
        return bool((self.stamps[1:] >= self.stamps[:-1]).all())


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
            raise BlankTableError(f"{label} has only blank rows. Pass at least one with a time.")
        places = np.flatnonzero(~is_empty) if is_empty.any() else None
    stamps = as_stamps(source.values, source.label, places, has_unit)
    if len(stamps) > 1 and stamps[-1] < stamps[0] and (stamps[1:] <= stamps[:-1]).all():
        return RowTimes((np.arange(len(z)) if places is None else places)[::-1], stamps[::-1])
    return RowTimes(places, stamps)
