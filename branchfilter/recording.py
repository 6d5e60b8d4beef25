"""Keep an estimate for each row of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ._checks import Array, require_memory
from ._engine.records import Column, Figure
from .results.estimates import Estimates
from .results.posterior import Posterior
from .solver import RowNamer, Solver, State

#: Turns the states after each of K rows into K estimates. It may read ahead.
Reporter: TypeAlias = Callable[[Iterator[State]], Iterator[Posterior]]


def require_room_for_estimates(n_rows: int, n: int, levels: Array | None) -> None:
    """Refuse a run whose results cannot fit in memory."""
    require_memory(
        n_rows * (24 + 2 * n * (n + 1 + (0 if levels is None else len(levels)))),
        f"Keeping {n_rows:,} rows of estimates",
        "Use partial_fit, which keeps none, or estimate a part at a time.",
    )


def split_moments(figures: Array, n: int) -> tuple[Array, Array]:
    """Return the means, (..., n), and the covariances, (..., n, n), in a solver's figures."""
    mean, covariance = np.split(figures[..., Figure.MOMENTS :], [n], axis=-1)
    return mean.copy(), covariance.reshape(*mean.shape, n).copy()


def record(
    solver: Solver[State],
    state: State,
    rows: Array,
    name_row: RowNamer,
    levels: Array | None,
    report: Reporter[State] | None,
    progress: bool,
) -> tuple[State, Array, Estimates]:
    """Return the state after the rows, their figures, and their estimates."""
    n, time, quantiles = solver.bound.n_states, rows[:, Column.END].copy(), None
    if report is None and levels is None:
        state, figures = solver.through(state, rows, name_row, True, progress)
        mean, covariance = split_moments(figures, n)
    else:
        figures = np.empty((len(rows), Figure.MOMENTS))
        mean, covariance = np.empty((len(rows), n)), np.empty((len(rows), n, n))
        quantiles = None if levels is None else np.empty((len(rows), len(levels), n))

        def states() -> Iterator[State]:
            nonlocal state
            for k, step in enumerate(solver.in_parts(state, rows, name_row, False, 1, progress)):
                state, figures[k] = step
                yield state

        posteriors = report(states()) if report else map(solver.posterior, states(), time)
        for k, posterior in enumerate(posteriors):
            time[k], mean[k], covariance[k] = posterior.time, posterior.mean, posterior.covariance
            if quantiles is not None and levels is not None:
                quantiles[k] = posterior.quantile(levels)
        solver.review(figures, name_row)
    estimates = Estimates(
        time=time,
        mean=mean,
        covariance=covariance,
        quantiles=quantiles,
        quantile_levels=levels,
        log_likelihood_terms=figures[:, Figure.LOG_LIKELIHOOD].copy(),
        ess=figures[:, Figure.ESS].copy(),
        n_alive=figures[:, Figure.N_ALIVE].astype(np.int64),
        births=figures[:, Figure.BIRTHS].astype(np.int64),
        deaths=figures[:, Figure.DEATHS].astype(np.int64),
        n_exceeded=figures[:, Figure.EXCEEDED].astype(np.int64),
        step=figures[:, Figure.STEP].copy(),
        state_names=solver.bound.state_names,
    )
    return state, figures, estimates
