"""What a filtering method provides, so that one driver can run them all."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar

from .._checks import Array, Key
from .._threads import cached_property
from ..compiler.compiled_model import CompiledModel
from ..compiler.plan import EnsemblePlan, Tapes
from ..data.row_descriptions import RowDescriber
from ..results.posterior import Posterior
from .health import Finding
from .predictive import Predictive
from .simulator import Simulator


class Savable(Protocol):
    """A solver's state. It is never changed in place, so a reference to it is a snapshot."""

    def to_arrays(self) -> dict[str, Any]:
        """Return it as named arrays. Their names and meanings are a saved format."""


State = TypeVar("State", bound=Savable)


class Solver(ABC, Generic[State]):
    """A method, set up for one model. Each call takes a state, and returns another."""

    compiled: CompiledModel
    plan: Tapes
    #: The number of trajectories, if it has any.
    size: int | None = None
    #: Whether they have weights. If not, it takes each measurement to be normal, given the past.
    is_weighted = False
    #: Whether a state is too large to keep the one before it, just in case `predicted_` is read.
    is_bulky = False
    #: Whether it would miss a change of `compiled.initial`, which `start` always reads anew.
    has_initial_built_in = False

    @abstractmethod
    def start(self, key: Key) -> State:
        """Return the state at the model's initial distribution."""

    @abstractmethod
    def advance(
        self, state: State, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[State, Array]:
        """Return the state after the rows, and their statistics (see `layout.Statistic`)."""

    def advance_with_links(
        self, state: State, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[State, Array, Any]:
        """Do as `advance` does, and add what a smoother needs to go back through the rows.

        Only a solver that has a smoother provides it.
        """
        raise NotImplementedError

    @abstractmethod
    def predictive(
        self, state: State, row: Array, describe_row: RowDescriber, has_noise: bool
    ) -> tuple[State, Predictive]:
        """Return the state after a table of one row, and the row's measurement or else its signal.

        The row counts as measured, with zeros for what is wanted, but nothing is taken in.
        """

    @abstractmethod
    def posterior(self, state: State, time: Any) -> Posterior:
        """Return the distribution that a state stands for."""

    def mean(self, state: State) -> Array:
        """Return the mean alone, which a solver may have a quicker way to."""
        return self.posterior(state, None).mean

    @abstractmethod
    def check(self, state: State, rows: Array, statistics: Array) -> list[Finding]:
        """Return each kind of trouble in the rows that led to `state`."""

    def aside(self, state: State) -> State:
        """Return the state for a forecast, which must not use the filter's random numbers."""
        return state

    @cached_property
    def simulator(self) -> Simulator:
        """Return what draws the model's future."""
        return Simulator(self._motion_plan())

    @abstractmethod
    def _motion_plan(self) -> EnsemblePlan:
        """Return a plan by which trajectories move as this solver's state does."""
