"""Checks of single arguments, and of the memory that a request needs."""

from __future__ import annotations

import contextlib
import copy
import datetime
import importlib
import inspect
import math
import os
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._cgroups import memory_limits
from .exceptions import MemoryLimitError

Array: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64
Times: TypeAlias = ArrayLike | datetime.date | datetime.timedelta | Sequence[Any]
Key: TypeAlias = tuple[int, int]

_MOST_ITEMS, _MOST_CHARACTERS = 12, 200


def abridged(value: Any) -> str:
    """Return a value as a message shows it: of a long list or array, only the first items."""
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
        items = value[:_MOST_ITEMS].tolist()
    elif type(value) in (list, tuple):
        items = value[:_MOST_ITEMS]
    else:
        text = repr(value)
        return text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}..."
    texts: list[str] = []
    for item in items:
        if sum(map(len, texts)) < _MOST_CHARACTERS:
            texts.append(abridged(float(f"{item:.10g}") if isinstance(item, float) else item))
    if n_left := len(value) - len(texts):
        texts.append(f"and {n_left:,} more")
    return ("({})" if type(value) is tuple else "[{}]").format(", ".join(texts))


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return a callable's parameters. Its annotations may name what only a type checker imports."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING).parameters
    return inspect.signature(function).parameters


def is_number(value: Any) -> bool:
    """Return whether the value is one real number. Truth values and durations are not."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def positive_number(value: Any, name: str) -> float:
    """Return the argument as a float, if it is finite and above zero."""
    if not (is_number(value) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive, finite number; got {abridged(value)}.")
    return float(value)


def positive_integer(value: Any, name: str) -> int:
    """Return the argument as an int, if it is a whole number above zero, such as 1e5."""
    if not (is_number(value) and 1 <= value < math.inf and value == int(value)):
        raise ValueError(f"{name} must be a whole number, at least 1; got {abridged(value)}.")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return the argument, if it is one of the named choices."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {abridged(value)}."
        )
    return value


def list_of_names(names: Any, argument: str) -> list[Any]:
    """Return distinct names as a list. A lone string is one name."""
    listed = [names] if isinstance(names, str) else list(names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} must not repeat a name; got {abridged(listed)}.")
    return listed


def default_measurement_names(size: int) -> list[str]:
    """Return z0, z1 and so on, which results are labelled with and tables are searched for."""
    return [f"z{j}" for j in range(size)]


def draw_key(random_state: Seed, *, advance: bool = True) -> Key:
    """Return the 128 bits from which all of a run's random streams follow."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        source = random_state if advance else copy.deepcopy(random_state)
        words = np.frombuffer(source.bytes(16), dtype="<u8")
    elif random_state is None or (isinstance(random_state, Integral) and random_state >= 0):
        words = np.random.SeedSequence(random_state).generate_state(2, np.uint64)
    else:
        raise ValueError(
            "random_state must be None, an integer from 0 up, a numpy Generator or a "
            f"RandomState; got {abridged(random_state)}."
        )
    return int(words[0]), int(words[1])


@cache
def memory_limit() -> float:
    """Return the bytes of physical memory, or the process's own limit if that is lower."""
    limits = [2.0**47]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limit for limit in [*limits, *memory_limits()] if limit > 0)


def require_memory(n_floats: float, request: str, cure: str) -> None:
    """Refuse a request that cannot fit, before the system kills the process for it."""
    if 8 * n_floats > memory_limit():
        raise MemoryLimitError(
            f"{request} would need {8 * n_floats / 2**30:,.1f} GiB of memory, and the limit on "
            f"this machine is {memory_limit() / 2**30:,.1f} GiB. {cure}"
        )


def optional_module(name: str, feature: str) -> Any:
    """Import a package that only some features need."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}. Install it: pip install {package}"
        ) from error


class Text(str):
    """A string that a console or notebook shows as it would print."""

    def __repr__(self) -> str:
        return str(self)
