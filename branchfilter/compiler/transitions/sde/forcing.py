"""What a forcing b(t) adds to a linear state in one step: the integral of exp(A (h − s)) b(t + s).

It is the same for all trajectories, so it is worked out once, by adaptive quadrature. A panel is
cut into parts until the forcing is smooth on it and none of its switches turns there.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special

from ...._checks import Array
from ...._engine.errors import TooManyStepsError
from ...._kernels.runner import Function
from ...._threads import cached_property
from ....tape.graph import Expression, LaneFunction, Node, apply, pinned, reachable, substitute
from ....tape.matrices import Vector
from ....tape.program import make_program
from ....tape.switching import switches
from ...binding.evaluator import Evaluator

_PARTS = 16
_MOST_PANELS = 300_000
#: A panel's error may be this share of the largest forcing times the whole step.
_TOLERANCE = 1e-13
#: Where the last terms of its series are this small, the quadrature's far higher order is enough.
_SMOOTH = 1e-7
#: The most that the fastest mode may turn or decay in a panel, and the terms of its exponential.
_REACH, _TERMS = 2.0, 40

# Lobatto's rule of nine points on (0, 1). It has both ends, so no jump can hide between two panels.
_ROOTS = np.concatenate([[-1.0], special.roots_jacobi(7, 1, 1)[0], [1.0]])
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, 1 / (72 * legendre.Legendre.basis(8)(_ROOTS) ** 2)
_LAST_TERMS = np.linalg.inv(legendre.legvander(_ROOTS, 8))[-2:].T


def forced_response(at: Evaluator, jacobian: NDArray[np.object_], forcing: Vector) -> list[Node]:
    """Return the response over the step from `at.t`, for the square matrix A and the vector b."""
    response = _Response(at, jacobian, forcing)
    return at.graph.call(response, [at.t, at.h, *response.leaves, *jacobian.flat])


class _Panels:
    """The matrices for panels of one length."""

    def __init__(self, jacobian: Array, length: float, rate: float) -> None:
        self.jacobian, self.length, self._rate = jacobian, length, rate
        self.is_short = rate * length <= _REACH
        if self.is_short:  # a plain series, which does not depend on the components' units
            terms = [np.eye(len(jacobian))]
            while len(terms) < _TERMS and terms[-1].any():
                terms.append(terms[-1] @ jacobian * (length / len(terms)))
            flows = np.tensordot((1 - _NODES)[:, None] ** np.arange(len(terms)), terms, 1)
            self.flow: Array = flows[0]
            self.kernel = flows * (length * _WEIGHTS)[:, None, None]
        else:
            self.flow = np.linalg.matrix_power(self.parts.flow, _PARTS)

    @cached_property
    def parts(self) -> _Panels:
        return _Panels(self.jacobian, self.length / _PARTS, self._rate)

    @cached_property
    def _to_end(self) -> Array:
        powers = [np.eye(len(self.jacobian))]
        while len(powers) < _PARTS:
            powers.append(powers[-1] @ self.parts.flow)
        return np.vstack([power.T for power in reversed(powers)])

    def joined(self, responses: Array) -> Array:
        """Return the responses of panels, (P, n), from those of their parts, (P × parts, n)."""
        return responses.reshape(-1, len(self._to_end)) @ self._to_end


class _Response:
    """Maps t, h, the forcing's other variables and the entries of A to the response."""

    def __init__(self, at: Evaluator, jacobian: NDArray[np.object_], forcing: Vector) -> None:
        self.n_results = len(forcing)
        (now,) = at.graph.leaves("scanned time", 1)
        sides: list[Expression] = [
            apply("floor", each.value) if each.repeats else apply("less", 0.0, each.value)
            for each in switches(forcing, [at.t])
            if at.end not in each.value.operands
        ]
        # Reusing a tape would not update the constants of this inner program, so pin them.
        outputs = substitute(pinned([*forcing, *sides]), {at.t: apply("minimum", now, at.end)})
        self.leaves = [e for e in reachable(outputs) if not e.operands and e is not now]
        self._values = Function(make_program(outputs, [at.t, at.h, *self.leaves], [now]), 256)
        self._panels = lru_cache(maxsize=32)(self._whole_step)

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the callback. All lanes share one step."""
        return self._respond

    def _whole_step(self, h: float, *entries: float) -> _Panels:
        jacobian = np.reshape(entries, (self.n_results, -1))
        return _Panels(jacobian, h, float(np.abs(np.linalg.eigvals(jacobian)).max()))

    def _respond(self, operands: Array) -> Array:
        shared, entries = np.split(operands[:, 0], [2 + len(self.leaves)])
        if not np.isfinite(entries).all():
            return np.full(self.n_results, math.nan)
        t, h = shared[:2]
        whole, largest = self._panels(h, *entries.tolist()), np.zeros((self.n_results, 1))
        resolution = 4 * np.spacing(abs(t) + h)

        def by_parts(panels: _Panels, starts: Array) -> Array:
            nonlocal largest
            parts = panels.parts
            starts = (starts[:, None] + parts.length * np.arange(_PARTS)).ravel()
            if len(starts) > _MOST_PANELS:
                raise TooManyStepsError()
            if not parts.is_short:
                return panels.joined(by_parts(parts, starts))
            times = t + (starts[:, None] + parts.length * _NODES)
            values = self._values(times.reshape(1, -1), shared.tolist()).reshape(-1, *times.shape)
            forcing, sides = values[: self.n_results], values[self.n_results :]
            responses = np.einsum("jab,bpj->pa", parts.kernel, forcing)
            sizes, tails = np.abs(forcing).max(axis=2), np.abs(forcing @ _LAST_TERMS).max(axis=2)
            largest = np.maximum(largest, sizes.max(axis=1, keepdims=True))
            allowed = np.maximum(_SMOOTH * sizes, _TOLERANCE * largest * (h / parts.length))
            blur = sizes * (resolution / parts.length)  # from the rounding of the times
            has_switch = (np.ptp(sides, axis=2) > 0).any(axis=0)
            is_rough = (tails > allowed + blur).any(axis=0) | has_switch
            if is_rough.any() and parts.length > max(_TOLERANCE * h, _PARTS * resolution):
                responses[is_rough] = by_parts(parts, starts[is_rough])
            return panels.joined(responses)

        with np.errstate(all="ignore"):
            return by_parts(whole, np.zeros(1))[0]
