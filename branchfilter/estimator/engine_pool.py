"""Lend out compiled engines, and say at which row one failed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from .._checks import Array
from .._engine.errors import EngineError
from ..data.row_descriptions import RowDescriber


class _Engine(Protocol):
    row: int


Engine = TypeVar("Engine", bound=_Engine)
Result = TypeVar("Result")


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
        describe_row: RowDescriber,
    ) -> Result:
        """Call a method of an engine, and say at which of the rows it failed if it does."""
        try:
            engine = self._idle.pop()
        except IndexError:
            engine = self._make()
        try:
            return method(engine, *arguments)
        except EngineError as error:
            raise self._explain(error, rows[engine.row], describe_row(engine.row)) from None
        except Exception as error:
            error.add_note(f"It was raised at {describe_row(engine.row)}.")
            raise
        finally:
            self._idle.append(engine)
