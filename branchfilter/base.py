"""The protocol that all estimators share."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone

from . import state_file
from ._checks import Array
from ._engine.records import Column
from .fit import Fit, Origin
from .fitting import Fitting
from .forecasting import forecast, forecast_rows
from .model.model import Model
from .recording import split_moments
from .results import plots
from .results.estimates import Estimates
from .results.posterior import Posterior, quantile_levels
from .solver import State, shifted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StateEstimator(TransformerMixin, BaseEstimator, Fitting[State]):
    """Takes in measurements and estimates a model's hidden state."""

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
        self._fit = self._take_in_next(self._fit, z, t, inputs)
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
        horizon : float, Timedelta or array of shape (H,)
            How far ahead, in any order. A 2-D argument, or a Series with dates, is a table of
            measurements, as a Pipeline passes, and gives the rows of `transform`.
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
        given = np.asarray(horizon)
        is_dated = hasattr(getattr(horizon, "index", None), "year") and given.dtype.kind != "m"
        if given.ndim == 2 or is_dated or sparse.issparse(horizon):
            estimates = self.estimate(horizon, inputs=inputs)
            mean, covariance = estimates.mean, estimates.covariance
        else:
            fit = self._fitted()
            solver = self._solver(fit)
            rows, order, namer = forecast_rows(solver.bound, fit.clock.time, horizon, inputs)
            figures = solver.coast(fit.state, rows, namer)[1][order]
            mean, covariance = split_moments(figures, solver.bound.n_states)
        if return_std:
            return mean, np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
        return (mean, covariance) if return_cov else mean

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
        posterior = forecast(self._solver(fit), fit.state, fit.clock.time, horizon, inputs)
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
        horizons = solver.bound.length(horizon) * np.linspace(0, 1, 61)
        rows, _, namer = forecast_rows(solver.bound, fit.clock.time, horizons, inputs)
        state, posteriors = fit.state, []
        for k, time in enumerate(fit.clock.stamp(rows[:, Column.END])):
            state = solver.coast(state, rows[k : k + 1], shifted(namer, k))[0]
            posteriors.append(solver.posterior(state, time))
        return plots.fan(posteriors, component, ax)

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
        return self._take_in(Fit(fit.origin, fit.state, fit.clock), table).log_likelihood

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
            origin = replace(self._fit.origin, solver=None)
            if isinstance(self.model, Model) and any(
                k.partition("__")[0] == "model" for k in params
            ):
                origin.model, origin.is_constructors_model = copy.copy(self.model), True
            self._fit = replace(self._fit, origin=origin)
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
        assert origin.solver is not None
        self._fit = state_file.read(path, self._public_name(), origin, origin.solver)
        return self

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of `transform`'s columns, of shape (n,): the model's `state_names`."""
        needs_fit = self.__sklearn_is_fitted__() or self.model is None
        solver = self._solver(self._fitted()) if needs_fit else self._bind(self.model)
        return np.array([str(name) for name in solver.bound.state_names], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.requires_fit = self.model is None
        return tags

    @property
    def model_(self) -> Model:
        """A copy of the model as it was bound."""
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
        return self._solver(self._fitted()).bound.sensor.size

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The columns that measurements are read from, of shape (m,), once a table has had any."""
        if (columns := self._fitted().columns) is None:
            raise AttributeError("No table with named columns has been taken in.")
        return np.array(columns, dtype=object)
