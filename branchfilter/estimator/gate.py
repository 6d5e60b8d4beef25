"""Leave out measurements that are too unlikely, unless so many are that the filter must be lost."""

from __future__ import annotations

import math
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._checks import Array, abridged, is_number
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriber, describe_rows, shifted
from ..exceptions import LostTrackWarning, Notice
from .solver import FilterSolver, State

#: The gate opens after so many rejections in a row, or after more if chance could give as many
#: with the second probability.
_MOST_REJECTIONS, _BY_CHANCE = 5, 1e-7
#: It warns if it keeps rejecting over this percentage of the rows that chance would let through.
_MOST_PERCENT = 40
#: The most rows that are tried at once. They are taken again if one of them is in doubt.
_LONGEST_TRY, _LONGEST_ENSEMBLE_TRY = 4096, 8


def require_gate(gate: Any, compiled: CompiledModel) -> None:
    """Refuse a setting that is no small probability, or a sensor whose tails are not known."""
    if not (is_number(gate) and 0 < gate < 0.5):
        raise ValueError(
            f"gate must be None or a tail probability below 0.5, such as 1e-4; got "
            f"{abridged(gate)}. For k standard deviations, give 2 * scipy.stats.norm.sf(k)."
        )
    compiled.sensor.require_draws("For a gate")


class Screening(NamedTuple):
    """What the gate made of some rows."""

    rows: Array  # with NaN for the rejected measurements
    rejected: NDArray[np.bool_]
    #: (K, 2 m): what a rejected row's reading was foreseen as, if the run itself will not say.
    foreseen: Array
    #: For each measured component, in how many of its last readings the row was too unlikely.
    streaks: NDArray[np.int64]
    #: For each, a CUSUM of the rejections beyond the tolerated share, in hundredths of a row.
    excess: NDArray[np.int64]
    notices: list[Notice]


class Gate(Generic[State]):
    """Goes through rows ahead of the run, which then takes them as it would any others."""

    def __init__(
        self, solver: FilterSolver[State], level: float, describe_row: RowDescriber
    ) -> None:
        self._solver, self._level, self._describe_row = solver, level, describe_row
        self._m = solver.compiled.sensor.size
        self._patience = max(_MOST_REJECTIONS, math.ceil(math.log(_BY_CHANCE, level)))
        self._percent = round(_MOST_PERCENT + (100 - _MOST_PERCENT) * level)
        self._most_excess = 120 * self._patience  # what two of the longest runs would add

    def screen(self, state: State, rows: Array, streaks: Any, excess: Any) -> Screening:
        """Return the rows as they are to be taken in, after rows that left these counts."""
        solver, m, rows = self._solver, self._m, rows.copy()
        streaks, excess = (
            each.copy() if np.shape(each) == (m,) else np.zeros(m, np.int64)
            for each in (streaks, excess)
        )
        rejected, foreseen = np.zeros(len(rows), bool), np.full((len(rows), 2 * m), np.nan)
        longest = _LONGEST_TRY if solver.is_normal else _LONGEST_ENSEMBLE_TRY
        k, span, doubtful, opened, frequent = 0, 1, -1, [], []
        while k < len(rows):
            part = rows[k : k + (1 if k == doubtful else span)]
            after, is_clear = self._try(state, part, k)
            counts = np.count_nonzero(~np.isnan(part[:, -m:]), axis=0)
            is_measured = counts > 0
            if len(part) > 1 and not is_clear.all():
                doubtful = k + int(is_clear.argmin())
                span = max(doubtful - k, 1)
                continue
            if is_clear.all():
                streaks[is_measured], span = 0, min(2 * span, longest)
            elif not self._is_unlikely(state, part, k, after is not None, foreseen[k]):
                streaks[is_measured], span = 0, 1
            else:
                streaks[is_measured] += 1
                rejected[k], span = streaks[is_measured].max() <= self._patience, 1
                opened += [k] * (int(streaks[is_measured].max()) == self._patience + 1)
            excess = np.maximum(excess + counts * (100 * int(rejected[k]) - self._percent), 0)
            if rejected[k] and excess.max() > self._most_excess:
                frequent.append(k)
                excess[is_measured] = 0
            excess[streaks > self._patience] = 0  # that run has a warning of its own
            if rejected[k]:
                part[0, Column.MEASURED], part[0, -m:] = False, np.nan
                after = solver.advance(state, part, shifted(self._describe_row, k), False)[0]
            if after is None:  # the run itself will say what is wrong
                break
            state, k = after, k + len(part)
        notices = self._on_opening(opened) + self._on_frequent_rejections(frequent)
        return Screening(rows, rejected, foreseen, streaks, excess, notices)

    def _try(self, state: State, rows: Array, first: int) -> tuple[State | None, NDArray[np.bool_]]:
        """Return the state after the rows, unless they fail, and which of them surely pass."""
        counts = np.count_nonzero(~np.isnan(rows[:, -self._m :]), axis=1)
        try:
            after, statistics = self._solver.advance(
                state, rows, shifted(self._describe_row, first), True
            )
        except ValueError:  # a wild measurement may leave no trajectory alive
            return None, np.full(len(rows), len(rows) == 1 and not counts.any())
        distances = self._solver.distances(rows, statistics)
        return after, (counts == 0) | (special.chdtrc(counts, distances) >= self._level)

    def _is_unlikely(self, state: State, row: Array, k: int, has_run: bool, noted: Array) -> bool:
        """Judge a row that is in doubt, and note its mean and sd if a continuous sensor read it."""
        solver = self._solver
        is_settled = has_run and solver.is_normal
        if is_settled and not solver.compiled.sensor.covers_interval:
            return True
        z, blank = row[0, -self._m :], row.copy()
        blank[0, -self._m :] *= 0  # holes stay, since the sensor may be undefined there
        found = solver.predictive(solver.aside(state), blank, shifted(self._describe_row, k), True)[
            1
        ]
        noted[:] = np.append(found.mean, np.sqrt(found.spread.diagonal())) + 0 * np.tile(z, 2)
        return is_settled or found.is_beyond(z, self._level)

    def _on_opening(self, opened: list[int]) -> list[Notice]:
        if not opened:
            return []
        message = (
            f"The gate rejected {self._patience} measurements in a row, so the filter seems to "
            f"have lost track. It opened at {describe_rows(opened, self._describe_row)}, and takes "
            "in every measurement until one is likely again. If the state really shifted, give the "
            "model jumps or more noise. If the sensor was at fault, replace its readings by NaN."
        )
        return [(LostTrackWarning, message)]

    def _on_frequent_rejections(self, found: list[int]) -> list[Notice]:
        if not found:
            return []
        message = (
            f"The gate rejected over {self._percent}% of the measurements leading up to "
            f"{describe_rows(found, self._describe_row)}. That is too many for outliers, so the "
            "filter may be following the wrong ones. Compare the rejected readings with the rest. "
            "If two sources are mixed, replace the faulty one's readings by NaN. If all are sound, "
            "give the model or the sensor more noise."
        )
        return [(LostTrackWarning, message)]
