"""Pictures of estimates. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._checks import Array, optional_module
from ..model.state_space import wrap_angle
from .circle import TURN, turns_from
from .posterior import Posterior, component_position
from .record import RunRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURED: dict[str, Any] = {
    "ls": "",
    "marker": ".",
    "c": "0.35",
    "ms": 3,
    "label": "measured",
    "zorder": 1,
}
TRUTH: dict[str, Any] = {"c": "k", "lw": 0.8, "label": "truth"}


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        ax = optional_module("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]
    return ax


def label_axes(ax: Axes, x: Any, y: Any) -> None:
    """Label the axes with users' names, in which a dollar sign starts no formula."""
    ax.set_xlabel(str(x), parse_math=False)
    ax.set_ylabel(str(y), parse_math=False)


def in_legend(label: Any) -> str:
    """Return a label that a legend shows as it is: one that starts with _ would be left out."""
    return re.sub("^_", " _", str(label).replace("$", r"\$"))


def true_states(estimates: RunRecord, truth: Any) -> Array:
    """Return the truth at each row, (K, n), from an array or a table with the states' names."""
    if set(estimates.state_names) <= set(getattr(truth, "columns", ())):
        truth = truth[estimates.state_names]
    states = np.asarray(truth, dtype=float)
    if states.ndim < 2 and states.size % estimates.mean.shape[1] == 0:
        states = states.reshape(-1, estimates.mean.shape[1])
    states = estimates._without_blanks(np.atleast_1d(states))
    if states.shape != estimates.mean.shape:
        raise ValueError(
            f"truth has shape {np.shape(truth)}, and {estimates.mean.shape} was expected. Give "
            "every component of the state, at every row."
        )
    return states


def estimate(
    estimates: RunRecord,
    component: int | str,
    truth: Any,
    measurements: bool | None,
    label: str | None,
    ax: Axes | None,
) -> Axes:
    """Do the work of `Estimates.plot`."""
    i = component_position(component, estimates.state_names)
    ax, levels = axes_or_new(ax), estimates.quantile_levels
    time = _along(estimates)
    low, high = estimates.mean[:, i] + np.outer([-1.96, 1.96], estimates.std[:, i])
    band = "±1.96 sd"
    if estimates.quantiles is not None and levels is not None and len(levels) > 1:
        low, high = estimates.quantiles[:, [levels.argmin(), levels.argmax()], i].T
        band = f"{100 * np.ptp(levels):g}% band"
    is_angle = i in estimates._angles
    rows, shifts = _strokes(estimates.mean[:, i], is_angle)
    time, low, high = time[rows], low[rows] + shifts, high[rows] + shifts
    (line,) = ax.plot(time, estimates.mean[rows, i] + shifts, label=in_legend(label or "estimate"))
    shading: dict[str, Any] = {"alpha": 0.12} if label else {"alpha": 0.25, "label": band}
    ax.fill_between(time, low, high, color=line.get_color(), lw=0, **shading)

    sampled = [j for j, state in estimates._sampled_states.items() if state == i]
    shown = [] if measurements is False else sampled
    for j in shown or (range(estimates.measurements.shape[1]) if measurements else ()):
        ax.plot(
            _drawable(estimates.measurement_time),
            (wrap_angle if is_angle and j in sampled else np.asarray)(estimates.measurements[:, j]),
            **MEASURED,
        )
    if truth is not None:
        states = true_states(estimates, truth)[:, i]
        states = wrap_angle(states) if is_angle else states
        rows, shifts = _strokes(states, is_angle)
        time = _drawable(estimates.measurement_time)[rows]
        ax.plot(time, states[rows] + shifts, **TRUTH)
    label_axes(ax, "time", estimates.state_names[i])
    ax.legend()
    return ax


def _strokes(values: Array, is_angle: bool) -> tuple[Any, Array]:
    """Return the rows to draw, and what to add to each.

    Where an angle wraps, its line runs out over one end, breaks, and comes in over the other.
    """
    rows, shifts = np.arange(len(values)), np.zeros(len(values))
    turns = turns_from(values[:-1], values[1:]) * is_angle
    before = np.flatnonzero(turns)
    places = np.repeat(before + 1, 3)
    return (
        np.insert(rows, places, np.add.outer(before, [1, 1, 0]).ravel()),
        np.insert(shifts, places, np.outer(turns[before], [-TURN, np.nan, TURN]).ravel()),
    )


def _drawable(time: Any) -> Any:
    """Return times that matplotlib has an axis for: it has none for durations."""
    return time.total_seconds() if hasattr(time, "total_seconds") else time


