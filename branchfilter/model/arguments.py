"""Call a user's function with what it asks for by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, parameters_of


class UserFunction:
    """A function with its parameters filled in.

    `asks` lists the `offered` variables that it wants, in the order they were offered. Its
    ``**kwargs`` get the parameters and the `inputs`, which are among those offered. A parameter
    that is offered too is a variable, flat, and gets back its shape on the way in.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        offered: Iterable[str],
        params: Mapping[str, Any],
        inputs: Iterable[str] = (),
    ) -> None:
        self.function = function
        self.label = label
        offered = list(offered)
        parameters = _parameters(function, label, "x" in offered)
        given = function.keywords if isinstance(function, partial) else {}
        wanted, self._positional = _wanted(parameters, given, label, offered, [*params], [*inputs])
        self.asks = [name for name in offered if name in wanted]
        #: The defaults of arguments, which say what values the function expects.
        self.defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        self._params = {name: params[name] for name in wanted if name not in offered}
        shapes = {name: np.shape(params[name]) for name in self.asks if name in params}
        self._shapes = {name: shape for name, shape in shapes.items() if len(shape) > 1}

    def call(self, variables: Mapping[str, Any], function: Callable[..., Any] | None = None) -> Any:
        """Return the result as it comes. `function` replaces the user's own."""
        arguments = self._params | {name: variables[name] for name in self.asks}
        for name, shape in self._shapes.items():
            arguments[name] = arguments[name].reshape(shape + arguments[name].shape[1:])
        positional = [arguments.pop(name) for name in self._positional]
        return (function or self.function)(*positional, **arguments)

    def numbers(self, variables: Mapping[str, Any]) -> Array:
        """Return the result as a new array. The function cannot spoil its arguments."""
        own = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in variables.items()}
        return as_numbers(self.call(own), f"{self.label} returned")

    def describe(self, variables: Mapping[str, Any]) -> str:
        """Return the arguments as text for a message."""
        return describe({name: variables[name] for name in self.asks})


def describe(variables: Mapping[str, Any]) -> str:
    """Return text such as ``t=1.5, x=[0.25, -3]``."""

    def text(value: Any) -> str:
        if not np.ndim(value):
            return f"{value:.10g}"
        more = [f"and {len(value) - 12:,} more"] * (len(value) > 12)
        return f"[{', '.join([*map(text, value[:12]), *more])}]"

    return ", ".join(f"{name}={text(value)}" for name, value in variables.items())


def as_numbers(value: Any, source: str) -> Array:
    """Return a number, list or array as a new float array."""
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(
            f"{source} a list whose parts differ in shape: {value!r}. "
            "Note that x and z are arrays even with one component: x[0] is the number."
        ) from None
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    if array.dtype == object and all(hasattr(item, "__float__") for item in array.flat):
        return array.astype(float)
    raise ValueError(f"{source} {value!r}, and real numbers were expected.")


def _parameters(function: Any, label: str, offers_x: bool) -> list[inspect.Parameter]:
    state = inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)
    if isinstance(function, np.ufunc) and function.nin == 1 and offers_x:
        return [state]
    try:
        found = [*parameters_of(getattr(function, "pyfunc", function)).values()]
    except (TypeError, ValueError):
        raise ValueError(
            f"The arguments of {label} ({function!r}) cannot be read. Wrap it in a lambda."
        ) from None
    # The name of a built-in's one argument means nothing: that of `abs` changed in Python 3.15.
    is_unary = inspect.isbuiltin(function) and [each.kind for each in found] == [state.kind]
    return [state] if is_unary and offers_x else found


def _wanted(
    parameters: list[inspect.Parameter],
    already_given: Mapping[str, Any],
    label: str,
    offered: list[str],
    params: list[str],
    inputs: list[str],
) -> tuple[list[str], list[str]]:
    """Return the names to pass, and those of them that go by position."""
    wanted: list[str] = []
    positional = []
    for parameter in parameters:
        if parameter.kind == parameter.VAR_KEYWORD:
            wanted += [name for name in [*params, *inputs] if name not in [*wanted, *already_given]]
        elif parameter.kind == parameter.VAR_POSITIONAL or parameter.name in already_given:
            continue
        elif parameter.name in offered or parameter.name in params:
            wanted.append(parameter.name)
            if parameter.kind == parameter.POSITIONAL_ONLY:
                positional.append(parameter.name)
        elif parameter.default is parameter.empty and parameter.name == "rng":
            cure = (
                "Give distributions of scipy.stats, such as [stats.poisson(3), 0]."
                if label == "initial"
                else "A state that moves by draws in fixed steps is a DiscreteModel, whose step "
                "function gets rng."
            )
            raise ValueError(f"{label} asks for 'rng', but may make no random draws. {cure}")
        elif parameter.default is parameter.empty:
            raise ValueError(
                f"{label} asks for {parameter.name!r}, which is not known. It may ask for: "
                f"{', '.join(offered + params) or 'nothing'}. Rename the argument, or add it to "
                "the model's params or inputs."
            )
    return wanted, positional
