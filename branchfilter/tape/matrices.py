"""Vectors and matrices of expressions. A triangle is a list of rows that end at the diagonal.

Any row may be `Sparse`, and the work goes by the entries that are not zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np

from .._checks import Array, require_memory
from .._linalg import semidefinite_cholesky
from .graph import LONG, Expression, Node, apply, dot, substitute, total
from .sparse import Sparse, nonzero
from .ufuncs import where

Vector: TypeAlias = Sequence[Expression]
Matrix: TypeAlias = Sequence[Sequence[Expression]]

#: A component's own share of its variance, below which a covariance counts as singular.
_SINGULAR = 1e-14
#: The memory, in doubles, that a product in a long sum takes, with its tapes.
_PER_PRODUCT = 32


def flattened(matrix: Matrix) -> Vector:
    """Return the entries, row after row."""
    if Sparse not in map(type, matrix):
        return [entry for row in matrix for entry in row]
    entries: list[tuple[int, Expression]] = []
    size = 0
    for row in matrix:
        entries += [(size + j, entry) for j, entry in nonzero(row).items()]
        size += len(row)
    return Sparse(size, entries)


def held_entries(matrix: Matrix) -> list[Expression]:
    """Return the entries that are not zero, row after row."""
    return [entry for row in matrix for entry in nonzero(row).values()]


def refilled(matrix: Matrix, entries: Iterable[Expression]) -> list[Sparse]:
    """Return the matrix with others in the places of its `held_entries`."""
    given = iter(entries)
    return [
        Sparse(len(row), zip(places, islice(given, len(places)), strict=True))
        for row, places in zip(matrix, map(nonzero, matrix), strict=True)
    ]


def substituted(matrix: Matrix, replacements: Mapping[Node, Expression]) -> list[Sparse]:
    """Return the matrix with some of its leaves replaced."""
    return refilled(matrix, substitute(held_entries(matrix), replacements))


def diagonal(entries: Vector) -> list[Sparse]:
    """Return the square matrix that has these on its diagonal."""
    return [Sparse(len(entries), [each]) for each in enumerate(entries)]


def transposed(matrix: Matrix) -> list[Sparse]:
    """Return the columns of a matrix or a triangle."""
    columns: list[list[tuple[int, Expression]]] = [
        [] for _ in range(len(matrix[-1]) if matrix else 0)
    ]
    for i, row in enumerate(matrix):
        for j, entry in nonzero(row).items():
            columns[j].append((i, entry))
    return [Sparse(len(matrix), column) for column in columns]


def row_products(left: Matrix, right: Matrix, is_lower: bool = False) -> list[Sparse]:
    """Return ``left @ right.T``, or its lower triangle."""
    rows, others = ([Sparse(len(e), nonzero(e).items()) for e in each] for each in (left, right))
    columns = transposed(others)
    found = []
    for i, row in enumerate(rows):
        size = i + 1 if is_lower else len(others)
        met = set[int]().union(*(columns[k].entries for k in row.entries if columns))
        found.append(Sparse(size, ((j, dot(row, others[j])) for j in sorted(met) if j < size)))
    return found


def gram(factor: Matrix) -> Matrix:
    """Return ``factor @ factor.T``."""
    if (numbers := dense_numbers(factor)) is not None:
        return list((numbers @ numbers.T).tolist())
    return symmetric(lower_gram(factor))


def symmetric(lower: Matrix) -> list[Sparse]:
    """Return the symmetric matrix that has this lower triangle."""
    return [
        Sparse(len(lower), (nonzero(row) | column.entries).items())
        for row, column in zip(lower, transposed(lower), strict=True)
    ]


def lower_gram(factor: Matrix) -> Matrix:
    """Return the lower triangle of ``factor @ factor.T``."""
    if (numbers := dense_numbers(factor)) is not None:
        return _triangle(numbers @ numbers.T)
    return row_products(factor, factor, is_lower=True)


def dense_numbers(matrix: Matrix) -> Array | None:
    """Return a matrix or a triangle as an array, if it is constant and full enough to gain."""
    entries = held_entries(matrix)
    if len(entries) <= LONG // 2 * len(matrix) or Node in map(type, entries):
        return None
    numbers = np.zeros((len(matrix), len(matrix[-1])))
    for target, row in zip(numbers, matrix, strict=True):
        target[: len(row)] = np.array([*row])
    return numbers


def _triangle(numbers: Array) -> Matrix:
    return [row[: i + 1].tolist() for i, row in enumerate(numbers)]


def factor_of_numbers(lower: Array) -> Array:
    """Do as `cholesky` does, for an array."""
    factor = semidefinite_cholesky(lower)
    np.fill_diagonal(factor, np.where(factor.diagonal(), factor.diagonal(), np.nan))
    return factor


def cholesky(lower: Matrix, semidefinite: bool = False) -> Matrix:
    """Return the Cholesky factor of a lower triangle.

    A dependent component gives a NaN pivot or, if `semidefinite`, a column of zeros.
    """
    if (numbers := dense_numbers(lower)) is not None:
        return _triangle(
            semidefinite_cholesky(numbers) if semidefinite else factor_of_numbers(numbers)
        )
    given = [nonzero(row) for row in lower]
    require_memory(
        _PER_PRODUCT * sum(len(row) ** 2 for row in given) / 2,
        f"Compiling a density of {len(lower):,} correlated components",
        "Make them independent, or use KalmanFilter.",
    )
    factor: list[Sparse] = []
    for i, entries in enumerate(given):
        row = Sparse(i + 1)
        for j in range(min(entries, default=i), i):
            rest, pivot = entries.get(j, 0.0) - dot(row, factor[j]), factor[j][j]
            if rest != 0 and pivot != 0:
                row.entries[j] = where(pivot, rest / pivot, 0.0) if semidefinite else rest / pivot
        own = entries.get(i, 0.0) - dot(row, row)
        least = _SINGULAR * (entries.get(i, 0.0) if row.entries else 0.0)
        if semidefinite:  # times 0, so that NaN and infinity are not hidden
            own = own * (1.0 - apply("less_equal", own, least))
        else:
            own = where(apply("less", least, own), own, math.nan)
        factor.append(Sparse(i + 1, [*row.entries.items(), (i, apply("sqrt", own))]))
    return factor


def solve_lower(factor: Matrix, values: Vector) -> list[Expression]:
    """Return u such that ``factor @ u`` is `values`."""
    solved: list[Expression] = [0.0] * len(factor)
    for i, (row, value) in enumerate(zip(factor, values, strict=True)):
        solved[i] = (value - dot(off_diagonal(row, i), solved)) * (1.0 / row[-1])
    return solved


def solve_transposed(factor: Matrix, values: Vector) -> list[Expression]:
    """Return u such that ``factor.T @ u`` is `values`."""
    solved: list[Expression] = [0.0] * len(factor)
    for i, column in reversed(list(enumerate(transposed(factor)))):
        solved[i] = (values[i] - dot(off_diagonal(column, i), solved)) * (1.0 / column[i])
    return solved


def off_diagonal(row: Vector, i: int) -> Sparse:
    """Return row or column i without its entry on the diagonal."""
    return Sparse(len(row), (each for each in nonzero(row).items() if each[0] != i))


def normal_log_density(factor: Matrix, values: Vector) -> Expression:
    """Return the log-density of a centred normal with this Cholesky factor, up to a constant."""
    whitened = solve_lower(factor, values)
    return -0.5 * dot(whitened, whitened) - total(apply("log", row[-1]) for row in factor)
