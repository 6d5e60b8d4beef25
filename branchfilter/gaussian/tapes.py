"""The tapes of the Gaussian filters: a model's functions with their derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import one_of, require_memory
from .._engine.layout import StartEffect
from ..compiler.binding.domain import clipped
from ..compiler.binding.evaluator import Evaluator
from ..compiler.binding.features import excursions
from ..compiler.compiled_model import CompiledModel
from ..compiler.plan import Tapes, kept
from ..compiler.review import review_linear_update
from ..compiler.sensors.noisy_signal import NoisySignal
from ..compiler.start_effects import after_start_effects
from ..compiler.transitions.base import LinearRates, MomentMap, MomentRates
from ..tape.affine import affine_parts, are_affine
from ..tape.derivatives import jacobian
from ..tape.graph import Expression, Node, apply, depends_on, dot, known_value, substitute, total
from ..tape.matrices import (
    Matrix,
    Vector,
    flattened,
    gram,
    held_entries,
    row_products,
    substituted,
    symmetric,
    transposed,
)
from ..tape.program import Program
from ..tape.sparse import Sparse, mapped
from ..tape.ufuncs import where
from .layout import FieldRows

APPROXIMATIONS = ("extended", "second-order", "truncated", "cubature")
#: The doubles' worth of memory, for each entry of the joint covariance of x and z.
_PER_ENTRY = 12


class FieldTape(NamedTuple):
    """Computes values, extras, and the values' Jacobian in x (not under cubature), end to end.

    Only the entries at `places` vary; the rest are `constants`. `FieldRows` names its rows.
    """

    program: Program
    constants: list[float]
    places: list[int]
    n_values: int
    n_extras: int
    is_cubature: bool
    needs_covariance: bool
    needs_steps: bool
    is_linear: bool = False
    is_exact: bool = False
    is_map: bool = False  # whether its values are the state after a step, and not rates
    angles: Sequence[int] = ()
    scan: Program | None = None
    features: Program | None = None


class GaussianPlan(Tapes):
    """Builds the tapes for one model and approximation."""

    def __init__(
        self, compiled: CompiledModel, approximation: Any, scheme: Any, max_step: Any
    ) -> None:
        self.approximation = one_of(approximation, "approximation", APPROXIMATIONS)
        if compiled.sensor.other_noise or not isinstance(compiled.sensor, NoisySignal):
            raise ValueError(
                "A Kalman estimator needs a signal with normal noise, and cannot treat "
                f"{compiled.sensor.other_noise}. Use BranchingFilter or BranchingSmoother."
            )
        self._sensor = sensor = compiled.sensor
        review_linear_update(sensor.coefficients, "a Kalman estimator")
        n, m = compiled.n_states, sensor.size
        require_memory(
            _PER_ENTRY * (n + m) ** 2,
            f"A Kalman estimator of {n:,} components and {m:,} measured ones",
            "Use fewer, or EnsembleKalmanFilter with a localization.",
        )
        sensor.needs_own_noise = sensor.covers_interval
        #: Whether some row may have a reading without noise.
        self.may_be_exact = not sensor.covers_interval and (
            sensor.is_singular or None in map(known_value, held_entries(sensor.covariance))
        )
        self._equations = compiled.transition.moment_equations(scheme)
        self.scheme, self.is_euler = scheme, self._equations.is_euler
        super().__init__(compiled, max_step)
        places = FieldRows.of(compiled.n_states)
        is_curved = self.approximation in ("second-order", "truncated")
        last = places.covariance if is_curved else places.difference_steps
        self._rows = compiled.graph.leaves("field", last.stop)
        self._rows[places.state] = compiled.x
        self._steps = self._rows[places.difference_steps]
        self._covariance = self._rows[places.covariance]

    @kept
    def motion(self, measured: bool) -> FieldTape:
        """Return the rates of the state, and of a continuous sensor's integrals if `measured`.

        The extras are the noise covariance of all these, then that of the sensor.
        """
        at = self.compiled.evaluator()
        signal, noise = self._signal(at) if measured and self._sensor.covers_interval else ([], [])
        law = self._equations.over_interval(at, signal, noise)
        if isinstance(law, MomentMap):
            return self._map(at, *law)
        if isinstance(law, LinearRates):
            extras = [*flattened(law.covariance), *(entry * at.h for entry in noise)]
            return self._field(at, law.offsets, extras, law.jacobian)._replace(is_exact=True)
        field = self._linearised(at, law.drift, [*flattened(law.covariance), *noise])
        return field._replace(scan=self.scan(measured), features=self._features(law, measured))

    @kept
    def start_effect(self, effect: StartEffect) -> FieldTape | None:
        """Return the map of one kind of start-of-row effect, if the model has it."""
        at = self.compiled.evaluator()
        state = after_start_effects(effect, at, self.compiled.space, self.compiled.effect)
        return None if state is None else self._map(at, state, [])

    def _map(self, at: Evaluator, end: Vector, normals: list[Node]) -> FieldTape:
        """Return the mean after a step from x. The extras are the covariance that it adds."""
        still: dict[Node, Expression] = dict.fromkeys(normals, 0.0)
        if self.approximation == "extended" or all(are_affine(end, normals)):
            mean = substitute(end, still)
            factor: Matrix = substituted(jacobian(end, normals, [1e-4] * len(normals)), still)
        else:  # by cubature over the draws
            reach, share = math.sqrt(len(normals)), 0.5 / len(normals)
            points = [substitute(end, still | {e: d}) for e in normals for d in (reach, -reach)]
            rows = list(zip(*points, strict=True))
            mean = [share * total(row) for row in rows]
            factor = [
                [math.sqrt(share) * (e - m) for e in row] for row, m in zip(rows, mean, strict=True)
            ]
        field = self._linearised(at, mean, self._with_curvature(mean, flattened(gram(factor))))
        return field._replace(is_map=True, angles=self.compiled.space.angles)

    def _with_curvature(self, values: Vector, noise: Vector) -> Vector:
        """Return a flat covariance; to second order, plus tr(Hᵢ Γ Hⱼ Γ) / 2 for normal x."""
        if self.approximation != "second-order":
            return noise
        covariance = np.reshape(np.array(self._covariance), (self.n_states, -1))
        bent = [row_products(h, covariance.T.tolist()) for h in self._hessians(values)]
        flipped = [flattened(transposed(each)) for each in bent]
        added = [dot(a, b) for a in map(flattened, bent) for b in flipped]
        return [entry + 0.5 * more for entry, more in zip(noise, added, strict=True)]

    def _features(self, law: MomentRates, measured: bool) -> Program | None:
        """Return the tape of `FeatureScan`, if the model may have narrow features."""
        compiled, at = self.compiled, self.compiled.evaluator()
        terms = [*law.drift, *(row[i] for i, row in enumerate(law.covariance))]

        def rates(x: Vector, t: Expression) -> Vector:
            return substitute(terms, {at.t: t, **dict(zip(at.x, x, strict=True))})

        *end, share = rows = at.graph.leaves("end and share", self.n_states + 1)
        found = excursions(at, compiled.varying_coefficients(measured), rates, end, share)
        return None if found is None else self.program(at, found, [*at.x, *rows])

    @kept
    def sensor(self, has_noise: bool = True) -> FieldTape | None:
        """Return the signal, if it is read at an instant. The extras are its noise covariance.

        Under cubature, exact readings add the linear components' gradients, to judge rounding.
        """
        if self._sensor.covers_interval:
            return None
        at = self.compiled.evaluator()
        signal, noise = self._signal(at)
        noise = self._with_curvature(signal, noise if has_noise else [0.0] * len(noise))
        if self.approximation == "cubature" and self.may_be_exact:
            linear = [e if is_affine else 0.0 for e, is_affine in self._with_linearity(signal)]
            noise = [*noise, *flattened(jacobian(linear, self.compiled.x, self._steps))]
        return self._linearised(at, signal, noise)._replace(angles=self._sensor.angles)

    @kept
    def curvature(self) -> FieldTape | None:
        """Return, as extras, a continuous signal's Hessians summed with the weights in z."""
        if not self._sensor.covers_interval or self.approximation in ("extended", "cubature"):
            return None
        at = self.compiled.evaluator()
        hessians = [flattened(hessian) for hessian in self._hessians(self._signal(at)[0])]
        # A missing component has the weight 0, and its Hessian need not be finite.
        summed = [
            total(where(w, w * entry, 0.0) for w, entry in zip(self._sensor.z, each, strict=True))
            for each in zip(*hessians, strict=True)
        ]
        return self._field(at, [], summed, []) if any(entry != 0 for entry in summed) else None

    def _signal(self, at: Evaluator) -> tuple[Vector, Vector]:
        """Return the signal and its noise covariance, both finite where z is missing."""
        x, t, missing = self.compiled.x, self.compiled.t, self._sensor.missing
        signal = at.vector("signal", self._sensor.signal, x, t)
        noise = [
            Sparse(
                len(row),
                (
                    (j, _masked(missing[min(i, j)] + missing[max(i, j)], entry, float(i == j)))
                    for j, entry in row.entries.items()
                ),
            )
            for i, row in enumerate(symmetric(at.matrix("noise", self._sensor.covariance, x, t)))
        ]
        return self._finite_where_missing(signal), flattened(noise)

    def _with_linearity(self, values: Vector) -> list[tuple[Expression, bool]]:
        return list(zip(values, are_affine(values, self.compiled.x), strict=True))

    def _finite_where_missing(self, signal: Vector) -> Vector:
        """Return a signal that is finite where z is missing. Its linear components stay linear."""
        x, missing, found = self.compiled.x, self._sensor.missing, []
        components = self._with_linearity(signal)
        parts = affine_parts([e if is_affine else 0.0 for e, is_affine in components], x)
        assert parts is not None
        for is_missing, (component, is_affine), slopes, offset in zip(
            missing, components, *parts, strict=True
        ):
            if not is_affine:
                found.append(_masked(is_missing, component))
            elif is_missing and None in map(known_value, (offset, *slopes.entries.values())):
                found.append(
                    dot(mapped(partial(_masked, is_missing), slopes), x)
                    + _masked(is_missing, offset)
                )
            else:
                found.append(component)
        return found

    def _jacobian(self, values: Vector) -> Matrix:
        """Return the Jacobian, taken just inside the limits: on one it may be 0 or infinite."""
        x, inside = self.compiled.x, {}
        for i, (low, high) in self.compiled.space.limits.items():
            margin = apply("minimum", self._steps[i], 1e-4 * (high - low))
            ends = [e if math.isinf(e) else e + d for e, d in ((low, margin), (high, -margin))]
            inside[x[i]] = clipped(x[i], *ends)
        return substituted(jacobian(values, x, self._steps), inside)

    def _hessians(self, values: Vector) -> list[Matrix]:
        return [jacobian(row, self.compiled.x, self._steps) for row in self._jacobian(values)]

    def _linearised(self, at: Evaluator, values: Vector, extras: Vector) -> FieldTape:
        x = self.compiled.x
        # Cubature is exact on a linear function too, but loses digits where the spread is tiny.
        is_linear = all(are_affine(values, x)) and not depends_on(extras, x)
        if self.approximation == "cubature" and not is_linear:
            return self._field(at, values, extras, [])._replace(
                is_cubature=True, needs_covariance=True
            )
        slopes = self._jacobian(values)
        if self.approximation in ("second-order", "truncated"):
            shifts = [
                dot(flattened(hessian), self._covariance) for hessian in self._hessians(values)
            ]
            values = [value + 0.5 * shift for value, shift in zip(values, shifts, strict=True)]
        return self._field(at, values, extras, slopes)._replace(is_linear=is_linear)

    def _field(self, at: Evaluator, values: Vector, extras: Vector, slopes: Matrix) -> FieldTape:
        entries = [*values, *extras, *flattened(slopes)]
        # The engine checks only what the tape computes, so a constant NaN must go there too.
        places = [k for k, e in enumerate(entries) if isinstance(e, Node) or not math.isfinite(e)]
        varying = [entries[k] for k in places]
        return FieldTape(
            self.program(at, varying, self._rows),
            [0.0 if isinstance(entry, Node) else float(entry) for entry in entries],
            places,
            len(values),
            len(extras),
            is_cubature=False,
            needs_covariance=depends_on(varying, self._covariance),
            needs_steps=depends_on(varying, self._steps),
        )


def _masked(is_missing: Expression, entry: Expression, substitute: float = 0.0) -> Expression:
    """Return the entry, or the substitute where its component is missing. A constant needs none."""
    return where(is_missing, substitute, entry) if known_value(entry) is None else entry
