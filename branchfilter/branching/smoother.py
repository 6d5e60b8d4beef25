"""The ensemble smoother."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._checks import Array, Length, Seed, require_memory
from .._engine.ensemble import Ensemble
from .._engine.layout import Column
from .._engine.tapes import RuleOptions
from ..compiler.compiled_model import CompiledModel
from ..compiler.transitions.base import NoDensityError
from ..estimator.collectors.smoothing import Smoother
from ..estimator.collectors.windows import Moves, TimedWindow
from ..estimator.driver import Collector, Needs, Outcome, Step
from ..estimator.health import Finding
from ..estimator.recording import Recording
from ..estimator.smoother_mixin import SmootherMixin
from ..model.base import BaseModel
from ..model.state_space import StateSpace
from ..results.ensemble import EnsemblePosterior
from ..results.thresholds import fewest_for_smoothing
from .backward import BackwardSampler, DensityPlan, draw_places
from .filter import BranchingFilter
from .genealogy import Genealogy, Generation
from .health import FewSmoothedAncestors
from .rules import Rule
from .solver import EnsembleSolver, KeyedEnsemble


class BranchingSmoother(SmootherMixin, BranchingFilter):
    """A `BranchingFilter` whose estimates also use later measurements.

    With `lag` or `point`, the present trajectories' ancestors sample the earlier state. That
    runs online under any rule, and warns when few distinct ancestors remain. With neither,
    `estimate` smooths the whole interval by backward sampling, which keeps every step in memory.
    Where steps have no density, as with counts, jumps, thinning or components without noise, it
    follows the ancestors instead. The rows of `estimate` are as for `KalmanSmoother`.

    Parameters
    ----------
    model : Model or DiscreteModel, optional
    lag, point
        As for `KalmanSmoother`.
    n_trajectories, dt, max_step, scheme, method, sampling, proposal, gate, time_column, start, \
n_threads, progress, random_state
        As for `BranchingFilter`.

    Attributes
    ----------
    smoothed_ : Posterior
        As for `KalmanSmoother`. The other attributes are those of `BranchingFilter`.

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.catalog.local_level(initial_std=1.0)
    >>> smoother = bf.BranchingSmoother(model, lag=1.0, dt=1.0, random_state=0)
    >>> smoother.fit([2.0, 3.0]).smoothed_.mean.round(1)
    array([1.4])
    """

    _window_types = (Genealogy,)

    def __init__(
        self,
        model: BaseModel | None = None,
        *,
        lag: Length | None = None,
        point: Any = None,
        n_trajectories: int = 10_000,
        dt: Length | None = None,
        max_step: Length | str = "auto",
        scheme: str = "auto",
        method: str | Rule = "weighted",
        sampling: str = "auto",
        proposal: str = "auto",
        gate: float | None = None,
        time_column: Hashable | None = None,
        start: str = "auto",
        n_threads: int | None = None,
        progress: bool = False,
        random_state: Seed = None,
    ) -> None:
        super().__init__(
            model,
            n_trajectories=n_trajectories,
            dt=dt,
            max_step=max_step,
            scheme=scheme,
            method=method,
            sampling=sampling,
            proposal=proposal,
            gate=gate,
            time_column=time_column,
            start=start,
            n_threads=n_threads,
            progress=progress,
            random_state=random_state,
        )
        self.lag = lag
        self.point = point

    def _make_solver(self, compiled: CompiledModel) -> EnsembleSolver:
        solver = self._filtering_solver(compiled)
        if self.lag is None and self.point is None:
            # The same steps in every call, so that `score` is the likelihood of `estimate`.
            with contextlib.suppress(NoDensityError):  # it then follows the ancestors
                plan = DensityPlan(solver, self._scheme(compiled, solver.options), self.max_step)
                solver = EnsembleSolver(plan, solver.options, self.n_threads)
        return solver

    def _smoother(self, solver: EnsembleSolver) -> Smoother:
        return EnsembleSmoother(solver, self.lag, self.point)

    def _sampling(self, compiled: CompiledModel, options: RuleOptions, sorts: bool = True) -> str:
        # Resampling at every row would thin out the ancestors.
        return super()._sampling(compiled, options, sorts=False)


class AncestralPosterior(EnsemblePosterior):
    """A posterior from ancestors, each with the weight of its descendants."""

    def __init__(self, time: Any, node: Generation, weights: Array, space: StateSpace) -> None:
        weights, self._n_ancestors = _of_descendants(node, weights)
        super().__init__(time, Ensemble.of(node.states, weights, space.angles), space)


def _of_descendants(node: Generation, weights: Array) -> tuple[Array, float]:
    """Return the ancestors' weights, and their effective number; infinite if all are the same."""
    if node.places is not None:
        weights = np.bincount(node.places, weights, node.states.shape[1]).astype(float, copy=False)
    alive = weights[weights > 0]
    return weights, 1 / float(alive @ alive) if np.ptp(node.states, axis=1).any() else np.inf


