"""A model with its functions traced and checked: what every estimator works from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import is_number, list_of_names
from ..exceptions import SlowFunctionWarning, warn
from ..tape.graph import Expression, Node, reachable
from .arguments import UserFunction
from .calendar import as_length, is_date
from .coefficient import Coefficient, Path, Scope
from .distributions import RandomVector, is_distribution
from .jumps import BoundJumps
from .observation import NoisySignal, bind_sensor
from .probes import probe_states, probe_times, probe_values

if TYPE_CHECKING:
    from .model import Model


class BoundModel:
    """A snapshot of a model, as expressions in the variables `t`, `x`, `inputs` and `z`.

    Parameters are constants in these expressions, so a changed model is bound anew.
    """

    def __init__(self, model: Model) -> None:
        self.model = model = model.__sklearn_clone__()
        self.input_names = model._checked_inputs()
        is_dated = is_date(model.t0)
        start = 0.0 if model.t0 is None or is_dated else self.length(model.t0)
        if not (is_number(start) and math.isfinite(start)):
            raise ValueError(f"t0 must be a finite number, a date or None; got {model.t0!r}.")
        #: The time at which `initial` holds, unless the data say otherwise.
        self.start = float(start)
        initial = model.initial
        if callable(initial) and not is_distribution(initial):
            initial = UserFunction(initial, "initial", (), model.params).call({})
        self.initial = RandomVector(initial, "initial")
        self.n_states = n = self.initial.size
        self.state_names = self._state_names()

        scope = Scope(model.params)
        self.graph = scope.graph
        self.t, self.h, self.end = self.graph.leaves("time", 3)
        self.x = self.graph.leaves("x", n)
        self.inputs = self.graph.leaves("input", len(self.input_names))
        scope = scope.offering("t", self.t, probe_times(self.start))
        scope = scope.offering("x", self.x, probe_states(self.initial))
        input_probes = probe_values(len(self.inputs)).T
        for name, node, probes in zip(self.input_names, self.inputs, input_probes, strict=True):
            scope = scope.offering(name, node, probes)

        why = f"since `initial` gives the state {n} component{'s' * (n > 1)}"
        drift = Coefficient("drift", model.drift, scope)
        self.drift = drift.as_vector(n, why)
        diffusion = Coefficient("diffusion", model.diffusion, scope)
        self.diffusion = diffusion.as_factor(n, why)
        self.jumps = None if model.jumps is None else BoundJumps(model.jumps, scope, n, why)
        self.motion_coefficients = [
            drift,
            diffusion,
            *(self.jumps.coefficients if self.jumps else ()),
        ]
        self.sensor = bind_sensor(model.sensor, scope)
        self.coefficients = [*self.motion_coefficients, *self.sensor.coefficients]
        #: The variables that all trajectories share in a step, in the engine's order.
        self.shared: list[Node] = [self.t, self.h, self.end, *self.inputs, *self.sensor.z]
        #: Which inputs are needed even where nothing is measured.
        self.moves_state = self._inputs_used(c.expressions for c in self.motion_coefficients)
        #: For each input, which components of a measurement need it.
        self.shapes_measurement = np.transpose(
            [self._inputs_used([e]) for e in self.sensor.by_component()]
        )
        self.typical_inputs = [self.sensor.typical_value(name) for name in self.input_names]

    def length(self, value: Any) -> Any:
        """Return durations as numbers of the model's time units, and anything else as it is."""
        return as_length(value, self.model.time_unit)

    def _state_names(self) -> list[Any]:
        if self.model.state_names is None:
            return [f"x{i}" for i in range(self.n_states)]
        names = list_of_names(self.model.state_names, "state_names")
        if len(names) != self.n_states:
            raise ValueError(
                f"state_names has {len(names)} names, and `initial` gives the state "
                f"{self.n_states} components."
            )
        return names

    def _inputs_used(self, groups: Iterable[Sequence[Expression]]) -> Any:
        used = set(reachable(expression for group in groups for expression in group))
        return np.array([node in used for node in self.inputs], dtype=bool)

    def sampled_states(self) -> dict[int, int]:
        """Return, for each component of z that is a state component plus noise, which one."""
        if not isinstance(self.sensor, NoisySignal) or self.sensor.is_continuous:
            return {}
        return {
            j: i
            for j, signal in enumerate(self.sensor.signal)
            for i, x in enumerate(self.x)
            if signal is x
        }

    def takes_arrays(self, own_times: bool) -> bool:
        """Return whether the engine calls Python on whole arrays of trajectories."""
        is_drawn_in_python = self.jumps is not None and self.jumps.is_drawn_in_python
        return is_drawn_in_python or Path.ON_ARRAYS in [
            c.path(own_times) for c in self.coefficients
        ]

    def warn_if_slow(self, own_times: bool) -> None:
        """Give one warning for all functions that run once per trajectory."""
        slow = [
            f"{coefficient.label} is called once per trajectory, which is about a hundred times "
            f"slower than compiled code, because {coefficient.reason}."
            for coefficient in self.coefficients
            if coefficient.path(own_times) == Path.PER_TRAJECTORY
        ]
        if slow:
            warn(" ".join([*slow, "See model.explain()."]), SlowFunctionWarning)

    def explain(self) -> str:
        """Return one line on the model's size, and one on each coefficient."""
        width = max(len(coefficient.label) for coefficient in self.coefficients)
        lines = [f"state: {self.n_states}, measurement: {self.sensor.size}"]
        for coefficient in self.coefficients:
            line = f"{coefficient.label:{width}}  {coefficient.path()}"
            if coefficient.path() == Path.TRACED:
                size = sum(bool(node.operands) for node in reachable(coefficient.expressions))
                line += f": {size} operation{'s' * (size != 1)}"
            lines.append(f"{line}, because {coefficient.reason}" if coefficient.reason else line)
        if self.jumps and self.jumps.law:
            how = (
                "by scipy, on whole arrays" if self.jumps.is_drawn_in_python else "in compiled code"
            )
            lines.append(f"{self.jumps.law.label:{width}}  drawn {how}")
        return "\n".join(lines)
