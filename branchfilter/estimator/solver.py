"""What an estimation method provides, so that all estimators can share one protocol."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from .._checks import Array, Key, optional_module, require_memory
from .._engine.layout import Column, Statistic
from .._threads import cached_property
from ..compiler.compiled_model import CompiledModel
from ..compiler.plan import EnsemblePlan, Tapes
from ..data.calendar import Calendar
from ..data.row_descriptions import RowDescriber, shifted
from ..exceptions import Notice
from ..model.time_units import unit_text
from ..results.posterior import Posterior
from .predictive import Predictive
from .recording import Recording, blank_statistics, split_moments
from .review import degree_notices, outlier_notices
from .simulator import Simulator


class Savable(Protocol):
    """An estimator's state. It is saved without the model, which may have changed."""

    def to_arrays(self) -> dict[str, Any]:
        """Return it as named arrays. Their names and meanings are a saved format."""

    def shape(self) -> dict[str, Any]:
        """Return the entries of the solver's `shape` that reading its arrays needs."""


State = TypeVar("State", bound=Savable)


class Solver(ABC, Generic[State]):
    """A method, set up for one model. Each call takes a state, and returns another."""

    compiled: CompiledModel
    #: Whether a state is too large to keep the one before it, just in case `predicted_` is read.
    is_bulky = False

    @abstractmethod
    def start(self, key: Key) -> State:
        """Return the state at the model's initial distribution."""

    @abstractmethod
    def advance(
        self, state: State, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[State, Array]:
        """Return the state after the rows, and their statistics (see `layout.Statistic`)."""

    @abstractmethod
    def posterior(self, state: State, time: Any) -> Posterior:
        """Return the distribution that a state stands for."""

    @abstractmethod
    def filtering(self, state: State) -> tuple[FilterSolver[Any], Any]:
        """Return the filter within, and its state, which is all that a look ahead needs."""

    def mean(self, state: State) -> Array:
        """Return the mean alone, which a solver may have a quicker way to."""
        return self.posterior(state, None).mean

    def recording(self, state: State, n_rows: int, levels: Array | None, bar: bool) -> Recording:
        """Return room for the estimates of so many rows after `state`."""
        return Recording(self.compiled, n_rows, levels, bar)

    def shape(self) -> dict[str, Any]:
        """Return what must be the same for a saved state to suit this solver."""
        compiled = self.compiled
        sizes = {"state size": compiled.n_states, "measurement size": compiled.sensor.size}
        unit = unit_text(compiled.model.time_unit)
        return sizes | {"number of inputs": len(compiled.inputs), "time_unit": unit}

    def require_own(self, state: State) -> None:
        """Refuse a state that was fitted with settings which this solver cannot go on from."""
        return

    @property
    def is_jitter_a_cure(self) -> bool:
        """Whether jitter would keep components alive that now get no noise."""
        return False

    @property
    def draws_paths(self) -> bool:
        """Whether it fills in a recording's `paths`."""
        return False

    @property
    def has_initial_built_in(self) -> bool:
        """Whether it would miss a change of `compiled.initial`, which `start` always reads anew."""
        return False

    def dated(self, calendar: Calendar | None) -> Self:
        """Return the solver with any date among its settings turned into a time."""
        return self

    def review(
        self, state: State, rows: Array, statistics: Array, describe_row: RowDescriber
    ) -> list[Notice]:
        """Return a warning for each kind of trouble in a call that ended in `state`."""
        notices = outlier_notices(self.compiled, rows, statistics, describe_row)
        if self.compiled.sensor.angles:
            notices += degree_notices(self.compiled, rows, partial(self.mean, state), describe_row)
        return notices

    def review_state(self, state: State) -> list[Notice]:
        """Return warnings about what a fitted estimator now holds, such as its `smoothed_`."""
        return []

    def review_recording(self, recording: Recording) -> list[Notice]:
        """Return warnings about the estimates that were kept."""
        return []

    def in_parts(
        self,
        state: State,
        rows: Array,
        describe_row: RowDescriber,
        moments: bool,
        firsts: Sequence[int],
        bar: bool,
    ) -> Iterator[tuple[State, Array]]:
        """Advance from each of these rows to the next, under a progress bar if `bar` is set."""
        for first, end in zip(counted(firsts, len(rows), bar), [*firsts[1:], None], strict=True):
            part, describe_part = rows[first:end], shifted(describe_row, first)
            state, statistics = self.advance(state, part, describe_part, moments)
            yield state, statistics

    def through(
        self, state: State, rows: Array, describe_row: RowDescriber, moments: bool, progress: bool
    ) -> tuple[State, Array]:
        """Advance through all the rows, under a progress bar if that is wanted."""
        if not progress or len(rows) == 1:
            return self.advance(state, rows, describe_row, moments)
        parts = []
        for step in self.in_parts(state, rows, describe_row, moments, for_bar(len(rows)), True):
            parts.append(step[1])
        return step[0], np.concatenate(parts)

    def record(
        self, state: State, rows: Array, describe_row: RowDescriber, recording: Recording
    ) -> tuple[State, Array]:
        """Do as `through` does, and keep the estimate at each row."""
        if recording.levels is not None:
            report = lambda states: map(self.posterior, states, rows[:, Column.END])  # noqa: E731
            return self.record_posteriors(state, rows, describe_row, recording, report)
        state, statistics = self.through(state, rows, describe_row, True, recording.progress)
        recording.keep_filtered(rows, statistics)
        return state, statistics

    def record_posteriors(
        self,
        state: State,
        rows: Array,
        describe_row: RowDescriber,
        recording: Recording,
        report: Callable[[Iterator[State]], Iterator[Posterior]],
    ) -> tuple[State, Array]:
        """Take in the rows one by one. `report` turns the K states into K estimates."""
        statistics = blank_statistics(self.compiled, len(rows))

        def states() -> Iterator[State]:
            nonlocal state
            parts = self.in_parts(
                state, rows, describe_row, True, range(len(rows)), recording.progress
            )
            for k, step in enumerate(parts):
                state, statistics[k] = step
                yield state

        for k, posterior in enumerate(report(states())):
            recording.keep(k, posterior)
        return state, statistics


class FilterSolver(Solver[State]):
    """A solver with no memory of the past, which can also look ahead."""

    plan: Tapes
    #: Whether it takes each measurement to be normal, given the earlier ones.
    is_normal = True

    @abstractmethod
    def predictive(
        self, state: State, row: Array, describe_row: RowDescriber, has_noise: bool
    ) -> tuple[State, Predictive]:
        """Return the state after a table of one row, and the row's measurement or else its signal.

        The row counts as measured, with zeros for what is wanted, but nothing is taken in.
        """

    @abstractmethod
    def motion_plan(self) -> EnsemblePlan:
        """Return a plan by which trajectories move as this solver's state does."""

    @cached_property
    def simulator(self) -> Simulator:
        """Return what draws the model's future."""
        return Simulator(self.motion_plan())

    def filtering(self, state: State) -> tuple[Self, State]:
        """Return itself, and the state as it is."""
        return self, state

    def aside(self, state: State) -> State:
        """Return the state for a forecast, which must not use the filter's random numbers."""
        return state

    def distances(self, rows: Array, statistics: Array) -> Array:
        """Return each measurement's squared Mahalanobis distance from its prediction, (K,).

        Unless the solver `is_normal`, that is only a generous guess, or NaN.
        """
        return statistics[:, Statistic.DISTANCE]

    def forecast_moments(
        self, state: State, rows: Array, describe_row: RowDescriber, is_full: bool
    ) -> tuple[Array, Array]:
        """Return the means along a forecast, and the covariances if `is_full`, or else the sds."""
        n = self.compiled.n_states
        require_memory(3 * len(rows) * n * n, f"{len(rows):,} horizons", "Ask for fewer.")
        mean, covariance = split_moments(self.advance(state, rows, describe_row, True)[1], n)
        return mean, covariance if is_full else np.sqrt(covariance.diagonal(axis1=1, axis2=2))


def for_bar(n_rows: int) -> range:
    """Return the first rows of parts that move a progress bar smoothly."""
    return range(0, n_rows, n_rows // 200 + 1)


def counted(firsts: Sequence[int], total: int, bar: bool) -> Iterator[int]:
    """Yield the first row of each part, with a progress bar if `bar` is set."""
    if not bar:
        yield from firsts
        return
    with optional_module("tqdm.auto", "progress=True").tqdm(total=total, unit="row") as shown:
        for first, end in pairwise([*firsts, total]):
            yield first
            shown.update(end - first)
