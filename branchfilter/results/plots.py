"""Pictures of estimates. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._checks import Array, default_measurement_names, optional_module
from ..model.state_space import wrap_angle
from .circle import TURN, turns_from
from .legends import in_legend, legend_above_data
from .posterior import Posterior, component_position
from .record import RunRecord
from .truth import true_states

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
_REJECTED: dict[str, Any] = {"c": "tab:red", "ms": 5, "label": "rejected"}
TRUTH: dict[str, Any] = {"c": "k", "lw": 0.8, "label": "truth"}
_BARS_EACH = 12
#: More components of a measurement than this are drawn as one.
_MOST_APART = 4


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        ax = optional_module("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]
    return ax


def label_axes(ax: Axes, x: Any, y: Any) -> None:
    """Label the axes with users' names, in which a dollar sign starts no formula."""
    ax.set_xlabel(str(x), parse_math="$" not in str(x))
    ax.set_ylabel(str(y), parse_math="$" not in str(y))
    dates = optional_module("matplotlib.dates", "Plotting")
    if type(ax.xaxis.get_major_formatter()) is dates.AutoDateFormatter:  # whole dates overlap
        ticks, zone = ax.xaxis.get_major_locator(), ax.xaxis.get_units()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, zone))


def once(ax: Axes, style: dict[str, Any]) -> dict[str, Any]:
    """Return a line's style, without its label if the legend already has that."""
    is_there = any(line.get_label() == style["label"] for line in ax.lines)
    return style | {"label": None} if is_there else style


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
    order = estimates._drawing_order()
    states = None if truth is None else true_states(estimates, truth)[order]
    estimates = estimates._picked(order)
    ax, is_angle = axes_or_new(ax), i in estimates._angles
    low, high, band = _band(estimates, i)
    rows, shifts = _strokes(estimates.mean[:, i], is_angle)
    time, low, high = _along(estimates)[rows], low[rows] + shifts, high[rows] + shifts
    (line,) = ax.plot(time, estimates.mean[rows, i] + shifts, label=in_legend(label or "estimate"))
    shading: dict[str, Any] = {"alpha": 0.12} if label else {"alpha": 0.25, "label": band}
    if len(estimates) > 1:
        ax.fill_between(time, low, high, color=line.get_color(), lw=0, **shading)
    else:  # a line and a band would have no width
        line.set_marker("o")
        ax.vlines(time, low, high, color=line.get_color(), lw=6, **shading)

    sampled = [j for j, state in estimates._sampled_states.items() if state == i]
    shown = [] if measurements is False else sampled
    for j in shown or (range(estimates.measurements.shape[1]) if measurements else ()):
        values = estimates.measurements[:, j]
        if not np.isnan(values).all():
            values = wrap_angle(values) if is_angle and j in sampled else values
            time, is_out = _drawable(estimates.measurement_time), estimates.rejected
            ax.plot(time[~is_out], values[~is_out], **once(ax, MEASURED))
            if is_out.any():
                ax.plot(time[is_out], values[is_out], "x", **once(ax, _REJECTED))
    if states is not None:
        _draw_truth(ax, estimates, states, i)
    label_axes(ax, "time", estimates.state_names[i])
    legend_above_data(ax)
    return ax


def overlay(
    runs: Mapping[str, RunRecord], component: int | str, states: Array | None, ax: Axes | None
) -> Axes:
    """Do the work of `Comparison.plot`. Bands would blend, so each run gets bars, side by side."""
    places = [component_position(component, run.state_names) for run in runs.values()]
    ax = axes_or_new(ax)
    for k, ((name, run), i) in enumerate(zip(runs.items(), places, strict=True)):
        rows, shifts = _strokes(run.mean[:, i], i in run._angles)
        time = _along(run)
        (line,) = ax.plot(time[rows], run.mean[rows, i] + shifts, lw=1.2, label=in_legend(name))
        along = np.asarray(ax.convert_xunits(np.asarray(time)), dtype=float)
        along = along + 0.005 * (np.ptp(along) or 1) * (k - (len(runs) - 1) / 2)
        rows = np.unique((np.arange(0.5, _BARS_EACH) * len(run) / _BARS_EACH).astype(int))
        low, high, _ = _band(run, i)
        ax.vlines(along[rows], low[rows], high[rows], color=line.get_color(), lw=2, alpha=0.5)
    if states is not None:
        _draw_truth(ax, run, states, i)
    label_axes(ax, "time", run.state_names[i])
    legend_above_data(ax)
    return ax


def _band(estimates: RunRecord, i: int) -> tuple[Array, Array, str]:
    """Return the lower and upper ends of one component's band, each (K,), and its name."""
    levels = estimates.quantile_levels
    if estimates.quantiles is not None and levels is not None and len(levels) > 1:
        low, high = estimates.quantiles[:, [levels.argmin(), levels.argmax()], i].T
        return low, high, f"{100 * np.ptp(levels):g}% band"
    low, high = estimates.mean[:, i] + np.outer([-1.96, 1.96], estimates.std[:, i])
    return low, high, "±1.96 sd"


