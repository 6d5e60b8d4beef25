"""Python's operators on tracers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import cells
from .cells import BOOL, FLOAT, INT, Typed
from .graph import Node, apply
from .tracers import (
    PythonNumber,
    TracedArray,
    TracedNumber,
    Tracer,
    call_ufunc,
    typed,
    wrap,
    written,
)

_BINARY: dict[str, np.ufunc] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "matmul": np.matmul},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
}
_OTHERS: dict[str, np.ufunc] = {
    **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal},
}
_PYTHON_SCALARS = {PythonNumber, float, int, bool}
_SCALARS = {*_PYTHON_SCALARS, TracedNumber, np.float64, np.int64, np.bool_}


def _operate(ufunc: np.ufunc, *operands: Any) -> Any:
    kinds = set(map(type, operands))
    if not kinds <= _SCALARS:
        return call_ufunc(ufunc, "__call__", *operands)
    values = [typed(operand) for operand in operands]
    if not kinds <= _PYTHON_SCALARS:
        return wrap(*cells.call(ufunc, *values))
    if not ufunc.__name__.startswith("bitwise"):
        values = [Typed(v.cells, INT) if v.dtype == BOOL else v for v in values]
    return PythonNumber(*cells.call(ufunc, *values))


def _method(ufunc: np.ufunc, order: int = 1) -> Callable[..., Any]:
    name = ufunc.__name__
    is_arithmetic = name in ("add", "subtract", "multiply", "divide")

    def method(*operands: Any) -> Any:
        if is_arithmetic:  # A.dot(x) comes here twice for each element of A, hence a short cut
            a, b = operands[::order]
            a = a.cells if type(a) is TracedNumber and a._dtype is FLOAT else a
            b = b.cells if type(b) is TracedNumber and b._dtype is FLOAT else b
            if type(a) in (Node, float) and type(b) in (Node, float):
                return TracedNumber(apply(name, a, b), FLOAT)
        return _operate(ufunc, *operands[::order])

    return method


def add_operators() -> None:
    """Give the tracers their operators."""
    for name, ufunc in (_BINARY | _OTHERS).items():
        setattr(Tracer, f"__{name}__", _method(ufunc))
    for name, ufunc in _BINARY.items():
        setattr(Tracer, f"__r{name}__", _method(ufunc, order=-1))
        setattr(TracedArray, f"__i{name}__", lambda a, b, f=ufunc: written(_operate(f, a, b), a))
