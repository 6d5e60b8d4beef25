"""Take in one measurement: shift the trajectories, inflate their spread, and check the fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._checks import Array
from .._engine.ensemble import Ensemble
from .._engine.errors import DivergedError, EngineError
from ..model.state_space import wrap_angle
from ..results.circle import laid_out
from . import _update, inflation
from .cusum import Cusum
from .localization import Localization
from .prediction import Prediction
from .state import EnsembleKalmanState
from .tapes import EnsembleKalmanPlan
from .underdispersion import narrowed

#: With so many trajectories for each direction, they are mixed after each measurement. Left alone,
#: a square-root update lets a few stray and carry the whole variance (Sakov and Oke, 2008). A
#: smaller ensemble keeps track better without mixing.
_ROOMY = 4


class NoNoiseError(EngineError):
    """A measured component has no noise of its own. The argument is its position."""


class Correction(NamedTuple):
    """What a measurement leaves, and how it was predicted."""

    state: EnsembleKalmanState
    log_likelihood: float
    pit: Array
    distance: float  # as in `layout.Statistic.DISTANCE`
    alarm: int  # as in `Cusum`


class Corrector:
    """The update, set up for one model."""

    def __init__(self, plan: EnsembleKalmanPlan, factor: Any, localization: Any) -> None:
        compiled = plan.compiled
        self.factor = inflation.fixed_factor(factor)
        self.localization = Localization(localization, compiled)
        self._diagonal = plan.sensor().diagonal
        self._angles = list(compiled.sensor.angles)
        self._limits = [end[:, None] for end in plan.limits] if compiled.space.limits else None
        # Mixing makes every distribution more normal, which one that is confined cannot be.
        self._may_mix = not (compiled.space.limits or compiled.space.angles)

    @np.errstate(all="ignore")  # what is not finite is reported at the end
    def correct(self, state: EnsembleKalmanState, prediction: Prediction, z: Array) -> Correction:
        """Return the state after the measurement z. `prediction` is used up."""
        n, size = state.states.shape
        local, is_measured = self.localization, ~np.isnan(z)
        spread, means = self._centred(state.states, prediction.signals, np.where(is_measured, z, 0))
        before = _variances(spread)
        total = np.where(is_measured, before[n:] + prediction.noise[self._diagonal], np.nan)
        scores = -means[n:] / np.sqrt(total)
        cusum = Cusum(state.history, len(z))
        cusum.weigh_each(scores, before[n:] / total)

        log_scale, singular = _update.whiten(
            spread[n:], means[n:], prediction.noise, self._diagonal, is_measured
        )
        if singular >= 0:
            raise NoNoiseError(singular)
        misses, crowding = -means[n:], local.dimensions / size
        shares = inflation.relaxation(state.adjustment, crowding)
        # Along the measured directions, which keeps any sum of components that is known. With
        # localisation no such sum is kept anyway, and each component by itself does better.
        along = shares.mean() if self.factor is None and local.reach is None else 0.0
        log_density, innovations = _update.condition(spread, means, is_measured, local.reach, along)
        if size <= local.dimensions.max():
            cusum.weigh_together(innovations[is_measured])

        after, adjustment = _variances(spread), state.adjustment
        if self.factor is not None:
            spread[:n][local.summed(is_measured.astype(float)) > 0] *= self.factor
        else:
            if local.reach is not None:
                spread[:n] *= inflation.widening(shares, before[:n], after[:n])[:, None]
            left = -means[n:]
            gradient = local.summed((misses - left) * left - after[n:])
            evidence = gradient / (1 + local.summed(after[n:]))
            adjustment = inflation.adjusted(adjustment, crowding, evidence, size)
        expected = local.summed(np.where(is_measured, after[n:], 0)) / (size - 1)
        expected *= 1 - along
        underdispersion = narrowed(
            state.underdispersion, expected, before[:n], after[:n], _variances(spread[:n])
        )
        ensemble = self._rebuilt(state, spread[:n], means[:n])
        if not (
            np.isfinite(ensemble.storage).all() and np.isfinite(adjustment.sum() + log_density)
        ):
            raise DivergedError
        state = EnsembleKalmanState(ensemble, state.key, adjustment, cusum.history, underdispersion)
        pit = _pit(scores, before[n:] / total, size)
        return Correction(
            state, log_density - log_scale, pit, float(innovations @ innovations), cusum.alarm
        )

    def _centred(self, states: Array, signals: Array, z: Array) -> tuple[Array, Array]:
        """Return the spread and the means of the state, followed by the signals less z."""
        if self._angles:
            signals = laid_out(signals, self._angles)[0]
        spread = np.concatenate([states, signals])
        means = _update.centre(spread)
        offsets = means[len(states) :]
        offsets -= z
        if self._angles:
            offsets[self._angles] = wrap_angle(offsets[self._angles])
        return spread, means

    def _rebuilt(self, state: EnsembleKalmanState, spread: Array, means: Array) -> Ensemble:
        old = state.ensemble
        if self._may_mix and old.size > _ROOMY * self.localization.dimensions.max():
            rng = np.random.default_rng([*state.key, old.n_passes])
            _update.mix(spread, rng.permutation(np.arange(old.size, dtype=np.intp)))
        spread += means[:, None]
        if self._limits:
            spread.clip(*self._limits, out=spread)
        return Ensemble.unweighted(spread, old.step_hint, old.n_passes)


def _pit(scores: Array, shares: Array, size: int) -> Array:
    """Allow for the share of each variance that is a sample's, as Welch and Satterthwaite do."""
    freedom = (size - 1) / np.maximum(shares, 1e-4) ** 2
    return np.asarray(special.stdtr(freedom, scores / np.sqrt(1 + shares / size)))


def _variances(spread: Array) -> Array:
    return np.asarray(np.einsum("ik,ik->i", spread, spread) / (spread.shape[1] - 1))
