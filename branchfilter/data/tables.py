"""Read measurements, times and inputs from arrays and tables."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._checks import Array, as_floats
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..model.time_units import is_date, is_duration
from .calendar import as_stamps
from .inputs import fill_inputs
from .timeline import Clock, require_intervals, schedule


class Table(NamedTuple):
    """Measurements, (K, m), with their times, inputs and column names if they came with any."""

    z: Array
    stamps: Any
    inputs: Any
    columns: tuple[Any, ...] | None


class Batch(NamedTuple):
    """Rows as an engine takes them, the clock after them, and the columns that they came from."""

    rows: Array
    clock: Clock
    columns: tuple[Any, ...] | None


class Reader(NamedTuple):
    """Reads the argument called `name`. `columns` are those that earlier tables had."""

    compiled: CompiledModel
    name: str
    time_column: Hashable | None
    columns: tuple[Any, ...] | None
    estimator: str

    def read(self, data: Any, t: Any, inputs: Any) -> Table:
        """Return what the data hold. `t` and `inputs` go before a table's own."""
        if sparse.issparse(data):
            raise TypeError(
                f"{self.name} is sparse. Pass a dense array, with NaN for what was not measured."
            )
        if hasattr(data, "collect_schema") and not hasattr(data, "shape"):
            raise TypeError(f"{self.name} is a lazy frame. Call its collect() first.")
        named, index = self._named_columns(data)
        if named is not None:
            table = self._from_columns(named, index, t, inputs)
        elif self.time_column is not None and t is None:
            raise ValueError(
                f"time_column is {self.time_column!r}, but {self.name} has no named columns. Pass "
                "a DataFrame, or the times as t=."
            )
        else:
            table = Table(self._as_rows(data), t, inputs, None)
        z = table.z
        if len(z) == 0:
            raise ValueError(f"{self.name} is empty: it has 0 rows. Pass at least one measurement.")
        if np.isinf(z).any():
            k = int(np.isinf(z).any(axis=1).argmax())
            raise ValueError(
                f"{self.name} holds infinity in row {k}: {z[k].tolist()}. Write NaN for a value "
                "that was not measured."
            )
        if table.stamps is None:
            return table
        stamps = as_stamps(table.stamps, "t")
        if len(stamps) != len(z):
            raise ValueError(
                f"t has shape {np.shape(table.stamps)}, and {self.name} has {len(z)} "
                f"row{'s' * (len(z) > 1)}. Give one time for each row."
            )
        return table._replace(stamps=stamps)

    def _as_rows(self, data: Any) -> Array:
        z, size = as_floats(data, self.name), self.compiled.sensor.size
        if z.ndim < 2 and (size == 1 or z.size in (0, size)):
            return z.reshape(-1, size)
        if z.shape[1:] == (0,):
            raise ValueError(
                f"{self.name} has 0 feature(s) (shape={z.shape}) while a minimum of {size} is "
                "required. Pass a column for each component of the measurement."
            )
        if z.ndim != 2 or z.shape[1] != size:
            # In the words that scikit-learn's users know.
            familiar = (z.ndim == 2) * (
                f"X has {np.size(z[:1]) if z.ndim else 1} features, but {self.estimator} is "
                f"expecting {size} features as input. "
            )
            raise ValueError(
                f"{self.name} has shape {z.shape}, and the sensor measures {size} component"
                f"{'s' * (size > 1)}. {familiar}Reshape your data to ({size},) for one "
                f"measurement, or (K, {size}) for K of them, with NaN for what was not measured."
            )
        return z

    def _named_columns(self, data: Any) -> tuple[list[tuple[Any, Any]] | None, Any]:
        """Return (name, values) for each column, if they have names, and any index."""
        if hasattr(data, "columns"):
            if hasattr(data, "items"):
                return list(data.items()), data.index
            return [(column, data[column]) for column in data.columns], None
        if isinstance(data, Mapping):
            return [(k, v if np.ndim(v) else [v]) for k, v in data.items()], None
        if fields := getattr(getattr(data, "dtype", None), "names", None):
            return [(field, np.atleast_1d(data[field])) for field in fields], None
        if not (hasattr(data, "to_frame") and hasattr(data, "index")):
            return None, None
        sensor = self.compiled.sensor
        if sensor.size == 1 and not (
            len(data) and isinstance(data.index[0], str) and data.index.name is None
        ):
            return [((sensor.names or self.columns or [data.name])[0], data)], data.index
        # One row of a frame. Its name is its label there: a time, unless it may be a row number.
        is_time = isinstance(data.name, float) or is_date(data.name) or is_duration(data.name)
        return [(k, [v]) for k, v in data.items()], [data.name] if is_time else None

    def _from_columns(self, named: list[tuple[Any, Any]], index: Any, t: Any, inputs: Any) -> Table:
        names, values, compiled = [name for name, _ in named], dict(named), self.compiled
        if t is None and self.time_column is not None:
            if self.time_column not in names and self.time_column in getattr(index, "names", ()):
                t = index.get_level_values(self.time_column)
            else:
                self._require([self.time_column], names, "time_column")
                t = values[self.time_column]
        elif t is None and index is not None:
            t = self._index_as_time(index)
        others = [
            c
            for c in names
            if c not in compiled.input_names and (c is None or c != self.time_column)
        ]
        measured = compiled.sensor.names or list(self.columns or others)
        if len(measured) != compiled.sensor.size:
            raise ValueError(
                f"{self.name} has the columns {measured}, and the sensor measures "
                f"{compiled.sensor.size}. Select the columns, or give the sensor names=; name a "
                "column of times with time_column."
            )
        self._require(
            measured, names, "the sensor's names" if compiled.sensor.names else "the first table"
        )
        z = np.column_stack(
            [as_floats(values[c], f"Column {c!r} of {self.name}") for c in measured]
        )
        if inputs is None or isinstance(inputs, Mapping):
            inputs = {c: values[c] for c in compiled.input_names if c in values} | dict(
                inputs or {}
            )
        return Table(
            z, t, inputs, tuple(measured) if all(isinstance(c, str) for c in measured) else None
        )

    def _index_as_time(self, index: Any) -> Any:
        if isinstance(index, list):
            return index
        if index.nlevels > 1:
            raise ValueError(
                f"{self.name} has a MultiIndex. Name its level of times with time_column."
            )
        if index.inferred_type == "string" and re.match(r"\d{4}-\d\d", index[0]):
            return index  # dates that were not parsed, which is an error further on
        # An unnamed index of integers or text only labels the rows.
        is_label = index.inferred_type in ("integer", "string", "empty", "boolean")
        return None if index.name is None and is_label else index

    def _require(self, wanted: list[Any], names: list[Any], source: str) -> None:
        for column in wanted:
            if names.count(column) != 1:
                raise ValueError(
                    f"{self.name} needs exactly one column {column!r}, from {source}. Its columns "
                    f"are {names}."
                )


