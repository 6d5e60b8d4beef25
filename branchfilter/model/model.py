"""A model in continuous time: a state equation, where it starts, and its sensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._checks import abridged
from .base import BaseModel, Inputs
from .events import Events
from .jumps import Jumps
from .misplaced import refusing
from .sensors import Sensor

_IN_PLACE_OF = {
    "step": "Give a drift and a diffusion, or use DiscreteModel.",
    "dt": "Give the time between rows to the estimator or to simulate, as their dt.",
}


class Model(BaseModel):
    """A hidden state that follows dX = drift dt + diffusion dW + jumps, and a sensor.

    Each coefficient is a constant, or a function written with NumPy for one state. A function
    asks for what it needs by argument name, in any order: ``t`` (a float), ``x`` (shape (n,)),
    a key of `params`, or a name in `inputs`.

    Parameters
    ----------
    drift : float, array of shape (n,), or callable
    diffusion : float, array of shape (n,) or (n, s), or callable
        A factor like a standard deviation: times the identity, a diagonal, or in full.
    initial : distribution, list, array of shape (n,), or callable
        A frozen ``scipy.stats`` distribution, a list of independent ones and plain numbers, a
        known state, or a function of `params` that returns one of these. It sets n.
    sensor : ContinuousSensor, SampledSensor or LikelihoodSensor
    jumps : Jumps, optional
    params : dict, optional
        Named values. `get_params` and `set_params` reach them, so an estimator's
        ``model__depth`` is ``params["depth"]``.
    inputs : sequence of str, or dict
        Names of known numbers that come with each measurement, such as controls. A row's values
        hold over the interval that ends at that row. A dict maps an argument's name to its
        column, or to a list of columns that arrive as one vector.
    t0 : float or date, optional
        When `initial` holds. By default the start of the data, or 0 if that has no time stamps.
    time_unit : str or Timedelta, optional
        What one unit of time is, such as ``"h"``, ``"day"`` or ``"year"`` (365.25 days). Dates
        and durations need it. With dates, a function's ``t`` counts from `t0` or the first date.
    state_names : sequence of length n, optional
        For tables and plots. By default x0, x1, ...
    angles : sequence of int or str
        The components, by position or name, that are on a circle, in radians. Their mean, spread,
        quantiles, density and smoothing are circular.
    limits : dict, optional
        For components by position or name, (low, high); either may be None. The state stays within
        them: no function is called outside them, and no trajectory lies outside.
    accumulators : sequence of int or str
        The components that restart from 0 after every row, measured or not, and after each horizon
        of a forecast, such as the cases since the last report.
    events : Events, optional
        Known times at which steps end, and the state may change at once.

    Examples
    --------
    >>> import branchfilter as bf
    >>> from scipy import stats
    >>> model = bf.Model(
    ...     drift=lambda x, depth: depth * (x - x**3),
    ...     diffusion=1.0,
    ...     initial=stats.norm(0.0, 1.0),
    ...     sensor=bf.ContinuousSensor(signal=lambda x: x, noise=0.5),
    ...     params={"depth": 4.0},
    ... )
    >>> model.simulate(100, dt=0.01, random_state=0).states.shape
    (100, 1)
    """

    @refusing("DiscreteModel", _IN_PLACE_OF)
    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        initial: Any,
        sensor: Sensor,
        *,
        jumps: Jumps | None = None,
        params: Mapping[str, Any] | None = None,
        inputs: Inputs = (),
        t0: Any = None,
        time_unit: Any = None,
        state_names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
        limits: Mapping[Any, tuple[float | None, float | None]] | None = None,
        accumulators: Sequence[int | str] = (),
        events: Events | None = None,
    ) -> None:
        self.drift = drift
        self.diffusion = diffusion
        self.initial = initial
        self.sensor = sensor
        self.jumps = jumps
        self.params = {} if params is None else params
        self.inputs = inputs
        self.t0 = t0
        self.time_unit = time_unit
        self.state_names = state_names
        self.angles = angles
        self.limits = limits
        self.accumulators = accumulators
        self.events = events
        self._check_functions({"drift": drift, "diffusion": diffusion})

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.jumps, Jumps | None):
            raise TypeError(f"jumps must be Jumps(rate, size) or None; got {abridged(self.jumps)}.")
        if not isinstance(self.events, Events | None):
            raise TypeError(
                f"events must be Events(times, effect) or None; got {abridged(self.events)}."
            )
