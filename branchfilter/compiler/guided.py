"""The guided proposal: a step's draws, conditioned on the measurement that is coming.

Where a step is x' = g(x, ξ), the measurement is made linear in the draws, z ≈ ẑ + B ξ + rest. The
draws then have a normal law given z, and the weight is corrected by its ratio to their own. That
is exact for any scheme and any noise, however rough the linearisation; on a linear model it is
the best proposal there is. The rest is the sensor's noise and that of the steps to come, whose
matrices `_engine/rules/guided.pxi` shares among all trajectories. Where there are many more
readings than components, `pooling.py` first makes them few.

A sensor's noise may be finer than the rounding of the state. The residual that a step leaves is
then lost in z less the signal, so it is found without subtracting and carried beside the state.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from functools import cmp_to_key, partial
from itertools import chain
from operator import add, sub
from typing import NamedTuple

from .._engine.layout import DEFENSIVE_EVERY, GuidedRow
from ..tape.affine import are_affine
from ..tape.derivatives import jacobian
from ..tape.graph import (
    Expression,
    Node,
    apply,
    depends_on,
    dot,
    known_value,
    reachable,
    substitute,
    total,
)
from ..tape.matrices import (
    Matrix,
    Vector,
    cholesky,
    diagonal,
    flattened,
    gram,
    held_entries,
    lower_gram,
    normal_log_density,
    row_products,
    solve_lower,
    solve_transposed,
    substituted,
    transposed,
)
from ..tape.sparse import mapped, paired
from ..tape.ufuncs import LOGICAL, NUMERIC, where
from .binding.evaluator import Evaluator
from .compiled_model import CompiledModel
from .pooling import FEW_READINGS, Pool, pooled_readings
from .sensors.base import Reading
from .sensors.missing import masked_covariance
from .sensors.noisy_signal import NoisySignal

#: A reading with less than this share of the usual noise is too sharp to pool with the rest.
_SHARPEST = 1e-6
#: Up to so many readings that may be exact are left as they are, at a cubic cost.
_MOST_UNPOOLED = 64
#: A residual's tolerance is this share of the terms that the signal is computed from, plus this
#: share of the reading's predictive sd. To move z by so little does not change its likelihood.
_ROUNDING, _NEGLIGIBLE = 64 * sys.float_info.epsilon, 1e-8


def guided_rows(compiled: CompiledModel) -> list[Node]:
    """Return the variables of `GuidedRow`."""
    return compiled.graph.leaves("guided", len(GuidedRow))


def most_guided_rows(compiled: CompiledModel) -> int:
    """Return the most rows that a guided step may carry after the state."""
    return len(GuidedRow) + len(_Residual._fields) * _most_residuals(compiled)


def _most_residuals(compiled: CompiledModel) -> int:
    return min(compiled.sensor.size, 2 * compiled.n_states + _MOST_UNPOOLED)


def too_big_to_guide(compiled: CompiledModel, takes_steps: bool) -> str:
    """Return which limit the guided tapes would pass, if any."""
    n, m = compiled.n_states, compiled.sensor.size
    for name, size, limit in (
        ("n", n, 200 if takes_steps else 2_000),
        ("n × m", n * m, 200_000),
        ("n × m × min(n, m)", n * m * min(n, m), 2_000_000 if takes_steps else 8_000_000),
    ):
        if size > limit:  # where dense tapes take minutes and gigabytes to build
            return f"{name} up to {limit:,} on this model, which has n = {n:,} and m = {m:,}"
    return ""


class _Linear(NamedTuple):
    """The measurement's `miss`, which its `pool` turns into readings of `gradients` ξ + noise.

    `rest` factors the covariance of that noise, and `whole` that of the readings.
    """

    miss: Vector
    pool: Pool
    gradients: Matrix
    rest: Matrix
    whole: Matrix
    angles: dict[int, _Angle]

    def log_density(self, miss: Vector) -> Expression:
        """Return the predictive log-density of a miss, up to a constant."""
        readings, left_over = self.pool.readings(miss)
        return normal_log_density(self.whole, readings) + left_over


class _Angle(NamedTuple):
    """One component of the miss by itself: its gradients, its noise's variance, and its own."""

    gradients: Vector
    rest: Expression
    whole: Expression


class _Residual(NamedTuple):
    """What a guided step left of one reading's miss, to full relative precision."""

    value: Expression
    tolerance: Expression

    def matches(self, computed: Expression) -> Expression:
        """Return whether a residual that was computed from the state is this one, but rounded."""
        return apply("less", apply("absolute", computed - self.value), self.tolerance)


def _logistic_scale(variance: Expression) -> Expression:
    """Return the scale of the logistic distribution with this variance."""
    return math.sqrt(3) / math.pi * apply("sqrt", variance)


