"""Find a maximum and its curvature by fitting quadratic surfaces, which average any noise."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ..._checks import Array
from .peak import Peak, Terms

#: A Hessian takes p² evaluations, which is too many with more unknowns.
MOST_FOR_CURVATURE = 40
#: Noise of this share of the probes' squared radius puts an error of 10% in a round's curvature.
_BLURRING = 0.03


def refine(terms: Terms, peak: Peak, radius: float, rounds: int) -> Peak:
    """Fit surfaces to points `radius` standard errors around the peak, and follow them."""
    design = _design(len(peak.centre))
    # The residuals include higher-order terms. Uncapped, they would widen the probes, and so grow.
    most_noise = 2 * peak.noise
    seen, values = np.empty((0, len(peak.centre))), np.empty(0)
    for _ in range(rounds):
        reach = max(radius, np.sqrt(8 * peak.noise))
        probes = peak.centre + reach * design @ peak.axes.T
        new = np.array([terms(point).sum() for point in probes])
        if not np.isfinite(new).all():
            peak = peak._replace(axes=peak.axes / 2, is_settled=False)
            continue
        is_blurred = peak.noise > _BLURRING * reach**2
        offsets = _along_axes(peak, (seen - peak.centre).T).T
        is_used = is_blurred & (np.linalg.norm(offsets, axis=1) < 1.25 * reach)
        information, gradient, residual_sd = _fit(
            np.vstack([reach * design, offsets[is_used]]), np.r_[new, values[is_used]] - new[0]
        )
        seen, values = np.vstack([seen, probes]), np.r_[values, new]
        after, step = peak.reshaped(peak.axes, information, gradient, 0.05)
        length = max(float(np.linalg.norm(step)), 1e-300)
        move = after.axes @ step * min(1, 1.5 * max(reach, 0.5) / length)
        # On a curved ridge the quadratic's maximum may be a poor point, so backtrack.
        floor = new[0] - 3 * most_noise
        shares = (s for s in 0.5 ** np.arange(5) if terms(peak.centre + s * move).sum() >= floor)
        changes = np.linalg.svd(_along_axes(peak, after.axes), compute_uv=False)
        is_alike = (np.abs(np.log(changes**2)) < np.log(3)).all()
        peak = after._replace(
            centre=peak.centre + next(shares, 0) * move,
            is_settled=bool(is_alike and length**2 < 0.3 * reach**2),
            noise=min(residual_sd, most_noise),
        )
        if peak.is_settled and (is_used.any() or not is_blurred):
            break
    return peak


def _design(size: int) -> Array:
    """Return the origin and points in the unit ball around it, which determine a quadratic."""
    units = np.eye(size)
    corners = [(a + sign * b) / 2**0.5 for a, b in combinations(units, 2) for sign in (1, -1)]
    half = np.array([*units, *corners, *(units / 2)])
    return np.vstack([np.zeros(size), half, -half])


def _along_axes(peak: Peak, columns: Array) -> Array:
    return np.asarray(np.linalg.solve(*(a / peak.errors[:, None] for a in (peak.axes, columns))))


def _fit(points: Array, values: Array) -> tuple[Array, Array, float]:
    """Return a fitted quadratic's negated Hessian, gradient at the origin, and residual sd."""
    size = points.shape[1]
    i, j = np.triu_indices(size)
    columns = np.column_stack([np.ones(len(points)), points, points[:, i] * points[:, j]])
    fitted, squares, _, _ = np.linalg.lstsq(columns, values)
    upper = np.zeros((size, size))
    upper[i, j] = -fitted[1 + size :]
    residual_sd = np.sqrt(squares.sum() / (len(points) - columns.shape[1]))
    return upper + upper.T, fitted[1 : 1 + size], float(residual_sd)
