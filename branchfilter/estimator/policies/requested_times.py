"""Estimates at times of the caller's choice, among the rows and after them."""

from __future__ import annotations

from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._engine.layout import Column
from ...compiler.compiled_model import CompiledModel
from ...data.batches import Batch
from ...data.breaks import Layout, fit_whole_steps
from ...data.horizons import is_offset, read_moments
from ...data.row_descriptions import describe_time
from ...data.text_dates import is_date_text
from ...data.timeline import rounding_error
from ..driver import Advance, Checkpoint, Needs, Policy, Step
from ..forecast_rows import Present, course_to
from ..protocol import Solver

_BEGINNING = [Column.START, Column.START_EFFECTS]


class RequestedTimes(NamedTuple):
    """A batch's rows, taken on to the last of the times, and cut at the others."""

    batch: Batch  # of the cut rows, which shows the times
    whole: Array  # for each of those, the row that it was cut from
    is_piece: NDArray[np.bool_]  # whether it ends before that does

    @classmethod
    def among(cls, at: Any, batch: Batch, compiled: CompiledModel) -> RequestedTimes:
        """Return the layout for the times in `at`."""
        rows, calendar = batch.rows, batch.clock.calendar
        if np.size(at) == 0 or is_offset(at) or (isinstance(at, str) and not is_date_text(at)):
            raise ValueError(
                f"at must list the times that you want; got {at!r}. For evenly spaced ones, use "
                "numpy.arange or pandas.date_range."
            )
        stamps, wanted = read_moments(at, "at", calendar)
        start = rows[0, Column.START]
        grid = np.append(start, rows[:, Column.END])
        earliest = start - 8 * rounding_error(start, grid)
        if not (is_valid := (wanted >= earliest) & (wanted < np.inf)).all():
            raise ValueError(
                f"at has {stamps[is_valid.argmin()]}, and the estimate starts at "
                f"{describe_time(start, calendar)}. Ask for later times, or give the model an "
                "earlier t0."
            )
        times, places = np.unique(np.maximum(wanted, start), return_inverse=True)
        slack = 8 * rounding_error(times, grid)
        given = np.arange(len(rows)) if batch.shown is None else batch.shown
        if times[-1] > rows[-1, Column.END] + slack[-1]:
            rows = np.vstack([rows, _rows_beyond(rows[-1], times[-1], compiled, batch)])
        ends = rows[:, Column.END]
        # A row's own time means after its measurement, and before any event's effect.
        last = given[np.maximum(ends[given].searchsorted(times + slack, "right") - 1, 0)]
        first = ends.searchsorted(times - slack).clip(max=len(rows) - 1)
        is_at_row = np.abs(ends[last] - times) <= slack
        # So does the start, though no row ends there: it gets a piece of no length.
        is_at_start = (times - start <= slack) & ~is_at_row
        times[is_at_start] = start
        owners = np.where(is_at_row, last, first)
        is_inside = (ends[owners] - times > slack) | is_at_start
        layout, pieces = Layout(rows).cut(owners[is_inside], times[is_inside], compiled.sensor.size)
        assert layout.places is not None
        assert layout.shown is not None
        if n_early := int(is_at_start.sum()):
            layout.rows[[0, n_early], Column.START_EFFECTS] = 0, rows[0, Column.START_EFFECTS]
        fit_whole_steps(layout.rows, compiled, calendar)
        found, is_piece = layout.shown[owners], np.zeros(len(layout.rows), bool)
        found[is_inside], is_piece[pieces] = pieces, True
        sources = layout.places.clip(max=len(batch.rows) - 1)
        is_blind = np.zeros((len(sources), compiled.sensor.size), bool)
        if batch.is_blind is not None:
            is_blind = batch.is_blind[sources]
        # The sensor's inputs are known only at the rows that were given.
        is_blind[is_piece | (layout.places > sources)] = compiled.shapes_measurement.any(axis=0)
        assert batch.table is not None
        table = batch.table._replace(stamps=stamps, places=None, n_given=len(places))
        numbers = sources if batch.places is None else batch.places[sources]
        cut = Batch(layout.rows, batch.clock, table, numbers, found[places], is_blind)
        return cls(cut, rows[layout.places], is_piece)

    def by_forecasts(self, solver: Solver[Any]) -> tuple[Batch, Policy]:
        """Return the rows for a filter, which reaches each piece by a forecast, and that policy.

        Pieces follow one another, which is cheaper, unless that would shorten a fixed step. Then
        each goes the whole way from its row's start, so that no time depends on the others.
        """
        plan = solver.plan
        rows = np.where(self.is_piece[:, None], self.batch.rows, self.whole)
        starts = self.is_piece & np.diff(self.is_piece, prepend=False)
        edges = np.flatnonzero(np.diff(self.is_piece, prepend=False))
        for first, end in pairwise(edges):
            if (
                not starts[first]
                or plan.is_step_automatic
                or _are_whole_steps(rows[first:end], plan.max_step)
            ):
                continue
            starts[first:end], whole = True, self.whole[first]
            for piece in rows[first:end, None]:
                if length := piece[0, Column.END] - whole[Column.START]:
                    piece[0, _BEGINNING], piece[0, Column.LENGTH] = whole[_BEGINNING], length
                    fit_whole_steps(piece, plan.compiled, self.batch.clock.calendar)
        return self.batch._replace(rows=rows), SideForecasts(solver, self.is_piece, starts)

    def passed_through(self, compiled: CompiledModel) -> Batch:
        """Return the rows for a smoother, unless the cuts would change what they mean."""
        cut, whole = self.batch.rows, self.whole
        is_cut, what = self.is_piece & (cut[:, Column.LENGTH] > 0), ""
        if compiled.sensor.covers_interval:
            is_cut &= whole[:, Column.MEASURED] > 0
            what = "the interval that a ContinuousSensor's reading averages"
        elif step := compiled.transition.step_length:
            counts = np.array([cut[:, Column.LENGTH], whole[:, Column.LENGTH]]) / step
            is_cut &= (np.abs(counts - np.rint(counts)) > 1e-6).any(axis=0)
            what = "one of the DiscreteModel's steps"
        if what and is_cut.any():
            time = describe_time(cut[is_cut.argmax(), Column.END], self.batch.clock.calendar)
            raise ValueError(
                f"at has {time}, within {what}, where a smoother cannot stop. Ask for times at "
                "which those end, or use a filter."
            )
        return self.batch


