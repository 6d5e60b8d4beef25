"""A posterior that is a normal distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from .._checks import Array
from .._linalg import semidefinite_cholesky
from ..model.state_space import StateSpace
from .posterior import Posterior


class GaussianPosterior(Posterior):
    """The `Posterior` of the Kalman estimators."""

    def __init__(self, time: Any, mean: Array, covariance: Array, space: StateSpace) -> None:
        super().__init__(time, mean, covariance, space.names)
        self._angles = space.angles

    def mode(self) -> Array:
        """Return the mean, of shape (n,)."""
        return self.mean.copy()

    def _quantile(self, levels: Array) -> Array:
        standard = np.where(self.std > 0, special.ndtri(levels)[..., None], 0.0)
        return np.asarray(self.mean + standard * self.std)

    def _cdf(self, points: Array, position: int) -> Array:
        distance, std = points - self.mean[position], self.std[position]
        return np.asarray(special.ndtr(distance / std) if std else np.heaviside(distance, 1))[()]

    def _density(self, points: Array, position: int) -> Array:
        return np.asarray(stats.norm.pdf(points, self.mean[position], self.std[position]))[()]

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._placed(rng.standard_normal((size, len(self.mean))))

    def _points(self) -> tuple[Array, Array]:
        # Sobol points, centred in their cells: an error near 1e-4 in a probability, and no seed.
        uniforms = stats.qmc.Sobol(len(self.mean), scramble=False).random_base2(14) + 2.0**-15
        return self._placed(special.ndtri(uniforms)), np.ones(len(uniforms))

    def _placed(self, normals: Array) -> Array:
        return self.mean + normals @ semidefinite_cholesky(self.covariance).T
