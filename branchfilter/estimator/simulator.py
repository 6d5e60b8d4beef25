"""Move trajectories with no weighing, and read the sensor on them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, Key
from .._core import Engine
from .._engine.ensemble import Ensemble
from .._engine.layout import Column, shared_at_end
from .._engine.tapes import RuleOptions
from .._kernels.runner import Function
from .._threads import cached_property
from ..compiler.diagnosis import explained
from ..compiler.plan import EnsemblePlan
from ..compiler.sensors.base import Reading, SimulatedPath
from ..compiler.sensors.noisy_signal import NoisySignal
from ..data.row_descriptions import RowDescriber
from ..tape.graph import Expression, depends_on
from ..tape.matrices import held_entries
from ..tape.program import make_program
from ..tape.sparse import nonzero
from .engine_pool import EnginePool


class Simulator:
    """The model's own future, for one plan.

    `seen` is what the sensor sees of N trajectories as a row ends: their states, and then any
    integrals, (n + I, N).
    """

    def __init__(self, plan: EnsemblePlan) -> None:
        self.plan, self.compiled = plan, plan.compiled
        self._reading = Reading(plan.compiled.x, plan.integrals, plan.compiled.t, plan.compiled.h)
        self._functions: dict[tuple[Expression, ...], Function] = {}

    @cached_property
    def _engines(self) -> EnginePool[Engine]:
        plan = self.plan
        return EnginePool(
            partial(Engine, plan, RuleOptions("unweighed", sums_moments=False)),
            lambda error, row, place: explained(error, plan, row, place),
        )

    def move(
        self, ensemble: Ensemble, key: Key, row: Array, describe_row: RowDescriber
    ) -> tuple[Ensemble, Array]:
        """Return the ensemble after a table of one row, with its weights, and what is `seen`."""
        arguments = ensemble, key, row
        moved, _, integrals = self._engines.call(Engine.move, arguments, row, describe_row)
        return moved, np.concatenate([moved.states.T, integrals])

    def signals(self, seen: Array, row: Array, place: str) -> Array:
        """Return each trajectory's signal, (m, N)."""
        return self._finite(
            self._evaluate(seen, row, self._moments[0]), self._missing(row), seen, place
        )

    def noise(self, seen: Array, weights: Array, row: Array, place: str) -> Array:
        """Return the mean over the trajectories of the noise's scale matrix, (m, m)."""
        _, entries, (i, j) = self._moments
        noise = np.zeros((self.compiled.sensor.size,) * 2)
        is_missing = self._missing(row)
        values = self._finite(
            self._evaluate(seen, row, entries), is_missing[i] | is_missing[j], seen, place
        )
        noise[i, j] = noise[j, i] = values @ weights
        return noise

    def measurements(self, seen: Array, row: Array, place: str, rng: np.random.Generator) -> Array:
        """Return a draw of the measurement for each trajectory, (m, N)."""
        evaluate = partial(self._evaluate, seen, row)
        path = SimulatedPath(self.compiled.evaluator(), self._reading, evaluate, rng)
        return self._finite(self.compiled.sensor.draw(path).T, self._missing(row), seen, place)

    @cached_property
    def noise_varies(self) -> bool:
        """Whether a noisy signal's noise differs from one trajectory to the next."""
        return depends_on(self._moments[1], [*self.compiled.x, *self.plan.integrals])

    @cached_property
    def _moments(self) -> tuple[Sequence[Expression], Sequence[Expression], Array]:
        """Return the signal, the noise's entries that are not zero, and their rows and columns."""
        sensor = self.compiled.sensor
        assert isinstance(sensor, NoisySignal)
        signal, covariance = sensor.moments(self.compiled.evaluator(), self._reading)
        places = [(i, j) for i, row in enumerate(covariance) for j in nonzero(row)]
        return signal, held_entries(covariance), np.array(places, int).reshape(-1, 2).T

    def _evaluate(self, seen: Array, row: Array, expressions: Sequence[Expression]) -> Array:
        if not (key := tuple(expressions)):
            return np.empty((0, seen.shape[1]))
        # A Function serves one caller at a time, so it is taken out while it runs.
        if (function := self._functions.pop(key, None)) is None:
            rows = [*self.compiled.x, *self.plan.integrals]
            function = Function(make_program(key, self.compiled.shared, rows))
        try:
            return function(seen, shared_at_end(row))
        finally:
            self._functions[key] = function

    def _missing(self, row: Array) -> Any:
        return np.isnan(row[-self.compiled.sensor.size :])

    def _finite(self, values: Array, is_missing: Any, seen: Array, place: str) -> Array:
        values[is_missing] = 0  # the sensor may be undefined there
        if not (is_finite := np.isfinite(values).all(axis=0)).all():
            lane = is_finite.argmin()
            raise ValueError(
                f"The sensor gave {values[:12, lane].tolist()} at {place}, for "
                f"x={seen[: self.compiled.n_states, lane][:12].tolist()}. Check its signal and "
                "noise, or its sample, at that state."
            )
        return values


def unmeasured(row: Array) -> Array:
    """Return a copy of a table of rows that only moves the state."""
    row = row.copy()
    row[:, Column.MEASURED] = False
    return row
