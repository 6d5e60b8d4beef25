"""The numbers of a run, which plots and summaries read."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .circle import wrapped
from .thresholds import few_ancestors, is_lost

_BY_ROW = (
    *("time", "mean", "covariance", "quantiles", "measurement_time", "measurements", "pit", "step"),
    *("log_likelihood_terms", "mean_error", "ess", "n_ancestors", "n_alive", "births", "deaths"),
    *("n_exceeded", "_weighed_ess", "_places", "_is_astray", "_factors"),
    *("predicted", "predicted_std", "rejected", "_paths"),
)


def standardised(z: Array, mean: Array, std: Array, angles: Sequence[int]) -> Array:
    """Return by how many sd measurements, (..., m), miss their predictions."""
    with np.errstate(all="ignore"):  # an exact reading of a known value gives 0 / 0
        return np.asarray(wrapped(z - mean, angles) / std)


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
    # Pickles of format version 1 lack some of the fields with defaults, and get those.
    predicted: Array = None  # type: ignore[assignment]
    predicted_std: Array = None  # type: ignore[assignment]
    rejected: NDArray[np.bool_] = None  # type: ignore[assignment]
    _has_gate: bool = False
    _is_forecast: bool = False
    _paths: Array | None = None  # (K, k, n)
    _total_log_likelihood: float | None = None  # if these rows are not all that were taken in
    _measured_angles: tuple[int, ...] = ()
    _angles: tuple[int, ...] = ()  # of the state
    _measurement_names: list[Any] | None = None
    _is_jitter_a_cure: bool = False  # some components have no noise, and jitter is off
    _places: NDArray[np.intp] | None = None  # each row's number among those given, if it differs
    _n_given: int | None = None  # blank rows included
    _is_newest_first: bool = False
    #: For an ensemble Kalman filter, the rows at which it was found to have lost track.
    _is_astray: NDArray[np.bool_] | None = None
    mean_error: Array | None = None
    log_likelihood_error: float | None = None
    ess: Array | None = None
    n_ancestors: Array | None = None
    n_alive: NDArray[np.int64] | None = None
    births: NDArray[np.int64] | None = None
    deaths: NDArray[np.int64] | None = None
    n_exceeded: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        shape = self.measurements.shape
        for name in ("predicted", "predicted_std", "rejected"):
            if getattr(self, name) is None:
                blank = np.zeros(shape[0], bool) if name == "rejected" else np.full(shape, np.nan)
                object.__setattr__(self, name, blank)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.time)

    @property
    def std(self) -> Array:
        """The standard deviation of each component, of shape (K, n)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    @property
    def log_likelihood(self) -> np.float64:
        """The log-likelihood of all the measurements, constants included."""
        if self._total_log_likelihood is not None:
            return np.float64(self._total_log_likelihood)
        # Row by row, as an online estimator adds it up.
        return np.cumsum(self._oldest_first().log_likelihood_terms)[-1]

    @property
    def residuals(self) -> Array:
        """Each measurement less `predicted`, over `predicted_std`, of shape (K, m)."""
        z, angles = self.measurements, self._measured_angles
        return standardised(z, self.predicted, self.predicted_std, angles)

    @property
    def paths(self) -> Array | None:
        """A smoother's joint draws of the states, (n_paths, K, n), if any were asked for."""
        return None if self._paths is None else self._paths.swapaxes(0, 1)

    def _is_taken_in(self) -> NDArray[np.bool_]:
        """Return which components of each row were measured and passed any gate, (K, m)."""
        return np.asarray(~np.isnan(self.measurements) & ~self.rejected[:, None])

    def _picked(self, rows: Any) -> Self:
        fields = {
            each.name: getattr(self, each.name)
            for each in dataclasses.fields(self)
            if each.init and each.name in _BY_ROW
        }
        return replace(self, **{k: v[rows] for k, v in fields.items() if v is not None})

    def _as_given(self) -> Self:
        """Return the record with its rows in the order of the caller's table."""
        if self._places is None or self._places[0] <= self._places[-1]:
            return self
        return replace(self._picked(slice(None, None, -1)), _is_newest_first=True)

    def _oldest_first(self) -> Self:
        """Return the record with its rows in the order of time."""
        if not self._is_newest_first:
            return self
        return replace(self._picked(slice(None, None, -1)), _is_newest_first=False)

    def _drawing_order(self) -> Any:
        """Return the rows in an order that a line can follow. Requested times may have any."""
        if self._is_newest_first:
            return slice(None)
        return np.argsort(self.measurement_time, kind="stable")

    def _row_numbers(self) -> NDArray[np.intp]:
        return np.arange(len(self)) if self._places is None else self._places

    def _with_blanks(self, values: Array) -> Array:
        """Return values for every row that was given. A blank row gets the last earlier one's."""
        if self._n_given is None or self._n_given == len(self):
            return values
        rows, given = self._row_numbers(), np.arange(self._n_given)
        earlier = rows.searchsorted(given, "left" if self._is_newest_first else "right")
        return np.concatenate([values, np.nan * values[:1]])[earlier - (not self._is_newest_first)]

    def _means_as_given(self) -> Array:
        return self._with_blanks(self.mean)

    def _without_blanks(self, values: Array) -> Array:
        """Return values for these rows, from values for them or for all that were given."""
        return values[self._row_numbers()] if len(values) == self._n_given else values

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
        if self._is_newest_first:
            return self._oldest_first()._truth_at_rows(states[::-1])[::-1]
        first = self.measurement_time[0]
        span = self.measurement_time[-1] - first
        span = span if span > span * 0 else np.timedelta64(1, "s") if hasattr(span, "days") else 1
        known, wanted = (np.asarray((t - first) / span) for t in (self.measurement_time, self.time))
        gaps = np.diff(np.unique(known))
        usual_gap = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 0.0
        slack = 1e-9 * usual_gap + 8 * np.spacing(np.abs(wanted))
        nearest = np.searchsorted(known, wanted - slack).clip(max=len(known) - 1)
        return np.where(
            (np.abs(known[nearest] - wanted) <= slack)[:, None], states[nearest], np.nan
        )
