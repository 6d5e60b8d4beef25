"""Find where expressions can change abruptly: the zeros of their switching functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .graph import Expression, Node, apply, dependents, reachable, substitute
from .lookups import Search, Take
from .ufuncs import where

#: Operations that turn where their two operands meet, or where their one operand passes zero.
_AT_A_TIE = ("less", "less_equal", "minimum", "maximum")
_AT_ZERO = ("absolute", "sign", "tanh", "expit", "erf", "erfc", "arctan", "cosh")
#: A square, a norm or a sine that feeds one of these may be the middle of a narrow peak.
_SHARPENING = (*_AT_A_TIE, *_AT_ZERO, "exp", "expm1", "divide", "power", "log", "log1p")


class Switch(NamedTuple):
    """Something turns where `value` passes zero or, if it `repeats`, any whole number.

    The value may be a search in a table, which passes a whole number at each knot.
    """

    value: Node
    repeats: bool = False

    def crossing(self, end: dict[Node, Expression]) -> Expression:
        """Return the share of the way to `end` at which it first turns, or else 1."""
        search = self.value.operation
        before = self.value.operands[0] if isinstance(search, Search) else self.value
        (after,) = substitute([before], end)
        rises = apply("less", before, after)
        if isinstance(search, Search):
            level = apply(Take([-math.inf, *search.table, math.inf]), self.value + rises)
        else:
            level = apply("floor", before) + rises if self.repeats else 0.0
        share = (level - before) / (after - before)
        is_on_the_way = apply("less_equal", 0.0, share) * apply("less", share, 1.0)
        return where(is_on_the_way, share, 1.0)


def switches(expressions: Iterable[Expression], variables: Sequence[Node]) -> list[Switch]:
    """Return the switches that the variables move. Plain polynomials and sines have none."""
    nodes = reachable(expressions)
    moving = dependents(nodes, variables)
    sharpened = set(reachable(e for node in nodes for e in _sharpened_operands(node)))
    found: list[tuple[Expression, bool]] = []
    for node in (node for node in nodes if node in moving):
        match node.operation, node.operands:
            case name, (a, b) if name in _AT_A_TIE:
                found.append((a - b, False))
            case (name, (a,)) if name in _AT_ZERO:
                found.append((a, False))
            case Search(), _:
                found.append((node, True))
            case "copysign", (_, b):
                found.append((b, False))
            case "multiply", (a, b) if a is b and node in sharpened:
                found.append((a, False))
            case "hypot", (a, b) if node in sharpened:
                found += [(a, False), (b, False)]
            case ("sin" | "cos") as name, (a,) if node in sharpened:
                crests = a * (0.5 / math.pi) - (0.25 if name == "sin" else 0.0)
                found += [(crests, True), (crests + 0.5, True)]
            case "floor" | "ceil", (a,):
                found.append((a, True))
            case "rint", (a,):
                found.append((a + 0.5, True))
            case "remainder" | "fmod" | "floor_divide", (a, b):
                found.append((a / b, True))
    moving = dependents(reachable(value for value, _ in found), variables)
    return [
        Switch(value, repeats)
        for value, repeats in dict.fromkeys(found)
        if isinstance(value, Node) and value in moving
    ]


def _sharpened_operands(node: Node) -> Sequence[Expression]:
    if node.operation == "divide":
        return node.operands[1:]
    return node.operands if node.operation in _SHARPENING else ()
