"""All that an estimator has learnt, and the warnings that it has given on the way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Generic

from ._checks import Array, Key, Seed
from ._engine.records import Figure
from .exceptions import Notice, warn
from .model.model import Model
from .model.timeline import Clock
from .solver import Solver, State

#: Rows without a kind of warning after which it counts as new again.
_FORGOTTEN_AFTER = 10_000


@dataclass(slots=True)
class Origin(Generic[State]):
    """What a fit started from."""

    model: Model
    is_constructors_model: bool
    seed: Seed
    key: Key
    n_states: int
    #: Compiled, so not pickled. It is made again when needed.
    solver: Solver[State] | None

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, (*(getattr(self, field.name) for field in fields(self)[:-1]), None)


@dataclass(slots=True)
class Fit(Generic[State]):
    """An estimator's whole state. A call builds a new one, and swaps it in as its last act."""

    origin: Origin[State]
    state: State
    clock: Clock
    log_likelihood: float = 0.0
    last_row: Array | None = None
    columns: tuple[Any, ...] | None = None
    #: For each kind of warning: in how many calls it arose, and at which row it last did.
    warned: Mapping[str, tuple[int, int]] | None = None

    def after(
        self,
        state: State,
        clock: Clock,
        rows: Array,
        figures: Array,
        columns: tuple[Any, ...] | None,
    ) -> Fit[State]:
        """Return the fit that has taken in the rows."""
        log_likelihood = self.log_likelihood
        for term in figures[:, Figure.LOG_LIKELIHOOD].tolist():  # in order, however rows are split
            log_likelihood += term
        last_row = rows[-1].copy()
        return Fit(
            self.origin,
            state,
            clock,
            log_likelihood,
            last_row,
            self.columns or columns,
            self.warned,
        )

    def give(self, notices: list[Notice]) -> None:
        """Warn, but so as not to flood a stream: the first three times, the 10th, the 100th..."""
        warned = dict(self.warned or {})
        for category, message in notices:
            count, last_row = warned.get(category.__name__, (0, 0))
            count = count + 1 if self.clock.n_rows - last_row < _FORGOTTEN_AFTER else 1
            warned[category.__name__] = count, self.clock.n_rows
            if count < 3:
                warn(message, category)
            elif count == 3 or str(count).rstrip("0") == "1":
                next_count = 10 * count if count > 3 else 10
                note = f"That makes {count:,} times; the next warning is at {next_count:,}."
                warn(f"{message} ({note})", category)
        self.warned = warned
