"""Notice when the measurements contradict the ensemble.

Each component has CUSUMs as in the Kalman filter. An ensemble too small to span the state can also
be wrong in directions where it has no spread at all. That shows only faintly in each component, so
one more cumulative sum (Page, 1954) pools them.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from ..results.thresholds import POOLED_CUSUM
from . import _update

#: The pooled sum tests for innovations that are so many times as wide as was predicted.
_WIDER = 2.0
#: So that one faulty component, or three faulty rows, cannot raise the alarm.
_WILDEST_SCORE, _MOST_A_ROW = 3.0, POOLED_CUSUM / 3.5


class Cusum:
    """The evidence of lost track for m components. It works on a copy of the `history`."""

    def __init__(self, history: Array, m: int) -> None:
        self.history, self._m = np.zeros(3 + 3 * m), m
        # A history of another size is that of another sensor, from before `set_params`.
        if len(history) == len(self.history):
            self.history[:] = history
        #: 0, or 1 + a component that shows the filter lost, or 1 + m if they do so together.
        self.alarm = 0

    def weigh_each(self, scores: Array, shares: Array) -> None:
        """Take in each standardised miss, and the share of its variance that is the state's."""
        self.alarm = _update.update_cusum(self.history[:-1], scores, shares)

    def weigh_together(self, innovations: Array) -> None:
        """Take in each measured component's standardised miss, given those before it."""
        squares = np.minimum(innovations**2, _WILDEST_SCORE**2)
        evidence = np.sum(0.5 * (1 - _WIDER**-2) * squares - math.log(_WIDER))
        self.history[-1] = max(self.history[-1] + min(evidence, _MOST_A_ROW), 0)
        if self.history[-1] > POOLED_CUSUM:
            self.history[-1], self.alarm = 0, self.alarm or 1 + self._m
