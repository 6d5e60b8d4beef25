"""What a smoother adds to its filter."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._engine.layout import Column
from ..data.batches import Batch, without_measurements
from ..data.inputs import held_inputs
from ..data.tables import Table
from ..data.timeline import as_moment
from ..results.posterior import Posterior
from .base import StateEstimator
from .collectors.smoothing import Smoother, SmoothingWindow
from .collectors.windows import TimedWindow, Window
from .driver import Collector
from .fit import Fit, Origin
from .forecast_rows import Present
from .forecasting import forecast
from .policies.requested_times import RequestedTimes
from .protocol import Solver
from .recording import Recording

_KIND = "kind of smoothing"


class SmootherMixin(StateEstimator[Any]):
    """Adds a collector to each of the filter's runs, which keeps a window or the whole interval."""

    lag: Any
    point: Any
    #: The kinds of window that it may keep. The first serves a point too.
    _window_types: ClassVar[tuple[type[Window], ...]]

    @property
    def smoothed_(self) -> Posterior:
        """The state at `point`, or at the last measurement that is at least `lag` old.

        Its ``time`` says which. With neither, it is the present state.
        """
        fit = self._fitted()
        solver, smoother, now = self._solver(fit), self._checked_smoother(fit), fit.clock.time
        point = now if self.point is None else as_moment(self.point, fit.clock.calendar, "point")
        if (kept := _window_of(fit)) is not None:
            smoothed = smoother.oldest(kept.window, fit.state, float(kept.times[0]))
        elif point > now:
            present = Present(now, fit.clock.calendar, fit.last_row)
            inputs = held_inputs(solver.compiled, fit.last_row)
            smoothed = forecast(solver, fit.state, present, point - now, inputs)
        else:
            smoothed = solver.posterior(fit.state, now)
        smoothed.time = fit.clock.stamp(smoothed.time)
        return smoothed

    @abstractmethod
    def _smoother(self, solver: Any) -> Smoother:
        """Check the smoother's own settings, and set it up for the solver."""

    def _checked_smoother(self, fit: Fit[Any]) -> Smoother:
        smoother = self._smoother(self._solver(fit))
        if (kind := fit.origin.fixed[_KIND]) != smoother.kind():
            raise ValueError(
                f"The smoother was fitted for {kind}, and is now set for {smoother.kind()}. "
                "Call fit to start afresh."
            )
        return smoother

    def _fixed_settings(self, solver: Solver[Any]) -> dict[str, Any]:
        return {_KIND: self._smoother(solver).kind()}

    def _require_fixed_settings(self, fit: Fit[Any]) -> None:
        self._checked_smoother(fit)

    def _restored(self, arrays: Mapping[str, Any], origin: Origin[Any]) -> tuple[Any, Any]:
        state, memory = super()._restored(arrays, origin)
        if "window_times" in memory:
            kind, kinds = origin.fixed[_KIND], self._window_types
            window_type = next((each for each in kinds if each.saved_name() in kind), kinds[0])
            names = [name for name in memory if name.startswith("window_")]
            own = {name.removeprefix("window_"): memory.pop(name) for name in names}
            memory["window"] = TimedWindow(window_type.from_arrays(own), own["times"])
        return state, memory

    def _rows(self, fit: Fit[Any], table: Table) -> Batch:
        return self._cut(fit, super()._rows(fit, table))

    def _take_in(self, fit: Fit[Any], solver: Solver[Any], batch: Batch) -> Fit[Any]:
        return super()._take_in(fit, solver, self._cut(fit, batch))  # a plain row skips `_rows`

    def _cut(self, fit: Fit[Any], batch: Batch) -> Batch:
        if self.point is None or _window_of(fit) is not None:
            return batch
        return self._checked_smoother(fit).cut_at_point(batch)

    def _collectors(
        self, fit: Fit[Any], batch: Batch, recording: Recording | None
    ) -> list[Collector]:
        smoother, others = self._checked_smoother(fit), super()._collectors(fit, batch, None)
        if not smoother.takes_whole_interval:
            return [SmoothingWindow(smoother, _window_of(fit), batch, recording), *others]
        return [smoother.whole_interval(batch.rows, recording), *others] if recording else others

    def _at(self, fit: Fit[Any], batch: Batch, at: Any) -> tuple[Batch, list[Collector]]:
        solver = self._solver(fit)
        times, sensor = RequestedTimes.among(at, batch, solver.compiled), solver.compiled.sensor
        is_cut = np.isin(batch.rows[:, Column.END], times.whole[times.is_piece, Column.END])
        if self.gate is not None and sensor.covers_interval and is_cut.any():
            # Such a reading's interval can be cut only if the gate rejects it.
            outcome = fit.run(solver, batch, super()._collectors(fit, batch, None), False, False)[2]
            assert outcome.rejected is not None
            rows = without_measurements(batch.rows, is_cut & outcome.rejected, sensor.size)
            times = RequestedTimes.among(at, batch._replace(rows=rows), solver.compiled)
        return self._cut(fit, times.passed_through(solver.compiled)), []

    def _draws_paths(self) -> bool:
        return self.lag is None and self.point is None


def _window_of(fit: Fit[Any]) -> TimedWindow | None:
    return fit.memory.get("window") if fit.memory else None
