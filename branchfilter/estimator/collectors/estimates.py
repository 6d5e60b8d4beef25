"""Fill in a recording with the filter's estimates, or with something that follows from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._checks import Array
from ..._engine.layout import Column
from ...results.posterior import Posterior
from ..driver import Collector, Needs, Step
from ..protocol import Solver
from ..recording import Recording, split_moments


class Moments(Collector):
    """Keeps the means and covariances that the solver sums as it goes."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording

    def needs(self, row: int) -> Needs:
        """Ask for them."""
        return Needs(moments=True)

    def collect(self, step: Step) -> None:
        """Fill in the step's rows."""
        recording, places = self._recording, step.places
        recording.time[places] = step.rows[:, Column.END]
        recording.mean[places], recording.covariance[places] = split_moments(
            step.statistics, recording.compiled.n_states
        )


class Posteriors(Collector):
    """Keeps a whole distribution's summary. `report` gets a row's place, the row and its state."""

    def __init__(
        self, recording: Recording, report: Callable[[int, Array, Any], Posterior]
    ) -> None:
        self._recording, self._report = recording, report

    def needs(self, row: int) -> Needs:
        """Ask for one row at a time."""
        return Needs(end=row + 1)

    def collect(self, step: Step) -> None:
        """Fill in that row."""
        k = step.before.row
        self._recording.keep(k, self._report(k, step.rows[0], step.after.state))


def filtered(solver: Solver[Any], recording: Recording) -> Collector:
    """Return the collector of the filter's own estimates."""
    if not recording.needs_posteriors():
        return Moments(recording)
    return Posteriors(recording, lambda k, row, state: solver.posterior(state, row[Column.END]))
