"""What the compiled core is given, what it returns, and how it reports failure."""

from __future__ import annotations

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
    END = 2
    MEASURED = 3
    KNOWN = 4  # the inputs, then the measurement


class Figure(IntEnum):
    """The columns of the table that the engine returns."""

    LOG_LIKELIHOOD = 0
    ESS = 1
    N_ALIVE = 2
    STEP = 3
    MOMENTS = 4  # the mean, then the covariance, if they were asked for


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


@dataclass
class Motion:
    """The tapes that move trajectories through an interval.

    `step` maps the state and `n_integrals` running integrals to their next values. `trial` is
    the tape of the automatic step, which watches `n_watched` integrals; None for a fixed step.
    """

    step: Listing
    n_integrals: int
    trial: Listing | None
    n_watched: int


class Plan(Protocol):
    """All that the engine knows of a model."""

    n_states: int
    n_known: int
    block: int
    max_step: float

    def motion(self, measured: bool) -> Motion:
        """Return the tapes for an interval that ends with a measurement, or without."""

    def log_likelihood(self) -> Listing:
        """Return the tape that scores a measurement from the state and the integrals."""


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
