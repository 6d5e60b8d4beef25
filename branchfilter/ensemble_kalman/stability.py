"""Find how fast a drift acts, since an explicit step must be short beside that."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._engine.layout import shared_at_end
from .._kernels.fusion import LANES
from .._kernels.runner import Function
from ..compiler.transitions.sde.transition import JumpDiffusion
from .tapes import EnsembleKalmanPlan

_SETTLING, _COUNTED = 20, 10  # rounds of the power iteration


def fastest_rate(plan: EnsembleKalmanPlan, states: Array, row: Array) -> float:
    """Return the spectral radius of the drift's Jacobian across the trajectories, (n, M)."""
    transition, at = plan.compiled.transition, plan.compiled.evaluator()
    assert isinstance(transition, JumpDiffusion)
    drift = Function(plan.program(at, transition.drift, at.x), LANES)
    shared = shared_at_end(row)
    mean, scale = states.mean(axis=1), states.std(axis=1)
    direction, growths = np.random.default_rng(0).uniform(-1, 1, len(mean)), []
    with np.errstate(all="ignore"):
        for _ in range(_SETTLING + _COUNTED):
            sides = (mean + np.outer([1, -1], scale * direction)).clip(*plan.limits)
            up, down = drift(np.ascontiguousarray(sides.T), shared).T
            change = np.where(scale > 0, (up - down) / (2 * scale), 0.0)
            if not 0 < (growth := np.abs(change).max()) < np.inf:
                return 0.0
            direction = change / growth
            growths.append(growth)
    return float(np.exp(np.log(growths[_SETTLING:]).mean()))
