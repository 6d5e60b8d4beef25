"""Maximise a function that may be noisy, or -inf in places, over unbounded coordinates."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize

from ..._checks import Array

Objective: TypeAlias = Callable[[Array], float]
#: How far one standard error may reach, since the likelihood goes flat towards a bound.
_LONGEST_AXIS = 2.0
#: How many powers of 4 a parameter's natural length may lie from its first guess.
_POWERS = 32


class Peak(NamedTuple):
    """A maximum. Near it, the function falls by |v|² / 2 at `centre` + `axes` v."""

    centre: Array
    axes: Array
    is_settled: bool = False
    noise: float = 0.0
    flat: tuple[int, ...] = ()  # the coordinates along which it does not curve enough to tell


def climb(
    function: Objective, start: Array, tolerance: float, reach: float = 0.7
) -> tuple[Array, float]:
    """Return the best point that Nelder and Mead's simplex finds, and its value."""
    best = start, function(start)
    if best[1] == -np.inf:
        return best
    for _ in range(5):  # a simplex may go flat early, so start again until that gains nothing
        options = {
            "initial_simplex": best[0] + reach * np.vstack([0 * start, np.eye(len(start))]),
            "fatol": tolerance,
            "xatol": np.inf if tolerance > 1e-3 else 1e-4,
            "maxfev": (40 if tolerance > 1e-3 else 300) * len(start),
            "adaptive": len(start) > 3,
        }
        with np.errstate(invalid="ignore"):
            found = optimize.minimize(
                lambda u: -function(u), best[0], method="Nelder-Mead", options=options
            )
        gain, best = -found.fun - best[1], (found.x, -found.fun)
        if not gain > 10 * tolerance:
            break
    return best


def natural_length(change: Callable[[float], float], may_shrink: bool) -> float:
    """Return the first power of 4 over which a log-likelihood changes plainly, else 1.

    It is below 1 only if `may_shrink`.
    """

    def is_plain(length: float) -> bool:
        return not abs(change(length)) < 2

    powers = [4.0**k for k in range(_POWERS)]
    if may_shrink and is_plain(1.0):
        return next((1 / power for power in powers if not is_plain(0.25 / power)), 1.0)
    return next(filter(is_plain, powers), 1.0)


def first_axes(function: Objective, centre: Array) -> Array:
    """Return, along each coordinate, about how far the function takes to fall by a half."""
    top, lengths = function(centre), np.full(len(centre), 0.3)
    for i, unit in enumerate(np.eye(len(centre))):
        for _ in range(8):
            drop = (
                top
                - (function(centre + lengths[i] * unit) + function(centre - lengths[i] * unit)) / 2
            )
            change = float(np.clip(np.sqrt(0.5 / max(drop, 1e-9)), 0.1, 4))
            lengths[i] = min(lengths[i] * change, _LONGEST_AXIS)
            if 0.5 < change < 2 or lengths[i] == _LONGEST_AXIS:
                break
    return np.diag(lengths)


def refine(function: Objective, peak: Peak, radius: float, rounds: int) -> Peak:
    """Fit quadratic surfaces to points `radius` standard errors around the peak, and follow them.

    A fitted surface averages the noise, where a comparison of single values would chase it.
    """
    size = len(peak.centre)
    units = np.eye(size)
    corners = [(a + sign * b) / 2**0.5 for a, b in combinations(units, 2) for sign in (1, -1)]
    half = np.array([*units, *corners, *(units / 2)])
    pairs = list(combinations_with_replacement(range(size), 2))
    for _ in range(rounds):
        reach = max(radius, np.sqrt(8 * peak.noise))
        points = reach * np.vstack([np.zeros(size), half, -half])
        values = np.array([function(peak.centre + peak.axes @ point) for point in points])
        if not np.isfinite(values).all():
            peak = peak._replace(axes=peak.axes / 2, is_settled=False)
            continue
        terms = np.column_stack(
            [np.ones(len(points)), points, *(points[:, i] * points[:, j] for i, j in pairs)]
        )
        fitted, squares, _, _ = np.linalg.lstsq(terms, values - values[0])
        bend = np.zeros((size, size))
        bend[tuple(np.transpose(pairs))] = -fitted[1 + size :]
        curvatures, directions = np.linalg.eigh(bend + bend.T)
        axes = peak.axes @ directions
        least = (np.linalg.norm(axes, axis=0) / _LONGEST_AXIS) ** 2
        is_flat = (curvatures < least / 2) & (least > 0.25)
        flat = np.flatnonzero(
            (np.abs(axes[:, is_flat]) > 0.1 * np.linalg.norm(axes[:, is_flat], axis=0)).any(axis=1)
        )
        curvatures = np.maximum(curvatures, np.maximum(0.05, least))
        slope = directions.T @ fitted[1 : 1 + size]
        move = slope / curvatures
        move *= min(1, 1.5 * max(reach, 0.5) / max(float(np.linalg.norm(move)), 1e-300))
        is_scaled = ((curvatures > 1 / 3) & (curvatures < 3)).all()
        peak = Peak(
            peak.centre + axes @ move,
            axes / np.sqrt(curvatures),
            bool(is_scaled and slope @ (slope / curvatures) < 0.3 * reach**2),
            float(np.sqrt(squares.sum() / (len(points) - terms.shape[1]))),
            tuple(flat.tolist()),
        )
        if peak.is_settled:
            break
    return peak
