"""What the two smoothers share: which nodes to remember, and when a row's estimate is due.

A node is the state at the start, or after a row.
"""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self

import numpy as np

from .._checks import Array, Key, is_number
from .._engine.layout import Column
from ..data.breaks import Layout, fit_whole_steps
from ..data.calendar import Calendar
from ..data.inputs import held_inputs
from ..data.row_descriptions import RowDescriber, shifted
from ..data.timeline import as_moment, require_moment
from ..exceptions import Notice
from ..results.posterior import Posterior
from .forecasting import Present, forecast
from .recording import Recording, blank_statistics
from .solver import Solver, State

_KIND = "kind of smoothing"


class Window(Protocol):
    """The remembered nodes, oldest first. It is never changed in place."""

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""

    @classmethod
    def of_present(cls, state: Any) -> Self:
        """Return the window whose one node is the present."""

    def moved(self, kernel: Any, adds_node: bool, n_dropped: int) -> Self:
        """Return the window one row later, perhaps with the new node and less some old ones."""

    def read(self, first: int, last: int) -> Iterator[Any]:
        """Yield what is now known of the nodes from `first` up to `last`."""

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays. Their names and meanings are a saved format."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Return the window that gave the arrays."""


class SmootherState(NamedTuple, Generic[State]):
    """A filter's state, with a window and the times of its nodes."""

    present: State
    window: Window | None
    times: Array
    kind: str  # a window serves only the kind of smoothing it was made for

    def to_arrays(self) -> dict[str, Any]:
        """Return the filter's arrays, and the window's under the prefix ``window_``."""
        window = {} if self.window is None else self.window.to_arrays() | {"times": self.times}
        return self.present.to_arrays() | {f"window_{k}": v for k, v in window.items()}

    def shape(self) -> dict[str, Any]:
        """Return the kind of smoothing."""
        return {_KIND: self.kind}


