"""Tracers for numbers and arrays. They record what is listed, and refuse everything else."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from . import cells, ufuncs
from .cells import BOOL, FLOAT, Typed
from .gathering import matrix_product
from .graph import Node
from .refusals import TracingError, unlisted

#: What each listed array function does with tracers. `functions.py` fills it.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}

#: Methods that are the NumPy function of the same name, and those that only move elements.
_AS_FUNCTIONS = (
    *("sum", "prod", "mean", "var", "std", "min", "max", "any", "all", "cumsum", "cumprod"),
    *("dot", "trace", "round", "conj", "conjugate", "take", "repeat", "compress"),
)
_MOVING = ("reshape", "ravel", "flatten", "squeeze", "transpose", "swapaxes", "diagonal", "copy")


class Tracer:
    """What traced numbers and arrays share."""

    __slots__ = ("_dtype", "cells")
    # A look-up such as table.get(value, default) must fail, or the default would be compiled in.
    __hash__ = property(lambda self: self.__index__())

    def __init__(self, cells: Any, dtype: np.dtype[Any]) -> None:
        self.cells = cells
        self._dtype = dtype

    @property
    def dtype(self) -> Any:
        """The type of the numbers that it stands for."""
        return self._dtype

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call_function(function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(cells_of(self), name)
        if name in ("T", "mT"):
            return wrap(getattr(cells_of(self), name), self._dtype)
        if name in ("real", "imag"):
            return getattr(np, name)(self)
        if name in _AS_FUNCTIONS:
            return partial(getattr(np, name), self)
        if name in _MOVING:
            return lambda *a, **k: wrap(getattr(cells_of(self), name)(*a, **k), self._dtype)
        if not name.startswith("_") and hasattr(self.__class__, name):
            raise unlisted(f"uses .{name}")
        raise AttributeError(name)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        """Convert to a type that loses nothing, to int64, or to truth values."""
        if not copy and self._dtype == dtype:
            return self
        return wrap(*cells.cast(Typed(cells_of(self).copy(), self._dtype), dtype))

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        """Hold within limits."""
        return np.clip(self, min, max, **options)

    def item(self, *index: Any) -> Any:
        """Return one element as a Python number."""
        cell = cells_of(self).item(*index)
        if isinstance(cell, Node):
            return PythonNumber(cell, self._dtype)
        return self._dtype.type(cell).item()

    def tolist(self) -> Any:
        """Return nested lists of Python numbers."""
        if not self.ndim:
            return self.item()
        return [part.tolist() for part in self]  # type: ignore[attr-defined]

    def __copy__(self, memo: Any = None) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __bool__(self) -> bool:
        if is_constant(self):
            return bool(self.cells)
        raise TracingError(
            "it branches on a value (if, and, or, min, max); "
            "use np.where, &, |, np.minimum or np.maximum"
        )

    def __float__(self) -> NoReturn:
        raise TracingError(
            "it needs a plain float, for the math module or to fill a float array; use NumPy's "
            "functions, such as np.sin, and return a list"
        )

    def __index__(self, *digits: Any) -> NoReturn:
        raise TracingError(
            "it needs a plain number, for int(), an index or the math module; use np.floor, "
            "np.interp for a table of times, (k == np.arange(n)) @ table for row k, and NumPy's "
            "functions"
        )

    __round__ = __trunc__ = __divmod__ = __rdivmod__ = __index__

    def __format__(self, format_spec: str) -> str:
        return self.__float__() if format_spec else str(self)

    def _refuse_truth_values(self) -> None:
        # An array of objects has no dtype to say whether True + True is True or 2.
        if self._dtype == BOOL:
            raise TracingError("it indexes by, or builds an array of, truth values; use np.where")


class _ScalarDtype:
    """Passes for the dtype of a traced number, but its `type` takes tracers.

    NumPy ends the mean of a plain array of objects with ``total.dtype.type(total / count)``.
    """

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype  # where NumPy looks when an object is given as a dtype

    def type(self, value: Any) -> Any:
        """Convert a number, traced or not."""
        return value.astype(self.dtype) if isinstance(value, Tracer) else self.dtype.type(value)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dtype, name)

    def __eq__(self, other: Any) -> bool:
        return bool(self.dtype == other)

    def __hash__(self) -> int:
        return hash(self.dtype)

    def __str__(self) -> str:
        return str(self.dtype)


class TracedNumber(Tracer):
    """Stands for one NumPy scalar, and passes for one with `isinstance`."""

    __slots__ = ()
    __class__ = property(lambda self: self._dtype.type)
    dtype = property(lambda self: _ScalarDtype(self._dtype))

    def __getattr__(self, name: str) -> Any:
        if name == "__array_struct__":  # NumPy asks for it before it puts an object in an array
            self._refuse_truth_values()
            if isinstance(self.cells, Node):
                self.cells.graph.has_object_arrays = True
        # On a plain array of objects, np.sin(a) calls each element's method `sin`.
        if name in ufuncs.NUMERIC and hasattr(np, name):
            return partial(getattr(np, name), self)
        return super().__getattr__(name)


class PythonNumber(TracedNumber):
    """Stands for what `item` gives. Among these, True + True is 2."""

    __slots__ = ()
    __class__ = property(lambda self: type(self._dtype.type().item()))


class TracedArray(Tracer):
    """Stands for an array, and passes for one with `isinstance`. Views share their cells."""

    __slots__ = ()
    __class__ = property(lambda self: np.ndarray)

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        return (wrap(part, self._dtype) for part in self.cells)

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __getitem__(self, index: Any) -> Any:
        return wrap(self.cells[index], self._dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        new = cells.cast(typed(value), self._dtype).cells
        # Assigning through a view keeps NumPy from storing a whole array in one cell.
        is_one_cell = type(new) is np.ndarray and type(self.cells[index]) is not np.ndarray
        self.cells[index] = new.item() if is_one_cell else new

    def view(self, *args: Any, **options: Any) -> Any:
        """Return another array on the same elements."""
        if args or options:
            raise unlisted("views an array as another type")
        return self[...]

    def fill(self, value: Any) -> None:
        """Set every element."""
        self[...] = value

    @property
    def flat(self) -> Any:
        """The elements in a row, as a view."""
        if not (self.cells.flags.c_contiguous or self.cells.ndim == 1):
            raise unlisted("uses .flat")
        return self.reshape(-1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if is_constant(self):
            plain = self.cells.astype(self._dtype)
        else:
            self._refuse_truth_values()
            plain = np.empty(self.cells.shape, dtype=object)
            plain.flat[:] = [wrap(cell, self._dtype) for cell in self.cells.flat]
        if not copy:  # the two should share their memory, so neither may change
            plain.flags.writeable = self.cells.flags.writeable = False
        return plain


def wrap(cells: Any, dtype: np.dtype[Any]) -> Any:
    """Return the tracer for an expression or an array of them. A constant comes as a number."""
    if type(cells) is np.ndarray:
        if cells.ndim:
            return TracedArray(cells, dtype)
        cells = cells[()]
    return TracedNumber(cells, dtype) if type(cells) is Node else dtype.type(cells)


def typed(value: Any) -> Typed:
    """Return the expressions in a tracer, a number, an array or a nested list."""
    if isinstance(value, Tracer):
        return Typed(value.cells, value._dtype)
    if type(value) in (float, int):
        return Typed(float(value), type(value))
    if isinstance(value, list | tuple) and holds_tracer(value):
        parts = [typed(part) for part in value]
        if len({getattr(part.cells, "shape", ()) for part in parts}) > 1:
            raise TracingError("it makes an array of parts that differ in shape")
        dtype = np.result_type(*{part.dtype for part in parts})
        return Typed(np.array([part.cells for part in parts], dtype=object), dtype)
    array = np.asarray(value)
    if array.dtype == object and holds_tracer(array):
        flat = typed(list(array.flat))
        return Typed(flat.cells.reshape(array.shape), flat.dtype)
    if array.dtype.kind == "c":
        raise TracingError("it uses complex numbers; write out the real and imaginary parts")
    if array.dtype.kind not in "biufO" or isinstance(value, np.ma.MaskedArray):
        raise unlisted(f"computes with a {type(value).__name__}")
    dtype = FLOAT if array.dtype == object else array.dtype
    return Typed(array.astype(float).astype(object)[()], dtype)


def cells_of(value: Any) -> Any:
    """Return the expressions in a value as an array, which has no axes for a number."""
    return np.asarray(typed(value).cells, dtype=object)


def is_constant(value: Tracer) -> bool:
    """Return whether a tracer holds only known numbers, as one from `np.zeros` does."""
    return Node not in map(type, cells_of(value).flat)


def as_plain(value: Any, otherwise: str) -> Any:
    """Return a value without tracers. If it varies, `otherwise` says what is refused."""
    if not holds_tracer(value):
        return value
    if not is_constant(value):
        raise unlisted(otherwise)
    return cells_of(value).astype(typed(value).dtype)


def holds_tracer(value: Any, depth: int = 6) -> bool:
    """Return whether a value is a tracer, or a container with one inside."""
    if isinstance(value, Tracer):
        return True
    if isinstance(value, np.ndarray):
        value = value.flat if value.dtype == object else ()
    elif isinstance(value, dict):
        value = value.values()
    elif not isinstance(value, list | tuple):
        return False
    return depth > 0 and any(holds_tracer(part, depth - 1) for part in value)


def written(result: Any, out: Any) -> Any:
    """Return a result, after storing it in `out` if that is given."""
    if out is None:
        return result
    out[...] = result
    return out


def call_function(function: Any, /, *args: Any, **options: Any) -> Any:
    """Record a call of one of NumPy's array functions."""
    label = f"calls {function.__module__}.{function.__name__}"
    if function not in FUNCTIONS:
        if all(is_constant(a) for a in args if holds_tracer(a)) and not holds_tracer(options):
            return function(*[np.asarray(a) if holds_tracer(a) else a for a in args], **options)
        raise unlisted(label)
    try:
        out = options.pop("out", None)
        return written(FUNCTIONS[function](*args, **options), out)
    except TypeError as error:
        raise unlisted(f"{label} in this way") from error


