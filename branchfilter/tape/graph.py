"""Scalar expressions in a graph that shares common parts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .constants import MOST_NODES, Constant, Constants, shapes_tapes
from .lookups import LongSum, Lookup
from .sparse import Sparse
from .traps import refuse_traps

Expression: TypeAlias = "Node | float"
LaneFunction: TypeAlias = Callable[[NDArray[np.float64]], NDArray[np.float64]]

#: Operations without operands. The two kinds of draw are fresh at each run of a program.
LEAVES = ("variable", "constant", "normal", "uniform")
#: The `detail` of arithmetic that has to be done as written, because its result is tested.
EXACT = "exact"
#: From so many products on, their sum is one operation.
LONG = 16


class Callback(Protocol):
    """Python code that a tape calls, for what has no operation of its own."""

    @property
    def n_results(self) -> int:
        """How many values it gives."""

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return a map from (operands, lanes) to (results, lanes).

        `varying` marks the operands that differ from lane to lane.
        """


class PlainCallback(NamedTuple):
    """Calls ``function(*arguments, operands)``. Equal ones share their nodes in a graph."""

    n_results: int
    function: Callable[..., NDArray[np.float64]]
    arguments: tuple[Hashable, ...]

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the same map, whichever operands vary."""
        return partial(self.function, *self.arguments)


class Node:
    """One operation and its operands. Equal expressions are the same object."""

    __slots__ = ("detail", "graph", "index", "operands", "operation")

    def __init__(
        self, graph: Graph, operation: str, operands: tuple[Expression, ...], detail: Any
    ) -> None:
        self.graph = graph
        self.index = len(graph.nodes)
        self.operation = operation
        self.operands = operands
        self.detail = detail

    def __add__(self, other: Expression) -> Expression:
        return apply("add", self, other)

    def __radd__(self, other: Expression) -> Expression:
        return apply("add", other, self)

    def __sub__(self, other: Expression) -> Expression:
        return apply("subtract", self, other)

    def __rsub__(self, other: Expression) -> Expression:
        return apply("subtract", other, self)

    def __mul__(self, other: Expression) -> Expression:
        return apply("multiply", self, other)

    def __rmul__(self, other: Expression) -> Expression:
        return apply("multiply", other, self)

    def __truediv__(self, other: Expression) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Expression) -> Expression:
        return apply("divide", other, self)

    def __neg__(self) -> Expression:
        return apply("negative", self)


class Graph:
    """The nodes of one compiled model. A node's index is greater than its operands'.

    A draft holds a function as it was written: nothing in it is simplified.
    """

    def __init__(self, is_draft: bool = False) -> None:
        self.is_draft = is_draft
        self.nodes: dict[Hashable, Node] = {}
        self.constants = Constants()
        #: In a draft, truth values without which the function would have raised an error.
        self.requirements: list[Node] = []
        #: In a draft, whether NumPy has put a tracer in a plain array of objects.
        self.has_object_arrays = False

    def node(self, operation: str, operands: Sequence[Expression] = (), detail: Any = None) -> Node:
        """Return the node for an operation as it stands, with no simplification."""
        if self.is_draft:
            refuse_traps()
        # hex() tells 0.0 from -0.0, which compare equal.
        key = (operation, detail, *[e if isinstance(e, Node) else e.hex() for e in operands])
        found = self.nodes.get(key)
        if found is None:
            found = self.nodes.setdefault(key, Node(self, operation, tuple(operands), detail))
        return found

    def leaves(self, name: str, count: int, kind: str = "variable") -> list[Node]:
        """Return `count` variables or draws; the same name gives the same ones."""
        return [self.node(kind, detail=(name, k)) for k in range(count)]

    def own_leaves(self, leaves: Iterable[Node]) -> list[Node]:
        """Return its leaves that have the names of another graph's."""
        return [self.node(leaf.operation, (), leaf.detail) for leaf in leaves]

    def is_small(self) -> bool:
        """Return whether it has few nodes, and no big matrix among them."""
        return len(self.nodes) <= MOST_NODES and not any(
            isinstance(node.operation, LongSum) for node in self.nodes.values()
        )

    def number(self, value: float) -> Expression:
        """Return one of a model's numbers, as a replaceable leaf unless it shapes the tapes."""
        return value if shapes_tapes(value) else self.node("constant", (), self.constants.of(value))

    def call(self, callback: Callback, operands: Sequence[Expression]) -> list[Node]:
        """Return the results of a call into Python."""
        call = self.node("call", [_as_expression(e) for e in operands], callback)
        return [self.node("result", [call], k) for k in range(callback.n_results)]


def _as_expression(value: Any) -> Expression:
    return value if isinstance(value, Node) else float(value)


