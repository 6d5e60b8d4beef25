"""Real `numpy.random.Generator`s, for a step or a sample that cannot be traced."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from ..._checks import Array

_spare = threading.local()


class CountingGenerator(np.random.Generator):
    """Takes a state's floats as numbers of trials, and rounds them down."""

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return super().binomial(_whole(n), p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        return super().multinomial(_whole(n), pvals, size)


def _whole(count: Any) -> Any:
    """Return counts as integers. States are floats, which NumPy takes only one at a time."""
    if not np.isfinite(count).all():
        raise ValueError(f"n must be finite; it is {count}")
    return np.floor(count).astype(np.int64)


class _DrawnSeeds(np.random.SeedSequence):
    """Seeds new generators from the step's own stream, so they too follow from its seed."""

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if not hasattr(_spare, "bits"):  # called while `_Bits` is being constructed
            return super().generate_state(n_words, dtype)
        return self.spawn(1)[0].generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return np.random.SeedSequence(_spare.bits.random_raw(2)).spawn(n_children)


class _Bits(np.random.PCG64):
    """Moves on when it is copied, so that the copy's draws count as a use of the seed."""

    def jumped(self, jumps: int = 1) -> Any:
        self.random_raw()
        return super().jumped(jumps)

    def __reduce__(self) -> Any:
        self.random_raw()
        return super().__reduce__()


class SeededGenerator(CountingGenerator):
    """Hands out given standard normals while they last, and draws all else from a seed.

    So the step is a pure function of the two. If it needs only the normals, a Kalman filter can
    differentiate it.
    """

    def __init__(self, normals: Array, seed: float) -> None:
        if not hasattr(_spare, "bits"):  # a new one would take longer than most steps
            _spare.bits = _Bits(_DrawnSeeds(0))
        # Odd multipliers spread a uniform's bits over the state and the increment.
        word = int(seed * 2**53) + 1
        self._start = {
            "state": word * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128,
            "inc": word * 0xD1342543DE82EF95DA942042E4DD58B5 % 2**128 | 1,
        }
        _spare.bits.state = {
            "bit_generator": _Bits.__name__,
            "state": self._start,
            "has_uint32": 0,
            "uinteger": 0,
        }
        super().__init__(_spare.bits)
        self._normals, self.n_normals = normals, 0

    @property
    def has_used_seed(self) -> bool:
        """Whether it has drawn anything but the given normals."""
        return bool(self.bit_generator.state["state"] != self._start)

    def spawn(self, n_children: int) -> list[Any]:
        # Its draws are already independent, and children must use the given normals too.
        return [self] * n_children

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        shape = np.shape(out) if size is None else np.empty(size, dtype=bool).shape
        first, last = self.n_normals, self.n_normals + math.prod(shape)
        if np.dtype(dtype) != np.float64 or last > len(self._normals):
            return super().standard_normal(size, dtype, out)
        self.n_normals = last
        drawn = self._normals[first:last].reshape(shape).copy()
        if out is None:
            return _as_numpy_gives(drawn, size)
        out[...] = drawn
        return out

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        loc, scale = np.asarray(loc, float), np.asarray(scale, float)
        if (scale < 0).any():
            raise ValueError("scale < 0")
        shape = np.broadcast(loc, scale).shape if size is None else size
        return _as_numpy_gives(loc + scale * self.standard_normal(shape), size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return _as_numpy_gives(np.exp(self.normal(mean, sigma, size)), size)


def _as_numpy_gives(drawn: Any, size: Any) -> Any:
    """Return one draw as a Python number, unless a size asks for an array, as even () does."""
    return float(drawn) if size is None and not drawn.ndim else np.asarray(drawn)
