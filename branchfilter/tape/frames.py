"""Watch the Python calls that a model's function makes, and tell whose code each one is."""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable
from enum import Enum, auto
from functools import cache, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from types import CodeType, FrameType
from typing import Any

_ROOT = __name__.partition(".")[0]
#: Packages that are foreign even to a function that comes from them.
LIBRARIES = ("numpy", "scipy", "pandas")
#: Our own modules that a traced call may go through.
_PASSING_ON = ("model.", "compiler.", "_checks", "_cgroups", "_linalg")


class Owner(Enum):
    """Whose code a frame runs."""

    TRACER = auto()
    #: Python's own library and the rest of ours, which only pass values on.
    NEUTRAL = auto()
    #: A package with compiled parts, where a value can vanish from sight.
    FOREIGN = auto()
    USER = auto()


def home_of(function: Any) -> str:
    """Return the package that a function comes from."""
    return str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]


def module_of(frame: FrameType | None) -> str:
    """Return the name of the module that a frame's code is in."""
    return str(frame.f_globals.get("__name__")) if frame else ""


@cache
def owner(module: str, home: str) -> Owner:
    """Return whose code a module is, for a function that comes from the package `home`."""
    package = module.partition(".")[0]
    if module.startswith(f"{_ROOT}.tape."):
        return Owner.TRACER
    if package in LIBRARIES:
        return Owner.FOREIGN
    if package == _ROOT and module.partition(".")[2].startswith(_PASSING_ON):
        return Owner.NEUTRAL
    if package in (home, _ROOT):
        return Owner.USER
    if package in sys.stdlib_module_names:
        return Owner.NEUTRAL
    parts = [part for name, part in sys.modules.copy().items() if name.startswith(f"{package}.")]
    files = [str(getattr(part, "__dict__", {}).get("__file__")) for part in parts]
    is_compiled = any(file.endswith(tuple(EXTENSION_SUFFIXES)) for file in files)
    return Owner.FOREIGN if is_compiled else Owner.USER


def is_dispatcher(frame: FrameType) -> bool:
    """Return whether this is NumPy looking for arguments that override a function."""
    module = module_of(frame)
    # Where the function is compiled, its dispatcher has the function's name.
    return module == "numpy._core.multiarray" or (
        module.startswith("numpy.") and "dispatcher" in frame.f_code.co_name
    )


def describe_call(frame: FrameType) -> str:
    """Return a short name for the foreign code that a frame runs."""
    package, _, inner = module_of(frame).partition(".")
    if package == "scipy":
        return f"scipy.{inner.partition('.')[0]}"
    return f"{package}.{frame.f_code.co_qualname.lstrip('_')}"


@lru_cache(maxsize=1024)
def has_branches(code: CodeType) -> bool:
    """Return whether code has a conditional jump or an exception handler."""
    return bool(code.co_exceptiontable) or any(
        "_IF_" in instruction.opname for instruction in dis.get_instructions(code)
    )


def watched(call: Callable[[], Any], on_call: Callable[[FrameType, str, Any], Any]) -> Any:
    """Return `call()`, with `on_call` as this thread's trace function in the meantime."""

    def run() -> Any:
        # Python 3.12 reports single instructions only if some frame has asked beforehand.
        sys._getframe().f_trace_opcodes = True
        before = sys.gettrace()
        sys.settrace(on_call)
        try:
            return call()
        finally:
            sys.settrace(before)

    return sys.call_tracing(run, ())  # tracing is otherwise off at a debugger's prompt
