"""Compare a function's recording with the function, which shows what tracing cannot see."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._kernels.runner import evaluate
from ...model.arguments import UserFunction
from ...model.state_space import StateSpace
from ...tape.draft import Draft
from ...tape.graph import Expression, Node, reachable
from ...tape.refusals import TracingError
from ...tape.warning_filters import ignoring_warnings
from .probes import Trial, agree, as_rows, largest_finite, one_probe, row_places

Mask = NDArray[np.bool_]

#: Extreme values that replace every variable at once.
_FOR_ALL = (np.nan, 1234.5, -1234.5)
#: Pairs of an extreme value and n. In each of n calls it replaces every nth variable.
_FOR_SOME = ((np.nan, 11), (np.inf, 3), (-np.inf, 3))
_NUDGES = (1e-13, -1e-13, 7e-13, -3e-13)
_LAST_DIGITS = 2e-15


def verified(
    draft: Draft, leaves: Sequence[Node], function: UserFunction, trial: Trial, space: StateSpace
) -> list[Expression]:
    """Return the draft as expressions in `leaves`, if they give what the function gives."""
    expressions = draft.copied(leaves)
    near = trial.results.reshape(len(trial.results), -1)
    arguments, far = _far_trial(function, trial, space)
    on_tape = evaluate(expressions, leaves, np.hstack([as_rows(trial.probes), arguments])).T
    if on_tape.shape[1] == near.shape[1] and _agree_near(draft, trial, on_tape[: len(near)], near):
        is_right = _same(on_tape[len(near) :], far, 0.0)
        if is_right.all() or _same_as_written(draft, arguments, far, near)[~is_right].all():
            return expressions
    raise TracingError("its recording gave other values than the function itself")


def _agree_near(draft: Draft, trial: Trial, actual: Array, expected: Array) -> bool:
    """Allow for the last digits of each gammaln, since at large counts their values cancel."""
    if agree(actual, expected):
        return True
    arguments = as_rows(trial.probes)
    plain, slack = draft.values(arguments).T, np.zeros(actual.shape)
    for node in reachable(draft.results):
        if node.operation == "gammaln":
            shift = np.abs(draft.values(arguments, {node: 1 + _LAST_DIGITS}).T - plain)
            slack += np.where(np.isfinite(shift), shift, 0.0)
    return agree(np.where(np.abs(actual - expected) <= slack, expected, actual), expected)


@cache
def _replacements(sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return extreme values, (N,), and where they replace those of a probe, (V, N).

    `sizes` are those of the named variables. Each of them is also NaN alone, since a NaN
    elsewhere would hide how the function treats a missing value.
    """
    index, names = np.arange(sum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
    cases = [(value, index >= 0) for value in _FOR_ALL]
    cases += [(value, index % n == k) for value, n in _FOR_SOME for k in index[:n]]
    cases += [(np.nan, names == k) for k in range(len(sizes)) if sizes[k] > 1]
    values, places = zip(*cases, strict=True)
    return np.array(values), np.transpose(places)


def _far_trial(function: UserFunction, trial: Trial, space: StateSpace) -> tuple[Array, Array]:
    """Return the extreme arguments that the function accepts, (V, N), and its results, (N, E)."""
    ordinary = as_rows(trial.probes)[:, -1:]
    values, places = _replacements(tuple(given[0].size for given in trial.probes.values()))
    rows = np.where(places, values, ordinary)
    probes = {name: rows[place].T for name, place in row_places(trial.probes).items()}
    for i, ends in space.limits.items() if "x" in probes else ():
        x = probes["x"][:, i]
        x[:] = np.where(np.isnan(x), trial.probes["x"][-1, i], x.clip(*ends))
    size, results = trial.results[0].size, {}
    for index in range(rows.shape[1]):
        with contextlib.suppress(Exception), ignoring_warnings():  # extreme arguments may raise
            results[index] = function.numbers(one_probe(probes, index)).reshape(size)
    return rows[:, list(results)], np.array(list(results.values())).reshape(len(results), size)


def _same(actual: Array, expected: Array, slack: Array | float) -> Mask:
    """Compare loosely. As in `agree`, anything goes where NaN is expected."""
    is_close = np.abs(actual - expected) < 1e-6 * np.abs(expected) + slack
    return is_close | (actual == expected) | np.isnan(expected)


def _same_as_written(draft: Draft, arguments: Array, expected: Array, near: Array) -> Mask:
    """Compare without simplifications, and allow for the rounding that large arguments amplify."""
    actual = draft.values(arguments).T
    slack = 1e-9 * largest_finite(near.T).T
    for nudge in _NUDGES:
        uneven = nudge * np.cos(np.arange(len(arguments)))[:, None]
        slack = np.fmax(slack, 10 * np.abs(draft.values(arguments * (1 + uneven)).T - actual))
    return _same(actual, expected, slack)
