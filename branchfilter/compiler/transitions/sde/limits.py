"""Keep a step within limits: those that the model declares, and those that its equation implies.

Where noise reaches a limit, the state is reflected. Where the noise dies out there, as that of a
square-root diffusion does, nothing may be added to the state. So a step that comes near has its
noise cut back on both sides alike, which keeps its mean.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ....model.state_space import StateSpace
from ....tape.affine import affine_parts
from ....tape.graph import Expression, Node, apply, dot, known_value, reachable, substitute
from ....tape.matrices import Matrix, Vector
from ....tape.ufuncs import LOGICAL, where
from ...binding.domain import clipped
from ...binding.evaluator import Evaluator
from .schemes import Equation, Limits, Step, euler

#: Within so many standard deviations of a limit, a step is an Euler step with its noise cut back.
_NEAR = 2.0
#: The weight of variance lost near an absorbing limit, where it changes the absorbed share.
_ABSORBING = 10.0


def limits_of(
    at: Evaluator, space: StateSpace, drift: Vector, diffusion: Matrix, infers: bool
) -> dict[int, Limits]:
    """Return the declared limits and, if `infers`, those that the exact solution cannot cross."""
    found = {i: Limits(*ends, is_declared=True) for i, ends in space.limits.items()}
    for i, x in enumerate(at.x if infers else ()):
        low: Expression = -math.inf
        high: Expression = math.inf
        # With no noise at a point, only the drift can take the state across it.
        for point in () if i in found else _noiseless_points(diffusion[i], x):
            now = apply("minimum", at.t, at.end)
            (push,) = substitute([drift[i]], {x: point, at.t: now})
            stays_above = apply("less_equal", point, x) * apply("less_equal", 0.0, push)
            stays_below = apply("less_equal", x, point) * apply("less_equal", push, 0.0)
            low = where(stays_above, clipped(point, low, math.inf), low)
            high = where(stays_below, clipped(point, -math.inf, high), high)
        if low != -math.inf or high != math.inf:
            found[i] = Limits(low, high, is_declared=False)
    return found


def _noiseless_points(row: Vector, x: Node) -> Iterator[Expression]:
    """Yield the values of x at which a root in its row of the diffusion makes all of that zero."""
    roots = [node for node in reachable(row) if node.operation in ("sqrt", "power")]
    points: list[Expression] = []
    for node in reachable(root.operands[0] for root in roots):
        if node is x or node.operation in ("add", "subtract"):
            match affine_parts([node], [x]):
                case [[slope]], [offset] if known_value(slope) and known_value(offset) is not None:
                    points.append(0.0 - offset / slope)
    yield from (p for p in dict.fromkeys(points) if all(e == 0 for e in substitute(row, {x: p})))


class _Side(NamedTuple):
    """One limit of one component."""

    limit: Expression
    inward: float  # the direction into the allowed range
    variance: Expression  # that a step gets at the limit itself
    push: Expression  # how far inwards the drift at the limit takes the state in a step

    def distance(self, value: Expression) -> Expression:
        return self.inward * (value - self.limit)


def _sides(sde: Equation, step: Step, i: int) -> Iterator[_Side]:
    low, high, is_declared = sde.limits[i]
    for limit, inward in ((low, 1.0), (high, -1.0)):
        if limit != -inward * math.inf:
            edge = limit if is_declared else where(LOGICAL["isfinite"](limit), limit, step.x[i])
            there = [edge if j == i else value for j, value in enumerate(step.x)]
            row = sde.diffusion(there, step.t)[i] if is_declared else []
            push = apply("maximum", inward * sde.drift(there, step.t)[i] * step.h, 0.0)
            yield _Side(limit, inward, dot(row, row) * step.h, push)


def _room(sides: list[_Side], value: Expression) -> Expression:
    """Return how far noise may move a value towards the nearest limit that has no noise."""
    room: Expression = math.inf
    for side in sides:
        own = where(side.variance, math.inf, side.distance(value) - side.push)
        room = clipped(own, -math.inf, room)
    return apply("maximum", room, 0.0)


def held(sde: Equation, step: Step, end: Vector) -> list[Expression]:
    """Return a step's end within the limits that have no noise."""
    result = list(end)
    for i in sde.limits:
        sides = list(_sides(sde, step, i))
        row, plain = sde.diffusion(step.x, step.t)[i], euler(sde, step)[i]
        drifted = step.x[i] + sde.drift(step.x, step.t)[i] * step.h
        room = _room(sides, drifted)
        if room != math.inf:
            is_near = apply("less", room * room, _NEAR**2 * dot(row, row) * step.h)
            result[i] = where(is_near, drifted + clipped(plain - drifted, -room, room), end[i])
        for side in sides:
            is_out = apply("less", side.distance(result[i]), 0.0)
            result[i] = where(where(side.variance, 0.0, is_out), side.limit, result[i])
    return result


