"""A function's operations as they were written, and their copy in a model's graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .constants import shapes_tapes
from .graph import Expression, Node, apply, apply_exactly, numpy_function, reachable
from .lookups import Search
from .ufuncs import COMPARISONS

#: Operations whose result can jump when an operand is off by rounding, is NaN, or is -0.0.
_TESTS = {*COMPARISONS, "sign", "copysign", "floor", "ceil", "rint"}
_TESTS |= {"remainder", "floor_divide", "fmod", "arctan2"}


class Draft(NamedTuple):
    """The `results` of a function of `variables`, in a graph that simplifies nothing."""

    variables: list[Node]
    results: list[Expression]
    is_of_copy: bool = False  # whether the function was traced as a copy; see `constructors.py`

    def is_small(self) -> bool:
        """Return whether it is small enough for its numbers to be replaceable constants."""
        return self.variables[0].graph.is_small()

    def numbers(self) -> list[float]:
        """Return the different numbers in it that do not shape its tapes, in order."""
        operands = [e for node in reachable(self.results) for e in node.operands]
        found = (e for e in [*operands, *self.results] if not isinstance(e, Node))
        return [value for value in dict.fromkeys(found) if not shapes_tapes(value)]

    def form(self) -> Hashable:
        """Return what is the same for two drafts that differ only in their `numbers`."""
        places = {value: k for k, value in enumerate(self.numbers())}

        def name(e: Expression) -> Hashable:
            return e.index if isinstance(e, Node) else (places[e],) if e in places else e.hex()

        nodes = reachable(self.results)
        steps = ((e.index, e.operation, e.detail, *map(name, e.operands)) for e in nodes)
        return len(self.variables), tuple(steps), tuple(map(name, self.results))

    def copied(self, leaves: Sequence[Node]) -> list[Expression]:
        """Return the results in terms of `leaves`, simplified except where they are tested."""
        nodes = [node for node in reachable(self.results) if node.operands]
        tested: set[Expression] = set()
        for node in reversed(nodes):
            if node.operation in _TESTS or node in tested or isinstance(node.operation, Search):
                tested.update(node.operands)
            elif node.operation == "where":
                tested.add(node.operands[0])
        new: dict[Expression, Expression] = dict(zip(self.variables, leaves, strict=True))
        for value in self.numbers() if self.is_small() else ():
            new[value] = leaves[0].graph.number(value)
        for node in nodes:
            operands = [new.get(e, e) for e in node.operands]
            if node in tested:
                new[node] = apply_exactly(node.operation, *operands)
            elif node.operation == "add" and operands[1] == 0.0:  # most terms of a sparse matrix
                new[node] = operands[0]
            else:
                new[node] = apply(node.operation, *operands)
        return [new.get(result, result) for result in self.results]

    def values(
        self, arguments: NDArray[np.float64], factors: Mapping[Node, float] | None = None
    ) -> NDArray[np.float64]:
        """Return the results, (E, N), that NumPy gives for arguments, (V, N).

        `factors` multiply the values of some nodes.
        """
        known: dict[Expression, Any] = dict(zip(self.variables, arguments, strict=True))

        def value(e: Expression) -> Any:
            return known[e] if isinstance(e, Node) else np.full(arguments.shape[1], e)

        for node in reachable(self.results):
            if node.operands:
                factor = factors.get(node, 1.0) if factors else 1.0
                known[node] = factor * numpy_function(node.operation)(*map(value, node.operands))
        return np.array([value(result) for result in self.results])
