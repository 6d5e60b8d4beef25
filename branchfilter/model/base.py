"""What all kinds of model share: parameters, inputs, a start and a sensor."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from .._checks import Seed, Text, Times, abridged, list_of_names
from .arguments import UserFunction
from .component import Component
from .events import Events
from .sensors import Sensor

if TYPE_CHECKING:
    from ..simulation import Simulation

Inputs: TypeAlias = Sequence[str] | Mapping[str, Hashable | Sequence[Hashable]]


class BaseModel(Component):
    """The base class of `Model` and `DiscreteModel`."""

    initial: Any
    sensor: Sensor
    params: Mapping[str, Any]
    inputs: Inputs
    t0: Any
    time_unit: Any
    state_names: Sequence[str] | None
    angles: Sequence[int | str] = ()
    accumulators: Sequence[int | str] = ()
    limits: Mapping[Any, tuple[float | None, float | None]] | None = None
    events: Events | None = None
    #: What the functions that move the state may ask for, beside parameters and inputs.
    _offered: ClassVar[tuple[str, ...]] = ("t", "x")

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
            The time between measurements. A `DiscreteModel` takes its own step by default.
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

    def _input_columns(self) -> dict[str, Any]:
        """Return each input's column, or the list of its columns if it is a vector."""
        if not isinstance(self.inputs, Mapping):
            return {name: name for name in list_of_names(self.inputs, "inputs")}
        given: Mapping[str, Any] = self.inputs
        columns = {
            name: list(own) if isinstance(own, list | tuple | range) or np.ndim(own) else own
            for name, own in given.items()
        }
        for name, own in columns.items():
            parts = own if isinstance(own, list) else [own]
            if not parts or not all(isinstance(p, str | int | np.integer) for p in parts):
                raise ValueError(
                    f"inputs[{name!r}] must be a column's name, or a list of names; got "
                    f"{own!r:.60}. The values themselves come with the measurements."
                )
        return columns

    def _check(self) -> None:
        """Check what can be checked without calling anything."""
        if not isinstance(self.sensor, Sensor):
            raise TypeError(
                "sensor must be a ContinuousSensor, a SampledSensor or a LikelihoodSensor; "
                f"got {abridged(self.sensor)}."
            )
        if not isinstance(self.params, Mapping):
            raise TypeError(f"params must be a dict of named values; got {abridged(self.params)}.")
        inputs, reserved = self._input_columns(), (*self._offered, "z")
        for name in [*inputs, *self.params]:
            is_double = name in inputs and name in self.params
            if not isinstance(name, str) or name in reserved or is_double:
                raise ValueError(
                    f"{name!r} cannot name a parameter or an input. Names are strings, other "
                    f"than {', '.join(reserved)}, and each is used once."
                )

    def _check_functions(self, functions: Mapping[str, Any]) -> None:
        """Check a new model, and what its functions ask for, by their labels."""
        self._check()
        self.params = dict(self.params)
        for label, function in functions.items():
            if callable(function):
                UserFunction(function, label, [*self._offered, *self._input_columns()], self.params)
