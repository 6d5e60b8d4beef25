"""Keep a model's functions on its state space: within the limits, and single-valued on a circle."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._checks import Array
from ...model.state_space import StateSpace
from ...tape.affine import are_affine
from ...tape.graph import Expression, Node, apply, depends_on, substitute
from ...tape.matrices import Vector
from .probes import largest_finite


def wrapped(angle: Expression) -> Expression:
    """Return the angle brought within ±π."""
    return angle - 2 * math.pi * apply("rint", angle * (0.5 / math.pi))


def clipped(value: Expression, low: Expression, high: Expression) -> Expression:
    """Return the value held within limits, either of which may be infinite."""
    value = value if low == -math.inf else apply("maximum", value, low)
    return value if high == math.inf else apply("minimum", value, high)


def within_limits(expressions: Vector, x: list[Node], space: StateSpace) -> list[Expression]:
    """Return the expressions with the state clipped. A linear one is defined everywhere."""
    inside = {x[i]: clipped(x[i], *ends) for i, ends in space.limits.items()}
    if not inside:
        return list(expressions)
    choices = zip(
        are_affine(expressions, x), expressions, substitute(expressions, inside), strict=True
    )
    return [plain if is_affine else held for is_affine, plain, held in choices]


def on_circle(
    expressions: Vector,
    angles: list[Node],
    at_probes: Callable[[Vector], Array] | None,
    may_turn: bool,
) -> tuple[list[Expression], list[int]]:
    """Return expressions that ignore whole turns of the angles, and which of them are angles.

    One that is periodic stays as it is. So does, if `may_turn`, one that gains whole turns itself.
    The others get their angles within ±π, as all do if they cannot be tried `at_probes`.
    """
    found, turning = list(expressions), set()
    for angle in angles:
        if not depends_on(found, [angle]):
            continue
        is_periodic = turns = np.zeros(len(found), dtype=bool)
        if at_probes is not None:
            here = at_probes(found)
            shifts = 2 * math.pi * np.array([1, -1, 3])
            gains = np.hstack(
                [at_probes(substitute(found, {angle: angle + s})) - here for s in shifts]
            )
            slack = 1e-9 * largest_finite(here)
            is_known = np.tile(np.isfinite(here), len(shifts))
            is_periodic = ((np.abs(gains) <= slack) | ~is_known).all(axis=1)
            is_whole = np.abs(np.sin(gains / 2)) <= 1e-9
            turns = may_turn & ~is_periodic & (is_whole | ~is_known).all(axis=1)
        turning |= set(np.flatnonzero(turns).tolist())
        choices = zip(
            is_periodic | turns, found, substitute(found, {angle: wrapped(angle)}), strict=True
        )
        found = [plain if is_kept else changed for is_kept, plain, changed in choices]
    return found, sorted(turning)
