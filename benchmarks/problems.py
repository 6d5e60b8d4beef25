"""The benchmark models as plain numbers, so that each peer can be written against them.

Each is an Euler chain with `steps` steps of length `h` between measurements. The first
measurement is at the start. Every filter finds the mean, the covariance and the log-likelihood at
each measurement, and branches systematically when the effective sample size is below half.
"""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """One model."""

    h: float
    steps: int
    mean: tuple
    std: tuple
    sigma: tuple
    noise: tuple


DEPTH = 4.0
VOLATILITY_RATE, VOLATILITY_MEAN = 0.026, -0.92
DECAY, JUMP_RATE, JUMP_STD = 0.5, 0.5, 2.0
LOG_ROOT_TWO_PI = float(0.5 * np.log(2 * np.pi))

PROBLEMS = {
    "double well": Problem(0.01, 1, (0.0,), (1.0,), (1.0,), (5.0,)),
    "Lorenz-63": Problem(0.01, 10, (-5.9, -5.5, 24.6), (2.0,) * 3, (2.0,) * 3, (2.0,)),
    "radar": Problem(
        0.5,
        1,
        (1000.0, 0.0, 2650.0, 150.0, 1000.0, 0.0, 0.05),
        (50.0, 5.0, 50.0, 5.0, 50.0, 2.0, 0.01),
        (0.0, 2.0, 0.0, 2.0, 0.0, 2.0, 0.005),
        (50.0, 0.02, 0.02),
    ),
    "volatility": Problem(1.0, 1, (VOLATILITY_MEAN,), (0.7455,), (0.17,), ()),
    "jumps": Problem(0.01, 1, (0.0,), (1.0,), (0.3,), (1.5,)),
}


def drift(name, x):
    """Return the drift of the components x[0], x[1], ..., for any kind of array."""
    if name == "double well":
        return [DEPTH * (x[0] - x[0] * x[0] * x[0])]
    if name == "Lorenz-63":
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    if name == "radar":
        return [x[1], -x[6] * x[3], x[3], x[6] * x[1], x[5], 0.0, 0.0]
    return [VOLATILITY_RATE * (VOLATILITY_MEAN - x[0]) if name == "volatility" else -DECAY * x[0]]


def log_likelihood(name, x, z, xp=np):
    """Return the log-density of a measurement, with the array module `xp`."""
    if name == "volatility":
        return -0.5 * (x[0] + z[0] ** 2 * xp.exp(-x[0])) - LOG_ROOT_TWO_PI
    misses = [x[0] - z[0]]
    if name == "radar":
        flat = x[0] * x[0] + x[2] * x[2]
        bearing = xp.arctan2(x[2], x[0]) - z[1]
        misses = [
            xp.sqrt(flat + x[4] * x[4]) - z[0],
            bearing - 2 * np.pi * xp.rint(bearing * (0.5 / np.pi)),
            xp.arctan2(x[4], xp.sqrt(flat)) - z[2],
        ]
    noise = PROBLEMS[name].noise
    total = -float(np.sum(np.log(noise) + LOG_ROOT_TWO_PI))
    for miss, std in zip(misses, noise, strict=True):
        total = total + miss * miss * (-0.5 / std**2)
    return total
