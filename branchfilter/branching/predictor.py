"""The branching filter with a standing forecast."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, overload

from .._checks import Array, Length, Seed, abridged, is_number
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..data.batches import Batch
from ..data.calendar import Calendar
from ..data.horizons import is_offset, read_horizons
from ..data.inputs import held_inputs
from ..data.row_descriptions import describe_time
from ..data.timeline import as_moment, require_moment
from ..estimator.collectors.estimates import Posteriors
from ..estimator.driver import Collector
from ..estimator.fit import Fit
from ..estimator.forecast_rows import Present
from ..estimator.forecasting import forecast
from ..estimator.protocol import Solver
from ..estimator.recording import Recording
from ..model.base import BaseModel
from ..results.posterior import Posterior
from .filter import BranchingFilter
from .rules import Rule
from .solver import KeyedEnsemble


class BranchingPredictor(BranchingFilter):
    """A `BranchingFilter` whose estimates are about a later time.

    Row k of `estimate` and `transform` is the forecast made at measurement k. A forecast runs a
    copy of the ensemble on with no events, so it never disturbs the filter; `mean_` and
    `posterior_` are still about the present. Inputs are held at their last values.

    Parameters
    ----------
    model : Model or DiscreteModel, optional
    horizon : float, Timedelta, str, DateOffset or callable
        The lead Δ, or a function that gives it from the present time t.
    target_time : float or date
        In place of `horizon`, the one moment that every forecast is about. Once it has passed,
        filtering goes on, and asking for the forecast is an error.
    n_trajectories, dt, max_step, scheme, method, sampling, proposal, gate, time_column, start, \
n_threads, progress, random_state
        As for `BranchingFilter`.

    Attributes
    ----------
    prediction_ : Posterior
        The present forecast. The other attributes are those of `BranchingFilter`.

    Examples
    --------
    >>> import branchfilter as bf
    >>> predictor = bf.BranchingPredictor(target_time=1.0, dt=0.005, random_state=0)
    >>> predictor.fit(bf.catalog.worked_example_1()).partial_fit([0.3, -1.2]).prediction_.time
    1.0
    """

    def __init__(
        self,
        model: BaseModel | None = None,
        *,
        horizon: Length | Callable[[float], Length] | None = None,
        target_time: Any = None,
        n_trajectories: int = 10_000,
        dt: Length | None = None,
        max_step: Length | str = "auto",
        scheme: str = "auto",
        method: str | Rule = "weighted",
        sampling: str = "auto",
        proposal: str = "auto",
        gate: float | None = None,
        time_column: Hashable | None = None,
        start: str = "auto",
        n_threads: int | None = None,
        progress: bool = False,
        random_state: Seed = None,
    ) -> None:
        super().__init__(
            model,
            n_trajectories=n_trajectories,
            dt=dt,
            max_step=max_step,
            scheme=scheme,
            method=method,
            sampling=sampling,
            proposal=proposal,
            gate=gate,
            time_column=time_column,
            start=start,
            n_threads=n_threads,
            progress=progress,
            random_state=random_state,
        )
        self.horizon = horizon
        self.target_time = target_time

    @property
    def prediction_(self) -> Posterior:
        """The forecast for the horizon or the target time, worked out when it is read."""
        fit = self._fitted()
        now, solver = fit.clock.time, self._solver(fit)
        lead = self._lead(solver.compiled, now, fit.clock.calendar)
        posterior = self._forecast(solver, fit.state, now, lead, fit.last_row, fit.clock.calendar)
        posterior.time = fit.clock.stamp(posterior.time)
        return posterior

    @overload
    def predict(
        self,
        horizon: Any = ...,
        *,
        return_std: Literal[False] = ...,
        return_cov: Literal[False] = ...,
        of: str = ...,
        inputs: Any = ...,
    ) -> Array: ...
    @overload
    def predict(
        self, horizon: Any = ..., *, return_std: Literal[True], of: str = ..., inputs: Any = ...
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self, horizon: Any = ..., *, return_cov: Literal[True], of: str = ..., inputs: Any = ...
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self,
        horizon: Any = ...,
        *,
        return_std: bool = ...,
        return_cov: bool = ...,
        of: str = ...,
        inputs: Any = ...,
    ) -> Array | tuple[Array, Array]: ...
    def predict(
        self,
        horizon: Any = None,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        of: str = "state",
        inputs: Any = None,
    ) -> Any:
        """Do as `BranchingFilter.predict` does. With no `horizon`, predict `prediction_`."""
        if horizon is None:
            fit = self._fitted()
            horizon = self._lead(self._solver(fit).compiled, fit.clock.time, fit.clock.calendar)
            inputs = (
                held_inputs(self._solver(fit).compiled, fit.last_row) if inputs is None else inputs
            )
        return super().predict(
            horizon, return_std=return_std, return_cov=return_cov, of=of, inputs=inputs
        )

    def _make_solver(self, compiled: CompiledModel) -> Solver[Any]:
        if (self.horizon is None) == (self.target_time is None):
            raise ValueError("Give a BranchingPredictor either a horizon or a target_time.")
        if self.target_time is not None:
            require_moment(self.target_time, "target_time")
        elif not (callable(self.horizon) or is_offset(self.horizon)):
            self._lead(compiled, 0.0, None)
        return super()._make_solver(compiled)

    def _lead(
        self, compiled: CompiledModel, now: float, calendar: Calendar | None, place: str = ""
    ) -> float:
        place = place or describe_time(now, calendar)
        # A time that is a sum of steps may pass the target by a rounding error.
        rounding = 4 * math.ulp(now)
        if self.target_time is not None:
            left = as_moment(self.target_time, calendar, "target_time") - now
            if left < -rounding:
                raise ValueError(
                    f"The target time {self.target_time} has passed at {place}, so there is "
                    "nothing to forecast. Set a later target_time, or use a smoother with point=."
                )
            return max(left, 0.0)
        lead = self.horizon(now) if callable(self.horizon) else self.horizon
        if is_offset(lead) or (isinstance(lead, str) and compiled.length(lead) is not lead):
            return float(read_horizons(lead, compiled, now, calendar))
        lead = compiled.length(lead)
        if not (is_number(lead) and -rounding <= lead < math.inf):
            raise ValueError(
                f"horizon must be a finite number that is not negative; it is {abridged(lead)}"
                + (f" at {place}." if callable(self.horizon) else ".")
            )
        return max(float(lead), 0.0)

    def _forecast(
        self,
        solver: Solver[KeyedEnsemble],
        state: KeyedEnsemble,
        now: float,
        lead: float,
        row: Array | None,
        calendar: Calendar | None,
    ) -> Posterior:
        posterior = forecast(
            solver, state, Present(now, calendar, row), lead, held_inputs(solver.compiled, row)
        )
        if self.target_time is not None:
            posterior.time = as_moment(self.target_time, calendar, "target_time")
        return posterior

    def _recorder(self, fit: Fit[Any], batch: Batch, recording: Recording) -> Collector:
        solver, calendar = self._solver(fit), batch.clock.calendar
        times = batch.rows[:, Column.END].tolist()
        numbers = range(len(times)) if batch.places is None else batch.places
        leads = [
            self._lead(solver.compiled, now, calendar, f"row {k}")
            for k, now in zip(numbers, times, strict=True)
        ]
        return Posteriors(
            recording,
            lambda k, row, state: self._forecast(solver, state, times[k], leads[k], row, calendar),
        )
