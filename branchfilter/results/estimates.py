"""Estimates over a series of measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, Text, default_measurement_names, optional_module, require_memory
from .._sklearn.reprs import short
from .._threads import cached_property
from . import plots, track_plot
from .record import RunRecord
from .summary import summarise

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(RunRecord):
    """What `estimate` returns: one row for each of K measurements, in the order they were given.

    With ``at=``, and from a `forecast` at several horizons, the rows are those times. A forecast
    has no measurements, so m is 0 for it, and its components may be those of the sensor.

    Attributes
    ----------
    time : ndarray of shape (K,)
        The moment that each row is about; a pandas index if the times were dates or durations.
    mean : ndarray of shape (K, n)
        For the model's `angles`, the circular mean, within ±π.
    covariance : ndarray of shape (K, n, n)
        An `EnsembleKalmanFilter` with no more trajectories than components makes it only on
        request. `std` does not need it.
    quantiles : ndarray of shape (K, Q, n), or None
        At the `quantile_levels`, if any were asked for. An angle's lie within π of its mean.
    quantile_levels : ndarray of shape (Q,), or None
    measurement_time : ndarray of shape (K,)
        When each row was measured. It differs from `time` for a predictor or a fixed point.
    measurements : ndarray of shape (K, m)
    log_likelihood_terms : ndarray of shape (K,)
        The log-density of each measurement given the earlier ones; 0 where none was made.
    predicted, predicted_std : ndarray of shape (K, m)
        The mean and the sd of each measurement given the earlier rows, sensor noise included.
        They are known for most rows without a measurement too, and NaN where they are not.
    residuals : ndarray of shape (K, m)
        ``(measurements - predicted) / predicted_std``, with angles wrapped.
    rejected : ndarray of bool, of shape (K,)
        The rows that the estimator's `gate` left out. They keep their residuals.
    paths : ndarray of shape (n_paths, K, n), or None
        Joint draws of the states given all the rows, if a smoother was asked for them.
    pit : ndarray of shape (K, m)
        The predictive probability transform: the chance, given the earlier rows, of a lower
        measurement. It is uniform and independent over rows if the model is right. NaN where
        nothing was measured or taken in, and for a `LikelihoodSensor`.
    ess : ndarray of shape (K,)
        The effective sample size after each measurement. This and the next five are None for
        the Kalman estimators, `EnsembleKalmanFilter` among them.
    n_ancestors : ndarray of shape (K,)
        The effective number of distinct trajectories that each row's estimate rests on. Branching
        restores `ess`, but not this, so it shows an ensemble that has lost the state.
    n_alive : ndarray of shape (K,)
        The number of trajectories.
    births, deaths : ndarray of shape (K,)
        The branches made and ended in each row, apart from keeping the population in range.
        The weighted rule branches at the start of the row after the one that called for it.
    n_exceeded : ndarray of shape (K,)
        How often |λ| passed the thinning rule's bound, or 1 / h under the linear grid rule.
    step : ndarray of shape (K,)
        The length of the steps in the interval before each measurement.
    state_names : list of length n
    mean_error : ndarray of shape (K, n), or None
    log_likelihood_error : float or None
        The Monte Carlo standard errors, which only `Replicates` knows. They are infinite where a
        lost ensemble leaves them unknown.
    """

    def __repr__(self) -> str:
        score = "a forecast" if self._is_forecast else f"log_likelihood={self.log_likelihood:.6g}"
        return (
            f"Estimates({len(self)} rows of {short(self.state_names)} from {self.time[0]} to "
            f"{self.time[-1]}, {score})"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas table of K rows, indexed by time.

        Returns
        -------
        DataFrame
            For each component its mean, under its own name, then ``<name>_std`` and quantiles
            such as ``<name>_q0.05``. A forecast has no more. Otherwise each row's
            ``log_likelihood``, ``ess``, ``n_ancestors``, ``n_alive``, ``births`` and ``deaths``
            follow. Last come, for each measured component, ``<name>_predicted``,
            ``<name>_predicted_std``, ``<name>_residual`` and ``<name>_pit``, unless they are NaN
            throughout, and with a gate, ``rejected``. Measured components without names are z0, z1
            and so on. The state's names go first: any other name that is taken gets an underscore
            at its end.
        """
        pandas = optional_module("pandas", "to_frame")
        blocks = {"": self.mean, "_std": self.std}
        blocks |= {} if self.mean_error is None else {"_error": self.mean_error}
        if self.quantiles is not None and self.quantile_levels is not None:
            blocks |= {f"_q{q:g}": self.quantiles[:, j] for j, q in enumerate(self.quantile_levels)}
        named = [
            (f"{name}{suffix}", block[:, i])
            for suffix, block in blocks.items()
            for i, name in enumerate(self.state_names)
        ]
        named += [] if self._is_forecast else self._columns_of_run()
        columns: dict[str, Any] = {}
        for name, values in [*named, ("time", self.time)]:
            while name in columns:
                name += "_"
            columns[name] = values
        return pandas.DataFrame(columns, index=pandas.Index(columns.pop(name), name=name))

    def _columns_of_run(self) -> list[tuple[str, Any]]:
        named: list[tuple[str, Any]] = [("log_likelihood", self.log_likelihood_terms)]
        for name in ("ess", "n_ancestors", "n_alive", "births", "deaths"):
            if getattr(self, name) is not None:
                named.append((name, getattr(self, name)))
        names = self._measurement_names or default_measurement_names(self.pit.shape[1])
        blocks = {"predicted": self.predicted, "predicted_std": self.predicted_std}
        for suffix, block in (blocks | {"residual": self.residuals, "pit": self.pit}).items():
            if not np.isnan(block).all():
                named += [(f"{name}_{suffix}", block[:, j]) for j, name in enumerate(names)]
        return named + [("rejected", self.rejected)] * self._has_gate

    def summary(self) -> str:
        """Say in plain words whether the ensemble was large enough, and whether the model fits.

        Returns
        -------
        str
        """
        return Text(summarise(self._oldest_first()))

    def plot(
        self,
        component: int | str = 0,
        *,
        truth: ArrayLike | None = None,
        measurements: bool | None = None,
        label: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot one component's mean with its uncertainty band.

        The band runs between the outermost quantiles if there are any, else over ±1.96 sd.

        Parameters
        ----------
        component : int or str
            A position, or one of `state_names`.
        truth : array of shape (K, n), optional
            The true states at the measurements.
        measurements : bool, optional
            Whether to show the measurements. By default, those that sample this very component.
        label : str, optional
            The estimate's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        return plots.estimate(self, component, truth, measurements, label, ax)

    def plot_track(
        self,
        x: int | str = 0,
        y: int | str = 1,
        *,
        truth: ArrayLike | None = None,
        measurements: bool | ArrayLike | None = None,
        n_ellipses: int = 12,
        level: float = 0.95,
        label: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the mean of one component against another's, with ellipses of uncertainty.

        A dot marks the latest row. For a map, call ``set_aspect("equal")`` on the result.

        Parameters
        ----------
        x, y : int or str
            Positions, or two of `state_names`.
        truth : array of shape (K, n) or (K, 2), optional
            The true states at the measurements, or only their x and y.
        measurements : bool or array of shape (any, 2), optional
            Whether to show the measurements. By default they are shown if they sample these very
            components. Give others, such as ranges and bearings, converted to points (x, y).
        n_ellipses : int
            How many rows get an ellipse. They are evenly spaced, and end with the latest.
        level : float
            The probability within each ellipse, for a normal with that row's mean and covariance.
        label : str, optional
            The estimate's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        return track_plot.track(self, (x, y), truth, measurements, n_ellipses, level, label, ax)

    def plot_density(self, component: int | str = 0, *, ax: Axes | None = None) -> Axes:
        """Plot one component's posterior density over time, as shades.

        An ensemble's density is drawn from its quantiles, so ask `estimate` for at least 19,
        such as ``np.linspace(0.01, 0.99, 50)``.

        Parameters
        ----------
        component : int or str
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return plots.density(self._oldest_first(), component, ax)

    def plot_health(self, *, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
        """Plot `ess`, `n_ancestors` and the population, `pit` over time, and its histogram.

        The Kalman estimators have no such counts, and show each row's log-likelihood first.
        A `LikelihoodSensor` has no `pit`, and shows the log-likelihood and its histogram instead.

        Parameters
        ----------
        axes : sequence of three matplotlib Axes, optional

        Returns
        -------
        sequence of three matplotlib Axes
        """
        if self._is_forecast:
            raise ValueError("A forecast has no measurements to judge. Plot estimate(X) instead.")
        return plots.health(self, axes)


def _multiplied_out(estimates: FactoredEstimates) -> Array:
    factors = estimates._factors
    n_rows, n, _ = factors.shape
    require_memory(
        n_rows * n * n, f"{n_rows:,} covariances of {n:,} components", "Use std, or fewer rows."
    )
    return factors @ factors.swapaxes(1, 2)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactoredEstimates(Estimates):
    """`Estimates` from too few trajectories to fill a covariance, which is made only on request."""

    _factors: Array  # (K, n, any): each times its own transpose is a row's covariance
    # Not an argument, so that `replace` leaves it unmade.
    covariance: Array = field(init=False, default=cached_property(_multiplied_out))  # type: ignore[arg-type]

    @property
    def std(self) -> Array:
        """The standard deviation of each component, of shape (K, n)."""
        return np.sqrt(np.einsum("kij,kij->ki", self._factors, self._factors))
