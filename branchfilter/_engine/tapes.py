"""What the engine is given: a model's tapes, and a rule's options."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .._checks import Array
from ..tape.graph import Node
from ..tape.program import Program
from .layout import RecordLayout, StartEffect


class JumpTapes(NamedTuple):
    """The rate of jumps, and the state after one."""

    rate: Program
    landing: Program


class TrialTapes(NamedTuple):
    """What the step controller runs. `layout.TrialLayout` names the rows of its step."""

    step: Program
    n_integrals: int  # the integrals whose errors are judged beside the state's
    sources: list[list[int]]  # for each leading row of the record, the others its drift reads
    jumps: JumpTapes | None
    scan: Program | None  # None if nothing depends on time


class Motion(NamedTuple):
    """The tapes that move trajectories through an interval.

    `step` maps all the rows of `RecordLayout` to their next values. The last `n_checks` are sums
    of squared changes in the drift, by which the automatic step is checked.
    """

    step: Program
    jumps: JumpTapes | None
    trial: TrialTapes | None  # None for a fixed step
    own_times: bool
    n_checks: int

    @property
    def n_driving(self) -> int:
        """How many of the step's normal draws, the last ones, are its own."""
        return sum(draw.detail[0] == "step" for draw in self.step.draws)


class GuidedTapes(NamedTuple):
    """The guided proposal. Its `matrices` read the state alone, and the others the record."""

    motion: Motion
    score: Program
    look_ahead: Program
    matrices: Program | None  # None if an interval is always one step
    is_exact: bool
    is_signal_linear: bool
    is_timed: bool  # whether the matrices depend on time
    is_direct: bool  # whether it can meet a measurement that has no noise


class Walk(NamedTuple):
    """One step of the parameters' random walk, which comes before each measured interval."""

    motion: Motion
    shared: Array  # its shared variables after t and h, which may be changed between runs


@dataclass(frozen=True)
class RuleOptions:
    """A branching rule's checked options. Each rule reads those that it has."""

    name: str = "weighted"
    sampling: str = "random"
    proposal: str = "prior"
    threshold: float = 0.0
    jitters: bool = False
    sums_moments: bool = True  # if not, an `Ensemble` has none, and nothing costs n²
    few_ancestors: float = 0.0  # for `Statistic.RUN_LENGTH`
    center: bool = True
    population: tuple[float, float] = (0.0, math.inf)
    usual_size: int = 0
    largest_size: int = 0
    is_linear: bool = False
    rate_bound: float = 0.0  # λ*; 0 follows the ensemble
    max_events: int = 0  # 0 allows any number


class TapeSource(Protocol):
    """All that the engine knows of a model."""

    record: RecordLayout
    n_states: int
    n_measured: int
    n_known: int  # the inputs, any free parameters, and the measurement
    n_guided_rows: int  # the most working rows that a guided motion has
    block: int
    max_step: float
    integrals: list[Node]
    has_pit: bool
    measured_angles: list[int]
    starts_normal: bool
    angles: tuple[int, ...]
    accumulators: tuple[int, ...]
    limits: tuple[Array, Array]  # the lowest and the highest value of each component

    def starts_continuous(self) -> list[bool]:
        """Return, for each component, whether its initial distribution is continuous."""

    def initial_extra(self, states: Array) -> Array:
        """Return the extra rows, (n_extra, M), that go with initial states, (n, M)."""

    def motion(self, measured: bool) -> Motion:
        """Return the tapes for an interval that ends with a measurement, or without."""

    def start_effect(self, kind: StartEffect, /) -> Program | None:
        """Return the tape of one kind of start-of-row effect, if the model has it."""

    def log_likelihood(self) -> Program:
        """Return the tape that scores a measurement from the record and the integrals."""

    def predictive(self) -> Program | None:
        """Return the tape of a measurement's means, then its variances, given the state.

        An angle has its sine in place of its mean, and its cosine after all the variances.
        """

    def probability_below(self) -> Program:
        """Return the tape that gives each component's chance of being below the measurement."""

    def guided(self, is_initial: bool, /) -> GuidedTapes:
        """Return the guided step or, if `is_initial`, the guided draw of the initial state."""

    def walk(self) -> Walk | None:
        """Return the tape that perturbs parameters, if each trajectory has its own."""

    def reference(self) -> Program:
        """Return the tape that scores a measurement against a signal of zero."""
