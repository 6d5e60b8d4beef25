"""A function that draws from `rng`, turned into expressions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from ...model.arguments import UserFunction, describe
from ...tape.generator import Draw, RecordingGenerator
from ...tape.graph import Expression, Node, reachable, substitute
from ...tape.matrices import Vector
from ...tape.refusals import TracingError
from ...tape.ufuncs import all_of, where
from .coefficient import Coefficient, FailedCall, refusal_reason
from .draws import SELF_CHECKING, Demand, Drawing
from .probes import N_PROBES, is_bug, one_probe, probe_values, try_function
from .recognition import tried
from .seeded import SeededGenerator

#: Operations that give NaN if any operand is.
_KEEP_NAN = {"add", "subtract", "multiply", "divide", "negative", "minimum", "maximum"}
_KEEP_NAN |= {*SELF_CHECKING}
_MOST_NORMALS = 4096


class _WithGenerator(UserFunction):
    """A function that gets, in place of `rng`, the `hidden` variables from which it is made."""

    def __init__(self, plain: UserFunction, hidden: list[str]) -> None:
        vars(self).update(vars(plain))
        self.plain, self.own = plain, [name for name in plain.asks if name != "rng"]
        self.asks = [*self.own, *hidden]

    def describe(self, variables: Mapping[str, Any]) -> str:
        return describe({name: variables[name] for name in self.own})


class _Recorded(_WithGenerator):
    """Gives the next state, and then the arguments of the draws."""

    draws: list[Draw]

    def call(self, variables: Mapping[str, Any], function: Callable[..., Any] | None = None) -> Any:
        rng = RecordingGenerator(variables["rng.draws"])
        state = self.plain.call({**variables, "rng": rng}, function)
        if rng.draws != self.draws:
            raise ValueError("it does not always make the same draws")
        return rng.with_arguments(state)


class _Seeded(_WithGenerator):
    def call(self, variables: Mapping[str, Any], function: Callable[..., Any] | None = None) -> Any:
        rng = SeededGenerator(variables["rng.normal"], variables["rng.seed"])
        state = self.plain.call({**variables, "rng": rng})
        if variables["rng.seed"] == 0 and rng.has_used_seed:  # no uniform draw is ever 0
            raise ValueError(
                "step made other draws than the normal ones that it made on trial, and those "
                'cannot be linearised. Use BranchingFilter with proposal="prior".'
            )
        return RecordingGenerator().with_arguments(state)


class DrawingStep(Coefficient):
    """A `DiscreteModel`'s step. Its `expressions` are the next state, and contain the draws."""

    #: What makes its draws other than normal, or else nothing.
    other_draws = ""
    _demands: tuple[Demand, ...] = ()

    def fault(self, call: FailedCall) -> str | None:
        """Return the message for the first draw that had an impossible argument."""
        for demand in self._demands:
            holds, *values = call.evaluate([demand.holds, *demand.values])
            if not holds:
                given = describe({demand.name: values[0] if len(values) == 1 else values})
                cure = (
                    "Look for a 0 / 0, or the root or logarithm of a negative number"
                    if np.isnan(values).any()
                    else "Correct the formula, or hold it in range with np.clip"
                )
                return (
                    f"step called rng.{demand.method} with {given} {call.place}. That must be "
                    f"{demand.wording}. {cure}; np.where does not keep a draw from being made."
                )
        return None

    def _bind(self, value: Any) -> None:
        scope = self.scope
        offered = [*scope.variables, "rng"]
        function = UserFunction(value, self.label, offered, scope.params)
        if "rng" not in function.asks:
            super()._bind(value)
            return
        full = UserFunction(value, self.label, offered, scope.params, scope.inputs)
        if full.asks != function.asks and self._works(full):
            function = full
        try:
            self._bind_traced(function)
        except Exception as error:  # use a real generator, with which any real error recurs
            self.scope = scope
            self._bind_seeded(function)
            self._refusal = refusal_reason(error.__cause__ or error)
            if RecordingGenerator.__name__ in self._refusal:  # other code did not accept it
                self._refusal = "it hands rng on, as to .rvs(); call rng's own methods"
        self.reads = [name for name in self.reads if name in function.asks]

    def _probe_calls(self, function: UserFunction, make: Callable[[], Any]) -> Iterator[Any]:
        """Yield the generator of each call that works, or raise the first error."""
        probes, errors = self.scope.probes, []
        for index in range(N_PROBES):
            variables = one_probe({name: values.copy() for name, values in probes.items()}, index)
            try:
                function.call(variables | {"rng": (rng := make())})
            except TracingError:
                raise
            except Exception as error:
                errors.append(error)
            else:
                yield rng
        if len(errors) == N_PROBES:
            raise errors[0]

    def _works(self, function: UserFunction) -> bool:
        try:
            next(self._probe_calls(function, lambda: SeededGenerator(np.empty(0), 0.5)))
        except Exception as error:  # it may pass on its keywords, or count them
            if is_bug(error):
                raise
            return False
        return True

    def _bind_traced(self, function: UserFunction) -> None:
        recorded = _Recorded(function, ["rng.draws"])
        recorded.draws = draws = next(self._probe_calls(function, RecordingGenerator)).draws
        results = self.scope.graph.leaves("result", max(sum(each.n_results for each in draws), 1))
        self.scope = self.scope.offering("rng.draws", results, np.rint(probe_values(len(results))))
        trial = tried(recorded, self.scope.probes)
        self.asks, self.accepted = recorded.asks, trial.probes
        self.expressions = self._traced(recorded, trial)
        self._confine()
        n = len(self.expressions) - sum(sum(each.sizes) for each in draws)
        self.expressions = self._with_draws(
            self.expressions[:n], self.expressions[n:], draws, results
        )
        self.asks, self.shape = recorded.own, (n,)

    def _with_draws(
        self, state: Vector, arguments: Vector, draws: list[Draw], results: list[Node]
    ) -> list[Expression]:
        """Put each draw in the place of the variables that stood for its results."""
        drawing, drawn = Drawing(self.scope.graph), dict[Node, Expression]()
        flat, places, made = iter(arguments), iter(results), []
        for draw in draws:
            given = [substitute(list(islice(flat, size)), drawn) for size in draw.sizes]
            values, demands = drawing.draw(draw.method, given)
            drawn |= zip(islice(places, draw.n_results), values, strict=True)
            made.append((draw.method, values[0], demands))
            if not self.other_draws and "normal" not in draw.method:
                self.other_draws = f"rng.{draw.method}"
        state = substitute(state, drawn)
        self._demands = tuple(demand for _, _, demands in made for demand in demands)

        # An impossible argument must show as NaN, even where the draw is only compared.
        showing = set(state)
        for node in reversed(reachable(state)):
            if node in showing and node.operation in _KEEP_NAN:
                showing.update(node.operands)
        holds = dict.fromkeys(
            demand.holds
            for method, value, demands in made
            for demand in demands
            if not (method in SELF_CHECKING and value in showing)
        )
        state[0] = state[0] + where(all_of(*holds), 0.0, math.nan)
        return state

    def _bind_seeded(self, function: UserFunction) -> None:
        rng, graph = np.random.default_rng(0), self.scope.graph
        used = []
        with contextlib.suppress(Exception):  # `try_function` below reports any error
            supply = rng.standard_normal(_MOST_NORMALS)
            calls = self._probe_calls(function, lambda: SeededGenerator(supply, rng.random()))
            used = [(each.n_normals, each.has_used_seed) for each in calls]
        if not used or any(has_used_seed for _, has_used_seed in used):
            self.other_draws = "draws that are not normal"
        size = 1 if self.other_draws else max(1, *(count for count, _ in used))
        normals = graph.leaves("step", size, "normal")
        (seed,) = graph.leaves("chance", 1, "uniform")
        self.scope = self.scope.offering(
            "rng.normal", normals, rng.standard_normal((N_PROBES, size))
        )
        self.scope = self.scope.offering("rng.seed", seed, rng.random(N_PROBES))
        seeded = _Seeded(function, ["rng.normal", "rng.seed"])
        trial = try_function(seeded, self.scope.probes)
        self.asks = self.reads = seeded.asks
        self.accepted = trial.probes
        self._set_fallback(seeded, trial)
        self._confine()
        self.asks = seeded.own
