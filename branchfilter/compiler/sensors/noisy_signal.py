"""A signal plus noise: what sampled and continuous sensors share."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
from scipy import special

from ..._checks import Array, abridged
from ...model.sensors import ContinuousSensor, SampledSensor
from ...tape.graph import Expression, PlainCallback, apply, dot, known_value, total
from ...tape.matrices import Matrix, Vector, cholesky, held_entries, lower_gram, off_diagonal
from ...tape.sparse import Sparse, nonzero
from ...tape.ufuncs import NUMERIC, where
from ..binding.coefficient import Coefficient, FailedCall, Scope
from ..binding.domain import wrapped
from ..binding.evaluator import Evaluator
from .base import CompiledSensor, Reading, SimulatedPath
from .missing import masked_factor

#: A measurement is clipped to this, so that its square cannot overflow.
_LARGEST_READING = 1e100


class NoisySignal(CompiledSensor):
    """A signal plus normal or Student-t noise."""

    has_pit = True
    #: Whether each component needs noise of its own. An estimator that takes exact ones clears it.
    needs_own_noise = True

    def __init__(self, sensor: ContinuousSensor | SampledSensor, scope: Scope) -> None:
        signal = Coefficient("signal", sensor.signal, scope)
        if len(signal.shape) > 1 or not signal.expressions:
            raise signal.wrong_shape(
                "a number or (m,) was expected. For a matrix H, write lambda x: H @ x"
            )
        super().__init__(sensor, scope, len(signal.expressions))
        noise = Coefficient("noise", sensor.noise, scope)
        self.coefficients = [signal, noise]
        self.signal = signal.expressions
        factor = noise.as_factor(self.size, f"since signal has shape {signal.shape}")
        #: The lower triangle of noise @ noise.T
        self.covariance = lower_gram(factor)
        self.is_correlated = any(
            off_diagonal(row, i).entries for i, row in enumerate(self.covariance)
        )
        self.df: float | None = None
        self.other_noise = ""
        self.angles: list[int] = []
        pivots = [row[-1] for row in cholesky(self.covariance)]
        #: Whether some combination of the components is read exactly, at every row.
        self.is_singular = len(factor[0]) < self.size or any(p != p for p in pivots)
        if self.is_singular and self.covers_interval:
            values = f" and the values {abridged([*map(known_value, noise.expressions)])}"
            raise ValueError(
                "noise is singular: noise @ noise.T must be invertible, and noise has shape "
                f"{noise.shape}{values * (not noise.asks)}. Give every component of the "
                "measurement some noise of its own, or use a SampledSensor, whose readings may be "
                "exact."
            )

    def by_component(self) -> list[list[Expression]]:
        """Return each component's signal and noise variance."""
        return [[signal, row[-1]] for signal, row in zip(self.signal, self.covariance, strict=True)]

    @abstractmethod
    def moments(self, at: Evaluator, reading: Reading) -> tuple[Vector, Matrix]:
        """Return the mean of z, and the lower triangle of its covariance or scale matrix."""

    def log_likelihood(self, at: Evaluator, reading: Reading) -> Expression:
        """Return the log-density of the components of z that were measured."""
        mean, covariance = self.moments(at, reading)
        return self.log_density(self.residuals(mean), covariance)

    def residuals(self, mean: Vector) -> list[Expression]:
        """Return z less a mean, with angles wrapped and zero for missing components."""
        found = []
        for i, (z, centre, is_missing) in enumerate(zip(self.z, mean, self.missing, strict=True)):
            residual = (
                apply("maximum", apply("minimum", z, _LARGEST_READING), -_LARGEST_READING) - centre
            )
            found.append(
                where(is_missing, 0.0, wrapped(residual) if i in self.angles else residual)
            )
        return found

    @property
    def variance_over_scale(self) -> float:
        """The noise's covariance over its scale matrix; 1 where it has no finite variance."""
        return self.df / (self.df - 2) if self.df is not None and self.df > 2 else 1.0

    def predictive(self, at: Evaluator, reading: Reading) -> list[Expression]:
        """Return the outputs of `TapeSource.predictive`."""
        mean, covariance = self.moments(at, reading)
        return [
            *(apply("sin", each) if i in self.angles else each for i, each in enumerate(mean)),
            *(self.variance_over_scale * row[-1] for row in covariance),
            *(apply("cos", mean[i]) for i in self.angles),
        ]

    def probability_below(self, at: Evaluator, reading: Reading) -> list[Expression]:
        """Return the marginal distribution function of each component, at z."""
        mean, covariance = self.moments(at, reading)
        residuals = [z - centre for z, centre in zip(self.z, mean, strict=True)]
        scores = [
            (wrapped(residual) if i in self.angles else residual)
            * apply("divide", 1.0, apply("sqrt", row[-1]))
            for i, (residual, row) in enumerate(zip(residuals, covariance, strict=True))
        ]
        if self.df is None:
            return [NUMERIC["ndtr"](score) for score in scores]
        return [*self.scope.graph.call(PlainCallback(self.size, special.stdtr, (self.df,)), scores)]

    def log_density(self, residuals: Vector, covariance: Matrix) -> Expression:
        """Return the log-density of z, given its `residuals`."""
        factor = masked_factor(covariance, self.missing)
        pivots = [row[-1] for row in factor]
        weights = [1.0 / (pivot * pivot) for pivot in pivots]
        # Each component less its regression on those before it.
        innovations = list(residuals)
        for i, row in enumerate(factor):
            before = off_diagonal(row, i).entries.items()
            regression = Sparse(self.size, ((j, entry / pivots[j]) for j, entry in before))
            innovations[i] = innovations[i] - dot(regression, innovations)
        squares = [innovation * innovation for innovation in innovations]
        log_scale = total(apply("log", pivot) for pivot in pivots)
        count = float(self.size) - total(self.missing)
        if self.df is None:
            peak = -(log_scale + 0.5 * math.log(2 * math.pi) * count)
            return dot([1.0, *(-0.5 * weight for weight in weights)], [peak, *squares])
        distance = dot(weights, squares)
        power = 0.5 * (self.df + count)
        constant = apply("gammaln", power) - math.lgamma(self.df / 2)
        constant = constant - 0.5 * math.log(self.df * math.pi) * count
        return (constant - log_scale) - power * apply("log1p", distance * (1 / self.df))

    def fault(self, call: FailedCall) -> str | None:
        """Return the message for noise that is singular."""
        is_noise = call.coefficient is self.coefficients[1]
        if not (self.needs_own_noise and is_noise and np.isfinite(call.result).all()):
            return None
        if np.isfinite(call.evaluate([row[-1] for row in cholesky(self.covariance)])).all():
            return None
        takes_exact = not self.covers_interval and self.df is None
        return (
            f"noise is singular {call.place}, where it is {abridged(call.result)}. Give every "
            "component of the measurement some noise of its own"
            + (", or use KalmanFilter, which takes exact readings." if takes_exact else ".")
        )

    def simulate(self, path: SimulatedPath) -> Array:
        """Return the signal plus noise, (K, m)."""
        mean, covariance = self.moments(path.at, path.reading)
        factor = cholesky(covariance, semidefinite=True)
        z = path.evaluate(mean).T
        entries, normals = path.evaluate(held_entries(factor)), path.rng.standard_normal(z.shape)
        noise, first = np.zeros(z.shape), 0
        for i, places in enumerate(map(nonzero, factor)):
            own = entries[first : (first := first + len(places))]
            noise[:, i] = np.einsum("jk,kj->k", own, normals[:, list(places)])
        if self.df is not None:
            noise /= np.sqrt(path.rng.chisquare(self.df, (len(z), 1)) / self.df)
        z = z + noise
        z[:, self.angles] = (z[:, self.angles] + np.pi) % (2 * np.pi) - np.pi
        return z
