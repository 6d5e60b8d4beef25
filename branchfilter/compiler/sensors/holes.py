"""A sensor's noise where some components were not measured."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ...tape.graph import Node, PlainCallback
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
    size = len(holes)
    callback = PlainCallback(math.comb(size + 1, 2), _masked_factors, (numbers.tobytes(),))
    entries = holes[0].graph.call(callback, holes)
    return [entries[math.comb(i + 1, 2) : math.comb(i + 2, 2)] for i in range(size)]


def _masked_factors(covariance: bytes, holes: Array) -> Array:
    size = len(holes)
    given, lower = np.frombuffer(covariance).reshape(size, size), np.tril_indices(size)
    masked = (np.where(np.logical_or.outer(lane, lane), np.eye(size), given) for lane in holes.T)
    return np.column_stack([factor_of_numbers(each)[lower] for each in masked])
