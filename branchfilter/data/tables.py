"""Read measurements, times and inputs from arrays and tables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._checks import Array, abridged, default_measurement_names
from ..compiler.compiled_model import CompiledModel
from ..exceptions import DataWarning, warn
from ..model.time_units import known_length
from .cells import as_floats, from_arrow
from .columns import Frame, fold, has_time_name, is_nameless, is_series, suggestion
from .doubts import doubt_last_row, doubt_measurement
from .inputs import Input, given_inputs
from .own_times import OwnTimes
from .row_times import Places, RowTimes, TimeSource, read_times
from .stamps import time_kind


class Table(NamedTuple):
    """The rows that count, oldest first: measurements, (K, m), and what came with them."""

    z: Array
    stamps: Any
    inputs: dict[str, Input]
    columns: tuple[Any, ...] | None
    n_given: int  # blank rows included
    places: Places | None  # each row's number among those given, unless it is the same
    idle_stamps: Any  # times in the table that no argument named, and that are not its index
    unread: Sequence[Any] = ()  # the names of its other columns


def is_table(data: Any) -> bool:
    """Return whether an argument holds measurements, where it might hold horizons."""
    if hasattr(data, "columns") or sparse.issparse(data):
        return True
    is_dated = is_series(data) and time_kind(data.index) in ("dates", "text")
    return np.ndim(data) == 2 or (is_dated and time_kind(data) is None)


class Reader(NamedTuple):
    """Reads the argument called `name`. Earlier tables had `columns`, and ended at `last_stamp`."""

    compiled: CompiledModel
    name: str
    time_column: Hashable | None
    dt: float | None
    columns: tuple[Any, ...] | None
    last_stamp: Any
    estimator: str

    def read(self, data: Any, t: Any, inputs: Any) -> Table:
        """Return what the data hold. `t` and `inputs` go before a table's own."""
        frame = self._frame(data)
        given = given_inputs(self.compiled, inputs, self.time_column, frame and frame.index)
        source = None if t is None else TimeSource("t", from_arrow(t))
        if frame is not None:
            return self._from_columns(frame, source, given)
        if source is None and self._names_time:
            raise ValueError(
                f"time_column is {self.time_column!r}, but {self.name} has no named columns. Pass "
                "a DataFrame, or the times as t=."
            )
        z = self._checked(self._as_rows(data))
        return self._table(z, self._times(source, z), None, given, None)

    @property
    def _names_time(self) -> bool:
        return self.time_column is not None and self.time_column is not False

    def _frame(self, data: Any) -> Frame | None:
        if sparse.issparse(data):
            raise TypeError(
                f"{self.name} is sparse. Pass a dense array, with NaN for what was not measured."
            )
        if hasattr(data, "collect_schema") and not hasattr(data, "shape"):
            raise TypeError(f"{self.name} is a lazy frame. Call its collect() first.")
        if not is_series(data):
            return Frame.of(data, self.name)
        sensor, index = self.compiled.sensor, data.index
        has_headings = len(data) and isinstance(index[0], str) and index.name is None
        if sensor.size > 1 or (has_headings and not time_kind(index)):
            if time_kind(index):
                raise ValueError(
                    f"{self.name} is one column of values, and the sensor measures {sensor.size}. "
                    "Pass a table with a column for each."
                )
            return Frame.of_row(data, self.name)
        return Frame(self.name, [(sensor.names or self.columns or [data.name])[0]], [data], index)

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

    def _checked(self, z: Array) -> Array:
        if len(z) == 0:
            raise ValueError(f"{self.name} is empty: it has 0 rows. Pass at least one measurement.")
        if np.isinf(z).any():
            k, j = np.argwhere(np.isinf(z))[0]
            raise ValueError(
                f"{self.name} holds infinity in row {k}, as component {j} of {abridged(z[k])}. "
                "Write NaN for a value that was not measured."
            )
        return z

    def _from_columns(
        self, frame: Frame, source: TimeSource | None, given: dict[str, Input]
    ) -> Table:
        compiled = self.compiled
        wanted = compiled.sensor.names or self.columns or ()
        taken = [*wanted, *compiled.input_names, self.time_column]
        own = {name: frame.find(name, taken) for name in compiled.input_names}
        time_place = frame.find(self.time_column, taken, False) if self._names_time else None
        unread = [k for k in range(len(frame.names)) if k != time_place and k not in own.values()]
        if source is None and self._names_time:
            source = self._named_source(frame, time_place)
        if wanted:
            measured = self._named_places(frame, wanted, taken, unread)
        else:
            measured = self._other_places(frame, unread)
            wanted = [frame.names[k] for k in measured if k is not None]
        unread = [k for k in unread if k not in measured]

        z = self._checked(self._stacked(frame, measured, source))
        idle = None
        if source is None and self.time_column is None:
            times, idle = OwnTimes(
                frame, z, self.dt, compiled.model.time_unit, self.last_stamp
            ).find(unread)
        else:
            times = self._times(source, z)
        if frame.index is not None or not frame.is_dict or len(z) > 1:
            labels = [frame.columns[k] for k in unread] + [frame.index] * (frame.index is not None)
            doubt_last_row(self.name, labels, len(z) - 1 - int(np.isnan(z[::-1]).all(1).argmin()))
        inputs = {name: Input(frame.columns[k]) for name, k in own.items() if k is not None}
        names = tuple(wanted) if all(isinstance(name, str) for name in wanted) else None
        table = self._table(z, times, idle, inputs | given, names)
        return table._replace(unread=[frame.names[k] for k in unread])

    def _named_source(self, frame: Frame, place: int | None) -> TimeSource:
        name = self.time_column
        if place is not None:
            return TimeSource(
                f"The column {frame.names[place]!r} of {self.name}", frame.columns[place]
            )
        for level in getattr(frame.index, "names", ()):
            if fold(level) == fold(name):
                return TimeSource(f"The index of {self.name}", frame.index.get_level_values(level))
        raise frame.lacks(name, "time_column")

    def _named_places(
        self, frame: Frame, wanted: Any, taken: list[Any], unread: list[int]
    ) -> list[int | None]:
        """Return where each component is. A dict may leave some out."""
        places = [frame.find(name, taken) for name in wanted]
        absent = [name for name, place in zip(wanted, places, strict=True) if place is None]
        strays = [
            frame.names[k]
            for k in (unread if absent else ())
            if k not in places
            and not has_time_name(frame.names[k])
            and _holds_numbers(frame.columns[k])
        ]
        for name in absent:
            if not frame.is_dict or suggestion(name, strays) or (strays and absent == list(wanted)):
                source = "the sensor's names" if self.compiled.sensor.names else "the first table"
                raise frame.lacks(name, source)
        if strays:
            warn(
                f"{self.name} has no {absent[0]!r}, which counts as not measured, and nothing "
                f"reads its {strays[0]!r}. Rename that, leave it out, or give {absent[0]!r} as "
                "NaN.",
                DataWarning,
            )
        return places

    def _other_places(self, frame: Frame, unread: list[int]) -> list[int | None]:
        """Return the measurement's columns, when nothing names them."""
        size = self.compiled.sensor.size
        places = [k for k in unread if not time_kind(frame.columns[k])]
        if len(places) > size:
            places = [k for k in places if not is_nameless(frame.names[k])]
        by_name, usual = {frame.names[k]: k for k in places}, default_measurement_names(size)
        if len(places) > size and by_name.keys() >= set(usual) and f"z{size}" not in by_name:
            places = [by_name[name] for name in usual]  # as in Simulation.to_frame
        if len(places) != size:
            found = abridged([frame.names[k] for k in places or unread])
            raise ValueError(
                f"{self.name} has the columns {found}, and the sensor measures {size}. Select the "
                "columns, or give the sensor names=; name a column of times with time_column."
                f"{frame.unsplit()}"
            )
        for k in places:
            if len(frame.names) > 1 and is_nameless(frame.names[k]):
                doubt_measurement(frame, k, "it had no heading, like an index that was saved")
            elif size > 1 and has_time_name(frame.names[k]) and self.time_column is None:
                doubt_measurement(frame, k, "its name says that it should be the time_column")
        return list(places)

    def _stacked(self, frame: Frame, places: list[int | None], source: TimeSource | None) -> Array:
        found = {
            k: as_floats(frame.columns[k], f"Column {frame.names[k]!r} of {self.name}")
            for k in places
            if k is not None
        }
        shapes = {
            values.shape[:1] if values.shape[1:] == (1,) else values.shape
            for values in found.values()
        }
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            listed = {frame.names[k]: values.shape for k, values in found.items()}
            raise ValueError(
                f"The columns of {self.name} have the shapes {abridged(listed)}. Give each one "
                "value a row."
            )
        absent = np.full(
            shapes.pop() if shapes else np.size(source.values) if source else 1, np.nan
        )
        return np.column_stack([absent if k is None else found[k] for k in places])

    def _times(self, source: TimeSource | None, z: Array) -> RowTimes:
        has_unit = known_length(self.compiled.model.time_unit) is not None
        return RowTimes() if source is None else read_times(source, z, self.name, has_unit)

    def _table(
        self, z: Array, times: RowTimes, idle_stamps: Any, inputs: dict[str, Input], columns: Any
    ) -> Table:
        kept = z if times.places is None else z[times.places]
        return Table(kept, times.stamps, inputs, columns, len(z), times.places, idle_stamps)


def _holds_numbers(column: Any) -> bool:
    return np.asarray(column).dtype.kind in "fiu"
