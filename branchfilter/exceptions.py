"""The warnings and errors that have classes of their own. Other bad input is a ValueError."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import sklearn
from sklearn import exceptions

from ._per_thread import PerThread


class BranchFilterWarning(UserWarning):
    """The base class of all warnings from this package."""


class DataWarning(BranchFilterWarning):
    """The data could be read in another way, which may be the one that was meant."""


class ModelWarning(BranchFilterWarning):
    """The model runs, but seems not to say what was meant."""


class CollapseWarning(BranchFilterWarning):
    """A measurement left nearly all the weight on a few trajectories."""


class OutlierWarning(BranchFilterWarning):
    """A measurement is all but impossible under the model, as a code such as -9999 would be."""


class LostTrackWarning(BranchFilterWarning):
    """The measurements keep missing what a nonlinear or an ensemble Kalman filter predicts."""


class AngleWarning(BranchFilterWarning):
    """An angle seems to be in degrees, or is read from a state that is not declared circular."""


class AncestryWarning(BranchFilterWarning):
    """An estimate rests on few distinct ancestors, however many trajectories there are."""


class ConvergenceWarning(BranchFilterWarning, exceptions.ConvergenceWarning):
    """A search for parameters did not converge, or stopped on a bound."""


class RateBoundWarning(BranchFilterWarning):
    """The event rate |λ| passed what a rule can follow, so the data were under-used."""


class SlowFunctionWarning(BranchFilterWarning):
    """A model function has to be called from Python once for each trajectory."""


class MemoryLimitError(MemoryError, ValueError):
    """A request needs more memory than the machine has."""


#: A warning that has yet to be given.
Notice: TypeAlias = tuple[type[BranchFilterWarning], str]


_held: PerThread[list[Notice] | None] = PerThread(None)
_is_ignoring = PerThread(False)
_HAS_CONTEXT_FILTERS = getattr(sys.flags, "context_aware_warnings", False)


@contextmanager
def holding_warnings() -> Iterator[list[Notice]]:
    """Collect this package's warnings in a list. Unlike `catch_warnings`, it is thread-safe."""
    notices: list[Notice] = []
    with _held.set_to(notices):
        yield notices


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


def warn(message: str, category: type[BranchFilterWarning]) -> None:
    """Warn at the user's own line, however deep the call that noticed."""
    if (held := _held.value) is not None:
        held.append((category, message))
        return
    inside = tuple(os.path.dirname(path) + os.sep for path in (__file__, sklearn.__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
