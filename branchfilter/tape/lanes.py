"""Arrays that refuse any operation by which one lane could affect another.

A trial call on whole arrays has `N_LANES` lanes, so their axis is known by its length. A result
that has lost that axis has combined them, and only such a result can decide a branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._per_thread import PerThread
from .aliasing import ALIASED, Writes
from .refusals import TracingError
from .traps import refuse_special_traps, refuse_traps

#: A prime that is unlikely to be the length of any other axis.
N_LANES = 83

#: Functions that tell the form of an array and nothing of its numbers.
_ABOUT_FORM = {"shape", "ndim", "size", "isscalar", "iterable", "isrealobj", "iscomplexobj"}
#: Functions that pick elements by a mask, as indexing can.
_SELECTING = {"__getitem__", "nonzero", "flatnonzero", "argwhere", "extract", "compress"}
#: Functions and methods that write to their first argument.
_WRITING = {"__setitem__", "fill", "put", "putmask", "place", "copyto", "fill_diagonal", "at"}
_WRITING |= {"put_along_axis", ".sort", ".partition"}
_BRANCHES = "it branches on a value (if, and, or, while); use np.where, & or |"

#: The writes of the trial call that this thread is making, if any.
_trial: PerThread[Writes | None] = PerThread(None)


class LaneArray(np.ndarray):
    """An array whose results are LaneArrays too. It need not have an axis of lanes itself."""

    #: If a mask picked its elements, how many. That number depends on all the lanes.
    n_selected: int | None = None
    #: How many writes the trial had made when this got its values.
    since = 0
    #: Whether it is a view of an array that stands for a number, which has no views.
    is_view_of_number = False

    def __array_finalize__(self, source: Any) -> None:
        vars(self).update(getattr(source, "__dict__", {}))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = f"numpy.{ufunc.__name__}.{method}".removesuffix(".__call__")
        return checked_call(
            name, ufunc if method == "__call__" else getattr(ufunc, method), inputs, options
        )

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return checked_call(f"{function.__module__}.{function.__name__}", function, args, kwargs)

    def __bool__(self) -> bool:
        if _trial.value and _varies(self):
            raise TracingError(_BRANCHES)
        return bool(np.asarray(self))


def _method(name: str) -> Callable[..., Any]:
    return lambda *args, **options: checked_call(
        f".{name}", getattr(np.ndarray, name), args, options
    )


def _unless_selected(name: str) -> Callable[..., Any]:
    def read(array: LaneArray) -> Any:
        if _trial.value and array.n_selected is not None:
            raise TracingError(
                "on whole arrays it would count the trajectories that a mask picks; use np.where"
            )
        value = getattr(np.asarray(array), name)
        return value() if callable(value) else value

    return read


def _add_methods() -> None:
    public = [name for name, member in vars(np.ndarray).items() if callable(member)]
    special = ("__getitem__", "__setitem__", "__contains__")
    for name in [*(name for name in public if name[0] != "_"), *special]:
        setattr(LaneArray, name, _method(name))
    for name in ("__len__", "__float__", "__int__", "__index__"):
        setattr(LaneArray, name, _unless_selected(name))
    for name in ("shape", "size"):
        setattr(LaneArray, name, property(_unless_selected(name)))


_add_methods()


@contextmanager
def checking(is_on: bool = True) -> Iterator[None]:
    """Make LaneArrays refuse in this thread. Elsewhere, they act as plain arrays."""
    with _trial.set_to(Writes() if is_on else None):
        yield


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
    varying = [part for part in _parts([args, options]) if _varies(part)] if _trial.value else []
    if varying:
        refuse_traps()
        refuse_special_traps(function)
    with checking(False):  # a library may branch on whole arrays and still be right
        result = function(*map_parts(as_plain_array, args), **map_parts(as_plain_array, options))
    if not (writes := _trial.value):
        return result
    counts = {getattr(part, "n_selected", None) for part in varying} - {None}
    short_name = name.rpartition(".")[2]
    if short_name in _ABOUT_FORM and not counts:
        return result
    _follow_writes(writes, name, args, options)
    numbers_given = [part for part in _parts([args, options]) if _is_number(part)]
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
        array.since = writes.count
        array.is_view_of_number = any(
            np.may_share_memory(part, np.asarray(n)) for n in numbers_given
        )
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


def check_read(value: Any, region: Any = None) -> None:
    """Refuse an array, or a `region` of it, that a write has changed only on whole arrays."""
    if type(value) is LaneArray and (writes := _trial.value):
        writes.check(
            np.asarray(value if region is None else region), _is_number(value), value.since
        )


def _follow_writes(writes: Writes, name: str, args: Any, options: Any) -> None:
    """Check what a call has read, and record what it has written."""
    first, region = args[0] if args else None, None
    if name in (".__getitem__", ".__setitem__"):
        picked = np.asarray(args[0])[map_parts(as_plain_array, args[1])]
        region = picked if np.may_share_memory(picked, np.asarray(first)) else None
    if name != ".__setitem__":
        check_read(first, region)
    for part in _parts([args[1:], options, None if type(first) is LaneArray else first]):
        check_read(part)
    is_writing = not _WRITING.isdisjoint([name, name.rpartition(".")[2]])
    is_writing |= name == "numpy.nan_to_num" and options.get("copy") is False
    for target in _parts([options.get("out"), first if is_writing else None]):
        if type(target) is np.ndarray and _is_number(target):  # later reads would go unseen
            raise TracingError(ALIASED)
        if isinstance(target, np.ndarray):
            writes.note(np.asarray(target if region is None else region), _is_number(target))
    if is_writing and type(first) is LaneArray:
        first.since = writes.count  # the same call changes it for one trajectory too


def _is_number(value: Any) -> bool:
    """Return whether an array may stand for one number. A shared number may have one lane."""
    if not isinstance(value, np.ndarray):
        return False
    shape = np.asarray(value).shape
    is_lanes = shape == (1,) or (len(shape) == 1 and _varies(value))
    return is_lanes or getattr(value, "is_view_of_number", False)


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
