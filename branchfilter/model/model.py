"""The model: a state equation, where it starts, and the sensor that watches it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._checks import Seed, Text, Times, list_of_names
from .arguments import UserFunction
from .component import Component
from .jumps import Jumps
from .sensors import Sensor

if TYPE_CHECKING:
    from ..simulation import Simulation

_RESERVED = ("t", "x", "z")


class Model(Component):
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
    inputs : sequence of str
        Names of known numbers that come with each measurement, such as controls. A row's values
        hold over the interval that ends at that row.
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

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        initial: Any,
        sensor: Sensor,
        *,
        jumps: Jumps | None = None,
        params: Mapping[str, Any] | None = None,
        inputs: Sequence[str] = (),
        t0: Any = None,
        time_unit: Any = None,
        state_names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
        limits: Mapping[Any, tuple[float | None, float | None]] | None = None,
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
        offered = ["t", "x", *self._checked_inputs()]
        self.params = dict(self.params)
        for label, coefficient in (("drift", drift), ("diffusion", diffusion)):
            if callable(coefficient):
                UserFunction(coefficient, label, offered, self.params)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments.

        Parameters
        ----------
        deep : bool
            Whether to add the entries of `params`, which go before arguments of the same name,
            and the sensor's arguments as ``sensor__noise`` and so on.
        """
        return super().get_params(deep) | (dict(self.params) if deep else {})

    def _set_param(self, name: str, value: Any) -> None:
        if name in self.params:
            self.params = {**self.params, name: value}
        else:
            super()._set_param(name, dict(value or {}) if name == "params" else value)

    def simulate(
        self,
        n_steps: int | None = None,
        dt: Any = None,
        *,
        t: Times | None = None,
        inputs: Any = None,
        max_step: Any = "auto",
        scheme: str = "auto",
        random_state: Seed = None,
    ) -> Simulation:
        """Draw one path and its measurements.

        Parameters
        ----------
        n_steps : int
            The number of measurements, K. Not needed with `t`.
        dt : float
            The time between measurements.
        t : array of shape (K,), optional
            The times of the measurements, in place of `n_steps` and `dt`.
        inputs : dict, table or array of shape (K, p), optional
            The model's inputs: for each, one number or K of them.
        max_step, scheme, random_state
            As for `BranchingFilter`.

        Returns
        -------
        Simulation
            With ``time`` (K,), ``states`` (K, n) and ``measurements`` (K, m).
        """
        from ..simulation import simulate  # it builds on this module

        return simulate(self, n_steps, dt, t, inputs, max_step, scheme, random_state)

    def explain(self) -> str:
        """Tell how each coefficient will be computed and, if it is not compiled, why.

        Returns
        -------
        str
            One line per coefficient.
        """
        from ..compiler.compiled_model import CompiledModel  # it builds on this module

        return Text(CompiledModel(self).explain())

    def _checked_inputs(self) -> list[str]:
        """Check what can be checked without calling anything, and return the input names."""
        if not isinstance(self.sensor, Sensor):
            raise TypeError(
                "sensor must be a ContinuousSensor, a SampledSensor or a LikelihoodSensor; "
                f"got {self.sensor!r}."
            )
        if not isinstance(self.jumps, Jumps | None):
            raise TypeError(f"jumps must be Jumps(rate, size) or None; got {self.jumps!r}.")
        if not isinstance(self.params, Mapping):
            raise TypeError(f"params must be a dict of named values; got {self.params!r}.")
        inputs = list_of_names(self.inputs, "inputs")
        for name in [*inputs, *self.params]:
            if (
                not isinstance(name, str)
                or name in _RESERVED
                or (name in inputs and name in self.params)
            ):
                raise ValueError(
                    f"{name!r} cannot name a parameter or an input. Names are strings, other "
                    f"than {', '.join(_RESERVED)}, and each is used once."
                )
        return inputs
