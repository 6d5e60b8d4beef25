"""The density of weighted points: its edges, its scale of measurement and its bandwidth.

scipy's gaussian_kde has one kernel, as wide as the overall spread suggests. That flattens narrow
peaks and skewed ones, and leaks over edges, which are the cases that an ensemble is chosen for.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .local_fit import Cloud, Local, LocalFit

_MOST_TO_CHOOSE_BY = 3000
#: In the points' own sd. Such a kernel fits one normal curve to all of them.
_WIDEST = 4.0


class Axis(NamedTuple):
    """A component's limits, and the scale on which it is smoothed: asinh((x - centre) / width)."""

    low: float = -math.inf
    high: float = math.inf
    is_angle: bool = False
    centre: float = 0.0
    width: float | None = None  # None leaves the component as it is

    def warp(self, x: Array) -> Array:
        """Return values on that scale."""
        return x if self.width is None else np.arcsinh((x - self.centre) / self.width)

    def unwarp(self, y: Array) -> Array:
        """Undo `warp`."""
        return y if self.width is None else self.centre + self.width * np.sinh(y)

    def log_slope(self, y: Array) -> Array:
        """Return the log of dy / dx."""
        return 0 * y if self.width is None else -np.logaddexp(y, -y) - math.log(self.width / 2)


class _Choice(NamedTuple):
    bandwidth: Array  # (n,)
    trials: Array  # (T, n), warped points that were left out in turn
    scores: Array  # (T,), the log-density that the others gave them
    gain_from_grain: float  # what the scores owe to kernels that hold under 2% of the points


