"""What an estimation method provides, so that all estimators can share one protocol."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from ._checks import Array, Key, optional_module
from ._engine.records import Column, EngineError, Figure
from .exceptions import Notice, OutlierWarning
from .model.bound import BoundModel
from .model.calendar import Calendar, unit_length
from .recording import Recording, record_posteriors
from .results.posterior import Posterior


class _Engine(Protocol):
    row: int


State = TypeVar("State")
Engine = TypeVar("Engine", bound=_Engine)
Result = TypeVar("Result")
#: Words row k of a call for a message.
RowNamer: TypeAlias = Callable[[int], str]

#: A log-likelihood below the first is suspect for a value that often stands for "missing", and
#: below the second, for each component, for any value: that is some twenty standard deviations.
_UNLIKELY, _IMPOSSIBLE = -10.0, -100.0
_MISSING_VALUE_CODES = (-99.99, -999, -999.9, -999.99, 9999, -9999, 99999, -99999, -32768)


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
    def to_arrays(self, state: State) -> dict[str, Any]:
        """Return a state as named arrays. Their names and meanings are a saved format."""

    @abstractmethod
    def from_arrays(self, arrays: Mapping[str, Any], key: Key) -> State:
        """Return the state that `to_arrays` was given."""

    def mean(self, state: State) -> Array:
        """Return the mean alone, which a solver may have a quicker way to."""
        return self.posterior(state, None).mean

    def shape(self) -> dict[str, Any]:
        """Return what must be the same for a saved state to suit this solver."""
        bound = self.bound
        sizes = {"state size": bound.n_states, "measurement size": bound.sensor.size}
        unit = bound.model.time_unit
        with contextlib.suppress(ValueError):  # without dates, it may be any label
            unit = f"{unit_length(unit) / 1e9:.12g} s"
        return sizes | {"number of inputs": len(bound.inputs), "time_unit": str(unit)}

    def dated(self, calendar: Calendar | None) -> Self:
        """Return the solver with any date among its settings turned into a time."""
        return self

    def review(self, state: State, rows: Array, figures: Array, name_row: RowNamer) -> list[Notice]:
        """Return a warning for each kind of trouble in a call that ended in `state`."""
        terms, size = figures[:, Figure.LOG_LIKELIHOOD], self.bound.sensor.size
        if (terms[0] if len(terms) == 1 else terms.min()) > _UNLIKELY:
            return []
        z = rows[:, -size:]
        is_code = np.isin(z, _MISSING_VALUE_CODES).any(axis=1) & (terms <= _UNLIKELY)
        suspects = np.flatnonzero(is_code | (terms < _IMPOSSIBLE * (size + 1)))
        if len(suspects) == 0:
            return []
        message = (
            f"The measurement {z[suspects[0]].tolist()} at {name_rows(suspects, name_row)} is all "
            "but impossible under the model. If it is a fault or a code for a missing value, "
            "replace it by NaN; otherwise check the model's noise."
        )
        return [(OutlierWarning, message)]

    def review_ancestors(self, count: float, time: float) -> list[Notice]:
        """Return a warning if a smoothed estimate rests on too few trajectories."""
        return []

    def in_parts(
        self, state: State, rows: Array, name_row: RowNamer, moments: bool, size: int, bar: bool
    ) -> Iterator[tuple[State, Array]]:
        """Advance `size` rows at a time, under a progress bar if `bar` is set."""
        for first in counted(range(0, len(rows), size), len(rows), bar):
            namer = shifted(name_row, first)
            state, figures = self.advance(state, rows[first : first + size], namer, moments)
            yield state, figures

    def through(
        self, state: State, rows: Array, name_row: RowNamer, moments: bool, progress: bool
    ) -> tuple[State, Array]:
        """Advance through all the rows, under a progress bar if that is wanted."""
        if not progress or len(rows) == 1:
            return self.advance(state, rows, name_row, moments)
        parts = []
        for step in self.in_parts(state, rows, name_row, moments, len(rows) // 200 + 1, True):
            parts.append(step[1])
        return step[0], np.concatenate(parts)

    def record(
        self, state: State, rows: Array, name_row: RowNamer, recording: Recording
    ) -> tuple[State, Array]:
        """Do as `through` does, and keep the estimate at each row."""
        if recording.levels is not None:
            report = lambda states: map(self.posterior, states, rows[:, Column.END])  # noqa: E731
            return record_posteriors(self, state, rows, name_row, recording, report)
        state, figures = self.through(state, rows, name_row, True, recording.progress)
        recording.keep_filtered(rows, figures)
        return state, figures


class EnginePool(Generic[Engine]):
    """Lends out compiled engines: each serves one call, and two threads may forecast at once."""

    def __init__(
        self, make: Callable[[], Engine], explain: Callable[[EngineError, Array, str], Exception]
    ) -> None:
        self._make, self._explain = make, explain
        self._idle = [make()]

    def call(
        self,
        method: Callable[..., Result],
        arguments: tuple[Any, ...],
        rows: Array,
        name_row: RowNamer,
    ) -> Result:
        """Call a method of an engine, and say at which of the rows it failed if it does."""
        try:
            engine = self._idle.pop()
        except IndexError:
            engine = self._make()
        try:
            return method(engine, *arguments)
        except EngineError as error:
            raise self._explain(error, rows[engine.row], name_row(engine.row)) from None
        except Exception as error:
            error.add_note(f"It was raised at {name_row(engine.row)}.")
            raise
        finally:
            self._idle.append(engine)


def name_rows(found: Any, name_row: RowNamer) -> str:
    """Return the words for the first of some rows, and for how many more there are."""
    others = len(found) - 1
    return name_row(int(found[0])) + (
        f" and {others} later row{'s' * (others > 1)}" if others else ""
    )


def shifted(name_row: RowNamer, first: int) -> RowNamer:
    """Return the names for a part of the rows that starts at `first`."""
    return lambda k: name_row(first + k)


def counted(firsts: range, total: int, bar: bool) -> Iterator[int]:
    """Yield the first row of each part, with a progress bar if `bar` is set."""
    if not bar:
        yield from firsts
        return
    with optional_module("tqdm.auto", "progress=True").tqdm(total=total, unit="row") as shown:
        for first in firsts:
            yield first
            shown.update(min(firsts.step, total - first))