def known_value(expression: Expression) -> float | None:
    """Return the value of a number or a constant, for a check. To build on it, use `pinned`."""
    if not isinstance(expression, Node):
        return expression
    return expression.detail.value if expression.operation == "constant" else None


def pinned(expressions: Sequence[Expression]) -> list[Expression]:
    """Return the expressions with plain numbers for constants. Tapes then serve only these."""
    constants = [node for node in reachable(expressions) if node.operation == "constant"]
    for node in constants:
        node.detail.is_pinned = True
    return substitute(expressions, {node: node.detail.value for node in constants})


def _folded(graph: Graph, operation: str, operands: Sequence[Expression]) -> Expression | None:
    """Return the result of an operation, if all its operands are known."""
    known: list[Constant | float] = []
    for operand in operands:
        if isinstance(operand, Node) and operand.operation != "constant":
            return None
        known.append(operand.detail if isinstance(operand, Node) else operand)
    found = graph.constants.computed(numpy_function(operation), known)
    return found.value if shapes_tapes(found.value) else graph.node("constant", (), found)


def numpy_function(operation: str) -> Callable[..., Any]:
    """Return the NumPy or SciPy function that defines an operation."""
    if isinstance(operation, Lookup):
        return operation.values
    function: Callable[..., Any] = getattr(np, operation, None) or getattr(special, operation)
    return function


def apply(operation: str, *arguments: Expression) -> Expression:
    """Return the expression for an operation, with constants folded and zeros dropped."""
    operands = [e if type(e) is Node else float(e) for e in arguments]  # type: ignore[arg-type]
    for operand in operands:
        if isinstance(operand, Node):
            graph = operand.graph
            break
    else:
        with np.errstate(all="ignore"):
            return float(numpy_function(operation)(*operands))
    if operation in ("add", "multiply") and not isinstance(operands[1], Node):
        # Only constants move. Sorting by index would let rounding depend on what was built before.
        operands.reverse()
    if graph.is_draft:
        match operation, operands:
            # With one node for a * b and b * a, they cancel even under a fused multiply-add.
            case "multiply", [Node(index=first), Node(index=second)] if first > second:
                operands.reverse()
        return graph.node(operation, operands)
    simpler = _folded(graph, operation, operands)
    simpler = _simplified(operation, operands) if simpler is None else simpler
    return graph.node(operation, operands) if simpler is None else simpler


def apply_exactly(operation: str, *operands: Expression) -> Expression:
    """Return the expression for an operation, in a form that no later rewriting changes."""
    if None not in map(known_value, operands):
        return apply(operation, *operands)
    match operation, operands:
        case "power", [x, 2.0]:
            return apply_exactly("multiply", x, x)
        case ("multiply", [1.0, x]) | ("multiply" | "divide" | "power", [x, 1.0]):
            return x
        case "add" | "subtract" | "multiply" | "divide" | "power", (
            [Node(graph=graph), _] | [_, Node(graph=graph)]
        ):
            return graph.node(operation, operands, EXACT)
        case LongSum(), _ if node := next((e for e in operands if isinstance(e, Node)), None):
            return node.graph.node(operation, operands, EXACT)
    return apply(operation, *operands)


def _simplified(operation: str, operands: list[Expression]) -> Expression | None:
    # Dropping 0 * x is what makes a sparse matrix cheap, and shows which terms are absent.
    match operation, operands:
        case ("add", [0.0, x]) | ("subtract", [x, 0.0]):
            return x
        case ("multiply", [1.0, x]) | ("divide", [x, 1.0]):
            return x
        case ("multiply", [0.0, _]) | ("divide", [0.0, _]):
            return 0.0
        case ("multiply", [-1.0, x]) | ("subtract", [0.0, x]):
            return -x
        case "subtract", [a, b] if a is b:
            return 0.0
        case "negative", [Node(operation="negative", operands=(x,))]:
            return x
        case ("add", [a, Node(operation="negative", operands=(b,))]) | (
            "add",
            [Node(operation="negative", operands=(b,)), a],
        ):
            return a - b
        case "where", [float(condition), a, b]:
            return a if condition else b
        case "where", [Node(operation="constant"), a, _]:  # a zero is never a constant node
            return a
        case "where", [_, a, b] if a == b:
            return a
        case "power", [x, float(exponent)] if abs(exponent) <= 32 and (2 * exponent).is_integer():
            return _small_power(x, exponent)
        case "power", [base, x] if _is_positive_fraction(base):
            # A whole base keeps pow, so that 2 ** 3 is exactly 8.
            return apply("exp", apply("log", base) * x)
        case LongSum() as long, _ if float in map(type, operands) or not long.table.all():
            return dot(*long.factors(operands))
    return None


