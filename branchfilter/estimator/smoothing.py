"""What the two smoothers share: which nodes to remember, and when a row's estimate is due."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Key, abridged, is_number
from .._engine.layout import Column, StartEffect
from ..data.breaks import Layout, fit_whole_steps
from ..data.calendar import Calendar
from ..data.inputs import held_inputs
from ..data.row_descriptions import RowDescriber, shifted
from ..data.timeline import as_moment, require_moment
from ..exceptions import Notice
from ..results.posterior import Posterior
from .forecast_rows import Present
from .forecasting import forecast
from .recording import Recording, blank_statistics
from .solver import FilterSolver, Solver, State, counted, for_bar
from .windows import KIND, Moves, SmootherState, Window


class _Opening(NamedTuple):
    """Where a window opens among some rows."""

    n_before: int  # the rows that only the filter takes
    time: float | None  # of its node; None if that comes after all the rows
    is_inside: bool = False  # the next row's interval
    follows_row: bool = False  # so that its node is the estimate of the row before


class _Reading(NamedTuple):
    """Where the estimates go, for rows that are a part of a run."""

    recording: Recording  # of the whole run
    due: NDArray[np.intp]  # how many estimates are, before each row of the run and after the last
    first: int  # of the rows, in the run


class SmoothingSolver(Solver[SmootherState[State]]):
    """Wraps a filter's solver, and keeps a window for a lag or a point."""

    window_type: type[Window]

    def __init__(self, inner: FilterSolver[State], lag: Any, point: Any) -> None:
        if lag is not None and point is not None:
            raise ValueError("Give a smoother a lag or a point, not both.")
        lag = inner.compiled.length(lag)
        if lag is not None and not (is_number(lag) and 0 <= lag < math.inf):
            raise ValueError(
                f"lag must be a finite number that is not negative; got {abridged(lag)}."
            )
        if point is not None:
            require_moment(point, "point")
        self.inner, self.compiled = inner, inner.compiled
        self.lag: float | None = lag
        self.point = self._given_point = point
        self.calendar: Calendar | None = None

    def dated(self, calendar: Calendar | None) -> Self:
        """Return the solver whose point is a time in this calendar."""
        if self._given_point is None and calendar == self.calendar:
            return self
        solver = copy.copy(self)
        if self._given_point is not None:
            solver.point = as_moment(self._given_point, calendar, "point")
        solver.calendar = calendar
        return solver

    @abstractmethod
    def slide(
        self,
        state: SmootherState[State],
        rows: Array,
        describe_row: RowDescriber,
        moves: Moves,
        moments: bool,
        recording: Recording | None,
    ) -> tuple[State, Window, Array]:
        """Return the present and the open window after the rows, and the rows' statistics.

        The nodes that are read fill the recording in order. It already has their times.
        """

    @abstractmethod
    def oldest(self, window: Any, present: State, time: float) -> Posterior:
        """Return the distribution of a window's oldest node."""

    @abstractmethod
    def whole_interval(
        self, state: State, rows: Array, describe_row: RowDescriber, recording: Recording
    ) -> tuple[State, Array]:
        """Do as `record` does, with every estimate given all the rows."""

    def start(self, key: Key) -> SmootherState[State]:
        """Return the filter's start. The window opens once the data say when that is."""
        return SmootherState(self.inner.start(key), None, np.empty(0), self._kind())

    def advance(
        self, state: SmootherState[State], rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[SmootherState[State], Array]:
        """Return the state after the rows, and their statistics, whose moments are the filter's."""
        self.require_own(state)
        if self.lag is None and self.point is None:
            present, statistics = self.inner.advance(state.present, rows, describe_row, moments)
            return state._replace(present=present), statistics
        return self._take(state, rows, describe_row, moments, None)

    def filtering(self, state: SmootherState[State]) -> tuple[FilterSolver[State], State]:
        """Return the filter within, and its state."""
        return self.inner, state.present

    def posterior(self, state: SmootherState[State], time: Any) -> Posterior:
        """Return the distribution of the present state."""
        return self.inner.posterior(state.present, time)

    def review(
        self,
        state: SmootherState[State],
        rows: Array,
        statistics: Array,
        describe_row: RowDescriber,
    ) -> list[Notice]:
        """Return the filter's warnings."""
        return self.inner.review(state.present, rows, statistics, describe_row)

    @property
    def is_jitter_a_cure(self) -> bool:
        """Whether it would help the filter."""
        return self.inner.is_jitter_a_cure

    @property
    def draws_paths(self) -> bool:
        """Whether it smooths the whole interval."""
        return self.lag is None and self.point is None

    def shape(self) -> dict[str, Any]:
        """Return what must be the same for a saved state to suit this solver."""
        return self.inner.shape() | {KIND: self._kind()}

    def smoothed(
        self, state: SmootherState[State], now: float, last_row: Array | None
    ) -> Posterior:
        """Return the distribution at the oldest node; before the point, a forecast of it."""
        self.require_own(state)
        if state.window is not None:
            return self.oldest(state.window, state.present, float(state.times[0]))
        if self.point is not None and self.point > now:
            present, inputs = (
                Present(now, self.calendar, last_row),
                held_inputs(self.compiled, last_row),
            )
            return forecast(self, state, present, self.point - now, inputs)
        return self.posterior(state, now)

    def record(
        self,
        state: SmootherState[State],
        rows: Array,
        describe_row: RowDescriber,
        recording: Recording,
    ) -> tuple[SmootherState[State], Array]:
        """Take in the rows, and keep the smoothed estimate for each."""
        if self.lag is None and self.point is None:
            present, statistics = self.whole_interval(state.present, rows, describe_row, recording)
            return state._replace(present=present), statistics
        self.require_own(state)
        statistics, due = blank_statistics(self.compiled, len(rows)), self._due(rows[:, Column.END])
        firsts = for_bar(len(rows)) if recording.progress else range(0, len(rows), len(rows))
        for first in counted(firsts, len(rows), recording.progress):
            part, reading = slice(first, first + firsts.step), _Reading(recording, due, first)
            state, statistics[part] = self._take(
                state, rows[part], shifted(describe_row, first), True, reading
            )
        return state, statistics

    def _due(self, times: Array) -> NDArray[np.intp]:
        """Return how many estimates are due before each row, and after the last."""
        counts = np.arange(len(times) + 1)
        if self.lag is None:
            return counts
        # A row is due once the next measurement would come too late for it.
        latest = times + self.lag
        return np.searchsorted(times, latest + self._slack(latest), "right").searchsorted(
            counts, "right"
        )

    def _slack(self, time: Any) -> Any:
        return 8 * np.spacing(np.abs(time) + (self.lag or 0.0))

    def _take(
        self,
        state: SmootherState[State],
        rows: Array,
        describe_row: RowDescriber,
        moments: bool,
        reading: _Reading | None,
    ) -> tuple[SmootherState[State], Array]:
        """Take in rows under a lag or a point."""
        if state.window is not None:
            return self._take_when_open(state, rows, describe_row, moments, reading)
        k, time, is_inside, follows_row = self._opening(rows)
        present, statistics = state.present, blank_statistics(self.compiled, len(rows), moments)
        if k and reading is None:
            present, statistics[:k] = self.inner.advance(present, rows[:k], describe_row, moments)
        elif k and reading is not None:
            before = reading.recording.part(reading.first, reading.first + k)
            present, statistics[:k] = self.inner.record(present, rows[:k], describe_row, before)
        if time is None:
            return state._replace(present=present), statistics
        rest, describe_rest = rows[k:], shifted(describe_row, k)
        if is_inside:
            cut = Layout(rest).cut(np.zeros(1, int), np.array([time]), self.compiled.sensor.size)[0]
            fit_whole_steps(cut.rows[:2], self.compiled, self.calendar)
            present = self.inner.advance(present, cut.rows[:1], describe_rest, False)[0]
            rest = cut.rows[1:]
        window = self.window_type.of_present(present)
        state = SmootherState(present, window, np.array([time]), state.kind)
        if reading is not None:
            reading = reading._replace(first=reading.first + k)
            if follows_row:
                reading.recording.keep(reading.first - 1, self.oldest(window, present, time))
        if len(rest):
            state, statistics[k:] = self._take_when_open(
                state, rest, describe_rest, moments, reading
            )
        return state, statistics

    def _opening(self, rows: Array) -> _Opening:
        if self.point is None:  # a first row of no length has the start as its node
            if rows[0, Column.LENGTH] == 0:
                return _Opening(1, rows[0, Column.END], follows_row=True)
            return _Opening(0, rows[0, Column.START])
        point, slack = self.point, self._slack(self.point)
        is_reached = point <= rows[:, Column.END] + slack
        if not is_reached.any():
            return _Opening(len(rows), None)
        k = int(is_reached.argmax())
        start, end = rows[k, Column.START], rows[k, Column.END]
        if point < start - slack:
            raise ValueError(
                f"point={point:.12g} lies before the start of the data, t={start:.12g}. "
                "Choose a later point, or give the model an earlier t0."
            )
        if point >= end - slack and rows[k, Column.START_EFFECTS] < StartEffect.EVENT:
            return _Opening(k + 1, point, follows_row=True)
        if point <= start + slack:  # and so before an event at the very start
            return _Opening(k, point)
        if not (self.compiled.sensor.covers_interval and rows[k, Column.MEASURED]):
            return _Opening(k, point, is_inside=True)
        if point - start < end - point:
            return _Opening(k, start)
        return _Opening(k + 1, end, follows_row=True)

    def _take_when_open(
        self,
        state: SmootherState[State],
        rows: Array,
        describe_row: RowDescriber,
        moments: bool,
        reading: _Reading | None,
    ) -> tuple[SmootherState[State], Array]:
        times, recording = state.times, None
        moves = Moves(self.lag is not None, np.zeros((len(rows), 3), np.intp))
        if moves.adds_nodes:
            times = np.append(times, rows[:, Column.END])
            moves.table[:, 0] = self._oldest_kept(times, len(rows))
        if reading is not None:
            due = reading.due[reading.first : reading.first + len(rows) + 1]
            recording = reading.recording.part(due[0], due[-1])
            if moves.adds_nodes:
                nodes = due + (len(state.times) - reading.first)
                moves.table[:, 1], moves.table[:, 2] = nodes[:-1], nodes[1:]
                recording.time[:] = times[nodes[0] : nodes[-1]]
            else:
                moves.table[:, 2], recording.time[:] = 1, times[0]
        present, window, statistics = self.slide(
            state, rows, describe_row, moves, moments, recording
        )
        return SmootherState(
            present, window, times[moves.n_dropped :].copy(), state.kind
        ), statistics

    def _oldest_kept(self, times: Array, n_new: int) -> NDArray[np.intp]:
        """Return, for each new node, the last that is old enough, or the first of its time."""
        now = times[-n_new:]
        old_enough, slack = now - (self.lag or 0.0), 2 * self._slack(now)
        last = times.searchsorted(old_enough + slack, "right") - 1
        oldest = np.minimum(last, times.searchsorted(old_enough - slack))
        oldest = np.minimum(oldest, np.arange(len(times) - n_new, len(times)))
        return np.maximum.accumulate(np.maximum(oldest, 0))

    def _kind(self) -> str:
        if self.lag is not None:
            return f"a lag ({self.window_type.saved_name()})"
        point = self._given_point
        return (
            "the whole interval"
            if point is None
            else f"point={float(point) if is_number(point) else point}"
        )

    def require_own(self, state: SmootherState[State]) -> None:
        """Refuse a window that was kept for another kind of smoothing."""
        if state.kind != self._kind():
            raise ValueError(
                f"The smoother was fitted for {state.kind}, and is now set for {self._kind()}. "
                "Call fit to start afresh."
            )
