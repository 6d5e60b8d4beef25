"""The tapes that the engine runs, for one model, scheme and step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .._checks import one_of, positive_number
from .._engine.records import Motion
from ..tape.graph import Expression, Node
from ..tape.listing import Listing, make_listing
from .accuracy import trial_tape
from .bound import BoundModel
from .coefficient import Path
from .evaluator import Evaluator, Vector
from .linear import exact_step, has_exact_step, linear_parts
from .schemes import SCHEMES, Integrands, Step, integrate

#: Trajectories in a block: few enough for the L1 cache, or enough to pay for a Python call.
_BLOCK, _BLOCK_WITH_CALLS = 512, 8192


def _nothing(at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
    return []


class Plan:
    """Builds each tape when the engine first needs it. See `_engine.records.Plan`."""

    def __init__(self, bound: BoundModel, scheme: Any, max_step: Any) -> None:
        self.bound = bound
        self.scheme = _chosen_scheme(bound, scheme)
        self.is_step_automatic = isinstance(max_step, str) and max_step == "auto"
        self.max_step = math.inf
        if not self.is_step_automatic and max_step != math.inf:
            self.max_step = positive_number(max_step, 'max_step, unless it is "auto",')
        self.n_states = bound.n_states
        self.n_known = len(bound.shared) - 2
        takes_arrays = any(each.path == Path.ON_ARRAYS for each in bound.coefficients)
        self.block = _BLOCK_WITH_CALLS if takes_arrays else _BLOCK
        n_integrals = len(bound.sensor.integrands(Evaluator(bound), bound.x, bound.t))
        self.integrals = bound.graph.leaves("integral", n_integrals)
        #: How each listing was built, by its id, to explain a failure.
        self.evaluators: dict[int, Evaluator] = {}
        self._motions: dict[bool, Motion] = {}
        self._log_likelihood: Listing | None = None

    def motion(self, measured: bool) -> Motion:
        """Return the tapes for an interval that ends with a measurement, or without."""
        if measured not in self._motions:
            self._motions[measured] = self._motion(measured)
        return self._motions[measured]

    def log_likelihood(self) -> Listing:
        """Return the tape that scores a measurement from the state and the integrals."""
        if self._log_likelihood is None:
            bound, at = self.bound, Evaluator(self.bound)
            score = bound.sensor.log_likelihood(at, bound.x, self.integrals, bound.t, bound.h)
            self._log_likelihood = self._listing(at, [score], [*bound.x, *self.integrals])
        return self._log_likelihood

    def _motion(self, measured: bool) -> Motion:
        bound, at = self.bound, Evaluator(self.bound)
        integrands: Integrands = bound.sensor.integrands if measured else _nothing
        integrals = self.integrals if measured else []
        end, added, is_exact = self._step(at, integrands)
        outputs = [*end, *(a + b for a, b in zip(integrals, added, strict=True))]
        step = self._listing(at, outputs, [*bound.x, *integrals])
        if is_exact or not self.is_step_automatic:
            return Motion(step, len(integrals), None, 0)
        # An exact step is not driven by the Brownian increments, so weak2 stands in for it.
        at, scheme = Evaluator(bound), "euler" if self.scheme == "euler" else "weak2"
        tolerated = bound.sensor.tolerated_variances if measured else _nothing
        trial = self._listing(at, *trial_tape(at, scheme, integrands, tolerated))
        return Motion(step, len(integrals), trial, len(integrals))

    def _step(self, at: Evaluator, integrands: Integrands) -> tuple[Vector, Vector, bool]:
        """Return the state after one step, the integrals over it, and whether both are exact."""
        bound = self.bound
        s = len(bound.diffusion[0])
        normals = bound.graph.leaves("step", s, "normal")
        areas = bound.graph.leaves("area", s * (s - 1) // 2, "normal")
        step = Step(bound.x, bound.t, bound.h, normals, areas)
        if self.scheme != "exact":
            end = SCHEMES[self.scheme](at, step)
            return end, integrate(at, self.scheme, integrands, step, end), False
        # Not used, but an input may make them NaN, and the message should say which.
        at.drift(bound.x, bound.t), at.diffusion(bound.x, bound.t)
        integrated = integrands(at, bound.x, bound.t)
        if linear_parts(bound, integrated):
            joint = exact_step(bound, integrated)
            return joint[: bound.n_states], joint[bound.n_states :], True
        end = exact_step(bound, [])
        return end, integrate(at, self.scheme, integrands, step, end), False

    def _listing(self, at: Evaluator, outputs: Vector, rows: Sequence[Node]) -> Listing:
        listing = make_listing(outputs, self.bound.shared, rows)
        self.evaluators[id(listing)] = at
        return listing


def _chosen_scheme(bound: BoundModel, scheme: Any) -> str:
    if one_of(scheme, "scheme", ("auto", *SCHEMES, "exact")) in SCHEMES:
        return str(scheme)
    if has_exact_step(bound):
        return "exact"
    if scheme == "exact":
        raise ValueError(
            'scheme="exact" needs a traced drift that is linear in x, a diffusion free of x, '
            'and neither depending on t. Use scheme="auto".'
        )
    return "weak2"
