"""Joint draws of the past, by sampling backwards through a Gaussian filter's kernels."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .layout import KernelLayout


def draw_paths(
    links: Array, means: Array, factors: Array, paths: Array, rng: np.random.Generator
) -> None:
    """Fill in `paths`, (K, k, n), from each row's link, and its filtered mean and flat factor."""
    n_rows, count, n = paths.shape
    _, shift, slopes, covariance, shrink = (
        slice(part.start - n - n * n, part.stop - n - n * n) for part in KernelLayout.of(n)
    )
    variances, axes = np.linalg.eigh(links[:, covariance].reshape(n_rows, n, n))
    # What rounding leaves of a variance of 0 would show in its root.
    variances[variances < 1e-14] = 0
    shrunk = np.cumprod(links[::-1, shrink], axis=0)[::-1]
    roots = axes * np.sqrt(shrunk * variances)[:, None]
    standardised = rng.standard_normal((count, n))
    for k in reversed(range(n_rows)):
        paths[k] = means[k] + standardised @ factors[k].reshape(n, n).T
        noise = rng.standard_normal((count, n)) @ roots[k].T
        standardised = links[k, shift] + standardised @ links[k, slopes].reshape(n, n).T + noise
