"""Ready models. Each function's arguments are the model's `params`.

Examples
--------
>>> import branchfilter as bf
>>> bf.catalog.double_well(depth=2.0).params["depth"]
2.0
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import stats

from .model.jumps import Jumps
from .model.model import Model
from .model.sensors import ContinuousSensor, LikelihoodSensor, SampledSensor

__all__ = [
    "benes",
    "constant_velocity",
    "coordinated_turn",
    "double_well",
    "jump_diffusion",
    "local_level",
    "lorenz63",
    "ornstein_uhlenbeck",
    "stochastic_volatility",
    "worked_example_1",
    "worked_example_2",
]


def _sigma(sigma: float) -> float:
    return sigma


def _noise(noise: float) -> float:
    return noise


def _state(x: Any) -> Any:
    return x


def worked_example_1(*, sigma: float = 0.25, noise: float = 0.1) -> Model:
    """Return the first example of Rybakov's paper on extrapolation (2015). n = m = 1.

    dX = −(2 − 2 cos 10t) X dt + sigma dW, dY = sin(20t) X dt + noise dV, X₀ ~ N(−0.5, 0.1²).
    The paper runs it to t = 1 with dt = 0.005, and forecasts that fixed time.
    """
    return Model(
        lambda t, x: -(2 - 2 * np.cos(10 * t)) * x,
        _sigma,
        stats.norm(-0.5, 0.1),
        ContinuousSensor(lambda t, x: np.sin(20 * t) * x, _noise),
        params={"sigma": sigma, "noise": noise},
        t0=0.0,
    )


def worked_example_2(*, sigma: float = 0.05, noise: float = 0.01) -> Model:
    """Return the second example of Rybakov's paper on extrapolation (2015). n = m = 1.

    dX = (10 sin 100t − 5) X dt + sigma dW, dY = X dt + noise dV, X₀ ~ N(0.2, 0.01²).
    The paper runs it to t = 1 with dt = 0.005, and forecasts min(0.25, 1 − t) ahead.
    """
    return Model(
        lambda t, x: (10 * np.sin(100 * t) - 5) * x,
        _sigma,
        stats.norm(0.2, 0.01),
        ContinuousSensor(_state, _noise),
        params={"sigma": sigma, "noise": noise},
        t0=0.0,
    )


def ornstein_uhlenbeck(
    *, rate: float = 0.5, mean: float = 0.0, sigma: float = 1.0, noise: float = 0.5
) -> Model:
    """Return dX = rate (mean − X) dt + sigma dW, dY = X dt + noise dV. n = m = 1.

    It starts in its stationary distribution.
    """
    return Model(
        lambda x, rate, mean: rate * (mean - x),
        _sigma,
        lambda rate, mean, sigma: stats.norm(mean, sigma / np.sqrt(2 * rate)),
        ContinuousSensor(_state, _noise),
        params={"rate": rate, "mean": mean, "sigma": sigma, "noise": noise},
    )


def local_level(
    *, sigma: float = 1.0, noise: float = 1.0, initial_mean: float = 0.0, initial_std: float = 10.0
) -> Model:
    """Return dX = sigma dW, sampled with normal noise of sd `noise`. n = m = 1."""
    return Model(
        0.0,
        _sigma,
        lambda initial_mean, initial_std: stats.norm(initial_mean, initial_std),
        SampledSensor(_state, _noise),
        params={
            "sigma": sigma,
            "noise": noise,
            "initial_mean": initial_mean,
            "initial_std": initial_std,
        },
        state_names=["level"],
    )


def constant_velocity(*, sigma: float = 0.5, noise: float = 1.0) -> Model:
    """Return a target in the plane whose velocity wanders by sigma dW. n = 4, m = 2.

    The state (x, vx, y, vy) starts standard normal, and the position is sampled.
    """
    return Model(
        lambda x: [x[1], 0.0, x[3], 0.0],
        lambda sigma: [0.0, sigma, 0.0, sigma],
        stats.norm(np.zeros(4), 1.0),
        SampledSensor(lambda x: x[::2], _noise),
        params={"sigma": sigma, "noise": noise},
        state_names=["x", "vx", "y", "vy"],
    )


def double_well(*, depth: float = 4.0, sigma: float = 1.0, noise: float = 0.5) -> Model:
    """Return dX = depth (X − X³) dt + sigma dW, dY = X dt + noise dV, X₀ ~ N(0, 1). n = m = 1.

    The posterior has two modes while it is unclear which well the state is in.
    """
    return Model(
        lambda x, depth: depth * (x - x**3),
        _sigma,
        stats.norm(0.0, 1.0),
        ContinuousSensor(_state, _noise),
        params={"depth": depth, "sigma": sigma, "noise": noise},
    )


def benes(*, noise: float = 1.0) -> Model:
    """Return dX = tanh X dt + dW, dY = X dt + noise dV, X₀ = 0. n = m = 1.

    It is nonlinear, yet its posterior is known in closed form (Beneš, 1981).
    """
    return Model(
        lambda x: np.tanh(x), 1.0, 0.0, ContinuousSensor(_state, _noise), params={"noise": noise}
    )


def lorenz63(
    *,
    prandtl: float = 10.0,
    rayleigh: float = 28.0,
    beta: float = 8 / 3,
    sigma: float = 2.0,
    noise: float = 2.0,
) -> Model:
    """Return Lorenz's chaotic system (1963) plus sigma dW, with x sampled. n = 3, m = 1.

    It starts near the attractor. A measurement every 0.1 suits it.
    """

    def drift(x: Any, prandtl: float, rayleigh: float, beta: float) -> list[Any]:
        a, b, c = x
        return [prandtl * (b - a), a * (rayleigh - c) - b, a * b - beta * c]

    return Model(
        drift,
        _sigma,
        stats.norm([-5.9, -5.5, 24.6], 2.0),
        SampledSensor(lambda x: x[0], _noise),
        params={
            "prandtl": prandtl,
            "rayleigh": rayleigh,
            "beta": beta,
            "sigma": sigma,
            "noise": noise,
        },
        state_names=["x", "y", "z"],
    )


def coordinated_turn(
    *,
    sigma: float = 2.0,
    turn_sigma: float = 0.005,
    range_noise: float = 50.0,
    angle_noise: float = 0.02,
) -> Model:
    """Return an aircraft that turns at a wandering rate, seen by a radar at the origin.

    n = 7: (x, vx, y, vy, z, vz, turn), in metres, seconds and radians. Each velocity wanders by
    sigma dW, and the rate of turn by turn_sigma dW. m = 3: range, azimuth and elevation. A
    measurement every second suits it.
    """

    def radar(x: Any) -> list[Any]:
        ground = np.hypot(x[0], x[2])
        return [np.hypot(ground, x[4]), np.arctan2(x[2], x[0]), np.arctan2(x[4], ground)]

    return Model(
        lambda x: [x[1], -x[6] * x[3], x[3], x[6] * x[1], x[5], 0.0, 0.0],
        lambda sigma, turn_sigma: [0.0, sigma, 0.0, sigma, 0.0, sigma, turn_sigma],
        stats.norm([1000, 0, 2650, 150, 1000, 0, 0.05], [50, 5, 50, 5, 50, 2, 0.01]),
        SampledSensor(
            radar,
            lambda range_noise, angle_noise: [range_noise, angle_noise, angle_noise],
            angles=[1],
        ),
        params={
            "sigma": sigma,
            "turn_sigma": turn_sigma,
            "range_noise": range_noise,
            "angle_noise": angle_noise,
        },
        time_unit="s",
        state_names=["x", "vx", "y", "vy", "z", "vz", "turn"],
    )


def stochastic_volatility(
    *, rate: float = 0.026, mean: float = -0.92, sigma: float = 0.17
) -> Model:
    """Return returns z ~ N(0, exp X), where dX = rate (mean − X) dt + sigma dW. n = m = 1.

    It starts in its stationary distribution. The defaults suit daily returns of a currency, in
    percent, with dt = 1.
    """
    return Model(
        lambda x, rate, mean: rate * (mean - x),
        _sigma,
        lambda rate, mean, sigma: stats.norm(mean, sigma / np.sqrt(2 * rate)),
        LikelihoodSensor(
            lambda x, z: -0.5 * (math.log(2 * math.pi) + x + z**2 * np.exp(-x)),
            sample=lambda x, normal: np.exp(x / 2) * normal,
        ),
        params={"rate": rate, "mean": mean, "sigma": sigma},
        state_names=["log_variance"],
    )


def jump_diffusion(
    *,
    rate: float = 0.5,
    sigma: float = 0.3,
    jump_rate: float = 0.5,
    jump_std: float = 2.0,
    noise: float = 0.15,
) -> Model:
    """Return dX = −rate X dt + sigma dW + jumps, dY = X dt + noise dV, X₀ ~ N(0, 1). n = m = 1.

    Jumps come at `jump_rate`, and their size is N(0, jump_std²).
    """
    return Model(
        lambda x, rate: -rate * x,
        _sigma,
        stats.norm(0.0, 1.0),
        ContinuousSensor(_state, _noise),
        jumps=Jumps(lambda jump_rate: jump_rate, lambda normal, jump_std: jump_std * normal),
        params={
            "rate": rate,
            "sigma": sigma,
            "jump_rate": jump_rate,
            "jump_std": jump_std,
            "noise": noise,
        },
    )
