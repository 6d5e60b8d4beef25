"""How messages refer to rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._checks import Array
from .._engine.layout import Column
from .calendar import Calendar

#: Takes a row's position among those of one call, and returns text such as "row 3 (t=1.5)".
RowDescriber: TypeAlias = Callable[[int], str]


@dataclass(slots=True)
class RowDescriptions:
    """The `RowDescriber` of a call that follows `n_before` earlier rows."""

    rows: Array
    n_before: int
    calendar: Calendar | None
    places: Any = None  # each row's number among those given, unless it is the same

    def __call__(self, k: int) -> str:
        """Return the text for row k."""
        row = k if self.places is None else self.places[k]
        in_all = f"row {self.n_before + row} since the start, " if self.n_before else ""
        return f"row {row} ({in_all}{describe_time(self.rows[k, Column.END], self.calendar)})"


def describe_time(time: float, calendar: Calendar | None) -> str:
    """Return a time as text, in the form that the data's times had."""
    return f"t={time:.12g}" if calendar is None else str(calendar.to_stamps(time))


def describe_rows(found: Any, describe_row: RowDescriber) -> str:
    """Return the text for the first of some rows, with how many more there are."""
    others = len(found) - 1
    return describe_row(int(found[0])) + (
        f" and {others} later row{'s' * (others > 1)}" if others else ""
    )


def shifted(describe_row: RowDescriber, first: int) -> RowDescriber:
    """Return the describer of a part of the rows that starts at `first`."""
    return lambda k: describe_row(first + k)
