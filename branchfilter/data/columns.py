"""The named columns of a table of any library, and how to find one by its name."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._checks import abridged
from ..model.time_units import is_date, is_duration
from .cells import from_arrow
from .stamps import time_kind


class Frame(NamedTuple):
    """The argument called `label`, as columns. `index` is pandas' own, or a list of one time."""

    label: str
    names: list[Any]
    columns: list[Any]
    index: Any = None
    is_dict: bool = False

    @classmethod
    def of(cls, data: Any, label: str) -> Frame | None:
        """Return the columns of a table, a dict or a structured array; None for anything else."""
        data = from_arrow(data)
        if isinstance(data, Mapping):
            given = map(from_arrow, data.values())
            columns = [value if np.ndim(value) else [value] for value in given]
            return cls(label, list(data), columns, is_dict=True)
        if isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
            names = list(dict.fromkeys(name for row in data for name in row))
            return cls(label, names, [[row.get(name) for row in data] for name in names])
        if hasattr(data, "_asdict") and any(time_kind([value]) for value in data):
            return cls(label, list(data._fields), [[value] for value in data])
        if hasattr(data, "columns") and hasattr(data, "items"):
            return cls(label, list(data.columns), [each for _, each in data.items()], data.index)
        if hasattr(data, "columns"):
            names = list(getattr(data, "column_names", data.columns))
            return cls(label, names, [from_arrow(data[name]) for name in names])
        if fields := getattr(getattr(data, "dtype", None), "names", None):
            return cls(label, list(fields), [np.atleast_1d(data[field]) for field in fields])
        return None

    @classmethod
    def of_row(cls, row: Any, label: str) -> Frame:
        """Return one row of a pandas frame. Its name is a time, unless it may be a row number."""
        is_time = isinstance(row.name, float) or is_date(row.name) or is_duration(row.name)
        index = [row.name] if is_time or time_kind([row.name]) else None
        return cls(label, list(row.index), [[value] for value in row], index)

    def find(self, name: Any, taken: Collection[Any] = (), is_value: bool = True) -> int | None:
        """Return a column's place. Case and outer spaces may differ, if it is not `taken`.

        A column of times, such as t, never stands in for one that `is_value`, such as T.
        """
        places = [k for k, own in enumerate(self.names) if own == name] or [
            k
            for k, own in enumerate(self.names)
            if fold(own) == fold(name)
            and own not in taken
            and not (is_value and has_time_name(own) and own.strip() != name)
        ]
        if len(places) > 1:
            raise ValueError(
                f"{self.label} needs exactly one column {name!r}, and has "
                f"{abridged([self.names[k] for k in places])}. Drop or rename the others."
            )
        return places[0] if places else None

    def lacks(self, name: Any, source: str) -> ValueError:
        """Return the error for a column that is not there."""
        hint = self._heading_below(name) or suggestion(name, self.names)
        return ValueError(
            f"{self.label} needs exactly one column {name!r}, from {source}. Its columns are "
            f"{abridged(self.names)}.{hint}{self.unsplit()}"
        )

    def _heading_below(self, name: Any) -> str:
        for column in self.columns:
            if any(isinstance(c, str) and fold(c) == fold(name) for c in islice(column, 20)):
                return " That name is further down: skip the file's title rows when you read it."
        return ""

    def unsplit(self) -> str:
        """Return a hint if the names show that a file was read with the wrong separator."""
        if not any(isinstance(name, str) and re.search(r"\w[;\t|]\w", name) for name in self.names):
            return ""
        return " The file seems to have another separator: give read_csv its sep= or separator=."


def is_series(data: Any) -> bool:
    """Return whether the value is a pandas Series."""
    return hasattr(data, "to_frame") and hasattr(data, "index") and not hasattr(data, "columns")


def fold(name: Any) -> Any:
    """Return a name without its case, its outer spaces, or a file's byte-order mark."""
    return name.lstrip("\ufeff").strip().casefold() if isinstance(name, str) else name


def has_time_name(name: Any) -> bool:
    """Return whether a column's name says that it holds times."""
    return fold(name) in ("t", "time", "date", "datetime", "timestamp")


def is_nameless(name: Any) -> bool:
    """Return whether this is what pandas or polars calls a column that had no heading."""
    return isinstance(name, str) and bool(
        re.fullmatch(r"(unnamed: [\d.]+|_duplicated_\d+|__index_level_\d+__)?", fold(name))
    )


def suggestion(name: Any, names: Collection[Any]) -> str:
    """Return a sentence on the nearest of some names, or nothing if none is near."""
    folded = {fold(each): each for each in names if isinstance(each, str)}
    nearest = difflib.get_close_matches(str(fold(name)), folded, 1)
    nearest = nearest or [each for each in folded if each.startswith(f"{fold(name)} ")]
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