class SmoothingSolver(Solver[SmootherState[State]]):
    """Wraps a filter's solver, and keeps a window for a lag or a point."""

    window_type: type[Window]

    def __init__(self, inner: Solver[State], lag: Any, point: Any) -> None:
        if lag is not None and point is not None:
            raise ValueError("Give a smoother a lag or a point, not both.")
        lag = inner.compiled.length(lag)
        if lag is not None and not (is_number(lag) and 0 <= lag < math.inf):
            raise ValueError(f"lag must be a finite number that is not negative; got {lag!r}.")
        if point is not None:
            require_moment(point, "point")
        self.inner, self.compiled = inner, inner.compiled
        self.lag: float | None = lag
        self.point = self._given_point = point
        self.calendar: Calendar | None = None

    def dated(self, calendar: Calendar | None) -> Self:
        """Return the solver whose point is a time in this calendar."""
        if self._given_point is None:
            return self
        solver = copy.copy(self)
        solver.point = as_moment(self._given_point, calendar, "point")
        solver.calendar = calendar
        return solver

    @abstractmethod
    def step(
        self, state: State, row: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[State, Array, Any]:
        """Take in a table of one row, and add how the old node depends on the new one."""

    @abstractmethod
    def as_posterior(self, node: Any, state: State, time: Any) -> Posterior:
        """Return the distribution of a node that a window has read."""

    @abstractmethod
    def whole_interval(
        self, state: State, rows: Array, describe_row: RowDescriber, progress: bool
    ) -> tuple[State, Array, Iterator[tuple[int, Posterior]]]:
        """Return the state after the rows, their statistics, and each row's number and estimate."""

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
        statistics = blank_statistics(self.compiled, len(rows), moments)
        take = self._take_with_point if self.lag is None else self._take_with_lag
        for k in range(len(rows)):
            state, statistics[k] = take(state, rows[k : k + 1], shifted(describe_row, k), moments)
        return state, statistics

    def coast(
        self, state: SmootherState[State], rows: Array, describe_row: RowDescriber
    ) -> tuple[SmootherState[State], Array]:
        """Forecast from the present."""
        present, statistics = self.inner.coast(state.present, rows, describe_row)
        return state._replace(present=present), statistics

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

    def shape(self) -> dict[str, Any]:
        """Return what must be the same for a saved state to suit this solver."""
        return self.inner.shape() | {_KIND: self._kind()}

    def smoothed(
        self, state: SmootherState[State], now: float, last_row: Array | None
    ) -> Posterior:
        """Return the distribution at the oldest node; before the point, a forecast of it."""
        self.require_own(state)
        if state.window is not None:
            return next(self._read(state, 0, 1))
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
        times = rows[:, Column.END]
        if self.lag is not None or self.point is not None:
            report = self._report_point if self.lag is None else self._report_lag
            return self.record_posteriors(
                state, rows, describe_row, recording, lambda s: report(s, times)
            )
        present, statistics, smoothed = self.whole_interval(
            state.present, rows, describe_row, recording.progress
        )
        for k, posterior in smoothed:
            recording.keep(k, posterior)
        return state._replace(present=present), statistics

    def _report_point(
        self, states: Iterator[SmootherState[State]], times: Array
    ) -> Iterator[Posterior]:
        for state, now in zip(states, times, strict=True):
            yield (
                self.posterior(state, now)
                if state.window is None
                else next(self._read(state, 0, 1))
            )

    def _report_lag(
        self, states: Iterator[SmootherState[State]], times: Array
    ) -> Iterator[Posterior]:
        # A row is due once the next measurement would come too late for it.
        latest = times + (self.lag or 0.0)
        last_used = np.searchsorted(times, latest + self._slack(latest), "right") - 1
        n_due = np.searchsorted(last_used, np.arange(len(times)), "right").tolist()
        done = 0
        for k, state in enumerate(states):
            first_row = k + 1 - len(state.times)  # the one whose node is the oldest
            yield from self._read(state, done - first_row, n_due[k] - first_row)
            done = n_due[k]

    def _slack(self, time: Any) -> Any:
        return 8 * np.spacing(np.abs(time) + (self.lag or 0.0))

    def _read(self, state: SmootherState[State], first: int, last: int) -> Iterator[Posterior]:
        assert state.window is not None
        for node, time in zip(state.window.read(first, last), state.times[first:last], strict=True):
            yield self.as_posterior(node, state.present, float(time))

    def _opened(self, state: SmootherState[State], time: float) -> SmootherState[State]:
        window = self.window_type.of_present(state.present)
        return state._replace(window=window, times=np.array([time]))

    def _take_with_lag(
        self, state: SmootherState[State], row: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[SmootherState[State], Array]:
        if state.window is None and row[0, Column.LENGTH] == 0:  # the start is this row's node
            present, statistics = self.inner.advance(state.present, row, describe_row, moments)
            return self._opened(state._replace(present=present), row[0, Column.END]), statistics
        if state.window is None:
            state = self._opened(state, row[0, Column.START])
        assert state.window is not None
        present, statistics, kernel = self.step(state.present, row, describe_row, moments)
        now = row[0, Column.END]
        times, old_enough = np.append(state.times, now), now - (self.lag or 0.0)
        # Keep the last node that is old enough, and any other of that very time.
        slack = 2 * self._slack(now)
        n_dropped = min(
            max(times.searchsorted(old_enough + slack, "right") - 1, 0),
            times.searchsorted(old_enough - slack),
        )
        window = state.window.moved(kernel, True, int(n_dropped))
        return SmootherState(present, window, times[n_dropped:], state.kind), statistics

    def _take_with_point(
        self, state: SmootherState[State], row: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[SmootherState[State], Array]:
        assert self.point is not None
        start, end, slack = row[0, Column.START], row[0, Column.END], self._slack(self.point)
        if state.window is None and self.point < start - slack:
            raise ValueError(
                f"point={self.point:.12g} lies before the start of the data, t={start:.12g}. "
                "Choose a later point, or give the model an earlier t0."
            )
        if state.window is None and self.point < end - slack:
            if self.point <= start + slack:
                state = self._opened(state, self.point)
            elif not (self.compiled.sensor.covers_interval and row[0, Column.MEASURED]):
                cut = Layout(row).cut(
                    np.zeros(1, int), np.array([self.point]), self.compiled.sensor.size
                )
                fit_whole_steps(cut[0].rows, self.compiled, self.calendar)
                before, row = cut[0].rows[:, None]
                present = self.inner.advance(state.present, before, describe_row, False)[0]
                state = self._opened(state._replace(present=present), self.point)
            elif self.point - start < end - self.point:
                state = self._opened(state, start)
        if state.window is not None:
            present, statistics, kernel = self.step(state.present, row, describe_row, moments)
            return state._replace(
                present=present, window=state.window.moved(kernel, False, 0)
            ), statistics
        present, statistics = self.inner.advance(state.present, row, describe_row, moments)
        state = state._replace(present=present)
        if self.point <= end + slack:
            state = self._opened(state, self.point if self.point >= end - slack else end)
        return state, statistics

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


class SmootherMixin:
    """What a smoother adds to its filter."""

    _fitted: Any
    _solver: Any
    #: The kinds of window that it may keep. The first serves a point too.
    _window_types: ClassVar[tuple[type[Window], ...]]

    def _state_from_arrays(
        self, arrays: Mapping[str, Any], key: Key, shape: Mapping[str, Any]
    ) -> Any:
        present = super()._state_from_arrays(arrays, key, shape)  # type: ignore[misc]
        own = {k.removeprefix("window_"): v for k, v in arrays.items() if k.startswith("window_")}
        kind, windows = shape[_KIND], self._window_types
        window_type = next((each for each in windows if each.saved_name() in kind), windows[0])
        window = window_type.from_arrays(own) if own else None
        return SmootherState(present, window, own.get("times", np.empty(0)), kind)

    @property
    def smoothed_(self) -> Posterior:
        """The state at `point`, or at the last measurement that is at least `lag` old.

        Its ``time`` says which. With neither, it is the present state.
        """
        fit = self._fitted()
        solver: SmoothingSolver[Any] = self._solver(fit)
        smoothed = solver.dated(fit.clock.calendar).smoothed(
            fit.state, fit.clock.time, fit.last_row
        )
        smoothed.time = fit.clock.stamp(smoothed.time)
        return smoothed
