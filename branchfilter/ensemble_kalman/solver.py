"""Take the ensemble Kalman filter through rows, explain its failures, and review its statistics."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, Key, require_memory
from .._engine.errors import DivergedError, EngineError
from .._engine.layout import Column, Statistic
from .._threads import thread_allowance
from ..compiler.diagnosis import explained
from ..data.row_descriptions import RowDescriber, describe_rows, shifted
from ..estimator.engine_pool import EnginePool
from ..estimator.recording import Recording
from ..estimator.review import measured_component, winding_notices
from ..estimator.trajectories import TrajectorySolver
from ..exceptions import AncestryWarning, LostTrackWarning, ModelWarning, Notice
from ..results.sample import SamplePosterior
from .correction import Corrector, NoNoiseError
from .erosion import TOO_ERODED, renewed
from .prediction import Predictor
from .recording import SampleRecording
from .stability import MOST_STABLE, fastest_rate
from .state import EnsembleKalmanState
from .tapes import EnsembleKalmanPlan

State = EnsembleKalmanState
_N_STATISTICS = len(Statistic)


class EnsembleKalmanSolver(TrajectorySolver[State]):
    """The filter, set up for one model. Its statistics hold no moments, which would cost n²."""

    plan: EnsembleKalmanPlan

    is_sample = True

    def __init__(
        self, plan: EnsembleKalmanPlan, corrector: Corrector, size: int, n_threads: Any
    ) -> None:
        self.compiled, self.plan, self.corrector, self.size = plan.compiled, plan, corrector, size
        self._undeclared_angles = self.compiled.sensor.undeclared_angles()
        self._rate: float | None = None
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
        """Return the state after the rows, and their statistics; `moments` adds the foreseen."""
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
        ensemble, moved, foreseen = predictor.move(state.ensemble, state.key, row, noted[:2])
        erosion = renewed(state.erosion, state.states, ensemble.states.T)
        state = state._replace(ensemble=ensemble, erosion=erosion)
        statistics[Statistic.STEP] = moved[Statistic.STEP]
        statistics[Statistic.WEIGHED_ESS] = np.inf
        if foreseen is None:
            return state
        found = self.corrector.correct(state, foreseen, z)
        statistics[Statistic.LOG_LIKELIHOOD] = found.log_likelihood
        statistics[Statistic.LOST_TRACK], statistics[Statistic.DISTANCE], noted[2:] = (
            found.alarm,
            found.distance,
            found.pit,
        )
        return found.state

    def motion_plan(self) -> EnsembleKalmanPlan:
        """Return its own plan."""
        return self.plan

    def forecast_moments(
        self, state: State, rows: Array, describe_row: RowDescriber, is_full: bool
    ) -> tuple[Array, Array]:
        """Return the means along a forecast, and the covariances or else the sds."""
        n = self.compiled.n_states
        shape = (len(rows), n, n) if is_full else (len(rows), n)
        require_memory(2 * math.prod(shape), f"{len(rows):,} horizons", "Ask for fewer.")
        mean, spread = np.empty((len(rows), n)), np.empty(shape)
        for k, (after, _) in enumerate(self._one_by_one(state, rows, describe_row, False)):
            posterior = self.posterior(after, None)
            mean[k], spread[k] = posterior.mean, posterior.covariance if is_full else posterior.std
        return mean, spread

    def recording(self, state: State, n_rows: int, levels: Array | None, bar: bool) -> Recording:
        """Return room for the estimates."""
        return SampleRecording(self.compiled, n_rows, levels, bar, state.ensemble.size)

    def record(
        self, state: State, rows: Array, describe_row: RowDescriber, recording: Recording
    ) -> tuple[State, Array]:
        """Take in the rows, and keep the estimate at each."""
        statistics = np.empty((len(rows), _N_STATISTICS + 3 * self.plan.n_measured))
        for k, step in enumerate(self._one_by_one(state, rows, describe_row, recording.progress)):
            after, statistics[k] = step
            recording.keep(k, self.posterior(after, rows[k, Column.END]))
        return after, statistics

    def _one_by_one(
        self, state: State, rows: Array, describe_row: RowDescriber, bar: bool
    ) -> Iterator[tuple[State, Array]]:
        return self.in_parts(state, rows, describe_row, True, range(len(rows)), bar)

    def posterior(self, state: State, time: Any) -> SamplePosterior:
        """Return the distribution of which the trajectories are a sample."""
        return SamplePosterior(time, state.states, self.compiled.space)

    def shape(self) -> dict[str, Any]:
        """Return what must be the same for a saved state to suit this solver."""
        return super().shape() | {"n_trajectories": self.size}

    def review(
        self, state: State, rows: Array, statistics: Array, describe_row: RowDescriber
    ) -> list[Notice]:
        """Return the warnings of any solver, and of unstable steps, erosion and lost track."""
        notices = super().review(state, rows, statistics, describe_row)
        notices += self._step_notices(state, rows, statistics)
        if self._undeclared_angles:
            notices += winding_notices(self.compiled, state.ensemble, self._undeclared_angles)
        if len(found := np.flatnonzero(statistics[:, Statistic.LOST_TRACK])):
            which = "the measurement as a whole"
            if (
                component := int(statistics[found[0], Statistic.LOST_TRACK]) - 1
            ) < self.plan.n_measured:
                which = measured_component(self.compiled, component)
            message = (
                f"The ensemble Kalman filter had lost track by {describe_rows(found, describe_row)}"
                f": {which} has kept missing its prediction by far more than the filter allows "
                f"for, so its mean and sd cannot be trusted. {self._cure(state.ensemble.size)} If "
                "that fits no better, check `initial` and whether the model has too little noise."
            )
            return [*notices, (LostTrackWarning, message)]
        return notices + self._erosion_notices(state)

    def _step_notices(self, state: State, rows: Array, statistics: Array) -> list[Notice]:
        steps = np.nan_to_num(statistics[:, Statistic.STEP])
        # An Euler chain that was asked for is a model of its own.
        is_stepwise = getattr(self.plan.stepper, "scheme", None) == "weak2"
        if self.plan.is_step_automatic or not (is_stepwise and steps.any()):
            return []
        if self._rate is None:
            self._rate = fastest_rate(self.plan, state.states, rows[steps.argmax()])
        if steps.max() * self._rate <= MOST_STABLE:
            return []
        message = (
            f"Steps of {steps.max():.3g} are unstable for this drift, whose fastest rate is about "
            f"{self._rate:.3g}, so the estimates are wrong. Lower max_step to "
            f'{0.5 / self._rate:.1g} or less, or use "auto".'
        )
        return [(ModelWarning, message)]

    def _erosion_notices(self, state: State) -> list[Notice]:
        if not len(found := np.flatnonzero(state.erosion > TOO_ERODED)):
            return []
        others = f" and {len(found) - 1} more" * (len(found) > 1)
        message = (
            f"The sd of {self.compiled.state_names[found[0]]}{others} is too small, perhaps many "
            f"times over: chance correlations among {state.ensemble.size:,} trajectories narrow it "
            "at every row, and too little noise renews it. Give it more noise, raise "
            "n_trajectories, or fit a constant as a parameter with MaximumLikelihood."
        )
        return [(AncestryWarning, message)]

    def _cure(self, size: int) -> str:
        local = self.corrector.localization
        cures = ["more trajectories"]
        if size <= 2 * local.dimensions.max():
            cures.append("a localization" if local.reach is None else "a narrower localization")
        cures.append(
            "an inflation such as 1.05"
            if self.corrector.factor is None
            else 'a higher inflation or "auto"'
        )
        if self.compiled.n_states <= 10:
            cures.append("BranchingFilter")
        return f"Try {', '.join(cures[:-1])}, or {cures[-1]}."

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
