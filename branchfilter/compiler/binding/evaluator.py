"""Put a model's expressions at other states and times, and remember where."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from ...tape.graph import Expression, Graph, Node, apply, substitute
from ...tape.matrices import Matrix, Vector, held_entries, refilled

#: A state or a measurement of this size takes some minutes and gigabytes to compile.
_MOST_COMPONENTS = 100_000


def require_few_components(size: int, name: str) -> None:
    """Refuse a vector that is too long to compile."""
    if size > _MOST_COMPONENTS:
        raise ValueError(
            f"{name} has {size:,} components, past the limit of {_MOST_COMPONENTS:,}. Use a "
            "coarser grid, or average neighbouring components."
        )


class Symbols(NamedTuple):
    """The variables that every model's expressions are written in."""

    graph: Graph
    t: Node
    h: Node  # the length of a step; at a measurement, of its interval
    end: Node  # of the interval
    x: list[Node]

    @classmethod
    def of_size(cls, n_states: int) -> Symbols:
        """Return the symbols of a new graph."""
        require_few_components(n_states, "The state")
        graph = Graph()
        t, h, end = graph.leaves("time", 3)
        return cls(graph, t, h, end, graph.leaves("x", n_states))


class Evaluator:
    """Builds the expressions of one tape.

    `visits` lists each (label, replacements) at which a coefficient was used, so that a NaN
    in the finished tape can be traced back to the function and the state that caused it.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.graph, self.t, self.h, self.end, self.x = symbols
        self.visits: list[tuple[str, Mapping[Node, Expression]]] = []

    def vector(self, label: str, template: Vector, x: Vector, t: Expression) -> list[Expression]:
        """Return expressions that come from the coefficient `label`, at state x and time t."""
        # A sum of steps may pass the end of the interval by rounding, and a table may end there.
        t = apply("minimum", t, self.end)
        replacements = {self.t: t, **dict(zip(self.x, x, strict=True))}
        self.visits.append((label, replacements))
        return substitute(template, replacements)

    def matrix(self, label: str, template: Matrix, x: Vector, t: Expression) -> Matrix:
        """Do as `vector` does, for the rows of a matrix."""
        return refilled(template, self.vector(label, held_entries(template), x, t))


#: Gives, at a state and a time, the values that have to be integrated along a trajectory.
Integrands: TypeAlias = Callable[[Evaluator, Vector, Expression], list[Expression]]


def no_integrands(at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
    """Return nothing to integrate."""
    return []
