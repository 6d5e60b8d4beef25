"""Ignore warnings in one thread while a function is tried, and see the filters that it sets."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from .._per_thread import PerThread

_is_ignoring = PerThread(False)
_HAS_CONTEXT_FILTERS = getattr(sys.flags, "context_aware_warnings", False)


class _MatchesWhileIgnoring(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_ignoring.value


class _IgnoredWarning(Warning, metaclass=_MatchesWhileIgnoring):
    """As a filter's category, this matches all warnings within `ignoring_warnings`, else none."""


def mark_filters() -> None:
    """Put the filter of `ignoring_warnings` first, so that any before it are known to be newer."""
    # Each change of the filters makes Python repeat the warnings that it has already shown.
    is_first = [each[2] for each in warnings.filters[:1]] == [_IgnoredWarning]
    if not is_first or _HAS_CONTEXT_FILTERS:
        warnings.simplefilter("ignore", _IgnoredWarning)


def warn_if_heeded(message: str, category: type[Warning]) -> None:
    """Give a warning that only a filter set since `mark_filters` can show or raise."""
    with _is_ignoring.set_to(True):
        warnings.warn(message, category, stacklevel=3)


def heeds_warnings(category: type[Warning]) -> bool:
    """Return whether a filter set since `mark_filters` may show or raise such warnings."""
    if _HAS_CONTEXT_FILTERS:  # these cannot be read, only tried
        try:
            warn_if_heeded("invalid value encountered in a trial of the filters", category)
        except category:
            return True
        return False
    for action, _, filtered, _, _ in warnings.filters:
        if filtered is _IgnoredWarning:
            break
        if action != "ignore" and issubclass(category, filtered):
            return True
    return False


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore all warnings in this thread. `catch_warnings` would ignore those of others too."""
    mark_filters()
    with _is_ignoring.set_to(True):
        yield
