"""What is known of rows beside their statistics, and bears on what was foreseen there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._engine.layout import MomentColumns


class RowNotes(NamedTuple):
    """Each has a line for each of K rows. None stands for all False, or all NaN."""

    z: Array  # (K, m), as measured, before any gate
    #: (K, m): the sensor's inputs were not given, so what its tapes foresaw means nothing.
    is_blind: NDArray[np.bool_] | None = None
    rejected: NDArray[np.bool_] | None = None
    foreseen: Array | None = None  # as in `Screening`

    def picked(self, sources: Any, has_inputs: Any = False) -> RowNotes:
        """Return those of some rows. -1 is a new row, blind in the components that have inputs."""
        is_blind = np.zeros(self.z.shape, bool) if self.is_blind is None else self.is_blind
        found = []
        for own, blank in zip(
            self._replace(is_blind=is_blind), (np.nan, has_inputs, False, np.nan), strict=True
        ):
            found.append(picked := None if own is None else own[sources])
            if picked is not None:
                picked[np.less(sources, 0)] = blank
        return RowNotes._make(found)

    def foresight(self, statistics: Array) -> tuple[Array, Array, Array]:
        """Return the predicted means, their sds and the PITs, each (K, m)."""
        m = self.z.shape[1]
        found = statistics[:, MomentColumns.of(0, m).predictive].copy()
        moments = found[:, : 2 * m]
        if self.foreseen is not None:
            moments = np.where(np.isnan(moments), self.foreseen, moments)
        if self.is_blind is not None:
            moments = np.where(np.tile(self.is_blind, 2), np.nan, moments)
        return moments[:, :m], moments[:, m:], found[:, 2 * m :]
