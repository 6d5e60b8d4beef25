"""Demin's Gaussian smoothers."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

from .._checks import Array, Length, one_of, require_memory
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriber
from ..estimator.smoothing import SmootherMixin, SmoothingSolver
from ..model.base import BaseModel
from ..results.gaussian import GaussianPosterior
from ..results.posterior import Posterior
from .filter import KalmanFilter
from .solver import BackwardKernel, GaussianSolver, GaussianState
from .windows import FixedLagEquations, FixedPointBank, smooth_backwards


class KalmanSmoother(SmootherMixin, KalmanFilter):
    """A `KalmanFilter` whose estimates also use later measurements.

    With `lag`, row k of `estimate` is the state at measurement k given the data up to `lag`
    later, and `partial_fit` runs in bounded memory. With `point`, row k is the state at that one
    time given the data up to k (before it, the filtered state). With neither, each row uses all
    the data. `mean_` and `posterior_` are still about the present.

    Parameters
    ----------
    model : Model or DiscreteModel, optional
    lag : float or Timedelta, optional
        In units of time.
    point : float or date, optional
        With a continuous sensor, the nearest end of an interval stands for it.
    form : {"bank", "differential"}
        How a lag is kept. ``"bank"`` runs one fixed-point smoother for each node in the window.
        ``"differential"`` steps Demin's fixed-lag equations, which smooth only the oldest node;
        they are unstable, so they are restarted before rounding errors can show.
    approximation, dt, max_step, scheme, time_column, start, progress
        As for `KalmanFilter`.

    Attributes
    ----------
    smoothed_ : Posterior
        The state at `point`, or at the last measurement that is at least `lag` old. The other
        attributes are those of `KalmanFilter`.

    Examples
    --------
    >>> import branchfilter as bf
    >>> model = bf.catalog.local_level(initial_std=1.0)
    >>> bf.KalmanSmoother(model, lag=1.0, dt=1.0).fit([2.0, 3.0]).smoothed_
    Posterior(time=0.0, mean=[1.4], std=[0.6325])
    """

    _window_types = (FixedPointBank, FixedLagEquations)

    def __init__(
        self,
        model: BaseModel | None = None,
        *,
        lag: Length | None = None,
        point: Any = None,
        form: str = "bank",
        approximation: str = "extended",
        dt: Length | None = None,
        max_step: Length | str = "auto",
        scheme: str = "auto",
        time_column: Hashable | None = None,
        start: str = "auto",
        progress: bool = False,
    ) -> None:
        super().__init__(
            model,
            approximation=approximation,
            dt=dt,
            max_step=max_step,
            scheme=scheme,
            time_column=time_column,
            start=start,
            progress=progress,
        )
        self.lag = lag
        self.point = point
        self.form = form

    def _make_solver(self, compiled: CompiledModel) -> GaussianSmoothing:
        is_differential = one_of(self.form, "form", ("bank", "differential")) == "differential"
        solver = GaussianSmoothing(self._filtering_solver(compiled), self.lag, self.point)
        solver.window_type = (
            FixedLagEquations if is_differential and self.lag is not None else FixedPointBank
        )
        return solver


class GaussianSmoothing(SmoothingSolver[GaussianState]):
    """Smoothing by the backward kernels that the Gaussian filter leaves."""

    inner: GaussianSolver

    def step(
        self, state: GaussianState, row: Array, describe_row: RowDescriber, moments: bool
    ) -> tuple[GaussianState, Array, BackwardKernel]:
        """Take in one row, and add its backward kernel."""
        state, statistics, (kernel,) = self.inner.advance_with_kernels(
            state, row, describe_row, moments
        )
        return state, statistics, kernel

    def as_posterior(self, node: tuple[Array, Array], state: GaussianState, time: Any) -> Posterior:
        """Return the normal distribution with a node's moments."""
        mean, covariance = node
        return GaussianPosterior(time, self.inner.confined(mean), covariance, self.compiled.space)

    def whole_interval(
        self, state: GaussianState, rows: Array, describe_row: RowDescriber, progress: bool
    ) -> tuple[GaussianState, Array, Iterator[tuple[int, Posterior]]]:
        """Filter forwards, then smooth backwards."""
        size = 160 + 6 * self.compiled.n_states**2
        require_memory(len(rows) * size, f"Smoothing {len(rows):,} rows", "Give a lag.")
        end, statistics, kernels = self.inner.advance_with_kernels(state, rows, describe_row, True)
        nodes = zip(smooth_backwards(state, kernels)[1:], rows[:, Column.END], strict=True)
        return (
            end,
            statistics,
            enumerate(self.as_posterior(node, end, time) for node, time in nodes),
        )
