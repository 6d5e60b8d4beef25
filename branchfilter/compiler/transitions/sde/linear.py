"""The exact step of a linear state equation with constant coefficients."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ....tape.affine import affine_parts
from ....tape.graph import LaneFunction, Node, depends_on, dot, reachable
from ....tape.lookups import Search
from ....tape.matrices import Matrix, Vector, flattened
from ...binding.evaluator import Evaluator
from ..base import LinearRates
from ._linear import StepCall
from .forcing import forced_response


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


def linear_rates(at: Evaluator, rates: Vector, covariance: Matrix) -> LinearRates:
    """Return the equation of the drift and then any integrands, whose integrals follow x."""
    parts = linear_parts(at, rates, forced=True)
    assert parts is not None
    n, more = len(at.x), len(rates) - len(at.x)
    padded = [[*row, *[0.0] * more] for row in covariance] + [[0.0] * (n + more)] * more
    return LinearRates(*parts, padded)


def exact_transition(at: Evaluator, rates: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
    """Return the mean after a step of length h of `linear_rates`, and a factor of its noise."""
    law, size, n = linear_rates(at, rates, covariance), len(rates), len(at.x)
    is_forced = depends_on(law.offsets, [at.t])
    step = _Step(law._replace(offsets=[0.0] * size) if is_forced else law)
    entries = np.full(step.is_result.shape, 0.0, dtype=object)
    entries[step.is_result] = at.graph.call(step, [at.h, *step.variables])
    flow, factor = entries[:-size].reshape(2, size, size)
    pushes = entries[-size:].tolist()
    if is_forced:
        jacobian = np.zeros((size, size), dtype=object)
        jacobian[:, :n] = law.jacobian
        pushes = forced_response(at, jacobian, law.offsets)
    mean = [dot(row, at.x) + push for row, push in zip(flow[:, :n].tolist(), pushes, strict=True)]
    return mean, factor.tolist()


class _Step:
    """Maps h, and the entries of A, Q and b that are variables, to the step. See `StepCall`."""

    def __init__(self, law: LinearRates) -> None:
        size, n = len(law.jacobian), len(law.jacobian[0])
        given = [*flattened(law.jacobian), *flattened(law.covariance), *law.offsets]
        places = [k for k, entry in enumerate(given) if isinstance(entry, Node)]
        self.variables = [given[k] for k in places]
        constants = np.array([1.0 if isinstance(entry, Node) else entry for entry in given], float)
        # Entries that are zero for every h stay off the tape.
        is_given, couples = constants != 0, np.zeros((size, size), bool)
        couples[:, :n] = is_given[: size * n].reshape(size, n)
        reaches = _closure(couples)
        shared_noise = is_given[size * n : -size].reshape(size, size)
        correlated = reaches.astype(float) @ shared_noise @ reaches.T > 0
        factor = np.tril(_closure(correlated)) & correlated.diagonal()
        flow = reaches & (np.arange(size) < n)
        self.is_result = np.concatenate([flow.ravel(), factor.ravel(), reaches @ is_given[-size:]])
        results = np.flatnonzero(self.is_result).tolist()
        self.n_results = len(results)
        self._call = StepCall(size, n, constants, places, results)

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the callback."""
        return self._call


def _closure(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which components are joined by a chain of links, of any length from none on."""
    paths = links + np.eye(len(links))
    for _ in range((len(links) - 1).bit_length()):
        paths = np.sign(paths @ paths)
    return paths > 0
