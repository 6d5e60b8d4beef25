"""Vectors and matrices of expressions. A triangle is a list of rows that end at the diagonal."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from .graph import Expression, apply, dot, total
from .ufuncs import where

Vector: TypeAlias = Sequence[Expression]
Matrix: TypeAlias = Sequence[Sequence[Expression]]

#: A component's own share of its variance, below which a covariance counts as singular.
_SINGULAR = 1e-14


def flattened(matrix: Iterable[Iterable[Expression]]) -> list[Expression]:
    """Return the entries, row after row."""
    return [entry for row in matrix for entry in row]


def gram(factor: Matrix) -> list[list[Expression]]:
    """Return ``factor @ factor.T``."""
    return [[dot(a, b) for b in factor] for a in factor]


def lower_gram(factor: Matrix) -> list[list[Expression]]:
    """Return the lower triangle of ``factor @ factor.T``."""
    return [[dot(row, other) for other in factor[: i + 1]] for i, row in enumerate(factor)]


def cholesky(lower: Matrix, semidefinite: bool = False) -> list[list[Expression]]:
    """Return the Cholesky factor of a lower triangle.

    A dependent component gives a NaN pivot or, if `semidefinite`, a column of zeros.
    """
    factor: list[list[Expression]] = []
    for entries in lower:
        row: list[Expression] = []
        for entry, above in zip(entries, factor, strict=False):
            ratio = (entry - dot(row, above[:-1])) / above[-1] if above[-1] != 0 else 0.0
            row.append(where(above[-1], ratio, 0.0) if semidefinite else ratio)
        own = entries[-1] - dot(row, row)
        least = _SINGULAR * (entries[-1] if row else 0.0)
        if semidefinite:  # times 0, so that NaN and infinity are not hidden
            own = own * (1.0 - apply("less_equal", own, least))
        else:
            own = where(apply("less", least, own), own, math.nan)
        factor.append([*row, apply("sqrt", own)])
    return factor


def solve_lower(factor: Matrix, values: Vector) -> list[Expression]:
    """Return u such that ``factor @ u`` is `values`."""
    solved: list[Expression] = []
    for row, value in zip(factor, values, strict=True):
        solved.append((value - dot(row[:-1], solved)) * (1.0 / row[-1]))
    return solved


def solve_transposed(factor: Matrix, values: Vector) -> list[Expression]:
    """Return u such that ``factor.T @ u`` is `values`."""
    solved: list[Expression] = []
    for i in reversed(range(len(factor))):
        known = dot([row[i] for row in factor[i + 1 :]], solved)
        solved.insert(0, (values[i] - known) * (1.0 / factor[i][i]))
    return solved


def normal_log_density(factor: Matrix, values: Vector) -> Expression:
    """Return the log-density of a centred normal with this Cholesky factor, up to a constant."""
    whitened = solve_lower(factor, values)
    return -0.5 * dot(whitened, whitened) - total(apply("log", row[-1]) for row in factor)
