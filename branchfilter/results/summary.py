"""Say in plain words whether a run can be trusted."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable

import numpy as np

from .misfit import Mask, Misfit, find_misfit
from .record import RunRecord
from .thresholds import AMPLE, FEWEST_ROWS, LARGE_ENOUGH

_MOST_LISTED = 4
_FAULTS = {
    "large": "are at least {:.1f} times as large as it expects, so noise or diffusion is too low",
    "small": "are only {:.2f} of what it expects, so noise or diffusion is too high",
    "high": "are biased: measurements run high, so check drift and signal",
    "low": "are biased: measurements run low, so check drift and signal",
    "slow": "are correlated from row to row ({:+.2f}), so the filter follows the data too slowly",
    "nervous": "are correlated from row to row ({:+.2f}), so the filter chases the noise",
}


def summarise(estimates: RunRecord) -> str:
    """Return the paragraphs of `Estimates.summary`."""
    if estimates._is_forecast:
        return f"A forecast at {len(estimates):,} horizons, with no measurements to judge it by."
    n_measured = int((~np.isnan(estimates.measurements).all(axis=1)).sum())
    misfit = find_misfit(estimates)
    paragraphs = [
        f"{len(estimates):,} rows, {n_measured:,} of them measured. The log-likelihood is "
        f"{estimates.log_likelihood:.2f}.",
        _on_the_gate(estimates),
        _on_the_loss(estimates, misfit) if estimates._is_lost().any() else _on_the_size(estimates),
        _on_lost_track(estimates) or _on_the_fit(estimates, misfit),
    ]
    return "\n".join(textwrap.fill(text, 88) for text in paragraphs if text)


def _on_the_gate(estimates: RunRecord) -> str:
    if not estimates.rejected.any():
        return ""
    return f"The gate rejected {_rows(estimates, estimates.rejected)} as too unlikely."


def _on_the_loss(estimates: RunRecord, misfit: Misfit) -> str:
    is_lost = estimates._is_lost()
    cure = "Raise n_trajectories, or check the model for a shift that it does not allow."
    if estimates._is_jitter_a_cure:
        cure = "Some components have no noise to renew them: use WeightedBranching(jitter=True)."
    if misfit.is_outlier[is_lost.argmax()]:
        cure = f"Deal with the outlying rows first. {cure}"
    return (
        f"The ensemble was lost at {_rows(estimates, is_lost)}: it rested on as few as "
        f"{estimates._support().min():.3g} distinct trajectories, where it needs "
        f"{estimates._ancestors_needed():.3g}. The estimates there and the log-likelihood are "
        f"unreliable. {cure}"
    )


def _on_lost_track(estimates: RunRecord) -> str:
    if estimates._is_astray is None or not estimates._is_astray.any():
        return ""
    return (
        f"The filter had lost track by {_rows(estimates, estimates._is_astray)}: the measurements "
        "kept missing its predictions, so the estimates around there are unreliable, and the fit "
        "cannot be judged. Raise n_trajectories or inflation, or use a narrower localization. If "
        "that does not help, check `initial` and whether the model has too little noise."
    )


def _on_the_size(estimates: RunRecord) -> str:
    if estimates.ess is None:
        return ""
    row = int(estimates._weighed_ess.argmin())
    fewest = min(estimates._weighed_ess[row], estimates.ess.min(), estimates._fewest_ancestors)
    where = (
        f" (row {estimates._row_numbers()[row]})" if fewest == estimates._weighed_ess[row] else ""
    )
    typical = np.median(estimates.ess)
    facts = f"its effective size was typically {typical:,.0f} and at least {fewest:,.0f}{where}"
    if estimates.n_ancestors is not None and round(estimates.n_ancestors.min()) < round(fewest):
        facts += f", with at least {estimates.n_ancestors.min():,.0f} distinct ancestors"
    if fewest >= LARGE_ENOUGH:
        return f"The ensemble was large enough: {facts}."
    return (
        f"The ensemble was too small: {facts}. Unless an outlier did that, raise n_trajectories "
        f"about {math.ceil(AMPLE / fewest)}-fold."
    )


def _on_the_fit(estimates: RunRecord, misfit: Misfit) -> str:
    faults = [
        f"the prediction errors{_components(estimates, ' of ', sizes)} "
        + _FAULTS[kind].format(np.median(list(sizes.values())))
        for kind, sizes in misfit.faults.items()
        # Less noise would only put the outliers further out.
        if not (kind in ("small", "nervous") and misfit.is_outlier.any())
    ]
    if misfit.is_outlier.any():
        rest = f" In the other rows, {'; '.join(faults)}." if faults else ""
        return f"The model does not fit the data: {_on_the_outliers(estimates, misfit)}{rest}"
    if estimates._is_astray is not None and misfit.faults.keys() & {"large", "slow"}:
        return (
            "The ensemble is too small, or the model does not fit the data. Raise n_trajectories "
            "or try a localization first. If this stays, the model is at fault: "
            f"{'; '.join(faults)}."
        )
    if faults:
        return f"The model does not fit the data: {'; '.join(faults)}."
    if estimates._is_lost().any():
        return "The fit cannot be judged where the ensemble was lost. No fault shows elsewhere."
    if misfit.n_judged == 0:
        return (
            f"The fit cannot be judged: that takes {FEWEST_ROWS} measurements from a "
            "ContinuousSensor or a SampledSensor."
        )
    return "The model fits the data: its prediction errors are as it says they should be."


def _on_the_outliers(estimates: RunRecord, misfit: Misfit) -> str:
    is_measured = estimates._is_taken_in().any(axis=1)
    is_start = np.logical_and.accumulate(misfit.is_outlier | ~is_measured)
    which = _components(estimates, " in ", np.flatnonzero(misfit.is_to_blame))
    where = _rows(estimates, misfit.is_outlier)
    text = f"it all but rules out what was measured{which} at {where}."
    if (misfit.is_outlier & is_start).any():
        text += " The data begin far from the initial distribution, so move or widen `initial`."
    if (misfit.is_outlier & ~is_start).any():
        text += (
            " Replace faulty readings by NaN, or set a gate; for real ones, give the model heavier "
            "tails (a SampledSensor's df, or jumps)."
        )
    return text


def _components(estimates: RunRecord, lead: str, positions: Iterable[int]) -> str:
    """Name components of the measurement, unless it has only one."""
    names = estimates._measurement_names
    words = [str(names[j]) if names else f"component {j}" for j in positions]
    if not words or estimates.pit.shape[1] == 1:
        return ""
    return lead + _listed(words, [1] * len(words))


def _rows(estimates: RunRecord, chosen: Mask) -> str:
    numbers = estimates._row_numbers()
    is_chosen = np.isin(np.arange(numbers.max() + 1), numbers[chosen])
    spans = np.flatnonzero(np.diff(is_chosen, prepend=False, append=False)).reshape(-1, 2)
    words = [f"{first}" if end == first + 1 else f"{first} to {end - 1}" for first, end in spans]
    return ("rows " if is_chosen.sum() > 1 else "row ") + _listed(
        words, list(np.ptp(spans, axis=1))
    )


def _listed(words: list[str], counts: list[int]) -> str:
    """Join the first few words, and add up the counts of the rest."""
    if len(words) > _MOST_LISTED + 1:
        words = [*words[:_MOST_LISTED], f"{sum(counts[_MOST_LISTED:]):,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
