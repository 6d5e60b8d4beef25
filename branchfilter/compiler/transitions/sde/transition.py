"""A stochastic differential equation, as each kind of estimator steps it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._checks import Array, one_of, require_memory
from ....model.model import Model
from ....tape.graph import Expression, apply
from ....tape.matrices import Matrix, Vector, gram
from ....tape.sparse import mapped, nonzero
from ...binding.coefficient import Coefficient, Scope
from ...binding.evaluator import Evaluator, Integrands
from ...sensors.base import CompiledSensor
from ..base import (
    LinearRates,
    MomentEquations,
    MomentRates,
    NoDensityError,
    NormalStepper,
    Stepped,
    Stepper,
    Transition,
    TrialStep,
    compile_transition,
    drawn_normal,
)
from ..jumps import CompiledJumps
from .jump_moments import with_jump_moments
from .limits import confined, is_untouched, limits_of
from .linear import exact_transition, has_exact_step, linear_parts, linear_rates
from .schemes import SCHEMES, Equation, drift_change, integrate
from .step_control import trial_step

#: The memory, in doubles, that the exact step takes for each entry of its n × n matrix.
_PER_EXACT_ENTRY = 400


class JumpDiffusion(Transition):
    """A `Model`'s drift, diffusion and jumps."""

    def __init__(self, model: Model, scope: Scope) -> None:
        self.symbols, self.space, n = scope.symbols, scope.space, len(scope.x)
        why = f"since `initial` gives the state {n} component{'s' * (n > 1)}"
        drift = Coefficient("drift", model.drift, scope)
        self.drift = [*drift.as_vector(n, why), *[0.0] * len(scope.walking)]
        diffusion = Coefficient("diffusion", model.diffusion, scope)
        factor = diffusion.as_factor(n, why)
        self.diffusion = [*factor, *([0.0] * len(factor[0]) for _ in scope.walking)]
        self.coefficients = [drift, diffusion]
        if model.jumps is not None:
            self.jumps = CompiledJumps(model.jumps, scope, n, why)
            self.coefficients += self.jumps.coefficients

    def equation(self, at: Evaluator, infers_limits: bool = False) -> Equation:
        """Return the drift, the diffusion and the limits, for the tape that `at` is building."""
        limits = limits_of(at, self.space, self.drift, self.diffusion, infers_limits)
        return Equation(at, self.drift, self.diffusion, limits)

    def noiseless_components(self) -> list[int]:
        """Return the components that neither the diffusion nor the jumps reach."""
        sizes = self.jumps.size if self.jumps else [0.0] * len(self.diffusion)
        rows = enumerate(zip(sizes, self.diffusion, strict=True))
        return [i for i, (size, row) in rows if size == 0 and not nonzero(row)]

    def crosses_in_one_step(self, sensor: CompiledSensor) -> bool:
        """Return whether the drift and the sensor's integrands are linear, perhaps with forcing."""
        at = Evaluator(self.symbols)
        rates = [*self.drift, *sensor.integrands(at, at.x, at.t)]
        is_plain = self.jumps is None and not self.space.limits
        return is_plain and has_exact_step(at, rates, self.diffusion, forced=True)

    def stepper(self, scheme: Any) -> Stepper:
        """Return steps by the Euler, weak2 or exact scheme."""
        return _SchemeStepper(self, scheme)

    def normal_stepper(self, scheme: Any) -> NormalStepper:
        """Return the scheme's steps, made normal."""
        if self.jumps is not None:
            raise NoDensityError
        if not self.equation(Evaluator(self.symbols)).has_additive_noise():
            if scheme == "weak2":
                raise NoDensityError
            if scheme == "auto":
                return _NormalSchemeStepper(self, "euler", infers_limits=True)
        return _NormalSchemeStepper(self, scheme)

    def moment_equations(self, scheme: Any) -> MomentEquations:
        """Return the rates of the mean and the covariance, or their exact step."""
        return _Moments(self, scheme)


def _chosen_scheme(scheme: Any, is_linear: bool, n: int) -> str:
    if one_of(scheme, "scheme", ("auto", *SCHEMES, "exact")) == "exact" and not is_linear:
        raise ValueError(
            'scheme="exact" needs a traced drift A x + b, a diffusion free of x, and no limits. '
            'Only b may depend on t, and that only for an ensemble. Use scheme="auto".'
        )
    if is_linear and scheme in ("auto", "exact"):
        cure = 'Use scheme="weak2", which keeps a sparse model sparse.'
        require_memory(_PER_EXACT_ENTRY * n * n, f"The exact step of {n:,} components", cure)
    return str(scheme) if scheme != "auto" else "exact" if is_linear else "weak2"


