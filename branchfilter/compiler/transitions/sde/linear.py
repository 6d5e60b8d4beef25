"""The exact step of a linear state equation with constant coefficients."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components, shortest_path

from ...._checks import Array
from ...._linalg import semidefinite_cholesky
from ....tape.affine import affine_parts
from ....tape.graph import (
    LaneFunction,
    Node,
    depends_on,
    dot,
)
from ....tape.matrices import Matrix, Vector, flattened
from ...binding.evaluator import Evaluator
from ..base import (
    MomentStep,
)


def linear_parts(at: Evaluator, expressions: Vector) -> tuple[Matrix, Vector] | None:
    """Return A and b if the expressions are A x + b, with A and b free of time."""
    return None if depends_on(expressions, [at.t]) else affine_parts(expressions, at.x)


def has_exact_step(at: Evaluator, drift: Vector, noise: Matrix) -> bool:
    """Return whether the drift is A x + b, and only inputs may change A, b and the noise."""
    return not depends_on(flattened(noise), [at.t, *at.x]) and bool(linear_parts(at, drift))


def exact_transition(at: Evaluator, rates: Vector, covariance: Matrix) -> MomentStep:
    """Return the mean after a step of length h, its slopes in x, and a factor of its covariance.

    `rates` are the drift and then any linear integrands, whose integrals follow the state.
    """
    parts = linear_parts(at, rates)
    assert parts is not None
    size, n = len(rates), len(at.x)
    padded = np.zeros((2, size, size), dtype=object)
    padded[0, :, :n], padded[1, :n, :n] = parts[0], covariance
    transition = _StepMatrices(padded)
    matrices = np.zeros((3, size, size), dtype=object)
    matrices[transition.nonzero] = at.graph.call(transition, [at.h, *transition.variables])
    flow, forcing, factor = matrices[0, :, :n].tolist(), matrices[1].tolist(), matrices[2].tolist()
    mean = [dot(a, at.x) + dot(b, parts[1]) for a, b in zip(flow, forcing, strict=True)]
    return MomentStep(mean, flow, factor)


class _StepMatrices:
    """Maps h, and the entries of A and Q that inputs set, to the step's three matrices."""

    def __init__(self, given: NDArray[np.object_]) -> None:
        self._is_variable = np.vectorize(lambda entry: isinstance(entry, Node))(given)
        self.variables = list(given[self._is_variable])
        self._constants = np.where(self._is_variable, 0.0, given).astype(float)
        couples, shared_noise = self._is_variable | (self._constants != 0)
        # Entries that are zero for every h stay off the tape.
        reaches = np.isfinite(shortest_path(couples, unweighted=True))
        correlated = reaches @ shared_noise @ reaches.T
        group = connected_components(correlated)[1]
        factor = np.tril(group[:, None] == group) & correlated.diagonal()
        self.nonzero = np.array([reaches, reaches, factor])
        self.n_results = int(self.nonzero.sum())
        self._results = lru_cache(maxsize=64)(self._compute)

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the callback. All lanes share one step."""
        return lambda operands: self._results(*operands[:, 0].tolist())

    def _compute(self, h: float, *variables: float) -> Array:
        matrices = self._constants.copy()
        matrices[self._is_variable] = variables
        with np.errstate(all="ignore"):
            flow, forcing, covariance = discretise(matrices[0], matrices[1], h)
            return np.array([flow, forcing, semidefinite_cholesky(covariance)])[self.nonzero]


def discretise(slopes: Array, covariance: Array, h: float) -> tuple[Array, Array, Array]:
    """Return exp(A h), its integral, and the covariance that noise of rate Q adds in time h.

    Van Loan's block exponential holds exp(-A h) too, which ruins a long stable step. So it is
    taken over a short step, and that step is doubled.
    """
    n = len(slopes)
    reach = np.abs(slopes).sum(axis=1).max() * h
    scale = np.abs(covariance).max() or 1.0
    if not np.isfinite([reach, scale]).all():
        return (np.full((n, n), np.nan),) * 3
    doublings = max(math.frexp(reach)[1] + 1, 0)
    short = math.ldexp(h, -doublings)
    block = np.zeros((3 * n, 3 * n))
    block[:n, :n], block[n : 2 * n, n : 2 * n] = slopes * short, -slopes.T * short
    block[:n, n : 2 * n], block[:n, 2 * n :] = covariance / scale, np.eye(n)
    flow, added, forcing = np.split(expm(block)[:n], 3, axis=1)
    added, forcing = added @ flow.T * (scale * short), forcing * short
    for _ in range(doublings):
        added = added + flow @ added @ flow.T
        forcing = forcing + flow @ forcing
        flow = flow @ flow
    return flow, forcing, (added + added.T) / 2
