"""Jumps as a Gaussian filter sees them: through their first two moments."""

from __future__ import annotations

from itertools import product
from operator import mul

import numpy as np
from scipy import special
from scipy.stats import qmc

from ...._checks import Array
from ....tape.affine import are_affine
from ....tape.graph import Node, dot, draws_among, reachable, substitute
from ....tape.matrices import Matrix, Vector
from ...binding.evaluator import Evaluator
from ..base import MomentRates
from ..jumps import CompiledJumps


def with_jump_moments(at: Evaluator, rates: MomentRates, jumps: CompiledJumps) -> MomentRates:
    """Return f + ρ E[J] and σσᵀ + ρ E[J Jᵀ], for jumps J at the rate ρ."""
    drift, covariance = rates
    rate = jumps.checked_rate(at, at.x, at.t, 0.0, np.inf)
    mean, second = _size_moments(jumps)

    def plus_jumps(values: Vector, moments: Vector) -> Vector:
        return [value + rate * moment for value, moment in zip(values, moments, strict=True)]

    return MomentRates(plus_jumps(drift, mean), [*map(plus_jumps, covariance, second)])


def _size_moments(jumps: CompiledJumps) -> tuple[Vector, Matrix]:
    if jumps.law is not None:
        mean, covariance = jumps.law.moments()
        return mean.tolist(), (covariance + np.outer(mean, mean)).tolist()
    draws = draws_among(reachable(jumps.size))
    is_affine = all(are_affine(jumps.size, draws))
    points, weights = (each.tolist() for each in _quadrature(draws, is_affine))
    sizes = [substitute(jumps.size, dict(zip(draws, point, strict=True))) for point in points]
    components = list(zip(*sizes, strict=True))
    weighted = [[*map(mul, weights, row)] for row in components]
    means = [dot(weights, row) for row in components]
    return means, [[dot(a, b) for b in components] for a in weighted]


def _quadrature(draws: list[Node], is_affine: bool) -> tuple[Array, Array]:
    """Return points, (P, draws), and weights: exact for an affine size, close for the others."""
    size = len(draws)
    is_normal = np.array([draw.operation == "normal" for draw in draws], dtype=bool)
    if size == 0:
        return np.empty((1, 0)), np.ones(1)
    if is_affine:
        points = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
        points = np.where(is_normal, points, 0.5 + points / np.sqrt(12))
    elif size <= 3:
        count = {1: 128, 2: 24, 3: 10}[size]
        normal = special.roots_hermitenorm(min(count, 48))
        rules = [normal if each else special.roots_sh_legendre(count) for each in is_normal]
        nodes, weights = (np.array(list(product(*part))) for part in zip(*rules, strict=True))
        return nodes, weights.prod(axis=1) / weights.prod(axis=1).sum()
    else:
        points = qmc.Sobol(size, scramble=False).random_base2(11) + 2.0**-12
        points = np.where(is_normal, special.ndtri(points), points)
    return points, np.full(len(points), 1 / len(points))
