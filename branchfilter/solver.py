"""What an estimation method provides, so that all estimators can share one protocol."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from ._checks import Array, Key, optional_module
from .model.bound import BoundModel
from .results.posterior import Posterior

State = TypeVar("State")
#: Words row k of a call for a message.
RowNamer: TypeAlias = Callable[[int], str]


class Solver(ABC, Generic[State]):
    """A method bound to a model. It keeps no state: each call takes one and returns another."""

    bound: BoundModel

    @abstractmethod
    def start(self, key: Key) -> State:
        """Return the state at the model's initial distribution."""

    @abstractmethod
    def advance(
        self, state: State, rows: Array, name_row: RowNamer, moments: bool
    ) -> tuple[State, Array]:
        """Return the state after the rows, and their figures (see `_engine.records.Figure`)."""

    @abstractmethod
    def coast(self, state: State, rows: Array, name_row: RowNamer) -> tuple[State, Array]:
        """Do as `advance` with moments does, for a forecast: rows without measurements."""

    @abstractmethod
    def posterior(self, state: State, time: Any) -> Posterior:
        """Return the distribution that a state stands for."""

    @abstractmethod
    def review(self, figures: Array, name_row: RowNamer) -> None:
        """Warn of anything suspect in a call's figures, once."""

    def in_parts(
        self, state: State, rows: Array, name_row: RowNamer, moments: bool, size: int, bar: bool
    ) -> Iterator[tuple[State, Array]]:
        """Advance `size` rows at a time, under a progress bar if `bar` is set."""
        firsts = range(0, len(rows), size)
        for first in _with_bar(firsts, len(rows)) if bar else firsts:
            namer = _shifted(name_row, first)
            state, figures = self.advance(state, rows[first : first + size], namer, moments)
            yield state, figures

    def through(
        self, state: State, rows: Array, name_row: RowNamer, moments: bool, progress: bool
    ) -> tuple[State, Array]:
        """Advance through all the rows, and review the result."""
        if progress and len(rows) > 1:
            parts = []
            for state, part in self.in_parts(  # noqa: B007, B020
                state, rows, name_row, moments, len(rows) // 200 + 1, True
            ):
                parts.append(part)
            figures = np.concatenate(parts)
        else:
            state, figures = self.advance(state, rows, name_row, moments)
        self.review(figures, name_row)
        return state, figures


def _shifted(name_row: RowNamer, first: int) -> RowNamer:
    return lambda k: name_row(first + k)


def _with_bar(firsts: range, total: int) -> Iterator[int]:
    with optional_module("tqdm.auto", "progress=True").tqdm(total=total, unit="row") as bar:
        for first in firsts:
            yield first
            bar.update(min(firsts.step, total - first))
