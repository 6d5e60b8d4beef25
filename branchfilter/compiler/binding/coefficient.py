"""One constant or function of a model, turned into expressions and checked."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._kernels.runner import evaluate
from ...model.arguments import UserFunction, as_numbers
from ...model.state_space import StateSpace
from ...tape.graph import Expression, Graph, Node, depends_on, reachable
from ...tape.matrices import Matrix, Vector, diagonal
from ...tape.refusals import TracingError
from ...tape.tracing import trace
from .domain import on_circle, within_limits
from .evaluator import Symbols, require_few_components
from .fallback import Fallback
from .probes import DRAWN, Trial, as_rows, one_probe, try_function
from .recognition import remember, tried
from .verification import verified

#: The entries of a bigger array stay plain numbers, which a long sum can hold as a table.
_MOST_CONSTANTS = 100


class Path(StrEnum):
    """How a coefficient is computed."""

    CONSTANT = "constant"
    TRACED = "traced and compiled"
    ONCE_A_STEP = "called once a step"
    ON_ARRAYS = "called on whole arrays"
    PER_TRAJECTORY = "called once per trajectory (slow)"


@dataclass
class Scope:
    """What a function may ask for: parameters, and variables with values to try it on."""

    params: Mapping[str, Any]
    symbols: Symbols
    space: StateSpace
    inputs: Sequence[str] = ()
    #: Whether a result may itself be an angle, which gains a turn when the state does.
    may_turn: bool = False
    variables: dict[str, Node | list[Node]] = field(default_factory=dict)
    probes: dict[str, Array] = field(default_factory=dict)

    @property
    def graph(self) -> Graph:
        """The graph of the model's expressions."""
        return self.symbols.graph

    @property
    def x(self) -> list[Node]:
        """The model's own state. In `symbols.x`, parameters that walk come after it."""
        return self.leaves(["x"])

    @property
    def walking(self) -> list[Node]:
        """The parameters of which each trajectory has its own value."""
        return self.symbols.x[len(self.x) :]

    def offering(self, name: str, nodes: Node | list[Node], probes: Array) -> Scope:
        """Return this scope with one more variable."""
        variables = self.variables | {name: nodes}
        return replace(self, variables=variables, probes=self.probes | {name: probes})

    def leaves(self, names: Iterable[str]) -> list[Node]:
        """Return the nodes of the named variables, flattened."""
        groups = [self.variables[name] for name in names]
        return [node for each in groups for node in (each if isinstance(each, list) else [each])]


