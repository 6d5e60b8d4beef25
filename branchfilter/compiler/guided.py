"""The guided proposal: a step's draws, conditioned on the measurement that is coming.

Where a step is x' = g(x, ξ), the measurement is made linear in the draws, z ≈ ẑ + B ξ + rest. The
draws then have a normal law given z, and the weight is corrected by its ratio to their own. That
is exact for any scheme and any noise, however rough the linearisation; on a linear model it is
the best proposal there is. The rest is the sensor's noise and that of the steps to come, whose
matrices `_engine/rules/guided.pxi` shares among all trajectories.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine.layout import DEFENSIVE_EVERY
from ..tape.affine import affine_parts
from ..tape.derivatives import jacobian
from ..tape.graph import Expression, Node, apply, depends_on, dot, reachable, substitute, total
from ..tape.matrices import (
    Matrix,
    Vector,
    cholesky,
    flattened,
    normal_log_density,
    solve_lower,
    solve_transposed,
)
from ..tape.ufuncs import LOGICAL, NUMERIC, where
from .compiled_model import CompiledModel
from .sensors.noisy_signal import NoisySignal


class _Linear(NamedTuple):
    """The miss is `slopes` ξ + noise. `rest` factors the noise's covariance, `whole` the miss's."""

    miss: Vector
    slopes: Matrix
    rest: Matrix
    whole: Matrix


def _matrix(rows: Any) -> Any:
    return np.array(rows, dtype=object)


def _logistic_scale(factor_row: Vector) -> Expression:
    """Return the scale of the logistic distribution with a component's variance."""
    return math.sqrt(3) / math.pi * apply("sqrt", dot(factor_row, factor_row))


def _hindsight_scale(factor_row: Vector) -> Expression:
    """Do the same for a winding that is drawn after the step.

    The odds of two windings under a narrow normal are logistic with this smaller scale. A wider
    one would give a few trajectories huge weights.
    """
    narrow = dot(factor_row, factor_row) * (0.5 / math.pi)
    return apply("minimum", narrow, _logistic_scale(factor_row))


