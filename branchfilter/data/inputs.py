"""The known values that come with each row, such as controls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, abridged
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..exceptions import DataWarning, warn
from .cells import as_floats, from_arrow
from .columns import Frame, is_series, suggestion
from .dated_inputs import RowLabels, by_label
from .row_times import TimeSource
from .stamps import time_kind


class Input(NamedTuple):
    """One input's values, and their own times if they have any."""

    values: Any
    times: TimeSource | None = None


def given_inputs(
    compiled: CompiledModel, inputs: Any, time_column: Any = None, index: Any = None
) -> dict[str, Input]:
    """Return the `inputs` argument by name. `index` is that of the measurements."""
    names = compiled.input_names
    if inputs is None:
        return {}
    if not names:
        if len(inputs) if isinstance(inputs, Mapping) else np.size(inputs):
            raise ValueError("inputs were given, but the model names none. See Model(inputs=...).")
        return {}
    if isinstance(inputs, Mapping):
        if all(isinstance(each, Input) for each in inputs.values()):  # they have been read before
            return dict(inputs)
        inputs = _by_column(inputs, compiled)
    frame = Frame.of(inputs, "inputs")
    if is_series(inputs) and len(inputs) and isinstance(inputs.index[0], str):
        row = Frame.of_row(inputs, "inputs")._replace(index=None)
        frame = row if any(row.find(name, names) is not None for name in names) else None
    if frame is None:
        frame = _by_position(inputs, names)
    places = {name: frame.find(name, names) for name in names}
    others = [k for k in range(len(frame.names)) if k not in places.values()]
    if isinstance(inputs, Mapping) and others:
        unknown = [frame.names[k] for k in others]
        raise ValueError(
            f"inputs has {abridged(unknown)}, and the model's inputs are {abridged(names)}."
            + suggestion(unknown[0], names)
        )
    shared = _times_of(frame, others, time_column, index)
    found = {name: frame.columns[k] for name, k in places.items() if k is not None}
    return {
        name: Input(values, _index_times(values, name, index) if frame.is_dict else shared)
        for name, values in found.items()
    }


def _by_column(inputs: Mapping[Any, Any], compiled: CompiledModel) -> dict[Any, Any]:
    """Return inputs under their columns' names, though some were given under their arguments'."""
    found = {}
    for name, given in inputs.items():
        values = from_arrow(given)
        own = name if name in compiled.input_names else compiled.input_columns.get(name, name)
        if not isinstance(own, list):
            found[own] = values
        elif np.shape(values)[-1:] != (len(own),) or np.ndim(values) > 2:
            raise ValueError(
                f"inputs[{name!r}] has shape {np.shape(values)}, and ({len(own)},) or "
                f"(K, {len(own)}) was expected: a value for each of {abridged(own)}."
            )
        elif set(own) == set(values.index if is_series(values) else getattr(values, "columns", ())):
            found |= {column: values[column] for column in own}
        else:
            parts = (
                [each for _, each in values.items()]
                if hasattr(values, "iloc")
                else np.asarray(values).T
            )
            found |= zip(own, parts, strict=True)
    return found


def _by_position(inputs: Any, names: list[str]) -> Frame:
    if len(names) == 1 and np.ndim(inputs) < 2:
        return Frame("inputs", names, [inputs], is_dict=True)
    array = np.asanyarray(inputs)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise ValueError(
            f"inputs has shape {array.shape}, and (K, {len(names)}) was expected: a column "
            f"for each of {abridged(names)}. A dict by name also works."
        )
    return Frame("inputs", names, list(array.T))


def _times_of(frame: Frame, others: list[int], time_column: Any, index: Any) -> TimeSource | None:
    """Return the times of a table of inputs."""
    named = (
        None if time_column is None or time_column is False else frame.find(time_column, (), False)
    )
    dated = [k for k in others if time_kind(frame.columns[k]) in ("dates", "text")]
    if named is None and (own := _index_times(frame, None, index)):
        return own
    if named is None and len(dated) != 1:
        return None
    k = dated[0] if named is None else named
    return TimeSource(f"The column {frame.names[k]!r} of inputs", frame.columns[k])