class KernelDensity:
    """A local fit to points, (M, n), with the bandwidth that best predicts points left out."""

    def __init__(self, points: Array, weights: Array, axes: Sequence[Axis]) -> None:
        self.axes = axes
        warped = np.column_stack([axis.warp(x) for axis, x in zip(axes, points.T, strict=True)])
        edges = [_edges(y, weights, axis) for axis, y in zip(axes, warped.T, strict=True)]
        low, high = np.transpose(edges)
        self.cloud = Cloud(warped, weights, low, high, np.array([each.is_angle for each in axes]))
        choice = self._choose(self.cloud)
        if len(axes) == 1 and choice.gain_from_grain > 0.05:
            # Offspring that have hardly parted are one point, not a peak.
            size = (
                8 * choice.bandwidth[0] * math.sqrt(np.cov(warped.T, aweights=weights, bias=True))
            )
            cells = np.unique(np.floor((warped[:, 0] - warped[0, 0]) / size), return_inverse=True)[
                1
            ]
            shares = np.asarray(np.bincount(cells, weights), dtype=float)
            centres = np.bincount(cells, weights * warped[:, 0]) / shares
            if len(shares) > 10:
                self.cloud = self.cloud._replace(points=centres[:, None], weights=shares)
                choice = self._choose(self.cloud)
        self.trials, self.scores = choice.trials, choice.scores
        self.fit = LocalFit(self.cloud, choice.bandwidth)

    @classmethod
    def of(cls, points: Array, weights: Array, axes: Sequence[Axis]) -> KernelDensity:
        """Return the estimate, with skewed and heavy-tailed components warped if that helps."""
        points, weights, _ = merged(points, weights)
        if len(axes) > 1:
            pairs = zip(points.T, axes, strict=True)
            return cls(points, weights, [_best_axis(x, weights, axis) for x, axis in pairs])
        choices = dict.fromkeys([axes[0], _towards_normal(points[:, 0], weights, axes[0])])
        estimates = [cls(points, weights, [axis]) for axis in choices]
        # A narrow kernel's score is the noisier, so each halving has to earn half a percent.
        return max(estimates, key=lambda e: e.scores.mean() + np.log2(e.fit.bandwidth[0]) / 200)

    def at(self, warped: Array) -> Local:
        """Return the fit around warped places, (Q, n), with the density of the unwarped state."""
        local = self.fit.at(warped)
        return local._replace(log_density=local.log_density + self._log_slopes(warped))

    def _log_slopes(self, warped: Array) -> Array:
        slopes = [axis.log_slope(y) for axis, y in zip(self.axes, warped.T, strict=True)]
        return np.asarray(np.sum(slopes, axis=0))

    def _choose(self, cloud: Cloud) -> _Choice:
        """Halve the kernel until it holds few points, and keep the last that gains clearly."""
        if len(self.axes) > 1 and len(cloud.weights) > _MOST_TO_CHOOSE_BY:
            # The best bandwidth hardly depends on the number of points, and the work does.
            kept = evenly_chosen(cloud.weights, _MOST_TO_CHOOSE_BY)
            points, weights, _ = merged(cloud.points[kept], np.ones(len(kept)))
            cloud = cloud._replace(points=points, weights=weights)
        n, size = len(self.axes), 1 / float(cloud.weights @ cloud.weights)
        left_out = evenly_chosen(cloud.weights, 512 if n == 1 else 256)
        trials, best = cloud.points[left_out], np.full(n, _WIDEST)
        scores = coarse = LocalFit(cloud, best).at(trials, left_out).log_density
        # Stray points must not decide. In several dimensions they are many, and only peaks matter.
        floor = scores - (math.log(size) if n == 1 else 1.5)

        def tried(bandwidth: Array) -> tuple[Array, float]:
            local = LocalFit(cloud, bandwidth).at(trials, left_out)
            return np.maximum(local.log_density, floor), float(np.quantile(local.size, 0.9))

        for bandwidth in best / 2.0 ** np.arange(1, 40)[:, None]:
            found, count = tried(bandwidth)
            if n > 1 and count < 3 * (n + 1) * (n + 2):  # six points for each number to be fitted
                break
            if _is_clear(found - scores, cloud.weights):
                best, scores = bandwidth, found
                coarse = scores if count > size / 50 else coarse
            elif count < min(100.0, 2 + size / 20):
                break
        # Detail in one component is no reason for noise in the others.
        for i in range(n if n > 1 else 0):
            while best[i] < 1:
                wider = np.where(np.arange(n) == i, 4 * best, best)
                found, _ = tried(wider)
                if _is_clear(scores - found, cloud.weights):
                    break
                best, scores = wider, found
        return _Choice(
            best, trials, scores + self._log_slopes(trials), float(np.mean(scores - coarse))
        )


class Marginal:
    """The density of one component. Its atoms have none, so their probability is left out."""

    def __init__(self, values: Array, weights: Array, axis: Axis) -> None:
        points, weights, counts = merged(values[:, None], weights)
        is_atom = find_atoms(points[:, 0], weights, counts, axis)
        if np.count_nonzero(~is_atom) < 2:
            is_atom[:] = False
        self._share = weights[~is_atom].sum()
        self._estimate = KernelDensity.of(points[~is_atom], weights[~is_atom], [axis])

    def __call__(self, x: Array) -> Array:
        """Return the density at values of any shape."""
        estimate = self._estimate
        y, found = estimate.axes[0].warp(x), np.where(np.isnan(x), np.nan, 0.0)
        is_inside = np.isfinite(y) & (y >= estimate.cloud.low[0]) & (y <= estimate.cloud.high[0])
        if is_inside.any():
            places = np.asarray(y)[is_inside][:, None]
            found[is_inside] = self._share * np.exp(estimate.at(places).log_density)
        return found[()]


def merged(points: Array, weights: Array) -> tuple[Array, Array, NDArray[np.intp]]:
    """Return the distinct points in order, their shares of the weight, and their counts."""
    order = np.lexsort(points.T[::-1]) if points.shape[1] > 1 else points[:, 0].argsort()
    points = points[order]
    firsts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    shares = np.add.reduceat(weights[order], firsts) / weights.sum()
    return points[firsts], shares, np.diff(firsts, append=len(points))


