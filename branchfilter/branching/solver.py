"""Drive the compiled engine: set it up, word its failures, and review its figures."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import joblib
import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Key, positive_integer, require_memory
from .._core import Engine, openmp_threads
from .._engine.records import Ensemble, Figure, RuleOptions
from ..exceptions import CollapseWarning, Notice, RateBoundWarning
from ..model.diagnosis import explained
from ..model.plan import Plan
from ..results.ensemble import EnsemblePosterior
from ..solver import EnginePool, RowNamer, Solver, name_rows

#: Below this log-likelihood, rounding hides the differences between trajectories.
_BEYOND_PRECISION = -1e12
_SAVED_SUMS = ("moments", "peak", "total", "ess", "has_dead", "step_hint", "sweeps")


class EnsembleState(NamedTuple):
    """An ensemble, and the key of its random streams."""

    ensemble: Ensemble
    key: Key


class Link(NamedTuple):
    """Where the trajectories came from in one row; see `Engine.run_with_lineage`."""

    after: EnsembleState
    parents: NDArray[np.intp] | None
    trail: Array | None


@cache
def _usable_cores() -> int:
    return int(joblib.cpu_count())


def thread_count(n_threads: Any) -> int:
    """Return how many threads to use. By default OpenMP's limit, which joblib's workers lower."""
    if n_threads is None or n_threads == -1:
        return max(min(openmp_threads(), _usable_cores()), 1)
    wanted = positive_integer(n_threads, "n_threads, unless it is None,")
    return min(wanted, max(_usable_cores(), 2)) if openmp_threads() else 1


class EnsembleSolver(Solver[EnsembleState]):
    """The branching method, bound to a model."""

    def __init__(self, plan: Plan, options: RuleOptions, n_threads: Any) -> None:
        self.bound = plan.bound
        self.plan = plan
        self.options = options
        self.size = options.usual_size
        self.n_threads = thread_count(n_threads)
        # Three copies of the states and weights, room to branch, and the sensor's integrals.
        per_trajectory = 3 * (plan.n_states + 1) + 5 + len(plan.integrals)
        require_memory(
            self.size * per_trajectory, f"n_trajectories={self.size:,}", "Lower n_trajectories."
        )
        self._engines = EnginePool(
            partial(Engine, plan, options, self.n_threads),
            lambda error, row, place: explained(error, plan, row, place),
        )

    def with_plan(self, plan: Plan) -> EnsembleSolver:
        """Return a solver that differs only in its plan."""
        return EnsembleSolver(plan, self.options, self.n_threads)

    def start(self, key: Key) -> EnsembleState:
        """Return draws from the initial distribution."""
        initial = self.bound.initial
        draw = initial.sample if self.options.sampling == "random" else initial.spread_evenly
        states = draw(self.size, np.random.default_rng(key))
        ensemble = self._engines.call(Engine.start, (states,), states, lambda _: "the start")
        return EnsembleState(ensemble, key)

    def advance(
        self, state: EnsembleState, rows: Array, name_row: RowNamer, moments: bool
    ) -> tuple[EnsembleState, Array]:
        """Return the state after the rows, and their figures."""
        ensemble, figures = self._engines.call(Engine.run, (*state, rows, moments), rows, name_row)
        return EnsembleState(ensemble, state.key), figures

    def advance_linked(
        self, state: EnsembleState, row: Array, name_row: RowNamer, moments: bool, keeps_trail: bool
    ) -> tuple[Array, Link]:
        """Take in a table of one row, and return its figures and its link."""
        if self.options.name != "weighted" and state.ensemble.total != state.ensemble.size:
            raise ValueError("A smoother cannot change its rule midway. Call fit to start afresh.")
        ensemble, figures, parents, trail = self._engines.call(
            Engine.run_with_lineage, (*state, row, moments, keeps_trail), row, name_row
        )
        return figures, Link(EnsembleState(ensemble, state.key), parents, trail)

    def coast(
        self, state: EnsembleState, rows: Array, name_row: RowNamer
    ) -> tuple[EnsembleState, Array]:
        """Run a copy on, with other random numbers than the filter will use."""
        key = (state.key[0] ^ 0x5DEECE66D, state.key[1] ^ 0xB5026F5AA96619E9)
        return self.advance(state._replace(key=key), rows, name_row, True)

    def posterior(self, state: EnsembleState, time: Any) -> EnsemblePosterior:
        """Return the weighted ensemble as a distribution."""
        return EnsemblePosterior(time, state.ensemble, self.bound.state_names)

    def mean(self, state: EnsembleState) -> Array:
        """Return the mean alone."""
        return state.ensemble.moments[: self.bound.n_states].copy()

    def shape(self) -> dict[str, Any]:
        """Return what must be the same for a saved state to suit this solver."""
        return super().shape() | {"n_trajectories": self.size}

    def to_arrays(self, state: EnsembleState) -> dict[str, Any]:
        """Return the ensemble as named arrays."""
        ensemble = state.ensemble
        return {
            "states": ensemble.states.T,
            "log_weights": ensemble.storage[-1, : ensemble.size],
            **{name: np.asarray(getattr(ensemble, name)) for name in _SAVED_SUMS},
        }

    def from_arrays(self, arrays: Mapping[str, Any], key: Key) -> EnsembleState:
        """Return the state that `to_arrays` was given."""
        storage = np.ascontiguousarray(np.vstack([arrays["states"], arrays["log_weights"]]), float)
        sums = {name: arrays[name].item() for name in _SAVED_SUMS if name != "moments"}
        return EnsembleState(Ensemble(storage, storage.shape[1], arrays["moments"], **sums), key)

    def review(
        self, state: EnsembleState, rows: Array, figures: Array, name_row: RowNamer
    ) -> list[Notice]:
        """Return warnings if the ensemble collapsed, or the rule could not follow its events."""
        fewest = min(10.0, 1 + 0.02 * (self.size - 1))
        notices = super().review(state, rows, figures, name_row)
        if len(figures) == 1:  # an online call, where whole-array operations would take longest
            only = figures[0].tolist()
            if not (notices or only[Figure.EXCEEDED] or only[Figure.WEIGHED_ESS] < fewest):
                return []
        ess = np.where(
            figures[:, Figure.LOG_LIKELIHOOD] < _BEYOND_PRECISION,
            1.0,
            figures[:, Figure.WEIGHED_ESS],
        )
        if len(collapsed := np.flatnonzero(ess < fewest)):
            message = (
                f"The ensemble collapsed at {name_rows(collapsed, name_row)}: the measurement "
                f"{rows[collapsed[0], -self.bound.sensor.size :].tolist()} left an effective "
                f"{ess[collapsed[0]]:.3g} of {self.size:,} trajectories, so estimates from there "
                "on are unreliable. If it is an outlier, replace it by NaN or give a "
                "SampledSensor a df. Otherwise raise n_trajectories, or check noise."
                + ' Try proposal="prior" too.'
                * (self.options.proposal == "guided")
            )
            notices = [(CollapseWarning, message)]
        if (exceeded := figures[:, Figure.EXCEEDED]).any():
            what, cure = "the bound", 'Use bound="auto", or a higher number.'
            if self.options.is_linear:
                what, cure = "1 / h", 'Use rule="exact".'
            elif not self.options.bound:
                cure = 'A few times do little harm; else give a number, or use method="weighted".'
            message = (
                f"The event rate |λ| exceeded {what} {exceeded.sum():,.0f} times, first at "
                f"{name_row(int((exceeded > 0).argmax()))}, so the data were under-used. {cure}"
            )
            notices.append((RateBoundWarning, message))
        return notices
