"""Drive the compiled engine: set it up, explain its failures, and check its statistics."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Key, require_memory
from .._core import Engine
from .._engine.ensemble import Ensemble, Lineages
from .._engine.tapes import RuleOptions
from .._threads import thread_allowance
from ..compiler.diagnosis import explained
from ..compiler.plan import EnsemblePlan
from ..data.row_descriptions import RowDescriber
from ..estimator.engine_pool import EnginePool
from ..estimator.health import Finding, check_measurements, check_turns
from ..estimator.trajectories import TrajectorySolver
from ..results.ensemble import EnsemblePosterior
from .health import check_ensemble
from .start import mean_and_factor

#: An ensemble of more numbers takes so long over a row that a prediction adds little to it.
_MOST_KEPT = 250_000
#: The saved name of each of an ensemble's numbers.
_SAVED_NUMBERS = {
    **{name: name for name in ("peak", "total", "ess", "has_dead", "step_hint")},
    "n_passes": "sweeps",
}
#: Likewise for the fields of `Lineages`, in their order.
_SAVED_LINEAGES = [
    f"families_{name}"
    for name in ("names", "n_names", "n_spread", "n_effective", "turnover", "spell")
]


class KeyedEnsemble(NamedTuple):
    """An ensemble, and the key of its random streams."""

    ensemble: Ensemble
    key: Key

    def to_arrays(self) -> dict[str, Any]:
        """Return the ensemble as named arrays."""
        ensemble = self.ensemble
        return {
            "states": ensemble.states.T,
            "log_weights": ensemble.storage[-1, : ensemble.size],
            **({"extra_rows": ensemble.extra} if ensemble.n_extra else {}),
            "moments": ensemble.moments,
            **{
                saved: np.asarray(value)
                for saved, value in zip(_SAVED_LINEAGES, ensemble.lineages, strict=True)
                if value is not None
            },
            **{
                saved: np.asarray(getattr(ensemble, name)) for name, saved in _SAVED_NUMBERS.items()
            },
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], key: Key) -> KeyedEnsemble:
        """Return the state that gave the arrays."""
        extra = arrays.get("extra_rows", ())
        rows = [arrays["states"], *extra, arrays["log_weights"]]
        storage = np.ascontiguousarray(np.vstack(rows), float)
        numbers = {name: arrays[saved].item() for name, saved in _SAVED_NUMBERS.items()}
        if "families_n_names" in arrays:  # format version 1 has none, and counts from here
            numbers["lineages"] = _saved_lineages(arrays, storage.shape[1])
        ensemble = Ensemble(storage, storage.shape[1], arrays["moments"], **numbers)
        return cls(ensemble._replace(n_extra=len(extra)), key)


def _saved_lineages(arrays: Mapping[str, Any], size: int) -> Lineages:
    ancestors = arrays.get("families_names")
    if ancestors is not None:
        ancestors = np.array(ancestors, dtype=np.uint32, order="C")
        if ancestors.shape != (size, 2) or ancestors.max() >= arrays["families_n_names"]:
            raise ValueError("its ancestors do not fit its ensemble")
    return Lineages(ancestors, *(arrays[saved].item() for saved in _SAVED_LINEAGES[1:]))


def _the_start(row: int) -> str:
    return "the start"


class Lineage(NamedTuple):
    """Where the trajectories came from in one row; see `Engine.run_with_lineage`."""

    after: KeyedEnsemble
    parents: NDArray[np.intp] | None
    trail: Array | None
    step_times: Array | None


class EnsembleSolver(TrajectorySolver[KeyedEnsemble]):
    """The branching method, set up for one model."""

    plan: EnsemblePlan
    is_weighted = True

    def __init__(self, plan: EnsemblePlan, options: RuleOptions, n_threads: Any) -> None:
        self.compiled = plan.compiled
        self.plan = plan
        self.options = options
        self._undeclared_angles = self.compiled.sensor.undeclared_angles()
        self.size = options.usual_size
        self.is_bulky = self.size * (plan.record.size + 1) > _MOST_KEPT
        # Guided first draws come from a tape that holds the initial distribution.
        self.has_initial_built_in = plan.starts_normal and options.proposal != "prior"
        most, follows_openmp = thread_allowance(n_threads)
        most = min(most, math.ceil(self.size / plan.block))  # each thread has working memory
        # Three copies of the records and weights, room to branch, and the sensor's integrals.
        per_trajectory = 3 * (plan.record.size + 1) + 5 + len(plan.integrals)
        require_memory(
            self.size * per_trajectory, f"n_trajectories={self.size:,}", "Lower n_trajectories."
        )
        self._engines = EnginePool(
            partial(Engine, plan, options, most, follows_openmp),
            lambda error, row, place: explained(error, plan, row, place),
        )

    def start(self, key: Key) -> KeyedEnsemble:
        """Return draws from the initial distribution."""
        if self.plan.starts_normal:
            normal = (*mean_and_factor(self.compiled.initial), self.size, key)
            ensemble = self._engines.call(Engine.start_normal, normal, normal[0], _the_start)
            return KeyedEnsemble(ensemble, key)
        rng, is_even = np.random.default_rng(key), self.options.sampling != "random"
        return self.start_from(self.compiled.initial_states(self.size, rng, is_even), key)

    def start_from(self, states: Array, key: Key) -> KeyedEnsemble:
        """Return the ensemble of the given states, (M, n), all of one weight."""
        ensemble = self._engines.call(Engine.start, (states,), states, _the_start)
        return KeyedEnsemble(ensemble, key)

    def advance(
        self, state: KeyedEnsemble, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[KeyedEnsemble, Array]:
        """Return the state after the rows, and their statistics."""
        ensemble, statistics = self._engines.call(
            Engine.run, (*state, rows, moments), rows, describe_row
        )
        return tuple.__new__(KeyedEnsemble, (ensemble, state.key)), statistics  # the quickest way

    def advance_with_links(
        self, state: KeyedEnsemble, rows: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[KeyedEnsemble, Array, Lineage]:
        """Take in a table of one row, and add its lineage."""
        if self.options.name != "weighted" and state.ensemble.total != state.ensemble.size:
            raise ValueError("A smoother cannot change its rule midway. Call fit to start afresh.")
        arguments = *state, rows, moments, self.plan.has_density
        ensemble, statistics, parents, *trail = self._engines.call(
            Engine.run_with_lineage, arguments, rows, describe_row
        )
        after = KeyedEnsemble(ensemble, state.key)
        return after, statistics, Lineage(after, parents, *trail)

    def _motion_plan(self) -> EnsemblePlan:
        """Return its own plan, but with steps that all trajectories share."""
        plan = self.plan
        return (
            EnsemblePlan(self.compiled, plan.stepper, plan.step_setting) if plan.own_times else plan
        )

    def posterior(self, state: KeyedEnsemble, time: Any) -> EnsemblePosterior:
        """Return the weighted ensemble as a distribution."""
        return EnsemblePosterior(time, state.ensemble, self.compiled.space)

    def mean(self, state: KeyedEnsemble) -> Array:
        """Return the mean alone."""
        return state.ensemble.moments[: self.compiled.n_states].copy()

    def check(self, state: KeyedEnsemble, rows: Array, statistics: Array) -> list[Finding]:
        """Return any trouble with the measurements, and with the ensemble."""
        found = check_measurements(self, state, rows, statistics)
        if self._undeclared_angles:
            found += check_turns(self, state.ensemble, self._undeclared_angles)
        return found + check_ensemble(self, statistics)