class Coefficient:
    """A constant or a function as `expressions`, flat, that make up an array of `shape`."""

    expressions: list[Expression]
    shape: tuple[int, ...]
    accepted: dict[str, Array]  # arguments on which a function worked

    def __init__(self, label: str, value: Any, scope: Scope) -> None:
        self.label = label
        self.scope = scope
        self.is_function = callable(value)
        self.asks: list[str] = []
        #: What it asks for and, as far as tracing shows, also uses.
        self.reads: list[str] = []
        self._fallback: Fallback | None = None
        self._refusal = ""
        #: Whether it cannot be traced, and gave one and the same result whenever it was tried.
        self._is_flat = False
        #: Which results are angles, because they follow one of the state.
        self.turning: list[int] = []
        if not self.is_function:
            self._set_constant(as_numbers(value, f"{label} is neither a function nor numbers:"))
            return
        with np.errstate(all="ignore"):
            self._bind(value)

    @property
    def reason(self) -> str:
        """Why it is not compiled, or else nothing."""
        mixing = self._fallback.mixing if self._fallback else ""
        if mixing and not self._refusal.startswith("it branches"):
            return f"{self._refusal}. Also, {mixing}"
        return self._refusal

    def path(self, own_times: bool = False) -> Path:
        """Return how it is computed; `own_times` if each trajectory has a time of its own."""
        if self._fallback is None:
            return Path.TRACED if self.asks else Path.CONSTANT
        own = ("x", *DRAWN, "t" if own_times else None)
        asks = self._fallback.function.asks
        walking = set(self.scope.walking)
        varying = tuple(
            name in own or leaf in walking for name in asks for leaf in self.scope.leaves([name])
        )
        if not any(varying):
            return Path.ONCE_A_STEP
        return Path.ON_ARRAYS if self._fallback.takes_arrays(varying) else Path.PER_TRAJECTORY

    def varies_with_state(self) -> bool:
        """Return whether the state matters to it, as it does not to ``0 * x``."""
        # A function that branches may vary in states at which it was not tried.
        is_flat = self._is_flat and not self._refusal.startswith("it branches")
        return not is_flat and depends_on(self.expressions, self.scope.x)

    def wrong_shape(self, expected: str) -> ValueError:
        """Return the error for a result that does not fit the model."""
        verb = "returned" if self.is_function else "has"
        return ValueError(f"{self.label} {verb} shape {self.shape}, and {expected}.")

    def as_vector(self, size: int, why: str) -> list[Expression]:
        """Return `size` expressions. One constant stands for all of them."""
        if self.shape == (size,) or len(self.expressions) == size == 1:
            return self.expressions
        if self.shape == () and not self.is_function:
            return self.expressions * size
        raise self.wrong_shape(f"({size},) was expected, {why}")

    def as_state(self) -> list[Expression]:
        """Return the expressions of a function that gives a new state."""
        n = len(self.scope.x)
        if len(self.expressions) != n:
            raise self.wrong_shape(
                f"({n},) was expected, since `initial` gives the state {n} component{'s' * (n > 1)}"
            )
        return [*self.expressions, *self.scope.walking]

    def as_factor(self, size: int, why: str) -> Matrix:
        """Return the rows of a matrix given as a number, its diagonal, or in full."""
        if self.shape in ((), (size,)):
            return diagonal(self.expressions if self.shape else self.expressions * size)
        if len(self.shape) == 2 and self.shape[0] == size and self.expressions:
            width = self.shape[1]
            return [self.expressions[i * width : (i + 1) * width] for i in range(size)]
        raise self.wrong_shape(f"a number, ({size},) or ({size}, any) was expected, {why}")

    def _bind(self, value: Any) -> None:
        """Give a function's ``**kwargs`` the inputs, unless they only make it fail or slow."""
        label, scope = self.label, self.scope
        plain = full = UserFunction(value, label, scope.variables, scope.params)
        if scope.inputs:
            full = UserFunction(value, label, scope.variables, scope.params, scope.inputs)
        if full.asks == plain.asks:
            self._set(plain, tried(plain, scope.probes))
            return
        try:
            without = try_function(plain, scope.probes)
        except ValueError:
            self._set(full, try_function(full, scope.probes))
            return
        with contextlib.suppress(ValueError):  # it may pass on its keywords, or count them
            trial = try_function(full, scope.probes)
            self._set(full, trial)
            if self._fallback is None or not np.array_equal(trial.results, without.results, True):
                return
        self._set(plain, without)

    def _set(self, function: UserFunction, trial: Trial) -> None:
        require_few_components(len(np.atleast_1d(trial.results[0])), f"The result of {self.label}")
        self.asks = self.reads = function.asks
        self.accepted, self._fallback, self._refusal = trial.probes, None, ""
        if self.asks:
            self._set_function(function, trial)
            self._confine()
        else:
            self._set_constant(trial.results[0])
        self._is_flat = bool(self._fallback and (trial.results == trial.results[0]).all())

    def _set_constant(self, numbers: Array) -> None:
        if not np.isfinite(numbers).all():
            raise ValueError(f"{self.label} must be finite; it is {numbers.tolist()}.")
        self.shape = numbers.shape
        self.expressions = [*numbers.ravel().tolist()]
        if numbers.size <= _MOST_CONSTANTS:
            self.expressions = [*map(self.scope.graph.number, numbers.ravel().tolist())]

    def _set_function(self, function: UserFunction, trial: Trial) -> None:
        try:
            self.expressions, self.shape = self._traced(function, trial), trial.results.shape[1:]
        except Exception as error:  # it works on numbers, so the tracers are what failed
            self._refusal = refusal_reason(error)
            self._set_fallback(function, trial)

    def _set_fallback(self, function: UserFunction, trial: Trial) -> None:
        self._fallback, self.shape = Fallback(function, trial), trial.results.shape[1:]
        self.expressions = [*self.scope.graph.call(self._fallback, self.scope.leaves(self.asks))]

    def _confine(self) -> None:
        scope, x = self.scope, self.scope.symbols.x
        at_probes = partial(evaluate, leaves=scope.leaves(self.asks), values=as_rows(self.accepted))
        self.expressions, self.turning = on_circle(
            within_limits(self.expressions, x, scope.space),
            [x[i] for i in scope.space.angles],
            at_probes if self._fallback is None else None,
            scope.may_turn,
        )

    def _traced(self, function: UserFunction, trial: Trial) -> list[Expression]:
        leaves = self.scope.leaves(self.asks)
        if (draft := trial.draft) is not None:
            found = draft.copied(leaves)
        else:
            draft = trace(function.function, function.call, one_probe(trial.probes, 0))
            found = verified(draft, leaves, function, trial, self.scope.space)
            remember(function, self.scope.probes, trial, draft)
        used = {node.detail[0] for node in reachable(draft.results) if not node.operands}
        self.reads = [name for name in self.asks if name in used]
        return found


class FailedCall(NamedTuple):
    """A call of a coefficient in a lane where a tape failed, repeated to find the cause."""

    coefficient: Coefficient
    arguments: dict[str, Any]
    result: Array
    step: float  # the length of the lane's step
    evaluate: Callable[[Vector], Array]  # gives other expressions at the same arguments
    place: str  # the row and the arguments, as text for a message


def refusal_reason(error: BaseException) -> str:
    """Return why a function cannot be traced, given the error that tracing met."""
    if isinstance(error, TracingError):
        return str(error)
    first_line = str(error).partition("\n")[0][:100]
    return (
        f"it calls code that needs real numbers ({type(error).__name__}: {first_line}); "
        "use NumPy's arithmetic, ufuncs and np.where"
    )
