"""Notice a function that traps floating-point errors, by raising them or by heeding their warnings.

Its `except` is a branch on a value. A tracer never takes that branch, and on whole arrays one lane
would take it for all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import Context
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from .refusals import TracingError
from .warning_filters import heeds_warnings, mark_filters, warn_if_heeded

_TRAPPED = (
    "it branches on floating-point errors (np.errstate, or a filter of warnings); "
    "test the argument with np.where"
)


def _settings_reader() -> Callable[[None], object]:
    """Return a function that gives a token of NumPy's settings, or None if they were never set.

    `np.geterr` would add a tenth to a Kalman filter's row. Its context variable costs nothing.
    """
    context = Context()
    context.run(np.seterr, all="raise")
    return next(iter(context)).get if len(context) == 1 else lambda _: object()


error_settings = _settings_reader()


def _has_trap(settings: Mapping[str, Any]) -> bool:
    # By default SciPy raises when it is out of memory, which no value decides.
    return any(
        how in ("raise", "call", "log") for kind, how in settings.items() if kind != "memory"
    )


@lru_cache(maxsize=8)
def _numpy_traps(token: object) -> bool:
    return _has_trap(np.geterr())


def refuse_traps() -> None:
    """Refuse an operation under a trap. The call must begin with errors and warnings ignored."""
    if _numpy_traps(error_settings(None)) or heeds_warnings(RuntimeWarning):
        raise TracingError(_TRAPPED)


def refuse_special_traps(function: Any) -> None:
    """Do the same for SciPy's own settings, which are slow to read, if it is a ufunc of SciPy's."""
    is_special = isinstance(function, np.ufunc) and function.__name__ not in vars(np)
    if is_special and _has_trap(special.geterr()):
        raise TracingError(_TRAPPED)


class _Log:
    def write(self, text: str) -> None:
        warn_if_heeded(text.removeprefix("Warning: ").strip(), RuntimeWarning)


@contextmanager
def ignoring_untrapped_errors() -> Iterator[None]:
    """Ignore floating-point errors, but give NumPy's warnings to a filter set in the block."""
    mark_filters()
    with np.errstate(all="log", under="ignore", call=_Log()):
        yield
