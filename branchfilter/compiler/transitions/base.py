"""What every kind of transition provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any, NamedTuple

from ...model.base import BaseModel
from ...tape.graph import Expression, Node, dot
from ...tape.matrices import Matrix, Vector
from ..binding.coefficient import Coefficient, FailedCall, Scope
from ..binding.evaluator import Evaluator, Integrands
from ..sensors.base import CompiledSensor
from .jumps import CompiledJumps


class Stepped(NamedTuple):
    """The state after one step of length h, and the integrals over that step."""

    end: Vector
    integrals: Vector
    is_exact: bool  # whether that holds for any h


class TrialStep(NamedTuple):
    """The step controller's tape, in the order of `layout.TrialLayout`."""

    outputs: Vector
    rows: list[Node]
    n_integrals: int
    sources: list[list[int]]  # for each component, the others that its drift reads


class Stepper(ABC):
    """A transition cut into steps, for an ensemble. Its own normal draws are named "step"."""

    @abstractmethod
    def step(self, at: Evaluator, integrands: Integrands) -> Stepped:
        """Return one step from the state."""

    def trial(self, at: Evaluator, sensor: CompiledSensor | None) -> TrialStep | None:
        """Return the tape that judges a step's length, or None if no length is better."""
        return None

    def drift_change(self, at: Evaluator) -> Vector:
        """Return how much each component's drift changes in a step, if that can show an error."""
        return []

    def own_step(self, at: Evaluator, t: Expression, h: Expression) -> Vector:
        """Return the state after a step whose time and length differ among trajectories."""
        raise ValueError('Thinning cannot step this kind of model. Use method="weighted".')


class NormalStepper(Stepper):
    """A stepper whose steps are normal distributions, so that they have a density."""

    is_exact = True

    @abstractmethod
    def normal_step(self, at: Evaluator) -> tuple[Vector, Matrix]:
        """Return the mean after a step, and a factor of the covariance."""

    def integrals(self, at: Evaluator, integrands: Integrands, end: Vector) -> Vector:
        """Return the integrals over a step that ends at `end`."""
        return [value * at.h for value in integrands(at, at.x, at.t)]

    def within_limits(self, at: Evaluator, end: Vector) -> Vector:
        """Return a drawn end, brought within the state's limits."""
        return end

    def has_density(self, at: Evaluator, mean: Vector, end: Vector) -> Expression:
        """Return whether a step to `end` has the normal density, which a limit may change."""
        return 1.0

    def step(self, at: Evaluator, integrands: Integrands) -> Stepped:
        """Return a draw from `normal_step`."""
        end = self.within_limits(at, drawn_normal(at, *self.normal_step(at)))
        integrals = self.integrals(at, integrands, end)
        return Stepped(end, integrals, self.is_exact and not integrals)


class LinearRates(NamedTuple):
    """Rates A x + b with noise of covariance Q, all constant over an interval: one exact step."""

    jacobian: Matrix
    offsets: Vector
    covariance: Matrix


class MomentRates(NamedTuple):
    """The rate at which the state moves, and at which noise adds to its covariance."""

    drift: Vector
    covariance: Matrix


class MomentMap(NamedTuple):
    """The state after one of the model's own steps, as a function of x and of standard normals."""

    end: Vector
    normals: list[Node]


class MomentEquations(ABC):
    """A transition as a Gaussian filter sees it."""

    is_euler = False

    @abstractmethod
    def over_interval(
        self, at: Evaluator, signal: Vector, noise: Vector
    ) -> LinearRates | MomentRates | MomentMap:
        """Return how the state moves and, after it, the integrals of a sensor's `signal`."""


class Transition(ABC):
    """A model's law of motion, as expressions. `scheme` is the estimator's setting."""

    coefficients: list[Coefficient]
    jumps: CompiledJumps | None = None
    #: The length of a step, if the model sets it, and whether a step may be shorter.
    step_length: float | None = None
    takes_shorter_steps = True
    #: What a step draws beside normal numbers, as text for a message, or else nothing.
    other_draws = ""

    @abstractmethod
    def stepper(self, scheme: Any) -> Stepper:
        """Return the steps that an ensemble takes."""

    def noiseless_components(self) -> list[int]:
        """Return the components that get no noise of their own."""
        return []

    def fault(self, call: FailedCall) -> str | None:
        """Return the message for a call that went wrong in a way that only this kind knows."""
        return None

    def crosses_in_one_step(self, sensor: CompiledSensor) -> bool:
        """Return whether ``scheme="exact"`` would cross any interval in one step."""
        return False

    def normal_stepper(self, scheme: Any) -> NormalStepper:
        """Return steps that can be sampled backwards."""
        raise NoDensityError

    def moment_equations(self, scheme: Any) -> MomentEquations:
        """Return what a Gaussian filter follows."""
        raise ValueError("A Kalman estimator cannot treat this kind of model. Use BranchingFilter.")


@singledispatch
def compile_transition(model: BaseModel, scope: Scope) -> Transition:
    """Return a model's transition. Each kind registers its class here."""
    raise TypeError(f"{type(model).__name__} is no kind of model that can be compiled.")


def drawn_normal(at: Evaluator, mean: Vector, factor: Matrix) -> list[Expression]:
    """Return `mean` plus `factor` times the step's own draws."""
    normals = at.graph.leaves("step", len(factor[0]), "normal")
    return [value + dot(row, normals) for value, row in zip(mean, factor, strict=True)]


class NoDensityError(Exception):
    """The steps have no density, so paths cannot be sampled backwards."""
