"""The Kalman filter and its nonlinear extensions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from .._checks import Array, Key, Length
from ..compiler.compiled_model import CompiledModel
from ..estimator.base import StateEstimator
from ..estimator.fit import Fit
from ..estimator.recording import Recording
from ..model.base import BaseModel
from .recording import NormalRecording
from .solver import GaussianSolver, GaussianState
from .tapes import GaussianPlan


class KalmanFilter(StateEstimator[Any]):
    """Estimate a model's present state as a normal distribution.

    On a linear model every approximation is the exact Kalman or Kalman–Bucy filter. Derivatives
    come from the model's own functions. Jumps enter through their first two moments. The sensor
    must be a `ContinuousSensor`, or a `SampledSensor` with normal noise, which may be 0. On a
    nonlinear model, a `LostTrackWarning` says when the measurements keep contradicting it.

    Parameters
    ----------
    model : Model or DiscreteModel, optional
        Or pass it to `fit`.
    approximation : {"extended", "second-order", "truncated", "cubature"}
        ``"extended"`` makes the model linear at the mean. ``"second-order"`` keeps the Hessian
        terms with Gaussian fourth moments, and ``"truncated"`` (Demin's) drops those moments.
        ``"cubature"`` averages over 2n points, and needs no derivatives.
    dt, gate, time_column, start, progress
        As for `BranchingFilter`.
    max_step : float, Timedelta or "auto"
        The longest step of the moment equations. ``"auto"`` holds each step's error to a
        millionth of a standard deviation.
    scheme : {"auto", "euler", "weak2", "exact"}
        ``"euler"`` follows the same Euler chain as an ensemble does. ``"weak2"`` integrates the
        moment equations to fifth order. ``"auto"`` is ``"exact"`` where that applies.

    Attributes
    ----------
    model_, time_, mean_, covariance_, log_likelihood_, posterior_, predicted_, predicted_std_, \
residual_, rejected_
        As for `BranchingFilter`.

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.catalog.local_level(initial_std=1.0)
    >>> bf.KalmanFilter(model, dt=1.0).transform([2.0, 3.0]).round(3)
    array([[1. ],
           [2.2]])
    """

    def __init__(
        self,
        model: BaseModel | None = None,
        *,
        approximation: str = "extended",
        dt: Length | None = None,
        max_step: Length | str = "auto",
        scheme: str = "auto",
        gate: float | None = None,
        time_column: Hashable | None = None,
        start: str = "auto",
        progress: bool = False,
    ) -> None:
        self.model = model
        self.approximation = approximation
        self.dt = dt
        self.max_step = max_step
        self.scheme = scheme
        self.gate = gate
        self.time_column = time_column
        self.start = start
        self.progress = progress

    def _recording(self, fit: Fit[Any], n_rows: int, levels: Array | None) -> Recording:
        return NormalRecording(self._solver(fit).compiled, n_rows, levels)

    def _state_from_arrays(self, arrays: Mapping[str, Any], key: Key) -> Any:
        return GaussianState.from_arrays(arrays)

    def _filtering_solver(self, compiled: CompiledModel) -> GaussianSolver:
        return GaussianSolver(
            GaussianPlan(compiled, self.approximation, self.scheme, self.max_step)
        )
