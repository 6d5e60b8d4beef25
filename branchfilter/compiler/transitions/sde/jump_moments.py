"""Jumps as a Gaussian filter sees them: through their first two moments."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import special
from scipy.stats import qmc

from ...._checks import Array
from ....tape.affine import affine_parts
from ....tape.graph import Node, dot, reachable, substitute
from ....tape.matrices import Matrix, Vector
from ...binding.evaluator import Evaluator
from ..base import MomentRates
from ..jumps import CompiledJumps


def with_jump_moments(at: Evaluator, rates: MomentRates, jumps: CompiledJumps) -> MomentRates:
    """Return f + ρ E[J] and σσᵀ + ρ E[J Jᵀ], for jumps J at the rate ρ."""
    drift, covariance = rates
    rate = jumps.checked_rate(at, at.x, at.t, 0.0, np.inf)
    mean, second = _size_moments(jumps)
    return MomentRates(
        [f + rate * value for f, value in zip(drift, mean, strict=True)],
        [
            [q + rate * s for q, s in zip(*rows, strict=True)]
            for rows in zip(covariance, second, strict=True)
        ],
    )


def _size_moments(jumps: CompiledJumps) -> tuple[Vector, Matrix]:
    if jumps.law is not None:
        mean, covariance = jumps.law.moments()
        return mean.tolist(), (covariance + np.outer(mean, mean)).tolist()
    draws = [node for node in reachable(jumps.size) if node.operation in ("normal", "uniform")]
    draws.sort(key=lambda node: (node.operation, node.detail))
    points, weights = _quadrature(draws, affine_parts(jumps.size, draws) is not None)
    sizes = [
        substitute(jumps.size, dict(zip(draws, point, strict=True))) for point in points.tolist()
    ]
    components = list(zip(*sizes, strict=True))
    weighted = [
        [w * value for w, value in zip(weights.tolist(), row, strict=True)] for row in components
    ]
    return [dot(weights.tolist(), row) for row in components], [
        [dot(a, b) for b in components] for a in weighted
    ]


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
        rules = [
            special.roots_hermitenorm(min(count, 48))
            if normal
            else special.roots_sh_legendre(count)
            for normal in is_normal
        ]
        nodes, weights = (np.array(list(product(*part))) for part in zip(*rules, strict=True))
        return nodes, weights.prod(axis=1) / weights.prod(axis=1).sum()
    else:
        points = qmc.Sobol(size, scramble=False).random_base2(11) + 2.0**-12
        points = np.where(is_normal, special.ndtri(points), points)
    return points, np.full(len(points), 1 / len(points))
