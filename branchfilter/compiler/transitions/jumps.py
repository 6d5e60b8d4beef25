"""`Jumps`, compiled."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._checks import Array
from ...model.arguments import UserFunction
from ...model.jumps import Jumps
from ...tape.graph import Expression, Graph, PlainCallback, apply, dot, known_value
from ...tape.matrices import Vector
from ...tape.ufuncs import where
from ..binding.coefficient import Coefficient, FailedCall, Scope
from ..binding.distributions import (
    RandomVector,
    family_name,
    is_distribution,
    is_multivariate_normal,
    normal_factor,
)
from ..binding.domain import clipped
from ..binding.evaluator import Evaluator
from ..binding.probes import N_PROBES

#: The most jumps that a trajectory may expect in one step.
MAX_JUMPS = 10_000


class CompiledJumps:
    """The rate and the size of jumps, as expressions."""

    def __init__(self, jumps: Jumps, scope: Scope, n: int, why: str) -> None:
        rate = Coefficient("the jumps' rate", jumps.rate, scope)
        (self.rate,) = rate.as_vector(1, "one rate for the whole state")
        if (value := known_value(self.rate)) is not None and value < 0:
            raise ValueError(f"The jumps' rate must not be negative; it is {value}.")
        self.coefficients, self.space = [rate], scope.space
        #: What the size is drawn from, if it was not given as a function of draws.
        self.law: RandomVector | None = None
        self.is_drawn_in_python = False

        rng = np.random.default_rng(1)
        for name, draw in (("normal", rng.standard_normal), ("uniform", rng.random)):
            if name not in scope.params and name not in scope.variables:
                scope = scope.offering(
                    name, scope.graph.leaves("jump", n, name), draw((N_PROBES, n))
                )
        label, size, still = "the jumps' size", jumps.size, [0.0] * len(scope.walking)
        if callable(size) and not is_distribution(size):
            function = UserFunction(size, label, scope.variables, scope.params)
            if function.asks or _needs_inputs(function, scope):
                self.coefficients.append(Coefficient(label, size, scope))
                self.size = [*self.coefficients[1].as_vector(n, why), *still]
                return
            size = function.call({})
        self.law = RandomVector(size, label)
        if self.law.size != n:
            raise ValueError(
                f"The jumps' size has shape ({self.law.size},), and ({n},) was expected, {why}. "
                "Give a list with a distribution or a number for each."
            )
        self.size = [
            e for k, part in enumerate(self.law.parts) for e in self._drawn(part, k, scope.graph)
        ]
        self.size += still

    def checked_rate(
        self, at: Evaluator, x: Vector, t: Expression, h: Expression, most: float = MAX_JUMPS
    ) -> Expression:
        """Return the rate, or NaN where it is negative or a step of length h has too many jumps."""
        (rate,) = at.vector(self.coefficients[0].label, [self.rate], x, t)
        is_usable = apply("less_equal", 0.0, rate) * apply("less_equal", rate * h, most)
        return where(is_usable, rate, math.nan)

    def landing(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return the state after a jump from x, held within the limits."""
        size = self.size if self.law else at.vector(self.coefficients[1].label, self.size, x, t)
        parts = zip(x, size, *self.space.ends(), strict=True)
        return [clipped(start + change, low, high) for start, change, low, high in parts]

    def fault(self, call: FailedCall, blames_step: bool) -> str | None:
        """Return the message for a rate that is negative or, if `blames_step`, too high."""
        if call.coefficient is not self.coefficients[0] or not np.isfinite(call.result[0]):
            return None
        found = f"{call.coefficient.label} is {call.result[0]:g} {call.place}"
        if call.result[0] < 0:
            return f"{found}, and a rate cannot be negative."
        if blames_step and call.result[0] * call.step > MAX_JUMPS:
            return (
                f"{found}, which passes the limit of {MAX_JUMPS:,} jumps in a step. Lower "
                "max_step, or model so many jumps as diffusion."
            )
        return None

    def _drawn(self, part: Any, index: int, graph: Graph) -> Iterator[Expression]:
        """Yield the components of one independent part of the size."""
        if not is_distribution(part):
            yield from part.tolist()
            return
        law = RandomVector(part, "the jumps' size")
        normals = graph.leaves(f"jump {index}", law.size, "normal")
        uniforms = graph.leaves(f"jump {index}", law.size, "uniform")
        family = family_name(part)
        if is_multivariate_normal(part):
            for mean, row in zip(part.mean, normal_factor(part), strict=True):
                yield dot([1.0, *normals], [mean, *row])
        elif family in ("norm", "uniform", "expon", "laplace"):
            means, stds = np.ravel(part.mean()), np.ravel(part.std())
            for mean, std, normal, uniform in zip(means, stds, normals, uniforms, strict=True):
                yield _standardised(family, normal, uniform) * float(std) + float(mean)
        else:
            self.is_drawn_in_python = True
            yield from graph.call(PlainCallback(law.size, _sample, (law,)), uniforms[:1])


def _standardised(family: str, normal: Expression, uniform: Expression) -> Expression:
    """Return a draw of mean 0 and variance 1."""
    if family == "uniform":
        return (uniform - 0.5) * math.sqrt(12)
    if family == "expon":
        return -apply("log", uniform) - 1.0
    if family == "laplace":
        return apply("copysign", apply("log", uniform), normal) * math.sqrt(0.5)
    return normal


def _sample(law: RandomVector, uniforms: Array) -> Array:
    """Draw from any scipy distribution, seeded by a uniform from the engine's stream."""
    rng = np.random.default_rng(int(uniforms[0, 0] * 2**53))
    return law.sample(uniforms.shape[1], rng).T


def _needs_inputs(function: UserFunction, scope: Scope) -> bool:
    """Return whether a function that names no variable looks for inputs in its ``**kwargs``."""
    if not UserFunction(function.function, "", scope.variables, scope.params, scope.inputs).asks:
        return False
    try:
        return not is_distribution(size := function.call({})) and np.asarray(size).dtype != object
    except KeyError:
        return True
