"""The result of a maximum-likelihood fit in words: its summary, and its warnings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from ...exceptions import ConvergenceWarning, warn


def listed(names: Sequence[str], most: int = 12) -> str:
    """Return the first names as text, and how many others there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def table(labels: Sequence[str], estimates: Array, errors: Array, intervals: Array) -> list[str]:
    """Return a heading, and a line for each entry. `intervals` is (2, p)."""
    width = max(map(len, [*labels, "parameter"]))
    lines = [f"{'parameter':{width}}  {'estimate':>11}  {'std. error':>10}  {'95% interval':>26}"]
    for label, value, error, low, high in zip(labels, estimates, errors, *intervals, strict=True):
        rest = f"{error:10.3g}  {low:11.5g} to {high:11.5g}"
        if not np.isfinite(error):
            rest = "on a bound" if np.isnan(error) else "not determined"
        lines.append(f"{label:{width}}  {value:11.5g}  {rest}")
    return lines


def short(value: float | Array) -> str:
    """Return a parameter's value for a repr."""
    if np.ndim(value):
        text = np.array2string(
            np.asarray(value), separator=", ", threshold=8, formatter={"all": "{:.4g}".format}
        )
        return " ".join(text.split())
    return f"{value:.4g}"


def warn_of_trouble(
    on_bound: dict[str, float], flat: list[str], is_converged: bool, noise: float | None
) -> None:
    """Warn of entries on a bound, of undetermined ones, and of a search that did not settle."""
    if on_bound:
        found = listed([f"{label}={value:.4g}" for label, value in on_bound.items()])
        warn(
            f"The search stopped on a bound, or the likelihood is flat up to one: {found}. Widen "
            "the bounds, or take that value as fixed.",
            ConvergenceWarning,
        )
    if flat:
        warn(
            f"The data do not determine {listed(flat)}: the likelihood is flat along one of "
            "them, or a combination. Fix one, check that the model uses it, or start elsewhere.",
            ConvergenceWarning,
        )
    if not is_converged:
        cure = "Try other starting values, or n_restarts."
        if noise is not None:
            cure = (
                f"The likelihood's noise was {noise:.2g}. If that is near 1 or more, raise "
                "n_trajectories. Otherwise try other starting values or n_restarts."
            )
        warn(f"The search did not converge. {cure}", ConvergenceWarning)
