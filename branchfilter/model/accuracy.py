"""The tape by which the engine's pilot trajectories judge a step length.

Each step is taken whole, and in two parts along the same Brownian path. The path's midpoint is
tried on both sides of its mean. What the two sides agree on is the whole step's error; what they
disagree on is noise that the whole step leaves out.
"""

from __future__ import annotations

import math
import sys

from ..tape.graph import Expression, Node, apply, dot, reachable, substitute
from ..tape.ufuncs import where
from .bound import BoundModel
from .evaluator import Evaluator, Vector
from .jumps import MAX_JUMPS
from .schemes import SCHEMES, Step, drift_change, integrate

#: An irrational split, so that periodic forcing cannot hide between the sampled times.
_SPLIT = (3 - math.sqrt(5)) / 2
_ROUNDING = 16 * sys.float_info.epsilon


def trial_tape(at: Evaluator, scheme: str, measured: bool) -> tuple[list[Expression], list[Node]]:
    """Return the outputs and the rows of a trial step, in the order of `_engine/pilot.pxi`."""
    bound, jumps = at.bound, at.bound.jumps
    x, t, h = bound.x, bound.t, bound.h

    def jump_rate(state: Vector, time: Expression) -> list[Expression]:
        # With a margin, for trajectories that jump more often than the pilots do.
        return [jumps.checked_rate(at, state, time, h, MAX_JUMPS / 100)] if jumps else []

    def integrands(at: Evaluator, state: Vector, time: Expression) -> list[Expression]:
        sensed = bound.sensor.integrands(at, state, time) if measured else []
        return [*jump_rate(state, time), *sensed]

    # How fast noise blurs the first integrals anyway. The rest are judged by their own size.
    variance_rates = jump_rate(x, t)
    variance_rates += bound.sensor.tolerated_variances(at, x, t) if measured else []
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
    omitted = [
        _square(_beyond_rounding(0.5 * (p - m), p)) for p, m in zip(plus, minus, strict=True)
    ]
    added = [dot(row, row) * h for row in at.diffusion(x, t)]
    n, n_watched = len(x), len(whole) - len(x)
    if jumps:
        # Jumps are put at the ends of steps, which adds a sixth of the squared difference
        # between the two ends to the variance. When a rare one comes, its timing matters too.
        landed, expected = jumps.landing(at, x, t), jump_rate(x, t)[0] * h
        early, late = take(landed, t, h, path), [*jumps.landing(at, whole[:n], t + h), *whole[n:]]
        weight = apply("maximum", expected, 0.05) * (1 / 6)
        omitted = [
            value + where(expected, weight * _square(_beyond_rounding(a - b, a)), 0.0)
            for value, a, b in zip(omitted, early, late, strict=True)
        ]
        added = [
            value + where(expected, expected * _square(a - b), 0.0)
            for value, a, b in zip(added, landed, x, strict=True)
        ]

    carried = bound.graph.leaves("watched", 4 * n_watched)
    outputs = list(plus[:n])
    for j in range(n_watched):
        value, error, left_out, floor = carried[4 * j : 4 * j + 4]
        integral = value + plus[n + j]
        blur = floor + variance_rates[j] * h if j < len(variance_rates) else integral * integral
        outputs += [integral, error + errors[n + j], left_out + omitted[n + j], blur]
    changes = drift_change(at, Step(x, t, h, path, areas))
    for i in range(n):
        root = apply("sqrt", apply("absolute", errors[i]))
        outputs += [root, _square(errors[i]), omitted[i], added[i], _square(changes[i])]
    return outputs, [*x, *carried]


def scan_tape(bound: BoundModel, measured: bool) -> tuple[list[Expression], list[Node]]:
    """Return all that changes with time in an interval, and its rows: a state and a time."""
    parts = [*bound.motion_coefficients]
    parts += bound.sensor.coefficients if measured and bound.sensor.is_continuous else []
    whole = [expression for part in parts for expression in part.expressions]
    timed, placed = {bound.t}, set(bound.x)
    for node in (nodes := reachable(whole)):
        for dependents in (timed, placed):
            if not dependents.isdisjoint(node.operands):
                dependents.add(node)
    # A small forcing shows better by itself than beside the state's own terms.
    inner = [e for node in nodes if node in placed for e in node.operands if e not in placed]
    watched = [e for e in dict.fromkeys([*whole, *inner]) if e in timed and e is not bound.t]
    draws = {node: 0.7 for node in nodes if node.operation in ("normal", "uniform")}
    (now,) = bound.graph.leaves("scanned time", 1)
    return substitute(watched, {bound.t: apply("minimum", now, bound.end), **draws}), [
        *bound.x,
        now,
    ]


def _square(value: Expression) -> Expression:
    return value * value


def _beyond_rounding(difference: Expression, value: Expression) -> Expression:
    is_rounding = apply(
        "less_equal", apply("absolute", difference), _ROUNDING * apply("absolute", value)
    )
    return where(is_rounding, 0.0, difference)
