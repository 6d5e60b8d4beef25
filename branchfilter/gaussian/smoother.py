"""Demin's Gaussian smoothers."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._checks import Array, Length, one_of, require_memory
from .._engine.layout import Column, Statistic
from ..estimator.collectors.smoothing import Smoother
from ..estimator.collectors.windows import Moves, Window
from ..estimator.driver import Collector, Needs, Outcome, Step
from ..estimator.recording import Recording
from ..estimator.smoother_mixin import SmootherMixin
from ..model.base import BaseModel
from ..results.gaussian import GaussianPosterior
from ..results.posterior import Posterior
from ._windows import Smoothing
from .filter import KalmanFilter
from .layout import KernelLayout
from .paths import draw_paths
from .solver import GaussianSolver, GaussianState, confined
from .windows import FixedLagEquations, FixedPointBank

#: The numbers that the filter hands over at a time: few enough to stay in the cache.
_PART = 2**15
_Window = FixedPointBank | FixedLagEquations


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
    approximation, dt, max_step, scheme, gate, time_column, start, progress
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
        gate: float | None = None,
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
            gate=gate,
            time_column=time_column,
            start=start,
            progress=progress,
        )
        self.lag = lag
        self.point = point
        self.form = form

    def _smoother(self, solver: GaussianSolver) -> Smoother:
        is_differential = one_of(self.form, "form", ("bank", "differential")) == "differential"
        return GaussianSmoother(solver, self.lag, self.point, is_differential)


class GaussianSmoother(Smoother):
    """Smoothing by the backward kernels that the Gaussian filter leaves."""

    def __init__(self, solver: GaussianSolver, lag: Any, point: Any, is_differential: bool) -> None:
        super().__init__(solver, lag, point)
        is_differential = is_differential and lag is not None
        self.window_type = FixedLagEquations if is_differential else FixedPointBank
        self._kernel_size = KernelLayout.of(self.compiled.n_states).link.stop
        self.span = _PART // (len(Statistic) + self._kernel_size) + 1

    def require_room(self, n_nodes: int) -> None:
        """Refuse a window that will not fit in memory."""
        what = f"Keeping the {n_nodes:,} rows within the lag"
        require_memory(2 * n_nodes * self._kernel_size, what, "Lower the lag.")

    def slide(self, window: _Window, step: Step, moves: Moves, due: Recording | None) -> Window:
        """Return the window after the step's kernels."""
        n = self.compiled.n_states
        means = np.empty((0, n)) if due is None else due.mean
        covariances = np.empty((0, n * n)) if due is None else _flat(due.covariance)
        return window.moved(step.links, moves, means, covariances)

    def oldest(self, window: _Window, present: GaussianState, time: float) -> Posterior:
        """Return the normal distribution with the oldest node's moments."""
        (mean, covariance), space = window.oldest_moments(), self.compiled.space
        return GaussianPosterior(time, confined(mean, space), covariance, space)

    def whole_interval(self, rows: Array, recording: Recording) -> Collector:
        """Return the collector of the rows' kernels."""
        return BackwardPass(rows, recording, self.span)


class BackwardPass(Collector):
    """Keeps each row's kernel, and smooths at the end. Beliefs wait where the estimates will be."""

    def __init__(self, rows: Array, recording: Recording, span: int) -> None:
        self._recording, self._span = recording, span
        self._n, m = recording.compiled.n_states, recording.compiled.sensor.size
        self._layout = KernelLayout.of(self._n)
        link_size = self._layout.link.stop - self._layout.link.start
        require_memory(
            recording.size + rows.size + len(rows) * (link_size + len(Statistic) + 3 * m),
            f"Smoothing {len(rows):,} rows",
            "Give a lag.",
        )
        self._links, recording.time[:] = np.empty((len(rows), link_size)), rows[:, Column.END]

    def needs(self, row: int) -> Needs:
        """Ask for the kernels of a few rows at a time."""
        return Needs(row + self._span, links=True)

    def collect(self, step: Step) -> None:
        """Keep them."""
        beliefs, places = step.links[:, self._layout.after], step.places
        self._links[places] = step.links[:, self._layout.link]
        self._recording.mean[places] = beliefs[:, : self._n]
        _flat(self._recording.covariance)[places] = beliefs[:, self._n :]

    def finish(self, outcome: Outcome) -> None:
        """Draw any paths, and turn the beliefs into the smoothed estimates."""
        recording = self._recording
        means, factors = recording.mean, _flat(recording.covariance)
        if recording.paths is not None and recording.path_rng is not None:
            draw_paths(self._links, means, factors, recording.paths, recording.path_rng)
            recording.paths.clip(*recording.compiled.space.ends(), out=recording.paths)
        Smoothing(self._n).whole_interval(self._links, means, factors)
        del self._links


def _flat(covariances: Array) -> Array:
    """Return a view of square matrices, (K, n, n), as (K, n²)."""
    return covariances.reshape(len(covariances), covariances.shape[1] ** 2)
