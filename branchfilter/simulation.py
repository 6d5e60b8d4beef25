"""Draw a path and its measurements from a model."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checks import (
    Array,
    Seed,
    abridged,
    draw_key,
    optional_module,
    positive_integer,
    require_memory,
)
from ._core import Engine
from ._engine.errors import EngineError
from ._engine.layout import Column
from ._engine.tapes import RuleOptions
from ._kernels.runner import evaluate
from ._sklearn.reprs import as_call
from .compiler.compiled_model import CompiledModel
from .compiler.diagnosis import explained
from .compiler.plan import EnsemblePlan
from .compiler.sensors.base import Reading, SimulatedPath
from .data.batches import Batch
from .data.breaks import Layout, with_breaks, with_outages
from .data.dated_inputs import RowLabels
from .data.inputs import fill_inputs, given_inputs
from .data.row_descriptions import RowDescriptions
from .data.stamps import as_stamps
from .data.timeline import Clock, require_intervals, schedule
from .model.base import BaseModel
from .model.state_space import wrap_angle
from .results.truth import TRUE_SUFFIX

if TYPE_CHECKING:
    import pandas as pd

#: Trajectories that cross each interval together, so that the automatic step can be checked.
_COMPANIONS = 128


@dataclass(frozen=True, eq=False, repr=False)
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
    _: KW_ONLY
    # Older pickles lack the names, and get these defaults.
    _state_names: list[Any] | None = None
    _measurement_names: list[Any] | None = None

    def __repr__(self) -> str:
        shown = {"time": self.time, "states": self.states, "measurements": self.measurements}
        return as_call("Simulation", shown | ({"inputs": self.inputs} if self.inputs else {}))

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas table of K rows, indexed by time.

        It can go to `estimate` as it is, and serves as the `truth` of a plot or of `compare`.

        Returns
        -------
        DataFrame
            The n states under the model's `state_names` (by default x0, x1, ...), the m
            measurements under the sensor's `names` (by default z0, z1, ...), and the inputs.
            A state that shares its name with one of the others becomes ``<name>_true``.

        Examples
        --------
        >>> import branchfilter as bf
        >>> model = bf.catalog.constant_velocity().set_params(sensor__names=["x", "y"])
        >>> table = model.simulate(50, dt=0.5, random_state=0).to_frame()
        >>> list(table)
        ['x_true', 'vx', 'y_true', 'vy', 'x', 'y']
        >>> bf.KalmanFilter(model).estimate(table).mean.shape
        (50, 4)
        """
        pandas = optional_module("pandas", "to_frame")
        # Estimators find measurements and inputs by name, so a state with the same name is renamed.
        known = _columns(self.measurements, self._measurement_names, "z")
        for name, values in self.inputs.items():
            known[_unused(name, known, "_")] = values
        states = _columns(self.states, self._state_names, "x")
        columns = {
            _unused(name, known | states, TRUE_SUFFIX) if name in known else name: values
            for name, values in states.items()
        } | known
        return pandas.DataFrame(
            columns, pandas.Index(self.time, name=_unused("time", columns, "_"))
        )


def _columns(values: Array, names: list[Any] | None, letter: str) -> dict[Any, Array]:
    columns = np.reshape(values, (len(values), -1)).T
    if names is None or len(names) != len(columns):  # `replace` may have changed their number
        names = [f"{letter}{i}" for i in range(len(columns))]
    return dict(zip(names, columns, strict=True))


def _unused(name: Any, taken: dict[Any, Array], suffix: str) -> Any:
    while name in taken:
        name = f"{name}{suffix}"
    return name


def simulate(
    model: BaseModel,
    n_steps: Any,
    dt: Any,
    t: Any,
    inputs: Any,
    max_step: Any,
    scheme: Any,
    seed: Seed,
) -> Simulation:
    """Do the work of `Model.simulate`."""
    compiled = CompiledModel(model)
    plan = EnsemblePlan(compiled, compiled.transition.stepper(scheme), max_step)
    n = compiled.n_states
    batch = _rows(compiled, n_steps, dt, t, inputs)
    rows, clock = batch.rows, batch.clock
    describe_row = RowDescriptions(rows, 0, clock.calendar, batch.places)

    # A key that differs from an estimator's. Otherwise, given the same seed, one of the filter's
    # trajectories would be the true path.
    rng = np.random.default_rng([*draw_key(seed), 1])
    engine = Engine(plan, RuleOptions("simulation", sums_moments=False))
    n_copies = _COMPANIONS if plan.motion(True).n_checks else 1
    start = engine.start(compiled.initial_states(1, rng).repeat(n_copies, axis=0))
    path = np.empty((len(rows), n + len(plan.integrals)))
    try:
        engine.run(start, draw_key(rng), rows, False, path)
    except EngineError as error:
        raise explained(error, plan, rows[engine.row], describe_row(engine.row)) from None
    if batch.shown is not None:
        rows, path = rows[batch.shown], path[batch.shown]
        describe_row = RowDescriptions(rows, 0, clock.calendar)
    angles = list(compiled.space.angles)
    path[:, angles] = wrap_angle(path[:, angles])
    states = path[:, :n].copy()

    leaves = [*compiled.shared, *compiled.x, *plan.integrals]
    known = rows[:, [Column.END, Column.LENGTH, *range(Column.END, rows.shape[1])]]
    values = np.hstack([known, path]).T

    reading = Reading(compiled.x, plan.integrals, compiled.t, compiled.h)
    measurements = compiled.sensor.simulate(
        SimulatedPath(compiled.evaluator(), reading, lambda e: evaluate(e, leaves, values), rng)
    )
    is_finite = np.isfinite(measurements).all(axis=1)
    if not is_finite.all():
        k = int(is_finite.argmin())
        raise ValueError(
            f"The sensor gave {abridged(measurements[k])} at {describe_row(k)}, for "
            f"x={abridged(states[k])}. Check its signal and noise, or its sample, at that state."
        )
    given = dict(zip(compiled.input_names, rows[:, Column.KNOWN :].T.copy(), strict=False))
    return Simulation(
        clock.stamp(rows[:, Column.END].copy()),
        states,
        measurements,
        given,
        _state_names=list(compiled.space.names),
        _measurement_names=compiled.sensor.names,
    )


def _rows(compiled: CompiledModel, n_steps: Any, dt: Any, t: Any, inputs: Any) -> Batch:
    stamps = None if t is None else as_stamps(t, "t")
    if stamps is not None and n_steps not in (None, len(stamps)):
        raise ValueError(f"n_steps is {n_steps}, and t has {len(stamps)} times. Give one of them.")
    n_rows = positive_integer(n_steps if stamps is None else len(stamps), "n_steps")
    m = compiled.sensor.size
    width = 16 + 3 * len(compiled.shared) + 8 * (compiled.n_states + m)
    width += 2 * m * m * compiled.sensor.is_correlated
    require_memory(n_rows * width, f"n_steps={n_rows:,}", "Simulate fewer rows.")
    spacing = compiled.spacing(dt)
    rows, clock = schedule(compiled, Clock.at_start(compiled), n_rows, stamps, spacing)
    rows[:, Column.MEASURED] = True
    require_intervals(compiled, rows)
    labels = RowLabels(rows[:, Column.END], rows[:, Column.LENGTH], clock.calendar, n_rows)
    fill_inputs(compiled, rows, given_inputs(compiled, inputs), labels)
    layout = with_outages(Layout(rows), compiled, spacing, clock.calendar)
    rows, places, shown = with_breaks(layout, compiled, clock.calendar, None)
    return Batch(rows, clock, None, places, shown)
