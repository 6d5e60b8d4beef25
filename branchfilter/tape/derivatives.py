"""Derivatives of expressions: exact on the tape, by central differences across a call to Python."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

from .affine import Gradient, combined
from .graph import Expression, Node, apply, reachable, substitute, total
from .lookups import LongSum, Lookup
from .sparse import Sparse
from .ufuncs import LOGICAL, where

_sqrt, _exp, _log = (partial(apply, name) for name in ("sqrt", "exp", "log"))
_PIECEWISE_CONSTANT = (
    *("sign", "floor", "ceil", "rint", "floor_divide"),
    *("less", "less_equal", "equal", "not_equal"),
)
#: Operations that have a finite value and an infinite derivative at some point.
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
_KNOWN = {*_PARTIALS, "where", "minimum", "maximum", "call"}


def jacobian(
    expressions: Sequence[Expression], variables: Sequence[Node], steps: Sequence[Expression]
) -> list[Sparse]:
    """Return the matrix of first derivatives, a row for each expression.

    `steps`, which must not depend on the variables, are the half-widths of any central differences.
    """
    gradients: dict[Expression, Gradient] = {
        variable: {k: 1.0} for k, variable in enumerate(variables)
    }
    nodes = [
        node
        for node in reachable(expressions)
        if node.operands and not _is_piecewise_constant(node)
    ]
    opaque = [e for e in nodes if not (e.operation in _KNOWN or isinstance(e.operation, LongSum))]

    @cache
    def either_side(k: int) -> dict[Node, tuple[Expression, Expression]]:
        x, step = variables[k], steps[k]
        above, below = (substitute(opaque, {x: x + d}) for d in (step, -step))
        return dict(zip(opaque, zip(above, below, strict=True), strict=True))

    def difference(node: Node, k: int) -> Expression:
        above, below = either_side(k)[node]
        return (above - below) * (0.5 / steps[k])

    for node in nodes:
        if gradients.keys().isdisjoint(node.operands):
            continue
        inner = [gradients.get(operand, {}) for operand in node.operands]
        if isinstance(node.operation, LongSum):
            left, right = node.operation.factors(node.operands)
            k = len(node.operation.table)  # the table is constant
            inner = [gradients.get(factor, {}) for factor in (*right, *left[k:])]
            gradients[node] = combined([*left, *right[k:]], inner)
        elif node.operation == "call":
            gradients[node] = {k: math.nan for own in inner for k in own}  # only the keys are used
        elif node.operation in _KNOWN:
            gradients[node] = _by_rule(node, inner)
        else:
            gradients[node] = {k: difference(node, k) for k in set[int]().union(*inner)}
    return [Sparse(len(variables), sorted(gradients.get(e, {}).items())) for e in expressions]


def _is_piecewise_constant(node: Node) -> bool:
    is_table = isinstance(node.operation, Lookup) and not isinstance(node.operation, LongSum)
    return is_table or node.operation in _PIECEWISE_CONSTANT


def _by_rule(node: Node, inner: list[Gradient]) -> Gradient:
    """Return a node's gradient, given those of its operands."""
    if node.operation in ("where", "minimum", "maximum"):
        first = node.operands[0]
        condition = first if node.operation == "where" else apply("equal", node, first)
        a, b = inner[-2:]
        return {k: where(condition, a.get(k, 0.0), b.get(k, 0.0)) for k in a | b}
    # An unused partial may be NaN, as that of a ** b in b is for a negative a.
    inner = [{k: entry for k, entry in own.items() if entry != 0} for own in inner]
    partials = _PARTIALS[node.operation](node, *node.operands)
    if node.operation not in _STEEP:
        return combined(partials, inner)
    pairs = list(zip(partials, inner, strict=True))
    places = set[int]().union(*inner)
    return {k: total(_chained(p, own[k]) for p, own in pairs if k in own) for k in places}


def _chained(outer: Expression, inner: Expression) -> Expression:
    """Return outer * inner, taking infinity times 0 as 0.

    Elsewhere it stays a product even if `inner` is 0, since second derivatives need that.
    """
    product = outer * inner
    return where(inner, product, where(LOGICAL["isinf"](outer), 0.0, product))
