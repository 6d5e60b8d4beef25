"""All that an estimator has learnt, and the warnings that it has given on the way."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from .._checks import Array, Key, Seed
from .._engine.layout import Statistic
from ..data.batches import Batch
from ..data.row_descriptions import RowDescriptions, shifted
from ..data.timeline import Clock
from ..exceptions import Notice, warn
from ..model.base import BaseModel
from ..results.estimates import Estimates
from ..results.record import standardised
from .gate import Gate, Screening
from .recording import Recording
from .requested_times import RequestedTimes
from .row_notes import RowNotes
from .solver import Solver, State, counted, for_bar

#: Rows without a kind of warning after which it counts as new again.
_FORGOTTEN_AFTER = 10_000
#: So many of its first measurements show whether a table is the one that was fitted.
_FIRST_ROWS = 16
_TERM = int(Statistic.LOG_LIKELIHOOD)


@dataclass(slots=True)
class Origin(Generic[State]):
    """What a fit started from."""

    model: BaseModel
    is_constructors_model: bool
    seed: Seed
    key: Key
    n_states: int
    #: None after unpickling, or a change of settings. It is made again when it is needed.
    solver: Solver[State] | None

    def started(self) -> Fit[State]:
        """Return the fit at the model's initial distribution."""
        assert self.solver is not None
        return Fit(self, self.solver.start(self.key), Clock.at_start(self.solver.compiled))


class Request(NamedTuple):
    """What an estimate for each row is to hold, beside its moments."""

    progress: bool
    levels: Array | None = None
    n_paths: int | None = None
    path_key: Key = (0, 0)

    def recording(self, solver: Solver[State], state: State, n_rows: int) -> Recording:
        """Return room for that."""
        recording = solver.recording(state, n_rows, self.levels, self.progress)
        if self.n_paths is not None:
            recording.make_room_for_paths(self.n_paths, np.random.default_rng([*self.path_key, 2]))
        return recording


