"""One step of the state equation, as expressions."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from ....tape.graph import Expression, apply, depends_on, dot, total
from ....tape.matrices import Matrix, Vector, flattened
from ...binding.domain import clipped
from ...binding.evaluator import Evaluator, Integrands


class Limits(NamedTuple):
    """A component's range. One that is not declared may differ from trajectory to trajectory."""

    low: Expression
    high: Expression
    is_declared: bool


class Equation(NamedTuple):
    """The drift and the diffusion, as the tape that `at` is building uses them."""

    at: Evaluator
    drift_terms: Vector
    diffusion_terms: Matrix
    limits: Mapping[int, Limits]

    def drift(self, x: Vector, t: Expression) -> list[Expression]:
        """Return the drift, (n,)."""
        return self.at.vector("drift", self.drift_terms, self._inside(x), t)

    def diffusion(self, x: Vector, t: Expression) -> list[list[Expression]]:
        """Return the diffusion, (n, s)."""
        return self.at.matrix("diffusion", self.diffusion_terms, self._inside(x), t)

    def has_additive_noise(self) -> bool:
        """Return whether the diffusion is free of the state."""
        return not depends_on(flattened(self.diffusion_terms), self.at.x)

    def drawn_step(self, t: Expression, h: Expression) -> Step:
        """Return a step from the state, driven by fresh draws."""
        graph, s = self.at.graph, len(self.diffusion_terms[0])
        areas = graph.leaves("area", s * (s - 1) // 2, "normal")
        return Step(self.at.x, t, h, graph.leaves("step", s, "normal"), areas)

    def _inside(self, x: Vector) -> Vector:
        """Return a state within the limits. That from which a step starts already is."""
        inside = list(x)
        for i, (low, high, _) in self.limits.items():
            inside[i] = x[i] if x[i] is self.at.x[i] else clipped(x[i], low, high)
        return inside


class Step(NamedTuple):
    """A step from state `x` at time `t`, of length `h`, driven by s standard `normals`.

    `areas` are further standard draws, one for each pair of noises.
    """

    x: Vector
    t: Expression
    h: Expression
    normals: Vector
    areas: Vector


def _noise(diffusion: Matrix, step: Step) -> list[Expression]:
    # Scaling the factor, not the draws, leaves less to do per trajectory when it is constant.
    root = apply("sqrt", step.h)
    return [dot([entry * root for entry in row], step.normals) for row in diffusion]


def euler(sde: Equation, step: Step) -> list[Expression]:
    """Return the state after an Euler–Maruyama step: weak order 1."""
    drift = sde.drift(step.x, step.t)
    noise = _noise(sde.diffusion(step.x, step.t), step)
    return [x + f * step.h + dw for x, f, dw in zip(step.x, drift, noise, strict=True)]


def weak2(sde: Equation, step: Step) -> list[Expression]:
    """Return the state after a step of Platen's explicit scheme: weak order 2.

    It needs no derivatives, so it serves functions that were not traced too (Kloeden and
    Platen, Numerical Solution of Stochastic Differential Equations, section 15.1). Where the
    diffusion is constant all its terms cancel on the tape, and Heun's scheme is left.
    """
    parts = zip(
        euler(sde, step), drift_change(sde, step), _noise_correction(sde, step), strict=True
    )
    return [value + change * (0.5 * step.h) + extra for value, change, extra in parts]


def _noise_correction(sde: Equation, step: Step) -> list[Expression]:
    x, t, h, normals, _ = step
    n, s = len(x), len(normals)
    diffusion = sde.diffusion(x, t)
    root = apply("sqrt", h)
    if sde.has_additive_noise():
        later = sde.diffusion(x, t + h)
        change = [
            [b - a for a, b in zip(*rows, strict=True)]
            for rows in zip(diffusion, later, strict=True)
        ]
        return [0.5 * value for value in _noise(change, step)]

    drifted = [value + f * h for value, f in zip(x, sde.drift(x, t), strict=True)]
    areas: dict[tuple[int, int], Expression] = {(j, j): -1.0 for j in range(s)}
    for (r, j), area in zip(combinations(range(s), 2), step.areas, strict=True):
        areas[r, j], areas[j, r] = area, -area

    def either_side(centre: Vector, time: Expression, r: int) -> list[Matrix]:
        """Return the diffusion one standard deviation each way along noise r."""
        shift = [row[r] * root for row in diffusion]
        return [
            sde.diffusion([apply(side, c, d) for c, d in zip(centre, shift, strict=True)], time)
            for side in ("add", "subtract")
        ]

    terms: list[list[Expression]] = [[] for _ in range(n)]
    for r in range(s):
        ahead, here = either_side(drifted, t + h, r), either_side(x, t, r)
        for j in range(s):
            plus, minus = ahead if j == r else here
            for i in range(n):
                curvature = (plus[i][j] - diffusion[i][j]) + (minus[i][j] - diffusion[i][j])
                slope = plus[i][j] - minus[i][j]
                terms[i] += [
                    curvature * normals[j],
                    slope * (normals[r] * normals[j] + areas[r, j]),
                ]
    return [total(row) * (0.25 * root) for row in terms]


def drift_change(sde: Equation, step: Step) -> list[Expression]:
    """Return the change in the drift over an Euler step. A weak2 step has computed it anyway."""
    change = zip(
        sde.drift(euler(sde, step), step.t + step.h), sde.drift(step.x, step.t), strict=True
    )
    return [end - start for end, start in change]


SCHEMES = {"euler": euler, "weak2": weak2}


def integrate(
    at: Evaluator, scheme: str, integrands: Integrands, step: Step, end: Vector
) -> list[Expression]:
    """Return the integrals over a step: from its start for Euler, else by the trapezoid rule."""
    before = integrands(at, step.x, step.t)
    if scheme == "euler":
        return [value * step.h for value in before]
    after = integrands(at, end, step.t + step.h)
    return [(a + b) * (0.5 * step.h) for a, b in zip(before, after, strict=True)]
