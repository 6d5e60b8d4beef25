"""A density estimate that fits a normal curve, cut off at the edges, around each place.

This is local likelihood with a quadratic log-density. Unlike a sum of kernels, it does not widen
a normal peak or sag at an edge, so it bears a wide kernel, and has little noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..model.state_space import wrap_angle

#: In radians. A wider kernel would reach round the circle.
_WIDEST_ON_A_CIRCLE = 0.8
#: How far a kernel reaches, in its own widths.
_REACH = 6
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


class Cloud(NamedTuple):
    """Distinct weighted points. In one dimension they are in ascending order."""

    points: Array  # (M, n)
    weights: Array  # (M,), adding up to 1
    low: Array  # (n,), the edges
    high: Array
    is_angle: NDArray[np.bool_]  # (n,)


class Local(NamedTuple):
    """What is found around each of Q places."""

    log_density: Array  # (Q,)
    covariance: Array  # (Q, n, n), of the points under the kernel
    size: Array  # (Q,), their effective number


class LocalFit:
    """The estimate whose kernel has the cloud's own shape, `bandwidth`, (n,), times as wide.

    It is normalised in one dimension, and only roughly so in more.
    """

    def __init__(self, cloud: Cloud, bandwidth: Array) -> None:
        self.cloud, self.bandwidth = cloud, bandwidth
        points, weights = cloud.points, cloud.weights
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        std = np.sqrt(covariance.diagonal())
        widths = np.minimum(bandwidth * std, np.where(cloud.is_angle, _WIDEST_ON_A_CIRCLE, np.inf))
        correlation = covariance / np.outer(std, std) + 1e-12 * np.eye(len(std))
        self._root = widths[:, None] * np.linalg.cholesky(correlation)
        self._whiten = np.linalg.inv(self._root / widths[:, None]) / widths

        # On a line, points that are far closer than the kernel is wide can be merged into cells.
        self._cells, self._window = np.arange(len(points)), len(points)
        if len(std) == 1:
            size = min(widths[0], std[0] / 2) / 8
            places = np.floor((points[:, 0] - points[0, 0]) / size)
            self._cells = np.cumsum(np.diff(places, prepend=0) > 0)
            self._window = 2 * math.ceil(_REACH * widths[0] / size)
        self._masses = np.bincount(self._cells, weights)
        self._squares = np.bincount(self._cells, weights**2)
        sums = np.array([np.bincount(self._cells, weights * x) for x in points.T])
        self._centres = sums / self._masses
        self._log_total = 0.0
        if len(std) == 1:
            nodes, lengths = _quadrature(cloud)
            self._log_total = math.log(lengths @ np.exp(self.at(nodes[:, None]).log_density))

    def at(self, places: Array, left_out: NDArray[np.intp] | None = None) -> Local:
        """Fit around places, (Q, n), each without the point that `left_out`, (Q,), names."""
        size = max(1, 2**16 // (min(self._window, len(self._masses)) * places.shape[1]))
        parts = [
            self._sums(places[k : k + size], None if left_out is None else left_out[k : k + size])
            for k in range(0, len(places), size)
        ]
        mass, count, first, second = map(np.concatenate, zip(*parts, strict=True))
        # One point shows no shape. As the count falls to that, the fit becomes a plain kernel.
        trust, n = (1 - 1 / count)[:, None], places.shape[1]
        mean = trust * first
        spread = trust[..., None] * (second - first[:, :, None] * first[:, None])
        spread += (1 - trust[..., None]) * np.eye(n) / (1 + self.bandwidth**2)
        distance = np.sum(mean * np.linalg.solve(spread, mean[..., None])[..., 0], axis=1)
        log_density = np.log(mass) - np.log(self._root.diagonal()).sum() - self._log_total
        log_density -= (distance + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2

        mean, covariance = mean @ self._root.T, self._root @ spread @ self._root.T
        std = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
        low, high = ((edge - places - mean) / std for edge in (self.cloud.low, self.cloud.high))
        near, gains = np.minimum(-low, high) < 5, np.zeros_like(std)
        if near.any():
            gains[near] = _gain_from_edges((-mean / std)[near], low[near], high[near])
        return Local(log_density + gains.sum(axis=1), covariance, count)

    def _sums(self, places: Array, left_out: NDArray[np.intp] | None) -> tuple[Array, ...]:
        """Return the mass under each kernel, its count, and two moments in the kernel's units."""
        n_cells = len(self._masses)
        cells, centres = np.arange(n_cells), self._centres
        if self._window < n_cells:
            first = np.searchsorted(centres[0], places) - self._window // 2
            cells = (first + cells[: self._window]) % n_cells
            centres = centres[0, cells][:, None]
        apart = centres - places[:, :, None]
        for i in np.flatnonzero(self.cloud.is_angle):
            apart[:, i] = wrap_angle(apart[:, i])
        apart = self._whiten @ apart if len(self._whiten) > 1 else self._whiten * apart
        kernel = np.exp(-0.5 * np.minimum(np.einsum("qim,qim->qm", apart, apart), 400))
        pull, squares = kernel * self._masses[cells], kernel * self._squares[cells]
        if left_out is not None:
            cell, own = self._cells[left_out], self.cloud.weights[left_out]
            at = np.arange(len(cell)), (cell - cells[..., 0]) % n_cells
            pull[at] = kernel[at] * np.maximum(self._masses[cell] - own, 0)
            squares[at] = kernel[at] * np.maximum(self._squares[cell] - own**2, 0)
        mass = pull.sum(axis=1) + 1e-150
        count = mass**2 / (np.einsum("qm,qm->q", kernel, squares) + 1e-300)
        pulled = apart * (pull / mass[:, None])[:, None]
        return mass, count.clip(1, len(self._cells)), pulled.sum(axis=2), pulled @ apart.mT


