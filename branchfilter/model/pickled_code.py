"""Functions that are pickled by value, whose byte code only one version of Python can run."""

from __future__ import annotations

import os
import pickletools
import sys
from types import FunctionType

PYTHON = "{}.{}".format(*sys.version_info)
#: For pickles that do not name their Python. The releases that wrote them were made for 3.11.
_SETTING, _USUAL = "BRANCHFILTER_PICKLED_BY", "3.11"


def require_same_python(payload: bytes, python: str | None) -> None:
    """Refuse a pickle with code from another Python, which would crash the interpreter."""
    writer = python or os.environ.get(_SETTING, "").strip() or _USUAL
    if writer == PYTHON or not _has_code(payload):
        return
    doubt = (
        f" The pickle is too old to name its Python, so {writer} was assumed. If you are sure that "
        f"{PYTHON} wrote it, set the environment variable {_SETTING}={PYTHON}."
    )
    raise ValueError(
        f"This pickle holds a model's functions as code for Python {writer}, which Python {PYTHON} "
        f"cannot run. Open it with Python {writer} and call save_state; then build the model here, "
        "and call load_state. A pickle suits any Python only if its functions can be imported "
        f"from a module, as lambdas cannot.{doubt * (python is None)}"
    )


def _has_code(payload: bytes) -> bool:
    """Return whether a pickle names `types.CodeType`, which it needs to rebuild a function."""
    return any(argument == "CodeType" for _, argument, _ in pickletools.genops(payload))


def without_annotations(function: FunctionType) -> FunctionType:
    """Return a copy of a function that has none."""
    bare = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    for name in ("__name__", "__qualname__", "__module__", "__doc__", "__kwdefaults__", "__dict__"):
        setattr(bare, name, getattr(function, name))
    return bare
