"""What every kind of sensor provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array, default_measurement_names, list_of_names
from ...model.sensors import Sensor
from ...tape.graph import Expression, Node
from ...tape.matrices import Vector
from ...tape.program import Program
from ...tape.ufuncs import is_nan
from ..binding.coefficient import Coefficient, FailedCall, Scope
from ..binding.evaluator import Evaluator, require_few_components


class Reading(NamedTuple):
    """What a sensor sees of a trajectory, at the end `t` of an interval of the given `length`."""

    x: Vector
    integrals: Vector  # of the sensor's `integrands`, over the interval
    t: Expression
    length: Expression


class SimulatedPath(NamedTuple):
    """One simulated trajectory at its K rows, or K trajectories at one row."""

    at: Evaluator
    reading: Reading
    evaluate: Callable[[Vector], Array]  # gives E expressions at every row, (E, K)
    rng: np.random.Generator


class CompiledSensor(ABC):
    """What estimators need of a sensor. NaN in `z` marks a component that was not measured."""

    coefficients: list[Coefficient]
    #: Whether a measurement is about the whole interval that ends at its time, not one instant.
    covers_interval = False
    #: Whether `probability_below` is known.
    has_pit = False
    #: Whether it is a `NoisySignal` with normal noise at one instant, as the guided proposal needs.
    can_guide = False
    #: The components of a measurement that wrap at ±π.
    angles: Sequence[int] = ()
    #: Whether some combination of the components is read exactly, at every row.
    is_singular = False
    #: Whether the noise of some components is correlated.
    is_correlated = False

    def __init__(self, sensor: Sensor, scope: Scope, size: int) -> None:
        require_few_components(size, "The measurement")
        self.size = size
        #: What a Kalman update cannot treat, in words; empty for a signal with normal noise.
        self.other_noise = f"a {type(sensor).__name__}"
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

    def typical_value(self, name: str) -> Any:
        """Return a value of an input that the sensor's functions are known to accept."""
        return next((c.accepted[name][0] for c in self.coefficients if name in c.asks), 1.0)

    def sampled_states(self) -> dict[int, int]:
        """Return, for each component of z that is a state component plus noise, which one."""
        return {}

    def undeclared_angles(self) -> list[int]:
        """Return the components of the state that it reads as angles, though the model does not."""
        return []

    def integrated_coefficients(self) -> list[Coefficient]:
        """Return the coefficients that `integrands` reads."""
        return []

    def integrands(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return what has to be integrated over the interval before a measurement."""
        return []

    def tolerated_variances(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return, for the first integrands, the rate at which noise adds variance to each."""
        return []

    @abstractmethod
    def log_likelihood(self, at: Evaluator, reading: Reading) -> Expression:
        """Return the log-density of z."""

    def probability_below(self, at: Evaluator, reading: Reading) -> list[Expression]:
        """Return the marginal distribution function of each component, at z, if it `has_pit`."""
        raise NotImplementedError

    def fault(self, call: FailedCall) -> str | None:
        """Return the message for a result that this sensor cannot use, if the call gave one."""
        return None

    @abstractmethod
    def simulate(self, path: SimulatedPath) -> Array:
        """Return measurements, (K, m)."""

    def draw(self, path: SimulatedPath) -> Array:
        """Do as `simulate` does, for a whole ensemble, where compiling the draw may pay."""
        return self.simulate(path)

    def require_draws(self, purpose: str) -> None:
        """Refuse a purpose that needs measurements to be drawn, if none can be."""
        return

    def sample_tape(self, shared: Sequence[Node], rows: Sequence[Node]) -> Program | None:
        """Return `TapeSource.predictive` by drawing, for a sensor whose moments are not known."""
        return None

    def measurement_names(self, columns: Sequence[Any] | None) -> list[Any]:
        """Return its own names, or else those of a table's columns, or else z0, z1 and so on."""
        return self.names or list(columns or default_measurement_names(self.size))


@singledispatch
def compile_sensor(sensor: Sensor, scope: Scope) -> CompiledSensor:
    """Return a sensor's compiled form. Each kind registers its class here."""
    raise TypeError(f"{type(sensor).__name__} is no kind of sensor that can be compiled.")