def _winding_chance(miss: Expression, scale: Expression) -> Expression:
    """Return the chance of the winding that leaves this miss: that a draw falls within π of it."""
    rate, size = apply("divide", 1.0, scale), apply("absolute", miss)
    chance = apply("expit", (math.pi - size) * rate) - apply("expit", (-math.pi - size) * rate)
    return apply("maximum", chance, 1e-150)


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
        blank = np.zeros((n, n))
        matrices = [np.eye(n), blank, blank] if to_come is None else to_come
        self.flow, self.carry, self.noise = _matrix(matrices).reshape(3, n, n)

        noise = flattened(self.sensor.covariance)
        self.is_signal_linear = affine_parts(self.sensor.signal, compiled.x) is not None
        self.is_exact = (
            self.is_signal_linear
            and affine_parts(end, [*compiled.x, *found]) is not None
            and not (
                depends_on(noise, compiled.x) or self.sensor.angles or compiled.transition.jumps
            )
            and (to_come is None or not depends_on(end, [compiled.t]))
        )
        #: Whether one step lands on the measurement. Its weight is then the predictive density
        #: alone, which holds however small the sensor's noise is, and for none.
        self.is_direct = self.is_exact and to_come is None
        self._slopes = jacobian(end, self.normals, [1e-4] * len(self.normals)) or [[]] * n
        self._first = self._linearised([0.0] * len(self.normals))

    def step_matrices(self) -> list[Expression]:
        """Return the step's slopes in x, and its noise covariance, both flat."""
        slopes = _matrix(self._slopes_in_x(substitute(self.end, self.still)))
        factor = self._at_draws(self._slopes, [0.0] * len(self.normals))
        return [*slopes.flat, *(factor @ factor.T).flat]

    def look_ahead(self) -> Expression:
        """Return the measurement's log-likelihood given the step's start, up to a constant.

        A rough one is halved, lest it rule out a trajectory that would have done well.
        """
        score = normal_log_density(self._first.whole, self._first.miss)
        return score if self.is_exact else where(LOGICAL["isfinite"](score), 0.5 * score, 0.0)

    def step(self, is_unguided: Expression) -> tuple[list[Expression], Expression]:
        """Return the guided step's end, and the log of the draws' own density over the guided."""
        linear = self._first
        if not self.is_signal_linear:  # again, about where the first try would land
            linear = self._linearised(self._shifted(linear, solve_lower(linear.whole, linear.miss)))
        turned = self._with_windings(linear, is_unguided)
        is_usable = (
            1.0
            if self.is_exact
            else LOGICAL["isfinite"](
                normal_log_density(linear.whole, linear.miss)
                + normal_log_density(linear.rest, linear.miss)
            )
        )
        linear = linear._replace(miss=turned)
        # Andrews' square root of the conditional covariance needs no draws but the step's own.
        summed = [
            [a + b for a, b in zip(*rows, strict=True)]
            for rows in zip(linear.whole, linear.rest, strict=True)
        ]
        shrink = solve_lower(summed, [dot(row, self.normals) for row in linear.slopes])
        pull = [a - b for a, b in zip(solve_lower(linear.whole, linear.miss), shrink, strict=True)]
        before = normal_log_density(linear.whole, linear.miss)
        is_guided = 1.0 if self.is_exact else is_usable * (1.0 - is_unguided)
        shifts = self._shifted(linear, pull)
        draws = [
            e + where(is_guided, shift, 0.0) for e, shift in zip(self.normals, shifts, strict=True)
        ]
        left = [
            miss - dot(row, draws) for miss, row in zip(linear.miss, linear.slopes, strict=True)
        ]
        end = substitute(self.end, dict(zip(self.normals, draws, strict=True)))
        if self.is_direct:
            count = self.sensor.size - total(self.sensor.missing)
            return end, before - 0.5 * math.log(2 * math.pi) * count
        ratio = before - normal_log_density(linear.rest, left)
        for j in self.sensor.angles:
            forward = _winding_chance(linear.miss[j], _logistic_scale(linear.whole[j]))
            backward = _winding_chance(left[j], _hindsight_scale(linear.rest[j]))
            ratio = ratio + apply("log", backward / forward)
        return end, where(is_usable, ratio, 0.0)

    def _with_windings(self, linear: _Linear, is_unguided: Expression) -> list[Expression]:
        """Return the miss with a number of whole turns drawn for each angle.

        That number is one more variable of the proposal. A guided trajectory draws it before its
        step and an unguided one after, and the weights have the ratio of the two chances.
        """
        miss = list(linear.miss)
        for j in self.sensor.angles:
            (normal,) = self.compiled.graph.leaves(f"direction {j}", 1, "normal")
            logistic = NUMERIC["logit"](NUMERIC["ndtr"](normal))
            own = miss[j] - dot(linear.slopes[j], self.normals)
            aim = where(
                is_unguided,
                _hindsight_scale(linear.rest[j]) * logistic - own,
                _logistic_scale(linear.whole[j]) * logistic - miss[j],
            )
            miss[j] = miss[j] + 2 * math.pi * apply("rint", aim * (0.5 / math.pi))
        return miss

    def log_weight(self, log_likelihood: Expression, log_ratio: Expression) -> Expression:
        """Return the row's log-weight, given the sum of the steps' log-ratios.

        An inexact proposal is a defensive mixture with the prior. That bounds the weights, and
        finds modes that the linearisation misses.
        """
        if self.is_exact:
            return log_ratio if self.is_direct else log_likelihood + log_ratio
        share = 1 / DEFENSIVE_EVERY
        return log_likelihood - NUMERIC["logaddexp"](
            math.log(1 - share) - log_ratio, math.log(share)
        )

    def _slopes_in_x(self, expressions: Vector) -> Matrix:
        x = self.compiled.x
        widths = self.compiled.graph.leaves("difference step", len(x))
        sized = {w: 1e-6 * (1.0 + apply("absolute", e)) for w, e in zip(widths, x, strict=True)}
        return [substitute(row, sized) for row in jacobian(expressions, x, widths)]

    def _shifted(self, linear: _Linear, whitened: Vector) -> list[Expression]:
        weights = solve_transposed(linear.whole, whitened)
        return [dot(column, weights) for column in zip(*linear.slopes, strict=True)]

    def _at_draws(self, expressions: Any, draws: Vector) -> Any:
        array, values = (
            _matrix(expressions),
            self.still | dict(zip(self.normals, draws, strict=True)),
        )
        return _matrix(substitute(list(array.flat), values)).reshape(array.shape)

    def _linearised(self, draws: Vector) -> _Linear:
        compiled, sensor = self.compiled, self.sensor
        mean, end = self._at_draws(self.end, [0.0] * len(draws)), self._at_draws(self.end, draws)
        predicted = mean + self.carry @ (mean - _matrix(compiled.x)) + self.flow @ (end - mean)
        there = {compiled.t: compiled.end, **dict(zip(compiled.x, predicted, strict=True))}
        gains = _matrix(
            [
                [where(hole, 0.0, gain) for gain in substitute(row, there)]
                for hole, row in zip(sensor.missing, self._slopes_in_x(sensor.signal), strict=True)
            ]
        )
        slopes = (gains @ self.flow) @ self._at_draws(self._slopes, draws)
        residuals = sensor.residuals(substitute(sensor.signal, there))
        miss = [residual + dot(row, draws) for residual, row in zip(residuals, slopes, strict=True)]
        later, own = gains @ self.noise @ gains.T, slopes @ slopes.T
        noise = sensor.without_holes([substitute(row, there) for row in sensor.covariance])
        rest = [[entry + later[i, j] for j, entry in enumerate(row)] for i, row in enumerate(noise)]
        whole = [[entry + own[i, j] for j, entry in enumerate(row)] for i, row in enumerate(rest)]
        return _Linear(miss, slopes.tolist(), cholesky(rest, self.is_direct), cholesky(whole))
