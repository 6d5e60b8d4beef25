"""A posterior that is a weighted ensemble."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from .._engine.ensemble import Ensemble
from .._threads import cached_property
from ..model.state_space import StateSpace, wrap_angle
from . import peaks
from .kernel_density import Axis, Marginal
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

    @classmethod
    def with_moments(
        cls, time: Any, draws: Ensemble, mean: Array, covariance: Array, space: StateSpace
    ) -> EnsemblePosterior:
        """Return the distribution of some draws, whose moments are known better than they tell."""
        storage = draws.storage.copy()
        for i in space.angles:  # onto the turn of that mean
            storage[i] = mean[i] + wrap_angle(storage[i] - mean[i])
        return cls(
            time, draws._replace(storage=storage, moments=np.append(mean, covariance)), space
        )

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "_marginals"}
        return kept | {"_ensemble": self._ensemble._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state["_ensemble"]
        fields = saved if isinstance(saved, dict) else saved._asdict()  # as in format version 1
        vars(self).update(state, _ensemble=Ensemble(*fields.values()))  # their names have changed

    @cached_property
    def _marginals(self) -> dict[int, Marginal]:
        """Return the densities that have been fitted so far."""
        return {}

    def _axis(self, position: int) -> Axis:
        low, high = self._limits.get(position, (-np.inf, np.inf))
        return Axis(low, high, position in self._angles)

    def _mode(self) -> Array:
        return peaks.mode(*self._points(), [self._axis(i) for i in range(len(self.mean))])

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
        if position not in self._marginals:
            states, weights = self._points()
            self._marginals[position] = Marginal(states[:, position], weights, self._axis(position))
        return self._marginals[position](points)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        states, weights = self._points()
        return states[rng.choice(len(weights), size, p=weights / weights.sum())]
