"""Smoothing with a lag or a point: which nodes to remember, and when a row's estimate is due."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, abridged, is_number
from ..._engine.layout import Column, StartEffect
from ...data.batches import Batch
from ...data.breaks import Layout, fit_whole_steps
from ...data.calendar import Calendar
from ...data.row_descriptions import describe_time
from ...data.timeline import as_moment, require_moment
from ...results.posterior import Posterior
from ..driver import Collector, Needs, Outcome, Step
from ..health import Finding
from ..protocol import Solver
from ..recording import Recording
from .estimates import filtered
from .windows import Moves, TimedWindow, Window


class _FirstNode(NamedTuple):
    """Where a window begins among some rows."""

    n_before: int  # the rows that only the filter takes
    time: float | None  # None if it comes after all the rows
    is_inside: bool = False  # the next row's interval
    follows_row: bool = False  # so that the node is the estimate of the row before


class Smoother(ABC):
    """A smoother's settings, and the part of its work that depends on the solver."""

    window_type: type[Window]
    #: The most rows whose links it takes at a time.
    span = 1

    def __init__(self, solver: Solver[Any], lag: Any, point: Any) -> None:
        if lag is not None and point is not None:
            raise ValueError("Give a smoother a lag or a point, not both.")
        lag = solver.compiled.length(lag)
        if lag is not None and not (is_number(lag) and 0 <= lag < math.inf):
            raise ValueError(
                f"lag must be a finite number that is not negative; got {abridged(lag)}."
            )
        if point is not None:
            require_moment(point, "point")
        self.solver, self.compiled, self.lag, self.point = solver, solver.compiled, lag, point
        self.takes_whole_interval = lag is None and point is None

    @abstractmethod
    def slide(self, window: Any, step: Step, moves: Moves, due: Recording | None) -> Window:
        """Return the window after a step. The nodes that it reads fill `due`, which has times."""

    @abstractmethod
    def oldest(self, window: Any, present: Any, time: float) -> Posterior:
        """Return the distribution of a window's oldest node."""

    @abstractmethod
    def whole_interval(self, rows: Array, recording: Recording) -> Collector:
        """Return the collector that fills in each row's estimate, given all the rows."""

    def require_room(self, n_nodes: int) -> None:  # noqa: B027
        """Refuse a window that will not fit in memory, if that is known beforehand."""

    def check(self, kept: TimedWindow | None, present: Any, recording: Any) -> list[Finding]:
        """Return any trouble with the recording's estimates or, if it is None, the oldest node."""
        return []

    def kind(self) -> str:
        """Return what saved states call this kind of smoothing."""
        if self.lag is not None:
            return f"a lag ({self.window_type.saved_name()})"
        point = float(self.point) if is_number(self.point) else self.point
        return "the whole interval" if point is None else f"point={point}"

    def cut_at_point(self, batch: Batch) -> Batch:
        """Return the batch with a row that ends at the point, if that lies inside an interval."""
        k, time, is_inside, _ = self.first_node(batch.rows, calendar := batch.clock.calendar)
        if not is_inside:
            return batch
        layout = Layout(batch.rows, batch.places, batch.shown)
        rows, places, shown = layout.cut(
            np.array([k]), np.array([time]), self.compiled.sensor.size
        )[0]
        fit_whole_steps(rows[k : k + 2], self.compiled, calendar)
        is_blind = None if batch.is_blind is None else np.insert(batch.is_blind, k, True, axis=0)
        return batch._replace(rows=rows, places=places, shown=shown, is_blind=is_blind)

    def first_node(self, rows: Array, calendar: Calendar | None) -> _FirstNode:
        """Return where a window that has yet to begin does so."""
        if self.point is None:  # a first row of no length has the start as its node
            if rows[0, Column.LENGTH] == 0:
                return _FirstNode(1, rows[0, Column.END], follows_row=True)
            return _FirstNode(0, rows[0, Column.START])
        point = as_moment(self.point, calendar, "point")
        slack = self.slack(point)
        if not (is_reached := point <= rows[:, Column.END] + slack).any():
            return _FirstNode(len(rows), None)
        k = int(is_reached.argmax())
        start, end = rows[k, Column.START], rows[k, Column.END]
        if point < start - slack:
            raise ValueError(
                f"point={self.point if calendar else format(point, '.12g')} lies before the start "
                f"of the data, {describe_time(start, calendar)}. Choose a later point, or give the "
                "model an earlier t0."
            )
        has_event = rows[k, Column.START_EFFECTS] >= StartEffect.EVENT
        if point <= start + slack and (has_event or point < end - slack):  # before the event
            return _FirstNode(k, point)
        if point >= end - slack:
            return _FirstNode(k + 1, point, follows_row=True)
        if not (self.compiled.sensor.covers_interval and rows[k, Column.MEASURED]):
            return _FirstNode(k, point, is_inside=True)
        if point - start < end - point:
            return _FirstNode(k, start)
        return _FirstNode(k + 1, end, follows_row=True)

    def slack(self, time: Any) -> Any:
        """Return how far rounding may have moved a time, or that time less the lag."""
        return 8 * np.spacing(np.abs(time) + (self.lag or 0.0))


