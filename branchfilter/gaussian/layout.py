"""The positions that Python and the compiled Gaussian filter share."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from .._engine.layout import end_to_end


class KernelLayout(NamedTuple):
    """The parts of a row's backward kernel, end to end. Saved states hold them in this order.

    The standardised state u before the row is `shift` + `slopes` u after it + independent noise.
    The truncated filter also multiplies the covariance of this and all older noise by `shrink`.
    """

    after: slice  # the filter's mean, then its factor
    shift: slice
    slopes: slice
    covariance: slice
    shrink: slice

    @classmethod
    @cache
    def of(cls, n: int) -> KernelLayout:
        """Return the layout for a state of n components."""
        return cls(*end_to_end(0, n + n * n, n, n * n, n * n, 1))

    @property
    def link(self) -> slice:
        """All but the belief after the row."""
        return slice(self.shift.start, self.shrink.stop)


class ConditionalLayout(NamedTuple):
    """A vector as `mean` + `slopes` u + noise, end to end; u is the present state's."""

    mean: slice
    slopes: slice
    covariance: slice

    @classmethod
    @cache
    def of(cls, n: int) -> ConditionalLayout:
        """Return the layout for a state of n components."""
        return cls(*end_to_end(0, n, n * n, n * n))


class HistoryLayout(NamedTuple):
    """What a filter remembers beside its belief, end to end. Saved states hold it in this order."""

    largest: slice  # that each component of the mean has been, which bounds its rounding
    noisiest: slice  # the most noise that one row has added to each, likewise
    transient: slice  # how far lone outliers still displace the mean, in columns of the factor
    discount: slice  # how many sd of an innovation are put down to that
    cooldown: slice  # the rows to go until an outlier counts as lone again
    evidence: slice  # the CUSUMs; for each measured component: above, below and scattered

    @classmethod
    @cache
    def of(cls, n: int, m: int) -> HistoryLayout:
        """Return the layout for a state of n components and a measurement of m."""
        return cls(*end_to_end(0, n, n, n, 1, 1, 3 * m))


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
