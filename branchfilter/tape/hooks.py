"""Let the listed methods of SciPy's objects take tracers.

SciPy has no protocol for this, and a function can reach such an object in any number of ways. So
while a function that needs it is traced, the methods' classes hold a hook in their place. A hook
hands SciPy's own method to every thread but the one that traces.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from types import FunctionType, MethodType
from typing import Any

from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from .._per_thread import PerThread
from . import distributions, multivariate
from .families import FAMILIES
from .interpolation import on_grid
from .refusals import SciPyError
from .tracers import holds_tracer

_is_tracing = PerThread(False)
_lock = threading.Lock()
_n_tracing = 0
if hasattr(os, "register_at_fork"):  # a child must not inherit the lock from a thread that it lacks
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class _Hook:
    """Takes the place of one method, in the class that defines it."""

    def __init__(self, owner: type, name: str, record: Callable[..., Any]) -> None:
        self.owner, self.name = owner, name
        self.original = original = vars(owner)[name]

        @wraps(original)
        def traced(instance: Any, /, *args: Any, **options: Any) -> Any:
            if not holds_tracer([args, options]):
                return original(instance, *args, **options)
            if not type(instance).__module__.startswith("scipy."):  # it may override anything
                raise SciPyError(f"a subclass of {owner.__name__}")
            return record(instance, *args, **options)

        self.traced = traced

    def __get__(self, instance: Any, kind: type | None = None) -> Any:
        return (self.traced if _is_tracing.value else self.original).__get__(instance, kind)


def _listed() -> Iterator[tuple[type, str, Callable[..., Any]]]:
    yield RegularGridInterpolator, "__call__", on_grid
    frozen_kinds = type(stats.norm()), type(stats.poisson(1))
    for method in distributions.METHODS:
        for name in FAMILIES:
            yield type(getattr(stats, name)), method, partial(distributions.call_unfrozen, method)
        for kind in frozen_kinds:
            yield kind, method, partial(distributions.call_frozen, method)
    for method in ("__call__", "freeze"):
        yield type(stats.norm), method, distributions.Frozen
        yield type(stats.poisson), method, distributions.Frozen
    normal = stats.multivariate_normal
    yield type(normal), "__call__", multivariate.freeze
    for method in ("logpdf", "pdf"):
        yield type(normal), method, partial(multivariate.call_unfrozen, method)
        yield type(normal()), method, partial(multivariate.call_frozen, method)


@cache
def _hooks() -> dict[Any, _Hook]:
    """Return the hooks, by the functions that they replace."""
    found = {}
    for kind, name, record in _listed():
        owner = next((base for base in kind.__mro__ if name in vars(base)), None)
        if owner is not None and isinstance(vars(owner)[name], FunctionType):
            found[vars(owner)[name]] = _Hook(owner, name, record)
    return found


@contextmanager
def scipy_hooked() -> Iterator[None]:
    """Make the listed methods record their calls in this thread."""
    global _n_tracing
    with _lock:
        for hook in () if _n_tracing else _hooks().values():
            setattr(hook.owner, hook.name, hook)
        _n_tracing += 1
    try:
        with _is_tracing.set_to(True):
            yield
    finally:
        with _lock:
            _n_tracing -= 1
            for hook in () if _n_tracing else _hooks().values():
                setattr(hook.owner, hook.name, hook.original)


def rebound(value: Any) -> Any:
    """Return a method that was looked up beforehand, as `stats.norm.logpdf`, with its hook."""
    if type(value) is MethodType and _is_tracing.value and (hook := _hooks().get(value.__func__)):
        return MethodType(hook.traced, value.__self__)
    return value
