"""Numerical linear algebra that several parts need."""

from __future__ import annotations

import numpy as np

from ._checks import Array


def semidefinite_cholesky(covariance: Array) -> Array:
    """Return a lower-triangular factor, with a zero column for each dependent component."""
    factor = np.zeros_like(covariance)
    for j in range(len(covariance)):
        column = covariance[j:, j] - factor[j:, :j] @ factor[j, :j]
        if not column[0] <= 1e-14 * covariance[j, j]:  # NaN passes, and is reported later
            factor[j:, j] = column / np.sqrt(column[0])
    return factor


def principal_factor(covariance: Array) -> Array:
    """Return a factor whose columns are the axes of the correlation matrix, longest first."""
    std = np.sqrt(covariance.diagonal().clip(0))
    scale = np.where(std > 0, std, np.inf)
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    variances[variances <= 1e-15 * len(std) * variances[-1]] = 0  # the rounding of a zero
    return np.asarray(std[:, None] * axes * np.sqrt(variances))[:, ::-1]
