"""Take the ensemble Kalman filter through rows, explain its failures, and check its statistics."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, Key, require_memory
from .._engine.errors import DivergedError, EngineError
from .._engine.layout import Statistic
from .._threads import thread_allowance
from ..compiler.diagnosis import explained
from ..data.row_descriptions import RowDescriber, shifted
from ..estimator.engine_pool import EnginePool
from ..estimator.health import (
    Finding,
    check_measurements,
    check_track,
    check_turns,
    measured_component,
)
from ..estimator.trajectories import TrajectorySolver
from ..results.sample import SamplePosterior
from ..results.thresholds import MOST_STABLE_STEP, MOST_UNDERDISPERSION
from .correction import Corrector, NoNoiseError
from .health import LostTrack, Underdispersion, UnstableSteps
from .prediction import Predictor
from .stability import fastest_rate
from .state import EnsembleKalmanState
from .tapes import EnsembleKalmanPlan
from .underdispersion import renewed

State = EnsembleKalmanState
_N_STATISTICS = len(Statistic)


class EnsembleKalmanSolver(TrajectorySolver[State]):
    """The filter, set up for one model. Its statistics hold no moments, which would cost n²."""

    plan: EnsembleKalmanPlan

    def __init__(
        self, plan: EnsembleKalmanPlan, corrector: Corrector, size: int, n_threads: Any
    ) -> None:
        self.compiled, self.plan, self.corrector, self.size = plan.compiled, plan, corrector, size
        self._undeclared_angles = self.compiled.sensor.undeclared_angles()
        self.fastest_rate: float | None = None
        tapes = plan.sensor()
        per_trajectory = 8 * (plan.n_states + plan.n_measured) + 2 * len(plan.integrals)
        per_trajectory += tapes.noise.n_outputs * tapes.noise_varies
        require_memory(size * per_trajectory, f"n_trajectories={size:,}", "Lower n_trajectories.")
        most, follows_openmp = thread_allowance(n_threads)
        most = min(most, math.ceil(size / plan.block))  # each thread has working memory
        self._predictors = EnginePool(
            partial(Predictor, plan, most, follows_openmp), self._explained
        )

    def start(self, key: Key) -> State:
        """Return independent draws from the initial distribution."""
        # Not Sobol points: a few of those in many dimensions are strongly correlated.
        states = self.compiled.initial_states(self.size, np.random.default_rng(key))
        ensemble = self._predictors.call(Predictor.start, (states,), states, lambda k: "the start")
        n = self.compiled.n_states
        return State(ensemble, key, np.zeros(n), np.zeros(0), np.zeros(n))

    def advance(
        self, state: State, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[State, Array]:
        """Return the state after the rows, and their statistics; `moments` adds the predictions."""
        statistics = np.zeros((len(rows), _N_STATISTICS + 3 * moments * self.plan.n_measured))
        for k in range(len(rows)):
            row = rows[k : k + 1]
            state = self._predictors.call(
                self._take_row, (state, row, statistics[k]), row, shifted(describe_row, k)
            )
        return state, statistics

    def _take_row(self, predictor: Predictor, state: State, row: Array, statistics: Array) -> State:
        m = self.plan.n_measured
        noted, z = statistics[_N_STATISTICS:].reshape(-1, m), row[0, -m:]
        noted[:] = np.nan
        ensemble, moved, prediction = predictor.move(state.ensemble, state.key, row, noted[:2])
        underdispersion = renewed(state.underdispersion, state.states, ensemble.states.T)
        state = state._replace(ensemble=ensemble, underdispersion=underdispersion)
        statistics[Statistic.STEP] = moved[Statistic.STEP]
        statistics[Statistic.WEIGHED_ESS] = np.inf
        if prediction is None:
            return state
        found = self.corrector.correct(state, prediction, z)
        statistics[Statistic.LOG_LIKELIHOOD] = found.log_likelihood
        statistics[Statistic.LOST_TRACK], statistics[Statistic.DISTANCE], noted[2:] = (
            found.alarm,
            found.distance,
            found.pit,
        )
        return found.state

    def _motion_plan(self) -> EnsembleKalmanPlan:
        return self.plan

    def posterior(self, state: State, time: Any) -> SamplePosterior:
        """Return the distribution of which the trajectories are a sample."""
        return SamplePosterior(time, state.states, self.compiled.space)

    def check(self, state: State, rows: Array, statistics: Array) -> list[Finding]:
        """Return any trouble with the measurements, the steps, the track or the spread."""
        found = check_measurements(self, state, rows, statistics)
        found += self._check_steps(state, rows, statistics)
        found += check_turns(self, state.ensemble, self._undeclared_angles)
        if lost := check_track(self, statistics, LostTrack):
            return found + lost
        if narrowed := np.flatnonzero(state.underdispersion > MOST_UNDERDISPERSION).tolist():
            found.append(Underdispersion(self, [], state.underdispersion.max(), narrowed))
        return found

    def _check_steps(self, state: State, rows: Array, statistics: Array) -> list[Finding]:
        steps = np.nan_to_num(statistics[:, Statistic.STEP])
        # An Euler chain that was asked for is a model of its own.
        is_stepwise = getattr(self.plan.stepper, "scheme", None) == "weak2"
        if self.plan.is_step_automatic or not (is_stepwise and steps.any()):
            return []
        if self.fastest_rate is None:
            self.fastest_rate = fastest_rate(self.plan, state.states, rows[steps.argmax()])
        unstable = np.flatnonzero(steps * self.fastest_rate > MOST_STABLE_STEP)
        return [UnstableSteps(self, unstable, steps.max())] if len(unstable) else []

    def _explained(self, error: EngineError, row: Array, place: str) -> ValueError:
        if isinstance(error, NoNoiseError):
            return ValueError(
                f"noise is singular at {place}: {measured_component(self.compiled, *error.args)} "
                "has none of its own. Give it some, or use KalmanFilter, which needs none."
            )
        if isinstance(error, DivergedError):
            return ValueError(
                f"The ensemble overflowed as it took in {place}. If the measurement is a fault, "
                "replace it by NaN. Otherwise check the model's scales, and any fixed inflation."
            )
        return explained(error, self.plan, row, place)