class SmoothingWindow(Collector):
    """Moves a window through a run, and fills in any recording as each estimate falls due."""

    def __init__(
        self,
        smoother: Smoother,
        kept: TimedWindow | None,
        batch: Batch,
        recording: Recording | None,
    ) -> None:
        self._smoother, self._recording = smoother, recording
        self._filtered = Collector() if recording is None else filtered(smoother.solver, recording)
        rows, self._window = batch.rows, kept and kept.window
        self._first = (
            _FirstNode(0, None) if kept else smoother.first_node(rows, batch.clock.calendar)
        )
        assert not self._first.is_inside, "the batch must come from `cut_at_point`"
        n_before = self._first.n_before
        self._times = kept.times if kept else np.array([self._first.time], float)
        n_old, ends = len(self._times), rows[:, Column.END]
        self._moves = Moves(smoother.lag is not None, np.zeros((len(rows) - n_before, 3), np.intp))
        table = self._moves.table
        if self._moves.adds_nodes and len(table):
            self._times = np.append(self._times, ends[n_before:])
            table[:, 0] = self._oldest_kept(len(table))
            smoother.require_room(n_old + 1 + int((np.arange(len(table)) - table[:, 0]).max()))
        if recording is None:
            return
        self._due = self._count_due(ends)
        if self._moves.adds_nodes:
            nodes = self._due[n_before:] + (n_old - n_before)
            table[:, 1], table[:, 2] = nodes[:-1], nodes[1:]
            recording.time[self._due[n_before] :] = self._times[nodes[0] : nodes[-1]]
        else:
            table[:, 2], recording.time[n_before:] = 1, self._times[0]

    def needs(self, row: int) -> Needs:
        """Ask for the filter's estimates until the window begins, and for links from then on."""
        if row < self._first.n_before:
            needs = self._filtered.needs(row)
            return needs._replace(end=min(needs.end, self._first.n_before))
        return Needs(row + self._smoother.span, links=True)

    def collect(self, step: Step) -> None:
        """Move the window, or begin it."""
        smoother, recording, n_before = self._smoother, self._recording, self._first.n_before
        first, end = step.before.row, step.after.row
        if first < n_before:
            self._filtered.collect(step)
            if end == n_before and (time := self._first.time) is not None:
                self._window = smoother.window_type.of_present(step.after.state)
                if recording is not None and self._first.follows_row:
                    recording.keep(end - 1, smoother.oldest(self._window, step.after.state, time))
            return
        window = self._window or smoother.window_type.of_present(step.before.state)
        due = recording and recording.part(self._due[first], self._due[end])
        moves = self._moves.part(first - n_before, end - n_before)
        self._window = smoother.slide(window, step, moves, due)

    def finish(self, outcome: Outcome) -> None:
        """Leave the window for the next call, and check the estimates."""
        kept = None
        if self._window is not None:
            times = self._times[self._moves.n_dropped :].copy()
            kept = outcome.memory["window"] = TimedWindow(self._window, times)
        outcome.findings += self._smoother.check(kept, outcome.state, self._recording)

    def _count_due(self, times: Array) -> NDArray[np.intp]:
        """Return how many estimates are due before each row, and after the last."""
        counts = np.arange(len(times) + 1)
        if self._smoother.lag is None:
            return counts
        # A row is due once the next measurement would come too late for it.
        latest = times + self._smoother.lag
        ends = np.searchsorted(times, latest + self._smoother.slack(latest), "right")
        return ends.searchsorted(counts, "right")

    def _oldest_kept(self, n_new: int) -> NDArray[np.intp]:
        """Return, for each new node, the last that is old enough, or the first of its time."""
        times, now = self._times, self._times[-n_new:]
        old_enough, slack = now - self._smoother.lag, 2 * self._smoother.slack(now)
        last = times.searchsorted(old_enough + slack, "right") - 1
        oldest = np.minimum(last, times.searchsorted(old_enough - slack))
        oldest = np.minimum(oldest, np.arange(len(times) - n_new, len(times)))
        return np.maximum.accumulate(np.maximum(oldest, 0))