def engine_rows(table: Table, compiled: CompiledModel, clock: Clock, dt: float | None) -> Batch:
    """Return the rows to take in from `clock` on."""
    rows, clock = schedule(compiled, clock, len(table.z), table.stamps, dt)
    rows[:, -compiled.sensor.size :] = table.z
    rows[:, Column.MEASURED] = ~np.isnan(table.z).all(axis=1)
    if table.stamps is not None:
        require_intervals(compiled, rows)
    fill_inputs(compiled, rows, table.inputs)
    return Batch(rows, clock, table.columns)


def plain_row(
    z: Any, t: Any, compiled: CompiledModel, clock: Clock, dt: float | None
) -> Batch | None:
    """Do as `Reader.read` and `engine_rows` do, in a tenth of the time, for the commonest call.

    That is one whole measurement of floats in a running stream. Anything else gives None.
    """
    if isinstance(z, float):
        values = [z]
    elif type(z) is np.ndarray and z.ndim == 1 and z.dtype == np.float64:
        values = z.tolist()
    else:
        return None
    if (
        len(values) != compiled.sensor.size
        or compiled.input_names
        or not clock.n_rows
        or sum(values) * 0 != 0
    ):
        return None
    if t is None and dt is not None and clock.dt == dt:
        anchor, ticks, length = clock.anchor, clock.ticks + 1, dt
        end = anchor + dt * ticks
    elif isinstance(t, float) and dt is None and clock.calendar is None and clock.time < t < np.inf:
        anchor, ticks, length, end = float(t), 0, t - clock.time, float(t)
    else:
        return None
    row = np.array([[clock.time, length, 1.0, end, *values]])
    after = Clock(end, True, clock.n_rows + 1, anchor, dt, ticks, clock.calendar)
    return Batch(row, after, None)