def _index_times(values: Any, name: str | None, index: Any) -> TimeSource | None:
    own: Any = getattr(values, "index", None)
    if getattr(own, "nlevels", 0) != 1 or own.equals(index):
        return None
    label = "The index of " + ("inputs" if name is None else f"the input {name!r}")
    is_numbers = own.dtype.kind == "f" or (own.dtype.kind in "iu" and own.name is not None)
    if is_numbers or time_kind(own) in ("dates", "text"):
        return TimeSource(label, own)
    if np.shape(index) == own.shape and not own.equals(index) and set(own) == set(index):
        warn(
            f"{label} has the labels of the measurements in another order, and the values were "
            "matched by position. Use reindex to match them by label, or to_numpy() to keep this.",
            DataWarning,
        )
    return None


def fill_inputs(
    compiled: CompiledModel, rows: Array, inputs: Mapping[str, Input], labels: RowLabels
) -> NDArray[np.bool_]:
    """Write the inputs into the rows, and make sure each is known wherever it is needed.

    Return the components of the measurement, (K, m), that lack an input of theirs.
    """
    is_blind = np.zeros((len(rows), compiled.sensor.size), bool)
    for j, name in enumerate(compiled.input_names):
        column, given = rows[:, Column.KNOWN + j], inputs.get(name, Input(np.nan))
        values = as_floats(given.values, f"The input {name!r}").reshape(-1)
        is_seen = ~np.isnan(rows[:, -compiled.sensor.size :]) & compiled.shapes_measurement[j]
        is_needed = is_seen.any(axis=1) * rows[:, Column.MEASURED] > 0
        if compiled.moves_state[j]:
            is_needed |= rows[:, Column.LENGTH] > 0
        moves = compiled.moves_state[j]
        found = None
        if given.times is not None and len(values):
            found = by_label(name, given.times, values, labels, is_needed, moves)
        column[:] = _in_row_order(values, name, labels) if found is None else found
        is_blind |= np.outer(~np.isfinite(column), compiled.shapes_measurement[j])
        # The tape computes the missing components too, and must not meet a NaN there.
        if not (moves or compiled.shapes_events[j]):
            column[~is_needed & ~np.isfinite(column)] = compiled.typical_inputs[j]
        is_lacking = is_needed & ~np.isfinite(column)
        if not is_lacking.any():
            continue
        if name not in inputs:
            raise ValueError(
                f"The model needs the input {name!r}. Pass inputs={{{name!r}: ...}}, or a table "
                f"with that column.{suggestion(name, labels.unread)}"
            )
        k = int(is_lacking.argmax())
        place = f"in row {k if labels.places is None else labels.places[k]}"
        place = f"on the way to {labels.describe(k)}" if labels.is_rough else place
        raise ValueError(
            f"The input {name!r} is {column[k]} {place}. Unlike a measurement, an input "
            "must be known: fill it in."
        )
    return is_blind


def _in_row_order(values: Array, name: str, labels: RowLabels) -> Array:
    if len(values) not in (1, labels.n_given):
        raise ValueError(
            f"inputs[{name!r}] must be one number, or one for each of the {labels.n_given} rows; "
            f"it has {len(values)}. For a vector, list its columns in the model's inputs, as in "
            f"inputs={{{name!r}: ['a', 'b']}}."
        )
    return values if labels.places is None or len(values) == 1 else values[labels.places]


def held_inputs(compiled: CompiledModel, row: Array | None) -> dict[str, float]:
    """Return the inputs of the last row, if there was one."""
    return {} if row is None else dict(zip(compiled.input_names, row[Column.KNOWN :], strict=False))
