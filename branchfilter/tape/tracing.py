"""Call a function with stand-ins, and make sure that nothing it did went unrecorded.

The stand-ins refuse what is not listed. Two things get past them, and are watched for here:
foreign code that takes a stand-in without asking it anything, and code of the user's that goes
another way for a stand-in than for a number, by a test of its type or by a caught error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any

import numpy as np

from .cells import FLOAT
from .constructors import with_traced_constructors
from .draft import Draft
from .frames import (
    Owner,
    describe_call,
    has_branches,
    home_of,
    is_dispatcher,
    module_of,
    owner,
    watched,
)
from .functions import ARITHMETIC, JOINING, MEASURING, MOVING, PRODUCTS, SHAPING
from .gathering import gathered
from .graph import Expression, Graph, Node, dependents, reachable
from .hooks import rebound, scipy_hooked
from .operators import add_operators
from .refusals import SciPyError, TracingError, first_refusal_raised, unlisted
from .stand_ins import cells_of, holds_stand_in, wrap
from .ufuncs import where

add_operators()

#: Calls the second argument, which is the function or a copy of it, on variables given by name.
Caller = Callable[[Mapping[str, Any], Any], Any]

#: Foreign functions that may get stand-ins without asking them, as NumPy's do from a list or an
#: array of objects, because they only move them or do arithmetic.
_HARMLESS = {
    "numpy": {
        *(name.rpartition(".")[2] for name in MOVING + ARITHMETIC if name != "pad"),
        *(*JOINING, *SHAPING, *MEASURING, *PRODUCTS),
        *("sum", "_sum", "prod", "_prod", "mean", "_mean", "var", "_var", "std", "_std", "average"),
        *("cumsum", "cumprod", "diff", "append", "norm", "isscalar", "iterable", "full", "require"),
        *("zeros_like", "ones_like", "AxisConcatenator.__getitem__", "vectorize.__call__"),
        *("poly1d.__call__", "ABCPolyBase.__call__", "polyval2d", "chebval", "legval", "lagval"),
        *("hermval", "hermeval"),
    },
    "scipy": {
        *("block_diag", "toeplitz", "hankel", "norm", "euclidean", "cityblock"),
        *("minkowski", "convert_temperature"),
    },
}


def trace(
    function: Any, call: Caller, example: Mapping[str, Any], needs_copy: bool = False
) -> Draft:
    """Return what a function does with variables like `example`, on which it works.

    `needs_copy` skips the tries with the function itself, as an earlier draft of it suggests.
    """
    needs_hooks = False
    try:
        if not needs_copy:
            return _trace(function, function, call, example)
    except Exception as error:
        needs_hooks = isinstance(error, SciPyError)
    with scipy_hooked():
        if needs_hooks:
            with suppress(Exception):
                return _trace(function, function, call, example)
        version = partial(_with_hooked_arguments, with_traced_constructors(function))
        return _trace(function, version, call, example)._replace(is_of_copy=True)


def _with_hooked_arguments(function: Any, /, *args: Any, **options: Any) -> Any:
    return function(*map(rebound, args), **{k: rebound(v) for k, v in options.items()})


def _trace(function: Any, version: Any, call: Caller, example: Mapping[str, Any]) -> Draft:
    graph = Graph(is_draft=True)
    leaves = {name: graph.leaves(name, np.size(value)) for name, value in example.items()}
    stand_ins = {
        name: wrap(np.array(leaves[name], dtype=object).reshape(np.shape(value)), FLOAT)
        for name, value in example.items()
    }
    watch = _Watch(home_of(function))
    with first_refusal_raised():
        result = cells_of(watched(partial(call, stand_ins, version), watch.on_call))
    if watch.route:
        on_numbers = _Watch(watch.home)
        numbers = {name: value.copy() for name, value in example.items()}
        watched(partial(call, numbers, function), on_numbers.on_call)
        if on_numbers.route != watch.route:
            raise TracingError(
                "it tests the type of a value, or catches an error that only tracing causes"
            )
    results = [cell if isinstance(cell, Node) else float(cell) for cell in result.flat]
    variables = [leaf for group in leaves.values() for leaf in group]
    return Draft(variables, gathered(_void_where_it_raises(results, graph)))


def _void_where_it_raises(results: list[Expression], graph: Graph) -> list[Expression]:
    """Make NaN of all that follows from a failed call, since a test could hide the call's own."""
    for condition in dict.fromkeys(graph.requirements):
        following = dependents(reachable(results), [condition])
        results = [where(condition, e, math.nan) if e in following else e for e in results]
    return results


class _Watch:
    """Refuses foreign calls that get a stand-in, and notes the route through the user's code."""

    def __init__(self, home: str) -> None:
        self.home = home
        self.route: list[int] = []

    def on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        whose = owner(frame.f_globals.get("__name__") or "", self.home)
        if whose is Owner.USER and has_branches(frame.f_code):
            frame.f_trace_opcodes = True
            return self._on_step
        if whose is Owner.FOREIGN and self._swallows(frame):
            # Making the error is enough. Raising it here would end all tracing in this thread.
            if (name := describe_call(frame)).startswith("scipy."):
                SciPyError(name)
            else:
                unlisted(f"calls {name}")
        return None

    def _on_step(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event in ("opcode", "line"):
            self.route.append(frame.f_lasti)
        return self._on_step

    def _swallows(self, frame: FrameType) -> bool:
        if owner(module_of(frame.f_back), self.home) in (Owner.TRACER, Owner.FOREIGN):
            return False
        module, name = module_of(frame), frame.f_code.co_qualname
        if module == "scipy._lib._util":  # a decorator, around the function f
            name = getattr(frame.f_locals.get("f"), "__name__", name)
        is_harmless = name in _HARMLESS.get(module.partition(".")[0], ())
        if (is_harmless and not module.startswith("numpy.ma.")) or is_dispatcher(frame):
            return False
        return holds_stand_in(dict(frame.f_locals))
