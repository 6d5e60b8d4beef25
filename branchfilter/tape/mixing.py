"""Find out whether a function, called on whole arrays, lets one lane affect another.

Its arguments are LaneArrays. What ``np.zeros`` or SciPy returns is a plain array, which would hide
the rest of the call. So it runs as a copy, in which what it names gives LaneArrays too.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from numbers import Number
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .copies import copy_function, home_of, is_library
from .lanes import as_lane_array, as_plain_array, check_read, checked_call, checking, map_parts
from .refusals import TracingError, first_refusal_raised
from .warning_filters import ignoring_warnings

#: Longer lists and dicts are tables of numbers, which would take long to go through.
_MOST_PARTS = 200


def find_mixing(function: Any, call: Callable[[Any], Any]) -> str | None:
    """Return how a function mixes the lanes: "" if it does not, and None if it cannot be told.

    `call` calls its argument as it would call the function, on arrays of `lanes.N_LANES` lanes.
    """
    # The copy fails where it needs more of an object than a `_Proxy` offers.
    for replace in (partial(_wrapped, home_of(function)), as_lane_array):
        try:
            with first_refusal_raised(), checking(), ignoring_warnings(), np.errstate(all="ignore"):
                call(partial(_call_replaced, replace, function))
        except TracingError as refusal:
            return str(refusal)
        except Exception:
            continue
        return ""
    return None


def _call_replaced(
    replace: Callable[[Any], Any], function: Any, /, *args: Any, **named: Any
) -> Any:
    result = replace(function)(*map(replace, args), **{k: replace(v) for k, v in named.items()})
    map_parts(check_read, result)
    return map_parts(lambda part: as_plain_array(_unwrapped(part)), result)


class _Proxy:
    """Takes the place of a module, a function or an object, and wraps whatever it gives."""

    def __init__(self, home: str, target: Any, name: str) -> None:
        self.__home, self.__name, self._proxied = home, name, target

    def __getattr__(self, name: str) -> Any:
        return _wrapped(self.__home, getattr(self._proxied, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        home, target = self.__home, self._proxied
        if is_library(_package(target), home):
            args, options = map_parts(_unwrapped, (args, options))
            return _wrapped(home, checked_call(self.__name, target, args, options))
        if isinstance(target, MethodType):
            return _wrapped(home, target.__func__)(
                _wrapped(home, target.__self__), *args, **options
            )
        if isinstance(target, FunctionType):
            return copy_function(target, partial(_wrapped, home))(*args, **options)
        return self.__getattr__("__call__")(*args, **options)

    def __getitem__(self, index: Any) -> Any:
        return self.__getattr__("__getitem__")(index)

    def __enter__(self) -> Any:
        return self._proxied.__enter__()

    def __exit__(self, *error: Any) -> Any:
        return self._proxied.__exit__(*error)

    def __matmul__(self, other: Any) -> Any:
        return self.__getattr__("__matmul__")(other)


def _wrapped(home: str, value: Any) -> Any:
    """Return what takes the place of a value in the copy of a function of the package `home`."""
    wrap = partial(_wrapped, home)
    if type(value) in (list, tuple) and len(value) <= _MOST_PARTS:
        return type(value)(map(wrap, value))
    if type(value) is dict and len(value) <= _MOST_PARTS:
        return {key: wrap(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic | np.dtype | Number | _Proxy):
        return as_lane_array(value)
    if isinstance(value, partial):
        return partial(wrap(value.func), *wrap(value.args), **wrap(value.keywords))
    package = _package(value)
    if package in sys.stdlib_module_names and not isinstance(value, SimpleNamespace):
        return value
    # The type of an array, a number or an error must stay a type.
    kinds = (np.ndarray, np.generic, np.dtype, BaseException)
    if isinstance(value, type) and (issubclass(value, kinds) or not is_library(package, home)):
        return value
    return _Proxy(home, value, f"{package}.{getattr(value, '__name__', type(value).__name__)}")


def _unwrapped(value: Any) -> Any:
    return value._proxied if type(value) is _Proxy else value


def _package(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    if isinstance(value, FunctionType) or getattr(value, "__module__", None):
        return home_of(value)
    return home_of(type(getattr(value, "__self__", value)))  # a compiled method has no module
