"""Numbers and blanks, from the cells of a column as people type them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, optional_module
from ..exceptions import DataWarning, warn

_BLANKS = {"", ".", "..", "-", "--", "–", "—", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"}
_BLANKS |= {"none"}
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f]\d{3})+([.,]\d*)?")
#: For each decimal mark, a number whose thousands are set apart by the other mark.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def from_arrow(column: Any) -> Any:
    """Return Arrow's arrays and scalars as NumPy's, pandas' or Python's; all else as it is.

    NumPy's own conversion drops the time zone, and rounds large integers that have nulls. A table
    that holds a DataFrame's index becomes that DataFrame.
    """
    if not type(column).__module__.startswith("pyarrow"):
        return column
    if not hasattr(column, "type"):
        return _with_index(column)
    types, kind = optional_module("pyarrow.types", "An Arrow table"), column.type
    is_extension = hasattr(kind, "extension_name")  # as pandas' periods are
    if hasattr(column, "as_py"):
        return column if is_extension else column.as_py()
    if types.is_timestamp(kind) or types.is_duration(kind) or is_extension:
        return optional_module("pandas", "A date").Index(column.to_pandas()).rename(None)
    if types.is_integer(kind) and column.null_count:
        return np.ma.array(np.asarray(column.fill_null(0)), mask=np.asarray(column.is_null()))
    if types.is_integer(kind) or types.is_floating(kind):
        return np.asarray(column)
    return np.array(column.to_pylist(), dtype=object)


def _with_index(table: Any) -> Any:
    stored = getattr(getattr(table, "schema", None), "pandas_metadata", None) or {}
    # Each level is a column's name, or describes a range. Plain row numbers need no pandas.
    levels = stored.get("index_columns", [])
    ranges = [level for level in levels if isinstance(level, dict)]
    if levels == ranges and all((r["name"], r["start"], r["step"]) == (None, 0, 1) for r in ranges):
        return table
    for each in ranges:
        if each["name"] is not None and len(table) != len(
            range(each["start"], each["stop"], each["step"])
        ):
            warn(
                f"The Arrow table lost its index {each['name']!r} when rows were added or removed, "
                "since it stored only a range. Make it with from_pandas(preserve_index=True).",
                DataWarning,
            )
    optional_module("pandas", "An Arrow table with a DataFrame's index")
    return table.to_pandas()


def as_text(cell: Any) -> str | None:
    """Return a cell's text without outer spaces, or None if it is no text."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return str(cell).strip() if isinstance(cell, str) else None


def is_blank(cell: Any) -> bool:
    """Return whether a cell is missing, or has text that says so."""
    if (text := as_text(cell)) is not None:
        return text.lower() in _BLANKS
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.generic) and bool(cell != cell)


def blanks(column: Any) -> NDArray[np.bool_]:
    """Return which of a column's cells are blank."""
    if getattr(getattr(column, "dtype", None), "kind", "O") != "O" and hasattr(column, "isna"):
        return np.asarray(column.isna()).reshape(-1)
    cells = np.ma.asarray(column).reshape(-1)
    values = np.asarray(cells)
    found = [is_blank(cell) for cell in values] if values.dtype.kind in "OUST" else values != values
    return np.ma.getmaskarray(cells) | np.asarray(found, dtype=bool)


def as_floats(values: Any, name: str) -> Array:
    """Return numbers as a float array, with NaN for a blank or a mask."""
    values = from_arrow(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.filled(0), name))
    demand = f"{name} must hold real numbers"
    if values is None:
        raise ValueError(f"{demand}, and is None. Write NaN for what was not measured.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{demand}, in rows of one length: {error}") from None
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    if array.dtype.kind == "c":
        raise ValueError(f"{demand}. Complex data not supported.")
    if array.dtype.kind not in "OUST":
        raise ValueError(f"{demand}, and holds {array.dtype}. Times go in t= or time_column.")
    if array.size == 0:
        return np.empty(array.shape)
    if isinstance(values, list | tuple):  # NumPy turns the numbers among text into text too
        array = np.array(values, dtype=object)
    columns = array.reshape(len(np.atleast_1d(array)), -1).T
    return np.transpose([_column(cells, demand) for cells in columns]).reshape(array.shape)


def _column(cells: NDArray[Any], demand: str) -> list[float]:
    """Read all of a column with one decimal mark."""
    with_point = _leading_numbers(cells, ".", demand)
    has_comma = any("," in (as_text(cell) or "") for cell in cells)
    with_comma = _leading_numbers(cells, ",", demand) if has_comma else []
    if len(with_point) == len(with_comma) == len(cells):
        row = next(k for k, cell in enumerate(cells) if "," in (as_text(cell) or ""))
        raise ValueError(
            f"{demand}, and row {row} has {as_text(cells[row])!r}, whose comma could mark "
            'decimals or thousands. Read the file with decimal="," or thousands="," (in '
            "polars, decimal_comma=True)."
        )
    numbers = max(with_point, with_comma, key=len)
    if (row := len(numbers)) < len(cells):
        raise ValueError(
            f"{demand}, and row {row} has {str(cells[row])!r}, which is no plain number"
            f"{' written like those before it' * (row > 0)}. Correct it, write NaN if nothing was "
            "measured, or drop the row; pandas.read_csv has na_values= for codes."
        )
    return numbers


def _leading_numbers(cells: NDArray[Any], mark: str, demand: str) -> list[float]:
    """Return the numbers up to the first cell that is none."""
    numbers = []
    for cell in cells:
        try:
            numbers.append(np.nan if is_blank(cell) else _number(cell, mark))
        except ValueError:
            break
        except TypeError as error:
            raise TypeError(
                f"{demand}, and row {len(numbers)} has {cell!r:.60} ({error}). Times go in t= or "
                "time_column."
            ) from None
    return numbers


def _number(cell: Any, mark: str) -> float:
    if (text := as_text(cell)) is None:
        return float(cell)
    text, other = text.replace("−", "-"), "," if mark == "." else "."
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    elif _GROUPED[mark].fullmatch(text):
        text = text.replace(other, "")
    if other in text:
        raise ValueError(text)
    return float(text.replace(mark, "."))
