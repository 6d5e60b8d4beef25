"""Iterated filtering: IF2, of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each trajectory has parameters of its own, which take a step of a random walk before each
measurement. Branching favours the values that explain the data, and the swarm that ends one pass
over the data starts the next. Several series are passed over in turn (Bretó, Ionides and King,
2020).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._checks import Array, draw_key
from ..._engine.layout import MomentColumns, Statistic
from ..._engine.tapes import Motion, RuleOptions, Walk
from ...branching.solver import EnsembleSolver
from ...compiler.compiled_model import CompiledModel
from ...compiler.plan import EnsemblePlan
from ...tape.graph import Expression, apply, dot
from ...tape.program import make_program
from ..parallel import Jobs
from .coordinates import Coordinates
from .peak import Peak
from .starts import InitialSampler
from .surface import Surface, suppress_model_failure

#: The perturbation scale: how many standard errors the walk covers in a pass. With more, the swarm
#: strays where the data say little. With less, resampling leaves it too few distinct values.
_FIRST_SCALE, _LAST_SCALE = 3.5, 1.0
_COOLING, _MOST_PASSES = 0.8, 30


def _moved(value: Expression, step: Expression, low: float, high: float) -> Expression:
    """Return a value after a step of its coordinate; see `Coordinates`."""
    if math.isinf(low) and math.isinf(high):
        return value + step
    above, below = value - low, high - value
    if math.isinf(high):
        return low + above * apply("exp", step)
    if math.isinf(low):
        return high - below * apply("exp", -step)
    above = above * apply("exp", step)
    return low + (high - low) * apply("divide", above, above + below)


class _WalkingPlan(EnsemblePlan):
    """A plan whose parameters take steps of `factor` times standard normals."""

    def __init__(
        self, compiled: CompiledModel, scheme: Any, max_step: Any, coordinates: Coordinates
    ) -> None:
        super().__init__(compiled, compiled.transition.stepper(scheme), max_step)
        size, graph = len(coordinates), compiled.graph
        self.factor = np.zeros((size, size))  # lower triangular
        entries, normals = graph.leaves("factor", size * size), graph.leaves("walk", size, "normal")
        rows = [*compiled.x, *self.integrals]
        after: list[Expression] = [*rows]
        for i, place in enumerate(compiled.initial.size + coordinates.free):
            step = dot(entries[i * size : i * size + i + 1], normals[: i + 1])
            after[place] = _moved(
                rows[place], step, *map(float, (coordinates.low[i], coordinates.high[i]))
            )
        self._step = make_program(after, [compiled.t, compiled.h, *entries], rows, inexact=after)

    def walk(self) -> Walk:
        return Walk(Motion(self._step, None, None, False, 0), self.factor.ravel())


class IteratedFilter:
    """A swarm of `size` trajectories, for a model whose unknowns walk."""

    def __init__(
        self, surface: Surface, compiled: CompiledModel, size: int, progress: Jobs
    ) -> None:
        self._progress = progress
        estimator, self.coordinates, self.size = surface.estimator, surface.coordinates, size
        scheme = "auto" if estimator.scheme == "exact" else estimator.scheme
        self._plan = _WalkingPlan(compiled, scheme, estimator.max_step, self.coordinates)
        options = RuleOptions(sampling="antithetic", threshold=0.5, usual_size=size)
        self._solver = EnsembleSolver(self._plan, options, estimator.n_threads)
        self._series = surface.rows_for(compiled)
        self._starts = InitialSampler(compiled, compiled.free.probes)
        self._n_measured = sum(rows.is_measured.sum() for rows in self._series)
        read = {name for each in compiled.coefficients for name in each.reads}
        is_read = [[name in read] * math.prod(s) for name, s in self.coordinates.shapes.items()]
        #: Which coordinates walk. The others shape only the initial state.
        self._walks = np.concatenate(is_read)[self.coordinates.free]
        self._places = compiled.initial.size + self.coordinates.free

    def climb(self, peak: Peak, rng: np.random.Generator) -> Array:
        """Make passes, and cool after each that gains nothing. Return the mean of the last few."""
        swarm, means = np.tile(peak.centre, (self.size, 1)), []
        scale, best = _FIRST_SCALE, -math.inf
        for _ in range(_MOST_PASSES):
            self._progress.count()
            cooling = _COOLING**2  # if some trajectory's values break the model
            with suppress_model_failure():
                swarm, mean, score = self.run(swarm, peak, scale, rng)
                means.append(mean)
                cooling = _COOLING if score < best + peak.noise / 2 else 1
                best = max(best, score)
            if (scale := scale * cooling) < _LAST_SCALE:
                break
        return np.asarray(np.mean(means[-3:], axis=0)) if means else peak.centre

    def run(
        self, swarm: Array, peak: Peak, scale: float, rng: np.random.Generator
    ) -> tuple[Array, Array, float]:
        """Pass over the data. Return the swarm, (size, p), its mean on the way, and the score.

        The walk has the shape of the peak, and covers `scale` standard errors in a pass.
        """
        walking = peak.axes * self._walks[:, None] * scale / math.sqrt(self._n_measured)
        self._plan.factor[:] = np.linalg.qr(walking.T).R.T
        # Parameters of the initial state are perturbed only once for each series.
        initial_scales = peak.errors * ~self._walks * math.sqrt(scale / len(self._series))
        means, score = [], 0.0
        columns = MomentColumns.of(self._plan.n_states, 0).mean
        for rows in self._series:
            swarm = swarm + initial_scales * rng.standard_normal(swarm.shape)
            entries = self.coordinates.entries(self.coordinates.values(swarm))
            states = self._starts.draw(self.coordinates.named(entries), self.size, rng)
            start = self._solver.start_from(np.hstack([states, entries]), draw_key(rng))
            (ensemble, _), statistics = self._solver.advance(start, *rows, True)
            means.append(statistics[rows.is_measured, columns][:, self._places])
            score += statistics[:, Statistic.LOG_LIKELIHOOD].sum()
            # Systematic resampling, so that the next series starts from equal weights.
            uniforms = (np.arange(self.size) + rng.random()) / self.size
            chosen = np.searchsorted(ensemble.weights.cumsum(), uniforms).clip(0, self.size - 1)
            swarm = self.coordinates.point(ensemble.states[chosen][:, self._places])
        return swarm, self.coordinates.point(np.vstack(means)).mean(axis=0), float(score)
