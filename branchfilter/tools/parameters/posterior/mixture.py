"""An approximation of the posterior, from which the chains take their proposals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, special

from ...._checks import Array

#: No component gets less weight than about this, so that each mode keeps being tried.
_LEAST_WEIGHT = 0.03


class Mixture:
    """Student's t distributions, one for each mode.

    Their tails are heavier than most posteriors', so that a chain far out does not stick there.
    """

    def __init__(self, weights: Array, centres: Array, factors: Array) -> None:
        """Take C weights, centres, (C, p), and lower Cholesky factors of the scales, (C, p, p)."""
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
        self.weights, self.centres, self.factors = weights / weights.sum(), centres, factors
        p = centres.shape[1]
        # In many dimensions, fewer degrees of freedom would put most draws far from a normal's.
        self._df = 4 + p / 2
        self._inverses = np.array(
            [linalg.solve_triangular(each, np.eye(p), lower=True) for each in factors]
        )
        self._log_peaks = np.log(self.weights) - np.log(factors.diagonal(0, 1, 2)).sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent points, (count, p)."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        widths = np.sqrt(self._df / rng.chisquare(self._df, (count, 1)))
        return np.asarray(self.centres[chosen] + widths * self._normals(chosen, rng))

    def steps(self, count: int, rng: np.random.Generator) -> Array:
        """Return symmetric random-walk steps, (count, p), each with some component's covariance."""
        return self._normals(rng.choice(len(self.weights), count, p=self.weights), rng)

    def log_density(self, points: Array) -> Array:
        """Return the log-density of points, (N, p), but for a constant."""
        return np.asarray(np.logaddexp.reduce(self._log_parts(points), axis=1))

    def distances(self, points: Array) -> Array:
        """Return the squared distance of points, (N, p), from each centre in its scale, (N, C)."""
        whitened = np.einsum("cij,ncj->nci", self._inverses, points[:, None] - self.centres)
        return np.asarray((whitened**2).sum(axis=2))

    def refitted(self, points: Array, n_effective: float) -> Mixture:
        """Return the mixture moved towards points, (N, p), of this effective sample size."""
        shares = special.softmax(self._log_parts(points), axis=1) * n_effective / len(points)
        # Shrink towards the present fit, as if it were so many draws, so that no scale is singular.
        memory = points.shape[1] + 2
        centres, factors = [], []
        for share, centre, factor, inverse in zip(
            shares.T, self.centres, self.factors, self._inverses, strict=True
        ):
            whitened, total = (points - centre) @ inverse.T, share.sum() + memory
            shift = share @ whitened / total
            apart = whitened - shift
            scale = ((apart.T * share) @ apart + memory * np.eye(len(centre))) / total
            centres.append(centre + factor @ shift)
            factors.append(factor @ np.linalg.cholesky(scale))
        return Mixture(shares.sum(axis=0), np.array(centres), np.array(factors))

    def _normals(self, chosen: Any, rng: np.random.Generator) -> Array:
        normals = rng.standard_normal((len(chosen), self.centres.shape[1]))
        return np.asarray(np.einsum("nij,nj->ni", self.factors[chosen], normals))

    def _log_parts(self, points: Array) -> Array:
        power = (self._df + self.centres.shape[1]) / 2
        return np.asarray(self._log_peaks - power * np.log1p(self.distances(points) / self._df))
