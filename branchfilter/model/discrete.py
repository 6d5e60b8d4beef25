"""A model in discrete time: a random step, where it starts, and the sensor that measures it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._checks import Length
from .base import BaseModel, Inputs
from .misplaced import refusing
from .sensors import ContinuousSensor, Sensor

_IN_PLACE_OF = {
    "drift": "Let step return the next state, or use Model.",
    "diffusion": "Draw the noise in step, as in x + rng.normal(0, sigma), or use Model.",
    "jumps": "Draw them in step, as in x + size * rng.poisson(rate * dt).",
    "limits": "Keep the state within them in step, as with np.clip(x, low, high).",
    "events": (
        "Make the change in step, which may ask for t, or for an input such as a dose that is 0 "
        "in the other rows."
    ),
}


class DiscreteModel(BaseModel):
    """A hidden state that moves in steps of a fixed length, and a sensor.

    Parameters
    ----------
    step : callable
        Returns the next state, of shape (n,). It asks for what it needs by argument name: ``x``
        (shape (n,)), ``t`` (the step's start), ``dt``, ``rng``, parameters and inputs. ``rng`` is
        used as a `numpy.random.Generator` is, and its draws may depend on the state.
    initial : distribution, list, array of shape (n,), or callable
        As for `Model`.
    sensor : SampledSensor or LikelihoodSensor
    dt : float or Timedelta
        The length of a step. Rows without times are this far apart, unless the estimator has a
        `dt`. An interval that is no whole number of steps is cut into equal shorter ones if `step`
        asks for ``dt``, and is an error otherwise.
    params, inputs, t0, time_unit, state_names, angles, accumulators
        As for `Model`.

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.DiscreteModel(
    ...     step=lambda x, rng, survival: rng.binomial(x, survival) + rng.poisson(5.0),
    ...     initial=20,
    ...     sensor=bf.SampledSensor(lambda x: x, 2.0),
    ...     params={"survival": 0.8},
    ... )
    >>> model.simulate(100, random_state=0).states.shape
    (100, 1)
    """

    _offered = ("t", "x", "dt", "rng")

    @refusing("Model, in continuous time", _IN_PLACE_OF)
    def __init__(
        self,
        step: Callable[..., Any],
        initial: Any,
        sensor: Sensor,
        *,
        dt: Length = 1.0,
        params: Mapping[str, Any] | None = None,
        inputs: Inputs = (),
        t0: Any = None,
        time_unit: Any = None,
        state_names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
        accumulators: Sequence[int | str] = (),
    ) -> None:
        self.step = step
        self.initial = initial
        self.sensor = sensor
        self.dt = dt
        self.params = {} if params is None else params
        self.inputs = inputs
        self.t0 = t0
        self.time_unit = time_unit
        self.state_names = state_names
        self.angles = angles
        self.accumulators = accumulators
        self._check_functions({"step": step})

    def _check(self) -> None:
        super()._check()
        if not callable(self.step):
            raise TypeError(
                f"step must be a function that returns the next state; got {self.step!r:.60}. For "
                "a matrix, see catalog.linear."
            )
        if isinstance(self.sensor, ContinuousSensor):
            raise ValueError(
                "A DiscreteModel has no state between its steps for a ContinuousSensor to average. "
                "Use a SampledSensor; for a total since the last row, let it read one of the "
                "model's accumulators."
            )
