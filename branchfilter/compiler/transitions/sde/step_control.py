"""The tape by which the step controller judges a step length.

Each step is taken whole, and in two parts along the same Brownian path. The path's midpoint is
tried on both sides of its mean. What the two sides agree on is the whole step's error; what they
disagree on is noise that the whole step leaves out.
"""

from __future__ import annotations

import math
import sys

from ...._engine.layout import ComponentRow, IntegralRow
from ....tape.graph import Expression, apply, dot, leaves_read
from ....tape.matrices import Vector
from ....tape.ufuncs import where
from ...binding.domain import clipped, wrapped
from ...binding.evaluator import Evaluator
from ...binding.features import excursions
from ...sensors.base import CompiledSensor
from ..base import Transition, TrialStep
from ..jumps import MAX_JUMPS
from .limits import held, lost_variances, mirrored
from .schemes import SCHEMES, Equation, Step, drift_change, integrate

#: An irrational split, so that periodic forcing cannot hide between the sampled times.
_SPLIT = (3 - math.sqrt(5)) / 2
#: The timing of jumps is judged as if each step had at least so many.
_FEWEST_JUMPS = 0.05
_ROUNDING = 16 * sys.float_info.epsilon


def trial_step(
    sde: Equation, transition: Transition, scheme: str, sensor: CompiledSensor | None
) -> TrialStep:
    """Return a trial step, in an interval that ends with a measurement if there is a `sensor`."""
    at, jumps = sde.at, transition.jumps
    x, t, h = at.x, at.t, at.h

    def jump_rate(state: Vector, time: Expression) -> list[Expression]:
        # With a margin, for trajectories that jump more often than those on trial.
        return [jumps.checked_rate(at, state, time, h, MAX_JUMPS / 100)] if jumps else []

    def integrands(at: Evaluator, state: Vector, time: Expression) -> list[Expression]:
        sensed = sensor.integrands(at, state, time) if sensor else []
        return [*jump_rate(state, time), *sensed]

    # The first integrals' errors are compared with their noise, and the others' with their size.
    variance_rates = jump_rate(x, t)
    variance_rates += sensor.tolerated_variances(at, x, t) if sensor else []
    s = len(sde.diffusion_terms[0])
    # Draws of ±1 square to one exactly, which cancels differences that have mean zero.
    path, bridge = (
        [apply("copysign", 1.0, u - 0.5) for u in at.graph.leaves(name, s, "uniform")]
        for name in ("path", "bridge")
    )

    def take(start: Vector, time: Expression, length: Expression, normals: Vector) -> Vector:
        step = Step(start, time, length, normals)
        end = held(sde, step, SCHEMES[scheme](sde, step))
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
    ends = list(zip(whole, plus, minus, strict=True))
    errors = [_beyond_rounding(0.5 * (p + m) - w, w) for w, p, m in ends]
    omitted = [_square(_beyond_rounding(0.5 * (p - m), p)) for _, p, m in ends]
    added = [dot(row, row) * h for row in sde.diffusion(x, t)]
    n, n_integrals = len(x), len(whole) - len(x)

    def rates(state: Vector, time: Expression) -> Vector:
        variances = [dot(row, row) for row in sde.diffusion(state, time)]
        return [*sde.drift(state, time), *integrands(at, state, time), *variances]

    # What the whole step and its parts all miss: narrow features, and reflections.
    coefficients = [*transition.coefficients, *(sensor.integrated_coefficients() if sensor else [])]
    (share,) = at.graph.leaves("share", 1, "uniform")
    if missed := excursions(at, coefficients, rates, whole[:n], share):
        errors = [_enlarged(error, miss * h) for error, miss in zip(errors, missed, strict=False)]
        # At the two edges of a window the errors have opposite signs, and must not cancel.
        errors[n:] = [apply("absolute", error) for error in errors[n:]]
        omitted[:n] = [a + miss * h for a, miss in zip(omitted, missed[-n:], strict=False)]
    reached = mirrored(sde, plus[:n])
    if sde.limits:
        changes = zip(errors, rates(reached, t + h), rates(plus[:n], t + h), strict=False)
        errors = [_enlarged(e, 0.5 * h * apply("absolute", a - b)) for e, a, b in changes]
    if jumps:
        # Jumps are put at the ends of steps, which adds a sixth of the squared difference
        # between the two ends to the variance.
        landed, expected = jumps.landing(at, x, t), jump_rate(x, t)[0] * h
        early, late = take(landed, t, h, path), [*jumps.landing(at, whole[:n], t + h), *whole[n:]]
        # The timing of a rare jump matters too, so at least `_FEWEST_JUMPS` are counted. Those
        # extra ones ignore any discontinuity in the landing point, which no shorter step lessens.
        middle = [0.5 * (a + b) for a, b in zip(x, whole, strict=False)]
        landings = zip(landed, jumps.landing(at, middle, t + 0.5 * h), late, strict=False)
        smooth = [*(a + 2.0 * _minmod(b - a, c - b) for a, b, c in landings), *whole[n:]]
        extra = apply("maximum", _FEWEST_JUMPS - expected, 0.0)
        for i, (a, b, c) in enumerate(zip(early, late, smooth, strict=True)):
            gap = wrapped(a - b) if i in jumps.space.angles else a - b
            squares = [_square(_beyond_rounding(each, a)) for each in (gap, a - c)]
            omitted[i] += where(expected, dot([expected, extra], squares) * (1 / 6), 0.0)
        added = [
            value + where(expected, expected * _square(a - b), 0.0)
            for value, a, b in zip(added, landed, x, strict=True)
        ]

    outputs, rows = reached, list(x)
    for j in range(n_integrals):
        rows += (before := at.graph.leaves(f"integral {j}", len(IntegralRow)))
        integral = before[IntegralRow.VALUE] + plus[n + j]
        floor = integral * integral
        if j < len(variance_rates):
            floor = before[IntegralRow.FLOOR] + variance_rates[j] * h
        after = {
            IntegralRow.VALUE: integral,
            IntegralRow.ERROR: before[IntegralRow.ERROR] + errors[n + j],
            IntegralRow.OMITTED: before[IntegralRow.OMITTED] + omitted[n + j],
            IntegralRow.FLOOR: floor,
        }
        outputs += [after[row] for row in IntegralRow]
    step = Step(x, t, h, path)
    drift_changes, lost = drift_change(sde, step), lost_variances(sde, step)
    for i in range(n):
        report = {
            ComponentRow.ROOT_ERROR: apply("sqrt", apply("absolute", errors[i])),
            ComponentRow.SQUARED_ERROR: _square(errors[i]),
            ComponentRow.OMITTED_VARIANCE: omitted[i],
            ComponentRow.LOST_VARIANCE: lost.get(i, 0.0),
            ComponentRow.ADDED_VARIANCE: added[i],
            ComponentRow.DRIFT_CHANGE: _square(drift_changes[i]),
        }
        outputs += [report[row] for row in ComponentRow]
    sources = [
        [j for j in read if j != i] for i, read in enumerate(leaves_read(sde.drift_terms, x))
    ]
    return TrialStep(outputs, rows, n_integrals, sources)


def _square(value: Expression) -> Expression:
    return value * value


def _minmod(a: Expression, b: Expression) -> Expression:
    """Return whichever is nearer zero, or zero if their signs differ."""
    return clipped(a, apply("minimum", b, 0.0), apply("maximum", b, 0.0))


def _enlarged(error: Expression, size: Expression) -> Expression:
    return error if size == 0 else error + apply("copysign", size, error)


def _beyond_rounding(difference: Expression, value: Expression) -> Expression:
    is_rounding = apply(
        "less_equal", apply("absolute", difference), _ROUNDING * apply("absolute", value)
    )
    return where(is_rounding, 0.0, difference)
