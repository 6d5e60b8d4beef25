"""Demin's Gaussian smoothers."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .._checks import Array, Length, one_of, require_memory
from .._engine.layout import Column, Statistic
from ..compiler.compiled_model import CompiledModel
from ..data.row_descriptions import RowDescriber, shifted
from ..estimator.recording import Recording, blank_statistics
from ..estimator.smoother_mixin import SmootherMixin
from ..estimator.smoothing import SmoothingSolver
from ..estimator.solver import counted
from ..estimator.windows import Moves, SmootherState, Window
from ..model.base import BaseModel
from ..results.gaussian import GaussianPosterior
from ..results.posterior import Posterior
from ._windows import Smoothing
from .filter import KalmanFilter
from .layout import KernelLayout
from .paths import draw_paths
from .solver import GaussianSolver, GaussianState
from .windows import FixedLagEquations, FixedPointBank

#: The numbers that the filter hands over at a time: few enough to stay in the cache.
_PART = 2**15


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

    def slide(
        self,
        state: SmootherState[GaussianState],
        rows: Array,
        describe_row: RowDescriber,
        moves: Moves,
        moments: bool,
        recording: Recording | None,
    ) -> tuple[GaussianState, Window, Array]:
        """Filter a part of the rows at a time, and take the window through their kernels."""
        present, window, n, n_read = state.present, state.window, self.compiled.n_states, 0
        assert isinstance(window, FixedPointBank | FixedLagEquations)
        if moves.adds_nodes:
            n_nodes = len(state.times) + 1 + int((np.arange(len(rows)) - moves.table[:, 0]).max())
            require_memory(
                2 * n_nodes * KernelLayout.of(n).link.stop,
                f"Keeping the {n_nodes:,} rows within the lag",
                "Lower the lag.",
            )
        means = np.empty((0, n)) if recording is None else recording.mean
        covariances = np.empty((0, n * n)) if recording is None else _flat(recording.covariance)
        statistics = blank_statistics(self.compiled, len(rows), moments)
        for part in self._parts(len(rows), False):
            present, statistics[part], kernels = self.inner.advance_with_kernels(
                present, rows[part], shifted(describe_row, part.start), moments
            )
            own = moves.part(part.start, part.stop)
            read = slice(n_read, n_read := n_read + own.n_read)
            window = window.moved(kernels, own, means[read], covariances[read])
        if recording is not None:
            self.inner.complete(recording)
        return present, window, statistics

    def oldest(
        self, window: FixedPointBank | FixedLagEquations, present: GaussianState, time: float
    ) -> Posterior:
        """Return the normal distribution with the oldest node's moments."""
        mean, covariance = window.oldest_moments()
        return GaussianPosterior(time, self.inner.confined(mean), covariance, self.compiled.space)

    def whole_interval(
        self, state: GaussianState, rows: Array, describe_row: RowDescriber, recording: Recording
    ) -> tuple[GaussianState, Array]:
        """Filter forwards, then smooth backwards. The beliefs wait where the estimates will be."""
        n, m = self.compiled.n_states, 3 * self.compiled.sensor.size  # the foreseen columns
        places, n_statistics = KernelLayout.of(n), len(Statistic)
        link_size = places.link.stop - places.link.start
        require_memory(
            recording.size + rows.size + len(rows) * (link_size + n_statistics + m),
            f"Smoothing {len(rows):,} rows",
            "Give a lag.",
        )
        means, factors = recording.mean, _flat(recording.covariance)
        links, statistics = (np.empty((len(rows), k)) for k in (link_size, n_statistics + m))
        for part in self._parts(len(rows), recording.progress):
            state, found, kernels = self.inner.advance_with_kernels(
                state, rows[part], shifted(describe_row, part.start), True
            )
            statistics[part, :-m], statistics[part, -m:] = found[:, :n_statistics], found[:, -m:]
            beliefs, links[part] = kernels[:, places.after], kernels[:, places.link]
            means[part], factors[part] = beliefs[:, :n], beliefs[:, n:]
        if recording.paths is not None and recording.path_rng is not None:
            draw_paths(links, means, factors, recording.paths, recording.path_rng)
            recording.paths.clip(*self.compiled.space.ends(), out=recording.paths)
        Smoothing(n).whole_interval(links, means, factors)
        del links
        recording.time[:] = rows[:, Column.END]
        self.inner.complete(recording)
        return state, statistics

    def _parts(self, n_rows: int, bar: bool) -> Iterator[slice]:
        size = _PART // (len(Statistic) + KernelLayout.of(self.compiled.n_states).link.stop) + 1
        for first in counted(range(0, n_rows, size), n_rows, bar):
            yield slice(first, first + size)


def _flat(covariances: Array) -> Array:
    """Return a view of square matrices, (K, n, n), as (K, n²)."""
    return covariances.reshape(len(covariances), covariances.shape[1] ** 2)
