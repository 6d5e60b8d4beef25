"""The density of scipy.stats' `multivariate_normal` on a tape."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from .cells import FLOAT
from .families import LOG_ROOT_TWO_PI
from .graph import Expression, Node, apply, dot
from .matrices import Matrix, Vector, cholesky, normal_log_density
from .refusals import SciPyError, unlisted
from .tracers import cells_of, wrap
from .ufuncs import all_of, required


class FrozenNormal:
    """Stands for the distribution with its mean and covariance, either of which may vary."""

    def __init__(
        self, mean: Any = None, cov: Any = 1, allow_singular: bool = False, seed: Any = None
    ) -> None:
        if isinstance(cov, stats.Covariance):
            size = cov.shape[-1]
        else:
            cov = cells_of(cov)
            size = len(np.atleast_1d(cov)) if mean is None else cells_of(mean).size
        self._mean = np.broadcast_to(cells_of(0.0 if mean is None else mean).flatten(), size)
        if isinstance(cov, np.ndarray) and Node in map(type, cov.flat):
            if allow_singular:
                raise unlisted("allows a covariance that varies to be singular")
            if cov.ndim < 2:
                cov = np.where(np.eye(size, dtype=bool), cov, 0.0)
            factor = cholesky([row[: i + 1].tolist() for i, row in enumerate(cov)])
            self._log_density = partial(_by_factor, factor)
            return
        if isinstance(cov, np.ndarray):
            cov = stats.multivariate_normal(np.zeros(size), cov.astype(float), True).cov_object
        if cov.rank < size:
            raise unlisted("takes the density of a singular normal distribution")
        whitening = cov.whiten(np.eye(size)).T.tolist()
        self._log_density = partial(_by_whitening, whitening, float(cov.log_pdet))

    def __getattr__(self, name: str) -> Any:
        raise SciPyError(f"scipy.stats' {name}")

    def logpdf(self, x: Any) -> Any:
        """Record the log-density at a point, or at points whose components lie on a last axis."""
        points, size = np.atleast_1d(cells_of(x)), len(self._mean)
        residuals = (points[:, None] if points.ndim == size == 1 else points) - self._mean
        found = [self._log_density(m) - size * LOG_ROOT_TWO_PI for m in residuals.reshape(-1, size)]
        return wrap(np.array(found, dtype=object).reshape(residuals.shape[:-1]).squeeze(), FLOAT)

    def pdf(self, x: Any) -> Any:
        """Record the density."""
        return np.exp(self.logpdf(x))


def _by_whitening(
    whitening: list[list[float]], log_determinant: float, residual: Vector
) -> Expression:
    whitened = [dot(row, residual) for row in whitening]
    return -0.5 * dot(whitened, whitened) - 0.5 * log_determinant


def _by_factor(factor: Matrix, residual: Vector) -> Expression:
    # SciPy raises an error unless the covariance is positive definite. If not, a pivot is NaN.
    is_definite = all_of(*(apply("less", 0.0, row[-1]) for row in factor))
    return required(is_definite, normal_log_density(factor, residual))


def freeze(generator: Any, /, *args: Any, **options: Any) -> FrozenNormal:
    """Record ``multivariate_normal(mean, cov)``."""
    return FrozenNormal(*args, **options)


def call_unfrozen(method: str, generator: Any, /, x: Any, *args: Any, **options: Any) -> Any:
    """Record a call such as ``multivariate_normal.logpdf(z, mean, cov)``."""
    return getattr(FrozenNormal(*args, **options), method)(x)


def call_frozen(method: str, frozen: Any, /, x: Any) -> Any:
    """Record a call on a distribution that SciPy has frozen."""
    return getattr(FrozenNormal(frozen.mean, frozen.cov_object), method)(x)
