"""The ensemble smoother."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .._checks import Array, Length, Seed, require_memory
from .._engine.records import Column, Ensemble, RuleOptions
from ..exceptions import AncestryWarning, Notice
from ..model.bound import BoundModel
from ..model.model import Model
from ..recording import blank_figures
from ..results.ensemble import EnsemblePosterior
from ..results.posterior import Posterior
from ..smoothing import Remembering, SmootherMixin, SmoothingSolver
from ..solver import RowNamer, counted, shifted
from .ancestry import Ancestry, Generation
from .backward import BackwardSampler, DensityPlan, draw_places, no_density
from .filter import BranchingFilter
from .rules import Rule
from .solver import EnsembleSolver, EnsembleState, Link


class BranchingSmoother(SmootherMixin, BranchingFilter):
    """A `BranchingFilter` whose estimates also use later measurements.

    With `lag` or `point`, the present trajectories' ancestors sample the earlier state. That
    runs online under any rule, and warns when few distinct ancestors remain. With neither,
    `estimate` smooths the whole interval by backward sampling, which keeps every step in memory
    and needs each to have a density: no jumps, no thinning, and noise in every component unless
    the model is linear. The rows of `estimate` are as for `KalmanSmoother`.

    Parameters
    ----------
    model : Model, optional
    lag : float or Timedelta, optional
        In units of time.
    point : float or date, optional
        With a continuous sensor, the nearest end of an interval stands for it.
    n_trajectories, dt, max_step, scheme, method, sampling, proposal, time_column, start, \
n_threads, progress, random_state
        As for `BranchingFilter`.

    Attributes
    ----------
    smoothed_ : Posterior
        The state at `point`, or at the last measurement that is at least `lag` old. The other
        attributes are those of `BranchingFilter`.

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.catalog.local_level(initial_std=1.0)
    >>> smoother = bf.BranchingSmoother(model, lag=1.0, dt=1.0, random_state=0)
    >>> smoother.fit([2.0, 3.0]).smoothed_.mean.round(1)
    array([1.4])
    """

    def __init__(
        self,
        model: Model | None = None,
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
            time_column=time_column,
            start=start,
            n_threads=n_threads,
            progress=progress,
            random_state=random_state,
        )
        self.lag = lag
        self.point = point

    def _make_solver(self, bound: BoundModel) -> EnsembleSmoothing:
        solver = EnsembleSmoothing(self._filtering_solver(bound), self.lag, self.point)
        solver.stepping = self.scheme, self.max_step
        return solver

    def _sampling(self, bound: BoundModel, options: RuleOptions, sorts: bool = True) -> str:
        # Branching at every row would thin out the ancestors.
        return super()._sampling(bound, options, sorts=False)

    def _ensemble(self) -> Ensemble:
        ensemble: Ensemble = self._fitted().state.present.ensemble
        return ensemble


class AncestralPosterior(EnsemblePosterior):
    """A posterior from ancestors, each with the weight of its descendants."""

    def __init__(self, time: Any, node: Generation, weights: Array, names: list[Any]) -> None:
        states, places = node
        if places is not None:
            weights = np.bincount(places, weights, states.shape[1]).astype(float, copy=False)
        super().__init__(time, Ensemble.of(states, weights), names)
        is_known = not np.ptp(states, axis=1).any()
        self._n_ancestors = np.inf if is_known else self._ensemble.ess


class EnsembleSmoothing(SmoothingSolver[EnsembleState]):
    """Smoothing by the parents that each row leaves."""

    inner: EnsembleSolver
    stepping: tuple[Any, Any]
    window_type = Ancestry

    def step(
        self, state: EnsembleState, row: Array, name_row: RowNamer, moments: bool
    ) -> tuple[EnsembleState, Array, Link]:
        """Take in one row, and add its link."""
        figures, link = self.inner.advance_linked(state, row, name_row, moments, False)
        return link.after, figures, link

    def as_posterior(self, node: Generation, state: EnsembleState, time: Any) -> AncestralPosterior:
        """Return the distribution of the present trajectories' ancestors at a node."""
        return AncestralPosterior(time, node, state.ensemble.weights, self.bound.state_names)

    def review(
        self, state: Remembering[EnsembleState], rows: Array, figures: Array, name_row: RowNamer
    ) -> list[Notice]:
        """Return the filter's warnings, and one if `smoothed_` now rests on few ancestors."""
        notices = super().review(state, rows, figures, name_row)
        if state.window is not None:
            oldest = self.smoothed(state, 0.0, None)
            notices += self.review_ancestors(oldest._n_ancestors, oldest.time)
        return notices

    def review_ancestors(self, count: float, time: float) -> list[Notice]:
        """Return a warning if an estimate rests on so few effective ancestors."""
        if count >= min(50, self.inner.size / 20):
            return []
        message = (
            f"The smoothed estimate at t={time:.12g} rests on an effective {count:.3g} distinct "
            f"ancestors of {self.inner.size:,} trajectories, so it is noisy and too narrow. Use a "
            "shorter lag, or raise n_trajectories."
        )
        return [(AncestryWarning, message)]

    def whole_interval(
        self, state: EnsembleState, rows: Array, name_row: RowNamer, progress: bool
    ) -> tuple[EnsembleState, Array, Iterator[tuple[int, Posterior]]]:
        """Filter forwards, keeping every step, and then sample paths backwards."""
        if self.inner.plan.own_times:
            raise no_density("thinning takes no common steps")
        plan = DensityPlan(self.bound, *self.stepping)
        forward, sampler = self.inner.with_plan(plan), BackwardSampler(plan)
        first, links, figures, n_kept = state, [], blank_figures(self.bound, len(rows)), 0
        for k in counted(range(len(rows)), len(rows), progress):
            figures[k], link = forward.advance_linked(
                state, rows[k : k + 1], shifted(name_row, k), True, True
            )
            sampler.require_density(state.ensemble, link, rows[k])
            n_kept += 2 * link.after.ensemble.storage.size + (
                0 if link.trail is None else link.trail.size
            )
            require_memory(
                n_kept * len(rows) / max(k + 1, min(len(rows), 10)),
                f"Keeping every step of {len(rows):,} rows",
                "Lower n_trajectories, or give a lag.",
            )
            links.append(link)
            state = link.after

        def backwards() -> Iterator[tuple[int, Posterior]]:
            rng = np.random.default_rng([*state.key, state.ensemble.sweeps])
            size = state.ensemble.size
            places, weights = (
                draw_places(state.ensemble.weights, size, rng),
                np.full(size, 1 / size),
            )
            for k in reversed(range(len(rows))):
                link = links.pop()
                node = Generation(link.after.ensemble.states.T, places)
                yield (
                    k,
                    AncestralPosterior(rows[k, Column.END], node, weights, self.bound.state_names),
                )
                before = links[-1].after if links else first
                places = sampler.parents(places, before.ensemble, link, rows[k], rng)

        return state, figures, backwards()
