"""Move the trajectories through a row, and find what each predicts for its measurement."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import Array, Key
from .._core import Engine
from .._engine.ensemble import Ensemble
from .._engine.errors import NotFiniteError
from .._engine.layout import Column, shared_at_end
from .._engine.tapes import RuleOptions
from .._kernels.fusion import LANES
from .._kernels.runner import Function
from ..results.circle import laid_out
from ..tape.program import Program
from .tapes import EnsembleKalmanPlan


class Prediction(NamedTuple):
    """A measurement as the ensemble predicts it. Components that were not measured are zero."""

    signals: Array  # (m, M)
    noise: Array  # the mean covariance, as `whiten` takes it


class Predictor:
    """The compiled engine and the sensor's tapes. It serves one caller at a time."""

    row = 0  # it takes one at a time

    def __init__(self, plan: EnsembleKalmanPlan, n_threads: int, follows_openmp: bool) -> None:
        options = RuleOptions("unweighed", sums_moments=False)
        self._engine = Engine(plan, options, n_threads, follows_openmp)
        self._tapes = tapes = plan.sensor()
        self._signal = Function(tapes.signal, plan.block)
        self._noise = Function(tapes.noise, plan.block if tapes.noise_varies else LANES)
        rows, columns = tapes.components
        self._places = tapes.diagonal[rows] - (rows - columns)
        self._is_own, self._angles = rows == columns, plan.measured_angles
        # A function that runs in Python might raise at a row that it never had to read.
        sensor = plan.compiled.sensor
        self._reads_missing = not sensor.covers_interval and not any(
            each.reason for each in sensor.coefficients
        )

    def start(self, states: Array) -> Ensemble:
        """Return the ensemble of the given states, (M, n)."""
        return self._engine.start(states)

    def move(
        self, ensemble: Ensemble, key: Key, rows: Array, noted: Array
    ) -> tuple[Ensemble, Array, Prediction | None]:
        """Return the ensemble after a table of one row, its statistics, and any prediction.

        `noted` gets each measured component's mean and sd, (2, m), unless it is empty.
        """
        ensemble, statistics, integrals = self._engine.move(ensemble, key, rows)
        row, tapes = rows[0], self._tapes
        is_missing = np.isnan(row[-len(tapes.diagonal) :])
        if not (row[Column.MEASURED] or (len(noted) and self._reads_missing and is_missing.all())):
            return ensemble, statistics[0], None
        seen = np.concatenate([ensemble.states.T, integrals])
        shared = shared_at_end(row)
        signals = self._signal(seen, shared)
        entries = self._noise(seen if tapes.noise_varies else seen[:, :1], shared)
        if len(noted):
            with np.errstate(all="ignore"):  # the sensor may be undefined where z is missing
                around, noted[0] = laid_out(signals, self._angles)
                variances = around.var(axis=1, ddof=1)
                variances[tapes.components[0, self._is_own]] += entries[self._is_own].mean(axis=1)
                noted[1] = np.sqrt(variances)
        if not row[Column.MEASURED]:
            return ensemble, statistics[0], None
        signals[is_missing], entries[is_missing[tapes.components].any(axis=0)] = 0, 0
        _require_finite(signals, tapes.signal, shared, seen)
        _require_finite(entries, tapes.noise, shared, seen)
        noise = np.zeros(tapes.diagonal[-1] + 1)
        noise[self._places] = entries.sum(axis=1) / entries.shape[1]
        return ensemble, statistics[0], Prediction(signals, noise)


def _require_finite(outputs: Array, program: Program, shared: list[float], rows: Array) -> None:
    if not (is_finite := np.isfinite(outputs)).all():
        values = [*shared, *rows[:, is_finite.all(axis=0).argmin()].tolist()]
        leaves = [*program.shared, *program.rows]
        raise NotFiniteError(program, dict(zip(leaves, values, strict=True)))
