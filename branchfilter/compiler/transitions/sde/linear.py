"""The exact step of a linear state equation with constant coefficients."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, shortest_path

from ...._checks import Array
from ...._linalg import semidefinite_cholesky
from ....tape.affine import affine_parts
from ....tape.graph import LaneFunction, Node, depends_on, dot, reachable
from ....tape.lookups import Search
from ....tape.matrices import Matrix, Vector, flattened
from ...binding.evaluator import Evaluator
from ..base import MomentStep
from .forcing import forced_response

#: The terms of a step's series: enough for a short step, and two more for each link of a chain.
_TERMS, _LONGEST_CHAIN = 17, 12


def linear_parts(
    at: Evaluator, expressions: Vector, forced: bool = False
) -> tuple[Matrix, Vector] | None:
    """Return A and b if the expressions are A x + b. Only a `forced` b may depend on time."""
    if not depends_on(expressions, [at.t]):
        return affine_parts(expressions, at.x)
    parts = affine_parts(expressions, at.x) if forced else None
    if parts is None or depends_on(flattened(parts[0]), [at.t]):
        return None
    # The quadrature would call an untraced function hundreds of times, or split at each knot.
    operations = (node.operation for node in reachable(parts[1]))
    return None if any(each == "call" or isinstance(each, Search) for each in operations) else parts


def has_exact_step(at: Evaluator, drift: Vector, noise: Matrix, forced: bool = False) -> bool:
    """Return whether the drift has `linear_parts`, and only inputs may change the noise."""
    is_steady = not depends_on(flattened(noise), [at.t, *at.x])
    return is_steady and linear_parts(at, drift, forced) is not None


def exact_transition(at: Evaluator, rates: Vector, covariance: Matrix) -> MomentStep:
    """Return the mean after a step of length h, its slopes in x, and a factor of its covariance.

    `rates` are the drift and then any linear integrands, whose integrals follow the state.
    """
    parts = linear_parts(at, rates, forced=True)
    assert parts is not None
    size, n = len(rates), len(at.x)
    padded = np.zeros((2, size, size), dtype=object)
    padded[0, :, :n], padded[1, :n, :n] = parts[0], covariance
    transition = _StepMatrices(padded)
    matrices = np.zeros((3, size, size), dtype=object)
    matrices[transition.nonzero] = at.graph.call(transition, [at.h, *transition.variables])
    flow, forcing, factor = matrices[0, :, :n].tolist(), matrices[1].tolist(), matrices[2].tolist()
    pushes: Vector = [dot(row, parts[1]) for row in forcing]
    if depends_on(parts[1], [at.t]):
        pushes = forced_response(at, padded[0], parts[1])
    mean = [dot(a, at.x) + push for a, push in zip(flow, pushes, strict=True)]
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
        self._equation = lru_cache(maxsize=4)(self._equation_for)

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the callback. All lanes share one step."""
        return lambda operands: self._results(*operands[:, 0].tolist())

    def _equation_for(self, *variables: float) -> LinearEquation:
        matrices = self._constants.copy()
        matrices[self._is_variable] = variables
        return LinearEquation(*matrices)

    def _compute(self, h: float, *variables: float) -> Array:
        with np.errstate(all="ignore"):
            return np.array(self._equation(*variables).discretise(h))[self.nonzero]


class LinearEquation:
    """dx = A x dt + noise of covariance Q dt.

    A power series crosses a short step, and that step is doubled. Sums of products are as accurate
    in one set of units as in another, which a matrix exponential that goes by norms is not.
    """

    def __init__(self, slopes: Array, covariance: Array) -> None:
        self._slopes, self._covariance = slopes, covariance
        self._rate = math.nan
        if np.isfinite(slopes).all() and np.isfinite(covariance).all():
            # The least norm that A has in any units.
            self._rate = float(np.abs(np.linalg.eigvals(np.abs(slopes))).max())
        self._powers = np.arange(_TERMS + 2.0 * min(len(slopes), _LONGEST_CHAIN))
        self._terms: dict[int, Array] = {}

    def discretise(self, h: float) -> tuple[Array, Array, Array]:
        """Return exp(A h), its integral, and a factor of the covariance that time h adds."""
        n, reach = len(self._slopes), self._rate * h
        if not math.isfinite(reach):
            return (np.full((n, n), np.nan),) * 3
        doublings = max(math.frexp(reach)[1] + 1, 0) if reach else 0
        short = math.ldexp(h, -doublings)
        fraction, octave = math.frexp(short)
        if octave not in self._terms:
            self._terms[octave] = self._series(math.ldexp(1.0, octave))
        flows, noises = self._terms[octave]
        weights = fraction**self._powers
        integrals = weights * (short / (self._powers + 1))
        flow, forcing = (weights @ flows).reshape(n, n), (integrals @ flows).reshape(n, n)
        added = (integrals @ noises).reshape(n, n)
        for _ in range(doublings):
            added = added + flow @ added @ flow.T
            forcing = forcing + flow @ forcing
            flow = flow @ flow
        return flow, forcing, semidefinite_cholesky((added + added.T) / 2)

    def _series(self, h: float) -> Array:
        """Return the terms of exp(A h) and of exp(A h) Q exp(A h)ᵀ, (2, terms, n²)."""
        n, count = len(self._slopes), len(self._powers)
        flows, noises = terms = np.empty((2, count, n, n))
        flows[0], noises[0] = np.eye(n), self._covariance
        for k, step in enumerate(self._slopes * (h / self._powers[1:, None, None])):
            np.dot(step, flows[k], out=flows[k + 1])
            half = step.dot(noises[k])
            np.add(half, half.T, out=noises[k + 1])
        return terms.reshape(2, count, n * n)
