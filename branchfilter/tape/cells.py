"""NumPy's ufuncs and casts on arrays of expressions, with the types that NumPy would give."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from . import ufuncs
from .refusals import TracingError, unlisted
from .traps import refuse_special_traps

BOOL, INT, FLOAT = np.dtype(bool), np.dtype(np.int64), np.dtype(float)


class Typed(NamedTuple):
    """An expression or an object array of them, and the dtype of the numbers they stand for.

    A Python number has `int` or `float` for a dtype, since it adapts to the other operand.
    """

    cells: Any
    dtype: Any


def each(formula: ufuncs.Formula, *operands: Any) -> Any:
    """Apply a formula to expressions, or to arrays of them that broadcast."""
    if np.ndarray in map(type, operands):
        return np.frompyfunc(formula, len(operands), 1)(*operands)
    return formula(*operands)


def common_type(*values: Typed) -> np.dtype[Any]:
    """Return the dtype to which NumPy would promote the values."""
    return np.result_type(*(t() if isinstance(t, type) else t for _, t in values))


def cast(value: Typed, dtype: Any) -> Typed:
    """Return the value converted as by `astype`."""
    source, target = np.dtype(value.dtype), np.dtype(dtype)
    if target == BOOL and source != BOOL:
        return Typed(each(ufuncs.truth, value.cells), BOOL)
    if np.can_cast(source, target) and target.kind in "bif" and target.itemsize <= 8:
        return Typed(value.cells, target)
    if target == INT and source.kind == "f":
        return Typed(each(ufuncs.truncated, value.cells), INT)
    raise TracingError(f"it converts to {target}; stay with float")


@cache
def _rule(ufunc: np.ufunc, *dtypes: Any) -> tuple[ufuncs.Formula, np.dtype[Any]]:
    """Return the formula and the result's dtype, or refuse the call."""
    name = ufunc.__name__
    # Another library's ufunc may have the same name.
    if ufunc not in (getattr(np, name, None), getattr(special, name, None)):
        raise unlisted(f"calls {name}")
    *taken, dtype = ufunc.resolve_dtypes((*dtypes, *[None] * ufunc.nout))
    if taken[0] == BOOL:
        name = ufuncs.ON_TRUTH_VALUES.get(name, name)
    formula = ufuncs.NUMERIC.get(name) or ufuncs.LOGICAL.get(name)
    if formula is None:
        raise unlisted(f"calls {name}")
    if dtype.kind == "i" and dtype.itemsize >= 4 and name != "reciprocal":
        return ufuncs.on_integers(name), dtype
    if dtype == BOOL or (dtype.kind == "f" and dtype.itemsize in (4, 8)):
        return formula, dtype
    raise unlisted(f"calls {name} in {dtype}")


def call(ufunc: np.ufunc, *operands: Typed) -> Typed:
    """Return what the ufunc gives element by element."""
    refuse_special_traps(ufunc)
    formula, dtype = _rule(ufunc, *[operand.dtype for operand in operands])
    return Typed(each(formula, *[operand.cells for operand in operands]), dtype)


def product(function: Any, *operands: Typed, **options: Any) -> Typed:
    """Return a sum of products, such as `np.matmul` or `np.dot`."""
    cells = function(*[np.asarray(value.cells, dtype=object) for value in operands], **options)
    dtype = np.result_type(*[value.dtype for value in operands])
    if dtype == BOOL:
        return cast(Typed(cells, INT), BOOL)
    _rule(np.add, dtype, dtype)
    return Typed(cells if dtype.kind == "f" else each(ufuncs.unsigned_zero, cells), dtype)


def fold(ufunc: np.ufunc, method: str, value: Typed, dtype: Any = None, **options: Any) -> Typed:
    """Return what the ufunc's `reduce` or `accumulate` gives."""
    dtype = ufunc.reduce(np.ones(1, value.dtype), dtype=dtype).dtype
    formula, _ = _rule(ufunc, dtype, dtype)
    if "initial" in options:
        options["initial"] = float(dtype.type(options["initial"]))
    # Any identity makes NumPy willing to reduce over several axes.
    on_cells = np.frompyfunc(formula, 2, 1, identity=ufunc.identity)
    cells = np.asarray(cast(value, dtype).cells, dtype=object)
    return Typed(getattr(on_cells, method)(cells, **options), dtype)
