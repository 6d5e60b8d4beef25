"""Takes the place of `numpy.random.Generator` in tracing: it notes each draw, and makes none.

It hands out given values as the results. With those among a function's variables, and the draws'
arguments among its results, a function that draws is as pure as any other, and is traced and
checked in the same way.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .cells import FLOAT, INT
from .graph import Node
from .refusals import TracingError, unlisted
from .tracers import Tracer, cells_of, typed, wrap

#: A loop that waits for some draw may never end on made-up ones.
_MOST_CALLS = 3000
_COUNTS = ("poisson", "binomial", "negative_binomial", "multinomial")
_HANDED_ON = "it hands rng on, as to .rvs(), or tests its type; call rng's own methods"


class Draw(NamedTuple):
    """One random number or vector. `sizes` are those of its arguments, flat and in order."""

    method: str
    sizes: tuple[int, ...]
    n_results: int = 1


class RecordingGenerator:
    """Gives the `results` in turn, or ones if there are none."""

    def __init__(self, results: Any = None) -> None:
        self.draws: list[Draw] = []
        self._arguments: list[Any] = []
        self._is_traced = isinstance(results, Tracer)
        self._results = None if results is None else cells_of(results)
        self._n_given = self._n_calls = 0

    def with_arguments(self, value: Any) -> Any:
        """Return a function's result, flat, and then the arguments of all its draws."""
        # Part by part, since [x[0], vector] is a fair way to write a state.
        given = value if isinstance(value, list | tuple) else [value]
        parts = [cells_of(part).ravel() for part in given]
        return self._as_value(np.concatenate([*parts, np.array(self._arguments, dtype=object)]))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each("normal", size, loc, scale)

    def standard_normal(self, size: Any = None) -> Any:
        return self.normal(size=size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return self._each("lognormal", size, mean, sigma)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._each("uniform", size, low, high)

    def random(self, size: Any = None) -> Any:
        return self.uniform(size=size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each("exponential", size, scale)

    def standard_exponential(self, size: Any = None) -> Any:
        return self.exponential(size=size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._each("standard_t", size, df)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each("gamma", size, shape, scale)

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        return self.gamma(shape, size=size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._each("beta", size, a, b)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._each("poisson", size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._each("binomial", size, n, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._each("negative_binomial", size, n, p)

    def multivariate_normal(
        self,
        mean: Any,
        cov: Any,
        size: Any = None,
        check_valid: str = "warn",
        tol: float = 1e-8,
        *,
        method: str = "svd",
    ) -> Any:
        mean, cov = cells_of(mean), cells_of(cov)
        if mean.ndim != 1 or cov.shape != 2 * mean.shape:
            raise ValueError("mean must have shape (n,), and cov (n, n)")
        return self._record("multivariate_normal", size, [mean, cov.ravel()], mean.shape)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        pvals = cells_of(pvals)
        return self._record(
            "multinomial", size, [cells_of(n)[..., None], pvals], (pvals.shape[-1],)
        )

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        options = cells_of(np.arange(a) if cells_of(a).ndim == 0 else a)
        if axis != 0 or not (replace or size is None or np.prod(size) == 1):
            raise unlisted("calls rng.choice with an axis, or without replacement")
        chances = cells_of(np.full(len(options), 1 / len(options)) if p is None else p)
        if chances.shape != options.shape[:1]:
            raise ValueError("a and p must have the same size")
        given = np.dtype(typed(a).dtype)
        chosen = self._record("choice", size, [options.ravel(), chances], options.shape[1:], given)
        return chosen.item() if size is None and cells_of(a).ndim == 0 else chosen

    def spawn(self, n_children: int) -> list[RecordingGenerator]:
        return [self] * n_children  # its draws are all independent as it is

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # `isinstance` would send the step down another branch than a real generator does.
        raise TracingError(_HANDED_ON)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "capsule":  # `default_rng` looks for it
            raise TracingError(_HANDED_ON)
        raise unlisted(f"uses rng.{name}")

    def _each(self, method: str, size: Any, *arguments: Any) -> Any:
        drawn = self._record(method, size, [cells_of(each)[..., None] for each in arguments], ())
        # As NumPy does, give one draw as a Python number: for those, True + True is 2.
        return drawn.item() if size is None and drawn.ndim == 0 else drawn

    def _record(
        self, method: str, size: Any, arguments: list[Any], own: tuple[int, ...], dtype: Any = None
    ) -> Any:
        """Note draws of the shape `own`. Each takes a vector from each argument's last axis."""
        self._n_calls += 1
        if self._n_calls > _MOST_CALLS:
            raise TracingError("it draws in a long loop, or in one that branches on a draw")
        shape = np.broadcast_shapes(*(each.shape[:-1] for each in arguments))
        shape = shape if size is None else np.empty(size, dtype=bool).shape
        spread = [np.broadcast_to(each, (*shape, each.shape[-1])) for each in arguments]
        self._arguments += list(np.concatenate(spread, axis=-1).flat)
        draw = Draw(method, tuple(each.shape[-1] for each in arguments), math.prod(own))
        self.draws += [draw] * math.prod(shape)
        first = self._n_given
        self._n_given += math.prod(shape) * draw.n_results
        dtype = (INT if method in _COUNTS else FLOAT) if dtype is None else dtype
        if self._results is None:
            return np.ones((*shape, *own), dtype)[()]
        cells = self._results[first : self._n_given].reshape((*shape, *own)).copy()
        return self._as_value(cells, dtype)

    def _as_value(self, cells: Any, dtype: Any = FLOAT) -> Any:
        if self._is_traced or Node in map(type, cells.flat):
            return wrap(cells, dtype)
        values = cells.astype(float)
        if dtype != FLOAT and not (values.astype(dtype) == values).all():
            raise ValueError("no such draw is possible")
        return values.astype(dtype)[()]
