"""A posterior that is a normal distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from .._checks import Array
from .._linalg import semidefinite_cholesky
from ..model.state_space import StateSpace
from . import circle
from .posterior import Posterior


def normal_quantiles(mean: Array, std: Array, levels: Array, angles: Sequence[int]) -> Array:
    """Return quantiles of normals, wrapped in `angles`. The levels' axis goes before (..., n)."""
    levels = levels.reshape(levels.shape + (1,) * (std.ndim - 1))
    distances = np.where(std > 0, special.ndtri(levels)[..., None], 0.0)
    distances *= std
    for i in angles:
        distances[..., i] = circle.normal_quantile(levels, std[..., i])
    distances += mean
    return distances


class GaussianPosterior(Posterior):
    """The `Posterior` of the Kalman estimators. Its angles are wrapped normals."""

    def __init__(self, time: Any, mean: Array, covariance: Array, space: StateSpace) -> None:
        super().__init__(time, circle.wrapped(mean, space.angles), covariance, space.names)
        self._angles = space.angles

    def _mode(self) -> Array:
        return self.mean

    def _quantile(self, levels: Array) -> Array:
        return normal_quantiles(self.mean, self.std, levels, self._angles)

    def _cdf(self, points: Array, position: int) -> Array:
        distance, std = np.asarray(points - self.mean[position]), self.std[position]
        if std and position in self._angles:
            return circle.normal_cdf(distance, std)[()]
        return np.asarray(special.ndtr(distance / std) if std else np.heaviside(distance, 1))[()]

    def _density(self, points: Array, position: int) -> Array:
        distance, std = np.asarray(points - self.mean[position]), self.std[position]
        if position in self._angles:
            return circle.normal_density(distance, std)[()]
        return np.asarray(stats.norm.pdf(distance, scale=std))[()]

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._placed(rng.standard_normal((size, len(self.mean))))

    def _points(self) -> tuple[Array, Array]:
        # Sobol points, centred in their cells: an error near 1e-4 in a probability, and no seed.
        uniforms = stats.qmc.Sobol(len(self.mean), scramble=False).random_base2(14) + 2.0**-15
        return self._placed(special.ndtri(uniforms)), np.ones(len(uniforms))

    def _placed(self, normals: Array) -> Array:
        return self.mean + normals @ semidefinite_cholesky(self.covariance).T
