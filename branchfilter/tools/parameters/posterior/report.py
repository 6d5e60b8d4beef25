"""A sampler's draws in words and in a picture.

Draws are (chains, draws, p) here, with a label for each of the p entries.
"""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from ...._checks import Array, optional_module
from ....results.plots import label_axes
from ..report import listed
from .noise import WORKABLE

#: Converged chains of the usual length seldom have a larger R-hat. With a smaller effective sample
#: size, a mean is off by a tenth of a standard deviation, and R-hat is itself unreliable.
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
#: A taller figure cannot be read.
_MOST_DRAWN = 40


def trouble(labels: list[str], r_hat: Array, effective: Array, noise: float) -> str:
    """Return why the draws cannot be trusted and what to do, or else nothing."""
    cure = "Raise n_trajectories or n_samples." if noise > WORKABLE else "Raise n_samples."
    if names := [*compress(labels, r_hat > _MOST_R_HAT)]:
        return (
            f"The chains disagree about {listed(names, 4)}: R-hat is up to "
            f"{r_hat.max():.3g}, and should be below {_MOST_R_HAT}. {cure} If plot() shows chains "
            "that stay apart, narrow the priors, or fix a parameter that the data leave open. If "
            "they fix only a combination, such as a product, make that a parameter."
        )
    if names := [*compress(labels, effective < _FEWEST_EFFECTIVE)]:
        return (
            f"The draws of {listed(names, 4)} are worth as few as {effective.min():.0f} "
            f"independent ones, and should be worth {_FEWEST_EFFECTIVE}. {cure}"
        )
    return ""


def table(labels: list[str], draws: Array, r_hat: Array, effective: Array) -> str:
    """Return a line for each entry."""
    width = max(map(len, labels))
    heads = ("mean", "sd", "5%", "50%", "95%", "effective", "R-hat")
    lines = [" " * width + "".join(f" {head:>10}" for head in heads)]
    for label, own, ratio, ess in zip(labels, draws.T, r_hat, effective, strict=True):
        mean, std = own.mean(), own.std(ddof=1)
        # Enough digits to show the spread of a value that is far from 0.
        digits = 4 + int(np.log10(np.clip(abs(mean) / std / 10, 1, 1e8))) if std else 4
        low, middle, high = np.quantile(own, [0.05, 0.5, 0.95])
        cells = [f"{mean:.{digits}g}", f"{std:.3g}"]
        cells += [f"{each:.{digits}g}" for each in (low, middle, high)]
        cells += [f"{ess:,.0f}", f"{ratio:.3f}"]
        lines.append(f"{label:<{width}}" + "".join(f" {cell:>10}" for cell in cells))
    return "\n".join(lines)


def account(shape: tuple[int, ...], facts: Mapping[str, Any]) -> str:
    """Return what the chains did, and whether they can be trusted."""
    kept = "every step" if facts["thinning"] == 1 else f"one step in {facts['thinning']}"
    text = (
        f"{shape[0]} chain{'s' * (shape[0] > 1)} of {shape[1]:,} draws, which keep {kept} after a "
        f"warm-up of {facts['warm_up']:,}. Of the proposals, {facts['accepted']:.0%} were accepted"
    )
    text += f", and {100 * facts['broken']:.2g}% broke the model." if facts["broken"] else "."
    if facts["size"] is not None:
        text += (
            f" With {facts['size']:,} trajectories, the log-likelihood's noise had a standard "
            f"deviation of {facts['noise']:.2g}."
        )
    faults = [facts[key] for key in ("complaint", "verdict") if facts[key]]
    faults = faults or ["No fault shows in R-hat or in the effective samples."]
    return "\n".join(textwrap.fill(each, 88) for each in (text, *faults))


def plot(labels: list[str], draws: Array, priors: list[Any]) -> Any:
    """Draw each entry's histogram and trace. `priors` are their densities, as functions."""
    if len(labels) > _MOST_DRAWN:
        raise ValueError(
            f"{len(labels)} entries are too many for one figure. Choose some with names=, or use "
            "ArviZ's plots on to_arviz()."
        )
    axes = optional_module("matplotlib.pyplot", "Plotting").subplots(
        len(labels),
        2,
        figsize=(9, 0.5 + 1.5 * len(labels)),
        width_ratios=[2, 3],
        squeeze=False,
        layout="constrained",
    )[1]
    for label, own, prior, (left, right) in zip(labels, draws.T, priors, axes, strict=True):
        edges = np.histogram_bin_edges(own, 30, tuple(np.quantile(own, [0.001, 0.999])))
        for chain in own.T:
            left.stairs(np.histogram(chain, edges)[0] / len(chain) / np.diff(edges), edges)
            right.plot(chain, lw=0.4, alpha=0.7)
        grid = np.linspace(edges[0], edges[-1], 100)
        left.set(ylim=left.get_ylim(), yticks=[])
        left.plot(grid, prior(grid), "k:", label="prior")
        left.locator_params("x", nbins=5)
        label_axes(left, label, "density")
        label_axes(right, "draw", label)
    axes[0, 0].legend()
    return axes