class EnsembleSmoother(Smoother):
    """Smoothing by the parents that each row leaves."""

    solver: EnsembleSolver
    window_type = Genealogy

    def slide(
        self, window: Genealogy, step: Step, moves: Moves, due: Recording | None
    ) -> Genealogy:
        """Return the window after one row."""
        ((oldest, first, last),) = moves.table.tolist()
        window = window.moved(step.links, moves.adds_nodes, oldest)
        if due is not None:
            for k, node in enumerate(window.read(first - oldest, last - oldest)):
                due.keep(k, self._posterior(node, step.after.state, due.time[k]))
        return window

    def oldest(self, window: Genealogy, present: KeyedEnsemble, time: float) -> AncestralPosterior:
        """Return the distribution of the present trajectories' ancestors at the oldest node."""
        return self._posterior(next(window.read(0, 1)), present, time)

    def _posterior(self, node: Generation, state: KeyedEnsemble, time: float) -> AncestralPosterior:
        return AncestralPosterior(time, node, state.ensemble.weights, self.compiled.space)

    def whole_interval(self, rows: Array, recording: Recording) -> Collector:
        """Return the collector of the rows' lineages."""
        return BackwardPass(self, len(rows), recording)

    def check(self, kept: TimedWindow | None, present: Any, recording: Any) -> list[Finding]:
        """Return `FewSmoothedAncestors` for the estimate that has the fewest, if they are few."""
        count, time = (np.inf, 0.0) if recording is None else recording.thinnest
        if recording is None and kept is not None:
            assert isinstance(kept.window, Genealogy)
            count = _of_descendants(next(kept.window.read(0, 1)), present.ensemble.weights)[1]
            time = float(kept.times[0])
        is_sound = count >= fewest_for_smoothing(self.solver.size)
        return [] if is_sound else [FewSmoothedAncestors(self, [], count, time=time)]


class BackwardPass(Collector):
    """Keeps each row's lineage. At the end it samples paths backwards, or follows the parents."""

    def __init__(self, smoother: EnsembleSmoother, n_rows: int, recording: Recording) -> None:
        self._smoother, self._n_rows, self._recording = smoother, n_rows, recording
        self._steps: list[Step] = []
        self._n_kept = 0

    def needs(self, row: int) -> Needs:
        """Ask for one row at a time."""
        return Needs(row + 1, links=True)

    def collect(self, step: Step) -> None:
        """Keep the step, unless all the rows' steps look too large for the memory."""
        self._n_kept += 2 * step.after.state.ensemble.storage.size
        self._n_kept += 0 if step.links.trail is None else step.links.trail.size
        require_memory(
            self._n_kept * self._n_rows / max(step.after.row, min(self._n_rows, 10)),
            f"Keeping every step of {self._n_rows:,} rows",
            "Lower n_trajectories, or give a lag.",
        )
        self._steps.append(step)

    def finish(self, outcome: Outcome) -> None:
        """Go back through the rows, and fill in the recording."""
        plan, recording, (ensemble, key) = (
            self._smoother.solver.plan,
            self._recording,
            outcome.state,
        )
        sampler = BackwardSampler(plan) if isinstance(plan, DensityPlan) else None
        rng = np.random.default_rng([*key, ensemble.n_passes])
        size, weights, places = ensemble.size, ensemble.weights, np.arange(ensemble.size)
        if sampler is not None:
            places, weights = draw_places(weights, size, rng), np.full(size, 1 / size)
        if recording.paths is not None and recording.path_rng is not None:
            drawn = draw_places(weights, recording.paths.shape[1], recording.path_rng)
        while self._steps:
            (k, before), (_, after), (row,), _, lineage = self._steps.pop()
            node = Generation(after.ensemble.states.T, places)
            space = plan.compiled.space
            recording.keep(k, AncestralPosterior(row[Column.END], node, weights, space))
            if recording.paths is not None:
                recording.paths[k] = node.states.T[places[drawn]]
            if sampler is not None:
                places = sampler.parents(places, before.ensemble, lineage, row, rng)
            elif lineage.parents is not None:
                places = lineage.parents[places]
        outcome.findings += self._smoother.check(None, outcome.state, recording)
