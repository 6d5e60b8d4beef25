"""Made-up arguments on which a model's functions are tried before they are compiled."""

from __future__ import annotations

import contextlib
import inspect
import math
import random
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...model.arguments import UserFunction
from ...tape.draft import Draft
from ...tape.traps import ignoring_untrapped_errors
from .distributions import RandomVector

N_PROBES = 12
#: The variables that are random draws. Those of `rng` are hidden from the user's function.
DRAWN = ("normal", "uniform", "rng.draws", "rng.normal", "rng.seed")
#: Whole numbers first, since a measurement or an input may be a count or an index.
_PLAUSIBLE = np.array([1, 0, 2, 3, 0.5, 1, -1, 5, 0.25, 2, 20, -0.7])
_ELAPSED = np.array([0, 0.013, 0.37, 1, 0, 2.9, 0.61, 0.13, 7.3, 1.7, 0.05, 31.7])


def probe_states(initial: RandomVector) -> Array:
    """Return states, (N_PROBES, n): draws from `initial`, then some further afield."""
    rng = np.random.default_rng(0)
    states = initial.sample(N_PROBES, rng)
    scale = np.abs(states).mean(axis=0) + 1.0
    reach = np.array([0, 0, 0, 0, 0, 0.01, 0.1, 0.3, 1, 1, 2, 4])
    return states + reach[:, None] * scale * rng.standard_normal(states.shape)


def probe_times(start: float) -> Array:
    """Return times from `start` on, (N_PROBES,)."""
    return start + _ELAPSED


def probe_values(size: int) -> Array:
    """Return values for measurements or inputs, (N_PROBES, size)."""
    values = np.empty((N_PROBES, size))
    for column in range(size):
        values[:, column] = [1.0, *np.roll(_PLAUSIBLE[1:], column)]
    return values


class Trial(NamedTuple):
    """A function's results, (P, *shape), at the P probes that it accepted."""

    probes: dict[str, Array]
    results: Array
    #: If the function was recognised by this, it was called at the last probe only.
    draft: Draft | None = None


def one_probe(probes: Mapping[str, Array], index: int) -> dict[str, Any]:
    """Return one set of arguments."""
    return {name: values[index] for name, values in probes.items()}


def as_rows(probes: Mapping[str, Array]) -> Array:
    """Return the probes as one array, (V, P), with a row for each entry of each variable."""
    return np.column_stack(list(probes.values())).T


def row_places(probes: Mapping[str, Array]) -> dict[str, Any]:
    """Return each variable's row in `as_rows`, or its slice of rows if it is a vector."""
    ends = accumulate(values[0].size for values in probes.values())
    return {
        name: slice(end - values[0].size, end) if values.ndim > 1 else end - 1
        for (name, values), end in zip(probes.items(), ends, strict=True)
    }


@ignoring_untrapped_errors()
def try_function(function: UserFunction, probes: Mapping[str, Array]) -> Trial:
    """Call a function on the probes, and make sure that it gives the same answer each time."""
    probes = {name: probes[name] for name in function.asks}
    errors: list[Exception] = []
    for attempt in _attempts(function, probes):
        results: dict[int, Array] = {}
        for index in range(N_PROBES if probes else 2):
            try:
                results[index] = function.numbers(one_probe(attempt, index))
            except Exception as error:  # a probe may well lie outside the function's domain
                errors.append(error)
        if results:
            break
    else:
        if bug := next(filter(is_bug, errors), None):
            bug.add_note(f"This came from {function.label}.")
            raise bug
        raise ValueError(_never_worked(function, probes, errors[0])) from errors[0]
    probes = attempt
    shapes = sorted({result.shape for result in results.values()}, key=len)
    if len({math.prod(shape) for shape in shapes}) > 1:
        raise ValueError(
            f"{function.label} returned shape {shapes[0]} for some arguments and {shapes[1]} "
            "for others. It must always return the same shape."
        )
    _require_repeatable(function, probes, results)
    return Trial(
        {name: values[list(results)] for name, values in probes.items()},
        np.array([result.reshape(shapes[0]) for result in results.values()]),
    )


def is_bug(error: Exception) -> bool:
    """Return whether an error is a misspelt or missing name, which no arguments would cure."""
    # An unbound local comes from a chain of tests that a made-up value fell through.
    is_named = isinstance(error, NameError | AttributeError | ImportError)
    return is_named and not isinstance(error, UnboundLocalError)


