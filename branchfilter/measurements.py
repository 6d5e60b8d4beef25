"""Read measurements, times and inputs from arrays and tables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ._checks import Array
from ._engine.records import Column
from .model.bound import BoundModel
from .model.timeline import Clock, fill_inputs, require_intervals, schedule


class Table(NamedTuple):
    """Measurements, (K, m), with their times and inputs if they came with any."""

    z: Array
    stamps: Array | None
    inputs: Any


def read_table(
    data: Any, name: str, bound: BoundModel, time_column: Hashable | None, t: Any, inputs: Any
) -> Table:
    """Return what the argument called `name` holds. `t` and `inputs` go before its columns."""
    if hasattr(data, "to_frame") and hasattr(data, "index"):
        data = _series_as_frame(data, bound, time_column)
    if hasattr(data, "columns"):
        z, found_t, found_inputs = _split_frame(data, name, bound, time_column)
        t, inputs = found_t if t is None else t, found_inputs if inputs is None else inputs
    elif time_column is not None and t is None:
        raise ValueError(
            f"time_column is {time_column!r}, but {name} has no named columns. Pass a DataFrame, "
            "or the times as t=."
        )
    else:
        z = _as_rows(_floats(data, name), name, bound.sensor.size)
    if len(z) == 0:
        raise ValueError(f"{name} is empty: it has 0 rows. Pass at least one measurement.")
    if np.isinf(z).any():
        k = int(np.isinf(z).any(axis=1).argmax())
        raise ValueError(
            f"{name} holds infinity in row {k}: {z[k].tolist()}. Write NaN for a value that was "
            "not measured."
        )
    return Table(z, None if t is None else _stamps(t, len(z), name), inputs)


def engine_rows(
    table: Table, bound: BoundModel, clock: Clock, dt: float | None
) -> tuple[Array, Clock]:
    """Return the rows to take in from `clock` on, and the clock after them."""
    rows, clock = schedule(bound, clock, len(table.z), table.stamps, dt)
    rows[:, -bound.sensor.size :] = table.z
    rows[:, Column.MEASURED] = ~np.isnan(table.z).all(axis=1)
    if table.stamps is not None:
        require_intervals(bound, rows)
    fill_inputs(bound, rows, table.inputs)
    return rows, clock


def _floats(values: Any, name: str) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mM":
            raise TypeError("convert dates and durations to numbers in the model's unit of time")
        if array.dtype.kind == "c" or values is None:
            raise TypeError(f"got {values!r:.60}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers, in rows of one length: {error}."
        ) from None


def _as_rows(z: Array, name: str, size: int) -> Array:
    if z.ndim < 2 and (size == 1 or z.size in (0, size)):
        return z.reshape(-1, size)
    if z.ndim != 2 or z.shape[1] != size:
        raise ValueError(
            f"{name} has shape {z.shape}, and the sensor measures {size} component"
            f"{'s' * (size > 1)}. Pass shape ({size},) for one measurement, or (K, {size}) for K "
            "of them, with NaN for a component that was not measured."
        )
    return z


def _stamps(t: Any, n_rows: int, name: str) -> Array:
    stamps = _floats(t, "t")
    if stamps.size != n_rows or stamps.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"t has shape {stamps.shape}, and {name} has {n_rows} row{'s' * (n_rows > 1)}. Give "
            "one time for each row."
        )
    return stamps.reshape(-1)


def _series_as_frame(series: Any, bound: BoundModel, time_column: Hashable | None) -> Any:
    is_one_row = bound.sensor.size > 1 or all(isinstance(label, str) for label in series.index)
    if is_one_row:
        return series.to_frame().T.reset_index(drop=True)
    return series.to_frame(bound.sensor.names[0] if bound.sensor.names else "z")


def _split_frame(
    frame: Any, name: str, bound: BoundModel, time_column: Hashable | None
) -> tuple[Array, Any, Any]:
    columns = list(frame.columns)
    index = getattr(frame, "index", None)
    if time_column is None or (
        time_column not in columns and time_column == getattr(index, "name", None)
    ):
        # An unnamed integer index only counts the rows.
        is_time = index is not None and (index.name is not None or index.dtype.kind in "fmM")
        t = index if is_time else None
    else:
        _require_columns([time_column], columns, name, "time_column")
        t = frame[time_column]
    measured = bound.sensor.names
    if measured is None:
        measured = [c for c in columns if c != time_column and c not in bound.input_names]
        if len(measured) != bound.sensor.size:
            raise ValueError(
                f"{name} has the columns {measured}, and the sensor measures {bound.sensor.size}. "
                "Select the columns, or give the sensor names=; name a column of times with "
                "time_column."
            )
    _require_columns(measured, columns, name, "the sensor's names")
    z = np.column_stack([_floats(frame[c], f"Column {c!r} of {name}") for c in measured])
    return z, t, {c: frame[c] for c in bound.input_names if c in columns}


def _require_columns(wanted: list[Any], columns: list[Any], name: str, source: str) -> None:
    for column in wanted:
        if columns.count(column) != 1:
            raise ValueError(
                f"{name} needs exactly one column {column!r}, from {source}. Its columns are "
                f"{columns}."
            )
