"""Let a traced function build arrays.

NumPy offers no hook into ``np.array([...])`` or ``np.zeros(n)``, and what they return cannot
hold a tracer or cannot pass it to every function. A function that trips over this is traced
again as a copy whose ``np`` builds traced arrays. The original and NumPy are left untouched.
"""

from __future__ import annotations

from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
from scipy import special

from .copies import LIBRARIES, copy_function, home_of
from .functions import FUNCTIONS
from .hooks import rebound
from .tracers import TracedArray, call_function, cells_of, holds_tracer, typed, wrap

_DEPTH = 3  # of helpers that call helpers


def _from_contents(constructor: Any, contents: Any, dtype: Any = None, **options: Any) -> Any:
    if not holds_tracer(contents):
        # A new array may later be filled with tracers. One that was passed in stays as it is.
        array = constructor(contents, dtype=dtype, **options)
        return array if array is contents else _fillable(array)
    cells = constructor(cells_of(contents), **options)
    traced = wrap(cells, np.dtype(typed(contents).dtype))
    return traced if dtype is None or np.dtype(dtype) == object else traced.astype(dtype, False)


def _fillable(array: Any) -> Any:
    if array.ndim and array.dtype in (float, bool):
        return TracedArray(cells_of(array), array.dtype)
    return array


def _from_shape(constructor: Any, *args: Any, **options: Any) -> Any:
    array = constructor(*args, **options)
    return _fillable(array.astype(float) if array.dtype == object else array)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    if not holds_tracer(fill_value):
        return _from_shape(np.full, shape, fill_value, dtype)
    return call_function(np.full_like, fill_value, fill_value, dtype, shape=shape)


def _like(constructor: Any, *args: Any, **options: Any) -> Any:
    if holds_tracer([args, options]):
        return call_function(constructor, *args, **options)
    return _from_shape(constructor, *args, **options)


class _ListAware:
    """A listed function or a ufunc that also sees the tracers in a list, as NumPy does not."""

    def __init__(self, function: Any, method: str = "__call__") -> None:
        self._function = function
        self._method = method

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not holds_tracer([args, options]):
            return getattr(self._function, self._method)(*args, **options)
        if not isinstance(self._function, np.ufunc):
            return call_function(self._function, *args, **options)
        lifted = [wrap(*typed(a)) if type(a) in _PLAIN and holds_tracer(a) else a for a in args]
        return getattr(self._function, self._method)(*lifted, **options)

    def __getattr__(self, name: str) -> Any:
        if name in ("reduce", "accumulate", "outer"):
            return _ListAware(self._function, name)
        return getattr(self._function, name)


_PLAIN = (list, tuple, np.ndarray)
_CONSTRUCTORS: dict[int, Any] = {
    **{
        id(f): partial(_from_contents, f)
        for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
    },
    **{id(f): partial(_from_shape, f) for f in (np.zeros, np.ones, np.eye, np.identity)},
    **{id(f): partial(_like, f) for f in (np.zeros_like, np.ones_like, np.full_like)},
    id(np.empty): partial(_from_shape, np.zeros),
    id(np.full): _full,
}
_LISTED = set(map(id, FUNCTIONS))


class _TracingModule:
    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _for_tracing(getattr(self._module, name))


def _for_tracing(value: Any) -> Any:
    """Return what takes the place of a part of NumPy. Anything else stays as it is."""
    if value is np or value is np.linalg or value is special:
        return _TracingModule(value)
    if id(value) in _CONSTRUCTORS:
        return _CONSTRUCTORS[id(value)]
    if type(value) is MethodType:
        return rebound(value)
    return _ListAware(value) if id(value) in _LISTED or isinstance(value, np.ufunc) else value


def with_traced_constructors(value: Any, depth: int = _DEPTH) -> Any:
    """Return a copy of a function, and of the helpers it names, that builds traced arrays."""
    if (replacement := _for_tracing(value)) is not value:
        return replacement
    if isinstance(value, partial):
        return partial(with_traced_constructors(value.func, depth), *value.args, **value.keywords)
    if home_of(value) in LIBRARIES:
        return value
    if isinstance(call := getattr(type(value), "__call__", None), FunctionType) and depth == _DEPTH:  # noqa: B004
        return MethodType(with_traced_constructors(call), value)
    if isinstance(value, MethodType):
        return MethodType(with_traced_constructors(value.__func__, depth), value.__self__)
    if not isinstance(value, FunctionType) or depth == 0:
        return value
    return copy_function(value, partial(with_traced_constructors, depth=depth - 1))
