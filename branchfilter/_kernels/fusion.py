"""Compile a tape's runs of plain arithmetic with llvmlite, once the work done has paid for that."""

from __future__ import annotations

import os
import threading
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, NamedTuple

from ..exceptions import SlowFunctionWarning, warn
from ..tape.program import Program
from .loops import Layout, Step, module_of, plain_steps

#: Fused loops take a multiple of this many lanes.
LANES = 16
#: Two registers at a time, so that a long chain of dependent results leaves no unit idle.
_WIDTHS = {"avx512": 16, "avx2": 8}

# Rough costs in seconds: a kernel for each lane, loading LLVM, a module, and each instruction.
_KERNEL, _LOADING, _MODULE, _INSTRUCTION = 2e-10, 0.1, 0.005, 3e-4


class Code(NamedTuple):
    """A body as steps: each the place of an instruction in it, and a loop's address or else 0."""

    steps: list[tuple[int, int]]
    engine: Any  # it owns the loops


@dataclass
class _Account:
    """What all runners with one body have spent in kernels that a fused loop would replace."""

    seconds: float = 0.0
    code: Code | None = None


class _Compiler:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.llvm: Any = None
        #: Why nothing is fused, or else nothing.
        self.hindrance = ""
        if os.environ.get("BRANCHFILTER_FUSED", "").strip().lower() in ("0", "no", "off", "false"):
            self.hindrance = "BRANCHFILTER_FUSED turns them off"
        elif find_spec("llvmlite") is None:
            self.hindrance = "they need the extra branchfilter[fused]"

    def cost(self, n_instructions: int) -> float:
        return _LOADING * (self.llvm is None) + _MODULE + _INSTRUCTION * n_instructions

    def compiled(self, body: tuple[Step, ...], layout: Layout) -> Code | None:
        # No thread waits for another's turn.
        if not self.lock.acquire(blocking=False):
            return None
        try:
            return self._compiled(body, layout)
        except Exception as error:  # the kernels give the same results
            self.hindrance = f"llvmlite failed: {error}"
            return None
        finally:
            self.lock.release()

    def _compiled(self, body: tuple[Step, ...], layout: Layout) -> Code:
        from llvmlite import binding as llvm

        if self.llvm is None:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            llvm.check_jit_execution()
            self.llvm = llvm
        text, names = module_of(body, layout)
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        # In the global context: the garbage collector might free another before its engine.
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
        return Code([(k, engine.get_function_address(n) if n else 0) for k, n in names], engine)


_compiler = _Compiler()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the midst of its work
    os.register_at_fork(
        before=_compiler.lock.acquire,
        after_in_parent=_compiler.lock.release,
        after_in_child=_compiler.lock.release,
    )


@lru_cache(maxsize=128)
def _account(body: tuple[Step, ...], layout: Layout) -> _Account:
    return _Account()


class Request:
    """One runner's wish for fused loops. Constants lie in slots, so new values need no others."""

    def __init__(
        self, program: Program, stride: int, instruction_set: str, rounds_once: bool
    ) -> None:
        self._body = () if _compiler.hindrance else plain_steps(program)
        self._layout = Layout(stride, _WIDTHS.get(instruction_set, 4), rounds_once)
        self._n_plain = sum(bool(step.operation) for step in self._body)
        self._account = _account(self._body, self._layout)

    def after(self, lanes: float) -> Code | None:
        """Note that so many more lanes have been run, and return the loops if they are due."""
        account = self._account
        if _compiler.hindrance or self._n_plain < 2:
            return None
        account.seconds += lanes * self._n_plain * _KERNEL
        if account.code is None and account.seconds >= _compiler.cost(self._n_plain):
            account.code = _compiler.compiled(self._body, self._layout)
        return account.code


def give_up() -> None:
    """Fuse nothing more, since a fused loop has differed from the kernels."""
    _compiler.hindrance = "one gave other bits than the kernels"
    warn(
        "A fused loop gave other bits than the kernels that it replaces, so fused loops are now "
        "off. No result is affected. Please report it, with the output of show_versions(); "
        "BRANCHFILTER_FUSED=0 avoids this warning.",
        SlowFunctionWarning,
    )


def status() -> str:
    """Return whether loops are fused and, if not, why."""
    return f"no: {_compiler.hindrance}" if _compiler.hindrance else "yes, once they pay"