def _along(estimates: RunRecord) -> Any:
    """Return each row's place on the time axis: when it was made, if all are about one moment."""
    ordered = estimates._oldest_first()
    time, made = ordered.time, ordered.measurement_time
    is_fixed = len(time) > 1 and time[-1] == time[-2] != made[-2]
    return _drawable(estimates.measurement_time if is_fixed else estimates.time)


def density(estimates: RunRecord, component: int | str, ax: Axes | None) -> Axes:
    """Do the work of `Estimates.plot_density`."""
    i, levels = component_position(component, estimates.state_names), estimates.quantile_levels
    if estimates.ess is None:
        levels = special.ndtr(np.linspace(-3, 3, 121))
        values = estimates.mean[:, [i]] + estimates.std[:, [i]] * special.ndtri(levels)
    elif levels is not None and estimates.quantiles is not None and len(levels) >= 19:
        values, levels = np.sort(estimates.quantiles[:, :, i]), np.sort(levels)
    else:
        raise ValueError(
            "plot_density needs quantiles: estimate(X, quantiles=np.linspace(0.01, 0.99, 50))."
        )
    low, high = np.percentile(values[:, [0, -1]], [1, 99])
    middle = estimates.mean[:, i]  # a wide prior may be cut off, but no part of the path
    edges = np.linspace(min(low, middle.min()), max(high, middle.max()), 161)
    shifts = [0.0]
    if i in estimates._angles and np.abs(edges).max() > np.pi:
        edges, shifts = np.linspace(-np.pi, np.pi, 161), list(TURN * np.arange(-3, 4))
    places = np.add.outer(shifts, edges)
    below = [np.interp(places, row, levels).sum(axis=0) for row in values]
    heights = np.diff(below) / np.diff(edges)
    ax = axes_or_new(ax)
    shades = ax.pcolormesh(
        _along(estimates),
        (edges[1:] + edges[:-1]) / 2,
        heights.T,
        cmap="Blues",
        vmin=0,
        vmax=np.percentile(heights.max(axis=1), 90),
        shading="nearest",
    )
    ax.figure.colorbar(shades, ax=ax, label="density")
    label_axes(ax, "time", estimates.state_names[i])
    return ax


def health(estimates: RunRecord, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    """Do the work of `Estimates.plot_health`."""
    if axes is None:
        pyplot = optional_module("matplotlib.pyplot", "Plotting")
        axes = list(pyplot.subplots(3, figsize=(7, 7), layout="constrained")[1])
    sizes, transform, histogram = axes
    time = _drawable(estimates.measurement_time)
    if estimates.ess is None or estimates.n_alive is None:
        sizes.text(0.5, 0.5, "no ensemble", ha="center", transform=sizes.transAxes)
        sizes.set_axis_off()
    else:
        sizes.semilogy(
            time, np.minimum(estimates.ess, estimates._weighed_ess), label="effective size"
        )
        sizes.semilogy(time, estimates.n_alive, "--", label="population")
        if estimates.n_ancestors is not None:
            sizes.semilogy(time, estimates.n_ancestors, label="ancestors")
        sizes.axhline(estimates._ancestors_needed(), color="k", ls=":", label="too few below this")
        sizes.set(xlabel="time", ylabel="trajectories", ylim=(0.8, 2 * estimates.n_alive.max()))
        sizes.legend()
    transform.plot(time, estimates.pit, ".", ms=3)
    transform.set(xlabel="time", ylabel="pit", ylim=(0, 1))
    for column in estimates.pit.T:
        if len(known := column[~np.isnan(column)]):
            histogram.hist(known, bins=10, range=(0, 1), density=True, histtype="step", lw=2)
    histogram.axhline(1, color="k", ls=":", label="if the model is right")
    histogram.set(xlabel="pit", ylabel="density", xlim=(0, 1))
    histogram.legend(loc="lower center")
    return axes


def fan(posteriors: Sequence[Posterior], component: int | str, ax: Axes | None) -> Axes:
    """Do the work of an estimator's `plot_forecast`."""
    names = posteriors[0].state_names
    i, ax = component_position(component, names), axes_or_new(ax)
    levels = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
    values = np.array([posterior.quantile(levels)[:, i] for posterior in posteriors])
    if i in posteriors[0]._angles:
        values += (np.unwrap(values[:, 3]) - values[:, 3])[:, None]
    time: Any = [_drawable(posterior.time) for posterior in posteriors]
    (line,) = ax.plot(time, values[:, 3], label="forecast: median, 50, 80 and 95%")
    for k in range(3):
        ax.fill_between(
            time, values[:, k], values[:, -1 - k], color=line.get_color(), alpha=0.18, lw=0
        )
    label_axes(ax, "time", names[i])
    ax.legend()
    return ax
