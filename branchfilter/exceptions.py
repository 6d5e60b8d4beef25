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


@contextmanager
def holding_warnings() -> Iterator[list[Notice]]:
    """Collect this package's warnings in a list. Unlike `catch_warnings`, it is thread-safe."""
    notices: list[Notice] = []
    with _held.set_to(notices):
        yield notices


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
