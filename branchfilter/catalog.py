"""Ready models. Each function's numbers are the model's `params`, unless they set a size.

Each but `linear` also takes `initial`, a distribution or a known state, in place of the start that
it names.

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
from numpy.typing import ArrayLike
from scipy import stats

from ._checks import Array, positive_integer, positive_number
from ._linalg import principal_factor
from .model.discrete import DiscreteModel
from .model.jumps import Jumps
from .model.model import Model
from .model.sensors import ContinuousSensor, LikelihoodSensor, SampledSensor

__all__ = [
    "benes",
    "constant_velocity",
    "coordinated_turn",
    "double_well",
    "jump_diffusion",
    "linear",
    "local_level",
    "lorenz63",
    "lorenz96",
    "nonlinear_growth",
    "ornstein_uhlenbeck",
    "seasonal_trend",
    "sir",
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


def _start(given: Any, default: Any) -> Any:
    return default if given is None else given


def worked_example_1(*, sigma: float = 0.25, noise: float = 0.1, initial: Any = None) -> Model:
    """Return the first example of Rybakov's paper on extrapolation (2015). n = m = 1.

    dX = −(2 − 2 cos 10t) X dt + sigma dW, dY = sin(20t) X dt + noise dV, X₀ ~ N(−0.5, 0.1²).
    The paper runs it to t = 1 with dt = 0.005, and forecasts that fixed time.
    """
    return Model(
        lambda t, x: -(2 - 2 * np.cos(10 * t)) * x,
        _sigma,
        _start(initial, stats.norm(-0.5, 0.1)),
        ContinuousSensor(lambda t, x: np.sin(20 * t) * x, _noise),
        params={"sigma": sigma, "noise": noise},
        t0=0.0,
    )


def worked_example_2(*, sigma: float = 0.05, noise: float = 0.01, initial: Any = None) -> Model:
    """Return the second example of Rybakov's paper on extrapolation (2015). n = m = 1.

    dX = (10 sin 100t − 5) X dt + sigma dW, dY = X dt + noise dV, X₀ ~ N(0.2, 0.01²).
    The paper runs it to t = 1 with dt = 0.005, and forecasts min(0.25, 1 − t) ahead.
    """
    return Model(
        lambda t, x: (10 * np.sin(100 * t) - 5) * x,
        _sigma,
        _start(initial, stats.norm(0.2, 0.01)),
        ContinuousSensor(_state, _noise),
        params={"sigma": sigma, "noise": noise},
        t0=0.0,
    )


def ornstein_uhlenbeck(
    *,
    rate: float = 0.5,
    mean: float = 0.0,
    sigma: float = 1.0,
    noise: float = 0.5,
    initial: Any = None,
) -> Model:
    """Return dX = rate (mean − X) dt + sigma dW, dY = X dt + noise dV. n = m = 1.

    It starts in its stationary distribution.
    """
    return Model(
        lambda x, rate, mean: rate * (mean - x),
        _sigma,
        _start(initial, lambda rate, mean, sigma: stats.norm(mean, sigma / np.sqrt(2 * rate))),
        ContinuousSensor(_state, _noise),
        params={"rate": rate, "mean": mean, "sigma": sigma, "noise": noise},
    )


def local_level(
    *,
    sigma: float = 1.0,
    noise: float = 1.0,
    initial_mean: float = 0.0,
    initial_std: float = 10.0,
    initial: Any = None,
) -> Model:
    """Return dX = sigma dW, sampled with normal noise of sd `noise`. n = m = 1."""
    return Model(
        0.0,
        _sigma,
        _start(initial, lambda initial_mean, initial_std: stats.norm(initial_mean, initial_std)),
        SampledSensor(_state, _noise),
        params={
            "sigma": sigma,
            "noise": noise,
            "initial_mean": initial_mean,
            "initial_std": initial_std,
        },
        state_names=["level"],
    )


def constant_velocity(*, sigma: float = 0.5, noise: float = 1.0, initial: Any = None) -> Model:
    """Return a target in the plane whose velocity wanders by sigma dW. n = 4, m = 2.

    The state (x, vx, y, vy) starts standard normal, and the position is sampled.
    """
    return Model(
        lambda x: [x[1], 0.0, x[3], 0.0],
        lambda sigma: [0.0, sigma, 0.0, sigma],
        _start(initial, stats.norm(np.zeros(4), 1.0)),
        SampledSensor(lambda x: x[::2], _noise),
        params={"sigma": sigma, "noise": noise},
        state_names=["x", "vx", "y", "vy"],
    )


def double_well(
    *, depth: float = 4.0, sigma: float = 1.0, noise: float = 0.5, initial: Any = None
) -> Model:
    """Return dX = depth (X − X³) dt + sigma dW, dY = X dt + noise dV, X₀ ~ N(0, 1). n = m = 1.

    The posterior has two modes while it is unclear which well the state is in.
    """
    return Model(
        lambda x, depth: depth * (x - x**3),
        _sigma,
        _start(initial, stats.norm(0.0, 1.0)),
        ContinuousSensor(_state, _noise),
        params={"depth": depth, "sigma": sigma, "noise": noise},
    )


def benes(*, noise: float = 1.0, initial: Any = None) -> Model:
    """Return dX = tanh X dt + dW, dY = X dt + noise dV, X₀ = 0. n = m = 1.

    It is nonlinear, yet its posterior is known in closed form (Beneš, 1981).
    """
    return Model(
        lambda x: np.tanh(x),
        1.0,
        _start(initial, 0.0),
        ContinuousSensor(_state, _noise),
        params={"noise": noise},
    )


def lorenz63(
    *,
    prandtl: float = 10.0,
    rayleigh: float = 28.0,
    beta: float = 8 / 3,
    sigma: float = 2.0,
    noise: float = 2.0,
    initial: Any = None,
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
        _start(initial, stats.norm([-5.9, -5.5, 24.6], 2.0)),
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
    initial: Any = None,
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
        _start(
            initial, stats.norm([1000, 0, 2650, 150, 1000, 0, 0.05], [50, 5, 50, 5, 50, 2, 0.01])
        ),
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
    *, rate: float = 0.026, mean: float = -0.92, sigma: float = 0.17, initial: Any = None
) -> Model:
    """Return returns z ~ N(0, exp X), where dX = rate (mean − X) dt + sigma dW. n = m = 1.

    It starts in its stationary distribution. The defaults suit daily returns of a currency, in
    percent, with dt = 1.
    """
    return Model(
        lambda x, rate, mean: rate * (mean - x),
        _sigma,
        _start(initial, lambda rate, mean, sigma: stats.norm(mean, sigma / np.sqrt(2 * rate))),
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
    initial: Any = None,
) -> Model:
    """Return dX = −rate X dt + sigma dW + jumps, dY = X dt + noise dV, X₀ ~ N(0, 1). n = m = 1.

    Jumps come at `jump_rate`, and their size is N(0, jump_std²).
    """
    return Model(
        lambda x, rate: -rate * x,
        _sigma,
        _start(initial, stats.norm(0.0, 1.0)),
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


def seasonal_trend(
    *,
    period: float = 12.0,
    n_harmonics: int = 2,
    level_sigma: float = 0.1,
    slope_sigma: float = 0.01,
    season_sigma: float = 0.05,
    noise: float = 1.0,
    initial: Any = None,
) -> Model:
    """Return a level with a slope, plus seasons, all of which wander. n = 2 + 2 n_harmonics, m = 1.

    The seasons are waves of the `period`, half of it, and so on (Harvey, 1989). Each is a point
    (cos, sin) that turns. The sensor samples the level plus each cos. Time is continuous, so rows
    may be uneven, and the period need be no whole number of them. Every component starts as
    N(0, 1000²), which suits a Kalman estimator; an ensemble needs a narrower `initial`.
    """
    harmonics = range(1, positive_integer(n_harmonics, "n_harmonics") + 1)

    def drift(x: Any, period: float) -> list[Any]:
        turn = 2 * np.pi / positive_number(period, "period")
        waves = [(k * turn * x[2 * k + 1], -k * turn * x[2 * k]) for k in harmonics]
        return [x[1], 0.0, *(rate for wave in waves for rate in wave)]

    return Model(
        drift,
        lambda level_sigma, slope_sigma, season_sigma: [
            level_sigma,
            slope_sigma,
            *[season_sigma] * (2 * len(harmonics)),
        ],
        _start(initial, stats.norm(np.zeros(2 + 2 * len(harmonics)), 1000.0)),
        SampledSensor(lambda x: x[::2].sum(), _noise),
        params={
            "period": period,
            "level_sigma": level_sigma,
            "slope_sigma": slope_sigma,
            "season_sigma": season_sigma,
            "noise": noise,
        },
        state_names=[
            "level",
            "slope",
            *(f"{part}{k}" for k in harmonics for part in ("cos", "sin")),
        ],
    )


def lorenz96(
    *,
    n: int = 40,
    forcing: float = 8.0,
    sigma: float = 0.5,
    noise: float = 1.0,
    initial: Any = None,
) -> Model:
    """Return Lorenz's ring (1996) of n ≥ 4 components, each of which is sampled. m = n.

    dXᵢ = ((Xᵢ₊₁ − Xᵢ₋₂) Xᵢ₋₁ − Xᵢ + forcing) dt + sigma dWᵢ, Xᵢ(0) ~ N(2, 1). A measurement every
    0.05 suits it. Beyond some ten components, it takes `EnsembleKalmanFilter` or `KalmanFilter`.
    """
    if positive_integer(n, "n") < 4:
        raise ValueError(f"n must be at least 4; got {n}.")
    return Model(
        lambda x, forcing: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing,
        _sigma,
        _start(initial, stats.norm(np.full(int(n), 2.0), 1.0)),
        SampledSensor(_state, _noise),
        params={"forcing": forcing, "sigma": sigma, "noise": noise},
    )


def linear(
    F: ArrayLike, Q: ArrayLike, H: ArrayLike, R: ArrayLike, mean: ArrayLike, covariance: ArrayLike
) -> DiscreteModel:
    """Return x ← F x + w, z = H x + v, with w ~ N(0, Q) and v ~ N(0, R), as in filterpy.

    The first row is at the start: it is taken in before any step.

    Parameters
    ----------
    F, Q : array of shape (n, n)
    H : array of shape (m, n)
    R : array of shape (m, m)
        Like `Q`, a covariance. Either may be singular, and a number means so many identities.
    mean : array of shape (n,) or (n, 1)
    covariance : array of shape (n, n)
        Those two are the start.
    """
    given = {"F": F, "Q": Q, "H": H, "R": R, "mean": mean, "covariance": covariance}
    params = {name: np.array(value, dtype=float) for name, value in given.items()}
    n, m = params["mean"].size, len(np.atleast_2d(params["H"]))
    for name, shape in {"F": (n, n), "H": (m, n)}.items():
        if np.atleast_2d(params[name]).shape != shape:
            raise ValueError(
                f"{name} has shape {params[name].shape}, and {shape} was expected, since mean has "
                f"{n} component{'s' * (n > 1)}."
            )
    for name, size in {"Q": n, "R": m, "covariance": n}.items():
        _factor(params[name], size, name)

    def start(mean: Any, covariance: Any) -> Any:
        factor = _factor(covariance, n, "covariance")
        return stats.multivariate_normal(np.ravel(mean), factor @ factor.T, allow_singular=True)

    return DiscreteModel(
        lambda x, rng, F, Q: np.atleast_2d(F) @ x + _factor(Q, n, "Q") @ rng.standard_normal(n),
        start,
        SampledSensor(lambda x, H: np.atleast_2d(H) @ x, lambda R: _factor(R, m, "R")),
        params=params,
    )


def _factor(covariance: Any, size: int, name: str) -> Array:
    matrix = np.asarray(covariance, dtype=float)
    matrix = matrix.item() * np.eye(size) if matrix.shape in ((), (1,)) else matrix
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, and ({size}, {size}) was expected.")
    if np.isfinite(matrix).all() and (matrix.diagonal() >= 0).all():
        factor, std = principal_factor(matrix), np.sqrt(matrix.diagonal())
        if (np.abs(factor @ factor.T - matrix) <= 1e-6 * np.outer(std, std)).all():
            return factor
    raise ValueError(f"{name} must be a covariance: finite, symmetric and positive semi-definite.")


def nonlinear_growth(
    *, sigma: float = math.sqrt(10), noise: float = 1.0, initial: Any = None
) -> DiscreteModel:
    """Return the benchmark of Gordon, Salmond and Smith (1993). n = m = 1.

    x ← x / 2 + 25 x / (1 + x²) + 8 cos 1.2t + sigma ε, where t is the step's start, and
    z = x² / 20 + noise e. It starts as N(0, 2²). The sensor cannot tell x from −x, so the
    posterior often has two modes.
    """
    return DiscreteModel(
        lambda t, x, rng, sigma: rng.normal(
            x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), sigma
        ),
        _start(initial, stats.norm(0.0, 2.0)),
        SampledSensor(lambda x: x**2 / 20, _noise),
        params={"sigma": sigma, "noise": noise},
    )


def sir(
    *,
    population: float = 1000.0,
    beta: float = 0.5,
    gamma: float = 0.2,
    reporting: float = 0.6,
    background: float = 0.1,
    initial: Any = None,
) -> DiscreteModel:
    """Return an epidemic in whole numbers of people, with reported counts. n = 3, m = 1.

    The state is (susceptible, infected, cases), and starts with ten infected. In a step of dt = 1,
    each susceptible is infected with the chance 1 − exp(−beta dt infected / population), and each
    infected recovers with 1 − exp(−gamma dt). `cases` counts the infections since the last row. A
    report is Poisson, with the mean ``reporting * cases + background``.
    """

    def step(
        x: Any, dt: float, rng: Any, population: float, beta: float, gamma: float
    ) -> list[Any]:
        susceptible, infected, cases = x
        caught = rng.binomial(susceptible, -np.expm1(-beta * dt / population * infected))
        cured = rng.binomial(infected, -np.expm1(-gamma * dt))
        return [susceptible - caught, infected + caught - cured, cases + caught]

    return DiscreteModel(
        step,
        _start(initial, lambda population: [population - 10, 10, 0]),
        LikelihoodSensor(
            lambda x, z, reporting, background: stats.poisson.logpmf(
                z, reporting * x[2] + background
            ),
            sample=lambda x, rng, reporting, background: rng.poisson(reporting * x[2] + background),
        ),
        params={
            "population": population,
            "beta": beta,
            "gamma": gamma,
            "reporting": reporting,
            "background": background,
        },
        state_names=["susceptible", "infected", "cases"],
        accumulators=["cases"],
    )