def _quadrature(cloud: Cloud) -> tuple[Array, Array]:
    """Return nodes and weights that follow a cloud on a line through its peaks, gaps and tails."""
    x, ends = cloud.points[:, 0], [cloud.low[0], cloud.high[0]]
    if cloud.is_angle[0]:
        ends = [x[0], x[0] + 2 * math.pi]
    gaps = np.argsort(np.diff(x))[-24:]
    ranks = np.searchsorted(cloud.weights.cumsum(), (np.arange(96) + 0.4987654321) / 96)
    breaks = np.concatenate(
        [np.linspace(ends[0], ends[1], 33), x[[0, -1, *ranks, *gaps, *gaps + 1]]]
    )
    breaks = np.unique(breaks.clip(ends[0], ends[1]))
    half = np.diff(breaks) / 2
    nodes = (breaks[:-1] + half)[:, None] + np.outer(half, [-1, 1]) / math.sqrt(3)
    return nodes.ravel(), half.repeat(2)


def _gain_from_edges(place: Array, low: Array, high: Array) -> Array:
    """Return the log of a ratio of two densities with mean 0 and variance 1, at each place.

    The first is exp(a x + b x²) between the edges, and the second is the normal one.
    """
    # Closer edges leave no room for such a density.
    low, high = low.clip(-8, -0.95), high.clip(0.95, 8)
    room = np.sqrt(np.maximum(1, 1.6 / (-low * high)))
    low, high = low * room, high * room
    half = (high - low)[:, None] / 2
    nodes = low[:, None] + half * (_NODES + 1)
    terms, slopes = np.stack([nodes, nodes**2 - 1], axis=1), np.tile([0, -0.5], (len(low), 1, 1))
    for _ in range(30):  # Newton's method, damped
        masses = np.exp(slopes @ terms) * (half * _NODE_WEIGHTS)[:, None]
        total = masses.sum(axis=2, keepdims=True)
        miss = terms @ masses.mT / total
        step = np.linalg.solve(terms * masses @ terms.mT / total - miss * miss.mT, miss)
        decrement = np.abs(miss.mT @ step)
        if decrement.max() < 1e-14:
            break
        slopes = slopes - step.mT / (1 + decrement)
    x, (a, b) = place.clip(low, high), slopes[:, 0].T
    return np.asarray(
        a * x + b * (x**2 - 1) + x**2 / 2 - np.log(total.ravel() / np.sqrt(2 * np.pi))
    )
