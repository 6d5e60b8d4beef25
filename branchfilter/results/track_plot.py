"""The picture of one component against another, with ellipses of uncertainty."""

from __future__ import annotations

import math
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array, is_number, optional_module
from .circle import turns_from, wrapped
from .legends import in_legend
from .plots import MEASURED, TRUTH, axes_or_new, label_axes, once
from .posterior import component_position
from .record import RunRecord
from .truth import true_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def track(
    estimates: RunRecord,
    components: tuple[int | str, int | str],
    truth: Any,
    measurements: Any,
    n_ellipses: int,
    level: float,
    label: str | None,
    ax: Axes | None,
) -> Axes:
    """Do the work of `Estimates.plot_track`."""
    pair = _pair(components, estimates.state_names)
    if not (is_number(level) and 0 < level < 1):
        raise ValueError(f"level must be a probability above 0 and below 1; got {level!r}.")
    if not (is_number(n_ellipses) and isinstance(n_ellipses, Integral) and n_ellipses >= 0):
        raise ValueError(f"n_ellipses must be a whole number, 0 for none; got {n_ellipses!r}.")
    order = estimates._drawing_order()
    states = None if truth is None else true_states(estimates, truth, pair)[order]
    estimates = estimates._picked(order)
    fixes = _fixes(estimates, pair, measurements)
    angles = [k for k, i in enumerate(pair) if i in estimates._angles]

    ax = axes_or_new(ax)
    (line,) = ax.plot(
        *_broken(estimates.mean[:, pair], angles).T, label=in_legend(label or "estimate")
    )
    ordered = estimates._oldest_first()
    ax.plot(*ordered.mean[-1, pair], "o", color=line.get_color(), ms=4)
    patches = optional_module("matplotlib.patches", "Plotting")
    # From the last row back, so that a single ellipse is the latest.
    rows = np.linspace(len(ordered) - 1, 0, min(n_ellipses, len(ordered))).round().astype(int)
    for row in rows[::-1]:
        width, height, angle = _ellipse(_covariance(ordered, row, pair), level)
        ax.add_patch(
            patches.Ellipse(
                ordered.mean[row, pair],
                width,
                height,
                angle=angle,
                facecolor=(line.get_color(), 0.08),
                edgecolor=(line.get_color(), 0.7),
                lw=0.8,
                label=f"{100 * level:g}% region" if row == rows[0] and not label else None,
            )
        )
    if np.isfinite(fixes).all(axis=1).any():
        ax.plot(*wrapped(fixes, angles).T, **once(ax, MEASURED))
    if states is not None:
        ax.plot(*_broken(wrapped(states, angles), angles).T, **once(ax, TRUTH))
    label_axes(ax, *(estimates.state_names[i] for i in pair))
    ax.legend()
    return ax


def _pair(components: tuple[int | str, int | str], names: list[Any]) -> list[int]:
    if len(names) < 2:
        raise ValueError("plot_track needs two components, and the state has one. Use plot().")
    pair = [component_position(each, names) for each in components]
    if pair[0] == pair[1]:
        raise ValueError(f"x and y are both {names[pair[0]]!r}. Choose two different components.")
    return pair


def _fixes(estimates: RunRecord, pair: list[int], measurements: Any) -> Array:
    """Return the measured points to draw, (any, 2)."""
    if not isinstance(measurements, bool | np.bool_ | None):
        points = np.asarray(measurements, dtype=float)
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(
                f"measurements has shape {points.shape}. Give True, False, or points with two "
                "columns, x and y."
            )
        return points
    columns = {state: j for j, state in reversed(estimates._sampled_states.items())}
    if set(pair) <= set(columns) and (measurements is None or measurements):
        return estimates.measurements[:, [columns[i] for i in pair]]
    if measurements and not np.isnan(estimates.measurements).all():
        x, y = (estimates.state_names[i] for i in pair)
        raise ValueError(
            f"The sensor does not read {x!r} and {y!r} directly, so its measurements have no "
            "place on this plot. Convert them, and pass measurements= an array of x and y."
        )
    return np.empty((0, 2))


def _broken(points: Array, angles: list[int]) -> Array:
    """Return the points of a line, with a gap wherever an angle wraps."""
    wraps = turns_from(points[:-1, angles], points[1:, angles]).any(axis=1)
    return np.insert(points, np.flatnonzero(wraps) + 1, np.nan, axis=0)


def _covariance(estimates: RunRecord, row: int, pair: list[int]) -> Array:
    """Return one row's covariance of two components, without multiplying out any other."""
    if (factors := getattr(estimates, "_factors", None)) is not None:
        return np.asarray(factors[row, pair] @ factors[row, pair].T)
    return estimates.covariance[row][np.ix_(pair, pair)]


def _ellipse(covariance: Array, level: float) -> tuple[float, float, float]:
    """Return the long and short diameters of a normal's region, and its tilt in degrees."""
    variances, directions = np.linalg.eigh(covariance)
    short, long = 2 * np.sqrt(-2 * math.log1p(-level) * variances.clip(min=0))
    return long, short, math.degrees(math.atan2(directions[1, 1], directions[0, 1])) % 180
