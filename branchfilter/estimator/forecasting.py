"""Forecasts of the state, the signal or the measurement: moments, distributions and paths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Array, Key, one_of, require_memory
from .._engine.ensemble import Ensemble
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..compiler.sensors.noisy_signal import NoisySignal
from ..data.row_descriptions import shifted
from ..results.circle import wrapped
from ..results.estimates import Estimates
from ..results.forecast import forecast_table
from ..results.posterior import Posterior, listed_levels
from .forecast_rows import Course, Present, course_to
from .predictive import Predictive
from .protocol import Solver, State
from .recording import split_moments

#: The automatic step is checked on the trajectories themselves, so at least so many move.
_FEWEST_MOVED = 64


def require_subject(of: Any, compiled: CompiledModel) -> None:
    """Refuse a forecast of something that the model does not have."""
    if one_of(of, "of", ("state", "signal", "measurement")) == "measurement":
        compiled.sensor.require_draws("To forecast the measurement")
    if of == "signal" and not isinstance(compiled.sensor, NoisySignal):
        raise ValueError(
            f"The sensor is {compiled.sensor.other_noise}, which has "
            'no signal apart from its noise. Use of="measurement", or of="state".'
        )


def forecast(
    solver: Solver[State], state: State, present: Present, horizon: Any, inputs: Any
) -> Posterior:
    """Return the state's distribution at one horizon."""
    return next(posteriors(solver, state, course_to(solver.compiled, present, horizon, inputs)))


def posteriors(
    solver: Solver[State], state: State, course: Course, of: str = "state", names: Any = None
) -> Iterator[Posterior]:
    """Yield the distribution at each horizon, in the order of time. `names` are a measurement's."""
    for time, found in _along(solver, state, course, of):
        yield found.posterior(time, names) if of != "state" else solver.posterior(found, time)


def table_levels(horizon: Any, quantiles: Any) -> Array | None:
    """Return the checked quantiles of a forecast's table."""
    if quantiles is not None and not np.ndim(horizon):
        raise ValueError(
            "quantiles go with several horizons. Put the horizon in a list, or call quantile on "
            "the distribution that one horizon gives."
        )
    return listed_levels(quantiles)


def gathered(
    found: Iterator[Posterior], stamps: Any, ranks: Any, levels: Array | None
) -> Posterior | Estimates:
    """Return one horizon's distribution, or a table. `ranks` are the horizons' places in time."""
    return forecast_table(found, stamps, levels)._picked(ranks) if ranks.ndim else next(found)


def moments(
    solver: Solver[State], state: State, course: Course, of: str, is_full: bool
) -> tuple[Array, Array]:
    """Return the means at the horizons, and the covariances if `is_full`, or else the sds."""
    rows, shown, describe_row = course
    n, size = solver.compiled.n_states, solver.compiled.sensor.size
    # The ensemble Kalman filter sums no moments, since its state may be too large for them.
    if of == "state" and (solver.is_weighted or not solver.size):
        require_memory(3 * len(rows) * n * n, f"{len(rows):,} horizons", "Ask for fewer.")
        statistics = solver.advance(solver.aside(state), rows, describe_row, True)[1]
        mean, spread = split_moments(statistics[shown], n)
        return mean.copy(), spread.copy() if is_full else np.sqrt(spread.diagonal(0, -2, -1))
    width = (n if of == "state" else size) ** (1 + is_full)
    require_memory(3 * shown.size * width, f"{shown.size:,} horizons", "Ask for fewer.")
    means, spreads = [], []
    for _, found in _along(solver, state, course, of):
        found = solver.posterior(found, None) if of == "state" else found
        means.append(found.mean)
        spreads.append(found.covariance if is_full else found.std)
    ranks = np.sort(shown, axis=None).searchsorted(shown)
    return np.array(means)[ranks], np.array(spreads)[ranks]


def paths(
    solver: Solver[State], state: State, course: Course, of: str, count: int, key: Key
) -> Array:
    """Return joint draws at the horizons, (count, H, n), or (count, H, m) for the sensor's."""
    compiled, (rows, shown, describe_row) = solver.compiled, course
    simulator, size, rng = solver.simulator, max(count, _FEWEST_MOVED), np.random.default_rng(key)
    n, angles = (
        compiled.n_states,
        compiled.space.angles if of == "state" else compiled.sensor.angles,
    )
    width = n if of == "state" else compiled.sensor.size
    require_memory(
        size * (3 * shown.size * width + 6 * (n + width)), f"n_paths={count:,}", "Draw fewer."
    )
    # A Kalman filter's normal distribution reaches past any limits.
    states = solver.posterior(state, None).sample(size, rng).clip(*compiled.space.ends())
    ensemble, found = Ensemble.unweighted(states.T), dict.fromkeys(shown.ravel().tolist())
    for k, row in enumerate(rows):
        ensemble, seen = simulator.move(ensemble, key, row[None], shifted(describe_row, k))
        if k in found and of == "state":
            found[k] = seen[:n, :count]
        elif k in found and of == "signal":
            found[k] = simulator.signals(seen[:, :count], row, describe_row(k))
        elif k in found:
            found[k] = simulator.measurements(seen[:, :count], row, describe_row(k), rng)
    return wrapped(np.transpose([found[k] for k in shown.ravel().tolist()], (2, 0, 1)), angles)


def _along(
    solver: Solver[State], state: State, course: Course, of: str
) -> Iterator[tuple[float, Any]]:
    """Yield each horizon's time, with the state there or else the `Predictive`."""
    (rows, shown, describe_row), state, first = course, solver.aside(state), 0
    found: State | Predictive
    for k in np.sort(shown, axis=None).tolist():
        if first < (end := k + (of == "state")):
            found = state = solver.advance(
                state, rows[first:end], shifted(describe_row, first), False
            )[0]
        if of != "state":
            row, has_noise = rows[k : k + 1], of == "measurement"
            state, found = solver.predictive(state, row, shifted(describe_row, k), has_noise)
        first = k + 1
        yield float(rows[k, Column.END]), found
