"""A real `numpy.random.Generator`, for a step that cannot be traced."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from ..._checks import Array
from .counts import CountingGenerator

_spare = threading.local()


class SeededGenerator(CountingGenerator):
    """Hands out given standard normals while they last, and draws all else from a seed.

    So the step is a pure function of the two. If it needs only the normals, a Kalman filter can
    differentiate it.
    """

    def __init__(self, normals: Array, seed: float) -> None:
        if not hasattr(_spare, "bits"):  # a new one would take longer than most steps
            _spare.bits = np.random.PCG64(0)
        # Odd multipliers spread a uniform's bits over the state and the increment.
        word = int(seed * 2**53) + 1
        self._start = {
            "state": word * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128,
            "inc": word * 0xD1342543DE82EF95DA942042E4DD58B5 % 2**128 | 1,
        }
        _spare.bits.state = {
            "bit_generator": "PCG64",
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

    def standard_normal(self, size: Any = None, *others: Any, **options: Any) -> Any:
        shape = () if size is None else np.empty(size, dtype=bool).shape
        first, last = self.n_normals, self.n_normals + math.prod(shape)
        if others or options or last > len(self._normals):
            return super().standard_normal(size, *others, **options)
        self.n_normals = last
        return _plain(self._normals[first:last].reshape(shape).copy())

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if np.any(np.less(scale, 0)):
            raise ValueError("scale < 0")
        shape = np.broadcast(loc, scale).shape if size is None else size
        return _plain(np.add(loc, np.multiply(scale, self.standard_normal(shape))))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return _plain(np.exp(self.normal(mean, sigma, size)))


def _plain(drawn: Any) -> Any:
    """Return one draw as a Python number, as NumPy does."""
    return drawn if drawn.ndim else float(drawn)
