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


def masked_covariance(lower: Matrix, missing: Vector) -> Matrix:
    """Return a covariance's lower triangle, with unit variance alone for each missing component."""
    found = []
    for i, row in enumerate(lower):
        entries = (off_diagonal(row, i).entries | {i: row[i]}).items()
        masked = ((j, where(missing[i] + missing[j], float(i == j), e)) for j, e in entries)
        found.append(Sparse(i + 1, masked))
    return found


def masked_factor(lower: Matrix, missing: Vector) -> Matrix:
    """Return the Cholesky factor of `masked_covariance`.

    A big constant matrix would make a tape of cubic length. NumPy factors it instead, whenever
    other components are missing.
    """
    numbers = dense_numbers(lower)
    if numbers is None or not isinstance(missing[0], Node):
        return cholesky(masked_covariance(lower, missing))
    size = len(missing)
    callback = PlainCallback(math.comb(size + 1, 2), _factors_by_numpy, (numbers.tobytes(),))
    entries = missing[0].graph.call(callback, missing)
    return [entries[math.comb(i + 1, 2) : math.comb(i + 2, 2)] for i in range(size)]


def _factors_by_numpy(covariance: bytes, missing: Array) -> Array:
    size = len(missing)
    given, lower = np.frombuffer(covariance).reshape(size, size), np.tril_indices(size)
    masked = (np.where(np.logical_or.outer(lane, lane), np.eye(size), given) for lane in missing.T)
    return np.column_stack([factor_of_numbers(each)[lower] for each in masked])
