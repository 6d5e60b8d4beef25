"""What the solvers that follow an ensemble share: how they look ahead."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from .._checks import Array
from .._engine.ensemble import Ensemble
from ..data.row_descriptions import RowDescriber
from .predictive import EnsemblePredictive, Predictive
from .protocol import Solver
from .simulator import unmeasured

#: A named tuple with an `ensemble`, and the `key` of its random streams.
Keyed = TypeVar("Keyed", bound=Any)


class TrajectorySolver(Solver[Keyed]):
    """A solver whose state is an ensemble."""

    size: int

    def aside(self, state: Keyed) -> Keyed:
        """Return the state with other random numbers than the filter will use."""
        key = state.key[0] ^ 0x5DEECE66D, state.key[1] ^ 0xB5026F5AA96619E9
        return state._replace(key=key)

    def predictive(
        self, state: Keyed, row: Array, describe_row: RowDescriber, has_noise: bool
    ) -> tuple[Keyed, Predictive]:
        """Move the ensemble through a table of one row, and read the sensor on it."""
        if self.compiled.sensor.covers_interval:
            before = state.ensemble
            if before.has_dead:  # they may lie where the model is undefined
                alive = Ensemble.of(before.states.T, before.weights)
                before = alive._replace(n_passes=before.n_passes)
            ensemble, seen = self.simulator.move(before, state.key, row, describe_row)
            state = state._replace(ensemble=ensemble)
        else:
            state = self.advance(state, unmeasured(row), describe_row, False)[0]
            ensemble, seen = state.ensemble, state.ensemble.states.T
        rng = np.random.default_rng([*state.key, ensemble.n_passes])
        return state, EnsemblePredictive(
            self.simulator, seen, ensemble.weights, row[0], describe_row(0),
            has_noise, not self.is_weighted, rng,
        )  # fmt: skip
