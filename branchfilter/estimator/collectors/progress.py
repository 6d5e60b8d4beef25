"""Show how far a run has come."""

from __future__ import annotations

from typing import Any

from ..driver import Collector, Needs, Step

_MOST_UPDATES = 200


class Progress(Collector):
    """Moves a bar of tqdm's, whose `total` is the number of rows."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def needs(self, row: int) -> Needs:
        """Ask for steps that are short enough to move the bar smoothly."""
        return Needs(end=row + self._bar.total // _MOST_UPDATES + 1)

    def collect(self, step: Step) -> None:
        """Move the bar."""
        self._bar.update(len(step.rows))
