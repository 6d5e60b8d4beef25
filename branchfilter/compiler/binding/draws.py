"""Each method of `rng` as expressions in fresh normal and uniform draws.

The kernels `poisson`, `binomial` and `log_gamma_draw` each take a uniform as their last operand.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from ...tape.graph import Expression, Graph, apply, dot, total
from ...tape.matrices import Matrix, Vector, cholesky, gram
from ...tape.ufuncs import all_of, where
from .domain import clipped


class Demand(NamedTuple):
    """What an argument of a draw has to be. `holds` is its truth."""

    method: str
    name: str
    values: Vector
    wording: str
    holds: Expression


def _between(low: Expression, value: Expression, high: Expression) -> Expression:
    return apply("less_equal", low, value) * apply("less_equal", value, high)


_Rule = tuple[str, Callable[[Expression], Expression]]
_ANY: _Rule = ("", lambda value: 1.0)
_NOT_NEGATIVE: _Rule = ("0 or more", lambda value: apply("less_equal", 0.0, value))
_COUNT: _Rule = ("finite, and 0 or more", lambda value: _between(0.0, value, 1e300))
_POSITIVE: _Rule = ("finite, and above 0", lambda value: _between(5e-324, value, 1e300))
_CHANCE: _Rule = ("from 0 to 1", lambda value: _between(0.0, value, 1.0))
_SOME_CHANCE: _Rule = ("above 0, and at most 1", lambda value: _between(5e-324, value, 1.0))

#: For each method that draws one number, its arguments.
_RULES: dict[str, dict[str, _Rule]] = {
    "normal": {"loc": _ANY, "scale": _NOT_NEGATIVE},
    "lognormal": {"mean": _ANY, "sigma": _NOT_NEGATIVE},
    "uniform": {"low": _ANY, "high": _ANY},
    "exponential": {"scale": _NOT_NEGATIVE},
    "standard_t": {"df": _POSITIVE},
    "gamma": {"shape": _COUNT, "scale": _NOT_NEGATIVE},
    "beta": {"a": _POSITIVE, "b": _POSITIVE},
    "poisson": {"lam": _COUNT},
    "binomial": {"n": _COUNT, "p": _CHANCE},
    "negative_binomial": {"n": _POSITIVE, "p": _SOME_CHANCE},
}
#: These give NaN by themselves for any impossible argument.
SELF_CHECKING = ("poisson", "binomial")


class Drawing:
    """Makes the draws of one step, each from leaves of its own."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._counter = graph, itertools.count()
        self._demands: list[Demand] = []

    def draw(self, method: str, arguments: Matrix) -> tuple[Vector, list[Demand]]:
        """Return a draw's results, and what its arguments have to be."""
        self._demands = []
        if method not in _RULES:
            return getattr(self, f"_{method}")(*arguments), self._demands
        for (name, (wording, test)), values in zip(_RULES[method].items(), arguments, strict=True):
            self._demands.append(Demand(method, name, values, wording, test(values[0])))
        return [getattr(self, f"_{method}")(*(each[0] for each in arguments))], self._demands

    def _fresh(self, kind: str) -> Expression:
        name = "step" if kind == "normal" else "chance"
        return self._graph.node(kind, detail=(name, next(self._counter)))

    def _log_gamma(self, shape: Expression) -> Expression:
        return apply("log_gamma_draw", shape, self._fresh("uniform"))

    def _normal(self, loc: Expression, scale: Expression) -> Expression:
        return loc + scale * self._fresh("normal")

    def _lognormal(self, mean: Expression, sigma: Expression) -> Expression:
        return apply("exp", self._normal(mean, sigma))

    def _uniform(self, low: Expression, high: Expression) -> Expression:
        holds = apply("less_equal", low, high)
        self._demands.append(Demand("uniform", "[low, high]", [low, high], "in order", holds))
        return low + (high - low) * self._fresh("uniform")

    def _exponential(self, scale: Expression) -> Expression:
        return -scale * apply("log", self._fresh("uniform"))

    def _standard_t(self, df: Expression) -> Expression:
        return self._normal(
            0.0, apply("sqrt", 0.5 * df) * apply("exp", -0.5 * self._log_gamma(0.5 * df))
        )

    def _gamma(self, shape: Expression, scale: Expression) -> Expression:
        return scale * apply("exp", self._log_gamma(shape))

    def _beta(self, a: Expression, b: Expression) -> Expression:
        return apply("expit", self._log_gamma(a) - self._log_gamma(b))

    def _poisson(self, lam: Expression) -> Expression:
        return apply("poisson", lam, self._fresh("uniform"))

    def _binomial(self, n: Expression, p: Expression) -> Expression:
        return apply("binomial", n, p, self._fresh("uniform"))

    def _negative_binomial(self, n: Expression, p: Expression) -> Expression:
        return self._poisson(self._gamma(n, apply("divide", 1.0 - p, p)))

    def _multivariate_normal(self, mean: Vector, flat: Vector) -> Vector:
        n = len(mean)
        factor = cholesky([flat[i * n : i * n + i + 1] for i in range(n)], semidefinite=True)
        # A matrix that is no covariance differs from the square of its factor.
        sizes = [apply("sqrt", flat[i * n + i]) for i in range(n)]
        square = gram([[*row, *[0.0] * (n - len(row))] for row in factor])
        holds = all_of(
            *(
                apply(
                    "less_equal",
                    apply("absolute", flat[i * n + j] - square[i][j]),
                    1e-6 * sizes[i] * sizes[j],
                )
                for i, j in itertools.product(range(n), repeat=2)
            )
        )
        wording = "symmetric and positive semi-definite"
        self._demands.append(Demand("multivariate_normal", "cov", flat, wording, holds))
        normals = [self._fresh("normal") for _ in mean]
        return [
            centre + dot(row, normals[: len(row)]) for centre, row in zip(mean, factor, strict=True)
        ]

    def _multinomial(self, count: Vector, chances: Vector) -> Vector:
        # As in NumPy, the last chance is whatever the others leave.
        holds = all_of(
            *map(_CHANCE[1], chances), apply("less_equal", total(chances[:-1]), 1 + 1e-12)
        )
        self._demands += [
            Demand("multinomial", "n", count, _COUNT[0], _COUNT[1](count[0])),
            Demand("multinomial", "pvals", chances, "from 0 to 1, and add up to 1", holds),
        ]
        left, results = apply("floor", count[0]), []
        rest: Expression = 1.0
        for chance in chances[:-1]:
            share = apply("divide", chance, apply("maximum", rest, 1e-300))
            results.append(self._binomial(left, clipped(share, -math.inf, 1.0)))
            left, rest = left - results[-1], rest - chance
        return [*results, left]

    def _choice(self, flat: Vector, chances: Vector) -> Vector:
        summed = total(chances)
        holds = all_of(*map(_NOT_NEGATIVE[1], chances), _between(1 - 1.5e-8, summed, 1 + 1.5e-8))
        self._demands.append(Demand("choice", "p", chances, "0 or more, and add up to 1", holds))
        width, level = len(flat) // len(chances), summed * self._fresh("uniform")
        chosen = flat[:width]
        for k, below in enumerate(itertools.accumulate(chances[:-1]), 1):
            is_past = apply("less_equal", below, level)
            pairs = zip(flat[k * width : (k + 1) * width], chosen, strict=True)
            chosen = [where(is_past, new, old) for new, old in pairs]
        return chosen
