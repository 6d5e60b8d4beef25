"""Sensors bound to a model: their likelihoods as expressions, and how to simulate them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from .._checks import Array, list_of_names, positive_integer, positive_number
from ..tape.graph import Expression, LaneFunction, Node, apply, depends_on, dot, total
from ..tape.ufuncs import NUMERIC, is_nan, where
from .arguments import UserFunction, as_numbers
from .coefficient import Coefficient, Scope
from .distributions import RandomVector, is_distribution
from .probes import one_probe, probe_values
from .sensors import ContinuousSensor, LikelihoodSensor, SampledSensor

if TYPE_CHECKING:
    from .evaluator import Evaluator, Matrix, Vector

#: A component's own share of its noise variance, below which the noise counts as singular.
_SINGULAR = 1e-14
#: A wild measurement is cut back to this, so that its square cannot overflow.
_WILDEST = 1e100


class BoundSensor(ABC):
    """What estimators need of a sensor. NaN in `z` marks a component that was not measured."""

    coefficients: list[Coefficient]
    is_continuous = False

    def __init__(self, sensor: Any, scope: Scope, size: int) -> None:
        self.size = size
        self.scope = scope
        self.z: list[Node] = scope.graph.leaves("z", size)
        self.names = None if sensor.names is None else list_of_names(sensor.names, "names")
        if self.names is not None and len(self.names) != size:
            raise ValueError(
                f"The sensor has {len(self.names)} names for a measurement of shape ({size},)."
            )
        # A row with nothing measured is never scored, so a lone component needs no test.
        self.missing = [is_nan(z) if size > 1 else 0.0 for z in self.z]

    def by_component(self) -> list[list[Expression]]:
        """Return, for each component of z, the expressions that scoring it needs."""
        return [self.coefficients[0].expressions] * self.size

    def typical_value(self, name: str) -> float:
        """Return a value of an input that the sensor's functions are known to accept."""
        return next((float(c.accepted[name][0]) for c in self.coefficients if name in c.asks), 1.0)

    def integrands(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return what has to be integrated over the interval before a measurement."""
        return []

    def tolerated_variances(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return, for the first integrands, the rate at which noise adds variance to each."""
        return []

    @abstractmethod
    def log_likelihood(
        self, at: Evaluator, x: Vector, integrals: Vector, t: Expression, length: Expression
    ) -> Expression:
        """Return the log-density of z, at the end t of an interval of the given length."""

    @abstractmethod
    def simulate(
        self,
        at: Evaluator,
        integrals: Vector,
        along_path: Callable[[Vector], Array],
        rng: np.random.Generator,
    ) -> Array:
        """Return measurements, (K, m). `along_path` evaluates expressions at K rows."""


class NoisySignal(BoundSensor):
    """A signal plus normal or Student-t noise."""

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
        self.covariance = [
            [dot(row, other) for other in factor[: i + 1]] for i, row in enumerate(factor)
        ]
        self.is_continuous = isinstance(sensor, ContinuousSensor)
        self.df: float | None = None
        self.angles: list[int] = []
        if isinstance(sensor, SampledSensor):
            self.df = None if sensor.df is None else positive_number(sensor.df, "df")
            self.angles = [self._component(angle) for angle in np.array(sensor.angles, object).flat]
        self._averages_noise = self.is_continuous and depends_on(
            noise.expressions, scope.leaves(["t", "x"])
        )
        pivots = [row[-1] for row in cholesky(self.covariance)]
        if len(factor[0]) < self.size or any(p != p for p in pivots):
            raise ValueError(
                f"noise is singular: noise @ noise.T must be invertible, and noise has shape "
                f"{noise.shape}"
                + (f" and the values {noise.expressions}" if not noise.asks else "")
                + ". Give every component of the measurement some noise of its own."
            )

    def by_component(self) -> list[list[Expression]]:
        """Return each component's signal and noise variance."""
        return [[signal, row[-1]] for signal, row in zip(self.signal, self.covariance, strict=True)]

    def _component(self, angle: Any) -> int:
        if self.names is not None and angle in self.names:
            return self.names.index(angle)
        if (
            isinstance(angle, Integral)
            and not isinstance(angle, bool)
            and (-self.size <= int(angle) < self.size)
        ):
            return int(angle) % self.size
        raise ValueError(
            f"angles lists {angle!r}, which is no component of the measurement. Use positions "
            f"from 0 to {self.size - 1}, or the sensor's names."
        )

    def integrands(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return the signal, then the noise covariance if that changes within an interval."""
        if not self.is_continuous:
            return []
        covariance = at.matrix("noise", self.covariance, x, t) if self._averages_noise else []
        entries = [entry for row in covariance for entry in row]
        return [*at.vector("signal", self.signal, x, t), *entries]

    def tolerated_variances(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return the noise variance of each component of a continuous signal."""
        variances = [row[-1] for row in self.covariance] if self.is_continuous else []
        return at.vector("noise", variances, x, t) if variances else []

    def moments(
        self, at: Evaluator, x: Vector, integrals: Vector, t: Expression, length: Expression
    ) -> tuple[Vector, Matrix]:
        """Return the mean of z, and the lower triangle of its covariance or scale matrix."""
        if not self.is_continuous:
            return at.vector("signal", self.signal, x, t), at.matrix("noise", self.covariance, x, t)
        rate = 1.0 / length
        averages = iter([integral * rate for integral in integrals])
        mean = [next(averages) for _ in self.signal]
        if self._averages_noise:
            covariance = [[next(averages) for _ in row] for row in self.covariance]
        else:
            covariance = at.matrix("noise", self.covariance, x, t)
        return mean, [[entry * rate for entry in row] for row in covariance]

    def log_likelihood(
        self, at: Evaluator, x: Vector, integrals: Vector, t: Expression, length: Expression
    ) -> Expression:
        """Return the log-density of the components of z that were measured."""
        return self.log_density(*self.moments(at, x, integrals, t, length))

    def residuals(self, mean: Vector) -> list[Expression]:
        """Return z less a mean, with angles wrapped and zero in the holes."""
        found = []
        for i, (z, centre, hole) in enumerate(zip(self.z, mean, self.missing, strict=True)):
            residual = apply("maximum", apply("minimum", z, _WILDEST), -_WILDEST) - centre
            found.append(where(hole, 0.0, wrapped(residual) if i in self.angles else residual))
        return found

    def without_holes(self, covariance: Matrix) -> list[list[Expression]]:
        """Return a lower triangle in which each hole is an independent unit normal."""
        return [
            [where(self.missing[i] + self.missing[j], float(i == j), e) for j, e in enumerate(row)]
            for i, row in enumerate(covariance)
        ]

    def probability_below(self, mean: Vector, covariance: Matrix) -> list[Expression]:
        """Return the marginal distribution function of each component, at z."""
        residuals = [z - centre for z, centre in zip(self.z, mean, strict=True)]
        scores = [
            (wrapped(residual) if i in self.angles else residual) * (1.0 / apply("sqrt", row[-1]))
            for i, (residual, row) in enumerate(zip(residuals, covariance, strict=True))
        ]
        if self.df is None:
            return [NUMERIC["ndtr"](score) for score in scores]
        return [*self.scope.graph.call(_StudentDistribution(self.df, self.size), scores)]

    def log_density(self, mean: Vector, covariance: Matrix) -> Expression:
        """Return the log-density of z about a mean."""
        factor = cholesky(self.without_holes(covariance))
        weights = [1.0 / (row[-1] * row[-1]) for row in factor]
        # What is new in each component, given those before it.
        surprises: list[Expression] = []
        for residual, row in zip(self.residuals(mean), factor, strict=True):
            slopes = [entry / above[-1] for entry, above in zip(row[:-1], factor, strict=False)]
            surprises.append(residual - dot(slopes, surprises))
        squares = [surprise * surprise for surprise in surprises]
        log_scale = total(apply("log", row[-1]) for row in factor)
        count = float(self.size) - total(self.missing)
        if self.df is None:
            peak = -(log_scale + 0.5 * math.log(2 * math.pi) * count)
            return dot([1.0, *(-0.5 * weight for weight in weights)], [peak, *squares])
        distance = dot(weights, squares)
        power = 0.5 * (self.df + count)
        constant = apply("gammaln", power) - math.lgamma(self.df / 2)
        constant = constant - 0.5 * math.log(self.df * math.pi) * count
        return (constant - log_scale) - power * apply("log1p", distance * (1 / self.df))

    def simulate(
        self,
        at: Evaluator,
        integrals: Vector,
        along_path: Callable[[Vector], Array],
        rng: np.random.Generator,
    ) -> Array:
        """Return the signal plus noise, (K, m)."""
        mean, covariance = self.moments(at, at.bound.x, integrals, at.bound.t, at.bound.h)
        square = [
            e for row in cholesky(covariance) for e in [*row, *[0.0] * (self.size - len(row))]
        ]
        z = along_path(mean).T
        factors = along_path(square).T.reshape(-1, self.size, self.size)
        noise = np.einsum("kij,kj->ki", factors, rng.standard_normal(z.shape))
        if self.df is not None:
            noise /= np.sqrt(rng.chisquare(self.df, (len(z), 1)) / self.df)
        z = z + noise
        z[:, self.angles] = (z[:, self.angles] + np.pi) % (2 * np.pi) - np.pi
        return z


class _StudentDistribution(NamedTuple):
    df: float
    n_results: int

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        return partial(special.stdtr, self.df)


class GivenDensity(BoundSensor):
    """A sensor whose log-density the user wrote."""

    def __init__(self, sensor: LikelihoodSensor, scope: Scope) -> None:
        super().__init__(sensor, scope, positive_integer(sensor.size, "size"))
        with_z = scope.offering("z", self.z, probe_values(self.size))
        density = Coefficient("log_density", sensor.log_density, with_z)
        if "z" not in density.asks:
            raise ValueError("log_density must be a function that asks for z, the measurement.")
        if density.shape not in ((), (1,), (self.size,)):
            raise density.wrong_shape(
                f"a number or ({self.size},) was expected, since the sensor's size is {self.size}"
            )
        self.coefficients = [density]
        self._sample = sensor.sample

    def log_likelihood(
        self, at: Evaluator, x: Vector, integrals: Vector, t: Expression, length: Expression
    ) -> Expression:
        """Return the sum of the terms that were measured."""
        terms = at.vector("log_density", self.coefficients[0].expressions, x, t)
        if len(terms) < self.size:
            return terms[0]
        return total(where(hole, 0.0, term) for hole, term in zip(self.missing, terms, strict=True))

    def simulate(
        self,
        at: Evaluator,
        integrals: Vector,
        along_path: Callable[[Vector], Array],
        rng: np.random.Generator,
    ) -> Array:
        """Return what the user's `sample` draws at each row, (K, m)."""
        if not callable(self._sample):
            raise ValueError(
                "To simulate, the LikelihoodSensor needs a function that draws a measurement, "
                "such as sample=lambda x, rng: rng.poisson(x)."
            )
        offered = [*self.scope.variables, "rng", "random_state", "normal", "uniform"]
        sample = UserFunction(self._sample, "sample", offered, self.scope.params)
        path = {
            name: along_path(nodes).T if isinstance(nodes, list) else along_path([nodes])[0]
            for name, nodes in self.scope.variables.items()
        }
        shape = (len(path["t"]), self.size)
        path |= {"normal": rng.standard_normal(shape), "uniform": rng.random(shape)}
        return np.array([self._draw(sample, one_probe(path, k), rng) for k in range(shape[0])])

    def _draw(
        self, sample: UserFunction, variables: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        drawn = sample.call({**variables, "rng": rng, "random_state": rng})
        if is_distribution(drawn):
            drawn = RandomVector(drawn, "sample").sample(1, rng)[0]
        z = as_numbers(drawn, "sample returned")
        if z.size != self.size:
            raise ValueError(f"sample returned shape {z.shape}, and ({self.size},) was expected.")
        return z.ravel()


def bind_sensor(sensor: Any, scope: Scope) -> BoundSensor:
    """Return the bound form of any of the three sensors."""
    if isinstance(sensor, LikelihoodSensor):
        return GivenDensity(sensor, scope)
    return NoisySignal(sensor, scope)


def wrapped(angle: Expression) -> Expression:
    """Return the angle brought within ±π."""
    return angle - 2 * math.pi * apply("rint", angle * (0.5 / math.pi))


def cholesky(lower: Sequence[Sequence[Expression]]) -> list[list[Expression]]:
    """Return the Cholesky factor of a lower triangle. A singular matrix gives NaN pivots."""
    factor: list[list[Expression]] = []
    for entries in lower:
        row: list[Expression] = []
        for entry, above in zip(entries, factor, strict=False):
            row.append((entry - dot(row, above[:-1])) / above[-1])
        own = entries[-1] - dot(row, row)
        is_regular = apply("less", _SINGULAR * (entries[-1] if row else 0.0), own)
        factor.append([*row, apply("sqrt", where(is_regular, own, math.nan))])
    return factor
