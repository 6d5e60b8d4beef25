"""A model with its functions traced and checked: what every estimator works from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, abridged, is_number, positive_number
from .._kernels.runner import Function
from ..exceptions import SlowFunctionWarning, warn
from ..model.arguments import UserFunction
from ..model.base import BaseModel
from ..model.state_space import StateSpace
from ..model.time_units import as_length, is_date
from ..tape.graph import Expression, Node, reachable
from ..tape.program import make_program
from .binding.coefficient import Coefficient, Path, Scope
from .binding.distributions import RandomVector, is_distribution
from .binding.evaluator import Evaluator, Symbols
from .binding.probes import probe_states, probe_times, probe_values
from .review import review_model
from .sensors.base import compile_sensor
from .start_effects import compiled_effect
from .transitions.base import compile_transition


class FreeParameters(NamedTuple):
    """Parameters that are to be variables of the tapes, so that one binding serves all values."""

    #: For each, values to try the functions on: (N_PROBES,), or (N_PROBES, size) for an array.
    probes: Mapping[str, Array]
    #: Whether each trajectory has its own values, as further components of its state. Otherwise
    #: they are columns of the rows, between the inputs and the measurement.
    walk: bool = False

    @property
    def size(self) -> int:
        """The number of their entries."""
        return sum(values[0].size for values in self.probes.values())


class CompiledModel:
    """A snapshot of a model, as expressions in the variables `t`, `x`, `inputs` and `z`.

    Parameters are constants in these expressions, unless they are `free`.
    """

    def __init__(self, model: BaseModel, free: FreeParameters | None = None) -> None:
        self.free = free = free or FreeParameters({})
        self.model = model = model.__sklearn_clone__()
        model._check()
        #: For each argument that is an input, its column or the list of its columns.
        self.input_columns = model._input_columns()
        listed = (own if isinstance(own, list) else [own] for own in self.input_columns.values())
        self.input_names = list(dict.fromkeys(column for own in listed for column in own))
        is_dated = is_date(model.t0)
        start = 0.0 if model.t0 is None or is_dated else self.length(model.t0)
        if not (is_number(start) and math.isfinite(start)):
            raise ValueError(
                f"t0 must be a finite number, a date or None; got {abridged(model.t0)}."
            )
        #: The time at which `initial` holds, unless the data say otherwise.
        self.start = float(start)
        self.initial = self.initial_given({})
        n, n_walking = self.initial.size, free.size * free.walk
        self.n_states = n + n_walking
        self.space = StateSpace.of(
            n, model.state_names, model.angles, model.limits, model.accumulators
        )
        states = probe_states(self.initial).clip(*self.space.ends())
        self.space.names.extend(f"parameter {k}" for k in range(n_walking))
        self.state_names = self.space.names

        self.symbols = Symbols.of_size(self.n_states)
        self.graph, self.t, self.h, self.end, self.x = self.symbols
        scope = Scope(model.params, self.symbols, self.space, list(self.input_columns))
        self.inputs = self.graph.leaves("input", len(self.input_names))
        scope = scope.offering("t", self.t, probe_times(self.start))
        scope = scope.offering("x", self.x[:n], states)
        input_probes, places = probe_values(len(self.inputs)), {}
        for name, own in self.input_columns.items():
            if isinstance(own, list):
                places[name] = [self.input_names.index(column) for column in own]
                nodes = [self.inputs[j] for j in places[name]]
                scope = scope.offering(name, nodes, input_probes[:, places[name]])
            else:
                places[name] = [j := self.input_names.index(own)]
                scope = scope.offering(name, self.inputs[j], input_probes[:, j])
        #: The free parameters that all trajectories share.
        self.parameters = self.graph.leaves("parameter", free.size - n_walking)
        unused = iter([*self.parameters, *scope.walking])
        for name, probes in free.probes.items():
            nodes = list(islice(unused, probes[0].size))
            scope = scope.offering(name, nodes if probes.ndim > 1 else nodes[0], probes)

        self._scope = scope
        self.transition = compile_transition(model, scope)
        self.sensor = compile_sensor(model.sensor, scope)
        self.coefficients = [*self.transition.coefficients, *self.sensor.coefficients]
        self.effect = compiled_effect(model.events, scope)
        self.coefficients += [self.effect] if self.effect else []
        #: Which inputs are needed at an event.
        self.shapes_events = self._inputs_used([self.effect.expressions if self.effect else []])
        #: The variables that all trajectories share in a step, in the engine's order.
        self.shared: list[Node] = [self.t, self.h, self.end, *self.inputs]
        self.shared += [*self.parameters, *self.sensor.z]
        #: Which inputs are needed even where nothing is measured.
        self.moves_state = self._inputs_used(c.expressions for c in self.transition.coefficients)
        #: For each input, which components of a measurement need it.
        self.shapes_measurement = np.transpose(
            [self._inputs_used([e]) for e in self.sensor.by_component()]
        )
        self.typical_inputs = np.ones(len(self.inputs))
        for name, own in places.items():
            self.typical_inputs[own] = self.sensor.typical_value(name)
        starts_random = any(map(is_distribution, self.initial.parts))
        review_model(model, list(self.input_columns), self.coefficients, starts_random)

    def initial_function(self, free: Iterable[str] = ()) -> UserFunction | None:
        """Return `initial`, if it is a function, with the `free` parameters as its variables."""
        initial = self.model.initial
        if callable(initial) and not is_distribution(initial):
            return UserFunction(initial, "initial", free, self.model.params)
        return None

    def initial_given(self, params: Mapping[str, Any]) -> RandomVector:
        """Return the initial distribution, with these values for some of the parameters."""
        function = self.initial_function(params)
        return RandomVector(function.call(params) if function else self.model.initial, "initial")

    def evaluator(self) -> Evaluator:
        """Return the builder of a new tape."""
        return Evaluator(self.symbols)

    def initial_states(self, count: int, rng: np.random.Generator, is_even: bool = False) -> Array:
        """Return draws from `initial` cut off at the limits, (count, n); by Sobol if `is_even`."""
        draw = self.initial.spread_evenly if is_even else self.initial.sample
        if not self.space.limits:
            return draw(count, rng)
        low, high = self.space.ends()
        kept, n_kept, n_drawn = [], 0, 0
        while n_kept < count:
            states = draw(max(count, 256), rng)
            is_inside = (states >= low) & (states <= high)
            kept.append(states[is_inside.all(axis=1)])
            n_kept, n_drawn = n_kept + len(kept[-1]), n_drawn + len(states)
            if n_kept < 0.02 * n_drawn:
                i = int(is_inside.mean(axis=0).argmin())
                raise ValueError(
                    f"initial puts {self.state_names[i]!r} outside its limits "
                    f"{self.space.limits[i]}, as at {states[is_inside[:, i].argmin(), i]:g}. "
                    "Change one of the two."
                )
        return np.concatenate(kept)[:count]

    def at_probes(self, expressions: Sequence[Expression]) -> Iterator[Array]:
        """Yield a step's expressions, (E,), at arguments that the transition has accepted."""
        tried = dict(self._scope.probes)
        for each in self.transition.coefficients:
            accepted = each.accepted if each.asks else {}
            tried |= {k: np.resize(v, tried[k].shape) for k, v in accepted.items() if k in tried}
        leaves = [self.h, self.end, *self._scope.leaves(tried)]
        function = Function(make_program(expressions, leaves, []), 16)
        for h in (1e-2, 1.0, 1e-5, 1e3, 1e-9):
            for t, values in zip(tried["t"], np.column_stack(list(tried.values())), strict=True):
                yield function(np.empty((0, 1)), [h, t, *values])[:, 0]

    def varying_coefficients(self, measured: bool) -> list[Coefficient]:
        """Return the coefficients that are followed all along an interval."""
        sensed = self.sensor.integrated_coefficients() if measured else []
        return [*self.transition.coefficients, *sensed]

    def length(self, value: Any) -> Any:
        """Return durations as numbers of the model's time units, and anything else as it is."""
        return as_length(value, self.model.time_unit)

    def spacing(self, dt: Any) -> float | None:
        """Return how far apart rows without times are: the setting `dt`, else the model's step."""
        if dt is None:
            return self.transition.step_length
        return (
            dt if type(dt) is float and 0 < dt < 1e300 else positive_number(self.length(dt), "dt")
        )

    def _inputs_used(self, groups: Iterable[Sequence[Expression]]) -> Any:
        used = set(reachable(expression for group in groups for expression in group))
        return np.array([node in used for node in self.inputs], dtype=bool)

    def takes_arrays(self, own_times: bool) -> bool:
        """Return whether the engine calls Python on whole arrays of trajectories."""
        jumps = self.transition.jumps
        is_drawn_in_python = jumps is not None and jumps.is_drawn_in_python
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
        if (jumps := self.transition.jumps) and jumps.law:
            how = "by scipy, on whole arrays" if jumps.is_drawn_in_python else "in compiled code"
            lines.append(f"{jumps.law.label:{width}}  drawn {how}")
        return "\n".join(lines)
