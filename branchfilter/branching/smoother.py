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
from ..data.row_descriptions import RowDescriber, describe_time, shifted
from ..estimator.recording import Recording, blank_statistics
from ..estimator.smoother_mixin import SmootherMixin
from ..estimator.smoothing import SmoothingSolver
from ..estimator.solver import counted
from ..estimator.windows import Moves, SmootherState
from ..exceptions import AncestryWarning, Notice
from ..model.base import BaseModel
from ..model.state_space import StateSpace
from ..results.ensemble import EnsemblePosterior
from .backward import BackwardSampler, DensityPlan, draw_places
from .filter import BranchingFilter
from .genealogy import Genealogy, Generation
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

    def _make_solver(self, compiled: CompiledModel) -> EnsembleSmoothing:
        inner = self._filtering_solver(compiled)
        if self.lag is None and self.point is None:
            # The same steps in every call, so that `score` is the likelihood of `estimate`.
            with contextlib.suppress(NoDensityError):  # it then follows the ancestors
                inner = inner.with_plan(
                    DensityPlan(inner, self._scheme(compiled, inner.options), self.max_step)
                )
        return EnsembleSmoothing(inner, self.lag, self.point)

    def _sampling(self, compiled: CompiledModel, options: RuleOptions, sorts: bool = True) -> str:
        # Resampling at every row would thin out the ancestors.
        return super()._sampling(compiled, options, sorts=False)

    def _ensemble(self) -> Ensemble:
        ensemble: Ensemble = self._fitted().state.present.ensemble
        return ensemble


class AncestralPosterior(EnsemblePosterior):
    """A posterior from ancestors, each with the weight of its descendants."""

    def __init__(self, time: Any, node: Generation, weights: Array, space: StateSpace) -> None:
        states, places = node
        if places is not None:
            weights = np.bincount(places, weights, states.shape[1]).astype(float, copy=False)
        super().__init__(time, Ensemble.of(states, weights, space.angles), space)
        is_known = not np.ptp(states, axis=1).any()
        self._n_ancestors = np.inf if is_known else self._ensemble.ess


class EnsembleSmoothing(SmoothingSolver[KeyedEnsemble]):
    """Smoothing by the parents that each row leaves."""

    inner: EnsembleSolver
    window_type = Genealogy

    def slide(
        self,
        state: SmootherState[KeyedEnsemble],
        rows: Array,
        describe_row: RowDescriber,
        moves: Moves,
        moments: bool,
        recording: Recording | None,
    ) -> tuple[KeyedEnsemble, Genealogy, Array]:
        """Take in the rows one by one, each with its lineage."""
        present, window, n_dropped, n_read = state.present, state.window, 0, 0
        assert isinstance(window, Genealogy)
        statistics = blank_statistics(self.compiled, len(rows), moments)
        for k, (oldest, first, last) in enumerate(moves.table.tolist()):
            statistics[k], lineage = self.inner.advance_with_lineage(
                present, rows[k : k + 1], shifted(describe_row, k), moments, False
            )
            present = lineage.after
            window, n_dropped = window.moved(lineage, moves.adds_nodes, oldest - n_dropped), oldest
            if recording is not None:
                for node in window.read(first - oldest, last - oldest):
                    recording.keep(n_read, self._posterior(node, present, recording.time[n_read]))
                    n_read += 1
        return present, window, statistics

    def oldest(self, window: Genealogy, present: KeyedEnsemble, time: float) -> AncestralPosterior:
        """Return the distribution of the present trajectories' ancestors at the oldest node."""
        return self._posterior(next(window.read(0, 1)), present, time)

    def _posterior(self, node: Generation, state: KeyedEnsemble, time: float) -> AncestralPosterior:
        return AncestralPosterior(time, node, state.ensemble.weights, self.compiled.space)

    def review_state(self, state: SmootherState[KeyedEnsemble]) -> list[Notice]:
        """Return a warning if `smoothed_` now rests on few ancestors."""
        if state.window is None:
            return []
        oldest = self.smoothed(state, 0.0, None)
        return self._few_ancestors(oldest._n_ancestors, oldest.time)

    def review_recording(self, recording: Recording) -> list[Notice]:
        """Return a warning if a row rests on few ancestors."""
        return self._few_ancestors(*recording.thinnest)

    def _few_ancestors(self, count: float, time: float) -> list[Notice]:
        if count >= min(50, self.inner.size / 20):
            return []
        cure = "Use a shorter lag"
        if self.lag is None and self.point is None:
            has_density = isinstance(self.inner.plan, DensityPlan)
            cure = "These steps have no density to sample backwards by. " * (not has_density)
            cure += "Give a lag"
        message = (
            f"The smoothed estimate at {describe_time(time, self.calendar)} rests on an effective "
            f"{count:.3g} distinct ancestors of {self.inner.size:,} trajectories, so it is noisy "
            f"and too narrow. {cure}, or raise n_trajectories."
        )
        return [(AncestryWarning, message)]

    def whole_interval(
        self, state: KeyedEnsemble, rows: Array, describe_row: RowDescriber, recording: Recording
    ) -> tuple[KeyedEnsemble, Array]:
        """Filter forwards, then sample paths backwards or, with no density, follow the parents."""
        forward, plan = self.inner, self.inner.plan
        sampler = BackwardSampler(plan) if isinstance(plan, DensityPlan) else None
        first, lineages, n_kept = state, [], 0
        statistics = blank_statistics(self.compiled, len(rows))
        for k in counted(range(len(rows)), len(rows), recording.progress):
            statistics[k], lineage = forward.advance_with_lineage(
                state, rows[k : k + 1], shifted(describe_row, k), True, sampler is not None
            )
            n_kept += 2 * lineage.after.ensemble.storage.size + (
                0 if lineage.trail is None else lineage.trail.size
            )
            require_memory(
                n_kept * len(rows) / max(k + 1, min(len(rows), 10)),
                f"Keeping every step of {len(rows):,} rows",
                "Lower n_trajectories, or give a lag.",
            )
            lineages.append(lineage)
            state = lineage.after

        rng = np.random.default_rng([*state.key, state.ensemble.n_passes])
        size, weights = state.ensemble.size, state.ensemble.weights
        places = np.arange(size)
        if sampler is not None:
            places, weights = draw_places(weights, size, rng), np.full(size, 1 / size)
        if recording.paths is not None and recording.path_rng is not None:
            drawn = draw_places(weights, recording.paths.shape[1], recording.path_rng)
        for k in reversed(range(len(rows))):
            lineage = lineages.pop()
            node = Generation(lineage.after.ensemble.states.T, places)
            time = rows[k, Column.END]
            recording.keep(k, AncestralPosterior(time, node, weights, self.compiled.space))
            if recording.paths is not None:
                recording.paths[k] = node.states.T[places[drawn]]
            before = lineages[-1].after if lineages else first
            if sampler is not None:
                places = sampler.parents(places, before.ensemble, lineage, rows[k], rng)
            elif lineage.parents is not None:
                places = lineage.parents[places]
        return state, statistics
