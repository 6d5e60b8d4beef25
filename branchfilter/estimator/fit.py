"""All that an estimator has learnt, and the warnings that it has given on the way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from .._checks import Array, Key, Seed, optional_module
from .._engine.layout import Statistic
from ..data.batches import Batch
from ..data.row_descriptions import RowDescriptions
from ..data.timeline import Clock
from ..exceptions import ModelWarning, warn
from ..model.base import BaseModel
from ..results.record import standardised
from .collectors.progress import Progress
from .collectors.statistics import LastRow, RowStatistics
from .driver import Collector, Outcome, drive
from .health import Finding
from .protocol import Solver, State
from .recording import predictive_columns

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
    #: The settings that cannot change until the next fit, under their names in a saved state.
    fixed: Mapping[str, Any]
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
    #: What `prediction` returns, or else the arguments of `_predicted`.
    last_prediction: Any = None
    is_rejected: bool = False  # the last row
    memory: Mapping[str, Any] | None = None  # as in `Outcome`

    def prediction(self) -> Array:
        """Return the last row's predicted mean, its sd and its residual, (3, m).

        A stream seldom reads them, so unless that row's statistics hold them anyway, they are found
        by taking it once more.
        """
        if isinstance(found := self.last_prediction, tuple):
            try:
                found = self.last_prediction = self._predicted(*found)
            except Exception as error:  # the row has been taken in, and a save must still work
                warn(
                    f"predicted_ is NaN, because taking the last row again raised {error!r}. A "
                    "model's functions must not depend on anything that changes between calls.",
                    ModelWarning,
                )
                return np.full((3, found[0].compiled.sensor.size), np.nan)
        return np.array(found)

    def _predicted(
        self,
        solver: Solver[State],
        before: State | None,
        statistics: Array,
        row: Array,
        is_blind: Any,
    ) -> Array:
        if before is not None:
            after, statistics = solver.advance(before, row, lambda k: "the last row", True)
            # A function that is not traced may read something that has changed since.
            if not np.array_equal(solver.mean(after), solver.mean(self.state)):
                statistics[:] = np.nan
        return last_prediction(solver, statistics, row, is_blind)

    def take_in(
        self, solver: Solver[State], batch: Batch, collectors: list[Collector], progress: bool
    ) -> Fit[State]:
        """Return the fit that has taken in the rows."""
        rows, is_blind, describe_row = batch.rows, batch.is_blind, self.describe(batch)
        if len(rows) == 1 and not collectors:  # a stream's row, for which the driver is too slow
            before, has_moments = self.state, solver.is_bulky
            state, statistics = solver.advance(before, rows, describe_row, has_moments)
            fit = self._after(solver, batch, state, statistics)
            findings = solver.check(state, rows, statistics)
        else:
            last = LastRow(len(rows), solver.is_bulky)
            fit, _, outcome = self.run(solver, batch, [*collectors, last], False, progress)
            (_, before), _, taken, statistics, _ = last.step
            findings, has_moments = outcome.findings, statistics.shape[1] > len(Statistic)
            rows = (rows[-1:] if has_moments else taken).copy()
        if is_blind is not None:
            is_blind = is_blind[-1:].copy()
        fit.last_prediction = solver, None if has_moments else before, statistics, rows, is_blind
        if findings:
            fit._warn_sparingly(findings, describe_row)
        return fit

    def run(
        self,
        solver: Solver[State],
        batch: Batch,
        collectors: list[Collector],
        keeps_predictive: bool,
        progress: bool,
    ) -> tuple[Fit[State], Array, Outcome]:
        """Drive the solver through the rows. Return the new fit, the statistics and the outcome."""
        rows, statistics = batch.rows, RowStatistics(solver, batch.rows, keeps_predictive)
        arguments = solver, self.state, rows, self.describe(batch)
        if progress and len(rows) > 1:
            tqdm = optional_module("tqdm.auto", "progress=True").tqdm
            with tqdm(total=len(rows), unit="row") as bar:
                outcome = drive(*arguments, [*collectors, statistics, Progress(bar)])
        else:
            outcome = drive(*arguments, [*collectors, statistics])
        fit = self._after(solver, batch, outcome.state, statistics.table)
        fit.memory = outcome.memory
        fit.is_rejected = outcome.rejected is not None and bool(outcome.rejected[-1])
        return fit, statistics.table, outcome

    def describe(self, batch: Batch) -> RowDescriptions:
        """Return how messages refer to the rows of a batch that comes next."""
        return RowDescriptions(batch.rows, self.clock.n_rows, batch.clock.calendar, batch.places)

    def _after(
        self, solver: Solver[State], batch: Batch, state: State, statistics: Array
    ) -> Fit[State]:
        log_likelihood = self.log_likelihood
        if len(statistics) == 1:  # a stream's row, for which slices and copies would take longest
            log_likelihood, last_row = log_likelihood + statistics.item(_TERM), batch.rows[0]
        else:
            log_likelihood, last_row = summed(statistics, log_likelihood), batch.rows[-1].copy()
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

    def _warn_sparingly(self, findings: list[Finding], describe_row: RowDescriptions) -> None:
        """Warn, but so as not to flood a stream: the first three times, the 10th, the 100th..."""
        warned = dict(self.warned or {})
        for finding in findings:
            category = finding.category
            count, last_row = warned.get(category.__name__, (0, 0))
            count = count + 1 if self.clock.n_rows - last_row < _FORGOTTEN_AFTER else 1
            warned[category.__name__] = count, self.clock.n_rows
            if count < 3:
                warn(finding.message(describe_row), category)
            elif count == 3 or str(count).rstrip("0") == "1":
                next_count = 10 * count if count > 3 else 10
                note = f"That makes {count:,} times; the next warning is at {next_count:,}."
                warn(f"{finding.message(describe_row)} ({note})", category)
        self.warned = warned


def summed(statistics: Array, start: float = 0.0) -> float:
    """Add the rows' log-likelihoods in order, so that their split into calls plays no part."""
    terms = np.append(start, statistics[:, _TERM])
    return float(terms.cumsum(out=terms)[-1])


def last_prediction(solver: Solver[Any], statistics: Array, rows: Array, is_blind: Any) -> Array:
    """Return `Fit.prediction`, from statistics that end with the predictive columns."""
    sensor = solver.compiled.sensor
    is_blind = None if is_blind is None else is_blind[-1:]
    mean, std, _ = predictive_columns(statistics[-1:], sensor.size, is_blind)
    z = rows[-1:, -sensor.size :]
    return np.vstack([mean, std, standardised(z, mean, std, sensor.angles)])
