"""A posterior that is known by a sample, which may be far smaller than the state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from .._checks import Array, require_memory
from .._engine.ensemble import Ensemble
from .._threads import cached_property
from ..model.state_space import StateSpace
from .circle import laid_out
from .ensemble import EnsemblePosterior

#: Fewer trajectories than this for each component cannot show a peak better than their mean does.
_FEWEST_FOR_PEAKS = 50


class SamplePosterior(EnsemblePosterior):
    """The `Posterior` of `EnsembleKalmanFilter`: M states, (n, M), of equal weight.

    The truth is as likely to lie in each of the M + 1 gaps that they leave. So the kth lowest is
    the quantile k / (M + 1), and the two outer gaps get normal tails.
    """

    def __init__(self, time: Any, states: Array, space: StateSpace) -> None:
        states, self.mean = laid_out(states, space.angles)
        self.time, self.state_names = time, list(space.names)
        self._angles, self._limits = space.angles, space.limits
        self._ensemble = Ensemble.unweighted(states)
        self._factor = (states - self.mean[:, None]) / math.sqrt(states.shape[1] - 1)

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        """Return the covariance, of shape (n, n), which is made when it is first asked for."""
        n = len(self.mean)
        require_memory(n * n, f"The covariance of {n:,} components", "Use std.")
        return self._factor @ self._factor.T

    @property
    def std(self) -> Array:
        """The standard deviation of each component, of shape (n,)."""
        return np.sqrt(np.einsum("ik,ik->i", self._factor, self._factor))

    def _mode(self) -> Array:
        is_few = self._ensemble.size < _FEWEST_FOR_PEAKS * len(self.mean)
        return self.mean if is_few else super()._mode()

    def _scores(self) -> Array:
        """Return the normal score of each rank, (M,)."""
        size = self._ensemble.size
        return np.asarray(special.ndtri(np.arange(1, size + 1) / (size + 1)))

    def _ends(self, position: int) -> tuple[float, float]:
        if position in self._angles:
            return self.mean[position] - math.pi, self.mean[position] + math.pi
        return self._limits.get(position, (-math.inf, math.inf))

    def _quantile(self, levels: Array) -> Array:
        values, scores, std = np.sort(self._ensemble.states, axis=0), self._scores(), self.std
        wanted = special.ndtri(levels)[..., None]
        inside = wanted.clip(scores[0], scores[-1])
        ranks = np.interp(inside, scores, np.arange(len(scores)))
        below = np.minimum(ranks[..., 0].astype(int), len(scores) - 2)
        found = values[below] + (ranks - below[..., None]) * (values[below + 1] - values[below])
        found += np.where(std > 0, wanted - inside, 0.0) * std
        for i in (*self._angles, *self._limits):
            found[..., i] = found[..., i].clip(*self._ends(i))
        return np.asarray(found)

    def _cdf(self, points: Array, position: int) -> Array:
        values = np.sort(self._ensemble.states[:, position])
        if not (std := math.sqrt(self._factor[position] @ self._factor[position])):
            return np.asarray(np.heaviside(points - values[0], 1))[()]
        inside, (low, high) = np.clip(points, values[0], values[-1]), self._ends(position)
        found = special.ndtr(np.interp(inside, values, self._scores()) + (points - inside) / std)
        return np.where(points < low, 0.0, np.where(points >= high, 1.0, found))[()]
