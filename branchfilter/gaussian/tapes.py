"""The tapes of the Gaussian filters: a model's functions with their derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import one_of
from ..model.bound import BoundModel
from ..model.evaluator import Evaluator, Matrix, Vector
from ..model.linear import exact_transition, has_exact_step
from ..model.observation import NoisySignal
from ..model.plan import Tapes
from ..tape.affine import affine_parts
from ..tape.derivatives import jacobian
from ..tape.graph import Expression, Node, depends_on, dot
from ..tape.listing import Listing
from .jump_moments import drift_and_covariance

APPROXIMATIONS = ("extended", "second-order", "truncated", "cubature")


class FieldTape(NamedTuple):
    """Computes values, extras, and the values' slopes in x (not under cubature), end to end.

    Only the entries at `places` vary; the rest are `constants`. The rows are x, the steps of
    any central differences, and the covariance.
    """

    listing: Listing
    constants: list[float]
    places: list[int]
    n_values: int
    n_extras: int
    is_cubature: bool
    needs_covariance: bool
    is_exact: bool = False
    angles: Sequence[int] = ()
    scan: Listing | None = None


class GaussianPlan(Tapes):
    """Builds the tapes for one model and approximation."""

    def __init__(self, bound: BoundModel, approximation: Any, scheme: Any, max_step: Any) -> None:
        self.approximation = one_of(approximation, "approximation", APPROXIMATIONS)
        if not isinstance(bound.sensor, NoisySignal) or bound.sensor.df is not None:
            kind = (
                "Student-t noise" if isinstance(bound.sensor, NoisySignal) else "a LikelihoodSensor"
            )
            raise ValueError(
                f"A Kalman estimator needs a signal with normal noise, and cannot treat {kind}. "
                "Use BranchingFilter or BranchingSmoother."
            )
        self._sensor = bound.sensor
        self._at = Evaluator(bound)
        self._drift, self._noise = drift_and_covariance(self._at)
        super().__init__(bound, scheme, max_step, has_exact_step(bound, self._drift, self._noise))
        n = bound.n_states
        self._steps = bound.graph.leaves("difference step", n)
        self._covariance = bound.graph.leaves("covariance", n * n)

    def motion(self, measured: bool) -> FieldTape:
        """Return the rates of the state, and of a continuous sensor's integrals if `measured`.

        The extras are the noise covariance of all these, then that of the sensor.
        """
        bound, at = self.bound, Evaluator(self.bound)
        at.visits += self._at.visits
        signal, noise = self._signal(at) if measured and self._sensor.is_continuous else ([], [])
        rates = [*self._drift, *signal]
        if self.scheme == "exact" and has_exact_step(bound, rates, [noise]):
            mean, slopes, factor = exact_transition(bound, rates, self._noise)
            extras = [*_flat(factor), *(entry * bound.h for entry in noise)]
            return self._field(at, mean, extras, slopes)._replace(is_exact=True)
        padded = np.zeros((len(rates), len(rates)), dtype=object)
        padded[: self.n_states, : self.n_states] = self._noise
        return self._linearised(at, rates, [*padded.flat, *noise])._replace(
            scan=self.scan(measured)
        )

    def sensor(self) -> FieldTape:
        """Return a sampled sensor's signal. The extras are its noise covariance."""
        at = Evaluator(self.bound)
        signal, noise = self._signal(at)
        if self.approximation == "second-order":
            # Gaussian fourth moments add tr(Hᵢ Γ Hⱼ Γ) / 2.
            covariance = np.reshape(np.array(self._covariance), (self.n_states, -1))
            bent = [np.array(h, dtype=object) @ covariance for h in self._hessians(signal)]
            added = [dot(a.flat, b.T.flat) for a in bent for b in bent]
            noise = [entry + 0.5 * more for entry, more in zip(noise, added, strict=True)]
        return self._linearised(at, signal, noise)._replace(angles=self._sensor.angles)

    def curvature(self) -> FieldTape | None:
        """Return, as extras, a continuous signal's Hessians summed with the weights in z."""
        if self.approximation not in ("second-order", "truncated"):
            return None
        at = Evaluator(self.bound)
        hessians = [_flat(hessian) for hessian in self._hessians(self._signal(at)[0])]
        summed = [dot(self._sensor.z, entries) for entries in zip(*hessians, strict=True)]
        return self._field(at, [], summed, []) if any(entry != 0 for entry in summed) else None

    def _signal(self, at: Evaluator) -> tuple[list[Expression], list[Expression]]:
        x, t, size = self.bound.x, self.bound.t, self._sensor.size
        signal = at.vector("signal", self._sensor.signal, x, t)
        lower = at.matrix("noise", self._sensor.covariance, x, t)
        return signal, [lower[max(i, j)][min(i, j)] for i in range(size) for j in range(size)]

    def _hessians(self, values: Vector) -> list[Matrix]:
        slopes = jacobian(values, self.bound.x, self._steps)
        return [jacobian(row, self.bound.x, self._steps) for row in slopes]

    def _linearised(self, at: Evaluator, values: Vector, extras: Vector) -> FieldTape:
        x = self.bound.x
        # Cubature is exact on a linear function too, but loses digits where the spread is tiny.
        is_linear = affine_parts(values, x) is not None and not depends_on(extras, x)
        if self.approximation == "cubature" and not is_linear:
            return self._field(at, values, extras, [])._replace(
                is_cubature=True, needs_covariance=True
            )
        slopes = jacobian(values, x, self._steps)
        if self.approximation in ("second-order", "truncated"):
            shifts = [dot(_flat(hessian), self._covariance) for hessian in self._hessians(values)]
            values = [value + 0.5 * shift for value, shift in zip(values, shifts, strict=True)]
        return self._field(at, values, extras, slopes)

    def _field(self, at: Evaluator, values: Vector, extras: Vector, slopes: Matrix) -> FieldTape:
        entries = [*values, *extras, *_flat(slopes)]
        places = [k for k, entry in enumerate(entries) if isinstance(entry, Node)]
        rows = [*self.bound.x, *self._steps, *self._covariance]
        return FieldTape(
            self.listing(at, [entries[k] for k in places], rows),
            [0.0 if isinstance(entry, Node) else float(entry) for entry in entries],
            places,
            len(values),
            len(extras),
            is_cubature=False,
            needs_covariance=depends_on(entries, self._covariance),
        )


def _flat(matrix: Iterable[Iterable[Expression]]) -> list[Expression]:
    return [entry for row in matrix for entry in row]
