"""The public calls that look ahead from a fitted estimator."""

from __future__ import annotations

import datetime
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array, Length, Seed, draw_key, positive_integer
from .._engine.layout import Column
from ..data.tables import is_table
from ..results import plots
from ..results.estimates import Estimates
from ..results.posterior import Posterior
from . import forecasting
from .fit import Fit
from .forecast_rows import Course, Present, course_along, course_to
from .lifecycle import Lifecycle
from .protocol import Solver, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OneHorizon: TypeAlias = Length | datetime.date | np.datetime64
Horizons: TypeAlias = list[Any] | tuple[Any, ...] | range | NDArray[Any]


class Forecaster(Lifecycle[State]):
    """Forecasts of the state, the signal and the measurement."""

    @overload
    def predict(
        self,
        horizon: Any,
        *,
        return_std: Literal[False] = ...,
        return_cov: Literal[False] = ...,
        of: str = ...,
        inputs: Any = ...,
    ) -> Array: ...
    @overload
    def predict(
        self, horizon: Any, *, return_std: Literal[True], of: str = ..., inputs: Any = ...
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self, horizon: Any, *, return_cov: Literal[True], of: str = ..., inputs: Any = ...
    ) -> tuple[Array, Array]: ...
    @overload
    def predict(
        self,
        horizon: Any,
        *,
        return_std: bool = ...,
        return_cov: bool = ...,
        of: str = ...,
        inputs: Any = ...,
    ) -> Array | tuple[Array, Array]: ...
    def predict(
        self,
        horizon: Any,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        of: str = "state",
        inputs: Any = None,
    ) -> Any:
        """Return the mean at ``time_ + horizon``: of the state, the signal or the measurement.

        Parameters
        ----------
        horizon : float, Timedelta, str, date or DateOffset, or array of shape (H,)
            How far ahead, such as ``2.5`` or ``"6h"``, or else when; in any order. A 2-D
            argument, or a Series of numbers with dates as its index, is a table of measurements,
            as a Pipeline passes, and gives the rows of `transform`.
        return_std, return_cov : bool
            Whether to add the standard deviations, or the covariances. Not both.
        of : {"state", "signal", "measurement"}
            The signal is the measurement without the sensor's noise. Both have m components in
            place of n. A `LikelihoodSensor` has no signal, and needs its `sample`.
        inputs : dict, table or array of shape (H, p), optional
            For each input, one number, or its value on the way to each horizon. With one horizon
            it may have a value for each row up to there. Values with dates are followed by those.

        Returns
        -------
        mean : ndarray of shape (n,) or (H, n)
        std : ndarray of shape (n,) or (H, n), if `return_std`
        covariance : ndarray of shape (n, n) or (H, n, n), if `return_cov`
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        if is_table(horizon):
            if not (isinstance(of, str) and of == "state"):
                raise ValueError(
                    f"of={of!r} goes with horizons, and this is a table. For each row's "
                    "measurement as predicted from the earlier rows, use estimate(X).predicted."
                )
            estimates = self._estimate_for_predict(horizon, inputs)
            spread = estimates.covariance if return_cov else estimates.std
            mean, spread = (estimates._with_blanks(v) for v in (estimates.mean, spread))
        else:
            fit, solver, course = self._course(horizon, inputs, of)
            mean, spread = forecasting.moments(solver, fit.state, course, of, return_cov)
        return (mean, spread) if return_std or return_cov else mean

    @overload
    def forecast(self, horizon: OneHorizon, *, of: str = ..., inputs: Any = ...) -> Posterior: ...
    @overload
    def forecast(
        self,
        horizon: Horizons,
        *,
        of: str = ...,
        quantiles: ArrayLike | None = ...,
        inputs: Any = ...,
    ) -> Estimates: ...
    @overload
    def forecast(
        self, horizon: Any, *, of: str = ..., quantiles: ArrayLike | None = ..., inputs: Any = ...
    ) -> Any: ...
    def forecast(
        self,
        horizon: Any,
        *,
        of: str = "state",
        quantiles: ArrayLike | None = None,
        inputs: Any = None,
    ) -> Any:
        """Return the whole distribution at one horizon, or a table of several.

        Parameters
        ----------
        horizon, of, inputs
            As for `predict`.
        quantiles : array of shape (Q,), optional
            For several horizons, the probabilities at which the table keeps quantiles.

        Returns
        -------
        Posterior or Estimates
            An `Estimates` has a row for each of several horizons, in the order given. Unless `of`
            is the state, the ``state_names`` of either are the names of the measurement.
        """
        levels = forecasting.table_levels(horizon, quantiles)
        return forecasting.gathered(*self._forecasts(horizon, inputs, of), levels)

    def sample_paths(
        self,
        horizons: Any,
        n_paths: int,
        *,
        of: str = "state",
        inputs: Any = None,
        random_state: Seed = None,
    ) -> Array:
        """Return independent futures, each a joint draw at all the horizons.

        Each starts from a draw of `posterior_`, and follows the model itself, even where a Kalman
        filter would make that linear.

        Parameters
        ----------
        horizons, of, inputs
            As for `predict`. One horizon counts as H = 1.
        n_paths : int
        random_state : int, Generator, RandomState or None

        Returns
        -------
        ndarray of shape (n_paths, H, n)
        """
        count = positive_integer(n_paths, "n_paths")
        fit, solver, course = self._course(horizons, inputs, of)
        return forecasting.paths(solver, fit.state, course, of, count, draw_key(random_state))

    def plot_forecast(
        self,
        horizon: Any,
        component: int | str = 0,
        *,
        of: str = "state",
        inputs: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot one component's forecast as a fan, from `time_` up to the horizon.

        Parameters
        ----------
        horizon, of, inputs
            As for `predict`. With several horizons, the fan is drawn through just those.
        component : int or str
            A position, or one of the names of the state or of the measurement.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        return plots.fan(list(self._forecasts(horizon, inputs, of, course_along)[0]), component, ax)

    @abstractmethod
    def _estimate_for_predict(self, X: Any, inputs: Any) -> Estimates:
        """Return the estimates of a table that was passed in place of horizons."""

    def _course(
        self, horizon: Any, inputs: Any, of: str, lay_out: Callable[..., Course] = course_to
    ) -> tuple[Fit[State], Solver[State], Course]:
        fit = self._fitted()
        solver, clock = self._solver(fit), fit.clock
        forecasting.require_subject(of, compiled := solver.compiled)
        dt = None if self.dt is None else compiled.spacing(self.dt)
        present = Present(clock.time, clock.calendar, fit.last_row, dt)
        return fit, solver, lay_out(compiled, present, horizon, inputs, of)

    def _forecasts(
        self, horizon: Any, inputs: Any, of: str, lay_out: Callable[..., Course] = course_to
    ) -> tuple[Iterator[Posterior], Any, Any]:
        """Return the distributions in the order of time, their stamps, and each horizon's rank."""
        fit, solver, course = self._course(horizon, inputs, of, lay_out)
        order = np.sort(course.shown, axis=None)
        stamps = fit.clock.stamp(course.rows[order, Column.END])
        names = solver.compiled.sensor.measurement_names(fit.columns)

        def stamped() -> Iterator[Posterior]:
            found = forecasting.posteriors(solver, fit.state, course, of, names)
            for posterior, stamp in zip(found, stamps.tolist(), strict=True):
                posterior.time = stamp
                yield posterior

        return stamped(), stamps, order.searchsorted(course.shown)
