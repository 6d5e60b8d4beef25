"""Smoothing over the whole interval, by sampling paths backwards at a cost linear in M.

Each path starts from its own parent, and Metropolis steps then offer it other parents, drawn by
their weights (Bunch and Godsill, 2013). Where an interval has several steps, the path between
bends to meet the new parent.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._engine.records import Column, Ensemble
from .._kernels.runner import Function
from ..model.bound import BoundModel
from ..model.evaluator import Evaluator, Matrix, Vector
from ..model.linear import exact_transition, noise_covariance
from ..model.observation import cholesky
from ..model.plan import Plan
from ..model.schemes import SCHEMES, Integrands, integrate
from ..tape.graph import Expression, apply, depends_on, dot, total
from .solver import Link

_OFFERS = 3


def no_density(reason: str) -> ValueError:
    """Return the error for a model or rule that cannot be sampled backwards."""
    return ValueError(
        f"Smoothing the whole interval needs each step to have a density, and {reason}. Give a "
        "lag instead: a few of the model's relaxation times give nearly the same answer."
    )


class DensityPlan(Plan):
    """A plan whose steps are normal distributions, so that they have a density."""

    def __init__(self, bound: BoundModel, scheme: Any, max_step: Any) -> None:
        if bound.jumps is not None:
            raise no_density("a step with jumps has none")
        if depends_on([entry for row in bound.diffusion for entry in row], bound.x):
            if scheme == "weak2":
                raise no_density('with this diffusion scheme="weak2" has none, unlike "auto"')
            scheme = "euler" if scheme == "auto" else scheme
        super().__init__(bound, scheme, max_step)

    def log_density(self, measured: bool) -> Function:
        """Return the map from a step's two ends to its log-density, then its integrals."""
        bound, at = self.bound, Evaluator(self.bound)
        mean, factor = self._normal_step(at)
        if len(factor[0]) < len(mean):
            raise no_density("the noise does not reach every component of the state")
        end = bound.graph.leaves("end", bound.n_states)
        root = cholesky([row[: i + 1] for i, row in enumerate(noise_covariance(factor))])
        whitened: list[Expression] = []
        for row, value, centre in zip(root, end, mean, strict=True):
            whitened.append((value - centre - dot(row[:-1], whitened)) * (1.0 / row[-1]))
        density = -0.5 * dot(whitened, whitened) - total(apply("log", row[-1]) for row in root)
        step = self.drawn_step(bound.t, bound.h)
        added = integrate(at, self.scheme, bound.sensor.integrands, step, end) if measured else []
        return Function(self.listing(at, [density, *added], [*bound.x, *end]), self.block)

    def _step(self, at: Evaluator, integrands: Integrands) -> tuple[Vector, Vector, bool]:
        mean, factor = self._normal_step(at)
        normals = self.bound.graph.leaves("step", len(factor[0]), "normal")
        end = [value + dot(row, normals) for value, row in zip(mean, factor, strict=True)]
        added = integrate(
            at, self.scheme, integrands, self.drawn_step(self.bound.t, self.bound.h), end
        )
        return end, added, self.scheme == "exact" and not added

    def _normal_step(self, at: Evaluator) -> tuple[Vector, Matrix]:
        bound = self.bound
        if self.scheme == "exact":
            mean, _, factor = exact_transition(
                bound, bound.drift, noise_covariance(bound.diffusion)
            )
            return mean, factor
        step = self.drawn_step(bound.t, bound.h)
        s = len(step.normals)

        def end_for(normals: Array) -> NDArray[np.object_]:
            end = SCHEMES[self.scheme](at, step._replace(normals=normals.tolist()))
            return np.array(end, dtype=object)

        if self.scheme == "euler":
            root = apply("sqrt", bound.h)
            factor = [[entry * root for entry in row] for row in at.diffusion(bound.x, bound.t)]
            return end_for(np.zeros(s)).tolist(), factor
        # The weak2 step's mean and slopes over its noise, by cubature: still of order 2.
        plus, minus = (
            np.array([end_for(row) for row in side * s**0.5 * np.eye(s)]) for side in (1, -1)
        )
        return ((plus + minus).sum(axis=0) * (0.5 / s)).tolist(), (
            (plus - minus).T * (0.5 / s**0.5)
        ).tolist()


def draw_places(weights: Array, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return places drawn by their weights, in random order and linear time."""
    born = np.minimum(np.cumsum(weights) * (count / weights.sum()) + rng.random(), count).astype(
        int
    )
    born[born == born[-1]] = count
    return rng.permutation(np.repeat(np.arange(len(weights)), np.diff(born, prepend=0)))


class BackwardSampler:
    """Takes paths back through one row at a time."""

    def __init__(self, plan: DensityPlan) -> None:
        self._densities = {measured: plan.log_density(measured) for measured in (False, True)}
        self._score = Function(plan.log_likelihood(), plan.block)

    def log_target(self, path: Sequence[Array], row: Array) -> Array:
        """Return the log-density of paths, each (n, M), and of a measurement that averages them."""
        known, h = row[Column.END :].tolist(), row[Column.LENGTH] / (len(path) - 1)
        density = self._densities[bool(row[Column.MEASURED])]
        sums = sum(
            density(np.vstack(path[k : k + 2]), [row[Column.START] + k * h, h, *known])
            for k in range(len(path) - 1)
        )
        assert isinstance(sums, np.ndarray)
        if len(sums) == 1:
            return np.asarray(sums[0])
        at_end = [row[Column.END], row[Column.LENGTH], *known]
        return np.asarray(sums[0] + self._score(np.vstack([path[-1], sums[1:]]), at_end)[0])

    def require_density(self, before: Ensemble, link: Link, row: Array) -> None:
        """Refuse at the first row, not the last, a step whose covariance is singular."""
        if link.trail is not None and len(link.trail):
            lanes = np.arange(min(16, link.trail.shape[-1]))
            start = before.states.T[:, lanes if link.parents is None else link.parents[lanes]]
            if np.isnan(self.log_target([start, *link.trail[..., lanes]], row)).any():
                raise no_density("the noise does not reach every component of the state")

    def parents(
        self,
        places: NDArray[np.intp],
        before: Ensemble,
        link: Link,
        row: Array,
        rng: np.random.Generator,
    ) -> NDArray[np.intp]:
        """Return the places in `before` of the paths that end at `places` after the row."""
        parents = places if link.parents is None else link.parents[places]
        if link.trail is None or not len(link.trail):
            return parents
        states, weights, steps = before.states.T, before.weights, len(link.trail)
        path = np.concatenate([states[None, :, parents], link.trail[..., places]])
        current = self.log_target(list(path), row)
        for offer in range(_OFFERS):
            offered = draw_places(weights, len(places), rng)
            # A bend over the whole interval suits a short one; a long one has forgotten its start.
            reach = max(steps // 4**offer, 1)
            bend = np.maximum(1 - np.arange(steps + 1) / reach, 0)[:, None, None]
            bent = path + bend * (states[:, offered] - path[0])
            density = self.log_target(list(bent), row)
            accepted = density - current > -rng.standard_exponential(len(places))
            parents, current = (
                np.where(accepted, offered, parents),
                np.where(accepted, density, current),
            )
            path = np.where(accepted, bent, path)
        return parents
