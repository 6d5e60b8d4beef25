"""The protocol that all estimators share."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.exceptions import NotFittedError

from ._checks import Array, Key, Seed, draw_key, one_of, positive_number
from ._engine.records import Figure
from .forecasting import forecast, forecast_rows
from .measurements import Table, engine_rows, read_table
from .model.bound import BoundModel
from .model.model import Model
from .model.timeline import Clock, name_row
from .recording import Recording, split_moments
from .results.estimates import Estimates
from .results.posterior import Posterior, quantile_levels
from .solver import RowNamer, Solver, State


@dataclass(slots=True)
class Fit(Generic[State]):
    """All that an estimator has learnt. A call builds a new one, and swaps it in at its end."""

    model: Model
    is_constructors_model: bool
    seed: Seed
    key: Key
    state: State
    clock: Clock
    log_likelihood: float
    n_states: int
    last_row: Array | None
    #: Compiled, so not pickled. It is made again when needed.
    solver: Solver[State] | None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (*(getattr(self, name) for name in self.__slots__[:-1]), None)


class StateEstimator(TransformerMixin, BaseEstimator, ABC, Generic[State]):
    """Takes in measurements and estimates a model's hidden state."""

    model: Model | None
    dt: float | None
    time_column: Hashable | None
    start: str
    progress: bool
    _fit: Fit[State]

    @abstractmethod
    def _make_solver(self, bound: BoundModel) -> Solver[State]:
        """Check the method's own settings, and bind it to a model."""

    def fit(
        self, X: Any, y: None = None, *, t: ArrayLike | None = None, inputs: Any = None
    ) -> Self:
        """Start afresh: bind a model, or take in a table with the constructor's model.

        Parameters
        ----------
        X : Model, or array or table of shape (K, m)
            A model is bound, and the estimate is its initial distribution.
        y : None
            Ignored.
        t, inputs
            As for `partial_fit`, if `X` holds measurements.

        Returns
        -------
        self
        """
        if isinstance(X, Model):
            if t is not None or inputs is not None:
                raise ValueError("t and inputs go with measurements. Pass them to partial_fit.")
            self._restart(self._fresh(X))
        else:
            fit = self._fresh()
            self._restart(self._take_in(fit, self._read(fit, X, "X", t, inputs)))
        return self

    def partial_fit(
        self, z: Any, y: None = None, *, t: ArrayLike | None = None, inputs: Any = None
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
        if not self.__sklearn_is_fitted__():
            return self.fit(z, t=t, inputs=inputs)
        self._fit = self._take_in(self._fit, self._read(self._fit, z, "z", t, inputs))
        return self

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
        horizon : float or array of shape (H,)
            How far ahead, in any order. A 2-D argument is a table of measurements, as a
            Pipeline passes, and gives the rows of `transform`.
        return_std, return_cov : bool
            Whether to add the standard deviations, or the covariances. Not both.
        inputs : dict or array of shape (H, p), optional
            The inputs that move the state: for each, one number, or its value on the way to
            each horizon.

        Returns
        -------
        mean : ndarray of shape (n,) or (H, n)
        std : ndarray of shape (n,) or (H, n), if `return_std`
        covariance : ndarray of shape (n, n) or (H, n, n), if `return_cov`
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        if np.ndim(horizon) == 2:
            estimates = self.estimate(horizon, inputs=inputs)
            mean, covariance = estimates.mean, estimates.covariance
        else:
            fit = self._fitted()
            solver = self._solver(fit)
            rows, order, namer = forecast_rows(solver.bound, fit.clock.time, horizon, inputs)
            figures = solver.coast(fit.state, rows, namer)[1][order]
            mean, covariance = split_moments(figures, fit.n_states)
        if return_std:
            return mean, np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
        return (mean, covariance) if return_cov else mean

    def forecast(self, horizon: float, *, inputs: Any = None) -> Posterior:
        """Return the whole distribution of the state at ``time_ + horizon``.

        Parameters
        ----------
        horizon : float
        inputs : dict or array of shape (p,), optional
            The inputs that move the state, held until then.

        Returns
        -------
        Posterior
        """
        if np.ndim(horizon):
            raise ValueError("forecast takes one horizon. Call it for each, or use predict.")
        fit = self._fitted()
        return forecast(self._solver(fit), fit.state, fit.clock.time, horizon, inputs)

    def estimate(
        self,
        X: Any,
        *,
        t: ArrayLike | None = None,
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

    def transform(self, X: Any, *, t: ArrayLike | None = None, inputs: Any = None) -> Array:
        """Return the means of ``estimate(X)``, of shape (K, n)."""
        return self.estimate(X, t=t, inputs=inputs).mean

    def fit_transform(
        self, X: Any, y: None = None, *, t: ArrayLike | None = None, inputs: Any = None
    ) -> Array:
        """Do ``fit(X)`` and return the means along the way, of shape (K, n), in one pass."""
        fit = self._fresh()
        fit, estimates = self._record(fit, self._read(fit, X, "X", t, inputs), None)
        self._restart(fit)
        return estimates.mean

    def score(
        self, X: Any, y: None = None, *, t: ArrayLike | None = None, inputs: Any = None
    ) -> float:
        """Return the log-likelihood of ``estimate(X)``, constants included."""
        fit, table = self._starting_point(X, t, inputs)
        return self._take_in(replace(fit, log_likelihood=0.0), table).log_likelihood

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the estimator.

        A fitted estimator goes on from its present estimate with the new model and settings.
        What only shapes the start, such as `random_state`, waits for the next `fit`.
        """
        if (
            self.model is None
            and self.__sklearn_is_fitted__()
            and any(k.startswith("model__") for k in params)
        ):
            params = {"model": self.model_} | params
        BaseEstimator.set_params(clone(self), **params)  # one bad name must change nothing
        super().set_params(**params)
        if params and self.__sklearn_is_fitted__():
            self._fit = replace(self._fit, solver=None)
            if isinstance(self.model, Model) and any(
                k.partition("__")[0] == "model" for k in params
            ):
                self._fit.model, self._fit.is_constructors_model = copy.copy(self.model), True
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def model_(self) -> Model:
        """A copy of the model as it was bound."""
        return copy.copy(self._fitted().model)

    @property
    def time_(self) -> float:
        """The time of the last measurement."""
        return self._fitted().clock.time

    @property
    def posterior_(self) -> Posterior:
        """The distribution of the state at `time_`, given all measurements so far."""
        fit = self._fitted()
        return self._solver(fit).posterior(fit.state, fit.clock.time)

    @property
    def mean_(self) -> Array:
        """The mean of `posterior_`, of shape (n,)."""
        return self.posterior_.mean

    @property
    def covariance_(self) -> Array:
        """The covariance of `posterior_`, of shape (n, n)."""
        return self.posterior_.covariance

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood of all measurements so far, constants included."""
        return self._fitted().log_likelihood

    def _fitted(self) -> Fit[State]:
        if "_fit" not in self.__dict__:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(model) first."
            )
        return self._fit

    def _bind(self, model: Any) -> Solver[State]:
        if not isinstance(model, Model):
            raise ValueError(
                f"{type(self).__name__} needs a Model, and has {model!r:.60}. Give it one in the "
                "constructor, or call fit(model) first."
            )
        if self.dt is not None:
            positive_number(self.dt, "dt")
        one_of(self.start, "start", ("auto", "initial", "fitted"))
        return self._make_solver(BoundModel(model))

    def _solver(self, fit: Fit[State]) -> Solver[State]:
        if fit.solver is None:
            solver = self._bind(fit.model)
            if solver.bound.n_states != fit.n_states:
                raise ValueError(
                    f"The new model has {solver.bound.n_states} state components, and the "
                    f"estimate has {fit.n_states}. Call fit to start afresh."
                )
            fit.solver = solver
        return fit.solver

    def _fresh(self, model: Model | None = None) -> Fit[State]:
        """Return a new start, with the given model, else the constructor's, else the last."""
        is_constructors = model is None and self.model is not None
        if model is None:
            model = self.model if is_constructors else getattr(self, "model_", None)
        key = draw_key(self._seed(), advance=False)
        return self._started(self._bind(model), is_constructors, key)

    def _started(self, solver: Solver[State], is_constructors: bool, key: Key) -> Fit[State]:
        bound = solver.bound
        state, clock = solver.start(key), Clock.at_start(bound)
        return Fit(
            bound.model,
            is_constructors,
            self._seed(),
            key,
            state,
            clock,
            0.0,
            bound.n_states,
            None,
            solver,
        )

    def _seed(self) -> Seed:
        return getattr(self, "random_state", 0)

    def _restart(self, fit: Fit[State]) -> None:
        draw_key(self._seed())  # only a fit that succeeded uses up a generator's numbers
        self._fit = fit

    def _starting_point(self, X: Any, t: Any, inputs: Any) -> tuple[Fit[State], Table]:
        """Return where `estimate` begins, as `start` says, and the table it was given."""
        last = self._fitted() if self.start == "fitted" else self.__dict__.get("_fit")
        if last is not None and self.start == "fitted":
            return last, self._read(last, X, "X", t, inputs)
        is_constructors = last is None or last.is_constructors_model
        solver = self._bind(self.model if is_constructors else self.model_)
        table = read_table(X, "X", solver.bound, self.time_column, t, inputs)
        if last is None:
            return self._started(solver, True, draw_key(self._seed(), advance=False)), table
        is_later = table.stamps is not None and table.stamps[0] > last.clock.time
        if self.start == "auto" and last.clock.n_rows and is_later:
            return last, table
        # The fit's own key, so that a fitted estimator repeats itself even with no seed.
        key = last.key if last.seed is self._seed() else draw_key(self._seed(), advance=False)
        return self._started(solver, is_constructors, key), table

    def _read(self, fit: Fit[State], data: Any, name: str, t: Any, inputs: Any) -> Table:
        return read_table(data, name, self._solver(fit).bound, self.time_column, t, inputs)

    def _rows(self, fit: Fit[State], table: Table) -> tuple[Array, Clock, RowNamer]:
        rows, clock = engine_rows(table, self._solver(fit).bound, fit.clock, self.dt)
        return rows, clock, partial(name_row, rows, n_before=fit.clock.n_rows)

    def _take_in(self, fit: Fit[State], table: Table) -> Fit[State]:
        rows, clock, namer = self._rows(fit, table)
        state, figures = self._solver(fit).through(fit.state, rows, namer, False, self.progress)
        return _after(fit, state, clock, rows, figures)

    def _record(
        self, fit: Fit[State], table: Table, levels: Array | None
    ) -> tuple[Fit[State], Estimates]:
        """Do as `_take_in` does, and keep the estimate at each row."""
        solver = self._solver(fit)
        recording = Recording(solver.bound, len(table.z), levels, self.progress)
        rows, clock, namer = self._rows(fit, table)
        state, figures = self._fill(solver, fit.state, rows, namer, recording)
        return _after(fit, state, clock, rows, figures), recording.estimates(rows, figures)

    def _fill(
        self,
        solver: Solver[State],
        state: State,
        rows: Array,
        namer: RowNamer,
        recording: Recording,
    ) -> tuple[State, Array]:
        """Take in the rows and fill in the recording; a predictor has other rows to keep."""
        return solver.record(state, rows, namer, recording)


def _after(fit: Fit[State], state: State, clock: Clock, rows: Array, figures: Array) -> Fit[State]:
    log_likelihood = fit.log_likelihood
    for term in figures[:, Figure.LOG_LIKELIHOOD].tolist():  # in order, however rows are split
        log_likelihood += term
    return replace(
        fit, state=state, clock=clock, log_likelihood=log_likelihood, last_row=rows[-1].copy()
    )
