"""What a smoother remembers: a window of nodes, each the state at the start or after a row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array


class Window(Protocol):
    """The remembered nodes, oldest first. It is never changed in place."""

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""

    @classmethod
    def of_present(cls, state: Any) -> Self:
        """Return the window whose one node is the present."""

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays. Their names and meanings are a saved format."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Return the window that gave the arrays."""


class Moves(NamedTuple):
    """What some rows do to a window. Its nodes are numbered from the oldest before those rows."""

    adds_nodes: bool
    #: For each row: the oldest node to keep, then the first node to read and the end of those.
    table: NDArray[np.intp]

    @property
    def n_dropped(self) -> int:
        """How many nodes all the rows drop."""
        return int(self.table[-1, 0]) if len(self.table) else 0

    def part(self, first: int, last: int) -> Moves:
        """Return the moves of some of the rows, for the window that the earlier ones leave."""
        table = self.table[first:last]
        return Moves(self.adds_nodes, table - self.table[first - 1, 0] if first else table)


class TimedWindow(NamedTuple):
    """A window, and the times of its nodes."""

    window: Window
    times: Array

    def to_arrays(self) -> dict[str, Any]:
        """Return the window's arrays, under the prefix ``window_``."""
        arrays = self.window.to_arrays() | {"times": self.times}
        return {f"window_{name}": array for name, array in arrays.items()}
