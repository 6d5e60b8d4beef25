"""A posterior that is a weighted ensemble."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from .._engine.ensemble import Ensemble
from ..model.state_space import StateSpace
from . import kernel_density
from .posterior import Posterior


class EnsemblePosterior(Posterior):
    """The `Posterior` of the branching estimators."""

    def __init__(self, time: Any, ensemble: Ensemble, space: StateSpace) -> None:
        n = len(space.names)
        super().__init__(
            time, ensemble.moments[:n], ensemble.moments[n:].reshape(n, n), space.names
        )
        self._angles, self._limits = space.angles, space.limits
        self._ensemble = ensemble

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ensemble": self._ensemble._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state["_ensemble"]
        fields = saved if isinstance(saved, dict) else saved._asdict()  # as in format version 1
        vars(self).update(state, _ensemble=Ensemble(**fields))

    def mode(self) -> Array:
        """Return the highest peak of a kernel estimate of the joint density, of shape (n,)."""
        states, weights = self._points()
        varies = [not self._is_known(i) for i in range(len(self.mean))]
        peak = self.mean.copy()
        if any(varies):
            peak[varies] = kernel_density.mode(states[:, varies], weights)
        return peak

    def _points(self) -> tuple[Array, Array]:
        states, weights = self._ensemble.states, self._ensemble.weights
        return (states, weights) if weights.all() else (states[weights > 0], weights[weights > 0])

    def _sorted(self, position: int) -> tuple[Array, Array]:
        states, weights = self._points()
        order = states[:, position].argsort()
        return states[order, position], weights[order]

    def _quantile(self, levels: Array) -> Array:
        states, weights = self._points()
        return np.quantile(states, levels, axis=0, weights=weights, method="inverted_cdf")

    def _cdf(self, points: Array, position: int) -> Array:
        values, weights = self._sorted(position)
        below = np.concatenate([[0.0], np.cumsum(weights)])
        found = below[np.searchsorted(values, points, side="right")] / below[-1]
        return np.where(np.isnan(points), np.nan, found)[()]

    def _density(self, points: Array, position: int) -> Array:
        return kernel_density.density(*self._sorted(position), points)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        states, weights = self._points()
        return states[rng.choice(len(weights), size, p=weights / weights.sum())]
