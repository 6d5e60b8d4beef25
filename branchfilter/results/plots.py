"""Pictures of estimates. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import optional_module
from .posterior import component_position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .estimates import Estimates


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        ax = optional_module("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]
    return ax


def estimate(
    estimates: Estimates,
    component: int | str,
    truth: Any,
    measurements: bool | None,
    label: str | None,
    ax: Axes | None,
) -> Axes:
    """Do the work of `Estimates.plot`."""
    i = component_position(component, estimates.state_names)
    ax, levels = axes_or_new(ax), estimates.quantile_levels
    # Rows that are all about one moment are laid out by when they were made.
    is_one_moment = (
        len(estimates) > 1
        and estimates.time[-1] == estimates.time[-2] != estimates.measurement_time[-2]
    )
    time = estimates.measurement_time if is_one_moment else estimates.time
    low, high = estimates.mean[:, i] + np.outer([-1.96, 1.96], estimates.std[:, i])
    band = "±1.96 sd"
    if estimates.quantiles is not None and levels is not None and len(levels) > 1:
        low, high = estimates.quantiles[:, [levels.argmin(), levels.argmax()], i].T
        band = f"{100 * np.ptp(levels):g}% band"
    (line,) = ax.plot(time, estimates.mean[:, i], label=label or "estimate")
    shading: dict[str, Any] = {"alpha": 0.12} if label else {"alpha": 0.25, "label": band}
    ax.fill_between(time, low, high, color=line.get_color(), lw=0, **shading)

    sampled = [j for j, state in estimates._sampled_states.items() if state == i]
    shown = [] if measurements is False else sampled
    for j in shown or (range(estimates.measurements.shape[1]) if measurements else ()):
        ax.plot(
            estimates.measurement_time,
            estimates.measurements[:, j],
            ".",
            c="0.35",
            ms=3,
            label="measured",
            zorder=1,
        )
    if truth is not None:
        states = np.reshape(truth, estimates.mean.shape)
        ax.plot(estimates.measurement_time, states[:, i], "k", lw=0.8, label="truth")
    ax.set(xlabel="time", ylabel=str(estimates.state_names[i]))
    ax.legend()
    return ax
