"""Estimates at times of the caller's choice, among the rows and after them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..compiler.plan import Tapes
from ..data.batches import Batch
from ..data.breaks import Layout, fit_whole_steps
from ..data.calendar import Calendar
from ..data.horizons import is_offset, read_moments
from ..data.row_descriptions import RowDescriptions, describe_time
from ..data.row_times import Places
from ..data.text_dates import is_date_text
from ..data.timeline import rounding_error
from .forecast_rows import Present, course_to
from .recording import Recording
from .solver import FilterSolver, Solver, State

_BEGINNING = [Column.START, Column.START_EFFECTS]


class RequestedTimes(NamedTuple):
    """A batch's rows, taken on to the last of the times, and cut at the others."""

    whole: Array  # the rows before they were cut
    cut: Array
    owners: Places  # for each of the cut rows, the whole one that it lies in
    is_piece: Any  # whether it ends before that does
    shown: Places  # the cut row of each time
    stamps: Any

    @classmethod
    def among(cls, at: Any, batch: Batch, rows: Array, compiled: CompiledModel) -> RequestedTimes:
        """Return the layout for the batch's `rows`, as they are after any gate."""
        calendar = batch.clock.calendar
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
        return cls(rows, layout.rows, layout.places, is_piece, found[places], stamps)

    def sources(self, n_rows: int) -> Places:
        """Return each cut row's number among the batch's `n_rows`, or -1 if it was put in."""
        return np.where(self.is_piece | (self.owners >= n_rows), -1, self.owners)

    def fill(
        self,
        fill: Callable[..., tuple[State, Array]],
        solver: Solver[State],
        state: State,
        describe_row: RowDescriptions,
        recording: Recording,
    ) -> tuple[State, Array]:
        """Take in the rows, and fill in a recording of the cut ones.

        A filter reaches each piece by a forecast on the side, so its run stays as it was. A
        smoother has to pass through them.
        """
        if not isinstance(solver, FilterSolver):
            self._require_same_model(solver.compiled, describe_row)
            return fill(solver, state, self.cut, describe_row, recording)
        assert describe_row.places is not None
        parts = []
        for own, rows in self._passes(solver.plan, describe_row.calendar):
            is_aside = self.is_piece[own.start]
            after, statistics = fill(
                solver,
                solver.aside(state) if is_aside else state,
                rows,
                replace(describe_row, rows=rows, places=describe_row.places[own]),
                recording.part(own.start, own.stop),
            )
            state = state if is_aside else after
            parts.append(statistics)
        return state, np.concatenate(parts)

    def _passes(self, plan: Tapes, calendar: Calendar | None) -> Iterator[tuple[slice, Array]]:
        """Yield each span of the cut rows that a filter takes in one go, and the rows for it.

        Pieces follow one another, which is cheaper, unless that would shorten a fixed step. Then
        each goes the whole way from its row's start, so that no time depends on the others.
        """
        edges = np.flatnonzero(np.diff(self.is_piece)) + 1
        for first, last in pairwise([0, *edges.tolist(), len(self.cut)]):
            own = slice(first, last)
            pieces, rows = self.cut[own], self.whole[self.owners[own]]
            if not self.is_piece[first]:
                yield own, rows
            elif plan.is_step_automatic or _are_whole_steps(pieces, plan.max_step):
                yield own, pieces
            else:
                for k, piece in enumerate(pieces[:, None].copy(), first):
                    if length := piece[0, Column.END] - rows[0, Column.START]:
                        piece[0, _BEGINNING] = rows[0, _BEGINNING]
                        piece[0, Column.LENGTH] = length
                        fit_whole_steps(piece, plan.compiled, calendar)
                    yield slice(k, k + 1), piece

    def _require_same_model(self, compiled: CompiledModel, describe: RowDescriptions) -> None:
        """Refuse cuts that would change what a smoother's rows mean."""
        lengths, whole = self.cut[:, Column.LENGTH], self.whole[self.owners]
        is_cut, what = self.is_piece & (lengths > 0), ""
        if compiled.sensor.covers_interval:
            is_cut &= whole[:, Column.MEASURED] > 0
            what = "the interval that a ContinuousSensor's reading averages"
        elif step := compiled.transition.step_length:
            counts = np.array([lengths, whole[:, Column.LENGTH]]) / step
            is_cut &= (np.abs(counts - np.rint(counts)) > 1e-6).any(axis=0)
            what = "one of the DiscreteModel's steps"
        if what and is_cut.any():
            time = describe_time(self.cut[is_cut.argmax(), Column.END], describe.calendar)
            raise ValueError(
                f"at has {time}, within {what}, where a smoother cannot stop. Ask for times at "
                "which those end, or use a filter."
            )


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