def evenly_chosen(weights: Array, count: int) -> NDArray[np.intp]:
    """Return the positions of `count` points that stand for equal parts of the weight."""
    below = np.cumsum(weights)
    # Off the centres, where equal weights would leave the choice to rounding.
    return np.searchsorted(below, (np.arange(count) + 0.4987654321) / count * below[-1])


def find_atoms(
    values: Array, weights: Array, counts: NDArray[np.intp], axis: Axis
) -> NDArray[np.bool_]:
    """Return which distinct values have a probability of their own.

    Those are the limits, and up to three values that are repeated far more than resampling
    repeats any other.
    """
    is_atom = (values == axis.low) | (values == axis.high)
    heaviest = np.argsort(-weights)[:4]
    for k in range(1, len(heaviest)):
        if weights[heaviest[k - 1]] > 10 * weights[heaviest[k]]:
            is_atom[heaviest[:k]] |= counts[heaviest[:k]] > 10
    return np.asarray(is_atom)


def _is_clear(gains: Array, weights: Array) -> bool:
    """Return whether gains in the trials' scores are more than chance would give."""
    # The trials are in order and evenly spread, so only their roughness adds to the error.
    variance = gains.var() * (weights @ weights) + np.mean(np.diff(gains) ** 2) / (2 * len(gains))
    return bool(gains.mean() > 1e-9 + 1.5 * math.sqrt(variance))


def _edges(warped: Array, weights: Array, axis: Axis) -> tuple[float, float]:
    """Return the ends of the density: a few spacings beyond the outermost points that count.

    At a hard edge the points are dense, so that is close. In a tail it cuts off next to nothing.
    """
    if axis.is_angle:
        return -math.inf, math.inf
    points, shares, _ = merged(warped[:, None], weights)
    slight = 1e-3 * min(shares @ shares, 1 - shares.max())
    values = points[(shares.cumsum() > slight) & (shares[::-1].cumsum()[::-1] > slight), 0]
    k = min(10, len(values) - 1)
    low, high = values[[0, -1]] + 5 * (values[[0, -1]] - values[[k, -1 - k]]) / k
    limits = axis.warp(np.array([axis.low, axis.high]))
    return max(low, limits[0]), min(high, limits[1])


def _towards_normal(values: Array, weights: Array, axis: Axis) -> Axis:
    """Return the axis on which ascending values look most normal, or `axis` if they do already."""
    x = values[evenly_chosen(weights, 1024)]
    if axis.is_angle or len(np.unique(x)) < 20:
        return axis
    # A centre beyond an end gives a logarithm, and one inside draws in both tails.
    low, high = values[evenly_chosen(weights, 2**15)[[0, -1]]]
    beyond = np.geomspace(1e-4, 1, 17)
    outer = np.append(low - (x[512] - low) * beyond, high + (high - x[512]) * beyond)
    inner = np.concatenate([[low], x[64::64], [high]])
    reach = np.sort(np.abs(x - inner[:, None]))[:, [16, 64, 192, 384, 640, 896]]
    centres = np.append(outer, inner.repeat(reach.shape[1]))
    widths = np.append(np.maximum(low - outer, outer - high) / 10, reach)
    widths = np.where(widths > 0, widths, x.std())
    scaled = (x - centres[:, None]) / widths[:, None]
    costs = np.log(np.arcsinh(scaled).std(axis=1) * widths) + np.log1p(scaled**2).mean(axis=1) / 2
    if costs.min() > math.log(x.std()) - 0.01:
        return axis
    return axis._replace(centre=centres[costs.argmin()], width=widths[costs.argmin()])


def _best_axis(values: Array, weights: Array, axis: Axis) -> Axis:
    points, shares, _ = merged(values[:, None], weights)
    if _towards_normal(points[:, 0], shares, axis) == axis:
        return axis
    return KernelDensity.of(points, shares, [axis]).axes[0]