def _draw_truth(ax: Axes, estimates: RunRecord, states: Array, i: int) -> None:
    is_angle = i in estimates._angles
    values = wrap_angle(states[:, i]) if is_angle else states[:, i]
    rows, shifts = _strokes(values, is_angle)
    ax.plot(_drawable(estimates.measurement_time)[rows], values[rows] + shifts, **once(ax, TRUTH))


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
    estimates = estimates._picked(estimates._drawing_order())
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
    edges = np.linspace(*_range_of(values, estimates.mean[:, [i]]), 241)
    shifts = [0.0]
    if i in estimates._angles and np.abs(edges).max() > np.pi:
        edges, shifts = np.linspace(-np.pi, np.pi, 241), list(TURN * np.arange(-3, 4))
    places = np.add.outer(shifts, edges)
    below = [np.interp(places, row, levels).sum(axis=0) for row in values]
    heights = np.diff(below) / np.diff(edges)
    peaks = heights.max(axis=1)
    # A few sharp rows, such as a known start, must not leave all the others pale.
    darkest = min(peaks.max(), 2 * np.percentile(peaks, 90))
    ax = axes_or_new(ax)
    shades = ax.pcolormesh(
        _along(estimates),
        (edges[1:] + edges[:-1]) / 2,
        heights.T,
        cmap="Blues",
        # By the square root, or wide rows would fade away beside narrow ones.
        norm=optional_module("matplotlib.colors", "Plotting").PowerNorm(0.5, 0, darkest),
        shading="nearest",
    )
    extend = "max" if darkest < peaks.max() else "neither"
    ax.figure.colorbar(shades, ax=ax, label="density", extend=extend)
    label_axes(ax, "time", estimates.state_names[i])
    return ax


def _range_of(values: Array, means: Array) -> tuple[float, float]:
    """Return limits that hold each row's quantiles, (K, Q), but for the tails of a wide prior."""
    reach = 2 * np.percentile(np.abs(values - means).max(axis=1), 90)
    shown = values.clip(means - reach, means + reach)
    margin = 0.03 * np.ptp(shown) or 0.5
    return shown.min() - margin, shown.max() + margin


def health(estimates: RunRecord, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    """Do the work of `Estimates.plot_health`."""
    if axes is None:
        pyplot = optional_module("matplotlib.pyplot", "Plotting")
        axes = list(pyplot.subplots(3, figsize=(7, 7), layout="constrained")[1])
    if np.shape(np.asarray(axes)) != (3,):
        raise ValueError("axes must be three matplotlib Axes, as from plt.subplots(3), or None.")
    first, over_time, histogram = axes
    if estimates.ess is None:
        _draw_log_likelihood(first, estimates)
    else:
        _draw_sizes(first, estimates)
    if np.isnan(estimates.pit).all():
        terms = _draw_log_likelihood(over_time, estimates)
        histogram.hist(terms[np.isfinite(terms)], bins=20, histtype="step", lw=2)
        label_axes(histogram, "log-likelihood", "rows")
    else:
        _draw_pit(over_time, histogram, estimates)
    return axes


def _draw_sizes(ax: Axes, estimates: RunRecord) -> None:
    assert estimates.ess is not None
    assert estimates.n_alive is not None
    time = _drawable(estimates.measurement_time)
    ax.semilogy(time, np.minimum(estimates.ess, estimates._weighed_ess), label="effective size")
    ax.semilogy(time, estimates.n_alive, "--", label="population")
    if estimates.n_ancestors is not None:
        ax.semilogy(time, estimates.n_ancestors, label="ancestors")
    ax.axhline(estimates._ancestors_needed(), color="k", ls=":", label="too few below this")
    ax.update_datalim([(1, 1)], updatex=False)
    label_axes(ax, "time", "trajectories")
    legend_above_data(ax)


def _draw_log_likelihood(ax: Axes, estimates: RunRecord) -> Array:
    """Draw and return each row's term, with NaN for the 0 of a row that has no measurement."""
    is_blank = np.isnan(estimates.measurements).all(axis=1)
    terms = np.where(is_blank, np.nan, estimates.log_likelihood_terms)
    ax.plot(_drawable(estimates.measurement_time), terms, ".", ms=3)
    label_axes(ax, "time", "log-likelihood")
    return terms


def _draw_pit(over_time: Axes, histogram: Axes, estimates: RunRecord) -> None:
    m = estimates.pit.shape[1]
    names = estimates._measurement_names or default_measurement_names(m)
    groups: Any = zip(names, estimates.pit.T, strict=True)
    if not 1 < m <= _MOST_APART:
        groups = [(None, estimates.pit)]
    for k, (name, pit) in enumerate(groups):
        over_time.plot(_drawable(estimates.measurement_time), pit, ".", ms=3, c=f"C{k}")
        if len(known := pit[~np.isnan(pit)]):
            heights, edges = np.histogram(known, 10, (0, 1), density=True)
            label = None if name is None else in_legend(name)
            histogram.stairs(heights, edges, lw=2, color=f"C{k}", label=label)
    over_time.set_ylim(-0.03, 1.03)  # outliers lie on the very ends
    label_axes(over_time, "time", "pit")
    histogram.axhline(1, color="k", ls=":", label="if the model is right")
    histogram.set(xlabel="pit", ylabel="density", xlim=(0, 1))
    legend_above_data(histogram)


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
    legend_above_data(ax)
    return ax
