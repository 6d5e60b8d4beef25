"""Rewrite expressions so that less is left to do for each lane."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from .graph import EXACT, Expression, Node, apply, dependents, draws_among, reachable
from .ufuncs import COMPARISONS

#: Operations that give a truth value if their last two operands are truth values.
_KEEP_TRUTH = ("multiply", "minimum", "maximum", "where")
#: Operations whose result does not jump with an operand's last digit, apart from where's test.
_SMOOTH = {
    *("add", "subtract", "multiply", "divide", "negative", "absolute", "minimum", "maximum"),
    *("sqrt", "power", "exp", "expm1", "expit", "log", "log1p"),
    *("sin", "cos", "tanh", "erf", "erfc", "where"),
}


def simplified(
    outputs: Sequence[Expression], rows: Sequence[Node], inexact: Collection[Expression] = ()
) -> list[Expression]:
    """Return the outputs with shared factors gathered, and without needless tests.

    Division by a shared number becomes a product too, if only `inexact` outputs can show that:
    49 * (1 / 49) is no whole number.
    """
    nodes = reachable(outputs)
    varying = dependents(nodes, [*rows, *draws_among(nodes)])
    sensitive = _sensitive_to_rounding(nodes, {*outputs} - {*inexact})
    new: dict[Expression, Expression] = {}
    scaled: dict[Expression, tuple[Expression, Expression]] = {}  # as (shared factor, the rest)
    truths: set[Expression] = {0.0, 1.0}
    for node in (node for node in nodes if node in varying):
        operands = [new.get(operand, operand) for operand in node.operands]
        if found := _shared_factor(node, varying, node in sensitive):
            factor, own = found
            inner, rest = scaled.get(own, (1.0, new.get(own, own)))
            scaled[node] = (factor * inner, rest)
            new[node] = factor * inner * rest
        elif (plain := _without_test(node.operation, operands, truths)) is not None:
            new[node] = plain
        elif operands != list(node.operands):
            new[node] = node.graph.node(node.operation, operands, node.detail)
        keeps_truth = node.operation in _KEEP_TRUTH and truths.issuperset(operands[-2:])
        if keeps_truth or node.operation in COMPARISONS:
            truths.add(new.get(node, node))
    return [new.get(output, output) for output in outputs]


def _sensitive_to_rounding(nodes: Sequence[Node], outputs: set[Expression]) -> set[Expression]:
    """Return the nodes whose last digit may decide a test, or shows in one of the outputs."""
    found = set(outputs)
    for node in reversed(nodes):
        if node in found or node.operation not in _SMOOTH:
            found.update(node.operands)
        elif node.operation == "where":
            found.add(node.operands[0])
    return found


def _shared_factor(
    node: Node, varying: set[Expression], is_sensitive: bool
) -> tuple[Expression, Expression] | None:
    """Return a and x if the node may be computed as a * x, with an a that all lanes share."""
    if node.detail == EXACT:
        return None
    match node.operation, node.operands:
        case "negative", (x,):
            return -1.0, x
        case "multiply", (a, x) if a not in varying:
            return a, x
        case "multiply", (x, a) if a not in varying:
            return a, x
        case "divide", (x, a) if a not in varying and (not is_sensitive or _is_power_of_two(a)):
            return apply("divide", 1.0, a), x
    return None


def _is_power_of_two(value: Expression) -> bool:
    return isinstance(value, float) and abs(math.frexp(value)[0]) == 0.5 and abs(value) > 1e-300


def _without_test(
    operation: str, operands: list[Expression], truths: set[Expression]
) -> Expression | None:
    match operation, operands:
        case "not_equal", [Node() as x, 0.0] if x in truths:
            return x
        case "where", [Node(operation="not_equal", operands=(Node() as x, 0.0)), a, b]:
            return x.graph.node("where", [x, a, b])
        case "where", [Node(operation="equal", operands=(Node() as x, 0.0)), a, b]:
            return x.graph.node("where", [x, b, a])
    return None
