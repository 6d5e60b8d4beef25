"""Arrays that refuse any operation by which one lane could affect another.

A trial call on whole arrays has `N_LANES` lanes, so their axis is known by its length. A result
that has lost that axis has combined them, and only such a result can decide a branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .refusals import TracingError

#: A prime that is unlikely to be the length of any other axis.
N_LANES = 83

#: Functions that tell the form of an array and nothing of its numbers.
_ABOUT_FORM = {"shape", "ndim", "size", "isscalar", "iterable", "isrealobj", "iscomplexobj"}
#: Functions that pick elements by a mask, as indexing can.
_SELECTING = {"__getitem__", "nonzero", "flatnonzero", "argwhere", "extract", "compress"}
_BRANCHES = "it branches on a value (if, and, or, while); use np.where, & or |"

_is_checking = ContextVar("is checking", default=False)


class LaneArray(np.ndarray):
    """An array whose results are LaneArrays too. It need not have an axis of lanes itself."""

    #: If a mask picked its elements, how many. That number depends on all the lanes.
    n_selected: int | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.n_selected = getattr(source, "n_selected", None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = f"numpy.{ufunc.__name__}.{method}".removesuffix(".__call__")
        return checked_call(name, getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return checked_call(f"{function.__module__}.{function.__name__}", function, args, kwargs)

    def __bool__(self) -> bool:
        if _is_checking.get() and _varies(self):
            raise TracingError(_BRANCHES)
        return bool(np.asarray(self))


def _method(name: str) -> Callable[..., Any]:
    return lambda *args, **options: checked_call(
        f".{name}", getattr(np.ndarray, name), args, options
    )


def _unless_selected(name: str) -> Callable[..., Any]:
    def read(array: LaneArray) -> Any:
        if _is_checking.get() and array.n_selected is not None:
            raise TracingError(
                "on whole arrays it would count the trajectories that a mask picks; use np.where"
            )
        value = getattr(np.asarray(array), name)
        return value() if callable(value) else value

    return read


def _add_methods() -> None:
    public = [name for name, member in vars(np.ndarray).items() if callable(member)]
    for name in [*(name for name in public if name[0] != "_"), "__getitem__", "__contains__"]:
        setattr(LaneArray, name, _method(name))
    for name in ("__len__", "__float__", "__int__", "__index__"):
        setattr(LaneArray, name, _unless_selected(name))
    for name in ("shape", "size"):
        setattr(LaneArray, name, property(_unless_selected(name)))


_add_methods()


@contextmanager
def checking(is_on: bool = True) -> Iterator[None]:
    """Make LaneArrays refuse in this thread. Elsewhere, they act as plain arrays."""
    token = _is_checking.set(is_on)
    try:
        yield
    finally:
        _is_checking.reset(token)


def map_parts(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to a value, or to each part of nested lists, tuples and dicts."""
    if type(value) in (list, tuple):
        return type(value)(map_parts(function, part) for part in value)
    if type(value) is dict:
        return {key: map_parts(function, part) for key, part in value.items()}
    return function(value)


def as_lane_array(value: Any) -> Any:
    """Return a LaneArray on the memory of a plain array. Anything else stays as it is."""
    return value.view(LaneArray) if type(value) is np.ndarray else value


def as_plain_array(value: Any) -> Any:
    """Undo `as_lane_array`."""
    return np.asarray(value) if type(value) is LaneArray else value


def checked_call(name: str, function: Callable[..., Any], args: Any, options: Any) -> Any:
    """Call a library's function on plain arrays, and refuse a result that has lost the lanes."""
    with checking(False):  # what a library does within is its own affair
        result = function(*map_parts(as_plain_array, args), **map_parts(as_plain_array, options))
    if not _is_checking.get():
        return result
    varying = [part for part in _parts([args, options]) if _varies(part)]
    counts = {getattr(part, "n_selected", None) for part in varying} - {None}
    short_name = name.rpartition(".")[2]
    if short_name in _ABOUT_FORM and not counts:
        return result
    if short_name in _SELECTING or (short_name == "where" and len(args) == 1):
        is_indexing = short_name == "__getitem__"
        masks = [part for part in _parts(args[1:] if is_indexing else args[0]) if _varies(part)]
        counts |= {
            np.count_nonzero(np.asarray(mask))
            for mask in masks
            if mask.dtype == bool or not is_indexing
        }

    def marked(part: Any) -> Any:
        if type(part) is not np.ndarray:
            return part
        array = part.view(LaneArray)
        array.n_selected = next((n for n in part.shape if n in counts), None)
        return array

    result = map_parts(marked, result)
    numbers = [p for p in _parts(result) if isinstance(p, np.ndarray | np.generic | float | int)]
    if varying and numbers and not any(map(_varies, numbers)):
        what = "indexing" if short_name == "__getitem__" else f"call of {name}"
        raise TracingError(
            f"on whole arrays its {what} would combine trajectories; to combine the components "
            "of x, pass axis=0"
        )
    return result


def _parts(value: Any) -> list[Any]:
    found: list[Any] = []
    map_parts(found.append, value)
    return found


def _varies(value: Any) -> bool:
    """Return whether a value is an array that holds numbers of several lanes."""
    if getattr(value, "n_selected", None) is not None:
        return True
    return isinstance(value, np.ndarray) and any(
        n and n % N_LANES == 0 for n in np.asarray(value).shape
    )