def call_ufunc(ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
    """Record a call of a ufunc, or of one of its methods."""
    (out,) = options.pop("out", (None,))
    result = wrap(*_ufunc_result(ufunc, method, [typed(each) for each in inputs], options))
    return written(result, out)


def _ufunc_result(ufunc: np.ufunc, method: str, operands: list[Typed], options: Any) -> Typed:
    if options.pop("where", True) is not True:
        raise TracingError(f"it passes where= to {ufunc.__name__}; use np.where")
    if method in ("reduce", "accumulate"):
        return cells.fold(ufunc, method, operands[0], **options)
    if (dtype := options.pop("dtype", None)) is not None:
        if dtype != FLOAT:
            raise TracingError(f"it converts to {np.dtype(dtype)}; stay with float")
        operands = [cells.cast(operand, dtype) for operand in operands]
    if options or method not in ("__call__", "outer"):
        raise unlisted(f"calls {ufunc.__name__} with {', '.join(options) or method}")
    if ufunc.__name__ in _PRODUCTS:
        return cells.product(_PRODUCTS[ufunc.__name__], *operands)
    if method == "outer":
        left, right = (np.asarray(operand.cells, dtype=object) for operand in operands)
        operands[0] = Typed(left.reshape(left.shape + (1,) * right.ndim), operands[0].dtype)
    if ufunc is np.power and type(exponent := operands[1].cells) is float and exponent == 0.5:
        # NumPy takes this short cut, except for the ** of two scalars. It shows at -inf.
        return cells.call(np.sqrt, cells.cast(operands[0], FLOAT))
    return cells.call(ufunc, *operands)


_PRODUCTS: dict[str, Any] = {
    "matmul": partial(matrix_product, np.matmul),
    "vecdot": lambda a, b: (a * b).sum(axis=-1),
    "matvec": lambda a, b: (a * b[..., None, :]).sum(axis=-1),
    "vecmat": lambda a, b: (a[..., None] * b).sum(axis=-2),
}
