"""Angles, which results lay out on the one turn that is centred on their mean."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from .._checks import Array
from ..model.state_space import wrap_angle

TURN = 2 * math.pi
#: Below this sd a normal has nothing beyond ±π, and above the next it is uniform, to rounding.
_NARROW, _UNIFORM = 0.35, 9.0


def wrapped(states: Array, angles: Sequence[int]) -> Array:
    """Return a copy of states, (..., n), with these components within ±π."""
    states = np.array(states, dtype=float, order="C")
    states[..., list(angles)] = wrap_angle(states[..., list(angles)])
    return states


def laid_out(rows: Array, angles: Sequence[int]) -> tuple[Array, Array]:
    """Return a copy of samples, (n, M), with the angles within π of their means, and the means."""
    rows = np.array(rows, order="C")
    away = rows - rows[:, :1]  # from one of them, so that a known value keeps its bits
    mean = rows[:, 0] + away.sum(axis=1) / rows.shape[1]
    if own := list(angles):
        mean[own] = wrap_angle(rows[own, 0] + np.angle(np.exp(1j * away[own]).sum(axis=1)))
        rows[own] -= TURN * turns_from(mean[own, None], rows[own])
    return rows, mean


def turns_from(centre: float | Array, x: Array) -> Array:
    """Return the whole turns to take from `x` to bring it within `centre` ± π; 0 if not finite."""
    # Shrunk a little, so that rounding cannot send an end of the turn to the other one.
    turns = np.rint((x - centre) / TURN * (1 - 1e-14))
    return np.where(np.isfinite(turns), turns, 0.0)


def normal_density(distance: Array, std: float) -> Array:
    """Return the density of a wrapped normal, at distances from its mean within ±π."""
    std, shifts = _images(std)
    return np.asarray(stats.norm.pdf(distance[..., None] + shifts, scale=std).sum(axis=-1))


def normal_cdf(distance: Array, std: float) -> Array:
    """Return the probability that a wrapped normal lies between -π and each distance."""
    std, shifts = _images(std)
    ends = special.ndtr((distance.clip(-math.pi, math.pi)[..., None] + shifts) / std)
    return np.asarray((ends - special.ndtr((shifts - math.pi) / std)).sum(axis=-1).clip(0, 1))


def normal_quantile(levels: Array, std: Array) -> Array:
    """Undo `normal_cdf`. The axes of `std` are the last ones of the result."""
    distances = np.where(std > 0, special.ndtri(levels), 0.0)
    distances *= std
    distances.clip(-math.pi, math.pi, out=distances)
    for place in np.argwhere(std >= _NARROW).tolist():
        index: Any = (..., *place)
        wide = distances[index]
        wide[...] = _wide_quantile(levels.reshape(wide.shape), float(std[index]))
    return distances


def _wide_quantile(levels: Array, std: float) -> Array:
    distance = np.zeros_like(levels)
    for k in range(1, 45):
        distance = (
            distance + np.sign(levels - normal_cdf(np.asarray(distance), std)) * math.pi / 2**k
        )
    return np.where(levels % 1 == 0, TURN * (levels - 0.5), distance)


def _images(std: float) -> tuple[float, Array]:
    std = min(std, _UNIFORM)
    count = math.ceil(8 * std / TURN)
    return std, TURN * np.arange(-count, count + 1, dtype=np.float64)
