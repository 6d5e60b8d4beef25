"""What a Gaussian smoother remembers of earlier nodes. See `smoothing.Window`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .solver import BackwardKernel, GaussianState

#: How much rounding errors may grow before the differential form starts afresh.
_MOST_GROWTH = 1e5


class Conditional(NamedTuple):
    """A vector, or a stack of them, as `mean` + `slopes` u + noise; u is the present state's."""

    mean: Array
    slopes: Array
    covariance: Array

    @classmethod
    def of_present(cls, belief: GaussianState) -> Conditional:
        """Return the conditional of the present state itself."""
        return cls(belief.mean, belief.factor, np.zeros_like(belief.factor))

    def through(self, kernel: BackwardKernel) -> Conditional:
        """Return the conditional one row later: Demin's fixed-point equations over one interval."""
        added = self.slopes @ kernel.covariance @ self.slopes.swapaxes(-1, -2)
        covariance = kernel.shrink * (self.covariance + added)
        return Conditional(
            self.mean + self.slopes @ kernel.shift, self.slopes @ kernel.slopes, covariance
        )

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance, given all data so far."""
        covariance = self.slopes @ self.slopes.T + self.covariance
        return self.mean, (covariance + covariance.T) / 2


class FixedPointBank(NamedTuple):
    """One fixed-point smoother for each node."""

    nodes: Conditional

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""
        return "bank"

    @classmethod
    def of_present(cls, belief: GaussianState) -> FixedPointBank:
        """Return the window whose one node is the present."""
        return cls(Conditional(*(part[None] for part in Conditional.of_present(belief))))

    def moved(self, kernel: BackwardKernel, adds_node: bool, n_dropped: int) -> FixedPointBank:
        """Return the window one row later."""
        nodes = self.nodes.through(kernel)
        if adds_node:
            pairs = zip(nodes, FixedPointBank.of_present(kernel.after).nodes, strict=True)
            nodes = Conditional(*map(np.concatenate, pairs))
        return FixedPointBank(Conditional(*(part[n_dropped:] for part in nodes)))

    def read(self, first: int, last: int) -> Iterator[tuple[Array, Array]]:
        """Yield the moments of some nodes."""
        for index in range(first, last):
            yield Conditional(*(part[index] for part in self.nodes)).moments()

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays."""
        return self.nodes._asdict()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> FixedPointBank:
        """Return the window that gave the arrays."""
        return cls(Conditional(*(arrays[name] for name in Conditional._fields)))


class FixedLagEquations(NamedTuple):
    """Demin's fixed-lag equations: only the oldest node is smoothed, and it moves with time.

    Moving it on undoes the oldest kernel, and that is the unstable term of those equations. So
    the growth of rounding errors is tracked, and a fixed-point smoother restarts them.
    """

    oldest: GaussianState
    kernels: tuple[BackwardKernel, ...]
    standardised: Conditional  # the oldest node's u
    growth: float

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""
        return "differential"

    @classmethod
    def of_present(cls, belief: GaussianState) -> FixedLagEquations:
        """Return the window whose one node is the present."""
        return cls(belief, (), _composed((), len(belief.mean)), 1.0)

    def moved(self, kernel: BackwardKernel, adds_node: bool, n_dropped: int) -> FixedLagEquations:
        """Return the window one row later."""
        kernels, conditional, growth = (
            (*self.kernels, kernel),
            self.standardised.through(kernel),
            self.growth,
        )
        for k, undone in enumerate(kernels[:n_dropped]):
            left, scales, right = np.linalg.svd(undone.slopes)
            growth /= max(scales[-1], 1e-100) ** 2
            if growth > _MOST_GROWTH:
                conditional, growth = _composed(kernels[n_dropped:], len(scales)), 1.0
                break
            inverse = (right.T / scales) @ left.T
            shrunk = undone.covariance * np.prod([later.shrink for later in kernels[k:]])
            conditional = Conditional(
                inverse @ (conditional.mean - undone.shift),
                inverse @ conditional.slopes,
                inverse @ (conditional.covariance - shrunk) @ inverse.T,
            )
        oldest = kernels[n_dropped - 1].after if n_dropped else self.oldest
        return FixedLagEquations(oldest, kernels[n_dropped:], conditional, growth)

    def read(self, first: int, last: int) -> Iterator[tuple[Array, Array]]:
        """Yield the moments of some nodes."""
        if (first, last) == (0, 1):
            yield _unstandardised(self.oldest, *self.standardised.moments())
        elif first < last:
            yield from smooth_backwards(self.oldest, self.kernels)[first:last]

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays."""
        kernels = np.array([kernel.packed() for kernel in self.kernels])
        own = {"oldest": self.oldest.packed, "links": kernels, "growth": np.asarray(self.growth)}
        return self.standardised._asdict() | own

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> FixedLagEquations:
        """Return the window that gave the arrays."""
        conditional = Conditional(*(arrays[name] for name in Conditional._fields))
        kernels = tuple(
            BackwardKernel.unpacked(row, len(conditional.mean)) for row in arrays["links"]
        )
        return cls(
            GaussianState(arrays["oldest"], np.inf), kernels, conditional, arrays["growth"].item()
        )


def smooth_backwards(
    start: GaussianState, kernels: Sequence[BackwardKernel]
) -> list[tuple[Array, Array]]:
    """Return the moments at the start and after each kernel, given all of them."""
    n = len(start.mean)
    mean, covariance, shrink = np.zeros(n), np.eye(n), 1.0
    found = []
    for kernel in reversed(kernels):
        found.append(_unstandardised(kernel.after, mean, covariance))
        shrink *= kernel.shrink
        mean = kernel.shift + kernel.slopes @ mean
        covariance = kernel.slopes @ covariance @ kernel.slopes.T + shrink * kernel.covariance
    return [_unstandardised(start, mean, covariance), *reversed(found)]


def _composed(kernels: Sequence[BackwardKernel], n: int) -> Conditional:
    return reduce(
        Conditional.through, kernels, Conditional(np.zeros(n), np.eye(n), np.zeros((n, n)))
    )


def _unstandardised(belief: GaussianState, mean: Array, covariance: Array) -> tuple[Array, Array]:
    factor = belief.factor
    covariance = factor @ covariance @ factor.T
    return belief.mean + factor @ mean, (covariance + covariance.T) / 2