@dataclass(slots=True)
class Fit(Generic[State]):
    """An estimator's whole state. A call builds a new one, and swaps it in as its last act."""

    origin: Origin[State]
    state: State
    clock: Clock
    log_likelihood: float = 0.0
    last_row: Array | None = None
    columns: tuple[Any, ...] | None = None
    #: For each kind of warning: in how many calls it arose, and at which row it last did.
    warned: Mapping[str, tuple[int, int]] | None = None
    first_rows: Array | None = None  # of the measurements
    last_stamp: Any = None  # the last of the last table's `idle_stamps`
    #: The last row's `foreseen`, or else the solver, the state, the row and the notes that give it.
    last_foreseen: Any = None
    is_rejected: bool = False  # the last row
    streaks: Any = None  # as in `Screening`
    excess: Any = None  # likewise

    def foreseen(self) -> Array:
        """Return the last row's predicted mean, its sd and its residual, (3, m).

        A stream seldom reads them, so unless the state is bulky, they are found by taking that row
        once more.
        """
        if isinstance(found := self.last_foreseen, tuple):
            found = self.last_foreseen = self._replayed(*found)
        return np.array(found)

    def _replayed(
        self, solver: Solver[State], before: State, row: Array, notes: RowNotes | None
    ) -> Array:
        # A function that is not traced may read something that has changed since. That must
        # neither give a wrong number, nor keep the state from being saved.
        with contextlib.suppress(Exception):
            after, statistics = solver.advance(before, row, lambda k: "the last row", True)
            if np.array_equal(solver.mean(after), solver.mean(self.state)):
                return _with_residual(solver, statistics, row, notes)
        return np.full((3, solver.compiled.sensor.size), np.nan)

    def take_in(
        self, solver: Solver[State], batch: Batch, progress: bool, gate: float | None
    ) -> Fit[State]:
        """Return the fit that has taken in the rows."""
        solver, describe_row = self._prepared(solver, batch)
        rows, notes, screening = batch.rows, None, None
        if gate is not None or batch.is_blind is not None:
            rows, notes, screening = self._screened(solver, batch, describe_row, gate)
            notes = notes.picked([len(rows) - 1])
        if len(rows) == 1:
            before, last = self.state, rows
            state, statistics = solver.advance(before, last, describe_row, solver.is_bulky)
            of_last = statistics
        else:
            firsts = [*(for_bar(len(rows) - 1) if progress else [0]), len(rows) - 1]
            state, last, parts = self.state, rows[-1:].copy(), []
            for first, end in zip(
                counted(firsts, len(rows), progress), [*firsts[1:], None], strict=True
            ):
                before, foresees = state, solver.is_bulky and end is None
                state, of_last = solver.advance(
                    before, rows[first:end], shifted(describe_row, first), foresees
                )
                parts.append(of_last[:, : len(Statistic)])
            statistics = np.concatenate(parts)
        fit = self._after(solver, state, batch, statistics, screening)
        if solver.is_bulky:
            fit.last_foreseen = _with_residual(solver, of_last, last, notes)
        else:
            fit.last_foreseen = solver, before, last, notes
        notices = solver.review(state, rows, statistics, describe_row) + solver.review_state(state)
        if notices := notices + screening.notices if screening else notices:
            fit._warn_sparingly(notices)
        return fit

    def score(
        self, solver: Solver[State], batch: Batch, progress: bool, gate: float | None
    ) -> float:
        """Return the log-likelihood of the rows alone."""
        solver, describe_row = self._prepared(solver, batch)
        rows, _, screening = self._screened(solver, batch, describe_row, gate)
        state, statistics = solver.through(self.state, rows, describe_row, False, progress)
        notices = solver.review(state, rows, statistics, describe_row) + solver.review_state(state)
        _warn_of(notices, screening)
        return _summed(0.0, statistics)

    def record(
        self,
        solver: Solver[State],
        batch: Batch,
        gate: float | None,
        request: Request,
        fill: Callable[..., tuple[State, Array]],
    ) -> tuple[Fit[State], Estimates]:
        """Do as `take_in` does, and let `fill` keep an estimate for each row."""
        solver, describe_row = self._prepared(solver, batch)
        rows, notes, screening = self._screened(solver, batch, describe_row, gate)
        recording = request.recording(solver, self.state, len(rows))
        state, statistics = fill(solver, self.state, rows, describe_row, recording)
        notices = solver.review(state, rows, statistics, describe_row)
        _warn_of(notices + solver.review_recording(recording), screening)
        fit = self._after(solver, state, batch, statistics, screening)
        return fit, recording.estimates(batch, statistics, notes, solver.is_jitter_a_cure)

    def estimate_at(
        self,
        at: Any,
        solver: Solver[State],
        batch: Batch,
        gate: float | None,
        request: Request,
        fill: Callable[..., tuple[State, Array]],
    ) -> Estimates:
        """Return what `record` does, for these times in place of the rows'."""
        solver, describe_row = self._prepared(solver, batch)
        rows, notes, screening = self._screened(solver, batch, describe_row, gate)
        times = RequestedTimes.among(at, batch, rows, solver.compiled)
        places = times.owners.clip(max=len(rows) - 1)
        places = places if batch.places is None else batch.places[places]
        describe_row = replace(describe_row, rows=times.cut, places=places)
        recording = request.recording(solver, self.state, len(times.cut))
        state, statistics = times.fill(fill, solver, self.state, describe_row, recording)
        notices = solver.review(state, times.cut, statistics, describe_row)
        _warn_of(notices + solver.review_recording(recording), screening)
        assert batch.table is not None
        table = batch.table._replace(stamps=times.stamps, places=None, n_given=len(times.shown))
        has_inputs = solver.compiled.shapes_measurement.any(axis=0)
        estimates = recording.estimates(
            Batch(times.cut, batch.clock, table, shown=times.shown),
            statistics,
            notes.picked(times.sources(len(rows)), has_inputs),
            solver.is_jitter_a_cure,
        )
        return replace(estimates, _total_log_likelihood=_summed(0.0, statistics))

    def _prepared(
        self, solver: Solver[State], batch: Batch
    ) -> tuple[Solver[State], RowDescriptions]:
        calendar = batch.clock.calendar
        return solver.dated(calendar), RowDescriptions(
            batch.rows, self.clock.n_rows, calendar, batch.places
        )

    def _screened(
        self, solver: Solver[State], batch: Batch, describe_row: RowDescriptions, gate: float | None
    ) -> tuple[Array, RowNotes, Screening | None]:
        """Return the rows to take in, the notes on them, and the work of any gate."""
        z = batch.rows[:, -solver.compiled.sensor.size :]
        if gate is None:
            return batch.rows, RowNotes(z, batch.is_blind), None
        inner, state = solver.filtering(self.state)
        found = Gate(inner, gate, describe_row).screen(state, batch.rows, self.streaks, self.excess)
        return found.rows, RowNotes(z, batch.is_blind, found.rejected, found.foreseen), found

    def _after(
        self,
        solver: Solver[State],
        state: State,
        batch: Batch,
        statistics: Array,
        screening: Screening | None,
    ) -> Fit[State]:
        log_likelihood = self.log_likelihood
        if len(statistics) == 1:  # a stream's row, for which slices and copies would take longest
            log_likelihood, last_row = log_likelihood + statistics.item(_TERM), batch.rows[0]
        else:
            log_likelihood, last_row = _summed(log_likelihood, statistics), batch.rows[-1].copy()
        fit = Fit(
            self.origin, state, batch.clock, log_likelihood, last_row,
            self.columns, self.warned, self.first_rows,
        )  # fmt: skip
        if screening is not None:
            fit.is_rejected = bool(screening.rejected[-1])
            fit.streaks, fit.excess = screening.streaks, screening.excess
        if (table := batch.table) is not None:
            fit.columns = self.columns or table.columns
            fit.last_stamp = None if table.idle_stamps is None else table.idle_stamps[-1:]
        if self.clock.n_rows < _FIRST_ROWS:
            given = batch.rows if batch.shown is None else batch.rows[batch.shown]
            z = given[:_FIRST_ROWS, -solver.compiled.sensor.size :]
            if self.first_rows is not None and self.first_rows.shape[1] == z.shape[1]:
                z = np.vstack([self.first_rows, z])
            fit.first_rows = z[:_FIRST_ROWS].copy()
        return fit

    def _warn_sparingly(self, notices: list[Notice]) -> None:
        """Warn, but so as not to flood a stream: the first three times, the 10th, the 100th..."""
        warned = dict(self.warned or {})
        for category, message in notices:
            count, last_row = warned.get(category.__name__, (0, 0))
            count = count + 1 if self.clock.n_rows - last_row < _FORGOTTEN_AFTER else 1
            warned[category.__name__] = count, self.clock.n_rows
            if count < 3:
                warn(message, category)
            elif count == 3 or str(count).rstrip("0") == "1":
                next_count = 10 * count if count > 3 else 10
                note = f"That makes {count:,} times; the next warning is at {next_count:,}."
                warn(f"{message} ({note})", category)
        self.warned = warned


def _summed(start: float, statistics: Array) -> float:
    """Add the rows' log-likelihoods in order, so that their split into calls plays no part."""
    terms = np.append(start, statistics[:, _TERM])
    return float(terms.cumsum(out=terms)[-1])


def _with_residual(
    solver: Solver[Any], statistics: Array, row: Array, notes: RowNotes | None
) -> Array:
    """Return `Fit.foreseen` from one row's statistics, which have its moments."""
    sensor = solver.compiled.sensor
    notes = notes or RowNotes(row[:, -sensor.size :])
    mean, std, _ = notes.foresight(statistics)
    return np.vstack([mean, std, standardised(notes.z, mean, std, sensor.angles)])


def _warn_of(notices: list[Notice], screening: Screening | None) -> None:
    for category, message in notices + (screening.notices if screening else []):
        warn(message, category)
