"""Let a traced function build arrays.

NumPy offers no hook into ``np.array([...])`` or ``np.zeros(n)``, and what they return cannot
hold a stand-in or cannot pass it to every ufunc. A function that trips over this is traced
again as a copy whose ``np`` builds traced arrays. The original and NumPy are left untouched.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from .tracing import TracedArray, TracedNumber


def _from_contents(
    constructor: Callable[..., Any], contents: Any, dtype: Any = None, **options: Any
) -> Any:
    array = constructor(contents, dtype=object, **options)
    if not any(isinstance(item, TracedNumber) for item in array.flat):
        if not isinstance(contents, TracedArray):
            return constructor(contents, dtype=dtype, **options)
        dtype = None
    traced = array.view(TracedArray)
    return traced if dtype is None or np.dtype(dtype) == object else traced.astype(dtype)


def _from_shape(constructor: Callable[..., Any], *args: Any, **options: Any) -> Any:
    array = constructor(*args, **options)
    return array.astype(object).view(TracedArray) if array.dtype in (float, object) else array


def _on_traced(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    # NumPy does not look inside a list for objects that override it.
    args = tuple(_from_contents(np.array, a) if isinstance(a, list | tuple) else a for a in args)
    return function(*args, **options)


_REPLACEMENTS: dict[str, Any] = {
    **{name: partial(_from_contents, getattr(np, name)) for name in ("array", "asarray")},
    **{
        name: partial(_from_shape, getattr(np, name))
        for name in ("zeros", "ones", "full", "eye", "identity")
    },
    "empty": partial(_from_shape, np.zeros),
    **{
        name: partial(_on_traced, getattr(np, name))
        for name in ("where", "clip", "min", "max", "maximum", "minimum", "sqrt", "exp", "log")
    },
}
_BY_IDENTITY = {id(getattr(np, name)): function for name, function in _REPLACEMENTS.items()}
_DEPTH = 3  # of helpers that call helpers


class _TracingNumPy:
    def __getattr__(self, name: str) -> Any:
        return _REPLACEMENTS.get(name) or getattr(np, name)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def with_traced_constructors(value: Any, depth: int = _DEPTH) -> Any:
    """Return a copy of a function, and of the helpers it names, that builds traced arrays."""
    if value is np:
        return _TracingNumPy()
    if replacement := _BY_IDENTITY.get(id(value)):  # from numpy import zeros
        return replacement
    if isinstance(call := getattr(type(value), "__call__", None), FunctionType) and depth == _DEPTH:  # noqa: B004
        return MethodType(with_traced_constructors(call), value)
    if isinstance(value, partial):
        return partial(with_traced_constructors(value.func, depth), *value.args, **value.keywords)
    if isinstance(value, MethodType):
        return MethodType(with_traced_constructors(value.__func__, depth), value.__self__)
    if not isinstance(value, FunctionType) or depth == 0:
        return value
    namespace = dict(value.__globals__)
    for name in _names(value.__code__) & namespace.keys():
        namespace[name] = with_traced_constructors(namespace[name], depth - 1)
    closure = tuple(
        CellType(with_traced_constructors(cell.cell_contents, depth - 1))
        for cell in value.__closure__ or ()
    )
    copy = FunctionType(value.__code__, namespace, value.__name__, value.__defaults__, closure)
    copy.__kwdefaults__ = value.__kwdefaults__
    return copy
