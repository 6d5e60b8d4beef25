"""What the compiled core is given, what it returns, and how it reports failure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..tape.graph import Node
from ..tape.listing import Listing

#: The most steps that one interval may take.
MAX_STEPS = 1_000_000


class Column(IntEnum):
    """The columns of the table of rows that the engine takes in."""

    START = 0
    LENGTH = 1
    MEASURED = 2
    END = 3  # tapes share the columns from here on
    KNOWN = 4  # the inputs, then the measurement


class Figure(IntEnum):
    """The columns of the table that the engine returns."""

    LOG_LIKELIHOOD = 0
    ESS = 1
    N_ALIVE = 2
    STEP = 3
    WEIGHED_ESS = 4  # before any branching; infinite where nothing was measured
    BIRTHS = 5
    DEATHS = 6
    EXCEEDED = 7  # how often |λ| was above what the rule can handle
    MOMENTS = 8  # the mean, the covariance and the measurement's `pit`, if they were asked for


class Ensemble(NamedTuple):
    """The trajectories at one moment. Nothing in it is ever written to again."""

    storage: NDArray[np.float64]  # (n + 1, capacity): the components, then the log-weights
    size: int
    moments: NDArray[np.float64]  # the mean, then the covariance
    peak: float  # the greatest log-weight
    total: float  # the sum of exp(log-weight - peak)
    ess: float
    has_dead: bool  # whether a log-weight is -inf
    step_hint: float  # where the search for a step length starts
    sweeps: int  # passes made so far: each has random streams of its own

    @classmethod
    def of(cls, states: NDArray[np.float64], weights: NDArray[np.float64]) -> Ensemble:
        """Return the ensemble of states, (n, M), with weights that add up to one."""
        states, weights = np.ascontiguousarray(states[:, weights > 0]), weights[weights > 0]
        mean = states @ weights
        spread = (states - mean[:, None]) * np.sqrt(weights)
        moments, ess = np.append(mean, spread @ spread.T), 1 / float(weights @ weights)
        storage = np.vstack([states, np.log(weights)])
        return cls(storage, len(weights), moments, 0.0, 1.0, ess, False, math.inf, 0)

    @property
    def states(self) -> NDArray[np.float64]:
        """A read-only view of the states, (M, n)."""
        view = self.storage[:-1, : self.size].T
        view.flags.writeable = False
        return view

    @property
    def weights(self) -> NDArray[np.float64]:
        """The normalised weights, (M,)."""
        return np.exp(self.storage[-1, : self.size] - self.peak) / self.total


class JumpTapes(NamedTuple):
    """The rate of jumps, and the state after one."""

    rate: Listing
    landing: Listing


class TrialTapes(NamedTuple):
    """What the pilots of the automatic step run; see `model/accuracy.py`."""

    step: Listing
    jumps: JumpTapes | None
    scan: Listing | None  # None if nothing depends on time


class Motion(NamedTuple):
    """The tapes that move trajectories through an interval.

    `step` maps the state and the sensor's running integrals to their next values. With
    `own_times`, each lane's elapsed time and step length take the place of the integrals.
    Last come `n_checks` sums of squared changes in the drift, to check the automatic step by.
    """

    step: Listing
    jumps: JumpTapes | None
    trial: TrialTapes | None  # None for a fixed step
    own_times: bool
    n_checks: int

    @property
    def n_driving(self) -> int:
        """How many of the step's draws, the last ones, are its own normals."""
        return sum(draw.detail[0] == "step" for draw in self.step.draws)


class GuidedTapes(NamedTuple):
    """The guided proposal; see `model/guidance.py`.

    After the state, the motion carries the sum of log-ratios and a flag for moving unguided.
    """

    motion: Motion
    score: Listing
    foresight: Listing
    matrices: Listing | None  # None if an interval is always one step
    is_exact: bool
    is_signal_linear: bool


@dataclass(frozen=True)
class RuleOptions:
    """A branching rule's checked options. Each rule reads those that it has."""

    name: str = "weighted"
    sampling: str = "random"
    proposal: str = "prior"
    threshold: float = 0.0
    center: bool = True
    population: tuple[float, float] = (0.0, math.inf)
    usual_size: int = 0
    largest_size: int = 0
    is_linear: bool = False
    bound: float = 0.0  # 0 follows the ensemble
    max_events: int = 0  # 0 allows any number


class Plan(Protocol):
    """All that the engine knows of a model."""

    n_states: int
    n_known: int
    block: int
    max_step: float
    integrals: list[Node]
    has_pit: bool

    def motion(self, measured: bool) -> Motion:
        """Return the tapes for an interval that ends with a measurement, or without."""

    def log_likelihood(self) -> Listing:
        """Return the tape that scores a measurement from the state and the integrals."""

    def probability_below(self) -> Listing:
        """Return the tape that gives each component's chance of being below the measurement."""

    def guided(self, opens: bool) -> GuidedTapes:
        """Return the guided step or, if `opens`, the guided draw of the initial state."""

    def reference(self) -> Listing:
        """Return the tape that scores a measurement against a signal of zero."""


class EngineError(Exception):
    """The engine could not get through a row. It is reworded before users see it."""


class NotFiniteError(EngineError):
    """A tape gave NaN or an overflow. `values` are its leaves in a lane where it did."""

    def __init__(self, listing: Listing, values: dict[Node, float]) -> None:
        self.listing = listing
        self.values = values


class UnexplainedError(EngineError):
    """Every trajectory has likelihood zero."""


class TooManyStepsError(EngineError):
    """An interval needs more than MAX_STEPS steps."""


class ExtinctError(EngineError):
    """Every trajectory has died."""


class OvergrownError(EngineError):
    """The population would pass its limit. The arguments are that size, and the limit."""


class TooManyCandidatesError(EngineError):
    """Thinning needs too many rounds. The arguments are the bound on |λ|, and the limit."""


class DivergedError(EngineError):
    """A Gaussian approximation's mean or covariance overflowed."""
