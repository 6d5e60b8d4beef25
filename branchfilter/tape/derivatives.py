"""Derivatives of expressions: exact on the tape, by central differences across a call to Python."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from .graph import Expression, Node, apply, reachable, substitute, total
from .lookups import Lookup
from .ufuncs import LOGICAL, where

_sqrt, _exp, _log = (partial(apply, name) for name in ("sqrt", "exp", "log"))
_PIECEWISE_CONSTANT = (
    *("sign", "floor", "ceil", "rint", "floor_divide"),
    *("less", "less_equal", "equal", "not_equal"),
)
#: Operations that have a finite value and an infinite slope at some point.
_STEEP = ("sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh")


def _over_length(a: Expression, b: Expression, length: Expression) -> Sequence[Expression]:
    """Return a and b over a length. At the origin, where no direction is preferred, 0."""
    return where(length, a / length, 0.0), where(length, b / length, 0.0)


#: The partial derivatives of y = operation(operands), given y and the operands.
_PARTIALS: dict[str, Callable[..., Sequence[Expression]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (apply("divide", 1.0, b), -y / b),
    "negative": lambda y, a: (-1.0,),
    "absolute": lambda y, a: (apply("sign", a),),
    "copysign": lambda y, a, b: (apply("sign", a) * apply("sign", y), 0.0),
    "power": lambda y, a, b: (b * apply("power", a, b - 1.0), where(y, y * _log(a), 0.0)),
    "sqrt": lambda y, a: (0.5 / y,),
    "cbrt": lambda y, a: (1.0 / (3.0 * y * y),),
    "hypot": lambda y, a, b: _over_length(a, b, y),
    "remainder": lambda y, a, b: (1.0, apply("rint", (y - a) / b)),
    "fmod": lambda y, a, b: (1.0, apply("rint", (y - a) / b)),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (_exp(a),),
    "expit": lambda y, a: (y * apply("expit", -a),),
    "log": lambda y, a: (1.0 / a,),
    "log1p": lambda y, a: (1.0 / (1.0 + a),),
    "log2": lambda y, a: (1 / math.log(2) / a,),
    "log10": lambda y, a: (1 / math.log(10) / a,),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1.0 + y * y,),
    "arcsin": lambda y, a: (1.0 / _sqrt(1.0 - a * a),),
    "arccos": lambda y, a: (-1.0 / _sqrt(1.0 - a * a),),
    "arctan": lambda y, a: (1.0 / (1.0 + a * a),),
    "arctan2": lambda y, a, b: _over_length(b, -a, a * a + b * b),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1.0 - y * y,),
    "arcsinh": lambda y, a: (1.0 / apply("hypot", a, 1.0),),
    "arccosh": lambda y, a: (1.0 / _sqrt(a * a - 1.0),),
    "arctanh": lambda y, a: (1.0 / (1.0 - a * a),),
    "log_ndtr": lambda y, a: (_exp(-0.5 * (a * a) - y) / math.sqrt(2 * math.pi),),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * _exp(-a * a),),
    "erfc": lambda y, a: (-2 / math.sqrt(math.pi) * _exp(-a * a),),
}


def differentiate(
    expressions: Sequence[Expression], variable: Node, step: Expression
) -> list[Expression]:
    """Return the derivatives with respect to one variable.

    `step`, which must not depend on it, is the half-width of any central difference.
    """
    slopes: dict[Expression, Expression] = {variable: 1.0}
    for node in reachable(expressions):
        is_level = node.operation in _PIECEWISE_CONSTANT or isinstance(node.operation, Lookup)
        if is_level or slopes.keys().isdisjoint(node.operands):
            continue
        inner = [slopes.get(operand, 0.0) for operand in node.operands]
        if node.operation == "call":
            slopes[node] = math.nan  # only marks its results as changing
        elif node.operation == "where":
            slopes[node] = where(node.operands[0], *inner[1:])
        elif node.operation in ("minimum", "maximum"):
            slopes[node] = where(apply("equal", node, node.operands[0]), *inner)
        elif node.operation in _PARTIALS:
            partials = _PARTIALS[node.operation](node, *node.operands)
            # An unused partial may be NaN, as that of a ** b in b is for a negative a.
            pairs = [(p, s) for p, s in zip(partials, inner, strict=True) if s != 0]
            is_steep = node.operation in _STEEP
            slopes[node] = total(_chained(p, s) if is_steep else p * s for p, s in pairs)
        else:
            (above,), (below,) = (
                substitute([node], {variable: variable + d}) for d in (step, -step)
            )
            slopes[node] = (above - below) * (0.5 / step)
    return [slopes.get(expression, 0.0) for expression in expressions]


def _chained(outer: Expression, inner: Expression) -> Expression:
    """Return outer * inner, where an operand at rest outweighs an infinite slope.

    Elsewhere it stays a product even if `inner` is 0, since second derivatives need that.
    """
    product = outer * inner
    return where(inner, product, where(LOGICAL["isinf"](outer), 0.0, product))


def jacobian(
    expressions: Sequence[Expression], variables: Sequence[Node], steps: Sequence[Expression]
) -> list[list[Expression]]:
    """Return the matrix of first derivatives, a row for each expression."""
    columns = [differentiate(expressions, v, d) for v, d in zip(variables, steps, strict=True)]
    return [list(row) for row in zip(*columns, strict=True)]
