"""Copy a function so that it sees other values under the names that it uses."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from types import CellType, CodeType, FunctionType
from typing import Any

#: Packages whose functions are never copied, even if the model's own function is one of them.
LIBRARIES = ("numpy", "scipy", "pandas")


def home_of(function: Any) -> str:
    """Return the package that a function comes from."""
    return str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]


@cache
def is_library(package: str, home: str) -> bool:
    """Return whether a package has compiled parts, and is not the function's `home`."""
    if package in LIBRARIES or package == home:
        return package in LIBRARIES
    parts = [part for name, part in sys.modules.copy().items() if name.startswith(f"{package}.")]
    files = [str(getattr(part, "__dict__", {}).get("__file__")) for part in parts]
    return any(file.endswith(tuple(EXTENSION_SUFFIXES)) for file in files)


def copy_function(function: FunctionType, replace: Callable[[Any], Any]) -> FunctionType:
    """Return a copy in which `replace` has been applied to each global and enclosed variable."""
    namespace = dict(function.__globals__)
    for name in _names(function.__code__) & namespace.keys():
        namespace[name] = replace(namespace[name])
    closure = tuple(CellType(replace(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(
        function.__code__, namespace, function.__name__, function.__defaults__, closure
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
