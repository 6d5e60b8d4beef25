"""The most probable state of a weighted ensemble."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from .._checks import Array
from .kernel_density import Axis, KernelDensity, Marginal, evenly_chosen, find_atoms, merged

#: In several dimensions the work grows with the points, so a larger ensemble is thinned.
_MOST_POINTS = 2**14
_N_STARTS = 3


def mode(states: Array, weights: Array, axes: Sequence[Axis]) -> Array:
    """Return the highest peak, (n,), of the density of states, (M, n)."""
    for i, axis in enumerate(axes):
        kept = _at_likeliest_kind(states[:, i], weights, axis)
        states, weights = states[kept], weights[kept]
    if len(axes) > 1 and len(weights) > _MOST_POINTS:
        states, weights = states[evenly_chosen(weights, _MOST_POINTS)], np.ones(_MOST_POINTS)
    weights = weights / weights.sum()
    origin = states[weights.argmax()]
    centre = origin + weights @ (states - origin)
    spread = (states - centre) * np.sqrt(weights)[:, None]
    free = _free_components(spread, centre)
    if not free:
        return np.asarray(centre)
    peak = _highest_peak(states[:, free], weights, [axes[i] for i in free])[1]
    scale = np.linalg.norm(spread[:, free], axis=0)
    slopes = np.linalg.lstsq(spread[:, free] / scale, spread)[0]
    found = centre + (peak - centre[free]) / scale @ slopes
    found[free] = peak
    return np.asarray(found.clip(states.min(axis=0), states.max(axis=0)))


def _at_likeliest_kind(values: Array, weights: Array, axis: Axis) -> NDArray[np.bool_]:
    """Return which points lie on the atom that is the mode, or else which lie on no atom."""
    points, shares, counts = merged(values[:, None], weights)
    distinct, top = points[:, 0], shares.argmax()
    is_atom = find_atoms(distinct, shares, counts, axis)
    is_discrete = counts[top] > 1 and shares @ shares > 0.1 and not is_atom.any()
    if is_discrete or np.count_nonzero(~is_atom) < 2:
        return np.asarray(values == distinct[top])
    if is_atom.any():
        # An atom's density is infinite, but a slight one should not beat a broad peak. So it
        # competes as a histogram would show it, in a bin a fifth of the interquartile range wide.
        top, rest = np.argmax(shares * is_atom), distinct[~is_atom]
        usual = rest[evenly_chosen(shares[~is_atom], 64)]
        if shares[top] > Marginal(values, weights, axis)(usual).max() * (usual[48] - usual[16]) / 5:
            return np.asarray(values == distinct[top])
    return ~np.isin(values, distinct[is_atom])


def _free_components(spread: Array, centre: Array) -> list[int]:
    """Return the components that are neither known nor linear functions of earlier ones."""
    free: list[int] = []
    basis = spread[:, :0]
    for i, column in enumerate(spread.T):
        rest = column - basis @ (column @ basis)
        size = np.linalg.norm(rest)
        if size > 1e-5 * np.linalg.norm(column) + 1e-14 * abs(centre[i]):
            free.append(i)
            basis = np.column_stack([basis, rest / size])
    return free


def _highest_peak(points: Array, weights: Array, axes: Sequence[Axis]) -> tuple[float, Array]:
    """Return the peak's log-density, in the weights' own measure, and its place."""
    estimate = KernelDensity.of(points, weights, axes)
    # A kernel wider than the ensemble leaves one peak. In many dimensions no narrower one holds
    # enough points, so peaks that a single component tells apart are fitted one by one.
    is_blunt = estimate.fit.bandwidth.min() >= 1
    for values in points.T if is_blunt else ():
        if (valley := _valley(values, weights)) is not None:
            sides = values < valley, values >= valley
            if all(np.ptp(points[side], axis=0).all() for side in sides):
                peaks = [_highest_peak(points[side], weights[side], axes) for side in sides]
                return max(peaks, key=lambda found: found[0])
    log_density, peak = _climb_from_trials(
        estimate, 1 if estimate.fit.bandwidth.min() > 1 else _N_STARTS
    )
    place = [axis.unwarp(y) for axis, y in zip(estimate.axes, peak, strict=True)]
    return log_density + np.log(weights.sum()), np.array(place)


def _valley(values: Array, weights: Array) -> float | None:
    """Return a place where values are clearly sparser than somewhere on each side, if any."""
    points, shares, _ = merged(values[:, None], weights)
    if shares @ shares > 1 / 60:
        return None
    x = points[evenly_chosen(shares, 24), 0]
    gaps = np.diff(x)
    sides = np.maximum(np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1])
    k = np.argmax(gaps / sides)
    noise = np.sqrt(len(x) * (shares @ shares))  # of a gap, as a share of it
    return float(x[k] + gaps[k] / 2) if gaps[k] > np.exp(5 * noise) * sides[k] else None


def _climb_from_trials(estimate: KernelDensity, n_starts: int) -> tuple[float, Array]:
    """Climb from the best trial points that lie well apart."""
    is_close = estimate.scores > estimate.scores.max() - 2
    starts = estimate.trials[is_close][np.argsort(-estimate.scores[is_close], kind="stable")]
    peaks: list[tuple[float, Array]] = []
    while len(starts) and len(peaks) < n_starts:
        root = np.linalg.cholesky(estimate.at(starts[:1]).covariance[0])
        peaks.append(_climb(estimate, starts[0], root))
        starts = starts[np.linalg.norm(np.linalg.solve(root, (starts - starts[0]).T), axis=0) > 3]
    return max(peaks, key=lambda found: found[0])


def _climb(estimate: KernelDensity, start: Array, root: Array) -> tuple[float, Array]:
    """Return a peak's log-density and place. Steps are in units of `root`, the local spread."""
    cloud, n, nudge = estimate.cloud, len(start), 1e-5

    def log_densities(steps: Array) -> Array:
        # Less two standard errors, so that a few stray points make no peak.
        local = estimate.at(start + steps @ root.T)
        return np.asarray(local.log_density - 2 / np.sqrt(local.size))

    def gradient(step: Array) -> Array:
        around = log_densities(step + nudge * np.eye(n + 1, n, -1))
        return np.asarray(around[0] - around[1:]) / nudge

    base, scale = log_densities(np.zeros((1, n)))[0], np.linalg.norm(root, axis=1)
    low = np.maximum(cloud.low, cloud.points.min(axis=0))
    high = np.minimum(cloud.high, cloud.points.max(axis=0))
    inside = optimize.LinearConstraint(
        root / scale[:, None], (low - start) / scale, (high - start) / scale
    )
    found = optimize.minimize(
        lambda step: base - log_densities(step[None])[0],
        np.zeros(n),
        jac=gradient,
        method="SLSQP",
        constraints=inside,
        options={"ftol": 1e-5, "maxiter": 30},
    )
    return (base - found.fun, start + root @ found.x) if found.fun < 0 else (base, start)
