"""The ensemble Kalman filter."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from .._checks import Array, Key, Length, Seed, positive_integer
from ..compiler.compiled_model import CompiledModel
from ..estimator.base import StateEstimator
from ..estimator.fit import Fit
from ..estimator.recording import Recording
from ..model.base import BaseModel
from .correction import Corrector
from .recording import SampleRecording
from .solver import EnsembleKalmanSolver
from .state import EnsembleKalmanState
from .tapes import EnsembleKalmanPlan

#: The exact step of a linear model is a full matrix, so localisation avoids it beyond this size.
_MOST_FOR_EXACT = 100


class EnsembleKalmanFilter(StateEstimator[Any]):
    """Estimate a state of many components from a few trajectories that each measurement shifts.

    This is a square-root filter. The trajectories move by the model itself, and keep equal weights,
    so they cannot collapse as a `BranchingFilter`'s do. The shift is linear: with many
    trajectories the estimate tends to the exact one only on a linear model. The sensor must have
    normal noise in every component. A `LostTrackWarning` says when the measurements keep
    contradicting the filter.

    Parameters
    ----------
    model : Model or DiscreteModel, optional
        Or pass it to `fit`.
    n_trajectories : int
        The size of the ensemble, M; at least 2.
    inflation : float or "auto"
        A factor, at least 1, on the trajectories' distances from their mean after each
        measurement. ``"auto"`` gives back a share of what the measurement took from the spread.
        That share follows the misses, and vanishes in a large ensemble.
    localization : array or sparse matrix of shape (n, m), optional
        Weights from 0 to 1: how much each measured component may say about each component of the
        state. With few of them above 0, a few trajectories serve any n at a cost linear in it.
    dt, max_step, scheme, gate, time_column, start, n_threads, progress, random_state
        As for `BranchingFilter`. The automatic step can cost far more than a small ensemble does,
        so give a large model a `max_step`.

    Attributes
    ----------
    model_, time_, mean_, log_likelihood_, posterior_
        As for `BranchingFilter`.
    covariance_ : ndarray of shape (n, n)
        That of the trajectories, with the divisor M − 1. It is made only on request.
    ensemble_ : ndarray of shape (M, n)

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.catalog.lorenz96(n=20)
    >>> run = model.simulate(40, dt=0.05, max_step=0.01, random_state=0)
    >>> online = bf.EnsembleKalmanFilter(model, dt=0.05, random_state=0).fit(run.measurements)
    >>> bool(abs(online.mean_ - run.states[-1]).mean() < 0.6)  # the sensor's noise is 1
    True
    """

    def __init__(
        self,
        model: BaseModel | None = None,
        *,
        n_trajectories: int = 100,
        inflation: float | str = "auto",
        localization: Any = None,
        dt: Length | None = None,
        max_step: Length | str = "auto",
        scheme: str = "auto",
        gate: float | None = None,
        time_column: Hashable | None = None,
        start: str = "auto",
        n_threads: int | None = None,
        progress: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.n_trajectories = n_trajectories
        self.inflation = inflation
        self.localization = localization
        self.dt = dt
        self.max_step = max_step
        self.scheme = scheme
        self.gate = gate
        self.time_column = time_column
        self.start = start
        self.n_threads = n_threads
        self.progress = progress
        self.random_state = random_state

    @property
    def ensemble_(self) -> Array:
        """The trajectories' present states, of shape (M, n). Read-only."""
        states: Array = self._fitted().state.ensemble.states
        return states

    def _filtering_solver(self, compiled: CompiledModel) -> EnsembleKalmanSolver:
        size = positive_integer(self.n_trajectories, "n_trajectories")
        if size < 2:
            raise ValueError("n_trajectories must be at least 2, to have a spread; got 1.")
        scheme = self.scheme
        is_large = self.localization is not None and compiled.n_states > _MOST_FOR_EXACT
        if is_large and isinstance(scheme, str) and scheme == "auto":
            scheme = "weak2"
        plan = EnsembleKalmanPlan(compiled, scheme, self.max_step, size)
        corrector = Corrector(plan, self.inflation, self.localization)
        compiled.warn_if_slow(False)
        return EnsembleKalmanSolver(plan, corrector, size, self.n_threads)

    def _recording(self, fit: Fit[Any], n_rows: int, levels: Array | None) -> Recording:
        return SampleRecording(self._solver(fit).compiled, n_rows, levels, fit.state.ensemble.size)

    def _state_from_arrays(self, arrays: Mapping[str, Any], key: Key) -> Any:
        return EnsembleKalmanState.from_arrays(arrays, key)
