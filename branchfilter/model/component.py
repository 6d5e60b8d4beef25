"""What the parts of a model have in common: parameters, copies and pickles."""

from __future__ import annotations

import copy
import reprlib
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, Self, cast

import numpy as np

from .._checks import is_number, parameters_of
from .._sklearn.reprs import as_call, is_default
from . import pickling


class Unset(float):
    """A default that reads as a number, yet can be told from that number given on purpose."""


def _independent_copy(value: Any) -> Any:
    """Copy containers, arrays and components. Functions and distributions are shared."""
    if isinstance(value, Component):
        return value.__sklearn_clone__()
    if type(value) is dict:
        return {key: _independent_copy(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_independent_copy, value))
    return value.copy() if isinstance(value, np.ndarray) else value


@lru_cache(maxsize=64)
def _argument_names(kind: Any) -> tuple[str, ...]:
    return tuple(parameters_of(kind))


def _blank(kind: type[Component]) -> Component:
    """Return a component with its defaults, as a pickle lacks the arguments added since."""
    component = kind.__new__(kind)
    for name, parameter in parameters_of(kind).items():
        if parameter.default is not parameter.empty:
            setattr(component, name, parameter.default)
    return component


def _fill(component: Component, state: tuple[Any, ...]) -> None:
    vars(component).update(pickling.loads(component, *state))


def _restore(kind: type[Component], payload: bytes) -> Component:
    """Open a pickle of format version 1, in which a default's value stands for the default."""
    component = _blank(kind)
    for name, value in pickling.loads(component, payload, []).items():
        default = getattr(component, name, None)
        if not (isinstance(default, Unset) and is_number(value) and value == default):
            setattr(component, name, value)
    return component


def _reduced_in_place(value: Any) -> Any:
    if isinstance(value, Component) and type(value).__reduce__ is Component.__reduce__:
        return _blank, (type(value),), vars(value)
    return None


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(default, Unset):
        return isinstance(value, Unset)
    return is_default(value, default) or (isinstance(value, dict) and not value)


class Component:
    """An object that is its constructor's arguments, as scikit-learn expects of parameters."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments.

        Parameters
        ----------
        deep : bool
            Whether to add those of the parts, under names such as ``sensor__noise``.
        """
        params = {name: getattr(self, name) for name in _argument_names(cast(Hashable, type(self)))}
        for name, part in list(params.items()) if deep else ():
            if isinstance(part, Component):
                params.update({f"{name}__{k}": v for k, v in part.get_params().items()})
        return params

    def set_params(self, **params: Any) -> Self:
        """Set arguments by the names that `get_params` gives, and return this object."""
        # On a copy, so that one bad name changes nothing.
        changed = self.__sklearn_clone__()
        for name, value in sorted(params.items(), key=lambda item: "__" in item[0]):
            if name not in (known := changed.get_params()):
                raise ValueError(
                    f"{type(self).__name__} has no parameter {name!r}. It has: {', '.join(known)}."
                )
            changed._set_param(name, value)
        vars(self).update(vars(changed))
        return self

    def _set_param(self, name: str, value: Any) -> None:
        part, _, inner = name.partition("__")
        if inner:
            value = _independent_copy(getattr(self, part)).set_params(**{inner: value})
        setattr(self, part, value)

    def __sklearn_clone__(self) -> Self:
        clone = type(self).__new__(type(self))
        vars(clone).update(_independent_copy(vars(self)))
        return clone

    def __copy__(self) -> Self:
        return self.__sklearn_clone__()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = memo[id(self)] = type(self).__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot store a lambda.
        return _blank, (type(self),), pickling.dumps(self, _reduced_in_place), None, None, _fill

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        return as_call(type(self).__name__, self._shown_arguments())

    def _shown_arguments(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name, parameter in parameters_of(type(self)).items()
            if not _is_default(getattr(self, name), parameter.default)
        }
