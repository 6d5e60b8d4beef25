"""Move the trajectories through a row, and find what each predicts for its measurement."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import Array, Key
from .._core import Engine
from .._engine.ensemble import Ensemble
from .._engine.errors import NotFiniteError
from .._engine.layout import Column
from .._engine.tapes import RuleOptions
from .._kernels.runner import Function
from ..tape.listing import Listing
from .tapes import LANES, EnsembleKalmanPlan, shared_at_end


class Prediction(NamedTuple):
    """A measurement as the ensemble foresees it. Components that were not measured are zero."""

    signals: Array  # (m, M)
    noise: Array  # the mean covariance, as `whiten` takes it


class Predictor:
    """The compiled engine and the sensor's tapes. It serves one caller at a time."""

    row = 0  # it takes one at a time

    def __init__(self, plan: EnsembleKalmanPlan, n_threads: int, follows_openmp: bool) -> None:
        options = RuleOptions("unweighed", sums_moments=False)
        self._engine = Engine(plan, options, n_threads, follows_openmp)
        self._tapes = tapes = plan.sensor()
        self._signal = Function(tapes.signal, plan.block)
        self._noise = Function(tapes.noise, plan.block if tapes.noise_varies else LANES)
        rows, columns = tapes.components
        self._places = tapes.diagonal[rows] - (rows - columns)

    def start(self, states: Array) -> Ensemble:
        """Return the ensemble of the given states, (M, n)."""
        return self._engine.start(states)

    def move(
        self, ensemble: Ensemble, key: Key, rows: Array
    ) -> tuple[Ensemble, Array, Prediction | None]:
        """Return the ensemble after a table of one row, its statistics, and any prediction."""
        ensemble, statistics, integrals = self._engine.move(ensemble, key, rows)
        row, tapes = rows[0], self._tapes
        if not row[Column.MEASURED]:
            return ensemble, statistics[0], None
        seen = np.concatenate([ensemble.states.T, integrals])
        shared = shared_at_end(row)
        is_hole = np.isnan(row[-len(tapes.diagonal) :])
        signals = self._signal(seen, shared)
        entries = self._noise(seen if tapes.noise_varies else seen[:, :1], shared)
        signals[is_hole], entries[is_hole[tapes.components].any(axis=0)] = 0, 0
        _require_finite(signals, tapes.signal, shared, seen)
        _require_finite(entries, tapes.noise, shared, seen)
        noise = np.zeros(tapes.diagonal[-1] + 1)
        noise[self._places] = entries.sum(axis=1) / entries.shape[1]
        return ensemble, statistics[0], Prediction(signals, noise)


def _require_finite(outputs: Array, listing: Listing, shared: list[float], rows: Array) -> None:
    if not (is_finite := np.isfinite(outputs)).all():
        values = [*shared, *rows[:, is_finite.all(axis=0).argmin()].tolist()]
        leaves = [*listing.shared, *listing.rows]
        raise NotFiniteError(listing, dict(zip(leaves, values, strict=True)))
