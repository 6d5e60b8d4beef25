"""Warnings about the measurements and angles, which several estimators share."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._checks import Array, abridged
from .._engine.ensemble import Ensemble
from .._engine.layout import Column, Statistic
from .._kernels.runner import evaluate
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriber, describe_rows
from ..exceptions import AngleWarning, Notice, OutlierWarning

#: A log-likelihood below the first is suspect for a value that often stands for "missing", and
#: below the second, for each component, for any value: that is some twenty standard deviations.
_UNLIKELY, _IMPOSSIBLE = -10.0, -100.0
_MISSING_VALUE_CODES = (-99.99, -999, -999.9, -999.99, 9999, -9999, 99999, -99999, -32768)
_WORST_OVER_BEST = 10.0
#: A noisy reading in radians, from 0 to 2π, stays below this.
_MOST_RADIANS = 8.0
_TERM = int(Statistic.LOG_LIKELIHOOD)


def outlier_notices(
    compiled: CompiledModel, rows: Array, statistics: Array, describe_row: RowDescriber
) -> list[Notice]:
    """Return a warning if a measurement is all but impossible."""
    if (statistics.item(_TERM) if len(statistics) == 1 else statistics[:, _TERM].min()) > _UNLIKELY:
        return []
    terms, size = statistics[:, _TERM], compiled.sensor.size
    z = rows[:, -size:]
    is_code = np.isin(z, _MISSING_VALUE_CODES).any(axis=1) & (terms <= _UNLIKELY)
    # A sharp sensor can miss every trajectory from within the ensemble. An outlier lies outside it,
    # about as far from the worst trajectory as from the best.
    is_outside = statistics[:, Statistic.LEAST_LOG_WEIGHT] / _WORST_OVER_BEST >= terms
    suspects = np.flatnonzero(is_code | (is_outside & (terms < _IMPOSSIBLE * (size + 1))))
    if len(suspects) == 0:
        return []
    message = (
        f"The measurement {abridged(z[suspects[0]])} at "
        f"{describe_rows(suspects, describe_row)} is all but impossible under the model. If it "
        "is a fault or a code for a missing value, "
        "replace it by NaN; otherwise check the model's noise."
    )
    return [(OutlierWarning, message)]


def degree_notices(
    compiled: CompiledModel, rows: Array, mean: Callable[[], Array], describe_row: RowDescriber
) -> list[Notice]:
    """Return a warning if angles look like degrees. `mean` gives the estimate after the rows."""
    sensor = compiled.sensor
    for j in sensor.angles:
        z = rows[:, j - sensor.size]
        large = np.flatnonzero(np.abs(z) > _MOST_RADIANS)
        if len(large) == 0 or np.median(np.abs(z[large])) > 360:
            continue
        # Radians that count whole turns are large too. They change smoothly, from a small start or
        # in step with a state that counts the turns as well.
        known = z[~np.isnan(z)]
        if abs(known[0]) <= _MOST_RADIANS and np.abs(np.diff(known)).max() < math.pi / 2:
            continue
        leaves = [compiled.t, compiled.h, *compiled.shared[2:], *compiled.x]
        values = [rows[-1, Column.END], 0.0, *rows[-1, Column.END :], *mean()]
        signal = evaluate(sensor.by_component()[j][:1], leaves, np.array(values)[:, None])[0, 0]
        if abs(known[-1]) > _MOST_RADIANS and abs(known[-1] - signal) < math.pi:
            continue
        message = (
            f"The angle {sensor.names[j] if sensor.names else f'z[{j}]'} is {z[large[0]]:g} at "
            f"{describe_rows(large, describe_row)}, which looks like degrees. Angles are in "
            "radians: convert the measurements with np.radians, and the noise too. If they are "
            "radians, bring them within ±π."
        )
        return [(AngleWarning, message)]
    return []


def winding_notices(
    compiled: CompiledModel, ensemble: Ensemble, suspects: list[int]
) -> list[Notice]:
    """Return a warning if trajectories differ by whole turns in one of the suspected components."""
    for i in suspects:
        values = ensemble.states[:, i]
        if np.ptp(values) < 1.5 * np.pi:
            continue
        on_line, on_circle = (
            Ensemble.of(values[None], ensemble.weights, angles).moments[1] for angles in ([], [0])
        )
        if on_line > 1.1 * on_circle:
            name = compiled.state_names[i]
            message = (
                f"The sensor reads {name} as an angle, and trajectories differ in it by whole "
                f"turns, so its mean and spread say little. If it is a direction, give the Model "
                f"angles=[{name!r}]."
            )
            return [(AngleWarning, message)]
    return []


def measured_component(compiled: CompiledModel, i: int) -> str:
    """Return how a message names a component of the measurement."""
    sensor = compiled.sensor
    if sensor.names:
        return f"the measurement {sensor.names[i]!r}"
    return "the measurement" if sensor.size == 1 else f"component {i} of the measurement"
