"""Estimates over a series of measurements."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, optional_module

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """What `estimate` returns: one row for each of K measurements.

    Attributes
    ----------
    time : ndarray of shape (K,)
        The moment that each row is about.
    mean : ndarray of shape (K, n)
    covariance : ndarray of shape (K, n, n)
    quantiles : ndarray of shape (K, Q, n), or None
        At the `quantile_levels`, if any were asked for.
    quantile_levels : ndarray of shape (Q,), or None
    log_likelihood_terms : ndarray of shape (K,)
        The log-density of each measurement given the earlier ones; 0 where none was made.
    ess : ndarray of shape (K,)
        The effective sample size after each measurement.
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
    """

    time: NDArray[Any]
    mean: Array
    covariance: Array
    quantiles: Array | None = None
    quantile_levels: Array | None = None
    log_likelihood_terms: Array
    ess: Array
    n_alive: NDArray[np.int64]
    births: NDArray[np.int64]
    deaths: NDArray[np.int64]
    n_exceeded: NDArray[np.int64]
    step: Array
    state_names: list[Any]

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return (
            f"Estimates({len(self)} rows of {self.state_names} from {self.time[0]} to "
            f"{self.time[-1]}, log_likelihood={self.log_likelihood:.6g})"
        )

    @property
    def std(self) -> Array:
        """The standard deviation of each component, of shape (K, n)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    @property
    def log_likelihood(self) -> np.float64:
        """The log-likelihood of all the measurements, constants included."""
        # Row by row, as an online estimator adds it up.
        return np.cumsum(self.log_likelihood_terms)[-1]

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas table of K rows, indexed by time.

        Returns
        -------
        DataFrame
            For each component its mean, under its own name, then ``<name>_std`` and quantiles
            such as ``<name>_q0.05``. Last come each row's ``log_likelihood``, ``ess``,
            ``n_alive``, ``births`` and ``deaths``.
        """
        pandas = optional_module("pandas", "to_frame")
        blocks = {"": self.mean, "_std": self.std}
        if self.quantiles is not None and self.quantile_levels is not None:
            blocks |= {f"_q{q:g}": self.quantiles[:, j] for j, q in enumerate(self.quantile_levels)}
        columns: dict[str, Any] = {
            f"{name}{suffix}": block[:, i]
            for suffix, block in blocks.items()
            for i, name in enumerate(self.state_names)
        }
        columns |= {"log_likelihood": self.log_likelihood_terms}
        columns |= {"ess": self.ess, "n_alive": self.n_alive}
        columns |= {"births": self.births, "deaths": self.deaths}
        return pandas.DataFrame(columns, index=pandas.Index(self.time, name="time"))

    def plot(self, component: int | str = 0, *, ax: Axes | None = None) -> Axes:
        """Plot one component's mean with its uncertainty band.

        The band runs between the outermost quantiles if there are any, else over ±1.96 sd.

        Parameters
        ----------
        component : int or str
            A position, or one of `state_names`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        if ax is None:
            ax = optional_module("matplotlib.pyplot", "plot").subplots()[1]
        i = self.state_names.index(component) if isinstance(component, str) else component
        low, high = self.mean[:, i] + np.outer([-1.96, 1.96], self.std[:, i])
        label = "±1.96 sd"
        if (
            self.quantiles is not None
            and (levels := self.quantile_levels) is not None
            and len(levels) > 1
        ):
            low, high = self.quantiles[:, [levels.argmin(), levels.argmax()], i].T
            label = f"{100 * np.ptp(levels):g}% band"
        (line,) = ax.plot(self.time, self.mean[:, i], label="estimate")
        ax.fill_between(self.time, low, high, color=line.get_color(), alpha=0.25, lw=0, label=label)
        ax.set(xlabel="time", ylabel=str(self.state_names[i]))
        ax.legend()
        return ax
