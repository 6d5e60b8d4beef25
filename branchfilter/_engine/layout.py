"""The positions and constants that Python and Cython share. Cython reads them by name."""

from __future__ import annotations

from enum import IntEnum, auto
from functools import cache
from typing import Any, NamedTuple

from ..tape.program import Program

#: The most steps that one interval may take.
MAX_STEPS = 1_000_000
#: The guided proposal is a defensive mixture: unless it is exact, one trajectory in so many moves
#: unguided. The number is odd, so that those do not all fall in one corner of the Sobol points.
DEFENSIVE_EVERY = 13


class Column(IntEnum):
    """The columns of the table of rows that an engine takes in."""

    START = 0
    LENGTH = 1
    MEASURED = 2
    START_EFFECTS = 3  # a sum of `StartEffect`s
    END = 4  # tapes share the columns from here on
    KNOWN = 5  # the inputs, then the measurement


def shared_at_end(row: Any) -> list[float]:
    """Return a tape's shared variables as a row ends, in the order of `CompiledModel.shared`."""
    return [row[Column.END], row[Column.LENGTH], *row[Column.END :].tolist()]


class StartEffect(IntEnum):
    """What happens to the state before a row's first step, in this order."""

    RESTART = 1  # of the accumulators
    EVENT = 2


class Statistic(IntEnum):
    """The columns of the table of row statistics that an engine returns."""

    LOG_LIKELIHOOD = 0
    ESS = auto()
    N_ALIVE = auto()
    STEP = auto()
    WEIGHED_ESS = auto()  # before any resampling; infinite where nothing was measured
    LEAST_LOG_WEIGHT = auto()  # of any trajectory, after a measurement
    N_ANCESTORS = auto()
    RUN_LENGTH = auto()  # how many rows in a row, up to this one, have had few ancestors
    BIRTHS = auto()
    DEATHS = auto()
    EXCEEDED = auto()  # how often |λ| was above what the rule can handle
    # Only the Kalman filters fill in these two.
    LOST_TRACK = auto()  # 1 + the measured component whose CUSUM gave an alarm, or else 0
    DISTANCE = auto()  # the measurement's squared Mahalanobis distance from its prediction


class MomentColumns(NamedTuple):
    """The columns that follow each row's `Statistic`s, if its moments were asked for."""

    mean: slice
    covariance: slice
    # The measurement's predictive distribution, given the earlier rows.
    predicted: slice
    predicted_std: slice
    pit: slice

    @classmethod
    @cache
    def of(cls, n_states: int, n_measured: int) -> MomentColumns:
        """Return the columns for a state and a measurement of these sizes."""
        return cls(*end_to_end(len(Statistic), n_states, n_states**2, *[n_measured] * 3))


class RecordLayout(NamedTuple):
    """The rows of one trajectory, or particle. The first two parts are its record.

        state         all that the moments, the sorting, the jitter and the trail look at
        extra rows    copied wherever the trajectory goes; only the plan's tapes know what they are
        working rows  zero as an interval starts: the sensor's integrals, or `OwnTimeRow`, or
                      `GuidedRow` and the proposal's residuals
        checks        zero as a batch of steps starts; see `tapes.Motion`

    An `Ensemble` stores the records. A tape's rows start with the record, in which the extra rows
    are the leaves named "extra". A tape that moves trajectories returns the whole record. One that
    weighs them may return new extra rows after its score.
    """

    n_states: int
    n_extra: int = 0

    @property
    def size(self) -> int:
        """How many rows a record has."""
        return self.n_states + self.n_extra

    def checked(self, program: Program, moves: bool = False) -> Program:
        """Return a tape, unless it would lose the extra rows or take them for others."""
        names = [leaf.detail[0] for leaf in program.rows[self.n_states : self.size]]
        if names != ["extra"] * self.n_extra or (moves and program.n_outputs < self.size):
            raise ValueError("This method or proposal cannot carry the trajectories' extra rows.")
        return program


class OwnTimeRow(IntEnum):
    """The working rows, where each trajectory takes steps of its own."""

    ELAPSED = 0  # since the time that all share
    STEP_LENGTH = auto()


class GuidedRow(IntEnum):
    """The first working rows, under the guided proposal."""

    LOG_RATIO = 0  # of the draws' own density to the proposal's, summed over the steps
    IS_UNGUIDED = auto()


class IntegralRow(IntEnum):
    """What a trial step carries on for each of the sensor's integrals."""

    VALUE = 0
    ERROR = auto()
    OMITTED = auto()  # the variance that whole steps leave out
    FLOOR = auto()  # the variance that noise adds anyway


class ComponentRow(IntEnum):
    """What a trial step reports for each component of the state."""

    ROOT_ERROR = 0
    SQUARED_ERROR = auto()
    OMITTED_VARIANCE = auto()
    LOST_VARIANCE = auto()  # at a limit
    ADDED_VARIANCE = auto()
    DRIFT_CHANGE = auto()


class TrialLayout(NamedTuple):
    """The rows of a trial step: the state, each integral's `IntegralRow`s, then `ComponentRow`s."""

    n_states: int
    n_integrals: int

    def integral(self, j: int) -> int:
        """Return the first row about integral j."""
        return self.n_states + len(IntegralRow) * j

    def component(self, i: int) -> int:
        """Return the first row about component i."""
        return self.integral(self.n_integrals) + len(ComponentRow) * i


def end_to_end(start: int, *sizes: int) -> list[slice]:
    """Return the places of parts that follow each other from `start` on."""
    places = []
    for size in sizes:
        places.append(slice(start, start + size))
        start += size
    return places
