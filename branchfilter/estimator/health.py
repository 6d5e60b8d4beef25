"""The record that a check returns, and the checks that several solvers share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._checks import Array, abridged
from .._engine.ensemble import Ensemble
from .._engine.layout import Column, Statistic
from .._kernels.runner import evaluate
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriptions, describe_rows
from ..exceptions import AngleWarning, BranchFilterWarning, OutlierWarning
from ..results import thresholds
from ..results.thresholds import MOST_RADIANS, UNLIKELY

_TERM = int(Statistic.LOG_LIKELIHOOD)


@dataclass(frozen=True)
class Finding(ABC):
    """Trouble in one call. The subclass says what it is, and what its `severity` measures."""

    category: ClassVar[type[BranchFilterWarning]]
    source: Any  # the solver or the policy that found it, on whose settings the cure depends
    rows: Any  # their places in the call; none if it is about the state after them
    severity: float
    components: Sequence[int] = ()

    @abstractmethod
    def message(self, describe_row: RowDescriptions) -> str:
        """Return the warning's words."""

    def measurement(self, describe_row: RowDescriptions) -> Array:
        """Return that of the first of the rows."""
        return describe_row.rows[self.rows[0], -self.source.compiled.sensor.size :]


class Outlier(Finding):
    """Measurements that are all but impossible. The severity is their least log-likelihood."""

    category = OutlierWarning

    def message(self, describe_row: RowDescriptions) -> str:
        return (
            f"The measurement {abridged(self.measurement(describe_row))} at "
            f"{describe_rows(self.rows, describe_row)} is all but impossible under the model. If "
            "it is a fault or a code for a missing value, replace it by NaN; otherwise check the "
            "model's noise."
        )


class Degrees(Finding):
    """A measured angle that looks like degrees. The severity is its first such value."""

    category = AngleWarning

    def message(self, describe_row: RowDescriptions) -> str:
        names, (j,) = self.source.compiled.sensor.names, self.components
        return (
            f"The angle {names[j] if names else f'z[{j}]'} is {self.severity:g} at "
            f"{describe_rows(self.rows, describe_row)}, which looks like degrees. Angles are in "
            "radians: convert the measurements with np.radians, and the noise too. If they are "
            "radians, bring them within ±π."
        )


class UndeclaredAngle(Finding):
    """Trajectories that differ by whole turns. The severity is the range of their values."""

    category = AngleWarning

    def message(self, describe_row: RowDescriptions) -> str:
        name = self.source.compiled.state_names[self.components[0]]
        return (
            f"The sensor reads {name} as an angle, and trajectories differ in it by whole turns, "
            "so its mean and spread say little. If it is a direction, give the Model "
            f"angles=[{name!r}]."
        )


def check_measurements(solver: Any, state: Any, rows: Array, statistics: Array) -> list[Finding]:
    """Return any `Outlier` and `Degrees`."""
    found: list[Finding] = []
    least = statistics.item(_TERM) if len(statistics) == 1 else statistics[:, _TERM].min()
    if least <= UNLIKELY and len(outliers := _outliers(solver.compiled, rows, statistics)):
        found.append(Outlier(solver, outliers, statistics[outliers, _TERM].min()))
    for j in solver.compiled.sensor.angles:
        if len(large := _in_degrees(solver.compiled, j, rows, lambda: solver.mean(state))):
            value = rows[large[0], j - solver.compiled.sensor.size]
            return [*found, Degrees(solver, large, value, [j])]
    return found


def _outliers(compiled: CompiledModel, rows: Array, statistics: Array) -> Any:
    terms, size = statistics[:, _TERM], compiled.sensor.size
    is_code = np.isin(rows[:, -size:], thresholds.MISSING_VALUE_CODES).any(axis=1)
    is_outside = statistics[:, Statistic.LEAST_LOG_WEIGHT] / thresholds.WORST_OVER_BEST >= terms
    is_impossible = is_outside & (terms < thresholds.IMPOSSIBLE * (size + 1))
    return np.flatnonzero((is_code & (terms <= UNLIKELY)) | is_impossible)


def _in_degrees(compiled: CompiledModel, j: int, rows: Array, mean: Callable[[], Array]) -> Any:
    """Return the rows where angle j looks like degrees. `mean` gives the estimate after them."""
    z = rows[:, j - compiled.sensor.size]
    large = np.flatnonzero(np.abs(z) > MOST_RADIANS)
    if len(large) == 0 or np.median(np.abs(z[large])) > 360:
        return []
    # Radians that count whole turns are large too. They change smoothly, from a small start or in
    # step with a state that counts the turns as well.
    known = z[~np.isnan(z)]
    if abs(known[0]) <= MOST_RADIANS and np.abs(np.diff(known)).max() < math.pi / 2:
        return []
    leaves = [compiled.t, compiled.h, *compiled.shared[2:], *compiled.x]
    values = [rows[-1, Column.END], 0.0, *rows[-1, Column.END :], *mean()]
    signal = evaluate(compiled.sensor.by_component()[j][:1], leaves, np.array(values)[:, None])
    is_counted = abs(known[-1]) > MOST_RADIANS and abs(known[-1] - signal[0, 0]) < math.pi
    return [] if is_counted else large


def check_turns(solver: Any, ensemble: Ensemble, suspects: list[int]) -> list[Finding]:
    """Return an `UndeclaredAngle`, if one of the suspected components is narrower on a circle."""
    for i in suspects:
        values = ensemble.states[:, i]
        if (extent := np.ptp(values)) >= 1.5 * np.pi:
            on_line, on_circle = (
                Ensemble.of(values[None], ensemble.weights, each).moments[1] for each in ([], [0])
            )
            if on_line > 1.1 * on_circle:
                return [UndeclaredAngle(solver, [], extent, [i])]
    return []


def check_track(solver: Any, statistics: Array, kind: type[Finding]) -> list[Finding]:
    """Return a finding of this kind if a Kalman filter's CUSUM gave an alarm."""
    rows = np.flatnonzero(alarms := statistics[:, Statistic.LOST_TRACK])
    return [kind(solver, rows, len(rows), [int(alarms[rows[0]]) - 1])] if len(rows) else []


def measured_component(compiled: CompiledModel, i: int) -> str:
    """Return how a message names a component of the measurement."""
    sensor = compiled.sensor
    if sensor.names:
        return f"the measurement {sensor.names[i]!r}"
    return "the measurement" if sensor.size == 1 else f"component {i} of the measurement"
