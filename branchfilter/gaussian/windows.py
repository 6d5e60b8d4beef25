"""What a Gaussian smoother remembers of earlier nodes. See `estimator.collectors.windows.Window`.

`moved` takes a table of kernels, and fills in the rows of `means`, (K, n), and `covariances`,
(K, n²), with the nodes that the moves read.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..estimator.collectors.windows import Moves
from ._windows import Smoothing
from .layout import ConditionalLayout, KernelLayout
from .solver import GaussianState

#: How much rounding errors may grow before the differential form starts afresh.
_MOST_GROWTH = 1e5


class FixedPointBank(NamedTuple):
    """One fixed-point smoother for each node."""

    nodes: Array  # a conditional in each row

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""
        return "bank"

    @classmethod
    def of_present(cls, belief: GaussianState) -> FixedPointBank:
        """Return the window whose one node is the present."""
        return cls(_without_noise(belief.mean, belief.factor)[None])

    def moved(
        self, kernels: Array, moves: Moves, means: Array, covariances: Array
    ) -> FixedPointBank:
        """Return the window some rows later."""
        room = np.empty((len(kernels) * moves.adds_nodes, self.nodes.shape[1]))
        nodes = np.concatenate([self.nodes, room])
        Smoothing(means.shape[1]).move_bank(
            nodes, kernels, moves.table, moves.adds_nodes, means, covariances
        )
        return FixedPointBank(nodes[moves.n_dropped :])

    def oldest_moments(self) -> tuple[Array, Array]:
        """Return the oldest node's mean and covariance, given all data so far."""
        return _moments(self.nodes[0], None)

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays."""
        return _unpacked(self.nodes)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> FixedPointBank:
        """Return the window that gave the arrays."""
        return cls(_packed(arrays, arrays["times"].shape))


class FixedLagEquations(NamedTuple):
    """Demin's fixed-lag equations: only the oldest node is smoothed, and it moves with time.

    Moving it on undoes the oldest kernel, and that is the unstable term of those equations. So
    the growth of rounding errors is tracked, and a fixed-point smoother restarts them.
    """

    oldest: Array  # the filter's belief there
    kernels: Array  # of the rows since
    standardised: Array  # the conditional of the oldest node's u
    growth: float

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""
        return "differential"

    @classmethod
    def of_present(cls, belief: GaussianState) -> FixedLagEquations:
        """Return the window whose one node is the present."""
        n = len(belief.mean)
        kernels = np.empty((0, KernelLayout.of(n).link.stop))
        return cls(belief.packed, kernels, _without_noise(np.zeros(n), np.eye(n)), 1.0)

    def moved(
        self, kernels: Array, moves: Moves, means: Array, covariances: Array
    ) -> FixedLagEquations:
        """Return the window some rows later."""
        n, kernels = means.shape[1], np.concatenate([self.kernels, kernels])
        places, undone = KernelLayout.of(n), kernels[: moves.n_dropped]
        left, scales, right = np.linalg.svd(undone[:, places.slopes].reshape(-1, n, n))
        gains = 1 / np.maximum(scales, 1e-100)
        inverses = np.ascontiguousarray((left * gains[:, None] @ right).mT)
        standardised = self.standardised.copy()
        growth = Smoothing(n).move_equations(
            standardised, self.growth, _MOST_GROWTH, self.oldest, kernels,
            inverses, gains[:, -1] ** 2, moves.table, means, covariances,
        )  # fmt: skip
        oldest = undone[-1, places.after] if len(undone) else self.oldest
        return FixedLagEquations(oldest, kernels[len(undone) :], standardised, growth)

    def oldest_moments(self) -> tuple[Array, Array]:
        """Return the oldest node's mean and covariance, given all data so far."""
        return _moments(self.standardised, self.oldest)

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays."""
        own = {"oldest": self.oldest, "links": self.kernels, "growth": np.asarray(self.growth)}
        return _unpacked(self.standardised) | own

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> FixedLagEquations:
        """Return the window that gave the arrays."""
        shape = len(arrays["times"]) - 1, KernelLayout.of(len(arrays["mean"])).link.stop
        oldest, kernels = (np.array(arrays[name], float, order="C") for name in ("oldest", "links"))
        return cls(oldest, kernels.reshape(shape), _packed(arrays, ()), arrays["growth"].item())


def _without_noise(mean: Array, slopes: Array) -> Array:
    return _packed({"mean": mean, "slopes": slopes, "covariance": np.zeros_like(slopes)}, ())


def _packed(parts: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
    """Return an array of conditionals of this shape, each with its parts end to end."""
    places = ConditionalLayout.of(parts["mean"].shape[-1])
    packed = np.empty((*shape, places.covariance.stop))
    for name, place in places._asdict().items():
        packed[..., place] = parts[name].reshape(packed[..., place].shape)
    return packed


def _unpacked(conditionals: Array) -> dict[str, Array]:
    n = _n_states(conditionals)
    mean, slopes, covariance = (conditionals[..., place] for place in ConditionalLayout.of(n))
    square = (*mean.shape, n)
    return {
        "mean": mean,
        "slopes": slopes.reshape(square),
        "covariance": covariance.reshape(square),
    }


def _n_states(conditionals: Array) -> int:
    return math.isqrt(conditionals.shape[-1] // 2)


def _moments(conditional: Array, belief: Array | None) -> tuple[Array, Array]:
    n = _n_states(conditional)
    mean, covariance = np.empty(n), np.empty((n, n))
    Smoothing(n).read(conditional, belief, mean, covariance.reshape(-1))
    return mean, covariance
