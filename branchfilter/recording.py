"""Keep an estimate for each row of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checks import Array, require_memory
from ._engine.records import Column, Figure
from .model.bound import BoundModel
from .model.timeline import Clock
from .results.estimates import Estimates
from .results.posterior import Posterior

if TYPE_CHECKING:
    from .solver import RowNamer, Solver, State

_COUNTS = {
    "n_alive": Figure.N_ALIVE,
    "births": Figure.BIRTHS,
    "deaths": Figure.DEATHS,
    "n_exceeded": Figure.EXCEEDED,
}


def split_moments(figures: Array, n: int) -> tuple[Array, Array]:
    """Return the means, (..., n), and the covariances, (..., n, n), in a solver's figures."""
    mean, covariance, _ = np.split(figures[..., Figure.MOMENTS :], [n, n + n * n], axis=-1)
    return mean.copy(), covariance.reshape(*mean.shape, n).copy()


def blank_figures(bound: BoundModel, n_rows: int, moments: bool = True) -> Array:
    """Return room for a solver's figures."""
    extra = bound.n_states * (bound.n_states + 1) + bound.sensor.size
    return np.empty((n_rows, Figure.MOMENTS + extra * moments))


class Recording:
    """The rows of an `Estimates`, as they are filled in."""

    def __init__(
        self, bound: BoundModel, n_rows: int, levels: Array | None, progress: bool
    ) -> None:
        n = bound.n_states
        require_memory(
            n_rows * (24 + 2 * n * (n + 1 + (0 if levels is None else len(levels)))),
            f"Keeping {n_rows:,} rows of estimates",
            "Use partial_fit, which keeps none, or estimate a part at a time.",
        )
        self.bound, self.levels, self.progress = bound, levels, progress
        #: The fewest effective trajectories behind any row, and its time.
        self.thinnest = (np.inf, 0.0)
        self.time = np.empty(n_rows)
        self.mean, self.covariance = np.empty((n_rows, n)), np.empty((n_rows, n, n))
        self.quantiles = None if levels is None else np.empty((n_rows, len(levels), n))

    def keep(self, k: int, posterior: Posterior) -> None:
        """Fill in row k."""
        self.time[k], self.mean[k] = posterior.time, posterior.mean
        self.covariance[k] = posterior.covariance
        if self.quantiles is not None and self.levels is not None:
            self.quantiles[k] = posterior.quantile(self.levels)
        self.thinnest = min(self.thinnest, (posterior._n_ancestors, posterior.time))

    def keep_filtered(self, rows: Array, figures: Array) -> None:
        """Fill in all rows, from figures that hold the moments."""
        self.time[:] = rows[:, Column.END]
        self.mean, self.covariance = split_moments(figures, self.bound.n_states)

    def estimates(self, rows: Array, figures: Array, clock: Clock) -> Estimates:
        """Return the result."""
        of_ensemble: dict[str, Any] = {}
        if figures[0, Figure.N_ALIVE]:
            of_ensemble = {name: figures[:, k].astype(np.int64) for name, k in _COUNTS.items()}
            of_ensemble["ess"] = figures[:, Figure.ESS].copy()
        return Estimates(
            time=clock.stamp(self.time),
            mean=self.mean,
            covariance=self.covariance,
            quantiles=self.quantiles,
            quantile_levels=self.levels,
            measurement_time=clock.stamp(rows[:, Column.END].copy()),
            pit=figures[:, -self.bound.sensor.size :].copy(),
            measurements=rows[:, -self.bound.sensor.size :].copy(),
            log_likelihood_terms=figures[:, Figure.LOG_LIKELIHOOD].copy(),
            step=figures[:, Figure.STEP].copy(),
            state_names=self.bound.state_names,
            _sampled_states=self.bound.sampled_states(),
            _fewest_ancestors=self.thinnest[0],
            _weighed_ess=figures[:, Figure.WEIGHED_ESS].copy(),
            **of_ensemble,
        )


def record_posteriors(
    solver: Solver[State],
    state: State,
    rows: Array,
    name_row: RowNamer,
    recording: Recording,
    report: Callable[[Iterator[State]], Iterator[Posterior]],
) -> tuple[State, Array]:
    """Take in the rows one by one. `report` turns the K states into K estimates."""
    figures = blank_figures(solver.bound, len(rows))

    def states() -> Iterator[State]:
        nonlocal state
        for k, step in enumerate(
            solver.in_parts(state, rows, name_row, True, 1, recording.progress)
        ):
            state, figures[k] = step
            yield state

    for k, posterior in enumerate(report(states())):
        recording.keep(k, posterior)
    return state, figures
