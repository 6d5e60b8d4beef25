"""Write each run of plain arithmetic in a program as one vector loop, in LLVM's assembly language.

Every formula here rounds exactly as the kernel of the same name in `operations.h` does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from ..tape.program import Address, Bank, Program

#: The time to compile a loop grows faster than its length.
_LONGEST_RUN = 256


class Step(NamedTuple):
    """An instruction. Its operation is empty if it is left to a kernel."""

    operation: str
    operands: tuple[Address, ...]
    results: tuple[Address, ...]


class Layout(NamedTuple):
    """What a loop has to know of the runner that runs it."""

    stride: int  # between rows
    width: int  # of a vector
    rounds_once: bool  # in a * b + c


class _Loop:
    """The text of one function with the signature of the runner's routines."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.vector = layout, f"<{layout.width} x double>"
        self.lines: list[str] = []
        self.values: dict[Address, str] = {}

    def emit(self, text: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def binary(self, name: str, a: str, b: str) -> str:
        return self.emit(f"{name} {self.vector} {a}, {b}")

    def negative(self, a: str) -> str:
        return self.emit(f"fneg {self.vector} {a}")

    def call(self, name: str, *operands: str) -> str:
        listed = ", ".join(f"{self.vector} {operand}" for operand in operands)
        return self.emit(f"call {self.vector} @llvm.{name}.v{self.layout.width}f64({listed})")

    def choose(self, test: str, a: str, b: str, if_true: str, if_false: str) -> str:
        truth = f"<{self.layout.width} x i1> {self.binary(f'fcmp {test}', a, b)}"
        return self.emit(f"select {truth}, {self.vector} {if_true}, {self.vector} {if_false}")

    def extreme(self, test: str, a: str, b: str) -> str:
        return self.choose("uno", a, a, a, self.choose(test, a, b, a, b))

    def multiply_add(self, a: str, b: str, c: str) -> str:
        if self.layout.rounds_once:
            return self.call("fma", a, b, c)
        return self.binary("fadd", self.binary("fmul", a, b), c)

    def load(self, address: Address) -> str:
        if address not in self.values and address[0] == Bank.SHARED:
            number = self.emit(f"load double, ptr {self._pointer(address)}")
            first = self.emit(f"insertelement {self.vector} poison, double {number}, i32 0")
            self.values[address] = self.emit(
                f"shufflevector {self.vector} {first}, {self.vector} poison, "
                f"<{self.layout.width} x i32> zeroinitializer"
            )
        elif address not in self.values:
            pointer = self._pointer(address)
            self.values[address] = self.emit(f"load {self.vector}, ptr {pointer}, align 8")
        return self.values[address]

    def store(self, address: Address) -> None:
        pointer = self._pointer(address)
        self.lines.append(f"store {self.vector} {self.values[address]}, ptr {pointer}, align 8")

    def text(self, name: str) -> str:
        banks = [
            f"%p{k} = getelementptr ptr, ptr %banks, i64 {k}\n%bank{k} = load ptr, ptr %p{k}"
            for k in map(int, Bank)
        ]
        lanes = [f"%at{k} = getelementptr double, ptr %bank{k}, i64 %lane" for k in map(int, Bank)]
        return "\n".join(
            [
                f"define void @{name}(ptr %step, ptr %banks, i32 %count) nounwind {{",
                *("start:", *banks, "%end = sext i32 %count to i64", "br label %loop"),
                *("loop:", "%lane = phi i64 [0, %start], [%next, %loop]", *lanes, *self.lines),
                f"%next = add i64 %lane, {self.layout.width}",
                "%goes_on = icmp slt i64 %next, %end",
                "br i1 %goes_on, label %loop, label %done",
                *("done:", "ret void", "}"),
            ]
        )

    def _pointer(self, address: Address) -> str:
        bank, index = address
        if bank == Bank.SHARED:
            return self.emit(f"getelementptr double, ptr %bank{int(bank)}, i64 {index}")
        offset = index * self.layout.stride
        return self.emit(f"getelementptr double, ptr %at{int(bank)}, i64 {offset}")


_ZERO, _ONE, _MINUS_ONE = "zeroinitializer", "splat (double 1.0)", "splat (double -1.0)"
_INTRINSICS = {"fabs": 1, "sqrt": 1, "floor": 1, "ceil": 1, "rint": 1, "copysign": 2, "fma": 3}
_FORMULAS: dict[str, Callable[..., str]] = {
    "copy": lambda f, a: a,
    "add": lambda f, a, b: f.binary("fadd", a, b),
    "subtract": lambda f, a, b: f.binary("fsub", a, b),
    "subtract_from": lambda f, a, b: f.binary("fsub", b, a),
    "multiply": lambda f, a, b: f.binary("fmul", a, b),
    "divide": lambda f, a, b: f.binary("fdiv", a, b),
    "multiply_add": _Loop.multiply_add,
    "multiply_subtract": lambda f, a, b, c: f.multiply_add(a, b, f.negative(c)),
    "subtract_product": lambda f, a, b, c: f.multiply_add(f.negative(a), b, c),
    "square_multiply_add": lambda f, a, b, c: f.multiply_add(f.binary("fmul", a, a), b, c),
    "negative": _Loop.negative,
    "absolute": lambda f, a: f.call("fabs", a),
    "sqrt": lambda f, a: f.call("sqrt", a),
    "floor": lambda f, a: f.call("floor", a),
    "ceil": lambda f, a: f.call("ceil", a),
    "rint": lambda f, a: f.call("rint", a),
    "copysign": lambda f, a, b: f.call("copysign", a, b),
    "sign": lambda f, a: f.choose("ogt", a, _ZERO, _ONE, f.choose("olt", a, _ZERO, _MINUS_ONE, a)),
    "minimum": lambda f, a, b: f.extreme("olt", a, b),
    "maximum": lambda f, a, b: f.extreme("ogt", a, b),
    "less": lambda f, a, b: f.choose("olt", a, b, _ONE, _ZERO),
    "less_equal": lambda f, a, b: f.choose("ole", a, b, _ONE, _ZERO),
    "equal": lambda f, a, b: f.choose("oeq", a, b, _ONE, _ZERO),
    "not_equal": lambda f, a, b: f.choose("une", a, b, _ONE, _ZERO),
    "where": lambda f, a, b, c: f.choose("une", a, _ZERO, b, c),
}


def plain_steps(program: Program) -> tuple[Step, ...]:
    """Return a program's body, with the operations that cannot be fused left blank."""
    return tuple(
        Step(name if name.partition("_then_")[0] in _FORMULAS else "", (*operands,), (*results,))
        for operation, operands, results in program.body
        for name in [operation if isinstance(operation, str) else ""]
    )


def module_of(body: Sequence[Step], layout: Layout) -> tuple[str, list[tuple[int, str]]]:
    """Return the text, and the steps: each a place in the body, and a loop's name or nothing."""
    vector = f"<{layout.width} x double>"
    parts = [
        f"declare {vector} @llvm.{name}.v{layout.width}f64({', '.join([vector] * size)})"
        for name, size in _INTRINSICS.items()
    ]
    steps = []
    last_uses = _last_uses(body)
    for run in _runs(body):
        name = f"loop{run.start}" if len(run) > 1 else ""
        steps.append((run.start, name))
        if name:
            parts.append(_written(body, run, last_uses, layout).text(name))
    return "\n".join(parts), steps


def _runs(body: Sequence[Step]) -> Iterator[range]:
    for is_plain, group in groupby(range(len(body)), lambda k: bool(body[k].operation)):
        places, size = list(group), _LONGEST_RUN if is_plain else 1
        yield from (range(k, min(k + size, places[-1] + 1)) for k in places[::size])


def _last_uses(body: Sequence[Step]) -> list[int]:
    """Return, for each instruction, the last one that reads its result."""
    found, writers = list(range(len(body))), dict[Address, int]()
    for k, step in enumerate(body):
        for operand in writers.keys() & step.operands:
            found[writers[operand]] = k
        writers.update(dict.fromkeys(step.results, k))
    return found


def _written(body: Sequence[Step], run: range, last_uses: list[int], layout: Layout) -> _Loop:
    loop = _Loop(layout)
    for k in run:
        first, _, second = body[k].operation.partition("_then_")
        operands, (result,) = [loop.load(address) for address in body[k].operands], body[k].results
        if second:
            operands[:2] = [_FORMULAS[first](loop, *operands[:2])]
        loop.values[result] = _FORMULAS[second or first](loop, *operands)
        if result[0] == Bank.OUTPUTS or last_uses[k] >= run.stop:
            loop.store(result)
    return loop
