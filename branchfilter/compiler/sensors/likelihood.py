"""`LikelihoodSensor`, compiled."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._checks import Array, positive_integer
from ..._threads import cached_property
from ...exceptions import SlowFunctionWarning, warn
from ...model.arguments import UserFunction, as_numbers
from ...model.sensors import LikelihoodSensor
from ...tape.graph import Expression, Node, total
from ...tape.program import Program
from ...tape.ufuncs import where
from ..binding.coefficient import Coefficient, FailedCall, Scope
from ..binding.distributions import RandomVector, is_distribution
from ..binding.evaluator import Evaluator
from ..binding.probes import one_probe, probe_values
from ..binding.seeded import CountingGenerator
from .base import CompiledSensor, Reading, SimulatedPath, compile_sensor
from .sample import RANDOMNESS, CompiledSample

#: From so many draws on, a `sample` that is not compiled is worth a warning.
_MANY_DRAWS = 1000


class GivenDensity(CompiledSensor):
    """A sensor whose log-density the user wrote."""

    _has_warned = False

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
        self._sample: Any = sensor.sample

    def log_likelihood(self, at: Evaluator, reading: Reading) -> Expression:
        """Return the sum of the terms that were measured."""
        terms = at.vector("log_density", self.coefficients[0].expressions, reading.x, reading.t)
        if len(terms) < self.size:
            return terms[0]
        return total(where(skip, 0.0, term) for skip, term in zip(self.missing, terms, strict=True))

    def fault(self, call: FailedCall) -> str | None:
        """Return the message for a log-density that is NaN or +inf."""
        if call.coefficient is not self.coefficients[0]:
            return None
        z = call.arguments["z"]
        if np.isnan(z).any() and len(call.result) < len(z):
            return (
                f"log_density returned NaN {call.place}. To use a row with missing components, "
                "let it return one term per component of z, or let it test np.isnan(z)."
            )
        return (
            f"log_density returned {'+inf' if math.inf in call.result else 'NaN'} {call.place}. "
            "Where z is impossible it should return -np.inf, for instance through np.where."
        )

    def simulate(self, path: SimulatedPath) -> Array:
        """Return what the user's `sample` draws at each row, (K, m)."""
        self.require_draws("To simulate")
        offered = [*self.scope.variables, *RANDOMNESS]
        sample = UserFunction(self._sample, "sample", offered, self.scope.params)
        along_path, rng = path.evaluate, CountingGenerator(path.rng.bit_generator)
        values = {
            name: along_path(nodes).T if isinstance(nodes, list) else along_path([nodes])[0]
            for name, nodes in self.scope.variables.items()
        }
        shape = (len(values["t"]), self.size)
        values |= {"normal": rng.standard_normal(shape), "uniform": rng.random(shape)}
        full = UserFunction(self._sample, "sample", offered, self.scope.params, self.scope.inputs)
        if full.asks != sample.asks:
            with contextlib.suppress(TypeError):  # it may pass its keywords on
                self._draw(full, one_probe(values, 0), CountingGenerator(np.random.PCG64(0)))
                sample = full
        return np.array([self._draw(sample, one_probe(values, k), rng) for k in range(shape[0])])

    def draw(self, path: SimulatedPath) -> Array:
        """Do as `simulate` does, in compiled code if `sample` can be traced."""
        leaves = self.scope.leaves(self.scope.variables)
        values = path.evaluate(leaves)
        if self._compiled_sample is not None:
            return self._compiled_sample.draw(leaves, values, path.rng)
        if values.shape[1] >= _MANY_DRAWS and not self._has_warned:
            self._has_warned = True
            warn(
                "sample is called once per trajectory, which is about a hundred times slower than "
                "compiled code, and leaves predicted and residuals NaN. To have it compiled, use "
                "NumPy's arithmetic, and draw with rng's common methods, such as rng.poisson.",
                SlowFunctionWarning,
            )
        return self.simulate(path)

    def require_draws(self, purpose: str) -> None:
        """Refuse a purpose that needs `sample`, if there is none."""
        if not callable(self._sample):
            raise ValueError(
                f"{purpose}, the LikelihoodSensor needs a function that draws a measurement, "
                "such as sample=lambda x, rng: rng.poisson(x)."
            )

    def sample_tape(self, shared: Sequence[Node], rows: Sequence[Node]) -> Program | None:
        """Return the tape of `sample`, if it can be traced."""
        compiled = self._compiled_sample
        return None if compiled is None else compiled.program(shared, rows)

    @cached_property
    def _compiled_sample(self) -> CompiledSample | None:
        is_given = callable(self._sample)
        return CompiledSample.traced(self._sample, self.size, self.scope) if is_given else None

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


compile_sensor.register(LikelihoodSensor, GivenDensity)
