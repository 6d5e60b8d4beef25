"""Smoothing over the whole interval, by sampling paths backwards at a cost linear in M.

Each path starts from its own parent, and Metropolis steps then offer it other parents, drawn by
their weights (Bunch and Godsill, 2013). Where an interval has several steps, the path between
is shifted to meet the new parent.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._engine.ensemble import Ensemble
from .._engine.layout import Column, shared_at_end
from .._kernels.runner import Function
from ..compiler.plan import EnsemblePlan
from ..compiler.transitions.base import NoDensityError, NormalStepper
from ..model.state_space import wrap_angle
from ..tape.matrices import cholesky, lower_gram, normal_log_density
from ..tape.ufuncs import where
from .solver import EnsembleSolver, Lineage

_OFFERS = 3


class DensityPlan(EnsemblePlan):
    """A plan whose steps are normal distributions, so that they have a density."""

    stepper: NormalStepper
    has_density = True

    def __init__(self, solver: EnsembleSolver, scheme: Any, max_step: Any) -> None:
        compiled = solver.compiled
        # Thinning takes no common steps. The other two move trajectories between their steps.
        if solver.plan.own_times or solver.options.jitters or compiled.space.accumulators:
            raise NoDensityError
        super().__init__(compiled, compiled.transition.normal_stepper(scheme), max_step)
        self._require_regular_noise()

    def _require_regular_noise(self) -> None:
        """Refuse noise that is singular everywhere. Where it is so in places, paths stay put."""
        at = self.compiled.evaluator()
        mean, factor = self.stepper.normal_step(at)
        if len(factor[0]) >= len(mean):
            pivots = [row[-1] for row in cholesky(lower_gram(factor))]
            if any(np.isfinite(values).all() for values in self.compiled.at_probes(pivots)):
                return
        raise NoDensityError

    def log_density(self, measured: bool) -> Function:
        """Return the map from a step's two ends to its log-density, then its integrals."""
        at = self.compiled.evaluator()
        mean, factor = self.stepper.normal_step(at)
        end = at.graph.leaves("end", self.n_states)
        misses = [value - centre for value, centre in zip(end, mean, strict=True)]
        density = normal_log_density(cholesky(lower_gram(factor)), misses)
        density = where(self.stepper.has_density(at, mean, end), density, math.nan)
        added = self.stepper.integrals(at, self.compiled.sensor.integrands, end) if measured else []
        return Function(self.program(at, [density, *added], [*at.x, *end]), self.block)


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
        self._angles = list(plan.compiled.space.angles)
        self._score = Function(plan.log_likelihood(), plan.block)

    def log_target(self, path: Sequence[Array], times: Array, row: Array) -> Array:
        """Return the log-density of paths, each (n, M), and of a measurement that averages them.

        It is NaN where a step has no density, and no offer is then accepted.
        """
        known = row[Column.END :].tolist()
        density = self._densities[bool(row[Column.MEASURED])]
        sums = sum(
            density(np.vstack(path[k : k + 2]), [*times[k], *known]) for k in range(len(path) - 1)
        )
        assert isinstance(sums, np.ndarray)
        if len(sums) == 1:
            return np.asarray(sums[0])
        at_end = shared_at_end(row)
        return np.asarray(sums[0] + self._score(np.vstack([path[-1], sums[1:]]), at_end)[0])

    def parents(
        self,
        places: NDArray[np.intp],
        before: Ensemble,
        lineage: Lineage,
        row: Array,
        rng: np.random.Generator,
    ) -> NDArray[np.intp]:
        """Return the places in `before` of the paths that end at `places` after the row."""
        parents = places if lineage.parents is None else lineage.parents[places]
        times = lineage.step_times
        if lineage.trail is None or times is None:
            return parents
        states, weights, steps = before.states.T, before.weights, len(lineage.trail)
        path = np.concatenate([states[None, :, parents], lineage.trail[..., places]])
        current = self.log_target(list(path), times, row)
        for offer in range(_OFFERS):
            offered = draw_places(weights, len(places), rng)
            # Shift all of a short path, but only the start of a long one, which forgets it.
            reach = max(steps // 4**offer, 1)
            taper = np.maximum(1 - np.arange(steps + 1) / reach, 0)[:, None, None]
            gap = states[:, offered] - path[0]
            gap[self._angles] = wrap_angle(gap[self._angles])
            shifted = path + taper * gap
            density = self.log_target(list(shifted), times, row)
            accepted = density - current > -rng.standard_exponential(len(places))
            parents, current = (
                np.where(accepted, offered, parents),
                np.where(accepted, density, current),
            )
            path = np.where(accepted, shifted, path)
        return parents
