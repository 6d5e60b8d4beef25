"""Collect what every run reports: the rows' statistics, and the last row's prediction."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import Array
from ..._engine.layout import Statistic
from ...data.batches import without_measurements
from ..driver import Collector, Needs, Outcome, Step
from ..protocol import Solver

_N_STATISTICS = len(Statistic)


class RowStatistics(Collector):
    """Keeps each row's `Statistic`s, among them its likelihood, and checks the run's health.

    If it `keeps_predictive`, the table ends with the last three parts of `MomentColumns`.
    """

    def __init__(self, solver: Solver[Any], rows: Array, keeps_predictive: bool) -> None:
        self._solver, self._rows = solver, rows
        self._n_predictive = 3 * solver.compiled.sensor.size * keeps_predictive
        self.table: Array = np.empty((len(rows), _N_STATISTICS + self._n_predictive))

    def needs(self, row: int) -> Needs:
        """Ask for the moments if the predictions are wanted, which come with them."""
        return Needs(moments=self._n_predictive > 0)

    def collect(self, step: Step) -> None:
        """Keep the statistics, without the moments unless all the rows came at once."""
        found, n_predictive = step.statistics, self._n_predictive
        if len(found) == len(self.table):
            self.table = found
            return
        self.table[step.places, :_N_STATISTICS] = found[:, :_N_STATISTICS]
        self.table[step.places, _N_STATISTICS:] = found[:, found.shape[1] - n_predictive :]

    def finish(self, outcome: Outcome) -> None:
        """Have the solver check the rows as they were taken in. Its findings go first."""
        rows = self._rows
        if outcome.rejected is not None and outcome.rejected.any():
            rows = without_measurements(rows, outcome.rejected, self._solver.compiled.sensor.size)
        outcome.findings[:0] = self._solver.check(outcome.state, rows, self.table)


class LastRow(Collector):
    """Keeps the last row's `step`, from which `predicted_` is found."""

    def __init__(self, n_rows: int, moments: bool) -> None:
        self._last, self._moments = n_rows - 1, moments

    def needs(self, row: int) -> Needs:
        """Ask for that row to be taken alone."""
        return Needs(end=self._last) if row < self._last else Needs(moments=self._moments)

    def collect(self, step: Step) -> None:
        """Keep the step, if it is that row's."""
        if step.before.row == self._last:
            self.step = step
