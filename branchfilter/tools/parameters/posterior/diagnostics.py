"""Whether chains agree, and their effective sample size.

Both work on split chains and on ranks, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021). Draws are (chains, draws, p), with at least `FEWEST_DRAWS`, and results are (p,).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, special, stats

from ...._checks import Array

#: Each half of a chain needs a variance.
FEWEST_DRAWS = 4


def r_hat(draws: Array) -> Array:
    """Return by what factor all draws spread wider than one chain's, in location or in scale."""
    halves = _halves(draws)
    ratios = []
    for each in (halves, np.abs(halves - np.median(halves, axis=(0, 1)))):
        within, overall = _variances(_normal_scores(each))
        ratios.append(
            np.divide(overall, within, np.full_like(within, np.inf), where=within > 1e-20)
        )
    return np.asarray(np.sqrt(np.maximum(*ratios)))


def effective_samples(draws: Array) -> Array:
    """Return the effective sample size for the bulk of the distribution."""
    scores = _normal_scores(_halves(draws))
    n_chains, n, _ = scores.shape
    spectra = fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * n, axis=1)
    covariances = fft.irfft(np.abs(spectra) ** 2, axis=1)[:, :n].mean(axis=0) / n
    within, overall = _variances(scores)
    correlations = 1 - (within - covariances) / np.where(overall > 1e-20, overall, np.inf)
    correlations[0] = 1
    # Geyer's (1992) initial monotone sequence: sums of adjacent pairs are positive and decrease.
    pairs = correlations[: n - n % 2].reshape(n // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs.clip(min=0)).sum(axis=0) - 1
    return np.asarray(n_chains * n / np.maximum(time, 1 / math.log10(n_chains * n)))


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape))


def _variances(draws: Array) -> tuple[Array, Array]:
    """Return the variance within a chain, and that of the distribution as all chains see it."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)
