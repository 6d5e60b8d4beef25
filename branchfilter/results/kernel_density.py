"""Gaussian kernel estimates from weighted points, with a bandwidth that follows separate peaks.

scipy's gaussian_kde scales its bandwidth by the overall spread, which flattens two narrow
peaks that lie far apart. That is the very case that an ensemble filter is chosen for.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.hermite_e import HermiteE
from scipy.signal import fftconvolve

from .._checks import Array

_BINS = 4096
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def bandwidth(values: Array, weights: Array) -> float:
    """Return the direct plug-in bandwidth, in three stages (Wand and Jones, 1995, section 3.6)."""
    size = 1 / (weights @ weights)
    low, first, third, high = np.quantile(
        values, [1e-3, 0.25, 0.75, 1 - 1e-3], weights=weights, method="inverted_cdf"
    )
    std = math.sqrt(weights @ (values - weights @ values) ** 2)
    scale = min(std, (third - first) / 1.349) or std
    if low == high:
        return scale
    masses, edges = np.histogram(values, _BINS, (low, high), weights=weights)
    spacing = (edges[1] - edges[0]) / scale
    pairs = fftconvolve(masses, masses[::-1])
    lags = spacing * np.arange(1 - _BINS, _BINS)
    # The mean tenth derivative of a unit normal density; each stage goes down two orders.
    roughness = -945 / (64 * math.sqrt(math.pi))
    for order in (8, 6, 4):
        hermite = HermiteE.basis(order)
        pilot = abs(2 * hermite(0) / _ROOT_TWO_PI / (roughness * size)) ** (1 / (order + 3))
        pilot = max(pilot, 2 * spacing)
        kernel = hermite(lags / pilot) * np.exp(-0.5 * (lags / pilot) ** 2) / _ROOT_TWO_PI
        roughness = pairs @ kernel / pilot ** (order + 1)
    return float(scale * (2 * math.sqrt(math.pi) * abs(roughness) * size) ** -0.2)


def density(values: Array, weights: Array, points: Array) -> Array:
    """Return the estimate at `points`, from `values` in ascending order."""
    width = bandwidth(values, weights)
    flat = points.ravel()
    firsts, lasts = np.searchsorted(values, [flat - 6 * width, flat + 6 * width])
    sums = [
        weights[first:last] @ np.exp(-0.5 * ((values[first:last] - point) / width) ** 2)
        for point, first, last in zip(flat, firsts, lasts, strict=True)
    ]
    return np.where(np.isnan(points), np.nan, np.reshape(sums, points.shape)) / (
        width * _ROOT_TWO_PI
    )


def mode(states: Array, weights: Array) -> Array:
    """Return the highest peak of the joint estimate, found by mean shift from many starts."""
    size, n = 1 / (weights @ weights), states.shape[1]
    # Locating a peak takes a wider kernel than drawing the density: size^(-1 / (n + 6)).
    widths = np.array([bandwidth(column, weights) for column in states.T])
    widths *= size ** (1 / 5 - 1 / (n + 6))
    centre = weights @ states
    scaled = (states - centre) / widths
    log_weights = np.log(weights) - 0.5 * (scaled**2).sum(axis=1)

    def shifted(peak: Array) -> tuple[float, Array]:
        pull = np.exp(log_weights + scaled @ peak - 0.5 * peak @ peak)
        return pull.sum(), pull @ scaled / pull.sum()

    starts = scaled[np.searchsorted(np.cumsum(weights), (np.arange(64) + 0.5) / 64)]
    climbers = sorted((shifted(start) for start in starts), key=lambda found: -found[0])[:6]
    for k, (_, peak) in enumerate(climbers):
        for _ in range(200):
            climbers[k] = shifted(peak)
            if np.abs(climbers[k][1] - peak).max() < 1e-3:
                break
            peak = climbers[k][1]
    return np.asarray(centre + widths * max(climbers, key=lambda found: found[0])[1])
