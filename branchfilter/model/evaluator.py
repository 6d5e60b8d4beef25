"""Put a model's expressions at other states and times, and remember where."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from ..tape.graph import Expression, Node, apply, substitute

if TYPE_CHECKING:
    from .bound import BoundModel

Vector: TypeAlias = Sequence[Expression]
Matrix: TypeAlias = Sequence[Sequence[Expression]]


class Evaluator:
    """Builds the expressions of one tape.

    `visits` lists each (label, replacements) at which a coefficient was used, so that a NaN
    in the finished tape can be traced back to the function and the state that caused it.
    """

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound
        self.visits: list[tuple[str, Mapping[Node, Expression]]] = []

    def vector(
        self,
        label: str,
        template: Vector,
        x: Vector,
        t: Expression,
        others: Mapping[Node, Expression] | None = None,
    ) -> list[Expression]:
        """Return expressions that come from the coefficient `label`, at state x and time t."""
        # A sum of steps may pass the end of the interval by rounding, and a table may end there.
        t = apply("minimum", t, self.bound.end)
        replacements = {
            self.bound.t: t,
            **dict(zip(self.bound.x, x, strict=True)),
            **(others or {}),
        }
        self.visits.append((label, replacements))
        return substitute(template, replacements)

    def matrix(
        self, label: str, template: Matrix, x: Vector, t: Expression
    ) -> list[list[Expression]]:
        """Do as `vector` does, for the rows of a matrix."""
        flat = iter(self.vector(label, [entry for row in template for entry in row], x, t))
        return [[next(flat) for _ in row] for row in template]

    def drift(self, x: Vector, t: Expression) -> list[Expression]:
        """Return the drift, (n,)."""
        return self.vector("drift", self.bound.drift, x, t)

    def diffusion(self, x: Vector, t: Expression) -> list[list[Expression]]:
        """Return the diffusion, (n, s)."""
        return self.matrix("diffusion", self.bound.diffusion, x, t)
