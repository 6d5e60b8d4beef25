"""A `LikelihoodSensor`'s `sample` as expressions, so that a whole ensemble can draw from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ..._kernels.runner import evaluate
from ...model.arguments import UserFunction
from ...tape.distributions import Frozen, named_parameters
from ...tape.graph import Node, draws_among, reachable
from ...tape.program import Program, make_program
from ..binding.coefficient import Scope
from ..binding.drawing import DrawingStep
from ..binding.evaluator import Symbols

#: What `sample` may ask for, beside the model's variables.
RANDOMNESS = ("rng", "random_state", "normal", "uniform")
#: For a family of scipy.stats, the generator's method that draws from it at loc=0 and scale=1.
_STANDARD_DRAWS: dict[str, Callable[..., Any]] = {
    "norm": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.random(size),
    "expon": lambda rng, size: rng.standard_exponential(size),
    "laplace": lambda rng, size: rng.standard_exponential(size) - rng.standard_exponential(size),
    "cauchy": lambda rng, size: rng.standard_t(1.0, size),
    "t": lambda rng, size, df: rng.standard_t(df, size),
    "gamma": lambda rng, size, a: rng.standard_gamma(a, size),
    "beta": lambda rng, size, a, b: rng.beta(a, b, size),
    "lognorm": lambda rng, size, s: rng.lognormal(0.0, s, size),
    "poisson": lambda rng, size, mu: rng.poisson(mu, size),
    "bernoulli": lambda rng, size, p: rng.binomial(1, p, size),
    "binom": lambda rng, size, n, p: rng.binomial(n, p, size),
    "nbinom": lambda rng, size, n, p: rng.negative_binomial(n, p, size),
}


class _FromGenerator(UserFunction):
    """`sample`, with all its randomness taken from `rng`."""

    def __init__(self, plain: UserFunction, size: int) -> None:
        vars(self).update(vars(plain))
        self.plain, self.size = plain, size
        self.asks = [*(name for name in plain.asks if name not in RANDOMNESS), "rng"]

    def call(self, variables: Mapping[str, Any], function: Callable[..., Any] | None = None) -> Any:
        rng = variables["rng"]
        fresh = {"normal": rng.standard_normal, "uniform": rng.random}
        given = {name: draw(self.size) for name, draw in fresh.items() if name in self.plain.asks}
        drawn = self.plain.call({**variables, **given, "random_state": rng}, function)
        if not (isinstance(drawn, Frozen) or hasattr(type(drawn), "rvs")):
            return drawn
        family, loc, scale, *shapes = named_parameters(drawn)
        size = np.broadcast_shapes(*map(np.shape, [loc, scale, *shapes]))
        return loc + scale * _STANDARD_DRAWS[family](rng, size, *shapes)


class CompiledSample(DrawingStep):
    """One draw of the measurement.

    It has a graph of its own. Tapes are reused by matching the constants of the model's graph, so
    that graph must not gain any after binding.
    """

    def __init__(self, sample: UserFunction, size: int, scope: Scope) -> None:
        symbols = Symbols.of_size(len(scope.symbols.x))
        self._own = symbols.graph.own_leaves
        variables: dict[str, Any] = {
            name: self._own(nodes) if isinstance(nodes, list) else self._own([nodes])[0]
            for name, nodes in scope.variables.items()
        }
        self._function = _FromGenerator(sample, size)
        scope = replace(scope, symbols=symbols, variables=variables)
        super().__init__("sample", sample.function, scope)

    @classmethod
    def traced(cls, sample: Any, size: int, scope: Scope) -> CompiledSample | None:
        """Return the compiled function, or None if it has to be called for each draw."""
        offered = [*scope.variables, *RANDOMNESS]
        for inputs in dict.fromkeys([tuple(scope.inputs), ()]):
            try:
                function = UserFunction(sample, "sample", offered, scope.params, inputs)
                compiled = cls(function, size, scope)
            except Exception as error:  # calling it for each draw will show any real fault
                if type(error) is TypeError:  # it may pass its keywords on, so try without inputs
                    continue
                break
            return compiled if compiled.shape == (size,) else None
        return None

    def program(self, shared: Sequence[Node], rows: Sequence[Node]) -> Program:
        """Return it as `TapeSource.predictive`: a draw is a mean with no variance."""
        outputs = [*self.expressions, *[0.0] * len(self.expressions)]
        return make_program(outputs, self._own(shared), self._own(rows))

    def draw(self, leaves: Sequence[Node], values: Array, rng: np.random.Generator) -> Array:
        """Return a measurement, (N, m), for each of N values of the model's leaves, (L, N)."""
        kinds: dict[str, Any] = {"normal": rng.standard_normal, "uniform": rng.random}
        draws = draws_among(reachable(self.expressions))
        drawn = [kinds[node.operation](values.shape[1]) for node in draws]
        leaves = [*self._own(leaves), *draws]
        return evaluate(self.expressions, leaves, np.vstack([values, *drawn])).T

    def _bind(self, value: Any) -> None:
        self._bind_traced(self._function)
