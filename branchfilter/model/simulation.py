"""Draw a path and its measurements from a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array, Seed, draw_key, positive_integer, positive_number, require_memory
from .._core import Engine
from .._engine.records import Column, EngineError, RuleOptions
from .._kernels.runner import evaluate
from .bound import BoundModel
from .calendar import as_stamps
from .diagnosis import explained
from .evaluator import Evaluator, Vector
from .plan import Plan
from .timeline import Clock, RowNames, fill_inputs, require_intervals, schedule

#: Trajectories that cross each interval together, so that the automatic step can be checked.
_COMPANIONS = 128


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated path, with one row per measurement.

    Attributes
    ----------
    time : ndarray or pandas index of shape (K,)
        The time of each measurement; for a continuous sensor, the end of its interval.
    states : ndarray of shape (K, n)
        The true state at those times, in line with an estimator's rows.
    measurements : ndarray of shape (K, m)
    inputs : dict of ndarrays of shape (K,)
    """

    time: Any
    states: Array
    measurements: Array
    inputs: dict[str, Array]


def simulate(plan: Plan, n_steps: Any, dt: Any, t: Any, inputs: Any, seed: Seed) -> Simulation:
    """Do the work of `Model.simulate`."""
    bound, n = plan.bound, plan.n_states
    rows, clock = _rows(bound, n_steps, dt, t)
    name_row = RowNames(rows, 0, clock.calendar)
    rows[:, Column.MEASURED] = True
    require_intervals(bound, rows)
    fill_inputs(bound, rows, inputs)

    # Keyed apart from an estimator's streams: with one seed for both, a trajectory of the
    # filter would follow the truth itself.
    rng = np.random.default_rng([*draw_key(seed), 1])
    engine = Engine(plan, RuleOptions("simulation"))
    n_copies = _COMPANIONS if plan.motion(True).n_checks else 1
    start = engine.start(bound.initial.sample(1, rng).repeat(n_copies, axis=0))
    path = np.empty((len(rows), n + len(plan.integrals)))
    try:
        engine.run(start, draw_key(rng), rows, False, path)
    except EngineError as error:
        raise explained(error, plan, rows[engine.row], name_row(engine.row)) from None
    states = path[:, :n].copy()

    leaves = [*bound.shared, *bound.x, *plan.integrals]
    known = rows[:, [Column.END, Column.LENGTH, *range(Column.END, rows.shape[1])]]
    values = np.hstack([known, path]).T

    def along_path(expressions: Vector) -> Array:
        return evaluate(expressions, leaves, values)

    measurements = bound.sensor.simulate(Evaluator(bound), plan.integrals, along_path, rng)
    is_finite = np.isfinite(measurements).all(axis=1)
    if not is_finite.all():
        k = int(is_finite.argmin())
        raise ValueError(
            f"The sensor gave {measurements[k].tolist()} at {name_row(k)}, for "
            f"x={states[k].tolist()}. Check its signal and noise, or its sample, at that state."
        )
    given = dict(zip(bound.input_names, rows[:, Column.KNOWN :].T.copy(), strict=False))
    return Simulation(clock.stamp(rows[:, Column.END].copy()), states, measurements, given)


def _rows(bound: BoundModel, n_steps: Any, dt: Any, t: Any) -> tuple[Array, Clock]:
    stamps = None if t is None else as_stamps(t, "t")
    if stamps is not None and n_steps not in (None, len(stamps)):
        raise ValueError(f"n_steps is {n_steps}, and t has {len(stamps)} times. Give one of them.")
    n_rows = positive_integer(n_steps if stamps is None else len(stamps), "n_steps")
    width = 16 + 3 * len(bound.shared) + 2 * (bound.n_states + bound.sensor.size) ** 2
    require_memory(n_rows * width, f"n_steps={n_rows:,}", "Simulate fewer rows.")
    spacing = None if dt is None else positive_number(bound.length(dt), "dt")
    return schedule(bound, Clock.at_start(bound), n_rows, stamps, spacing)
