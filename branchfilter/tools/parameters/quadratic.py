"""Find a maximum and its curvature by fitting quadratic surfaces, which average any noise."""

from __future__ import annotations

from itertools import combinations, combinations_with_replacement

import numpy as np

from ..._checks import Array
from .peak import Peak, Terms


def refine(terms: Terms, peak: Peak, radius: float, rounds: int) -> Peak:
    """Fit surfaces to points `radius` standard errors around the peak, and follow them."""
    size = len(peak.centre)
    units = np.eye(size)
    corners = [(a + sign * b) / 2**0.5 for a, b in combinations(units, 2) for sign in (1, -1)]
    half = np.array([*units, *corners, *(units / 2)])
    pairs = list(combinations_with_replacement(range(size), 2))
    # A surface's misses also hold what is not quadratic, and wider probes would only add to that.
    most_noise = 2 * peak.noise

    def is_no_fall(point: Array, height: float) -> bool:
        return bool(terms(point).sum() >= height - 3 * most_noise)

    for _ in range(rounds):
        reach = max(radius, np.sqrt(8 * peak.noise))
        points = reach * np.vstack([np.zeros(size), half, -half])
        values = np.array([terms(peak.centre + peak.axes @ point).sum() for point in points])
        if not np.isfinite(values).all():
            peak = peak._replace(axes=peak.axes / 2, is_settled=False)
            continue
        design = np.column_stack(
            [np.ones(len(points)), points, *(points[:, i] * points[:, j] for i, j in pairs)]
        )
        fitted, squares, _, _ = np.linalg.lstsq(design, values - values[0])
        bend = np.zeros((size, size))
        bend[tuple(np.transpose(pairs))] = -fitted[1 + size :]
        after, step = peak.reshaped(peak.axes, bend + bend.T, fitted[1 : 1 + size], 0.05)
        length = max(float(np.linalg.norm(step)), 1e-300)
        changes = np.linalg.svd(
            np.linalg.solve(*(p.axes / peak.errors[:, None] for p in (peak, after)))
        )[1]
        noise = min(np.sqrt(squares.sum() / (len(points) - design.shape[1])).item(), most_noise)
        move = after.axes @ step * min(1, 1.5 * max(reach, 0.5) / length)
        # Along a bent ridge the surface's top may lie far down the function's side.
        shares = (s for s in 0.5 ** np.arange(5) if is_no_fall(peak.centre + s * move, values[0]))
        is_alike = (np.abs(np.log(changes**2)) < np.log(3)).all()
        peak = after._replace(
            centre=peak.centre + next(shares, 0) * move,
            is_settled=bool(is_alike and length**2 < 0.3 * reach**2),
            noise=noise,
        )
        if peak.is_settled:
            break
    return peak
