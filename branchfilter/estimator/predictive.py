"""The predictive distribution of a coming measurement, or of its signal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from .._checks import Array, require_memory
from .._engine.ensemble import Ensemble
from .._threads import cached_property
from ..compiler.sensors.noisy_signal import NoisySignal
from ..model.state_space import StateSpace
from ..results.circle import wrapped
from ..results.ensemble import EnsemblePosterior
from ..results.gaussian import GaussianPosterior
from ..results.posterior import Posterior
from ..results.sample import SamplePosterior
from .simulator import Simulator

#: A small ensemble draws several measurements from each trajectory, to have so many in all.
_FEWEST_DRAWS = 10_000
#: No more numbers than this are drawn for that, or to measure a tail.
_MOST_NUMBERS = 2_000_000
#: A tail is measured by as many draws as would put this many in it.
_DRAWS_IN_TAIL = 30


class Predictive(ABC):
    """Its `spread` is its covariance, (m, m), or a finite substitute where that is infinite."""

    mean: Array
    spread: Array
    angles: list[int]

    @property
    def covariance(self) -> Array:
        """The covariance, (m, m)."""
        return self.spread

    @property
    def std(self) -> Array:
        """The standard deviations, (m,)."""
        return np.sqrt(self.covariance.diagonal())

    @abstractmethod
    def posterior(self, time: Any, names: list[Any]) -> Posterior:
        """Return the whole distribution."""

    def is_beyond(self, z: Array, level: float) -> bool:
        """Return whether the chance of a measurement as far out as z is below the level."""
        distance = self._distances(z[:, None], ~np.isnan(z))[0]
        return bool(special.chdtrc(np.count_nonzero(~np.isnan(z)), distance) < level)

    def _distances(self, values: Array, is_measured: Any) -> Array:
        """Return the squared Mahalanobis distances of values, (m, N), in these components."""
        misses = wrapped(values.T - self.mean, self.angles)[:, is_measured].clip(-1e100, 1e100)
        spread = self.spread[np.ix_(is_measured, is_measured)]
        # What is known exactly may still be missed by rounding.
        scales = np.sqrt(spread.diagonal()) + 1e-9 * np.abs(self.mean[is_measured]) + 1e-40
        variances, axes = np.linalg.eigh(spread / np.outer(scales, scales))
        floor = np.where(spread.diagonal().any(), 1e-14, 1.0)
        return np.asarray((misses / scales @ axes) ** 2 @ (1 / np.maximum(variances, floor)))

    def _space(self, names: list[Any]) -> StateSpace:
        return StateSpace(names, tuple(self.angles), {})


class NormalPredictive(Predictive):
    """A Kalman filter's."""

    def __init__(self, mean: Array, factor: Array, angles: list[int]) -> None:
        self.mean, self.spread, self.angles = wrapped(mean, angles), factor @ factor.T, angles

    def posterior(self, time: Any, names: list[Any]) -> Posterior:
        """Return the normal distribution."""
        return GaussianPosterior(time, self.mean, self.spread, self._space(names))


class EnsemblePredictive(Predictive):
    """An ensemble's. If it is a plain sample, its spread is over M - 1."""

    def __init__(
        self,
        simulator: Simulator,
        seen: Array,
        weights: Array,
        row: Array,
        place: str,
        has_noise: bool,
        is_sample: bool,
        rng: np.random.Generator,
    ) -> None:
        sensor, is_alive = simulator.compiled.sensor, weights > 0
        self._simulator, self._row, self._place, self._rng = simulator, row, place, rng
        self._seen, self._weights = seen[:, is_alive], weights[is_alive] / weights.sum()
        self._has_noise, self._is_sample, self.angles = has_noise, is_sample, list(sensor.angles)
        m, self._is_variance_finite = sensor.size, True
        require_memory(4 * m * m, f"The covariance of {m:,} measured components", "Measure fewer.")
        is_known = isinstance(sensor, NoisySignal)
        moments = (self._signals if is_known else self._measurements).moments
        self.mean, self.spread = moments[:m], moments[m:].reshape(m, m).copy()
        if is_sample:
            self.spread *= len(weights) / (len(weights) - 1)
        if has_noise and isinstance(sensor, NoisySignal):
            noise = simulator.noise(self._seen, self._weights, row, place)
            self.spread += sensor.variance_over_scale * noise
            self._is_variance_finite = sensor.df is None or sensor.df > 2
            for i in self.angles:
                self.spread[i, i] = min(self.spread[i, i], np.pi**2 / 3)

    @property
    def covariance(self) -> Array:
        """The covariance, (m, m). Student-t noise with df ≤ 2 has an infinite variance."""
        covariance = self.spread.copy()
        if not self._is_variance_finite:
            on_line = np.setdiff1d(np.arange(len(self.mean)), self.angles)
            covariance[on_line, on_line] = np.inf
        return covariance

    def posterior(self, time: Any, names: list[Any]) -> Posterior:
        """Return the distribution of draws, with moments that owe nothing to the noise's draws."""
        if self._is_sample and not self._has_noise:
            return SamplePosterior(time, self._signals.states.T, self._space(names))
        ensemble = self._measurements if self._has_noise else self._signals
        return EnsemblePosterior.with_moments(
            time, ensemble, self.mean, self.covariance, self._space(names)
        )

    def is_beyond(self, z: Array, level: float) -> bool:
        """Return whether both a normal distribution and draws of the measurement say so.

        The draws see heavy tails, and the normal sees past the edge of a small ensemble.
        """
        if not super().is_beyond(z, level):
            return False
        is_measured = ~np.isnan(z)
        if not (self._simulator.compiled.sensor.other_noise or self._simulator.noise_varies):
            # Such noise is no wider than the whole spread, which bounds how far it can carry.
            signals = np.column_stack([z, self._signals.states.T])
            reaches = np.sqrt(self._distances(signals, is_measured))
            if reaches[0] > reaches[1:].max() + np.sqrt(special.chdtri(is_measured.sum(), level)):
                return True
        values, weights = self._draws(_DRAWS_IN_TAIL / level)
        distances = self._distances(np.column_stack([z, values]), is_measured)
        return bool(weights @ (distances[1:] >= distances[0]) < level)

    @cached_property
    def _signals(self) -> Ensemble:
        signals = self._simulator.signals(self._seen, self._row, self._place)
        return Ensemble.of(signals, self._weights, self.angles)

    @cached_property
    def _measurements(self) -> Ensemble:
        return Ensemble.of(*self._draws(_FEWEST_DRAWS), self.angles)

    def _draws(self, count: float) -> tuple[Array, Array]:
        """Return about so many measurements, (m, N), and their weights."""
        most = _MOST_NUMBERS / (self._simulator.compiled.sensor.size + len(self._seen))
        copies = max(round(min(count, most) / len(self._weights)), 1)
        seen = np.tile(self._seen, copies)
        values = self._simulator.measurements(seen, self._row, self._place, self._rng)
        return values, np.tile(self._weights / copies, copies)
