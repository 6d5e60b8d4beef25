"""Find where measurements contradict the model: outlying rows, and faults in the other errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from .._checks import Array
from .record import RunRecord
from .thresholds import ENSEMBLE_REACH, FALSE_ALARM, FEWEST_ROWS, VAGUE_START

Mask = NDArray[np.bool_]


class Misfit(NamedTuple):
    """What speaks against a model."""

    is_outlier: Mask  # (K,)
    is_to_blame: Mask  # (m,), the components that are far off in those rows
    #: For each kind of fault, the components that have it, and its size in each.
    faults: dict[str, dict[int, float]]
    n_judged: int  # the components with enough errors to look for faults in


def find_misfit(estimates: RunRecord) -> Misfit:
    """Return the misfit in those rows that were predicted by a sound ensemble, or by none."""
    is_predicted = np.append(True, ~estimates._is_lost()[:-1])
    # Near 1, pit rounds off at about 8 sd. Both tails are cut alike, or errors would seem biased.
    errors = special.ndtri(estimates.pit.clip(1e-15, 1 - 1e-15))
    errors[~is_predicted] = np.nan
    sizes = np.nan_to_num(np.abs(errors))
    far = stats.norm.isf(FALSE_ALARM / 2 / max(int(np.count_nonzero(sizes)), 1))
    is_far = sizes > far * np.array([_usual_size(column) for column in errors.T])

    # A low likelihood tells how far out a row is where pit cannot, unless pit shows it central.
    is_central = sizes < (far if estimates.ess is None else ENSEMBLE_REACH)
    is_unlikely = _is_unlikely(estimates, is_predicted)
    is_far |= is_unlikely[:, None] & ~is_central
    is_outlier = is_far.any(axis=1) | (is_unlikely & np.isnan(estimates.pit).all(axis=1))

    columns = {j: _undisturbed(column, is_outlier) for j, column in enumerate(errors.T)}
    columns = {j: column for j, column in columns.items() if len(column) >= FEWEST_ROWS}
    faults: dict[str, dict[int, float]] = {}
    for j, column in columns.items():
        for kind, size in _faults(column, FALSE_ALARM / len(columns)).items():
            faults.setdefault(kind, {})[j] = size
    return Misfit(is_outlier, is_far.any(axis=0), faults, len(columns))


def _usual_size(errors: Array) -> float:
    """Return a robust sd of at least 1. Where all errors are large, none is an outlier."""
    known = np.abs(errors[~np.isnan(errors)])
    return max(1.0, np.median(known) / special.ndtri(0.75)) if len(known) >= FEWEST_ROWS else 1.0


def _is_unlikely(estimates: RunRecord, is_predicted: Mask) -> Mask:
    """Return which rows' log-likelihoods lie far below those of rows with the same components."""
    is_measured = estimates._is_taken_in()
    is_first = is_measured & (is_measured.cumsum(axis=0) == 1)
    terms = estimates.log_likelihood_terms + VAGUE_START * is_first.sum(axis=1)
    patterns, groups = np.unique(is_measured, axis=0, return_inverse=True)
    found, chance = np.zeros(len(terms), bool), FALSE_ALARM / len(terms)
    for group in np.flatnonzero(np.bincount(groups.ravel()) >= FEWEST_ROWS):
        rows, size = groups.ravel() == group, patterns[group].sum()
        if size:
            low, high = np.quantile(terms[rows], [0.25, 0.75], method="nearest")
            # What normal errors could lose, and as much again as a Cauchy's tail adds to that.
            margin = (stats.chi2.isf(chance, size) - size) / 2 - math.log(chance)
            found[rows] = terms[rows] < low - 3 * (high - low) - margin
    return found & is_predicted


def _undisturbed(errors: Array, is_outlier: Mask) -> Array:
    """Return one component's errors, without the outliers and their wakes.

    An outlier pulls the filter aside, which shows as errors of one sign until it is back.
    """
    is_known = ~np.isnan(errors)
    errors, is_out = errors[is_known], is_outlier[is_known]
    runs = np.cumsum(np.diff(errors > 0, prepend=False))
    return np.asarray(errors[~is_out & ~np.isin(runs, runs[1:][is_out[:-1]])])


def _faults(errors: Array, chance: float) -> dict[str, float]:
    """Return what is wrong with errors that should be independent standard normals."""
    count, mean = len(errors), errors.mean()
    size, centred = math.sqrt(np.mean(errors**2)), errors - mean
    memory = centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300)
    # With many rows even a slight misfit is certain, so each must also be large enough to matter.
    least, most = np.sqrt(stats.chi2.ppf([chance / 2, 1 - chance / 2], count) / count)
    limit, faults = max(stats.norm.isf(chance / 2) / math.sqrt(count), 0.1), {}
    if not min(least, 0.9) <= size <= max(most, 1.1):
        faults["large" if size > 1 else "small"] = size
    if abs(mean) > limit * size:
        faults["high" if mean > 0 else "low"] = mean
    if abs(memory) > limit:
        faults["slow" if memory > 0 else "nervous"] = memory
    return faults