def _attempts(function: UserFunction, probes: dict[str, Array]) -> Iterator[dict[str, Array]]:
    """Yield the probes, and then others in which inputs, times and z have other magnitudes."""
    yield probes
    near = 1 + 0.01 * _ELAPSED / _ELAPSED.max()
    typical = {
        name: np.multiply.outer(near, np.broadcast_to(value, probes[name].shape[1:]))
        for name, value in function.defaults.items()
        if name in probes
        and np.ndim(value) < probes[name].ndim
        and np.asarray(value).dtype.kind in "fi"
    }
    yield probes | typical
    free = [name for name in probes if name not in ("x", *DRAWN, *typical)]
    rng = np.random.default_rng(0)
    for _ in range(100 if free else 0):
        magnitudes = {name: np.round(10 ** rng.uniform(0, 6, probes[name].shape)) for name in free}
        yield (
            probes
            | typical
            | {k: np.where(rng.random(v.shape) < 0.3, probes[k], v) for k, v in magnitudes.items()}
        )


def _never_worked(function: UserFunction, probes: Mapping[str, Array], error: Exception) -> str:
    hints = [
        f"{name} has shape {v.shape[1:]}."
        for name, v in probes.items()
        if v.ndim > 1 and name.isidentifier()
    ]
    if "x" in probes:
        hints.append("The size of the state comes from `initial`.")
    if "t" in probes:
        hints.append("If it is only defined at later times, give the model a t0.")
    if inputs := [name for name in probes if name not in ("t", "x", "dt", *DRAWN)]:
        hints.append(
            f"These values are made up; if {inputs[0]} has a limited range, give that argument a "
            "typical value as its default."
        )
    if "size" in function.label:
        hints.append("For a random size, ask for `normal` or `uniform` and return numbers.")
    return (
        f"{function.label} failed when called with "
        f"{function.describe(one_probe(probes, 0)) or 'its parameters'}: "
        f"{type(error).__name__}: {error} {' '.join(hints)}"
    )


def _require_repeatable(
    function: UserFunction, probes: Mapping[str, Array], results: Mapping[int, Array]
) -> None:
    generators = _generators_in_reach(function)
    drew_every_time = True
    for index, result in results.items():
        # A rare random event would not show in the results. Another thread may draw as well,
        # so only a generator that moves at every call counts.
        before = _positions(generators) if drew_every_time else []
        again = function.numbers(one_probe(probes, index))
        drew_every_time = drew_every_time and before != _positions(generators)
        is_identical = again.tobytes() == result.tobytes()  # much the quicker test
        if not (is_identical or np.array_equal(again, result, equal_nan=True)):
            break
    else:
        if not drew_every_time:
            return
    raise ValueError(
        f"{function.label} draws random numbers or keeps a hidden state: it must give the same "
        "result whenever it gets the same arguments. Put randomness in `diffusion`, `noise` or "
        "`jumps`, or let the step of a DiscreteModel ask for `rng` and draw from that. Put "
        "changing values in `inputs`."
    )


def _generators_in_reach(function: UserFunction) -> list[Any]:
    code = function.function
    if not inspect.isfunction(code):
        return []
    names = code.__code__.co_names
    reached = [*(code.__defaults__ or ()), *(code.__globals__.get(name) for name in names)]
    for cell in code.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell may be empty
            reached.append(cell.cell_contents)
    kinds = np.random.Generator | np.random.RandomState | random.Random
    found: list[Any] = [value for value in reached if isinstance(value, kinds)]
    return [*found, np.random, random] if "random" in names else found


def _positions(generators: list[Any]) -> list[Any]:
    def position(generator: Any) -> Any:
        if isinstance(generator, np.random.Generator):
            return repr(generator.bit_generator.state)
        return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()[2:]

    return [position(generator) for generator in generators]


def largest_finite(results: Array) -> Array:
    """Return the largest finite size, (E, 1), of each row of results."""
    return np.where(np.isfinite(results), np.abs(results), 0.0).max(axis=1, keepdims=True)


def agree(actual: Array, expected: Array) -> bool:
    """Return whether two sets of results, (P, ...), are equal up to rounding.

    Where NaN is expected anything goes: a tape drops terms that are multiplied by zero.
    """
    finite = np.where(np.isfinite(expected), np.abs(expected), 0.0)
    tolerance = 1e-9 * finite + 1e-12 * finite.max(axis=0)
    close = (actual == expected) | (np.abs(actual - expected) <= tolerance)
    return bool((close | np.isnan(expected)).all())
