"""The one loop over rows. Collectors watch it, and policies may replace a row or go back."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..data.row_descriptions import RowDescriber, shifted
from .health import Finding
from .protocol import Solver


class Checkpoint(NamedTuple):
    """The solver's state before one of a run's rows. A policy may go back to any that it keeps."""

    row: int
    state: Any


class Needs(NamedTuple):
    """What a collector needs of the next step."""

    end: int = sys.maxsize  # the step must stop before this row
    moments: bool = False  # as in `layout.MomentColumns`
    links: bool = False  # as in `Solver.advance_with_links`


class Step(NamedTuple):
    """Some rows that the solver has taken in one call."""

    before: Checkpoint
    after: Checkpoint
    rows: Array
    statistics: Array
    links: Any = None

    @property
    def places(self) -> slice:
        """Where its rows are in the run."""
        return slice(self.before.row, self.after.row)


@dataclass(slots=True)
class Outcome:
    """What a run leaves. Its collectors and policies add to it as they finish."""

    state: Any
    findings: list[Finding] = field(default_factory=list)
    #: What the next run on the same stream needs. It is part of the saved state.
    memory: dict[str, Any] = field(default_factory=dict)
    rejected: NDArray[np.bool_] | None = None


class Collector:
    """Watches one run, and changes nothing in it."""

    def needs(self, row: int) -> Needs:
        """Return what it needs of the step that starts at this row."""
        return _NOTHING

    def collect(self, step: Step) -> None:
        """Take note of a step that has been accepted. Each row is in exactly one."""

    def finish(self, outcome: Outcome) -> None:
        """Complete its work after the last row."""


Advance: TypeAlias = Callable[[Checkpoint, Array], Step]
_NOTHING = Needs()


class Policy(Collector, ABC):
    """A collector that also decides how the rows are taken."""

    @abstractmethod
    def take(self, advance: Advance, start: Checkpoint, rows: Array) -> Step:
        """Return the step through the rows, or through the first few of them.

        It may call `advance` any number of times, from any checkpoint and with any rows. Only the
        step that it returns counts.
        """


def drive(
    solver: Solver[Any],
    state: Any,
    rows: Array,
    describe_row: RowDescriber,
    collectors: Sequence[Collector],
) -> Outcome:
    """Take in the rows, as many at a time as the collectors allow. Earlier policies wrap later."""
    policies = [each for each in reversed(collectors) if isinstance(each, Policy)]
    checkpoint = Checkpoint(0, state)
    while (first := checkpoint.row) < len(rows):
        ends, moments, links = zip(*[each.needs(first) for each in collectors], strict=True)
        advance: Advance = partial(_advance, solver, describe_row, any(moments), any(links))
        for policy in policies:
            advance = partial(policy.take, advance)
        step = advance(checkpoint, rows[first : min(ends)])
        for collector in collectors:
            collector.collect(step)
        checkpoint = step.after
        del step  # so that the engine can use the older ensemble's memory again
    outcome = Outcome(checkpoint.state)
    for collector in collectors:
        collector.finish(outcome)
    return outcome


def _advance(
    solver: Solver[Any],
    describe_row: RowDescriber,
    moments: bool,
    links: bool,
    start: Checkpoint,
    rows: Array,
) -> Step:
    advance = solver.advance_with_links if links else solver.advance
    state, *results = advance(start.state, rows, shifted(describe_row, start.row), moments)
    return Step(start, Checkpoint(start.row + len(rows), state), rows, *results)
