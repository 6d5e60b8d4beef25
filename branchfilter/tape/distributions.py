"""Calls of scipy.stats' families on a tape: their arguments, and what lies outside the support."""

from __future__ import annotations

import inspect
import math
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from .cells import FLOAT, each
from .families import FAMILIES, Family, is_whole
from .graph import Expression, apply
from .refusals import SciPyError
from .tracers import typed, wrap
from .ufuncs import all_of, choose, is_nan

_DENSITIES = {"logpdf": "logpdf", "pdf": "pdf", "logpmf": "logpdf", "pmf": "pdf"}
#: What each distribution function gives below the support, and above it.
_TAILS = {
    "cdf": (0.0, 1.0),
    "sf": (1.0, 0.0),
    "logcdf": (-math.inf, 0.0),
    "logsf": (0.0, -math.inf),
}
METHODS = (*_DENSITIES, *_TAILS)


class Frozen:
    """Stands for a distribution with its parameters, any of which may vary."""

    def __init__(self, generator: Any, /, *args: Any, **options: Any) -> None:
        self._generator, self._family = generator, _family_of(generator)
        shapes = list(inspect.signature(self._family).parameters)
        names = [*shapes, "loc"] if self._family.is_discrete else [*shapes, "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False)) | options
        # Copies, since the function may go on to change an array that it has passed.
        self._parameters = [
            each(lambda e: e, typed(given[name]).cells) for name in ("loc", "scale", *shapes)
        ]

    def __getattr__(self, name: str) -> Any:
        if name in METHODS and hasattr(self._generator, name):
            return partial(self._call, name)
        raise SciPyError(f"scipy.stats' {name}")

    def _call(self, method: str, /, *args: Any, **options: Any) -> Any:
        (x,) = *args, *options.values()
        return wrap(each(partial(self._value, method), typed(x).cells, *self._parameters), FLOAT)

    def _value(
        self, method: str, x: Expression, loc: Expression, scale: Expression, *shapes: Expression
    ) -> Expression:
        law = self._family(*shapes)
        x = x if loc == 0.0 else x - loc
        x = x if scale == 1.0 else apply("divide", x, scale)
        is_valid = all_of(law.is_valid, apply("less", 0.0, scale))
        if method in _DENSITIES:
            return choose(is_valid, _density(law, _DENSITIES[method], x, scale), math.nan)
        value = choose(is_valid, _tail(law, method, x), math.nan)
        if law.is_discrete and method == "logcdf":  # here SciPy does not look at the shapes
            return choose(apply("less_equal", law.high, x), 0.0, value)
        return value


def named_parameters(frozen: Any) -> tuple[Any, ...]:
    """Return a frozen distribution's family by name, then its loc, its scale and its shapes."""
    if isinstance(frozen, Frozen):
        return frozen._generator.name, *(wrap(cells, FLOAT) for cells in frozen._parameters)
    _family_of(frozen.dist)  # to refuse a look-alike
    loc, scale, *shapes = map(np.asarray, given_parameters(frozen).values())
    return frozen.dist.name, loc, scale, *shapes


def given_parameters(frozen: Any) -> dict[str, Any]:
    """Return the loc, the scale and then the shapes of a distribution that SciPy has frozen."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    return {"loc": 0.0, "scale": 1.0} | dict.fromkeys(shapes) | given


def call_unfrozen(method: str, generator: Any, /, *args: Any, **options: Any) -> Any:
    """Record a call such as ``stats.norm.logpdf(z, loc)``."""
    x, *args = args or [options.pop("k" if "k" in options else "x")]  # type: ignore[assignment]
    return getattr(Frozen(generator, *args, **options), method)(x)


def call_frozen(method: str, frozen: Any, /, *args: Any, **options: Any) -> Any:
    """Record a call on a distribution that SciPy has frozen."""
    return getattr(Frozen(frozen.dist, *frozen.args, **frozen.kwds), method)(*args, **options)


def _family_of(generator: Any) -> type[Family]:
    # Freezing makes a new generator, and vonmises_line differs from vonmises only in its support.
    for name, family in FAMILIES.items():
        known = getattr(stats, name)
        is_alike = (generator.a, generator.b) == (known.a, known.b)
        if type(generator) is type(known) and is_alike and math.isnan(generator.badvalue):
            return family
    raise SciPyError(f"scipy.stats.{generator.name}")


def _density(law: Family, method: str, x: Expression, scale: Expression) -> Expression:
    value = getattr(law, method)(x)
    if scale != 1.0:
        value = value - apply("log", scale) if method == "logpdf" else apply("divide", value, scale)
    # Each test is false for NaN, which the formula passes on.
    before = "less" if law.has_ends else "less_equal"
    outside: list[Expression] = []
    if law.low != -math.inf:
        outside.append(apply(before, x, law.low))
    if law.high != math.inf or not law.has_ends:
        outside.append(apply(before, law.high, x))
    nothing: Expression = -math.inf if method == "logpdf" else 0.0
    if law.is_discrete:
        is_inside = all_of(is_whole(x), *(1.0 - test for test in outside))
        return choose(is_inside, value, choose(is_nan(x), x, nothing))
    for test in outside:
        value = choose(test, nothing, value)
    return choose(is_nan(x), x, value) if law.may_be_flat else value


def _tail(law: Family, method: str, x: Expression) -> Expression:
    below, above = _TAILS[method]
    value = getattr(law, method)(apply("floor", x) if law.is_discrete else x)
    value = choose(apply("less" if law.is_discrete else "less_equal", x, law.low), below, value)
    return choose(is_nan(x), x, choose(apply("less_equal", law.high, x), above, value))
