"""Calls from the compiled loop into a function that could not be traced."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._checks import Array
from ...model.arguments import UserFunction
from ...tape.graph import LaneFunction
from ...tape.lanes import LaneWatch
from .probes import Trial, agree

_FEWEST_FOR_ARRAYS = 5
#: The lanes of a trial call: a prime, so that their axis is known by its length.
_TRIAL_LANES = 37


class Fallback:
    """Calls a function on whole arrays where that keeps the lanes apart, else lane by lane.

    Its operands are the variables that the function asks for, flattened and in order.
    """

    def __init__(self, function: UserFunction, trial: Trial) -> None:
        self.function = function
        self.shape = trial.results.shape[1:]
        self.n_results = math.prod(self.shape)
        self._probes = np.column_stack(list(trial.probes.values())).T
        self._places: dict[str, Any] = {}
        first = 0
        for name, values in trial.probes.items():
            size = values[0].size
            self._places[name] = slice(first, first + size) if values.ndim > 1 else first
            first += size
        self._chosen: dict[tuple[bool, ...], LaneFunction] = {}
        #: How a call on whole arrays would mix the lanes, if that was seen.
        self.mixing = ""

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the quickest way of calling that is right on the probes."""
        if varying not in self._chosen:
            self._chosen[varying] = self._choose(np.array(varying))
        return self._chosen[varying]

    def takes_arrays(self, varying: tuple[bool, ...]) -> bool:
        """Return whether one call serves many lanes."""
        return self.for_lanes(varying) != self._one_by_one

    def _choose(self, varying: Array) -> LaneFunction:
        if not varying.any():
            return self._one_by_one
        names = {name for name, place in self._places.items() if varying[place].any()}
        for shared_as_columns in (False, True):
            on_arrays = partial(self._on_arrays, names, shared_as_columns)
            watches: list[LaneWatch] = []
            is_right = self._agrees_on_probes(partial(on_arrays, watches), varying)
            self.mixing = next((watch.mixing for watch in watches if watch.mixing), "")
            if self.mixing:
                break
            if is_right:
                # A branch on the time may lead to code that no probe has reached.
                stays_watched = any(watch.could_differ for watch in watches)
                return partial(self._spot_checked, on_arrays, stays_watched, int(varying.argmax()))
        return self._one_by_one

    def _agrees_on_probes(self, on_arrays: LaneFunction, varying: Array) -> bool:
        n_compared, n_probes = 0, self._probes.shape[1]
        for shared in self._probes.T[:3]:
            operands = np.where(varying[:, None], self._probes, shared[:, None])
            try:
                expected = self._one_by_one(operands)
            except Exception:  # this mixture of probes is outside the function's domain
                continue
            repeated = operands[:, np.arange(_TRIAL_LANES) % n_probes]
            if self._matching(on_arrays, repeated, slice(n_probes), expected) is None:
                return False
            n_compared += 1
        return n_compared > 0

    def _spot_checked(
        self, call: Callable[..., Array], is_watched: bool, telling_row: int, operands: Array
    ) -> Array:
        # Compiled code can mix the lanes out of the watch's sight.
        on_arrays = partial(call, [] if is_watched else None)
        if operands.shape[1] >= _FEWEST_FOR_ARRAYS:
            lanes = [operands[telling_row].argmin(), operands[telling_row].argmax()]
            expected = self._one_by_one(operands[:, lanes])
            results = self._matching(on_arrays, operands, lanes, expected)
            if results is not None:
                return results
        return self._one_by_one(operands)

    @staticmethod
    def _matching(
        on_arrays: LaneFunction, operands: Array, lanes: Any, expected: Array
    ) -> Array | None:
        """Return the results of one call on arrays, if it works and has the expected lanes."""
        with np.errstate(all="ignore"):
            try:
                results = on_arrays(operands.copy())
            except Exception:  # single calls will do, or show the real error
                return None
            return results if agree(results[:, lanes].T, expected.T) else None

    def _on_arrays(
        self,
        varying: set[str],
        shared_as_columns: bool,
        watches: list[LaneWatch] | None,
        operands: Array,
    ) -> Array:
        """Call once, with the lanes along a last axis, so that x[0] is an array.

        If there is a list of `watches`, the call is watched, and its watch is added to them.
        """
        variables = {}
        for name, place in self._places.items():
            as_column = shared_as_columns and isinstance(place, slice)
            lanes = slice(None) if name in varying else slice(1) if as_column else 0
            variables[name] = operands[place, lanes]
        if watches is None:
            result = self.function.call(variables)
        else:
            watch = LaneWatch(self.function.function, operands.shape[1], variables.values())
            watches.append(watch)
            result = watch.run(partial(self.function.call, variables))
            if watch.mixing:
                raise ValueError(watch.mixing)
        return _spread(result, self.shape, operands.shape[1]).reshape(self.n_results, -1)

    def _one_by_one(self, operands: Array) -> Array:
        results = np.empty((operands.shape[1], self.n_results))
        with np.errstate(all="ignore"):
            for lane, values in enumerate(operands.T):
                variables = {name: values[place] for name, place in self._places.items()}
                results[lane] = self._one_call(variables)
        return results.T

    def _one_call(self, variables: Mapping[str, Any]) -> Array:
        try:
            result = self.function.numbers(variables)
        except Exception as error:
            error.add_note(
                f"This came from {self.function.label} at {self.function.describe(variables)}."
            )
            raise
        if result.size != self.n_results:
            raise ValueError(
                f"{self.function.label} returned shape {result.shape} at "
                f"{self.function.describe(variables)}, and {self.shape} was expected."
            )
        return result.ravel()


def _spread(value: Any, shape: tuple[int, ...], n_lanes: int) -> Array:
    """Return a result as (*shape, n_lanes). In a list, some entries may be plain numbers."""
    if isinstance(value, list | tuple) and shape and len(value) == shape[0]:
        return np.array([_spread(item, shape[1:], n_lanes) for item in value])
    array = np.asarray(value).astype(float, casting="safe", copy=False)
    if array.shape == shape:
        return np.broadcast_to(array[..., None], (*shape, n_lanes))
    return array.reshape(*shape, n_lanes)
