"""Climb an exact log-likelihood by L-BFGS-B, which learns the curvature from its own steps.

Scoring takes the curvature from the outer products of the rows' gradients. With few rows those say
little about it, and with fewer rows than unknowns they leave whole directions out.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..._checks import Array
from .peak import Mask, Peak, Terms


def by_quasi_newton(terms: Terms, peak: Peak, is_bounded: Mask, height: float) -> Array | None:
    """Return a point above the peak's centre, which has this `height`, or None if it finds none."""
    # A bounded coordinate goes flat towards its bound, and a long step would be stranded there.
    room = np.where(is_bounded, peak.longest, np.inf)
    steps = np.minimum(peak.lone_errors, 0.1 * peak.longest)
    lines = zip(np.diag(steps), room / steps, strict=True)
    scales = steps * [_scale(terms, peak.centre, move, height, most) for move, most in lines]
    best, top = None, height + 1e-4

    def loss(offset: Array) -> float:
        nonlocal best, top
        if (found := float(terms(point := peak.centre + scales * offset).sum())) > top:
            best, top = point, found
        # The line search cannot back away from an infinite value.
        return -found if np.isfinite(found) else 1.0 - height

    optimize.minimize(
        loss,
        np.zeros(len(scales)),
        method="L-BFGS-B",
        bounds=optimize.Bounds(-room / scales, room / scales),
        options={"maxcor": 50, "maxiter": 200, "eps": 1e-6, "gtol": 1e-4, "ftol": 1e-12},
    )
    return best


def _scale(terms: Terms, centre: Array, move: Array, height: float, room: float) -> float:
    """Return one standard error along a line, in units of `move` and no more than `room`.

    Far from the top, a move that changes the function a lot may be too short to show it curve.
    """
    for length in 100.0 ** np.arange(8):
        if length > room:
            return room
        fall = (
            2 * height - terms(centre + length * move).sum() - terms(centre - length * move).sum()
        )
        if not np.isfinite(fall):
            break
        if abs(fall) > 1e-12 * (1 + abs(height)):
            return min(float(length / np.sqrt(abs(fall))), room)
    return 1.0