def confined(sde: Equation, step: Step, end: Vector) -> list[Expression]:
    """Return a step's end within all limits.

    Reflection pushes the state in by as much as its path went out, with the path's extreme drawn
    from its Brownian bridge (Lépingle, 1995). That is exact for constant coefficients.
    """
    result = held(sde, step, end)
    for i, (low, high, _) in sde.limits.items():
        moved = result[i] - step.x[i]
        for side in _sides(sde, step, i):
            if side.variance != 0:
                draws = sde.at.graph.leaves(f"limit {i} {side.inward}", 2, "normal")
                reach = apply("sqrt", moved * moved + side.variance * dot(draws, draws))
                deepest = side.distance(step.x[i]) + 0.5 * (side.inward * moved - reach)
                result[i] = result[i] + side.inward * apply("maximum", -deepest, 0.0)
        result[i] = clipped(result[i], low, high) if sde.limits[i].is_declared else result[i]
    return result


def mirrored(sde: Equation, end: Vector) -> list[Expression]:
    """Return a step's end with what lies beyond a declared limit mirrored in it."""
    result = list(end)
    for i, (low, high, is_declared) in sde.limits.items():
        if is_declared:
            result[i] = clipped(2.0 * clipped(end[i], low, high) - end[i], low, high)
    return result


def lost_variances(sde: Equation, step: Step) -> dict[int, Expression]:
    """Return about how much of a step's variance each limited component gets wrong."""
    lost = {}
    for i, (low, high, is_declared) in sde.limits.items():
        row, sides = sde.diffusion(step.x, step.t)[i], list(_sides(sde, step, i))
        drifted = step.x[i] + sde.drift(step.x, step.t)[i] * step.h
        room = _room(sides, drifted)
        if is_declared:  # one reflection a step is too few where the limits are close together
            room = clipped(room, -math.inf, 0.25 * (high - low))
        lost[i] = apply("maximum", dot(row, row) * step.h - room * room, 0.0)
        for side in sides:
            is_nearest = apply("less_equal", side.distance(drifted), room)
            absorbs = where(side.variance + side.push, 0.0, is_nearest)
            lost[i] = where(absorbs, _ABSORBING * lost[i], lost[i])
    return lost


def is_untouched(sde: Equation, step: Step, mean: Vector, end: Vector) -> Expression:
    """Return whether the limits leave the normal density of a step to `end` as it is."""
    result: Expression = 1.0
    for i in sde.limits:
        sides = list(_sides(sde, step, i))
        reach = apply("absolute", end[i] - mean[i]) * (1 + 1e-9)
        result = result * apply("less", reach, _room(sides, mean[i]))
        for side in sides:
            # A bridge touches the limit with a chance of exp(-2 × this product / variance).
            product = side.distance(step.x[i]) * side.distance(end[i])
            result = result * where(side.variance, apply("less", 4.0 * side.variance, product), 1.0)
    return result
