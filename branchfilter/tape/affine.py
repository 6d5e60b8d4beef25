"""Recognise expressions that are linear in the state."""

from __future__ import annotations

from collections.abc import Sequence

from .graph import Expression, Node, apply, reachable


def affine_parts(
    expressions: Sequence[Expression], variables: Sequence[Node]
) -> tuple[list[list[Expression]], list[Expression]] | None:
    """Return A and b, both free of the variables x, if the expressions are A x + b.

    This goes by structure, not by derivatives: sign(x) has none, yet is not constant.
    """
    size = len(variables)
    # A node that depends on the variables maps to its slopes followed by its offset.
    forms: dict[Expression, list[Expression]] = {
        variable: [float(j == k) for j in range(size + 1)] for k, variable in enumerate(variables)
    }

    def form(expression: Expression) -> list[Expression]:
        return forms.get(expression) or [*[0.0] * size, expression]

    for node in reachable(expressions):
        match node.operation, [operand in forms for operand in node.operands]:
            case _, depends if not any(depends):
                continue
            case "add" | "subtract" | "negative", _:
                columns = [form(operand) for operand in node.operands]
            case ("multiply", [True, False] | [False, True]) | ("divide", [True, False]):
                columns = [forms.get(e) or [e] * (size + 1) for e in node.operands]
            case _:
                return None
        forms[node] = [apply(node.operation, *parts) for parts in zip(*columns, strict=True)]
    rows = [form(expression) for expression in expressions]
    return [row[:-1] for row in rows], [row[-1] for row in rows]
