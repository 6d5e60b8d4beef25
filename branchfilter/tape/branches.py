"""Read from a function's bytecode whether it branches on the values of some of its variables."""

from __future__ import annotations

import dis
from collections.abc import Sequence
from functools import lru_cache
from types import CodeType

#: Attributes and functions that tell the form of a value and nothing of its numbers.
_FORM = {"shape", "ndim", "size", "dtype", "len", "isinstance", "isscalar", "hasattr", "type"}


@lru_cache(maxsize=1024)
def branches_on(code: CodeType, variables: frozenset[str]) -> bool:
    """Return whether any condition, reached or not, uses what is computed from the variables."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    derived = set(variables)

    def uses_derived(first: int, end: int) -> bool:
        return any(
            not derived.isdisjoint(_loads(steps[k])) and not _asks_form(steps, k, variables)
            for k in range(first, end)
        )

    assignments = _assignments(steps)
    while more := {
        name for name, first, end in assignments if name not in derived and uses_derived(first, end)
    }:
        derived |= more
    return any(
        "_IF_" in step.opname
        and "NONE" not in step.opname
        and uses_derived(_start_of_operand(steps, k), k)
        for k, step in enumerate(steps)
    )


def _locals(step: dis.Instruction, verb: str) -> list[str]:
    """Return the variables that a step loads or stores. Newer Pythons do two in one step."""
    if not any(kind in step.opname for kind in ("_FAST", "_DEREF", "_CLOSURE")):
        return []
    verbs = [word for word in step.opname.split("_") if word in ("LOAD", "STORE")]
    names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
    return [name for word, name in zip(verbs, names, strict=False) if word == verb]


def _loads(step: dis.Instruction) -> list[str]:
    return _locals(step, "LOAD")


def _asks_form(steps: Sequence[dis.Instruction], k: int, variables: frozenset[str]) -> bool:
    # Only of the variables themselves: the size of x[x > 0] does depend on the numbers.
    before, after = steps[k - 1], steps[k + 1]
    is_attribute = after.opname == "LOAD_ATTR" and after.argval in _FORM
    is_argument = before.opname in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD") and (
        before.argval in _FORM
        and (after.opname in ("PRECALL", "CALL") or before.argval in ("isinstance", "hasattr"))
    )
    return variables.issuperset(_loads(steps[k])) and (is_attribute or is_argument)


def _start_of_operand(steps: Sequence[dis.Instruction], end: int) -> int:
    """Return the first of the steps that make the value which is on top of the stack at `end`."""
    height = 0
    for k in reversed(range(end)):
        height += dis.stack_effect(steps[k].opcode, steps[k].arg, jump=False)
        if "JUMP_FORWARD" in steps[k].opname:  # of `a if b else c`, only one side is pushed
            height -= 1
        is_else = k > 0 and steps[k - 1].opname == "JUMP_FORWARD"
        if height > 0 and steps[k].opname != "COPY" and not is_else:
            return k
    return 0


def _assignments(steps: Sequence[dis.Instruction]) -> list[tuple[str, int, int]]:
    """Return each variable that a statement changes, with the range of that statement's steps."""
    found: list[tuple[str, int, int]] = []
    first, has_ended = 0, False
    for k, step in enumerate(steps):
        names = _locals(step, "STORE")
        ends = step.opname.startswith(("STORE_", "POP_TOP", "RETURN_"))
        if has_ended and not ends and not step.opname.startswith("UNPACK"):
            first = k - bool(_loads(steps[k - 1]))
        if ends and not names:
            # out[k] = ..., out.a = ... and out.append(...) all change `out`.
            start = _start_of_operand(steps, k)
            if step.opname == "STORE_SUBSCR":
                is_augmented = steps[k - 1].opname == "SWAP"
                start = first if is_augmented else _start_of_operand(steps, start)
            names = _loads(steps[start])
        found += [(name, first, k) for name in names]
        has_ended = ends and steps[k - 1].opname != "COPY"
    return found
