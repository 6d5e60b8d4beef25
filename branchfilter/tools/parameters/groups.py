"""Split a table into the separate series that share a model's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import abridged


class Series(NamedTuple):
    """The arguments of one ``score``, and the group's label and rows if there are groups."""

    X: Any
    t: Any = None
    inputs: Any = None
    label: Any = None
    places: NDArray[np.intp] | None = None


def split(X: Any, t: Any, inputs: Any, groups: Any) -> list[Series]:
    """Return a series for each label in `groups`, in the order in which they first appear."""
    if groups is None:
        return [Series(X, t, inputs)]
    if not np.ndim(groups):
        X, groups = _without_column(X, groups)
    labels = np.asarray(groups, dtype=object)
    n_rows = max(map(np.size, X.values()), default=0) if isinstance(X, Mapping) else len(X)
    if labels.shape != (n_rows,) or not n_rows:
        raise ValueError(
            f"groups has shape {labels.shape}, and X has {n_rows} rows. Give a label for each row, "
            "or the name of a column."
        )
    members: dict[Any, list[int]] = {}
    for k, label in enumerate(labels):
        if _is_missing(label):
            raise ValueError(f"groups has no label for row {k}. Fill it in, or drop that row.")
        members.setdefault(label, []).append(k)
    found = []
    for label, rows in members.items():
        places = np.array(rows)
        own_X, own_t, own_inputs = (_rows_of(each, places, n_rows) for each in (X, t, inputs))
        found.append(Series(own_X, own_t, own_inputs, label, places))
    return found


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA has no truth value
        return True


def _without_column(X: Any, name: Any) -> tuple[Any, Any]:
    """Return a table without one of its columns or index levels, and that column."""
    names = list(X if isinstance(X, Mapping) else getattr(X, "columns", ()))
    if name in names:
        others = [each for each in names if each != name]
        return {k: X[k] for k in others} if isinstance(X, Mapping) else X[others], X[name]
    if name in getattr(getattr(X, "index", None), "names", ()):
        rest = X.droplevel(name) if X.index.nlevels > 1 else X.reset_index(drop=True)
        return rest, X.index.get_level_values(name)
    columns = f"the columns {abridged(names)}" if names else "no named columns"
    raise ValueError(
        f"groups is {abridged(name)}, and X has {columns}. Name one of its columns, or give a "
        "label for each row."
    )


def _rows_of(data: Any, places: NDArray[np.intp], n_rows: int) -> Any:
    """Return some rows of what has one for each of the table's. Anything else serves all groups."""
    if isinstance(data, Mapping):
        return {name: _rows_of(column, places, n_rows) for name, column in data.items()}
    if isinstance(data, str) or np.shape(data)[:1] != (n_rows,):
        return data
    if isinstance(data, list | tuple | range):
        return [data[k] for k in places]
    return data.iloc[places] if hasattr(data, "iloc") else data[places]
