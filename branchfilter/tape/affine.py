"""Recognise expressions that are linear in the state.

This goes by structure, not by derivatives: sign(x) has none, yet is not constant.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

from .graph import Expression, Node, apply, dependents, dot, reachable
from .lookups import LongSum
from .sparse import Sparse

#: An expression's partial derivatives, by the places of the variables that it uses.
Gradient: TypeAlias = dict[int, Expression]

#: The place of the offset beside an affine expression's gradient.
_OFFSET = -1


def are_affine(expressions: Sequence[Expression], variables: Sequence[Node]) -> list[bool]:
    """Return, for each expression, whether it is A x + b."""
    nodes = reachable(expressions)
    moving = dependents(nodes, variables)
    nonlinear = dependents(nodes, (e for e in nodes if e in moving and not _is_linear(e, moving)))
    return [expression not in nonlinear for expression in expressions]


def _is_linear(node: Node, moving: set[Expression]) -> bool:
    """Return whether the node is linear in those of its operands that move."""
    match node.operation, node.operands:
        case ("add" | "subtract" | "negative", _) | (_, ()):
            return True
        case "multiply", (a, b):
            return not (a in moving and b in moving)
        case "divide", (_, b):
            return b not in moving
        case LongSum() as long, operands:
            pairs = operands[len(long.table) :]
            return not any(map(moving.issuperset, zip(pairs[::2], pairs[1::2], strict=True)))
    return False


def affine_parts(
    expressions: Sequence[Expression], variables: Sequence[Node]
) -> tuple[list[Sparse], list[Expression]] | None:
    """Return A and b, both free of the variables x, if the expressions are A x + b."""
    nodes = reachable(expressions)
    moving = dependents(nodes, variables)
    nodes = [node for node in nodes if node in moving and node.operands]
    if not all(_is_linear(node, moving) for node in nodes):
        return None
    forms: dict[Expression, Gradient] = {variable: {k: 1.0} for k, variable in enumerate(variables)}

    def form(expression: Expression) -> Gradient:
        return forms[expression] if expression in moving else {_OFFSET: expression}

    for node in nodes:
        match node.operation, node.operands:
            case "divide", (a, b):
                forms[node] = {k: apply("divide", part, b) for k, part in forms[a].items()}
            case "add" | "subtract" | "negative" as name, operands:
                signs = {"add": (1.0, 1.0), "subtract": (1.0, -1.0), "negative": (-1.0,)}[name]
                forms[node] = combined(signs, [form(operand) for operand in operands])
            case name, operands:
                factors = name.factors(operands) if isinstance(name, LongSum) else zip(operands)
                terms = [(b, a) if a in moving else (a, b) for a, b in zip(*factors, strict=True)]
                forms[node] = combined([a for a, _ in terms], [form(b) for _, b in terms])
    rows = [dict(form(expression)) for expression in expressions]
    offsets = [row.pop(_OFFSET, 0.0) for row in rows]
    return [Sparse(len(variables), sorted(row.items())) for row in rows], offsets


def combined(factors: Sequence[Expression], gradients: Sequence[Gradient]) -> Gradient:
    """Return the sum of each factor times its gradient. Absent entries cost nothing."""
    terms: defaultdict[int, list[Expression]] = defaultdict(list)
    for factor, own in zip(factors, gradients, strict=True):
        for place, entry in own.items():
            terms[place] += factor, entry
    sums = ((k, e[0] * e[1] if len(e) == 2 else dot(e[::2], e[1::2])) for k, e in terms.items())
    return {place: value for place, value in sums if value != 0}
