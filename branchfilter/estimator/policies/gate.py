"""Leave out measurements that are too unlikely, unless so many are that the filter must be lost."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._checks import Array, abridged, is_number
from ..._engine.layout import Statistic
from ...compiler.compiled_model import CompiledModel
from ...data.batches import without_measurements
from ...data.row_descriptions import RowDescriptions, describe_rows, shifted
from ...exceptions import LostTrackWarning
from ...results.record import standardised
from ...results.thresholds import BY_CHANCE, MOST_PERCENT_REJECTED, MOST_REJECTIONS
from ..driver import Advance, Checkpoint, Needs, Outcome, Policy, Step
from ..health import Finding
from ..protocol import Solver
from ..recording import predictive_columns

#: The most rows that are tried at once. They are taken again if one of them is in doubt.
_LONGEST_TRY, _LONGEST_WEIGHTED_TRY = 4096, 8
#: Allows for the error of a weighted ensemble's residual, which comes from a sample of it.
_MARGIN = 1.6


def require_gate(gate: Any, compiled: CompiledModel) -> None:
    """Refuse a setting that is no small probability, or a sensor whose tails are not known."""
    if not (is_number(gate) and 0 < gate < 0.5):
        raise ValueError(
            f"gate must be None or a tail probability below 0.5, such as 1e-4; got "
            f"{abridged(gate)}. For k standard deviations, give 2 * scipy.stats.norm.sf(k)."
        )
    compiled.sensor.require_draws("For a gate")


class GateOpened(Finding):
    """Rows at which the gate gave way. The severity is the run of rejections before each."""

    category = LostTrackWarning

    def message(self, describe_row: RowDescriptions) -> str:
        return (
            f"The gate rejected {self.severity} measurements in a row, so the filter seems to "
            f"have lost track. It opened at {describe_rows(self.rows, describe_row)}, and takes "
            "in every measurement until one is likely again. If the state really shifted, give the "
            "model jumps or more noise. If the sensor was at fault, replace its readings by NaN."
        )


class FrequentRejections(Finding):
    """Rows up to which too many were rejected. The severity is the percentage that was passed."""

    category = LostTrackWarning

    def message(self, describe_row: RowDescriptions) -> str:
        return (
            f"The gate rejected over {self.severity}% of the measurements leading up to "
            f"{describe_rows(self.rows, describe_row)}. That is too many for outliers, so the "
            "filter may be following the wrong ones. Compare the rejected readings with the rest. "
            "If two sources are mixed, replace the faulty one's readings by NaN. If all are sound, "
            "give the model or the sensor more noise."
        )


class Gate(Policy):
    """Tries rows, and takes an unlikely one again without its measurement."""

    def __init__(
        self,
        solver: Solver[Any],
        level: float,
        describe_row: RowDescriptions,
        memory: Mapping[str, Any],
    ) -> None:
        self._solver, self._level, self._describe_row = solver, level, describe_row
        self._m = m = solver.compiled.sensor.size
        self._patience = max(MOST_REJECTIONS, math.ceil(math.log(BY_CHANCE, level)))
        self._percent = round(MOST_PERCENT_REJECTED + (100 - MOST_PERCENT_REJECTED) * level)
        # For each measured component: in how many of its last readings the row was too unlikely,
        # and a CUSUM of the rejections beyond the tolerated share, in hundredths of a row.
        self._streaks, self._excess = (
            memory[name].copy() if np.shape(memory.get(name, 0)) == (m,) else np.zeros(m, np.int64)
            for name in ("streaks", "excess_rejections")
        )
        self._rejected = np.zeros(len(describe_row.rows), bool)
        self._opened: list[int] = []
        self._frequent: list[int] = []
        self._span, self._doubtful = 1, -1

    def needs(self, row: int) -> Needs:
        """Ask for the predictions, and for more rows at a time the longer all have passed."""
        return Needs(row + (1 if row == self._doubtful else self._span), moments=True)

    def take(self, advance: Advance, start: Checkpoint, rows: Array) -> Step:
        """Return the step up to the first row in doubt, or through that row if it comes first."""
        step, is_clear = self._try(advance, start, rows)
        while len(rows) > 1 and not is_clear.all():
            self._doubtful = start.row + int(is_clear.argmin())
            self._span = max(self._doubtful - start.row, 1)
            step, is_clear = self._try(advance, start, rows := rows[: self._span])
        if step is not None and is_clear.all():
            longest = _LONGEST_WEIGHTED_TRY if self._solver.is_weighted else _LONGEST_TRY
            self._span = min(2 * self._span, longest)
            self._count(start.row, rows, False)
            return step
        self._span = 1
        is_unlikely, moments = self._judge(start, rows, step is not None)
        if self._count(start.row, rows, is_unlikely):
            rows, step = without_measurements(rows, 0, self._m), None
        step = step or advance(start, rows)  # a row that failed and is not rejected fails again
        predicted = step.statistics[0, -3 * self._m : -self._m]
        predicted[:] = np.where(np.isnan(predicted), moments, predicted)
        return step

    def finish(self, outcome: Outcome) -> None:
        """Hand over the rejected rows, the counts and any findings."""
        outcome.rejected = self._rejected
        outcome.memory |= {"streaks": self._streaks, "excess_rejections": self._excess}
        if self._opened:
            outcome.findings.append(GateOpened(self, self._opened, self._patience))
        if self._frequent:
            outcome.findings.append(FrequentRejections(self, self._frequent, self._percent))

    def _try(
        self, advance: Advance, start: Checkpoint, rows: Array
    ) -> tuple[Step | None, NDArray[np.bool_]]:
        """Return the step through the rows, unless it fails, and which of them surely pass."""
        z = rows[:, -self._m :]
        counts = np.count_nonzero(~np.isnan(z), axis=1)
        try:
            step = advance(start, rows)
        except ValueError:  # a wild measurement may leave no trajectory alive
            if not counts.any():
                raise
            return None, np.zeros(len(rows), bool)
        distances = step.statistics[:, Statistic.DISTANCE]
        if self._solver.is_weighted:  # it has a residual for each component, but no joint distance
            mean, std, _ = predictive_columns(step.statistics, self._m)
            residuals = standardised(z, mean, std, self._solver.compiled.sensor.angles)
            sizes = np.minimum(np.where(np.isnan(z), 0, np.abs(residuals)).sum(axis=1), 1e100)
            distances = np.where(counts == 1, (_MARGIN * sizes) ** 2, np.nan)
        return step, (counts == 0) | (special.chdtrc(counts, distances) >= self._level)

    def _judge(self, start: Checkpoint, row: Array, has_run: bool) -> tuple[bool, Any]:
        """Return whether a row in doubt is too unlikely, and its predicted mean and sd or NaN."""
        solver = self._solver
        is_settled = has_run and not solver.is_weighted
        if is_settled and not solver.compiled.sensor.covers_interval:
            return True, np.nan
        z, blank = row[0, -self._m :], row.copy()
        blank[0, -self._m :] *= 0  # NaN stays, since the sensor may be undefined there
        describe_row = shifted(self._describe_row, start.row)
        found = solver.predictive(solver.aside(start.state), blank, describe_row, True)[1]
        moments = np.append(found.mean, np.sqrt(found.spread.diagonal())) + 0 * np.tile(z, 2)
        return is_settled or found.is_beyond(z, self._level), moments

    def _count(self, k: int, rows: Array, is_unlikely: bool) -> bool:
        """Count rows that are all likely, or row k that is not. Return whether it is rejected."""
        if not (is_unlikely or self._streaks.any() or self._excess.any()):
            return False
        counts = np.count_nonzero(~np.isnan(rows[:, -self._m :]), axis=0)
        is_measured, streaks = counts > 0, self._streaks
        streaks[is_measured] = streaks[is_measured] + 1 if is_unlikely else 0
        streak = streaks[is_measured].max(initial=0)
        self._rejected[k] = is_rejected = is_unlikely and bool(streak <= self._patience)
        self._opened += [k] * int(streak == self._patience + 1)
        excess = np.maximum(self._excess + counts * (100 * is_rejected - self._percent), 0)
        if is_rejected and excess.max() > 120 * self._patience:  # what two longest runs would add
            self._frequent.append(k)
            excess[is_measured] = 0
        self._excess = np.where(streaks > self._patience, 0, excess)  # that has its own warning
        return is_rejected
