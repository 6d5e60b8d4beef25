"""Turn expressions into the two instruction lists that the runner executes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from .constants import Constant
from .graph import LEAVES, Expression, LaneFunction, Node, dependents, draws_among
from .simplify import simplified


class Bank(IntEnum):
    """Where an operand lives. A shared slot is one number; the rest are rows of lanes."""

    SHARED = 0
    ROWS = 1
    DRAWS = 2
    OUTPUTS = 3
    SCRATCH = 4


Address: TypeAlias = tuple[Bank, int]
_Steps: TypeAlias = dict[Any, tuple[str, tuple[Expression, ...]]]

_ARITHMETIC = ("add", "subtract", "multiply")
#: For an operation, those that a kernel can do just before it.
_PAIRS = {
    **dict.fromkeys(_ARITHMETIC, _ARITHMETIC),
    **dict.fromkeys(("minimum", "maximum"), ("minimum", "maximum")),
}


class Instruction(NamedTuple):
    """One kernel, given by name, or one call into Python."""

    operation: str | LaneFunction
    operands: list[Address]
    results: list[Address]


@dataclass
class Program:
    """A tape ready to run.

    The `prelude` fills the shared slots, once for all lanes; the `body` runs on each block.
    """

    shared: Sequence[Node]
    rows: Sequence[Node]
    n_outputs: int
    draws: list[Node] = field(default_factory=list)  # normal ones first
    slots: list[float] = field(default_factory=list)  # `shared` first; constants are filled in
    prelude: list[Instruction] = field(default_factory=list)
    body: list[Instruction] = field(default_factory=list)
    n_scratch: int = 0
    constants: dict[int, Constant] = field(default_factory=dict)  # by slot


def make_program(
    outputs: Sequence[Expression],
    shared: Sequence[Node],
    rows: Sequence[Node],
    inexact: Collection[Expression] = (),
) -> Program:
    """Return the program that computes `outputs`.

    `shared` are the variables that all lanes have in common; `rows` differ by lane. `inexact` are
    the outputs whose last digit does not matter.
    """
    return _Assembler(simplified(outputs, rows, inexact), shared, rows).program


def _depth_first(outputs: Sequence[Expression]) -> list[Node]:
    """Return the nodes, each just before its first use, so that few rows are in use at once."""
    order: dict[Node, None] = {}
    pending = [(e, False) for e in reversed(outputs) if isinstance(e, Node)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            order[node] = None
        elif node not in order:
            pending.append((node, True))
            pending += [(e, False) for e in reversed(node.operands) if isinstance(e, Node)]
    return list(order)


class _Assembler:
    def __init__(
        self, outputs: Sequence[Expression], shared: Sequence[Node], rows: Sequence[Node]
    ) -> None:
        nodes = _depth_first(outputs)
        draws = draws_among({*nodes} - {*rows})
        self.program = Program(shared, rows, len(outputs), draws, [0.0] * len(shared))
        self.addresses: dict[Node | str, Address] = {}
        for bank, leaves in ((Bank.SHARED, shared), (Bank.ROWS, rows), (Bank.DRAWS, draws)):
            self.addresses.update({leaf: (bank, k) for k, leaf in enumerate(leaves)})
        for node in (node for node in nodes if node.operation == "constant"):
            _, slot = self.addresses[node] = self._new_slot(node.detail.value)
            self.program.constants[slot] = node.detail
        self.varying = dependents(nodes, [*rows, *draws])
        self.output_rows = {output: k for k, output in enumerate(outputs)}
        self.free_scratch: list[int] = []
        self.uses = Counter([*outputs, *(operand for node in nodes for operand in node.operands)])

        steps: _Steps = {node: (node.operation, node.operands) for node in nodes}
        for node in nodes:
            self._fold_product(node, steps)
        for node in nodes:
            self._pair(node, steps)
        for node, (operation, operands) in steps.items():
            if operation not in (*LEAVES, "result"):
                self._emit(node, operation, operands)
        for k, output in enumerate(outputs):
            if (source := self._address(output)) != (Bank.OUTPUTS, k):
                self.program.body.append(Instruction("copy", [source], [(Bank.OUTPUTS, k)]))

    def _fold_product(self, node: Node, steps: _Steps) -> None:
        """Fold a product that is used only here into the sum or difference that uses it."""
        names = {
            "add": ("multiply_add", "multiply_add"),
            "subtract": ("multiply_subtract", "subtract_product"),
        }.get(node.operation, ())
        for side, name in enumerate(names):
            if factors := self._take_product(node.operands[side], steps):
                steps[node] = (name, (*factors, node.operands[1 - side]))
                for k, factor in enumerate(factors if node.operation == "add" else ()):
                    is_square = isinstance(factor, Node) and len(set(factor.operands)) == 1
                    if is_square and (square := self._take_product(factor, steps)):
                        self.uses[square[0]] -= 1
                        operands = (square[0], factors[1 - k], node.operands[1 - side])
                        steps[node] = ("square_multiply_add", operands)
                        break
                return

    def _pair(self, node: Node, steps: _Steps) -> None:
        """Do an operation, and one whose result is used only there, in one loop. No bit changes."""
        outer, operands = steps.get(node, ("", ()))
        for side, inner in enumerate(operands if outer in _PAIRS else ()):
            is_own = inner in self.varying and self.uses[inner] == 1
            # The order of a minimum's operands decides between 0.0 and -0.0.
            if is_own and steps[inner][0] in _PAIRS[outer] and (side == 0 or outer in _ARITHMETIC):
                first, given = steps.pop(inner)
                second = "subtract_from" if side and outer == "subtract" else outer
                steps[node] = (f"{first}_then_{second}", (*given, operands[1 - side]))
                return

    def _take_product(self, node: Expression, steps: _Steps) -> tuple[Expression, ...]:
        """Drop a product that has only one use, and return its factors."""
        is_product = isinstance(node, Node) and (node.operation, node.detail) == ("multiply", None)
        if is_product and node in self.varying and self.uses[node] == 1:
            return steps.pop(node)[1]
        return ()

    def _emit(self, node: Node, operation: str, operands: tuple[Expression, ...]) -> None:
        varies = node in self.varying
        sources = [self._address(operand) for operand in operands]
        results = [node]
        kernel: str | LaneFunction = operation
        if operation == "call":
            kernel = node.detail.for_lanes(tuple(e in self.varying for e in operands))
            results = node.graph.call(node.detail, operands)
        # Results get their places before operands give theirs up: kernels assume no overlap.
        targets = [self._place(result, varies) for result in results]
        (self.program.body if varies else self.program.prelude).append(
            Instruction(kernel, sources, targets)
        )
        for operand, (bank, index) in zip(operands, sources, strict=True):
            self.uses[operand] -= 1
            if bank == Bank.SCRATCH and not self.uses[operand]:
                self.free_scratch.append(index)

    def _place(self, node: Node, varies: bool) -> Address:
        if not varies:
            address = self._new_slot(0.0)
        elif node in self.output_rows:
            address = (Bank.OUTPUTS, self.output_rows[node])
        elif self.free_scratch:
            address = (Bank.SCRATCH, self.free_scratch.pop())
        else:
            address = (Bank.SCRATCH, self.program.n_scratch)
            self.program.n_scratch += 1
        self.addresses[node] = address
        return address

    def _new_slot(self, value: float) -> Address:
        self.program.slots.append(value)
        return (Bank.SHARED, len(self.program.slots) - 1)

    def _address(self, expression: Expression) -> Address:
        if isinstance(expression, Node):
            return self.addresses[expression]
        key = float(expression).hex()
        if key not in self.addresses:
            self.addresses[key] = self._new_slot(expression)
        return self.addresses[key]