def _is_positive_fraction(value: Expression) -> bool:
    if isinstance(value, Node):
        return value.operation == "constant" and apply("less", 0.0, value) == 1
    return 0 < value < np.inf and not value.is_integer()


def _small_power(x: Expression, exponent: float) -> Expression:
    if exponent < 0:
        return 1.0 / _small_power(x, -exponent)
    if not exponent.is_integer():
        return apply("sqrt", x) * _small_power(x, exponent - 0.5)
    if exponent == 0:
        return 1.0
    root = _small_power(x, exponent // 2)
    return root * root * (x if exponent % 2 else 1.0)


def total(terms: Iterable[Expression]) -> Expression:
    """Return the sum of expressions, from left to right."""
    result: Expression = 0.0
    for term in terms:
        result = result + term
    return result


def dot(left: Sequence[Expression], right: Sequence[Expression]) -> Expression:
    """Return the scalar product of two vectors of expressions."""
    if type(left) is Sparse:
        other = right.entries if type(right) is Sparse else None
        places = [k for k in left.entries if other is None or k in other]
        return dot([left.entries[k] for k in places], [(other or right)[k] for k in places])
    if type(right) is Sparse:
        return dot([left[k] for k in right.entries], [*right.entries.values()])
    if len(left) < LONG:
        return total(a * b for a, b in zip(left, right, strict=True))
    return _long_dot([(a, b) for a, b in zip(left, right, strict=True) if a != 0 and b != 0])


def _long_dot(terms: list[tuple[Expression, Expression]]) -> Expression:
    weights: list[float] = []
    weighted: list[Node] = []
    pairs: list[Node] = []
    constant = 0.0
    for a, b in terms:
        if isinstance(a, Node):
            if isinstance(b, Node):
                pairs += a, b
            else:
                weights.append(b)
                weighted.append(a)
        elif isinstance(b, Node):
            weights.append(a)
            weighted.append(b)
        else:
            constant += a * b
    if len(weighted) + len(pairs) // 2 < LONG:
        return total(a * b for a, b in terms)
    found = apply(LongSum(weights), *weighted, *pairs)
    return found + constant if constant else found


def reachable(expressions: Iterable[Expression]) -> list[Node]:
    """Return every node that the expressions need, operands first."""
    given = expressions.entries.values() if type(expressions) is Sparse else expressions
    found = {e for e in given if isinstance(e, Node)}
    pending = list(found)
    while pending:
        operands = pending.pop().operands
        for operand in () if found.issuperset(operands) else operands:
            if isinstance(operand, Node) and operand not in found:
                found.add(operand)
                pending.append(operand)
    return sorted(found, key=lambda node: node.index)


def draws_among(nodes: Iterable[Node]) -> list[Node]:
    """Return the random draws in a fixed order, normal ones first."""
    draws = (node for node in nodes if node.operation in ("normal", "uniform"))
    return sorted(draws, key=lambda node: (node.operation, node.detail))


def depends_on(expressions: Iterable[Expression], leaves: Iterable[Node]) -> bool:
    """Return whether any of the expressions uses any of the leaves."""
    return not set(leaves).isdisjoint(reachable(expressions))


def dependents(nodes: Iterable[Node], leaves: Iterable[Node]) -> set[Expression]:
    """Return the leaves, and the nodes that use any of them. `nodes` come from `reachable`."""
    found: set[Expression] = set(leaves)
    for node in nodes:
        if not found.isdisjoint(node.operands):
            found.add(node)
    return found


def leaves_read(expressions: Sequence[Expression], leaves: Sequence[Node]) -> list[list[int]]:
    """Return, for each expression, the places of the leaves that it uses."""
    read: dict[Expression, set[int]] = {leaf: {k} for k, leaf in enumerate(leaves)}
    for node in reachable(expressions):
        if parts := [read[e] for e in node.operands if e in read]:
            read[node] = parts[0].union(*parts[1:]) if parts[1:] else parts[0]
    return [sorted(read.get(expression, ())) for expression in expressions]


def substitute(
    expressions: Sequence[Expression], replacements: Mapping[Node, Expression]
) -> list[Expression]:
    """Return the expressions with some of their leaves replaced."""
    new: dict[Expression, Expression] = {}
    changed = new.keys()
    for node in reachable(expressions) if replacements else ():
        if (value := replacements.get(node, node)) is not node:
            new[node] = _as_expression(value)
        elif not changed.isdisjoint(node.operands):
            operands = [new.get(operand, operand) for operand in node.operands]
            if node.operation in ("call", "result"):
                new[node] = node.graph.node(node.operation, operands, node.detail)
            elif node.detail == EXACT:
                new[node] = apply_exactly(node.operation, *operands)
            else:
                new[node] = apply(node.operation, *operands)
    return [new.get(e, e) for e in expressions]
