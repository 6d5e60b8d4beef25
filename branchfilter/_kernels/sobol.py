"""Tables for quasi-Monte Carlo: Sobol's direction numbers, and the order of a Hilbert curve."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

#: From the second dimension on, a primitive polynomial and the first numbers (Joe and Kuo, 2008).
_SEEDS = (
    (0b11, (1,)),
    (0b111, (1, 3)),
    (0b1011, (1, 3, 1)),
    (0b1101, (1, 1, 1)),
    (0b10011, (1, 1, 3, 3)),
    (0b11001, (1, 3, 5, 13)),
    (0b100101, (1, 1, 5, 5, 17)),
)
N_DIMENSIONS = len(_SEEDS) + 1


@cache
def sobol_directions(n_dimensions: int) -> NDArray[np.uint32]:
    """Return, (n_dimensions, 32), what each bit of a point's index adds to it by exclusive or."""
    rows = [[1] * 32]
    for polynomial, first in _SEEDS[: n_dimensions - 1]:
        numbers, degree = list(first), len(first)
        while len(numbers) < 32:
            number = numbers[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomial >> (degree - back) & 1) * (numbers[-back] << back)
            numbers.append(number)
        rows.append(numbers)
    return np.array([[m << (31 - k) for k, m in enumerate(row)] for row in rows], dtype=np.uint32)


def sobol_points(count: int, n_dimensions: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Return Sobol points, (count, n_dimensions), each uniform by itself and inside (0, 1)."""
    used = min(n_dimensions, N_DIMENSIONS)
    points = rng.integers(2**32, size=(1, used), dtype=np.uint32)
    for direction in sobol_directions(used).T[: (count - 1).bit_length()]:
        points = np.concatenate([points, points[: count - len(points)] ^ direction])
    # The digits that are alike in all points are drawn afresh for each.
    coarse = count.bit_length() - 1
    uniforms = rng.random((count, n_dimensions))
    uniforms[:, :used] += points >> (32 - coarse) if coarse else 0
    uniforms[:, :used] *= 2.0**-coarse
    return uniforms.clip(2.0**-53, 1 - 2.0**-53, out=uniforms)


@cache
def hilbert_places(n_axes: int, bits: int) -> NDArray[np.int32]:
    """Return the place along the curve of each cell, in C order (Skilling, 2004)."""
    x = np.indices([1 << bits] * n_axes, dtype=np.int32).reshape(n_axes, -1)
    for bit in range(bits - 1, 0, -1):
        lower = (1 << bit) - 1
        for axis in range(n_axes):
            is_set = x[axis] >> bit & 1
            swapped = (x[0] ^ x[axis]) & lower * (1 - is_set)
            x[0] ^= swapped | lower * is_set
            x[axis] ^= swapped if axis else 0
    gray = np.zeros_like(x[0])
    for bit in reversed(range(bits)):
        for axis in range(n_axes):
            gray = gray << 1 | x[axis] >> bit & 1
    for shift in (1, 2, 4, 8, 16):
        gray ^= gray >> shift
    return gray
