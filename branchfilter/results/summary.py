"""Say in plain words whether a run can be trusted."""

from __future__ import annotations

import math
import textwrap

import numpy as np
from scipy import special, stats

from .._checks import Array
from .record import RunRecord

#: How rarely each check may raise a false alarm.
_FALSE_ALARM = 1e-3
_FEWEST_ROWS = 10


def summarise(estimates: RunRecord) -> str:
    """Return the paragraphs of `Estimates.summary`."""
    n_measured = int((~np.isnan(estimates.measurements).all(axis=1)).sum())
    paragraphs = [
        f"{len(estimates):,} rows, {n_measured:,} of them measured. The log-likelihood is "
        f"{estimates.log_likelihood:.2f}.",
        _on_the_ensemble(estimates),
        _on_the_fit(estimates.pit),
    ]
    return "\n".join(textwrap.fill(text, 88) for text in paragraphs if text)


def _on_the_ensemble(estimates: RunRecord) -> str:
    if estimates.ess is None:
        return ""
    row = int(estimates._weighed_ess.argmin())
    fewest = min(estimates._weighed_ess[row], estimates.ess.min(), estimates._fewest_ancestors)
    where = f" (row {row})" if fewest == estimates._weighed_ess[row] else ""
    typical = np.median(estimates.ess)
    facts = f"its effective size was typically {typical:,.0f} and at least {fewest:,.0f}{where}"
    if fewest >= 100:
        return f"The ensemble was large enough: {facts}."
    return (
        f"The ensemble was too small: {facts}. Unless an outlier did that, raise n_trajectories "
        f"about {math.ceil(400 / fewest)}-fold."
    )


def _on_the_fit(pit: Array) -> str:
    faults, n_judged = [], 0
    for j, column in enumerate(pit.T):
        known = column[~np.isnan(column)]
        if len(known) >= _FEWEST_ROWS:
            n_judged += 1
            which = f"component {j}'s " if pit.shape[1] > 1 else "the "
            faults += [f"{which}prediction errors {fault}" for fault in _faults(known)]
    if n_judged == 0:
        return (
            f"The fit cannot be judged: that takes {_FEWEST_ROWS} measurements from a "
            "ContinuousSensor or a SampledSensor."
        )
    if not faults:
        return "The model fits the data: its prediction errors are as it says they should be."
    return f"The model does not fit the data: {'; '.join(faults)}."


def _faults(pit: Array) -> list[str]:
    """Return what is wrong with errors that should be independent standard normals."""
    errors, count = special.ndtri(pit.clip(1e-9, 1 - 1e-9)), len(pit)
    limit, faults = stats.norm.isf(_FALSE_ALARM / 2) / math.sqrt(count), []
    size, centred = math.sqrt(np.mean(errors**2)), errors - errors.mean()
    # With many rows even a slight misfit is certain, so each must also be large enough to matter.
    chance = stats.chi2.cdf(count * size**2, count)
    if size > 1.1 and chance > 1 - _FALSE_ALARM / 2:
        faults.append(
            f"are {size:.1f} times as large as it expects, so noise or diffusion is too low"
        )
    if size < 0.9 and chance < _FALSE_ALARM / 2:
        faults.append(f"are only {size:.2f} of what it expects, so noise or diffusion is too high")
    if abs(errors.mean()) > max(limit, 0.1) * size:
        side = "high" if errors.mean() > 0 else "low"
        faults.append(f"are biased: measurements run {side}, so check drift and signal")
    memory = centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300)
    if abs(memory) > max(limit, 0.1):
        cause = "follows the data too slowly" if memory > 0 else "chases the noise"
        faults.append(f"are correlated from row to row ({memory:+.2f}), so the filter {cause}")
    return faults