def _hindsight_scale(variance: Expression) -> Expression:
    """Do the same for a winding that is drawn after the step.

    The odds of two windings under a narrow normal are logistic with this smaller scale. A wider
    one would give a few trajectories huge weights.
    """
    return apply("minimum", variance * (0.5 / math.pi), _logistic_scale(variance))


def _summed(a: Matrix, b: Matrix) -> Matrix:
    return [paired(add, *rows) for rows in zip(a, b, strict=True)]


def _winding_chance(miss: Expression, scale: Expression) -> Expression:
    """Return the chance of the winding that leaves this miss: that a draw falls within π of it."""
    rate, size = apply("divide", 1.0, scale), apply("absolute", miss)
    chance = apply("expit", (math.pi - size) * rate) - apply("expit", (-math.pi - size) * rate)
    return apply("maximum", chance, 1e-150)


def _compared(a: Expression, b: Expression) -> int:
    """Order two constants on their graph, so that other values for them must keep the order."""
    return -1 if apply("less", a, b) else 0


class GuidedProposal:
    """Builds the guided form of a step that ends at `end`.

    `to_come` are the shared Φ, Ψ and Q of the steps that follow: they carry this step's noise to
    the measurement, carry its drift on, and are their own noise. None if no step follows.
    """

    def __init__(
        self, compiled: CompiledModel, end: Vector, to_come: Sequence[Node] | None
    ) -> None:
        n = compiled.n_states
        assert isinstance(compiled.sensor, NoisySignal)
        self.compiled, self.sensor, self.end = compiled, compiled.sensor, end
        found = [node for node in reachable(end) if node.operation == "normal"]
        self.normals = sorted((e for e in found if e.detail[0] == "step"), key=lambda e: e.detail)
        self.still: dict[Node, Expression] = dict.fromkeys(found, 0.0)
        self.flow: Matrix = diagonal([1.0] * n)
        self.carry: Matrix = diagonal([0.0] * n)
        self.noise: Matrix = self.carry
        if to_come is not None:
            rows = [to_come[first : first + n] for first in range(0, 3 * n * n, n)]
            self.flow, self.carry, self.noise = rows[:n], rows[n : 2 * n], rows[2 * n :]

        noise = held_entries(self.sensor.covariance)
        self.is_signal_linear = all(are_affine(self.sensor.signal, compiled.x))
        self._is_gain_shared = self.is_signal_linear and not depends_on(noise, compiled.x)
        self.is_exact = (
            self._is_gain_shared
            and all(are_affine(end, [*compiled.x, *found]))
            and not (self.sensor.angles or compiled.transition.jumps)
            and (to_come is None or not depends_on(end, [compiled.t]))
        )
        #: Whether one step lands on the measurement. Its weight is then the predictive density
        #: alone, which holds however small the sensor's noise is, and for none.
        self.is_direct = self.is_exact and to_come is None
        self._draw_jacobian = jacobian(end, self.normals, [1e-4] * len(self.normals))
        self._gains = self._jacobian_in_x(self.sensor.signal)
        self._pooled = pooled_readings(self._gains, self.sensor.covariance, self._nearly_exact())
        self._first = self._linearised([0.0] * len(self.normals))
        self._carried = guided_rows(compiled)
        followed = [] if self.is_direct else self._first.pool.kept[: _most_residuals(compiled)]
        pairs = {i: compiled.graph.leaves(f"residual {i}", 2) for i in followed}
        self._residuals = {i: _Residual(*pair) for i, pair in pairs.items()}
        #: What the step and the weight read of each trajectory.
        self.rows = [*compiled.x, *self._carried, *chain(*pairs.values())]

    def _nearly_exact(self) -> set[int]:
        """Return the components that pooling would round away."""
        if not self._is_gain_shared or self.sensor.size <= FEW_READINGS:
            return set()
        m = self.sensor.size
        own = [row[-1] for row in cholesky(self.sensor.covariance, semidefinite=True)]
        gains = [apply("sqrt", dot(row, row)) for row in self._gains]
        if None in map(known_value, [*own, *gains]):  # any may become sharp
            return set(range(m) if self.is_exact and m <= _MOST_UNPOOLED else ())
        blurs = [apply("divide", a, b) for a, b in zip(own, gains, strict=True) if b != 0] or [0.0]
        least = _SHARPEST * sorted(blurs, key=cmp_to_key(_compared))[len(blurs) // 2]
        return {i for i in range(m) if apply("less_equal", own[i], least * gains[i])}

    def step_matrices(self) -> list[Expression]:
        """Return the step's Jacobian in x, and its noise covariance, both flat."""
        gradients = self._jacobian_in_x(substitute(self.end, self.still))
        return [
            *flattened(gradients),
            *flattened(gram(substituted(self._draw_jacobian, self.still))),
        ]

    def look_ahead(self) -> Expression:
        """Return the measurement's log-likelihood given the step's start, up to a constant.

        A rough one is halved, lest it rule out a trajectory that would have done well.
        """
        score = self._first.log_density(self._first.miss)
        return score if self.is_exact else where(LOGICAL["isfinite"](score), 0.5 * score, 0.0)

    def step(self) -> list[Expression]:
        """Return the `rows` after a guided step."""
        linear, is_unguided = self._first, self._carried[GuidedRow.IS_UNGUIDED]
        if not self.is_signal_linear:  # again, about where the first try would land
            readings, _ = linear.pool.readings(linear.miss)
            linear = self._linearised(self._shifted(linear, solve_lower(linear.whole, readings)))
        is_usable: Expression = 1.0
        if not self.is_exact:
            readings, _ = linear.pool.readings(linear.miss)
            scores = (normal_log_density(each, readings) for each in (linear.whole, linear.rest))
            is_usable = LOGICAL["isfinite"](total(scores))
        miss = self._with_windings(linear._replace(miss=self._unrounded(linear.miss)), is_unguided)
        readings, left_over = linear.pool.readings(miss)
        # Andrews' square root of the conditional covariance needs no draws but the step's own.
        summed = _summed(linear.whole, linear.rest)
        shrink = solve_lower(summed, [dot(row, self.normals) for row in linear.gradients])
        pull = [a - b for a, b in zip(solve_lower(linear.whole, readings), shrink, strict=True)]
        before = normal_log_density(linear.whole, readings)
        is_guided = 1.0 if self.is_exact else is_usable * (1.0 - is_unguided)
        shifts = self._shifted(linear, pull)
        draws = [
            e + where(is_guided, shift, 0.0) for e, shift in zip(self.normals, shifts, strict=True)
        ]
        end = substitute(self.end, dict(zip(self.normals, draws, strict=True)))
        if self.is_direct:
            count = self.sensor.size - total(self.sensor.missing)
            return self._after(end, before + left_over - 0.5 * math.log(2 * math.pi) * count, [])
        left = [e - dot(row, draws) for e, row in zip(readings, linear.gradients, strict=True)]
        # For guided draws that difference is L (Lᵀ W⁻ᵀ pull − shrink), where L is `rest` and W is
        # `whole`. In this form nothing cancels, however small L is.
        weights = solve_transposed(linear.whole, pull)
        forms = zip(transposed(linear.rest), shrink, solve_lower(linear.rest, left), strict=True)
        whitened = [where(is_guided, dot(column, weights) - a, b) for column, a, b in forms]
        ratio = before + 0.5 * dot(whitened, whitened)
        ratio = ratio + total(apply("log", row[-1]) for row in linear.rest)
        for j, angle in linear.angles.items():
            forward = _winding_chance(miss[j], _logistic_scale(angle.whole))
            after = miss[j] - dot(angle.gradients, draws)
            backward = _winding_chance(after, _hindsight_scale(angle.rest))
            ratio = ratio + apply("log", backward / forward)
        residuals = [where(is_guided, e, 0.0) for e in chain(*self._left(linear, whitened, end))]
        return self._after(end, where(is_usable, ratio, 0.0), residuals)

    def _after(self, end: Vector, log_ratio: Expression, residuals: Vector) -> list[Expression]:
        carried: list[Expression] = [*self._carried]
        carried[GuidedRow.LOG_RATIO] += log_ratio
        return [*end, *carried, *residuals]

    def _left(self, linear: _Linear, whitened: Vector, end: Vector) -> Iterator[_Residual]:
        """Yield the residuals after a step, given all that it left of the readings, whitened."""
        size = partial(apply, "absolute")
        sizes = [size(value) for value in end]
        for k, (i, last) in enumerate(self._residuals.items()):
            terms = dot(mapped(size, linear.pool.gains[k]), sizes)
            terms = terms + where(self.sensor.missing[i], 0.0, size(self.sensor.z[i]))
            own = _ROUNDING * terms + _NEGLIGIBLE * linear.whole[k][-1]
            # A step whose noise does not reach the reading hands on what an earlier one left.
            inherited = where(last.matches(linear.miss[i]), last.tolerance, 0.0)
            yield _Residual(dot(linear.rest[k], whitened), apply("maximum", own, inherited))

    def _unrounded(self, computed: Vector) -> list[Expression]:
        """Return residuals with the carried ones in place of those that they match."""
        found = list(computed)
        for i, carried in self._residuals.items():
            found[i] = where(carried.matches(found[i]), carried.value, found[i])
        return found

    def _with_windings(self, linear: _Linear, is_unguided: Expression) -> list[Expression]:
        """Return the miss with a number of whole turns drawn for each angle.

        That number is one more variable of the proposal. A guided trajectory draws it before its
        step and an unguided one after, and the weights have the ratio of the two chances.
        """
        miss = list(linear.miss)
        for j, angle in linear.angles.items():
            (normal,) = self.compiled.graph.leaves(f"direction {j}", 1, "normal")
            logistic = NUMERIC["logit"](NUMERIC["ndtr"](normal))
            own = miss[j] - dot(angle.gradients, self.normals)
            aim = where(
                is_unguided,
                _hindsight_scale(angle.rest) * logistic - own,
                _logistic_scale(angle.whole) * logistic - miss[j],
            )
            miss[j] = miss[j] + 2 * math.pi * apply("rint", aim * (0.5 / math.pi))
        return miss

    def log_weight(self, at: Evaluator) -> Expression:
        """Return the measurement's log-weight, from the `rows` after the last step.

        An inexact proposal is a defensive mixture with the prior. That bounds the weights, and
        finds modes that the linearisation misses.
        """
        mean, covariance = self.sensor.moments(at, Reading(at.x, [], at.t, at.h))
        residuals = self._unrounded(self.sensor.residuals(mean))
        log_likelihood = self.sensor.log_density(residuals, covariance)
        log_ratio = self._carried[GuidedRow.LOG_RATIO]
        if self.is_exact:
            return log_ratio if self.is_direct else log_likelihood + log_ratio
        share = 1 / DEFENSIVE_EVERY
        return log_likelihood - NUMERIC["logaddexp"](
            math.log(1 - share) - log_ratio, math.log(share)
        )

    def _jacobian_in_x(self, expressions: Vector) -> Matrix:
        x = self.compiled.x
        widths = self.compiled.graph.leaves("difference step", len(x))
        sized = {w: 1e-6 * (1.0 + apply("absolute", e)) for w, e in zip(widths, x, strict=True)}
        return substituted(jacobian(expressions, x, widths), sized)

    def _shifted(self, linear: _Linear, whitened: Vector) -> list[Expression]:
        weights = solve_transposed(linear.whole, whitened)
        columns: Matrix = transposed(linear.gradients) or [[]] * len(self.normals)
        return [dot(column, weights) for column in columns]

    def _linearised(self, draws: Vector) -> _Linear:
        compiled, sensor = self.compiled, self.sensor
        at_draws = self.still | dict(zip(self.normals, draws, strict=True))
        mean, end = substitute(self.end, self.still), substitute(self.end, at_draws)
        drift, moved = list(map(sub, mean, compiled.x)), list(map(sub, end, mean))
        predicted = [
            centre + dot(carry, drift) + dot(flow, moved)
            for centre, carry, flow in zip(mean, self.carry, self.flow, strict=True)
        ]
        there = {compiled.t: compiled.end, **dict(zip(compiled.x, predicted, strict=True))}
        gains = [
            mapped(partial(where, is_missing, 0.0), row)
            for is_missing, row in zip(sensor.missing, substituted(self._gains, there), strict=True)
        ]
        factor = substituted(self._draw_jacobian, at_draws)
        pushed = [dot(row, draws) for row in factor]
        pushed = [dot(row, pushed) for row in self.flow]
        residuals = sensor.residuals(substitute(sensor.signal, there))
        miss = [residual + dot(row, pushed) for residual, row in zip(residuals, gains, strict=True)]
        noise = substituted(sensor.covariance, there)
        flows, factors = transposed(self.flow), transposed(factor)

        def moments(gains: Matrix, noise: Matrix) -> tuple[Matrix, Matrix, Matrix]:
            """Return some readings' gradients, their noise's covariance, and their own."""
            gradients = row_products(row_products(gains, flows), factors)
            later = row_products(row_products(gains, self.noise), gains, is_lower=True)
            rest = _summed(noise, later)
            return gradients, rest, _summed(rest, lower_gram(gradients))

        angles = {}
        for j in sensor.angles:
            gradients, rest, whole = moments(
                [gains[j]], masked_covariance([[noise[j][j]]], [sensor.missing[j]])
            )
            angles[j] = _Angle(gradients[0], rest[0][0], whole[0][0])
        pool = Pool(gains, noise, sensor.missing, self._pooled, self._is_gain_shared)
        gradients, rest, whole = moments(pool.gains, pool.noise)
        return _Linear(
            miss, pool, gradients, cholesky(rest, self.is_direct), cholesky(whole), angles
        )
