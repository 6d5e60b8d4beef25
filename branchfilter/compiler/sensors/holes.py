"""A sensor's noise where some components were not measured."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...tape.graph import LaneFunction, Node
from ...tape.matrices import (
    Matrix,
    Vector,
    cholesky,
    dense_numbers,
    factor_of_numbers,
    off_diagonal,
)
from ...tape.sparse import Sparse
from ...tape.ufuncs import where


def without_holes(lower: Matrix, holes: Vector) -> Matrix:
    """Return a covariance's lower triangle in which each hole is an independent unit normal."""
    found = []
    for i, row in enumerate(lower):
        entries = (off_diagonal(row, i).entries | {i: row[i]}).items()
        masked = ((j, where(holes[i] + holes[j], float(i == j), e)) for j, e in entries)
        found.append(Sparse(i + 1, masked))
    return found


def factor_without_holes(lower: Matrix, holes: Vector) -> Matrix:
    """Return the Cholesky factor of that.

    A big constant matrix would make a tape of cubic length. NumPy factors it instead, whenever
    the holes change.
    """
    numbers = dense_numbers(lower)
    if numbers is None or not isinstance(holes[0], Node):
        return cholesky(without_holes(lower, holes))
    entries = holes[0].graph.call(_MaskedFactor(numbers.tobytes(), len(holes)), holes)
    return [entries[math.comb(i + 1, 2) : math.comb(i + 2, 2)] for i in range(len(holes))]


class _MaskedFactor(NamedTuple):
    covariance: bytes  # so that equal matrices share their nodes
    size: int

    @property
    def n_results(self) -> int:
        return math.comb(self.size + 1, 2)

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        return lambda holes: np.column_stack([self._factor(lane != 0) for lane in holes.T])

    def _factor(self, is_hole: Array) -> Array:
        given = np.frombuffer(self.covariance).reshape(self.size, self.size)
        masked = np.where(np.logical_or.outer(is_hole, is_hole), np.eye(self.size), given)
        return factor_of_numbers(masked)[np.tril_indices(self.size)]
