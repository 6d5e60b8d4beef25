"""The protocol that all estimators share."""

from __future__ import annotations

import copy
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from .._checks import Array, Key, Length, Seed, Times, draw_key, one_of
from .._sklearn import BaseEstimator, TransformerMixin
from ..compiler.compiled_model import CompiledModel
from ..data.batches import Batch, engine_rows, plain_row
from ..data.row_descriptions import RowDescriptions
from ..data.row_times import BlankTableError
from ..data.tables import Reader, Table, is_table
from ..model.base import BaseModel
from ..model.time_units import known_length
from ..results import plots
from ..results.estimates import Estimates
from ..results.posterior import Posterior, quantile_levels
from . import state_file
from .fit import Fit, Origin
from .forecasting import forecast, forecast_rows, forecast_way
from .recording import Recording
from .restarts import warn_of_restart
from .solver import Solver, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StateEstimator(TransformerMixin, BaseEstimator, ABC, Generic[State]):
    """Takes in measurements and estimates a model's hidden state."""

    model: BaseModel | None
    dt: Length | None
    time_column: Hashable | None
    start: str
    progress: bool
    _fit: Fit[State]

    def fit(self, X: Any, y: None = None, *, t: Times | None = None, inputs: Any = None) -> Self:
        """Start afresh: from a model, or from a table and the constructor's model.

        Parameters
        ----------
        X : Model, or array or table of shape (K, m)
            A model is compiled, and the estimate is its initial distribution.
        y : None
            Ignored.
        t, inputs
            As for `partial_fit`, if `X` holds measurements.

        Returns
        -------
        self
        """
        if isinstance(X, BaseModel):
            if t is not None or inputs is not None:
                raise ValueError("t and inputs go with measurements. Pass them to partial_fit.")
            self._restart(self._fresh(X))
        else:
            fit = self._fresh()
            self._restart(self._take_in(fit, self._read(fit, X, "X", t, inputs)))
        return self

    def partial_fit(
        self, z: Any, y: None = None, *, t: Times | None = None, inputs: Any = None
    ) -> Self:
        """Take in one measurement or a block of rows. If that fails, nothing has changed.

        Parameters
        ----------
        z : float, or array or table of shape (m,) or (K, m)
            NaN marks what was not measured. If m is 1, a 1-D array is a series.
        y : None
            Ignored.
        t : float or array of shape (K,), optional
            The times. Without them or a table that has them, rows are `dt` apart.
        inputs : dict, table or array of shape (K, p), optional
            The model's inputs, unless `z` is a table that has them.

        Returns
        -------
        self
        """
        with self._lock():
            if "_fit" not in self.__dict__:
                return self.fit(z, t=t, inputs=inputs)
            fit, batch = self._fit, None
            solver = self._solver(fit)
            if inputs is None and (self.time_column is None or self.time_column is False):
                batch = plain_row(
                    z, t, solver.compiled, fit.clock, solver.compiled.spacing(self.dt)
                )
            try:
                batch = batch or self._rows(fit, self._read(fit, z, "z", t, inputs))
            except BlankTableError:
                if not fit.clock.n_rows:
                    raise
                return self
            self._fit = fit.take_in(solver, batch, self.progress)
        return self

    @overload
    def predict(
        self,
        horizon: Any,
        *,
        return_std: Literal[False] = ...,
        return_cov: Literal[False] = ...,
        inputs: Any = ...,
    ) -> Array: ...
    @overload
    def predict(
        self, horizon: Any, *, return_std: Literal[True], inputs: Any = ...
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self, horizon: Any, *, return_cov: Literal[True], inputs: Any = ...
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self, horizon: Any, *, return_std: bool = ..., return_cov: bool = ..., inputs: Any = ...
    ) -> Array | tuple[Array, Array]: ...
    def predict(
        self,
        horizon: Any,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        inputs: Any = None,
    ) -> Any:
        """Return the mean of the state at ``time_ + horizon``.

        Parameters
        ----------
        horizon : float, Timedelta or array of shape (H,)
            How far ahead, in any order. A 2-D argument, or a Series with dates, is a table of
            measurements, as a Pipeline passes, and gives the rows of `transform`.
        return_std, return_cov : bool
            Whether to add the standard deviations, or the covariances. Not both.
        inputs : dict or array of shape (H, p), optional
            The inputs that move the state: for each, one number, or its value on the way to
            each horizon. Values with dates are looked up at the horizons' dates.

        Returns
        -------
        mean : ndarray of shape (n,) or (H, n)
        std : ndarray of shape (n,) or (H, n), if `return_std`
        covariance : ndarray of shape (n, n) or (H, n, n), if `return_cov`
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        if is_table(horizon):
            start = self._starting_point(horizon, None, inputs, is_predicting=True)
            estimates = self._record(*start, None)[1]
            spread = estimates.covariance if return_cov else estimates.std
            mean, spread = (estimates._with_blanks(v) for v in (estimates.mean, spread))
        else:
            fit = self._fitted()
            solver = self._solver(fit)
            rows, order, describe_row = forecast_rows(solver.compiled, fit.present, horizon, inputs)
            moments = solver.forecast_moments(fit.state, rows, describe_row, return_cov)
            mean, spread = (each[order] for each in moments)
        return (mean, spread) if return_std or return_cov else mean

    def forecast(self, horizon: Any, *, inputs: Any = None) -> Posterior:
        """Return the whole distribution of the state at ``time_ + horizon``.

        Parameters
        ----------
        horizon : float or Timedelta
        inputs : dict or array of shape (p,), optional
            The inputs that move the state, held until then.

        Returns
        -------
        Posterior
        """
        if np.ndim(horizon):
            raise ValueError("forecast takes one horizon. Call it for each, or use predict.")
        fit = self._fitted()
        posterior = forecast(self._solver(fit), fit.state, fit.present, horizon, inputs)
        posterior.time = fit.clock.stamp(posterior.time)
        return posterior

    def plot_forecast(
        self, horizon: Any, component: int | str = 0, *, inputs: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot one component's forecast as a fan, from `time_` up to the horizon.

        Parameters
        ----------
        horizon : float or Timedelta
        component : int or str
            A position, or one of the model's `state_names`.
        inputs
            As for `forecast`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        fit = self._fitted()
        solver = self._solver(fit)
        if np.ndim(horizon):
            raise ValueError("plot_forecast takes one horizon, and draws the way up to it.")
        length = solver.compiled.length(horizon)
        posteriors = list(forecast_way(solver, fit.state, fit.present, length, inputs))
        for posterior in posteriors:
            posterior.time = fit.clock.stamp(posterior.time)
        return plots.fan(posteriors, component, ax)

    def estimate(
        self,
        X: Any,
        *,
        t: Times | None = None,
        inputs: Any = None,
        quantiles: ArrayLike | None = None,
    ) -> Estimates:
        """Return the estimate at each measurement, and leave the estimator as it is.

        It needs a model but no `fit`. The constructor's `start` says where it begins.

        Parameters
        ----------
        X : array or table of shape (K, m)
        t, inputs
            As for `partial_fit`.
        quantiles : array of shape (Q,), optional
            Probabilities at which to keep quantiles too. For an ensemble that takes a sort
            at each row.

        Returns
        -------
        Estimates
        """
        levels = None if quantiles is None else quantile_levels(quantiles, "quantiles").reshape(-1)
        return self._record(*self._starting_point(X, t, inputs), levels)[1]

    def transform(self, X: Any, *, t: Times | None = None, inputs: Any = None) -> Array:
        """Return the means of ``estimate(X)``, of shape (K, n).

        A blank row, which `estimate` leaves out, repeats the last earlier one, or is NaN.
        """
        return self.estimate(X, t=t, inputs=inputs)._means_as_given()

    def fit_transform(
        self, X: Any, y: None = None, *, t: Times | None = None, inputs: Any = None
    ) -> Array:
        """Do ``fit(X)`` and return the means along the way, of shape (K, n), in one pass."""
        fit = self._fresh()
        fit, estimates = self._record(fit, self._read(fit, X, "X", t, inputs), None)
        self._restart(fit)
        return estimates._means_as_given()

    def score(self, X: Any, y: None = None, *, t: Times | None = None, inputs: Any = None) -> float:
        """Return the log-likelihood of ``estimate(X)``, constants included."""
        fit, table = self._starting_point(X, t, inputs)
        return self._take_in(Fit(fit.origin, fit.state, fit.clock), table).log_likelihood

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the estimator.

        A fitted estimator goes on from its present estimate with the new model and settings.
        What only shapes the start, such as `random_state`, waits for the next `fit`. After
        ``fit(model)``, names such as ``model__noise`` change that model.
        """
        with self._lock():
            self._set_params(params)
        return self

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Save all that is needed to go on, bit for bit, given the same model and settings.

        The file is a versioned ``.npz`` with no pickle in it, which later releases will read. It
        is written atomically: a crash leaves the previous file whole.

        Parameters
        ----------
        path : str or Path
            Used as it is; no ending is added.
        """
        fit = self._fitted()
        state_file.write(path, self._public_name(), fit, self._solver(fit))

    def load_state(self, path: str | os.PathLike[str]) -> Self:
        """Go on from a state that `save_state` wrote. If that fails, nothing has changed.

        The estimator needs the model and the settings that saved it. The model comes from the
        constructor, or from an earlier ``fit(model)``.

        Parameters
        ----------
        path : str or Path

        Returns
        -------
        self
        """
        origin: Origin[State] = self._origin_for_a_rerun()
        with self._lock():
            self._fit = state_file.read(path, self._public_name(), origin, self._state_from_arrays)
        return self

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of `transform`'s columns, of shape (n,): the model's `state_names`."""
        needs_fit = self.__sklearn_is_fitted__() or self.model is None
        solver = self._solver(self._fitted()) if needs_fit else self._bind(self.model)
        return np.array([str(name) for name in solver.compiled.state_names], dtype=object)

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k != "_turns"}
        if "_fit" in state:
            state["_fit"] = state_file.packed(state["_fit"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fit" in state:
            state = state | {"_fit": state_file.unpacked(state["_fit"], self._state_from_arrays)}
        super().__setstate__(state)

    def __copy__(self) -> Self:
        # Not through `__getstate__`: a fit is never changed, so the copy can share its solver.
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.__dict__.pop("_turns", None)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.requires_fit = self.model is None
        return tags

    @property
    def model_(self) -> BaseModel:
        """A copy of the model that the estimate follows."""
        return copy.copy(self._fitted().origin.model)

    @property
    def time_(self) -> Any:
        """The time of the last measurement: a float, or a date if the times were dates."""
        clock = self._fitted().clock
        return clock.stamp(clock.time)

    @property
    def posterior_(self) -> Posterior:
        """The distribution of the state at `time_`, given all measurements so far."""
        fit = self._fitted()
        return self._solver(fit).posterior(fit.state, self.time_)

    @property
    def mean_(self) -> Array:
        """The mean of `posterior_`, of shape (n,)."""
        fit = self._fitted()
        return self._solver(fit).mean(fit.state)

    @property
    def covariance_(self) -> Array:
        """The covariance of `posterior_`, of shape (n, n)."""
        return self.posterior_.covariance

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood of all measurements so far, constants included."""
        return self._fitted().log_likelihood

    @property
    def n_features_in_(self) -> int:
        """The number of components of a measurement, m."""
        return self._solver(self._fitted()).compiled.sensor.size

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The columns that measurements are read from, of shape (m,), once a table has had any."""
        if (columns := self._fitted().columns) is None:
            raise AttributeError("No table with named columns has been taken in.")
        return np.array(columns, dtype=object)

    @classmethod
    @lru_cache(maxsize=64)
    def _get_param_names(cls) -> list[str]:
        # scikit-learn reads the signature anew at each call, which a fit makes thousands of.
        return [*super()._get_param_names()]  # type: ignore[misc]

    @abstractmethod
    def _make_solver(self, compiled: CompiledModel) -> Solver[State]:
        """Check the method's own settings, and set it up for a model."""

    @abstractmethod
    def _state_from_arrays(
        self, arrays: Mapping[str, Any], key: Key, shape: Mapping[str, Any]
    ) -> State:
        """Return the state whose `to_arrays` and `shape` these are."""

    def _filtering_solver(self, compiled: CompiledModel) -> Solver[Any]:
        """Return the solver that finds the likelihood, without any smoothing or forecasts."""
        return self._make_solver(compiled)

    def _set_params(self, params: dict[str, Any]) -> None:
        if (
            self.__sklearn_is_fitted__()
            and (self.model is None or not self._fit.origin.is_constructors_model)
            and any(k.startswith("model__") for k in params)
        ):
            params = {"model": self.model_} | params
        BaseEstimator.set_params(clone(self), **params)  # one bad name must change nothing
        super().set_params(**params)
        if params and self.__sklearn_is_fitted__():
            origin = replace(self._fit.origin, solver=None)
            if isinstance(self.model, BaseModel) and any(
                k.partition("__")[0] == "model" for k in params
            ):
                origin.model, origin.is_constructors_model = copy.copy(self.model), True
            self._fit = replace(self._fit, origin=origin)

    def _lock(self) -> Any:
        """Return the lock that makes threads take turns to change the estimator."""
        return self.__dict__.get("_turns") or self.__dict__.setdefault("_turns", threading.RLock())

    def _public_name(self) -> str:
        """Return the name of the nearest class that is branchfilter's own."""
        return next(
            c.__name__ for c in type(self).__mro__ if c.__module__.startswith("branchfilter.")
        )

    def _fitted(self) -> Fit[State]:
        if "_fit" not in self.__dict__:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(model) first."
            )
        return self._fit

    def _seed(self) -> Seed:
        return getattr(self, "random_state", 0)

    def _bind(self, model: Any) -> Solver[State]:
        if not isinstance(model, BaseModel):
            raise (NotFittedError if model is None else ValueError)(
                f"{type(self).__name__} needs a Model, and has {model!r:.60}. Give it one in the "
                "constructor, or call fit(model) first."
            )
        one_of(self.start, "start", ("auto", "initial", "fitted"))
        compiled = CompiledModel(model)
        compiled.spacing(self.dt)
        return self._make_solver(compiled)

    def _solver(self, fit: Fit[State]) -> Solver[State]:
        origin = fit.origin
        if origin.solver is None:
            solver = self._bind(origin.model)
            if solver.compiled.n_states != origin.n_states:
                raise ValueError(
                    f"The new model has {solver.compiled.n_states} state components, and the "
                    f"estimate has {origin.n_states}. Call fit to start afresh."
                )
            origin.solver = solver
        return origin.solver

    def _origin(self, model: Any, is_constructors_model: bool) -> Origin[State]:
        solver, seed = self._bind(model), self._seed()
        key, compiled = draw_key(seed, advance=False), solver.compiled
        return Origin(compiled.model, is_constructors_model, seed, key, compiled.n_states, solver)

    def _origin_for_a_rerun(self) -> Origin[State]:
        """Bind the model that was last fitted, or else the constructor's."""
        last = self._fit.origin if "_fit" in self.__dict__ else None
        if last is None or last.is_constructors_model:
            origin = self._origin(self.model, True)
        else:
            origin = self._origin(last.model, False)
        if last is not None and last.seed is origin.seed:
            origin.key = last.key  # so that a fitted estimator repeats itself even with no seed
        return origin

    def _fresh(self, model: BaseModel | None = None) -> Fit[State]:
        """Return a new start, with the given model, else the constructor's, else the last."""
        if model is None and self.model is None and "_fit" in self.__dict__:
            model = self._fit.origin.model
        return self._origin(self.model if model is None else model, model is None).started()

    def _restart(self, fit: Fit[State]) -> None:
        draw_key(self._seed())  # only a fit that succeeded uses up a generator's numbers
        with self._lock():
            self._fit = fit

    def _starting_point(
        self, X: Any, t: Any, inputs: Any, is_predicting: bool = False
    ) -> tuple[Fit[State], Table]:
        """Return where `estimate` begins, as `start` says, and the table it was given."""
        last = self._fitted() if self.start == "fitted" else self.__dict__.get("_fit")
        if last is not None and self.start == "fitted":
            return last, self._read(last, X, "X", t, inputs)
        origin = self._origin_for_a_rerun()
        assert origin.solver is not None
        reader = self._reader(origin.solver.compiled, "X", last)
        table = reader._replace(last_stamp=None).read(X, t, inputs)
        if self.start == "auto" and last is not None:
            if last.clock.is_before(table.stamps):
                return last, table
            may_be_horizons = is_predicting and table.z.shape[1] == 1 and not hasattr(X, "columns")
            if table.stamps is None and (last.clock.n_rows or may_be_horizons):
                warn_of_restart(table, last, may_be_horizons)
        return origin.started(), table

    def _reader(self, compiled: CompiledModel, name: str, fit: Fit[State] | None) -> Reader:
        return Reader(
            compiled,
            name,
            self.time_column,
            # With a unit of time, a table's dates go before the steps of a discrete model.
            None
            if self.dt is None and known_length(compiled.model.time_unit)
            else compiled.spacing(self.dt),
            fit.columns if fit else None,
            fit and fit.last_stamp,
            type(self).__name__,
        )

    def _read(self, fit: Fit[State], data: Any, name: str, t: Any, inputs: Any) -> Table:
        return self._reader(self._solver(fit).compiled, name, fit).read(data, t, inputs)

    def _rows(self, fit: Fit[State], table: Table) -> Batch:
        compiled = self._solver(fit).compiled
        return engine_rows(table, compiled, fit.clock, compiled.spacing(self.dt), fit.last_row)

    def _take_in(self, fit: Fit[State], table: Table) -> Fit[State]:
        return fit.take_in(self._solver(fit), self._rows(fit, table), self.progress)

    def _record(
        self, fit: Fit[State], table: Table, levels: Array | None
    ) -> tuple[Fit[State], Estimates]:
        solver, batch = self._solver(fit), self._rows(fit, table)
        recording = solver.recording(fit.state, len(batch.rows), levels, self.progress)
        return fit.record(solver, batch, recording, self._fill)

    def _fill(
        self,
        solver: Solver[State],
        state: State,
        rows: Array,
        describe_row: RowDescriptions,
        recording: Recording,
    ) -> tuple[State, Array]:
        """Take in the rows and fill in the recording; a predictor has other rows to keep."""
        return solver.record(state, rows, describe_row, recording)
