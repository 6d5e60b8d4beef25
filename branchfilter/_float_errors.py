"""Keep a caller's `np.seterr` or `np.errstate` from stopping sound arithmetic.

Weights and densities underflow as a matter of course, and an overflow is found and explained after
the fact. So every public call runs with NumPy's defaults, but for what the caller has silenced.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .tape.traps import error_settings

_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_SPECIAL_METHODS = ("__repr__", "_repr_html_")


@functools.lru_cache(maxsize=8)
def _corrections(token: object) -> dict[str, Any]:
    present = dict(np.geterr())
    return {kind: how for kind, how in _DEFAULTS.items() if present[kind] not in (how, "ignore")}


def _shielded(function: Any) -> Callable[..., Any]:
    """Return a wrapper with the function's own arguments, which is far quicker than `*args`."""

    def corrected(*arguments: Any, **keywords: Any) -> Any:
        if not (corrections := _corrections(error_settings(None))):
            return function(*arguments, **keywords)
        with np.errstate(**corrections):
            return function(*arguments, **keywords)

    bare = [
        each.replace(default=each.empty, annotation=each.empty)
        for each in inspect.signature(function, follow_wrapped=False).parameters.values()
    ]
    passed = (f"{each}={each}" if each.kind is each.KEYWORD_ONLY else str(each) for each in bare)
    source = (
        f"def call{inspect.Signature(bare)}:"
        f"return (_plain if _settings(None) is None else _corrected)({', '.join(passed)})"
    )
    scope = {"_plain": function, "_corrected": corrected, "_settings": error_settings}
    # Under a name within the package, so that warnings still point at the caller.
    exec(compile(source, f"{__file__} (wrapper)", "exec"), scope)
    call = scope["call"]
    call.__defaults__, call.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    return functools.wraps(function)(call)


def _shield_members(kind: type) -> None:
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        if inspect.isfunction(member):
            setattr(kind, name, _shielded(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(kind, name, member.getter(_shielded(member.fget)))


def shield_all(namespace: dict[str, Any], names: Iterable[str]) -> None:
    """Shield a module's public functions, and the methods and properties of its classes."""
    kinds: set[type] = set()
    for name in names:
        value = namespace[name]
        if inspect.isfunction(value):
            # In its own module too, where pickle looks for it.
            namespace[name] = value.__globals__[name] = _shielded(value)
        elif inspect.isclass(value):
            kinds.update(value.__mro__)
    for kind in kinds:
        if kind.__module__.startswith(f"{__package__}."):
            _shield_members(kind)
