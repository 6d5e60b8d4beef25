"""Many readings of a few components, as one reading for each component.

Readings r = G δ + noise are whitened, and G is split as Q T. Then Qᵀ r = T δ + unit noise says all
that they do about δ. This is the square root of the information form.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import partial
from itertools import islice
from operator import mul

import numpy as np

from .._checks import Array
from ..tape.graph import Expression, Node, PlainCallback, apply, dot, total
from ..tape.matrices import Matrix, Vector, flattened, solve_lower, transposed
from ..tape.sparse import Sparse, mapped, nonzero, paired
from ..tape.ufuncs import where
from .sensors.missing import masked_covariance, masked_factor

#: So few readings cost little as they are.
FEW_READINGS = 12


def pooled_readings(gains: Matrix, noise: Matrix, kept: Collection[int]) -> list[int]:
    """Return the readings to pool: all but the `kept` ones, or none if that would not pay."""
    pooled = [i for i in range(len(gains)) if i not in kept]
    is_linked = any((i in kept) != (j in kept) for i, row in enumerate(noise) for j in nonzero(row))
    n_read = len({j for i in pooled for j in nonzero(gains[i])})
    return pooled if len(pooled) > max(2 * n_read, FEW_READINGS) and not is_linked else []


class Pool:
    """The `gains` and the lower triangle of the `noise` of readings, of which some are pooled.

    `is_shared` says that both are the same for all trajectories.
    """

    def __init__(
        self, gains: Matrix, noise: Matrix, missing: Vector, pooled: Sequence[int], is_shared: bool
    ) -> None:
        self._pooled = pooled
        #: The readings that stay as they are, and come first.
        self.kept = sorted({*range(len(gains))} - {*pooled})
        self.gains = [gains[i] for i in self.kept]
        self.noise = [*masked_covariance(_part(noise, self.kept), [missing[i] for i in self.kept])]
        self._factor = masked_factor(_part(noise, pooled), [missing[i] for i in pooled])
        read = {j: e for j, e in enumerate(transposed([gains[i] for i in pooled])) if e.entries}
        columns = [solve_lower(self._factor, column) for column in read.values()]
        self._axes, triangle = (_by_numpy if is_shared else _by_gram_schmidt)(columns)
        for row in triangle:
            self.noise.append(Sparse(len(self.gains) + 1, [(len(self.gains), 1.0)]))
            self.gains.append(Sparse(len(gains[0]), zip(list(read)[-len(row) :], row, strict=True)))

    def readings(self, miss: Vector) -> tuple[list[Expression], Expression]:
        """Return the fewer readings, and the log-density, up to a constant, of what is left."""
        found = [miss[i] for i in self.kept]
        left: Vector = solve_lower(self._factor, [miss[i] for i in self._pooled])
        for axis in self._axes:
            along, left = _split(left, axis)
            found.append(along)
        return found, -0.5 * dot(left, left) - total(apply("log", row[-1]) for row in self._factor)


def _by_gram_schmidt(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Return the columns of Q, and the rows of T from the diagonal on.

    The modified process is stable whatever the rank (Björck and Paige, 1992).
    """
    axes, triangle = [], []
    while columns:
        length = apply("sqrt", dot(columns[0], columns[0]))
        rate = where(length, apply("divide", 1.0, length), 0.0)  # all may be missing
        axes.append(mapped(partial(mul, rate), columns[0]))
        splits = [_split(column, axes[-1]) for column in columns[1:]]
        triangle.append([length, *(along for along, _ in splits)])
        columns = [rest for _, rest in splits]
    return axes, triangle


def _by_numpy(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Do the same by a call, which is made again only when the columns change."""
    entries = [*flattened(columns)]
    node = next((entry for entry in entries if isinstance(entry, Node)), None)
    if node is None:
        return _by_gram_schmidt(columns)
    n, m = len(columns), len(columns[0])
    found = iter(node.graph.call(PlainCallback(n * m + math.comb(n + 1, 2), _qr, (n,)), entries))
    return [[*islice(found, m)] for _ in range(n)], [[*islice(found, n - j)] for j in range(n)]


def _qr(n_columns: int, entries: Array) -> Array:
    axes, triangle = np.linalg.qr(entries.reshape(n_columns, -1, entries.shape[1]).T)
    rows, columns = np.triu_indices(n_columns)
    return np.vstack([axes.T.reshape(len(entries), -1), triangle[:, rows, columns].T])


def _split(vector: Vector, axis: Vector) -> tuple[Expression, Vector]:
    """Return a vector's length along a unit axis, and the rest of it."""
    along = dot(axis, vector)
    rest = paired(lambda entry, part: entry - along * part, vector, axis) if along else vector
    return along, rest


def _part(lower: Matrix, rows: Sequence[int]) -> list[Vector]:
    """Return the triangle of some readings, whose noise is independent of the others'."""
    places = {i: k for k, i in enumerate(rows)}
    return [
        Sparse(k + 1, ((places[j], entry) for j, entry in nonzero(lower[i]).items()))
        for i, k in places.items()
    ]
