"""A `DiscreteModel`, as each kind of estimator steps it."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..._checks import is_number, positive_number
from ...model.discrete import DiscreteModel
from ...model.time_units import as_length
from ...tape.affine import affine_parts, are_affine
from ...tape.graph import Expression, Node, apply, apply_exactly, dependents, reachable, substitute
from ...tape.matrices import Matrix, Vector
from ...tape.ufuncs import where
from ..binding.coefficient import FailedCall, Scope
from ..binding.drawing import DrawingStep
from ..binding.evaluator import Evaluator, Integrands
from ..binding.probes import N_PROBES
from .base import (
    MomentEquations,
    MomentMap,
    NoDensityError,
    NormalStepper,
    Stepped,
    Stepper,
    Transition,
    compile_transition,
)


class RandomMap(Transition, NormalStepper, MomentEquations):
    """The next state, as a function of the present one and of random draws."""

    step_length: float

    def __init__(self, model: DiscreteModel, scope: Scope) -> None:
        self.step_length = positive_number(as_length(model.dt, model.time_unit), "The model's dt")
        scope = scope.offering("dt", scope.symbols.h, np.full(N_PROBES, self.step_length))
        self._step = DrawingStep("step", model.step, replace(scope, may_turn=True))
        self.coefficients, self._end = [self._step], self._step.as_state()
        self.other_draws = self._step.other_draws
        self.takes_shorter_steps = "dt" in self._step.asks
        t0 = as_length(model.t0, model.time_unit)
        self._grids = _time_grids(self.step_length, float(t0) if is_number(t0) else 0.0)
        self._accumulators = scope.space.accumulators
        nodes = reachable(self._end)
        self._normals = [node for node in nodes if node.operation == "normal"]
        self._uniforms = [node for node in nodes if node.operation == "uniform"]

    def stepper(self, scheme: Any) -> Stepper:
        """Return the model's own steps."""
        return self

    def normal_stepper(self, scheme: Any) -> NormalStepper:
        """Return the model's own steps, if they add normal noise."""
        if self._uniforms or not self._normals or not all(are_affine(self._end, self._normals)):
            raise NoDensityError
        return self

    def moment_equations(self, scheme: Any) -> MomentEquations:
        """Return the step itself, if its draws are normal."""
        if self.other_draws:
            raise ValueError(
                f"A Kalman estimator needs a step whose draws are all normal, and this one uses "
                f"{self.other_draws}. Use BranchingFilter or BranchingSmoother."
            )
        return self

    def step(self, at: Evaluator, integrands: Integrands) -> Stepped:
        """Return one step from the state."""
        return Stepped(self._stepped(at), [], False)

    def normal_step(self, at: Evaluator) -> tuple[Vector, Matrix]:
        """Return the mean after a step, and a factor of the covariance."""
        parts = affine_parts(self._stepped(at), self._normals)
        assert parts is not None
        return parts[1], parts[0]

    def over_interval(self, at: Evaluator, signal: Vector, noise: Vector) -> MomentMap:
        """Return one step, in terms of its normal draws."""
        end = self._stepped(at)
        return MomentMap(substitute(end, dict.fromkeys(self._uniforms, 0.0)), self._normals)

    def noiseless_components(self) -> list[int]:
        """Return the components that no draw reaches, unless jitter would spoil counts."""
        noisy = dependents(reachable(self._end), self._normals)
        found = [i for i, end in enumerate(self._end) if end not in noisy]
        return [] if self.other_draws else [i for i in found if i not in self._accumulators]

    def fault(self, call: FailedCall) -> str | None:
        """Return the message for a draw with an impossible argument."""
        return self._step.fault(call) if call.coefficient is self._step else None

    def _stepped(self, at: Evaluator) -> Vector:
        return at.vector("step", self._end, at.x, _without_rounding(at.t, self._grids))


def _time_grids(step: float, start: float) -> list[tuple[float, float]]:
    """Return the grids that times may be typed on, finest first: (points a unit, tolerance).

    The last is that of the whole steps from `start`. The others add decimal places to it, for a
    series that starts at its first row, and for shorter steps.
    """
    parts = math.lcm(_denominator(step), _denominator(start))
    places = -math.floor(math.log10(step))
    return [
        (float(math.lcm(parts, 10 ** min(max(places + more, 0), 22))), tolerance * step)
        for more, tolerance in ((6, 1e-10), (3, 1e-7))
    ] + [(float(parts), 1e-6 * step)]


def _denominator(value: float) -> int:
    """Return that of the simple fraction which a float stands for, or else 1."""
    fraction = Fraction(repr(value)).limit_denominator(100_000)
    return fraction.denominator if math.isclose(fraction, value, rel_tol=1e-14) else 1


def _without_rounding(t: Node, grids: list[tuple[float, float]]) -> Expression:
    """Return a time as it would be typed, since 168 steps of 1 / 24 add up to just under 7."""
    found: Expression = t
    error = apply("absolute", t) * (2 * sys.float_info.epsilon)
    for parts, tolerance in grids:
        nearest = apply_exactly("divide", apply("rint", t * parts), parts)
        is_near = apply("less", apply("absolute", t - nearest), error + tolerance)
        found = where(is_near, nearest, found)
    return found


compile_transition.register(DiscreteModel, RandomMap)
