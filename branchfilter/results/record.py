"""The numbers of a run, which plots and summaries read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .health import few_ancestors, is_lost


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunRecord:
    """The fields of `Estimates`, whose docstring describes them."""

    time: Any
    mean: Array
    covariance: Array
    quantiles: Array | None = None
    quantile_levels: Array | None = None
    measurement_time: Any
    measurements: Array
    log_likelihood_terms: Array
    pit: Array
    step: Array
    state_names: list[Any]
    #: For each component of the measurement that simply samples one of the state, which one.
    _sampled_states: dict[int, int]
    _fewest_ancestors: float = np.inf  # behind any smoothed row
    _weighed_ess: Array
    # Pickles of format version 1 lack the next three and `n_ancestors`, and get these defaults.
    _angles: tuple[int, ...] = ()  # of the state
    _measurement_names: list[Any] | None = None
    _is_jitter_a_cure: bool = False  # some components have no noise, and jitter is off
    mean_error: Array | None = None
    log_likelihood_error: float | None = None
    ess: Array | None = None
    n_ancestors: Array | None = None
    n_alive: NDArray[np.int64] | None = None
    births: NDArray[np.int64] | None = None
    deaths: NDArray[np.int64] | None = None
    n_exceeded: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def std(self) -> Array:
        """The standard deviation of each component, of shape (K, n)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    @property
    def log_likelihood(self) -> np.float64:
        """The log-likelihood of all the measurements, constants included."""
        # Row by row, as an online estimator adds it up.
        return np.cumsum(self.log_likelihood_terms)[-1]

    def _size(self) -> float:
        return 0.0 if self.n_alive is None else float(np.median(self.n_alive))

    def _ancestors_needed(self) -> float:
        """Return the effective number of trajectories that an ensemble should keep."""
        return few_ancestors(self._size())

    def _support(self) -> Array:
        """Return the lowest of each row's effective numbers, (K,); infinite with no ensemble."""
        if self.ess is None:
            return np.full(len(self), np.inf)
        ancestors = self.ess if self.n_ancestors is None else self.n_ancestors
        return np.asarray(np.minimum(ancestors, self._weighed_ess))

    def _is_lost(self) -> NDArray[np.bool_]:
        """Return, for each row, whether it rests on too few trajectories to be trusted."""
        return np.asarray(is_lost(self._support() * (1 + 1e-9), self._size()))  # 1 may round down

    def _truth_at_rows(self, states: Array) -> Array:
        """Return true states, given at the measurements as (K, n), at each row's `time`.

        A row about a moment without a measurement gets NaN.
        """
        first = self.measurement_time[0]
        span = self.measurement_time[-1] - first
        span = span if span > span * 0 else np.timedelta64(1, "s") if hasattr(span, "days") else 1
        known, wanted = (np.asarray((t - first) / span) for t in (self.measurement_time, self.time))
        slack = 1e-9 * known[-1] / len(known) + 1e-12 * np.abs(wanted)
        nearest = np.searchsorted(known, wanted - slack).clip(max=len(known) - 1)
        return np.where(
            (np.abs(known[nearest] - wanted) <= slack)[:, None], states[nearest], np.nan
        )
