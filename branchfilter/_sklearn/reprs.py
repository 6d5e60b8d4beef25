"""Print an object by its arguments, as scikit-learn does, but within a screen.

Long lists are cut, big arrays give their shape, and nothing shows its address.
"""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Text, parameters_of

_WIDTH = 88
_INDENT = "    "
_MOST_ITEMS, _MOST_KEYS, _MOST_CHARACTERS, _DEEPEST = 9, 16, 60, 8


class _Group(NamedTuple):
    """Brackets around parts, each with the text that goes before it, such as ``name=``."""

    opening: str
    parts: list[tuple[str, _Group | str]]
    closing: str
    is_packed: bool = True  # whether parts may share a line, once the whole needs several

    def __str__(self) -> str:
        return f"{self.opening}{', '.join(f'{a}{b}' for a, b in self.parts)}{self.closing}"


def short(value: Any) -> str:
    """Return a value on one line."""
    return str(_outline(value, 0))


def as_call(name: str, arguments: Mapping[str, Any]) -> str:
    """Return ``name(key=value, ...)``, on several lines if it needs them."""
    return "\n".join(_lines("", _call(name, (), arguments, 0), "", ""))


def is_default(value: Any, default: Any) -> bool:
    """Return whether an argument reads the same as its default."""
    return type(value) is type(default) and repr(value) == repr(default)


def _lines(label: str, part: _Group | str, indent: str, end: str) -> list[str]:
    whole = f"{indent}{label}{part}{end}"
    if isinstance(part, str) or len(whole) <= _WIDTH:
        return [whole]
    lines, has_room = [f"{indent}{label}{part.opening}"], False
    for each in part.parts:
        own = _lines(*each, indent + _INDENT, ",")
        if has_room and len(own) == 1 and len(joined := f"{lines[-1]} {own[0].lstrip()}") <= _WIDTH:
            lines[-1] = joined
        else:
            lines += own
        has_room = part.is_packed and len(own) == 1
    return [*lines, f"{indent}{part.closing}{end}"]


def _call(name: str, positional: Any, named: Mapping[str, Any], depth: int) -> _Group:
    labelled = [("", each) for each in positional] + [(f"{k}=", v) for k, v in named.items()]
    return _Group(f"{name}(", [(k, _outline(v, depth + 1)) for k, v in labelled], ")", False)


def _outline(value: Any, depth: int) -> _Group | str:
    if depth > _DEEPEST:
        return "..."
    if isinstance(value, Text):
        return value
    if hasattr(type(value), "_shown_arguments"):
        return _call(type(value).__name__, (), value._shown_arguments(), depth)
    if isinstance(value, Mapping):
        parts = [(f"{short(k)}: ", _outline(v, depth + 1)) for k, v in _ends(value.items(), True)]
        return _Group("{", _with_gap(parts, len(value)), "}")
    if type(value) in (list, tuple):
        parts = [("", _outline(each, depth + 1)) for each in _ends(value, False)]
        brackets = ("[", "]") if type(value) is list else ("(", ",)" if len(value) == 1 else ")")
        return _Group(brackets[0], _with_gap(parts, len(value)), brackets[1])
    if isinstance(value, functools.partial):
        return _call("partial", (value.func, *value.args), value.keywords, depth)
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen distribution of SciPy's
        return _call(value.dist.name, value.args, value.kwds, depth)
    if type(value).__name__ in ("multivariate_normal_frozen", "multivariate_t_frozen"):
        names = ("mean", "cov") if hasattr(value, "cov") else ("loc", "shape", "df")
        named = {name: getattr(value, name) for name in names}
        return _call(type(value).__name__.removesuffix("_frozen"), (), named, depth)
    if isinstance(shape := getattr(value, "shape", None), tuple) and shape:
        if (
            isinstance(value, np.ndarray)
            and value.size <= _MOST_ITEMS
            and value.dtype.kind in "biuf"
        ):
            text = np.array2string(value, separator=", ", precision=4)
            return re.sub(r"(?<=\[) | (?=[],])", "", " ".join(text.split()))
        kind = "array" if isinstance(value, np.ndarray) else type(value).__name__
        return f"<{kind} of shape {shape}>"
    return _cut(_plain(value))


def _ends(items: Any, are_named: bool) -> list[Any]:
    """Return all of a few items, or the first ones and the last of many."""
    listed = list(items)
    most, kept = (_MOST_KEYS, _MOST_KEYS - 2) if are_named else (_MOST_ITEMS, 3)
    return listed if len(listed) <= most else [*listed[:kept], listed[-1]]


def _with_gap(parts: list[Any], n_items: int) -> list[Any]:
    n_hidden = n_items - len(parts)
    return [*parts[:-1], ("", f"<{n_hidden:,} more>"), parts[-1]] if n_hidden else parts


def _plain(value: Any) -> str:
    if inspect.isfunction(value) or inspect.ismethod(value):
        name = getattr(value, "__name__", "method").strip("<>_")
        try:
            return f"<{name}({', '.join(parameters_of(value))})>"
        except (TypeError, ValueError):  # it wraps a built-in
            return f"<{name}>"
    if type(value).__repr__ is object.__repr__:
        return f"<{type(value).__name__}>"
    text = str(value) if isinstance(value, np.number) else repr(value)
    return text if isinstance(value, str) else re.sub(r" at 0x\w+", "", " ".join(text.split()))


def _cut(text: str) -> str:
    return (
        text if len(text) <= _MOST_CHARACTERS else f"{text[: _MOST_CHARACTERS - 5]}...{text[-2:]}"
    )
