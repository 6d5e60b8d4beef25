"""The tape by which the engine's pilot trajectories judge a step length.

Each step is taken whole, and in two parts along the same Brownian path. The path's midpoint is
tried on both sides of its mean. What the two sides agree on is the whole step's error; what they
disagree on is noise that the whole step leaves out.
"""

from __future__ import annotations

import math
import sys

from ..tape.graph import Expression, Node, apply, dot
from .evaluator import Evaluator, Vector
from .schemes import SCHEMES, Integrands, Step, integrate

#: An irrational split, so that periodic forcing cannot hide between the sampled times.
_SPLIT = (3 - math.sqrt(5)) / 2
_ROUNDING = 16 * sys.float_info.epsilon


def trial_tape(
    at: Evaluator, scheme: str, integrands: Integrands, tolerated: Integrands
) -> tuple[list[Expression], list[Node]]:
    """Return the outputs and the rows of a trial step, in the order of `_engine/pilot.pxi`.

    `tolerated` gives the rate at which noise blurs each of the first integrals anyway. The
    others are judged against their own size.
    """
    bound = at.bound
    x, t, h = bound.x, bound.t, bound.h
    s = len(bound.diffusion[0])
    areas = [0.0] * (s * (s - 1) // 2)
    # Draws of ±1 square to one exactly, which cancels differences that have mean zero.
    path, bridge = (
        [apply("copysign", 1.0, u - 0.5) for u in bound.graph.leaves(name, s, "uniform")]
        for name in ("path", "bridge")
    )

    def take(start: Vector, time: Expression, length: Expression, normals: Vector) -> Vector:
        step = Step(start, time, length, normals, areas)
        end = SCHEMES[scheme](at, step)
        return [*end, *integrate(at, scheme, integrands, step, end)]

    def in_two_parts(side: float) -> Vector:
        short, long = math.sqrt(_SPLIT), math.sqrt(1 - _SPLIT)
        pairs = list(zip(path, bridge, strict=True))
        first = take(x, t, _SPLIT * h, [short * a + side * long * b for a, b in pairs])
        normals = [long * a - side * short * b for a, b in pairs]
        second = take(first[: len(x)], t + _SPLIT * h, (1 - _SPLIT) * h, normals)
        return [
            *second[: len(x)],
            *(a + b for a, b in zip(first[len(x) :], second[len(x) :], strict=True)),
        ]

    whole, plus, minus = take(x, t, h, path), in_two_parts(1.0), in_two_parts(-1.0)
    errors = [
        _beyond_rounding(0.5 * (p + m) - w, w) for w, p, m in zip(whole, plus, minus, strict=True)
    ]
    omitted = [_beyond_rounding(0.5 * (p - m), p) for p, m in zip(plus, minus, strict=True)]

    n, n_watched = len(x), len(whole) - len(x)
    carried = bound.graph.leaves("watched", 4 * n_watched)
    variance_rates = tolerated(at, x, t)
    outputs = list(plus[:n])
    for j in range(n_watched):
        value, error, left_out, floor = carried[4 * j : 4 * j + 4]
        integral = value + plus[n + j]
        blur = floor + variance_rates[j] * h if j < len(variance_rates) else integral * integral
        outputs += [integral, error + errors[n + j], left_out + _square(omitted[n + j]), blur]
    for miss, unseen, row in zip(errors, omitted, at.diffusion(x, t), strict=False):
        root = apply("sqrt", apply("absolute", miss))
        outputs += [root, _square(miss), _square(unseen), dot(row, row) * h]
    return outputs, [*x, *carried]


def _square(value: Expression) -> Expression:
    return value * value


def _beyond_rounding(difference: Expression, value: Expression) -> Expression:
    is_rounding = apply(
        "less_equal", apply("absolute", difference), _ROUNDING * apply("absolute", value)
    )
    return apply("where", is_rounding, 0.0, difference)
