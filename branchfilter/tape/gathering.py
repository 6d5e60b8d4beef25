"""Keep a big constant matrix as a matrix in a draft: one `LongSum` for each of its rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .graph import LONG, Expression, Node, apply, reachable
from .lookups import LongSum

#: A matrix with fewer entries stays scalar operations, which can be simplified and fused.
_BIG = LONG * LONG


def matrix_product(function: Any, a: NDArray[np.object_], b: NDArray[np.object_]) -> Any:
    """Return what `np.matmul` or `np.dot` gives for two arrays of expressions."""
    if {a.ndim, b.ndim} <= {1, 2} and a.shape[-1] == len(b) >= LONG:
        if _is_big_and_constant(a):
            return _rows_times(a, b.T).reshape(a.shape[:-1] + b.shape[1:])[()]
        if _is_big_and_constant(b):
            return _rows_times(b.T, a).T.reshape(a.shape[:-1] + b.shape[1:])[()]
    return function(a, b)


def _is_big_and_constant(matrix: NDArray[np.object_]) -> bool:
    return matrix.size >= _BIG and Node not in map(type, matrix.flat)


def _rows_times(constants: NDArray[np.object_], vectors: NDArray[np.object_]) -> Any:
    sums = map(LongSum, np.atleast_2d(constants).astype(float))
    listed = np.atleast_2d(vectors).tolist()
    return np.array([[apply(each, *vector) for vector in listed] for each in sums], dtype=object)


def gathered(results: list[Expression]) -> list[Expression]:
    """Return a draft's results with the rows that were added up term by term as long sums.

    ``A.dot(x)``, `np.einsum` and loops come to this. The terms keep their order.
    """
    nodes = reachable(results)
    if len(nodes) < _BIG:
        return results
    uses = Counter([*results, *(operand for node in nodes for operand in node.operands)])
    inner: set[Expression] = set()
    rows: dict[Node, list[tuple[float, Expression]]] = {}
    for node in reversed(nodes):
        if node.operation == "add" and node not in inner:
            terms = [_weighted(term) for term in _terms(node, uses, inner)]
            if sum(weight != 1 for weight, _ in terms) >= LONG:
                rows[node] = terms
    if sum(map(len, rows.values())) < _BIG:
        return results
    new: dict[Expression, Expression] = {}
    for node in nodes:
        if node in rows:
            weights, operands = zip(*rows[node], strict=True)
            new[node] = node.graph.node(LongSum(weights), [new.get(e, e) for e in operands])
        elif not new.keys().isdisjoint(node.operands):
            renewed = [new.get(e, e) for e in node.operands]
            new[node] = node.graph.node(node.operation, renewed, node.detail)
    return [new.get(result, result) for result in results]


def _terms(node: Node, uses: Counter[Expression], inner: set[Expression]) -> Sequence[Expression]:
    """Return the terms of a sum, and put in `inner` the partial sums, which nothing else uses."""
    terms = []
    while True:
        before, term = node.operands
        if not isinstance(before, Node):  # a constant has been moved to the front
            before, term = term, before
        terms.append(term)
        if not (isinstance(before, Node) and before.operation == "add" and uses[before] == 1):
            return [before, *reversed(terms)]
        inner.add(node := before)


def _weighted(term: Expression) -> tuple[float, Expression]:
    if isinstance(term, Node) and term.operation == "multiply":
        weight, rest = term.operands
        if not isinstance(weight, Node):
            return weight, rest
    return 1.0, term
