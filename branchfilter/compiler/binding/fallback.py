"""Calls from the compiled loop into a function that could not be traced."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ..._checks import Array
from ...exceptions import SlowFunctionWarning, warn
from ...model.arguments import UserFunction
from ...tape.graph import LaneFunction
from ...tape.lanes import N_LANES
from ...tape.mixing import find_mixing
from ...tape.traps import ignoring_untrapped_errors
from .probes import Trial, agree, as_rows, largest_finite, row_places

_FEWEST_FOR_ARRAYS = 5
#: A branch on the time may lead to new code, so the search for mixing is repeated this often.
_CALLS_PER_SEARCH = 64
#: A smaller difference, relative to the size of the results, may come from rounding.
_GROSS = 1e-6
_DIFFERED = (
    "on whole arrays it gave other values than for single trajectories; look for a branch on a "
    "value, an error that it catches, or a sum that lacks axis=0"
)


class Fallback:
    """Calls a function on whole arrays where that keeps the lanes apart, else lane by lane.

    Its operands are the variables that the function asks for, flattened and in order.
    """

    def __init__(self, function: UserFunction, trial: Trial) -> None:
        self.function = function
        self.shape = trial.results.shape[1:]
        self.n_results = math.prod(self.shape)
        self._probes = as_rows(trial.probes)
        self._scale = largest_finite(trial.results.reshape(-1, self.n_results).T)
        self._places = row_places(trial.probes)
        self._chosen: dict[tuple[bool, ...], LaneFunction] = {}
        self._calls = count()
        #: How a call on whole arrays would mix the lanes, if that was seen.
        self.mixing = ""

    def for_lanes(self, varying: tuple[bool, ...]) -> LaneFunction:
        """Return the quickest way of calling that is right on the probes."""
        if varying not in self._chosen:
            self._chosen[varying] = self._choose(np.array(varying))
        return self._chosen[varying]

    def takes_arrays(self, varying: tuple[bool, ...]) -> bool:
        """Return whether one call serves many lanes."""
        return self.for_lanes(varying) != self._one_by_one and not self.mixing

    def _choose(self, varying: Array) -> LaneFunction:
        if not varying.any():
            return self._one_by_one
        names = {name for name, place in self._places.items() if varying[place].any()}
        for shared_as_columns in (False, True):
            on_arrays = partial(self._on_arrays, names, shared_as_columns)
            if self._passes_trials(on_arrays, varying):
                return partial(self._spot_checked, on_arrays, np.flatnonzero(varying))
            if self.mixing:
                break
        return self._one_by_one

    def _passes_trials(self, on_arrays: Callable[..., Array], varying: Array) -> bool:
        n_compared, n_probes = 0, self._probes.shape[1]
        for shared in self._probes.T[:3]:
            operands = np.where(varying[:, None], self._probes, shared[:, None])
            try:
                expected = self._one_by_one(operands)
            except Exception:  # this mixture of probes is outside the function's domain
                continue
            mixing = self._find_mixing(on_arrays, operands)
            results = None if mixing else _attempt(on_arrays, _as_trial(operands))
            if results is None or not agree(results[:, :n_probes].T, expected.T):
                self.mixing = self.mixing or mixing or ""
                return False
            if mixing is None:
                self.mixing = (
                    "it needs plain arrays, so its calls on whole arrays cannot be checked"
                )
                return False
            n_compared += 1
        return n_compared > 0

    def _find_mixing(self, on_arrays: Callable[..., Array], operands: Array) -> str | None:
        return find_mixing(self.function.function, lambda f: on_arrays(_as_trial(operands), f))

    def _spot_checked(self, on_arrays: Callable[..., Array], rows: Any, operands: Array) -> Array:
        """Call on whole arrays, and compare a few lanes with single calls. `rows` vary."""
        n_lanes = operands.shape[1]
        if self.mixing or n_lanes < _FEWEST_FOR_ARRAYS:
            return self._one_by_one(operands)
        turn, mixing = next(self._calls), None
        if turn % _CALLS_PER_SEARCH == 0:
            mixing = self._find_mixing(on_arrays, operands)
        if not mixing and (results := _attempt(on_arrays, operands.copy())) is not None:
            # Mixing shows most often at the extremes, and else in most of the lanes.
            row = operands[rows[turn % len(rows)]]
            lanes = [row.argmin(), row.argmax(), (n_lanes // 2 + N_LANES * turn) % n_lanes]
            actual, expected = results[:, lanes], self._one_by_one(operands[:, lanes])
            with np.errstate(all="ignore"):
                if agree(actual.T, expected.T):
                    return results
                slack = _GROSS * (self._scale + largest_finite(expected))
                is_close = np.abs(actual - expected) <= slack
            if not (is_close | (actual == expected) | np.isnan(expected)).all():
                mixing = _DIFFERED
        if mixing:
            self.mixing = mixing
            warn(
                f"{self.function.label} is called once per trajectory from now on, which is slow, "
                f"because {mixing}. Its earlier calls were checked on a few trajectories only.",
                SlowFunctionWarning,
            )
        return self._one_by_one(operands)

    def _on_arrays(
        self, varying: set[str], shared_as_columns: bool, operands: Array, function: Any = None
    ) -> Array:
        """Call once, with the lanes along a last axis, so that x[0] is an array."""
        variables = {}
        for name, place in self._places.items():
            as_column = shared_as_columns and isinstance(place, slice)
            lanes = slice(None) if name in varying else slice(1) if as_column else 0
            variables[name] = operands[place, lanes]
        result = self.function.call(variables, function)
        return _spread(result, self.shape, operands.shape[1]).reshape(self.n_results, -1)

    def _one_by_one(self, operands: Array) -> Array:
        results = np.empty((operands.shape[1], self.n_results))
        with ignoring_untrapped_errors():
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


def _as_trial(operands: Array) -> Array:
    """Return a copy with `N_LANES` lanes."""
    return operands[:, np.arange(N_LANES) % operands.shape[1]]


def _attempt(on_arrays: LaneFunction, operands: Array) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            return on_arrays(operands)
    except Exception:  # single calls follow, and raise any real error
        return None


def _spread(value: Any, shape: tuple[int, ...], n_lanes: int) -> Array:
    """Return a result as (*shape, n_lanes). In a list, some entries may be plain numbers."""
    if isinstance(value, list | tuple) and shape and len(value) == shape[0]:
        return np.array([_spread(item, shape[1:], n_lanes) for item in value])
    array = np.asarray(value).astype(float, casting="safe", copy=False)
    if array.shape == shape:
        return np.broadcast_to(array[..., None], (*shape, n_lanes))
    return array.reshape(*shape, n_lanes)
