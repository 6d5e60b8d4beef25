"""Call a function with tracers, which record what is listed and refuse everything else.

Code that inspects a tracer without asking it anything, as ``type(x)`` does, goes unrecorded. So
a draft must be compared with its function before it is used.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from traceback import walk_tb
from typing import Any

import numpy as np

from .cells import FLOAT
from .constructors import with_traced_constructors
from .copies import home_of, is_library
from .draft import Draft
from .gathering import gathered
from .graph import Expression, Graph, Node, dependents, reachable
from .hooks import rebound, scipy_hooked
from .operators import add_operators
from .refusals import SciPyError, first_refusal_raised, unlisted
from .tracers import cells_of, wrap
from .ufuncs import where
from .warning_filters import ignoring_warnings

add_operators()

#: Calls the second argument, which is the function or a copy of it, on variables given by name.
Caller = Callable[[Mapping[str, Any], Any], Any]


def trace(
    function: Any, call: Caller, example: Mapping[str, Any], needs_copy: bool = False
) -> Draft:
    """Return what a function does with variables like `example`, on which it works.

    `needs_copy` skips the tries with the function itself, as an earlier draft of it suggests.
    """
    draft, home = None, home_of(function)
    try:
        if not needs_copy:
            draft = _trace(function, call, example, home)
    except SciPyError:
        with scipy_hooked(), suppress(Exception):
            draft = _trace(function, call, example, home)
    except Exception:  # try the copy below, whose error says more
        pass
    # NumPy treats arrays of objects unlike floats, as in nan_to_num. The copy makes none.
    if draft and not draft.variables[0].graph.has_object_arrays:
        return draft
    try:
        with scipy_hooked():
            version = partial(_with_hooked_arguments, with_traced_constructors(function))
            return _trace(version, call, example, home)._replace(is_of_copy=True)
    except Exception:
        if draft is None:
            raise
        return draft


def _with_hooked_arguments(function: Any, /, *args: Any, **options: Any) -> Any:
    return function(*map(rebound, args), **{k: rebound(v) for k, v in options.items()})


@np.errstate(all="ignore")
@ignoring_warnings()  # a library may warn about an array of objects, which the user never gave it
def _trace(function: Any, call: Caller, example: Mapping[str, Any], home: str) -> Draft:
    graph = Graph(is_draft=True)
    leaves = {name: graph.leaves(name, np.size(value)) for name, value in example.items()}
    tracers = {
        name: wrap(np.array(leaves[name], dtype=object).reshape(np.shape(value)), FLOAT)
        for name, value in example.items()
    }
    try:
        with first_refusal_raised():
            result = cells_of(call(tracers, function))
    except Exception as error:
        if not (name := _library_call(error, home)):
            raise
        raise (
            SciPyError(name) if name.startswith("scipy.") else unlisted(f"calls {name}")
        ) from error
    results = [cell if isinstance(cell, Node) else float(cell) for cell in result.flat]
    variables = [leaf for group in leaves.values() for leaf in group]
    return Draft(variables, gathered(_nan_where_it_raises(results, graph)))


def _nan_where_it_raises(results: list[Expression], graph: Graph) -> list[Expression]:
    """Make a result NaN where a call behind it would raise, even if `where` discards that call."""
    for condition in dict.fromkeys(graph.requirements):
        following = dependents(reachable(results), [condition])
        results = [where(condition, e, math.nan) if e in following else e for e in results]
    return results


def _library_call(error: Exception, home: str) -> str:
    """Return the name of the library's function that was handed a tracer and failed, if any."""
    for frame, _ in walk_tb(error.__traceback__):
        module = str(frame.f_globals.get("__name__"))
        package, _, inner = module.partition(".")
        if package == "scipy" and not inner.startswith("_"):  # not a decorator
            return f"scipy.{inner.partition('.')[0]}"
        if package not in ("scipy", home_of(trace)) and is_library(package, home):
            name = frame.f_code.co_qualname  # for an operator, as in np.r_[...], it means little
            return "" if name.endswith("__") else f"{package}.{name.lstrip('_')}"
    return ""