class _SchemeStepper(Stepper):
    def __init__(self, transition: JumpDiffusion, scheme: Any, infers_limits: bool = False) -> None:
        self.transition, self.must_be_exact = transition, scheme == "exact"
        at = Evaluator(transition.symbols)
        is_linear = has_exact_step(at, transition.drift, transition.diffusion, self.must_be_exact)
        self.scheme = _chosen_scheme(scheme, is_linear and not transition.space.limits, len(at.x))
        self.is_exact = self.scheme == "exact"
        # Whoever asks for Euler steps gets exactly that chain, with no inferred limits.
        self.equation = partial(
            transition.equation, infers_limits=infers_limits or self.scheme != "euler"
        )
        #: For steps that must be driven by Brownian increments, unlike exact ones.
        self.stepwise_scheme = "euler" if self.scheme == "euler" else "weak2"

    def step(self, at: Evaluator, integrands: Integrands) -> Stepped:
        sde, n = self.equation(at), len(at.x)
        step = sde.drawn_step(at.t, at.h)
        if not self.is_exact:
            end = confined(sde, step, SCHEMES[self.scheme](sde, step))
            return Stepped(end, integrate(at, self.scheme, integrands, step, end), False)
        # Only recorded as visits, so that a NaN from an input or the time is traced to its source.
        sde.drift(at.x, at.t), sde.diffusion(at.x, at.t), sde.drift(at.x, at.t + at.h)
        integrated = integrands(at, at.x, at.t)
        is_joint = linear_parts(at, integrated, self.must_be_exact) is not None
        rates = [*sde.drift_terms, *(integrated if is_joint else [])]
        mean, factor = exact_transition(at, rates, gram(sde.diffusion_terms))
        end = drawn_normal(at, mean, factor)
        if is_joint:
            return Stepped(end[:n], end[n:], True)
        return Stepped(end, integrate(at, self.scheme, integrands, step, end), False)

    def trial(self, at: Evaluator, sensor: CompiledSensor | None) -> TrialStep:
        return trial_step(self.equation(at), self.transition, self.stepwise_scheme, sensor)

    def drift_change(self, at: Evaluator) -> Vector:
        sde = self.equation(at)
        return [] if self.is_exact else drift_change(sde, sde.drawn_step(at.t, at.h))

    def own_step(self, at: Evaluator, t: Expression, h: Expression) -> Vector:
        if self.must_be_exact:
            raise ValueError(
                'Thinning gives each trajectory steps of its own, which scheme="exact" cannot '
                'take. Use scheme="auto".'
            )
        sde = self.equation(at)
        step = sde.drawn_step(t, h)
        return confined(sde, step, SCHEMES[self.stepwise_scheme](sde, step))


class _NormalSchemeStepper(NormalStepper, _SchemeStepper):
    def within_limits(self, at: Evaluator, end: Vector) -> Vector:
        sde = self.equation(at)
        return confined(sde, sde.drawn_step(at.t, at.h), end)

    def has_density(self, at: Evaluator, mean: Vector, end: Vector) -> Expression:
        sde = self.equation(at)
        return is_untouched(sde, sde.drawn_step(at.t, at.h), mean, end)

    def integrals(self, at: Evaluator, integrands: Integrands, end: Vector) -> Vector:
        step = self.equation(at).drawn_step(at.t, at.h)
        return integrate(at, self.scheme, integrands, step, end)

    def normal_step(self, at: Evaluator) -> tuple[Vector, Matrix]:
        sde = self.equation(at)
        if self.is_exact:
            return exact_transition(at, sde.drift_terms, gram(sde.diffusion_terms))
        step = sde.drawn_step(at.t, at.h)
        s = len(step.normals)

        def end_for(normals: Array) -> NDArray[np.object_]:
            end = SCHEMES[self.scheme](sde, step._replace(normals=normals.tolist()))
            return np.array(end, dtype=object)

        if self.scheme == "euler":
            root = apply("sqrt", at.h)
            factor = [mapped(lambda entry: entry * root, row) for row in sde.diffusion(at.x, at.t)]
            return end_for(np.zeros(s)).tolist(), factor
        # The weak2 step's mean, and its regression on the draws, by cubature: still of order 2.
        plus, minus = (
            np.array([end_for(row) for row in side * s**0.5 * np.eye(s)]) for side in (1, -1)
        )
        centre, linear = (plus + minus).sum(axis=0) * (0.5 / s), (plus - minus).T * (0.5 / s**0.5)
        return centre.tolist(), linear.tolist()


class _Moments(MomentEquations):
    def __init__(self, transition: JumpDiffusion, scheme: Any) -> None:
        self._at = at = Evaluator(transition.symbols)
        sde = transition.equation(at)
        self._rates = MomentRates(sde.drift(at.x, at.t), gram(sde.diffusion(at.x, at.t)))
        if transition.jumps is not None:
            self._rates = with_jump_moments(at, self._rates, transition.jumps)
        is_linear = has_exact_step(at, *self._rates) and not transition.space.limits
        self._scheme = _chosen_scheme(scheme, is_linear, len(at.x))
        self.is_euler = self._scheme == "euler"

    def over_interval(
        self, at: Evaluator, signal: Vector, noise: Vector
    ) -> LinearRates | MomentRates:
        at.visits[:0] = self._at.visits
        drift = [*self._rates.drift, *signal]
        if self._scheme == "exact" and has_exact_step(at, drift, [noise]):
            return linear_rates(at, drift, self._rates.covariance)
        padded = np.zeros((len(drift), len(drift)), dtype=object)
        padded[: len(at.x), : len(at.x)] = self._rates.covariance
        return MomentRates(drift, padded.tolist())


compile_transition.register(Model, JumpDiffusion)
