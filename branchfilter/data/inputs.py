"""The known values that come with each row, such as controls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Array, as_floats
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel


def fill_inputs(compiled: CompiledModel, rows: Array, inputs: Any) -> None:
    """Write the inputs into the rows, and make sure each is known wherever it is needed."""
    names = compiled.input_names
    if not names:
        if inputs is not None and len(inputs):
            raise ValueError("inputs were given, but the model names none. See Model(inputs=...).")
        return
    given = _inputs_by_name(inputs, names, len(rows))
    for j, name in enumerate(names):
        column = rows[:, Column.KNOWN + j]
        values = as_floats(given.get(name, np.nan), f"The input {name!r}").reshape(-1)
        if len(values) not in (1, len(rows)):
            raise ValueError(
                f"inputs[{name!r}] must be one number, or one for each of the {len(rows)} rows; "
                f"it has {len(values)}."
            )
        column[:] = values
        is_seen = ~np.isnan(rows[:, -compiled.sensor.size :]) & compiled.shapes_measurement[j]
        is_needed = is_seen.any(axis=1) * rows[:, Column.MEASURED] > 0
        if compiled.moves_state[j]:
            is_needed |= rows[:, Column.LENGTH] > 0
        else:  # the tape computes the missing components too, and must not meet a NaN there
            column[~is_needed & ~np.isfinite(column)] = compiled.typical_inputs[j]
        is_lacking = is_needed & ~np.isfinite(column)
        if is_lacking.any() and name not in given:
            raise ValueError(
                f"The model needs the input {name!r}. Pass inputs={{{name!r}: ...}}, or a table "
                "with that column."
            )
        if is_lacking.any():
            k = int(is_lacking.argmax())
            raise ValueError(
                f"The input {name!r} is {column[k]} in row {k}. Unlike a measurement, an input "
                "must be known: fill it in."
            )


def _inputs_by_name(inputs: Any, names: list[str], n_rows: int) -> Mapping[str, Any]:
    if inputs is None:
        return {}
    if isinstance(inputs, Mapping):
        if unknown := [name for name in inputs if name not in names]:
            raise ValueError(f"inputs has {unknown}, and the model's inputs are {names}.")
        return inputs
    if hasattr(inputs, "columns"):
        return {name: inputs[name] for name in names if name in inputs.columns}
    if hasattr(inputs, "keys") and all(name in inputs for name in names):  # one row of a frame
        return {name: inputs[name] for name in names}
    array = np.asarray(inputs)
    if len(names) == 1 and array.ndim < 2:
        return {names[0]: array}
    if array.shape not in ((len(names),), (n_rows, len(names))):
        raise ValueError(
            f"inputs has shape {array.shape}, and ({n_rows}, {len(names)}) was expected: a column "
            f"for each of {names}. A dict by name also works."
        )
    return dict(zip(names, array.T, strict=True))


def held_inputs(compiled: CompiledModel, row: Array | None) -> dict[str, float]:
    """Return the inputs of the last row, if there was one."""
    return {} if row is None else dict(zip(compiled.input_names, row[Column.KNOWN :], strict=False))
