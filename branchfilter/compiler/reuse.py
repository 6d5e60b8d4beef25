"""Keep the tapes of recent models, for others that differ from them only in their constants."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from types import MethodType
from typing import Any

import numpy as np
from scipy import stats

from ..tape.constants import Constant, Constants
from ..tape.graph import Graph, Node
from ..tape.listing import Listing
from .binding.distributions import family_name

#: Attributes on which no kept tape depends. Leaving one off this list only makes reuse rarer.
_OFF_THE_TAPES = frozenset(
    (
        *("model", "initial", "start", "typical_inputs", "accepted", "scope", "_scope"),
        *("graph", "symbols", "_sample", "_demands", "_at", "evaluators", "_tapes"),
    )
)
#: A kept tape keeps its graph alive, at some hundred bytes a node.
_MOST_KEPT_NODES = 30_000
_PLAIN = (str, int, bool, type(None))


class _OpaqueError(Exception):
    """Something was met that cannot be compared, such as a function that is called from Python."""


class _Outline:
    """Lists all that can be reached from a plan, except the values of its constants."""

    def __init__(self, plan: Any) -> None:
        self.parts: list[Any] = []
        self._seen: dict[Any, int] = {}
        self._add(plan)

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN or isinstance(value, str | type):
            self.parts.append(value)
        elif isinstance(value, float):
            self.parts.append(value.hex())
        elif isinstance(value, list | tuple):
            self.parts.append((len(value),))
            for part in value:
                self._add(part)
        elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            self.parts.append((value.shape, value.dtype.char, value.tobytes()))
        elif id(value) in self._seen:
            self.parts.append(("again", self._seen[id(value)]))
        elif kind is Node:
            self._add_node(value)
        else:
            self._seen[id(value)] = len(self._seen)
            self.parts.append(kind)
            self._add(_contents(value, self.parts))

    def _add_node(self, last: Node) -> None:
        """Add a node after its operands. A chain of them may be too long for recursion."""
        pending = [last]
        while pending:
            node = pending[-1]
            new = [e for e in node.operands if type(e) is Node and id(e) not in self._seen]
            if new:
                pending.append(new[0])
                continue
            self._seen[id(pending.pop())] = len(self._seen)
            self._add((node.operation, node.detail, node.operands))


def _contents(value: Any, parts: list[Any]) -> Any:
    if isinstance(value, Constant):
        parts.append(value.function)
        return value.place, value.operands
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, partial) and isinstance(value.func, MethodType):
        return value.func.__self__, value.func.__name__, value.args, value.keywords
    if (name := family_name(value)) and type(value.dist) is type(getattr(stats, name, 0)):
        return name, value.args, value.kwds
    if type(value).__module__.startswith("branchfilter.") and not hasattr(value, "for_lanes"):
        names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
        if names:
            return [(name, getattr(value, name)) for name in names if name not in _OFF_THE_TAPES]
    raise _OpaqueError


@lru_cache(maxsize=16)
def _shelf(outline: tuple[Hashable, ...]) -> dict[Hashable, tuple[Any, Constants]]:
    return {}


class TapeStore:
    """One plan's tapes. Each is built when it is first needed, unless a like plan has built it."""

    def __init__(self, plan: Any, graph: Graph) -> None:
        self._graph, self._own = graph, dict[Hashable, Any]()
        self._borrowed: list[tuple[Any, Callable[[], Any]]] = []
        self._shelf = {}
        if graph.is_small():
            with contextlib.suppress(_OpaqueError):
                self._shelf = _shelf((len(graph.constants.given), *_Outline(plan).parts))

    def get(self, name: Hashable, build: Callable[[], Any]) -> Any:
        """Return a listing, or a named tuple that holds listings, just as `build` would."""
        if name not in self._own:
            kept, constants = self._shelf.get(name, (None, None))
            values = (
                None if constants is None else constants.for_others(self._graph.constants.given)
            )
            if values is None:
                self._own[name] = build()
                if len(self._graph.nodes) <= _MOST_KEPT_NODES:
                    self._shelf[name] = self._own[name], self._graph.constants
            else:
                self._own[name] = self._filled(kept, values)
                self._borrowed.append((self._own[name], build))
        return self._own[name]

    def rebuilt(self, listing: Listing) -> Listing:
        """Return a listing as its plan builds it, which a search for a fault needs."""
        for tape, build in self._borrowed:
            if any(each is listing for each in _listings(tape)):
                pairs = zip(_listings(tape), _listings(build()), strict=True)
                return next(own for borrowed, own in pairs if borrowed is listing)
        return listing

    def _filled(self, tape: Any, values: dict[Any, float]) -> Any:
        if isinstance(tape, tuple) and hasattr(tape, "_make"):
            return tape._make([self._filled(part, values) for part in tape])
        if not isinstance(tape, Listing):
            return tape
        slots = tape.slots.copy()
        for slot, constant in tape.constants.items():
            slots[slot] = values[constant]
        shared, rows, draws = (
            [self._graph.node(leaf.operation, (), leaf.detail) for leaf in leaves]
            for leaves in (tape.shared, tape.rows, tape.draws)
        )
        return replace(tape, shared=shared, rows=rows, draws=draws, slots=slots)


def _listings(tape: Any) -> Iterator[Listing]:
    if isinstance(tape, Listing):
        yield tape
    for part in tape if isinstance(tape, tuple) else ():
        yield from _listings(part)
