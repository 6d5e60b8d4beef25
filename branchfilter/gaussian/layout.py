"""The positions that Python and the compiled Gaussian filter share."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from .._engine.layout import end_to_end


class KernelLayout(NamedTuple):
    """The parts of a `BackwardKernel`, end to end. Saved states hold them in this order."""

    after: slice
    shift: slice
    slopes: slice
    covariance: slice
    shrink: slice

    @classmethod
    @cache
    def of(cls, n: int) -> KernelLayout:
        """Return the layout for a state of n components."""
        return cls(*end_to_end(0, n + n * n, n, n * n, n * n, 1))


class FieldRows(NamedTuple):
    """The rows that a `FieldTape` reads."""

    state: slice
    difference_steps: slice
    covariance: slice

    @classmethod
    @cache
    def of(cls, n: int) -> FieldRows:
        """Return the layout for a state of n components."""
        return cls(*end_to_end(0, n, n, n * n))
