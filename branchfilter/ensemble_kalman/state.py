"""What the ensemble Kalman filter carries from row to row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Key
from .._engine.ensemble import Ensemble


class EnsembleKalmanState(NamedTuple):
    """Trajectories of equal weight, and what the measurements have said about their spread."""

    ensemble: Ensemble  # with no moments
    key: Key
    adjustment: Array  # (n,), of the automatic inflation
    history: Array  # the evidence of lost track; see `Cusum`
    underdispersion: Array  # (n,); see `underdispersion.py`

    @property
    def states(self) -> Array:
        """The trajectories, (n, M). Do not write to them."""
        return self.ensemble.states.T

    def to_arrays(self) -> dict[str, Any]:
        """Return the state as named arrays."""
        return {
            "states": self.states,
            "sweeps": np.asarray(self.ensemble.n_passes),
            "step_hint": np.asarray(self.ensemble.step_hint),
            "inflation": self.adjustment,
            "history": self.history,
            "erosion": self.underdispersion,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], key: Key) -> EnsembleKalmanState:
        """Return the state that gave the arrays."""
        if arrays["states"].shape[1] < 2:
            raise ValueError("it has fewer than two trajectories")
        ensemble = Ensemble.unweighted(
            arrays["states"], arrays["step_hint"].item(), arrays["sweeps"].item()
        )
        others = (np.asarray(arrays[k], float) for k in ("inflation", "history", "erosion"))
        return cls(ensemble, key, *others)
