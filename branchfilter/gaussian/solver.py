"""Drive the compiled Gaussian filter, and explain its failures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Key
from .._engine.errors import DivergedError, EngineError, NotFiniteError
from .._engine.layout import Statistic
from .._linalg import semidefinite_cholesky
from ..compiler.diagnosis import culprit, explained
from ..compiler.plan import EnsemblePlan
from ..data.row_descriptions import RowDescriber, RowDescriptions, describe_rows
from ..estimator.engine_pool import EnginePool
from ..estimator.health import Finding, check_measurements, check_track, measured_component
from ..estimator.predictive import NormalPredictive, Predictive
from ..estimator.protocol import Solver
from ..estimator.simulator import unmeasured
from ..exceptions import LostTrackWarning
from ..model.arguments import describe
from ..model.state_space import StateSpace, wrap_angle
from ..results.gaussian import GaussianPosterior
from ._moments import MomentEngine
from .errors import ContradictionError
from .tapes import GaussianPlan

_ALARM = int(Statistic.LOST_TRACK)


class GaussianState(NamedTuple):
    """The state is `mean` + `factor` u, with u standard normal."""

    packed: Array  # the mean, then the lower-triangular factor
    step_hint: float
    #: The doubles of a `HistoryLayout`, or none. Bytes cost a stream less than an array would.
    history: bytes = b""

    @property
    def mean(self) -> Array:
        """The mean, (n,)."""
        return self.packed[: math.isqrt(len(self.packed))]

    @property
    def factor(self) -> Array:
        """The factor, (n, n)."""
        n = math.isqrt(len(self.packed))
        return self.packed[n:].reshape(n, n)

    def to_arrays(self) -> dict[str, Any]:
        """Return the state as named arrays."""
        arrays = {"mean": self.mean, "factor": self.factor, "step_hint": np.asarray(self.step_hint)}
        return arrays | ({"history": np.frombuffer(self.history)} if self.history else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> GaussianState:
        """Return the state that gave the arrays."""
        history = np.asarray(arrays.get("history", ()), dtype=float).tobytes()
        return cls(np.append(arrays["mean"], arrays["factor"]), arrays["step_hint"].item(), history)


def confined(mean: Array, space: StateSpace) -> Array:
    """Return means, (..., n), with their angles within ±π, and the rest within their limits."""
    if space.angles:
        mean = mean.copy()
        mean[..., list(space.angles)] = wrap_angle(mean[..., list(space.angles)])
    return mean.clip(*space.ends()) if space.limits else mean


class LostTrack(Finding):
    """Rows at which a CUSUM gave an alarm. The severity is their number."""

    category = LostTrackWarning

    def message(self, describe_row: RowDescriptions) -> str:
        """Return the warning's words."""
        approximation = self.source.plan.approximation
        which = measured_component(self.source.compiled, self.components[0])
        other = "" if approximation == "cubature" else 'approximation="cubature", or '
        return (
            f"The {approximation} Kalman filter had lost track by "
            f"{describe_rows(self.rows, describe_row)}: {which} has kept missing its prediction by "
            "far more than the filter allows for, so its mean and sd cannot be trusted. One normal "
            f"distribution may be unable to follow this nonlinear model: try {other}"
            "BranchingFilter. If that fits no better, check `initial` and whether the model has "
            "too little noise."
        )


class GaussianSolver(Solver[GaussianState]):
    """A Gaussian approximation, set up for one model."""

    plan: GaussianPlan

    def __init__(self, plan: GaussianPlan) -> None:
        self.compiled = plan.compiled
        self.plan = plan
        self._engines = EnginePool(lambda: MomentEngine(plan), self._explained)

    def start(self, key: Key) -> GaussianState:
        """Return the initial distribution's first two moments."""
        mean, covariance = self.compiled.initial.moments()
        factor = semidefinite_cholesky(covariance)
        return GaussianState(np.append(confined(mean, self.compiled.space), factor), math.inf)

    def advance(
        self, state: GaussianState, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[GaussianState, Array]:
        """Return the belief after the rows, and their statistics."""
        after, statistics, _ = self._engines.call(
            MomentEngine.run, (*state, rows, moments, False), rows, describe_row
        )
        return tuple.__new__(GaussianState, after), statistics  # the quickest way to make one

    def advance_with_links(
        self, state: GaussianState, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[GaussianState, Array, Array]:
        """Do as `advance` does, and add the rows' backward kernels (see `KernelLayout`)."""
        after, statistics, kernels = self._engines.call(
            MomentEngine.run, (*state, rows, moments, True), rows, describe_row
        )
        return GaussianState(*after), statistics, kernels

    def predictive(
        self, state: GaussianState, row: Array, describe_row: RowDescriber, has_noise: bool
    ) -> tuple[GaussianState, Predictive]:
        """Return the belief after a table of one row, and the normal that it would correct by."""
        arguments = state.packed, state.step_hint, row, has_noise
        mean, factor = self._engines.call(MomentEngine.predictive, arguments, row, describe_row)
        found = NormalPredictive(mean, factor, list(self.compiled.sensor.angles))
        return self.advance(state, unmeasured(row), describe_row, False)[0], found

    def _motion_plan(self) -> EnsemblePlan:
        """Return the plan of an ensemble with the same settings."""
        compiled, scheme = self.compiled, self.plan.scheme
        if scheme == "auto" and compiled.transition.crosses_in_one_step(compiled.sensor):
            scheme = "exact"
        return EnsemblePlan(compiled, compiled.transition.stepper(scheme), self.plan.step_setting)

    def posterior(self, state: GaussianState, time: Any) -> GaussianPosterior:
        """Return the normal distribution."""
        # Summed in the engine's order, so that this is the very row that `estimate` gives.
        covariance = sum(np.outer(column, column) for column in state.factor.T)
        return GaussianPosterior(time, state.mean, np.asarray(covariance), self.compiled.space)

    def mean(self, state: GaussianState) -> Array:
        """Return the mean alone."""
        return state.mean.copy()

    def check(self, state: GaussianState, rows: Array, statistics: Array) -> list[Finding]:
        """Return any trouble with the measurements, and `LostTrack`."""
        found = check_measurements(self, state, rows, statistics)
        if state.history and (statistics.item(_ALARM) or len(rows) > 1):
            found += check_track(self, statistics, LostTrack)
        return found

    def _explained(self, error: EngineError, row: Array, place: str) -> ValueError:
        if isinstance(error, ContradictionError):
            i, known = error.args
            which = measured_component(self.compiled, i)
            return ValueError(
                f"At {place}, {which} is {row[i - self.plan.n_measured]:.12g} with no "
                f"noise of its own, but the filter already knows it to be exactly {known:.12g}. "
                "Give the sensor some noise, or the state some diffusion or initial spread. If "
                "the reading is wrong, replace it by NaN; if `initial` is vastly wide, narrow it."
            )
        cure = 'Try approximation="cubature", a lower max_step, or BranchingFilter.'
        name = f"The {self.plan.approximation} approximation"
        if isinstance(error, DivergedError):
            return ValueError(f"{name} diverged at {place}: its moments overflowed. {cure}")
        if isinstance(error, NotFiniteError):
            state = {
                "t": error.values[self.compiled.t],
                "x": [error.values[x] for x in self.compiled.x],
            }
            return ValueError(
                culprit(error, self.plan, place, only_nan=True)
                or f"{name} diverged at {place}: at {describe(state)}, the model's functions or "
                f"their derivatives are not finite. {cure}"
            )
        return explained(error, self.plan, row, place)
