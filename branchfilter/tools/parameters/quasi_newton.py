"""Climb an exact log-likelihood by L-BFGS-B, which learns the curvature from its own steps.

Scoring takes the curvature from the outer products of the rows' gradients. With few rows those say
little about it, and with fewer rows than unknowns they leave whole directions out.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..._checks import Array
from .peak import Mask, Peak, Terms


def by_quasi_newton(terms: Terms, peak: Peak, is_bounded: Mask, value: float) -> Array | None:
    """Return a point above the `value` at the peak's centre, or None if none is found."""
    # Limit the steps of a bounded coordinate: near its bound there is no gradient to lead back.
    room = np.where(is_bounded, peak.longest, np.inf)
    steps = np.minimum(peak.conditional_errors, 0.1 * peak.longest)
    lines = zip(np.diag(steps), room / steps, strict=True)
    scales = steps * [_scale(terms, peak.centre, move, value, most) for move, most in lines]
    best, top = None, value + 1e-4

    def loss(offset: Array) -> float:
        nonlocal best, top
        if (found := float(terms(point := peak.centre + scales * offset).sum())) > top:
            best, top = point, found
        # The line search cannot back away from an infinite value.
        return -found if np.isfinite(found) else 1.0 - value

    optimize.minimize(
        loss,
        np.zeros(len(scales)),
        method="L-BFGS-B",
        bounds=optimize.Bounds(-room / scales, room / scales),
        options={"maxcor": 50, "maxiter": 200, "eps": 1e-6, "gtol": 1e-4, "ftol": 1e-12},
    )
    return best


def _scale(terms: Terms, centre: Array, move: Array, value: float, room: float) -> float:
    """Return one standard error along a line, in units of `move` and no more than `room`.

    Far from the maximum, rounding may hide the curvature over a short move, so try longer ones.
    """
    for length in 100.0 ** np.arange(8):
        if length > room:
            return room
        fall = 2 * value - terms(centre + length * move).sum() - terms(centre - length * move).sum()
        if not np.isfinite(fall):
            break
        if abs(fall) > 1e-12 * (1 + abs(value)):
            return min(float(length / np.sqrt(abs(fall))), room)
    return 1.0
