"""Keep the tapes of recent models, for others that differ from them only in their constants."""

from __future__ import annotations

import contextlib
import io
import pickle
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from types import MethodType
from typing import Any

import numpy as np
from scipy import stats

from ..tape.constants import Constant, Constants
from ..tape.graph import Graph, Node
from ..tape.program import Program
from .binding.distributions import family_name

#: Attributes on which no kept tape depends. Leaving one off this list only makes reuse rarer.
_OFF_THE_TAPES = frozenset(
    (
        *("model", "initial", "start", "typical_inputs", "accepted", "scope", "_scope"),
        *("graph", "symbols", "_sample", "_compiled_sample", "_demands", "_at"),
        *("evaluators", "_tapes"),
    )
)
#: A kept tape keeps its graph alive, at some hundred bytes a node.
_MOST_KEPT_NODES = 30_000


class _StructurePickler(pickle.Pickler):
    """Writes down all that can be reached from a plan, except the values of its constants.

    The bytes are only ever compared. A pickler walks plain containers far faster than Python does.
    """

    def reducer_override(self, value: Any) -> Any:
        if type(value) is Node:
            return tuple, (value.operation, value.detail, value.operands)
        return NotImplemented if value is tuple else (tuple, _contents(value))


def _contents(value: Any) -> tuple[Any, ...]:
    kind = type(value)
    if kind is Constant:
        return value.place, value.function, value.operands
    if isinstance(value, tuple):
        return tuple(value)
    if isinstance(value, str):  # a look-up is named after its table
        return (value.encode(),)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, value.dtype.char, value.tobytes()
    if kind is np.ufunc or value is np.where:
        return (value.__name__,)
    if kind is MethodType:
        return value.__self__, value.__name__
    if kind is partial:
        return value.func, value.args, value.keywords
    if (name := family_name(value)) and type(value.dist) is type(getattr(stats, name, 0)):
        return name, value.args, value.kwds
    if kind.__module__.startswith("branchfilter.") and not hasattr(value, "for_lanes"):
        fields = getattr(value, "__dict__", None) or {
            name: getattr(value, name) for name in getattr(value, "__slots__", ())
        }
        if fields:
            return kind.__name__, {k: v for k, v in fields.items() if k not in _OFF_THE_TAPES}
    raise pickle.PicklingError("It cannot be compared: it may be a function that is not traced.")


@lru_cache(maxsize=16)
def _cache(n_given: int, structure: bytes) -> dict[Hashable, tuple[Any, Constants]]:
    return {}


class TapeStore:
    """One plan's tapes. Each is built when first needed, or taken from a plan of the same form."""

    def __init__(self, plan: Any, graph: Graph) -> None:
        self._graph, self._own = graph, dict[Hashable, Any]()
        self._borrowed: list[tuple[Any, Callable[[], Any]]] = []
        self._cache = {}
        if graph.is_small():
            with contextlib.suppress(pickle.PicklingError, RecursionError):
                _StructurePickler(structure := io.BytesIO()).dump(plan)
                self._cache = _cache(len(graph.constants.given), structure.getvalue())

    def get(self, name: Hashable, build: Callable[[], Any]) -> Any:
        """Return a program, or a named tuple that holds programs, just as `build` would."""
        if name not in self._own:
            kept, constants = self._cache.get(name, (None, None))
            values = (
                None if constants is None else constants.for_others(self._graph.constants.given)
            )
            if values is None:
                self._own[name] = build()
                if len(self._graph.nodes) <= _MOST_KEPT_NODES:
                    self._cache[name] = self._own[name], self._graph.constants
            else:
                self._own[name] = self._filled(kept, values)
                self._borrowed.append((self._own[name], build))
        return self._own[name]

    def rebuilt(self, program: Program) -> Program:
        """Return a program built anew, since a reused one has no record to diagnose a fault by."""
        for tape, build in self._borrowed:
            if any(each is program for each in _programs(tape)):
                pairs = zip(_programs(tape), _programs(build()), strict=True)
                return next(own for borrowed, own in pairs if borrowed is program)
        return program

    def _filled(self, tape: Any, values: dict[Any, float]) -> Any:
        if isinstance(tape, tuple) and hasattr(tape, "_make"):
            return tape._make([self._filled(part, values) for part in tape])
        if not isinstance(tape, Program):
            return tape
        slots = tape.slots.copy()
        for slot, constant in tape.constants.items():
            slots[slot] = values[constant]
        shared, rows, draws = map(self._graph.own_leaves, (tape.shared, tape.rows, tape.draws))
        return replace(tape, shared=shared, rows=rows, draws=draws, slots=slots)


def _programs(tape: Any) -> Iterator[Program]:
    if isinstance(tape, Program):
        yield tape
    for part in tape if isinstance(tape, tuple) else ():
        yield from _programs(part)
