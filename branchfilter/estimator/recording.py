"""Keep an estimate for each row of a run."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, require_memory
from .._engine.layout import Column, MomentColumns, Statistic
from ..compiler.compiled_model import CompiledModel
from ..data.batches import Batch
from ..results.circle import wrapped
from ..results.estimates import Estimates
from ..results.posterior import Posterior

_COUNTS = {
    "n_alive": Statistic.N_ALIVE,
    "births": Statistic.BIRTHS,
    "deaths": Statistic.DEATHS,
    "n_exceeded": Statistic.EXCEEDED,
}


def split_moments(statistics: Array, n: int) -> tuple[Array, Array]:
    """Return the means, (..., n), and the covariances, (..., n, n), in a solver's statistics."""
    columns = MomentColumns.of(n, 0)
    mean, covariance = statistics[..., columns.mean], statistics[..., columns.covariance]
    return mean, covariance.reshape(*mean.shape, n)


def predictive_columns(statistics: Array, m: int, is_blind: Any = None) -> list[Array]:
    """Return the predicted means, their sds and the PITs, each (K, m). See `Batch.is_blind`."""
    found = list(statistics[:, -3 * m :].reshape(-1, 3, m).swapaxes(0, 1).copy())
    if is_blind is not None:
        found[0][is_blind] = found[1][is_blind] = np.nan
    return found


class Recording:
    """The rows of an `Estimates`, as they are filled in.

    A subclass may keep something of another `width` than n in place of each covariance.
    """

    is_jitter_a_cure = False  # for the summary's advice

    def __init__(
        self, compiled: CompiledModel, n_rows: int, levels: Array | None, width: int | None = None
    ) -> None:
        n = compiled.n_states
        width = width or n
        require_memory(
            n_rows * (24 + 2 * n * (width + 1 + (0 if levels is None else len(levels)))),
            f"Keeping {n_rows:,} rows of estimates",
            "Use partial_fit, which keeps none, or estimate a part at a time.",
        )
        self.compiled, self.levels = compiled, levels
        self.n_ancestors = np.full(n_rows, np.inf)
        self.time = np.empty(n_rows)
        self.mean, self.covariance = np.empty((n_rows, n)), np.empty((n_rows, n, width))
        self.quantiles = None if levels is None else np.empty((n_rows, len(levels), n))
        #: If a smoother is asked for joint draws: room for them, (K, k, n), and their generator.
        self.paths: Array | None = None
        self.path_rng: np.random.Generator | None = None

    def needs_posteriors(self) -> bool:
        """Return whether the solver's moments are not enough to fill it in."""
        return self.levels is not None

    def make_room_for_paths(self, count: int, rng: np.random.Generator) -> None:
        """Ask a smoother of the whole interval for so many joint draws."""
        n_rows, n = self.mean.shape
        require_memory(self.size + 2 * n_rows * count * n, f"n_paths={count:,}", "Draw fewer.")
        self.paths, self.path_rng = np.empty((n_rows, count, n)), rng

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return sum(array.size for array in self._by_row().values())

    @property
    def thinnest(self) -> tuple[float, float]:
        """The fewest effective trajectories behind any row, and its time."""
        k = self.n_ancestors.argmin()
        return float(self.n_ancestors[k]), float(self.time[k])

    def part(self, first: int, last: int) -> Recording:
        """Return a view of some rows."""
        part = copy.copy(self)
        vars(part).update({name: array[first:last] for name, array in self._by_row().items()})
        return part

    def _by_row(self) -> dict[str, Array]:
        names = ("n_ancestors", "time", "mean", "covariance", "quantiles", "paths")
        return {name: array for name in names if (array := getattr(self, name)) is not None}

    def keep(self, k: int, posterior: Posterior) -> None:
        """Fill in row k."""
        self.time[k], self.mean[k] = posterior.time, posterior.mean
        self.covariance[k] = self._spread(posterior)
        if self.quantiles is not None and self.levels is not None:
            self.quantiles[k] = posterior.quantile(self.levels)
        self.n_ancestors[k] = posterior._n_ancestors

    def _spread(self, posterior: Posterior) -> Array:
        return posterior.covariance

    def _result(self, statistics: Array, **fields: Any) -> Estimates:
        return Estimates(covariance=self.covariance, **fields)

    def estimates(
        self, batch: Batch, statistics: Array, rejected: NDArray[np.bool_] | None
    ) -> Estimates:
        """Return the result, with the table's rows in the order in which they were given.

        The statistics end with the predictive columns, and may lack the moments before those.
        """
        rows, table = batch.rows, batch.table
        assert table is not None
        measured_at = batch.clock.stamp(rows[:, Column.END].copy())
        is_present = np.array_equal(self.time, rows[:, Column.END])
        of_ensemble: dict[str, Any] = {}
        if statistics[0, Statistic.N_ALIVE]:
            of_ensemble = {name: statistics[:, k].astype(np.int64) for name, k in _COUNTS.items()}
            of_ensemble["ess"] = statistics[:, Statistic.ESS].copy()
            of_ensemble["n_ancestors"] = np.minimum(
                statistics[:, Statistic.N_ANCESTORS], self.n_ancestors
            )
        m = self.compiled.sensor.size
        predicted, predicted_std, pit = predictive_columns(statistics, m, batch.is_blind)
        estimates = self._result(
            statistics,
            time=measured_at.copy() if is_present else batch.clock.stamp(self.time),
            mean=self.mean,
            quantiles=self.quantiles,
            quantile_levels=self.levels,
            measurement_time=measured_at,
            measurements=rows[:, -m:].copy(),
            predicted=predicted,
            predicted_std=predicted_std,
            pit=pit,
            rejected=rejected,
            _has_gate=rejected is not None,
            _measured_angles=tuple(self.compiled.sensor.angles),
            _paths=None if self.paths is None else wrapped(self.paths, self.compiled.space.angles),
            log_likelihood_terms=statistics[:, Statistic.LOG_LIKELIHOOD].copy(),
            step=statistics[:, Statistic.STEP].copy(),
            state_names=self.compiled.state_names,
            _angles=self.compiled.space.angles,
            _measurement_names=self.compiled.sensor.names or list(table.columns or ()) or None,
            _is_jitter_a_cure=self.is_jitter_a_cure,
            _sampled_states=self.compiled.sensor.sampled_states(),
            _fewest_ancestors=self.thinnest[0],
            _weighed_ess=statistics[:, Statistic.WEIGHED_ESS].copy(),
            **of_ensemble,
        )
        if batch.shown is not None:
            estimates = estimates._picked(batch.shown)
        if getattr(table.stamps, "unit", None):  # dates as they came, which floats may have blurred
            stamps = table.stamps.rename(None)
            time = stamps if is_present else estimates.time
            estimates = replace(estimates, time=time, measurement_time=stamps)
        return replace(estimates, _places=table.places, _n_given=table.n_given)._as_given()
