"""A normal initial distribution, in the form in which the engine draws from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from ..compiler.binding.distributions import (
    RandomVector,
    is_distribution,
    is_multivariate_normal,
    normal_factor,
    normal_parameters,
)


def mean_and_factor(initial: RandomVector) -> tuple[Array, Array]:
    """Return the mean, (n,), and a factor of the covariance with no column of zeros, (n, rank)."""
    mean, factor, first = np.zeros(initial.size), np.zeros((initial.size, initial.size)), 0
    spread: Any
    for part in initial.parts:
        if not is_distribution(part):
            centre, spread = part, 0.0
        elif is_multivariate_normal(part):
            centre, spread = part.mean, normal_factor(part)
        else:
            centre, scale = normal_parameters(part)
            spread = np.diag(scale)
        own = slice(first, first + len(centre))
        mean[own], factor[own, own], first = centre, spread, own.stop
    return mean, np.ascontiguousarray(factor[:, factor.any(axis=0)])
