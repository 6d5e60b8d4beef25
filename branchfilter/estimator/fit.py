"""All that an estimator has learnt, and the warnings that it has given on the way."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from .._checks import Array, Key, Seed
from .._engine.layout import Statistic
from ..data.batches import Batch
from ..data.row_descriptions import RowDescriber, RowDescriptions
from ..data.timeline import Clock
from ..exceptions import Notice, warn
from ..model.base import BaseModel
from ..results.estimates import Estimates
from .forecasting import Present
from .recording import Recording
from .solver import Solver, State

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

    @property
    def present(self) -> Present:
        """Where its forecasts start."""
        return Present(self.clock.time, self.clock.calendar, self.last_row)

    def take_in(self, solver: Solver[State], batch: Batch, progress: bool) -> Fit[State]:
        """Return the fit that has taken in the rows."""
        solver, describe_row = self._prepared(solver, batch)
        state, statistics = solver.through(self.state, batch.rows, describe_row, False, progress)
        fit = self._after(solver, state, batch, statistics)
        notices = solver.review(state, batch.rows, statistics, describe_row)
        if notices := notices + solver.review_state(state):
            fit._warn_sparingly(notices)
        return fit

    def record(
        self,
        solver: Solver[State],
        batch: Batch,
        recording: Recording,
        fill: Callable[..., tuple[State, Array]],
    ) -> tuple[Fit[State], Estimates]:
        """Do as `take_in` does, and let `fill` keep an estimate for each row."""
        solver, describe_row = self._prepared(solver, batch)
        state, statistics = fill(solver, self.state, batch.rows, describe_row, recording)
        notices = solver.review(state, batch.rows, statistics, describe_row)
        for category, message in notices + solver.review_recording(recording):
            warn(message, category)
        estimates = recording.estimates(batch, statistics, solver.is_jitter_a_cure)
        return self._after(solver, state, batch, statistics), estimates

    def _prepared(self, solver: Solver[State], batch: Batch) -> tuple[Solver[State], RowDescriber]:
        calendar = batch.clock.calendar
        return solver.dated(calendar), RowDescriptions(
            batch.rows, self.clock.n_rows, calendar, batch.places
        )

    def _after(
        self, solver: Solver[State], state: State, batch: Batch, statistics: Array
    ) -> Fit[State]:
        log_likelihood = self.log_likelihood
        # In order, so that the sum does not depend on how the rows are split into calls.
        if len(statistics) == 1:  # a stream's row, for which slices and copies would take longest
            log_likelihood, last_row = log_likelihood + statistics.item(_TERM), batch.rows[0]
        else:
            terms = np.append(log_likelihood, statistics[:, _TERM])
            log_likelihood = terms.cumsum(out=terms).item(-1)
            last_row = batch.rows[-1].copy()
        fit = Fit(
            self.origin, state, batch.clock, log_likelihood, last_row,
            self.columns, self.warned, self.first_rows,
        )  # fmt: skip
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
