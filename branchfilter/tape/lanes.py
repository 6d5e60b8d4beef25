"""Watch a call on whole arrays for anything that lets one lane affect another."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from types import FrameType
from typing import Any

import numpy as np

from .branches import branches_on
from .frames import (
    Owner,
    describe_call,
    has_branches,
    home_of,
    is_dispatcher,
    module_of,
    owner,
    watched,
)

#: NumPy functions that take whole arrays and return something that holds none of their numbers.
_ABOUT_FORM = {"shape", "ndim", "size", "isscalar", "iterable", "isrealobj", "iscomplexobj"}


class LaneWatch:
    """Watches one call, in which arrays have an axis of `n_lanes` trajectories.

    `mixing` says how the call mixed them, if it did. `could_differ` tells whether the user's code
    has branches, so that another call might do something else.
    """

    def __init__(self, function: Any, n_lanes: int, shared: Iterable[Any]) -> None:
        self.mixing = ""
        self.could_differ = False
        self._home = home_of(function)
        self._n_lanes = n_lanes
        self._shared = list(shared)
        self._is_inside = False

    def run(self, call: Callable[[], Any]) -> Any:
        """Return `call()`."""
        return watched(call, self._on_call)

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        whose = owner(module_of(frame), self._home)
        caller = owner(module_of(frame.f_back), self._home)
        if whose is Owner.USER:
            # What np.vectorize and the like call on single numbers may branch as it likes.
            if caller is not Owner.FOREIGN or self._has_lanes(list(frame.f_locals.values())):
                self._check_branches(frame)
                if frame.f_code.co_exceptiontable:
                    frame.f_trace_lines = False
                    return self._on_error
        elif (
            whose is Owner.FOREIGN
            and caller is not Owner.FOREIGN
            and frame.f_code.co_name not in _ABOUT_FORM
            and self._has_lanes(list(frame.f_locals.values()))
        ):
            if not is_dispatcher(frame):
                frame.f_trace_lines = False
                return partial(self._on_return, describe_call(frame))
            if frame.f_code.co_name in ("dot", "vdot", "inner"):
                self._check_product(frame)
        return None

    def _check_branches(self, frame: FrameType) -> None:
        if has_branches(frame.f_code):
            self.could_differ = True
            varying = [name for name, value in frame.f_locals.items() if self._varies(value)]
            if branches_on(frame.f_code, frozenset(varying)):
                self.mixing = "it branches on a value (if, and, or, while); use np.where, & or |"
        self._is_inside = True

    def _on_error(self, frame: FrameType, event: str, error: Any) -> None:
        # An `except` is a branch too: one lane's error would send all of them there.
        if event == "exception" and error[0] not in (StopIteration, GeneratorExit):
            self.mixing = self.mixing or "on whole arrays it meets an error that it may catch"

    def _on_return(self, name: str, frame: FrameType, event: str, result: Any) -> None:
        is_numbers = isinstance(result, np.ndarray | np.generic | float | int | tuple)
        if event == "return" and is_numbers and not self._has_lanes(result):
            self._reduces(name)

    def _check_product(self, frame: FrameType) -> None:
        # These are compiled, so their result cannot be seen. They sum over the last axis of `a`.
        a, b = frame.f_locals["a"], frame.f_locals["b"]
        name = frame.f_code.co_name
        if name == "vdot" or (np.shape(a)[-1:] == (self._n_lanes,) and np.ndim(b)):
            self._reduces(f"numpy.{name}")

    def _reduces(self, name: str) -> None:
        self.mixing = self.mixing or (
            f"on whole arrays its call of {name} would combine trajectories; to combine the "
            "components of x, pass axis=0"
        )

    def _varies(self, value: Any) -> bool:
        # A helper may be handed one lane's number, which looks like any other NumPy scalar.
        is_scalar = self._is_inside and isinstance(value, np.generic)
        return self._has_lanes(value) or (is_scalar and all(value is not s for s in self._shared))

    def _has_lanes(self, value: Any, depth: int = 4) -> bool:
        if isinstance(value, dict):
            value = list(value.values())
        if isinstance(value, list | tuple):
            return depth > 0 and any(self._has_lanes(part, depth - 1) for part in value)
        shape = getattr(value, "shape", ())
        return isinstance(shape, tuple) and any(n and n % self._n_lanes == 0 for n in shape)
