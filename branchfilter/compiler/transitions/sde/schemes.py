"""One step of the state equation, as expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from operator import sub
from typing import NamedTuple

from ....tape.graph import LONG, Expression, apply, depends_on, dot, leaves_read, total
from ....tape.matrices import Matrix, Vector, held_entries, transposed
from ....tape.sparse import mapped, nonzero, paired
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

    def diffusion(self, x: Vector, t: Expression) -> Matrix:
        """Return the diffusion, (n, s)."""
        return self.at.matrix("diffusion", self.diffusion_terms, self._inside(x), t)

    def has_additive_noise(self) -> bool:
        """Return whether the diffusion is free of the state."""
        return not depends_on(held_entries(self.diffusion_terms), self.at.x)

    def drawn_step(self, t: Expression, h: Expression) -> Step:
        """Return a step from the state, driven by fresh draws."""
        graph, s = self.at.graph, len(self.diffusion_terms[0])

        def area(r: int, j: int) -> Expression:
            return graph.node("normal", detail=("area", r * s + j))

        return Step(self.at.x, t, h, graph.leaves("step", s, "normal"), area)

    def _inside(self, x: Vector) -> Vector:
        """Return a state within the limits. That from which a step starts already is."""
        inside = list(x)
        for i, (low, high, _) in self.limits.items():
            inside[i] = x[i] if x[i] is self.at.x[i] else clipped(x[i], low, high)
        return inside


class Step(NamedTuple):
    """A step from state `x` at time `t`, of length `h`, driven by s standard `normals`.

    `area` gives a standard draw for the Lévy area of two noises r < j. Few pairs need one.
    """

    x: Vector
    t: Expression
    h: Expression
    normals: Vector
    area: Callable[[int, int], Expression] = lambda r, j: 0.0


def _noise(diffusion: Matrix, step: Step) -> list[Expression]:
    root = apply("sqrt", step.h)
    # Scaling a short row, not its sum, leaves less to do per trajectory when it is constant.
    return [
        dot(mapped(lambda entry: entry * root, row), step.normals)
        if len(nonzero(row)) < LONG
        else dot(row, step.normals) * root
        for row in diffusion
    ]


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
    x, t, h, normals, area = step
    diffusion = sde.diffusion(x, t)
    root = apply("sqrt", h)
    if sde.has_additive_noise():
        later = sde.diffusion(x, t + h)
        change = [paired(sub, *rows) for rows in zip(later, diffusion, strict=True)]
        return [0.5 * value for value in _noise(change, step)]

    drifted = [value + f * h for value, f in zip(x, sde.drift(x, t), strict=True)]
    columns = transposed(diffusion)

    def either_side(centre: Vector, time: Expression, noises: Iterable[int]) -> list[Matrix]:
        """Return the diffusion one standard deviation each way along some noises."""
        shift = {i: entry * root for r in noises for i, entry in columns[r].entries.items()}
        return [
            sde.diffusion([apply(side, c, shift.get(i, 0.0)) for i, c in enumerate(centre)], time)
            for side in ("add", "subtract")
        ]

    terms: list[dict[tuple[int, int], list[Expression]]] = [{} for _ in x]
    for group in _separate_noises(sde):
        ahead, here = either_side(drifted, t + h, group), either_side(x, t, group)
        for r, entries in group.items():
            for i, j in entries:
                plus, minus = (side[i][j] for side in (ahead if j == r else here))
                curvature = (plus - diffusion[i][j]) + (minus - diffusion[i][j])
                iterated = -1.0 if j == r else area(r, j) if r < j else -area(j, r)
                terms[i][r, j] = [
                    curvature * normals[j],
                    (plus - minus) * (normals[r] * normals[j] + iterated),
                ]
    return [total(e for pair in sorted(row) for e in row[pair]) * (0.25 * root) for row in terms]


def _separate_noises(sde: Equation) -> list[dict[int, list[tuple[int, int]]]]:
    """Return groups of noises, each noise with the entries of the diffusion that it affects.

    Those are its own column, and the entries that read a component which it moves. The noises of a
    group have none in common, so one evaluation of the diffusion serves them all.
    """
    rows = [nonzero(row) for row in sde.diffusion_terms]
    places = [(i, j) for i, row in enumerate(rows) for j in row]
    read = leaves_read(held_entries(sde.diffusion_terms), sde.at.x)
    affected: list[list[tuple[int, int]]] = [[] for _ in sde.diffusion_terms[0]]
    for place, components in zip(places, read, strict=True):
        for r in {place[1]}.union(*(rows[k] for k in components)):
            affected[r].append(place)
    groups: list[tuple[dict[int, list[tuple[int, int]]], set[tuple[int, int]]]] = []
    for r, entries in enumerate(affected):
        free = next((group for group in groups if group[1].isdisjoint(entries)), None)
        if free is None:
            groups.append(free := ({}, set()))
        free[0][r] = entries
        free[1].update(entries)
    return [noises for noises, _ in groups]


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
