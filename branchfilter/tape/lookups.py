"""The operations that carry a constant table: two for interpolation, and one for matrices."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Lookup(str):
    """The name of an operation, which carries its own copy of a table.

    The name is made from the contents, so equal tables share their nodes in a graph.
    """

    table: NDArray[np.float64]

    def __new__(cls, table: ArrayLike) -> Self:
        """Copy the table, flat."""
        copy = np.array(table, dtype=float, order="C").ravel()
        copy.flags.writeable = False
        name = super().__new__(
            cls, f"{cls.__name__} {hashlib.blake2b(copy.data, digest_size=32).hexdigest()}"
        )
        name.table = copy
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.table,)

    def values(self, operand: Any) -> Any:
        """Return what the operation gives for numbers."""
        raise NotImplementedError


class Search(Lookup):
    """Counts the entries, which are finite and in order, that are at most the operand."""

    def values(self, operand: Any) -> Any:
        """Return the counts, with 0 for NaN."""
        return np.where(np.isnan(operand), 0, np.searchsorted(self.table, operand, side="right"))

    def density(self) -> float:
        """Return the entries per unit if they are even enough to be found by that, else 0."""
        if len(self.table) < 2:
            return 0.0
        with np.errstate(all="ignore"):
            density = (len(self.table) - 1) / (self.table[-1] - self.table[0])
            offsets = (self.table - self.table[0]) * density - np.arange(len(self.table))
            return float(density) if (np.abs(offsets) < 0.25).all() else 0.0


class Take(Lookup):
    """Gives the entry at a position, which is held within the table."""

    def values(self, operand: Any) -> Any:
        """Return the entries, with the first for NaN."""
        return self.table[np.fmin(np.fmax(operand, 0), len(self.table) - 1).astype(np.intp)]


class LongSum(Lookup):
    """A sum of many products as one operation, such as a row of a big matrix times a vector.

    The table multiplies the first operands, and the others multiply each other in pairs. The terms
    are added from left to right.
    """

    def factors(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Return the left and the right factor of each term."""
        k = len(self.table)
        return [*self.table.tolist(), *operands[k::2]], [*operands[:k], *operands[k + 1 :: 2]]

    def values(self, *operands: Any) -> Any:
        """Return the sum."""
        k, given = len(self.table), np.array(operands)
        return self.table @ given[:k] + (given[k::2] * given[k + 1 :: 2]).sum(axis=0)
