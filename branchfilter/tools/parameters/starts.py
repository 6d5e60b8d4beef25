"""Draw each trajectory's initial state, given parameters of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._checks import Array
from ...compiler.binding.distributions import family_name, is_distribution
from ...compiler.binding.fallback import Fallback
from ...compiler.binding.probes import one_probe, try_function
from ...compiler.compiled_model import CompiledModel
from ...model.arguments import UserFunction

_MOST_REDRAWS = 50


def _parts(initial: Any) -> list[Any]:
    is_list = isinstance(initial, list | tuple) and any(map(is_distribution, initial))
    return list(initial) if is_list else [initial]


def _arguments(part: Any) -> list[Any]:
    return [*part.args, *part.kwds.values()] if is_distribution(part) else [part]


def _entries(value: Any, n_axes: int) -> Iterator[Any]:
    """Yield the entries along the first axes. Each may be an array over the trajectories."""
    if n_axes:
        for item in value:
            yield from _entries(item, n_axes - 1)
    else:
        yield value


class _Flattened(UserFunction):
    """Gives the numbers that describe the initial distribution, in place of that."""

    def __init__(self, initial: UserFunction, example: list[Any]) -> None:
        vars(self).update(vars(initial))
        self.shapes = [np.shape(value) for part in example for value in _arguments(part)]

    def call(self, variables: Mapping[str, Any], function: Callable[..., Any] | None = None) -> Any:
        parts = _parts(super().call(variables, function))
        given = [value for part in parts for value in _arguments(part)]
        pairs = zip(given, self.shapes, strict=True)
        return [entry for value, shape in pairs for entry in _entries(value, len(shape))]


class InitialSampler:
    """A model's `initial`, when it is a function of parameters that differ among trajectories.

    Numbers and SciPy's univariate families are found for all trajectories in one call, if that
    gives what single calls do. Any other distribution is made and sampled for each in turn.
    """

    def __init__(self, compiled: CompiledModel, probes: Mapping[str, Array]) -> None:
        self._compiled, self._function = compiled, compiled.initial_function(probes)
        self.asks = self._function.asks if self._function else []
        self._on_arrays = None
        if self._function and self.asks:
            self._example = _parts(self._function.call(one_probe(probes, 0)))
            if all(family_name(part) or not is_distribution(part) for part in self._example):
                flattened = _Flattened(self._function, self._example)
                fallback = Fallback(flattened, try_function(flattened, probes))
                varying = (True,) * sum(probes[name][0].size for name in self.asks)
                self._on_arrays = fallback.for_lanes(varying)

    def draw(self, params: Mapping[str, Array], count: int, rng: np.random.Generator) -> Array:
        """Return states, (count, n), cut off at the limits. Each parameter is (count, ...)."""
        n = self._compiled.initial.size
        low, high = (ends[:n] for ends in self._compiled.space.ends())
        states, outside = np.empty((count, n)), np.arange(count)
        for _ in range(_MOST_REDRAWS):
            own = {name: params[name][outside] for name in self.asks}
            states[outside] = self._draw(own, len(outside), rng)
            if not len(outside := np.flatnonzero(((states < low) | (states > high)).any(axis=1))):
                break
        return states.clip(low, high)

    def _draw(self, params: Mapping[str, Array], count: int, rng: np.random.Generator) -> Array:
        if not self.asks:
            return self._compiled.initial.sample(count, rng)
        if self._on_arrays is None:
            starts = (self._compiled.initial_given(one_probe(params, k)) for k in range(count))
            return np.vstack([start.sample(1, rng) for start in starts])
        operands = np.hstack([values.reshape(count, -1) for values in params.values()])
        numbers, columns = self._on_arrays(np.ascontiguousarray(operands.T)).T, []
        for part in self._example:
            sizes = [np.size(value) for value in _arguments(part)]
            *own, numbers = np.split(numbers, np.cumsum(sizes, dtype=int), axis=1)
            if is_distribution(part):
                named = dict(zip(part.kwds, own[len(part.args) :], strict=True))
                size = count, max(sizes, default=1)
                own = [part.dist.rvs(*own[: len(part.args)], **named, size=size, random_state=rng)]
            columns += own
        return np.hstack(columns)