class SideForecasts(Policy):
    """Goes back after the rows that are only forecasts, so that they leave the run as it was."""

    def __init__(
        self, solver: Solver[Any], is_forecast: NDArray[np.bool_], starts: NDArray[np.bool_]
    ) -> None:
        self._solver, self._is_forecast, self._starts = solver, is_forecast, starts
        is_edge = starts | np.diff(is_forecast, prepend=False)
        self._edges = np.append(np.flatnonzero(is_edge), len(starts))

    def needs(self, row: int) -> Needs:
        """Ask for a step to end where a forecast starts, or the run goes on."""
        return Needs(end=self._edges[self._edges.searchsorted(row, "right")])

    def take(self, advance: Advance, start: Checkpoint, rows: Array) -> Step:
        """Return the step from the run's own state, unless the rows go on with a forecast."""
        k, state = start
        if not (k and self._is_forecast[k - 1]):
            self._own_state = state
        if self._starts[k]:
            state = self._solver.aside(self._own_state)
        elif not self._is_forecast[k]:
            state = self._own_state
        return advance(Checkpoint(k, state), rows)


def _are_whole_steps(rows: Array, step: float) -> bool:
    counts = rows[:, Column.LENGTH] / step
    return step < np.inf and np.allclose(counts, np.rint(counts), rtol=1e-9, atol=0)


def _rows_beyond(last_row: Array, time: float, compiled: CompiledModel, batch: Batch) -> Array:
    now, calendar = last_row[Column.END], batch.clock.calendar
    assert batch.table is not None
    plans = {k: v for k, v in batch.table.inputs.items() if v.times is not None}
    if set(compress(compiled.input_names, compiled.moves_state)) - set(plans):
        raise ValueError(
            f"at has {describe_time(time, calendar)}, after the last row, where the model's inputs "
            "are not known. Give them dates of their own, or add rows with those inputs and NaN "
            "for the measurement."
        )
    rows = course_to(compiled, Present(now, calendar, last_row), time - now, plans).rows
    rows[-1, Column.END], rows[:, -compiled.sensor.size :] = time, np.nan
    return rows
