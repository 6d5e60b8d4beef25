"""The ready models, against their printed equations."""

import inspect
import warnings
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import branchfilter as bf

DISCRETE = ("linear", "nonlinear_growth", "sir")  # see compiler/test_discrete_models.py
each_model = pytest.mark.parametrize("name", [n for n in bf.catalog.__all__ if n not in DISCRETE])


class Equations(NamedTuple):
    drift: Any  # of t and x
    diffusion: Any  # the diagonal
    mean: Any
    std: Any
    sensor: type
    noise: Any = None  # the diagonal
    signal: Any = lambda t, x: x


def worked_example_1(sigma, noise):
    drift = lambda t, x: 2 * (np.cos(10 * t) - 1) * x
    signal = lambda t, x: x * np.sin(20 * t)
    return Equations(drift, sigma, -0.5, 0.1, bf.ContinuousSensor, noise, signal)


def worked_example_2(sigma, noise):
    drift = lambda t, x: 5 * (2 * np.sin(100 * t) - 1) * x
    return Equations(drift, sigma, 0.2, 0.01, bf.ContinuousSensor, noise)


def ornstein_uhlenbeck(rate, mean, sigma, noise):
    std = (sigma**2 / 2 / rate) ** 0.5
    return Equations(lambda t, x: -rate * (x - mean), sigma, mean, std, bf.ContinuousSensor, noise)


def local_level(sigma, noise, initial_mean, initial_std):
    return Equations(lambda t, x: 0 * x, sigma, initial_mean, initial_std, bf.SampledSensor, noise)


def constant_velocity(sigma, noise):
    slopes = np.kron(np.eye(2), [[0, 1], [0, 0]])
    drift, signal = lambda t, x: slopes @ x, lambda t, x: x[[0, 2]]
    return Equations(drift, [0, sigma] * 2, [0] * 4, 1, bf.SampledSensor, noise, signal)


def double_well(depth, sigma, noise):
    drift = lambda t, x: depth * x * (1 - x) * (1 + x)
    return Equations(drift, sigma, 0, 1, bf.ContinuousSensor, noise)


def benes(noise):
    return Equations(lambda t, x: np.sinh(x) / np.cosh(x), 1, 0, 0, bf.ContinuousSensor, noise)


def lorenz63(prandtl, rayleigh, beta, sigma, noise):
    slopes = np.array([[-prandtl, prandtl, 0], [rayleigh, -1, 0], [0, 0, -beta]])
    drift = lambda t, x: slopes @ x + np.cross([x[0], 0, 0], x)
    start = [-5.9, -5.5, 24.6], 2
    return Equations(drift, sigma, *start, bf.SampledSensor, noise, lambda t, x: x[:1])


def coordinated_turn(sigma, turn_sigma, range_noise, angle_noise):
    def drift(t, x):
        velocity = x[1:6:2]
        acceleration = np.cross([0, 0, x[6]], velocity)
        return np.append(np.column_stack([velocity, acceleration]), 0)

    def radar(t, x):
        distance = np.linalg.norm(x[:6:2])
        return np.array([distance, np.angle(x[0] + 1j * x[2]), np.arcsin(x[4] / distance)])

    start = [1000, 0, 2650, 150, 1000, 0, 0.05], [50, 5, 50, 5, 50, 2, 0.01]
    noise = [range_noise, angle_noise, angle_noise]
    return Equations(drift, [0, sigma] * 3 + [turn_sigma], *start, bf.SampledSensor, noise, radar)


def stochastic_volatility(rate, mean, sigma):
    return ornstein_uhlenbeck(rate, mean, sigma, None)._replace(sensor=bf.LikelihoodSensor)


def jump_diffusion(rate, sigma, jump_rate, jump_std, noise):
    return Equations(lambda t, x: -rate * x, sigma, 0, 1, bf.ContinuousSensor, noise)


def seasonal_trend(period, level_sigma, slope_sigma, season_sigma, noise):
    turn = 2 * np.pi / period * np.array([[0, 1], [-1, 0]])
    slopes, sigmas = (
        block_diag([[0, 1], [0, 0]], turn),
        [level_sigma, slope_sigma, *[season_sigma] * 2],
    )
    drift, signal = lambda t, x: slopes @ x, lambda t, x: x[0] + x[2]
    return Equations(drift, sigmas, [0] * 4, 1000, bf.SampledSensor, noise, signal)


def lorenz96(forcing, sigma, noise):
    drift = lambda t, x: (
        np.array([(x[i - 3] - x[i - 2]) * x[i - 1] for i in range(4)]) - x + forcing
    )
    return Equations(drift, sigma, [2] * 4, 1, bf.SampledSensor, noise)


SIZES = {"n": 4, "n_harmonics": 1}


def sized(name, **arguments):
    build = getattr(bf.catalog, name)
    return build(
        **arguments, **{k: v for k, v in SIZES.items() if k in inspect.signature(build).parameters}
    )


def with_odd_arguments(name):
    """Return a model and its equations, with arguments that cannot pass for one another."""
    build = getattr(bf.catalog, name)
    names = [key for key in inspect.signature(build).parameters if key not in ("initial", *SIZES)]
    arguments = {key: 0.37 + 0.23 * k for k, key in enumerate(names)}
    model = sized(name, **arguments)
    assert model.params == arguments
    return model, globals()[name](**arguments)


def value(model, coefficient, **variables):
    if not callable(coefficient):
        return coefficient
    offered = model.params | variables
    return coefficient(**{key: offered[key] for key in inspect.signature(coefficient).parameters})


@each_model
def test_coefficients_are_the_printed_ones(name, seed):
    model, wanted = with_odd_arguments(name)
    assert type(model.sensor) is wanted.sensor
    assert (model.jumps is not None) == (name == "jump_diffusion")
    pairs = [(model.drift, wanted.drift), (model.diffusion, lambda t, x: wanted.diffusion)]
    if wanted.sensor is not bf.LikelihoodSensor:
        pairs += [(model.sensor.signal, wanted.signal)]
        pairs += [(model.sensor.noise, lambda t, x: wanted.noise)]
    for t, *x in np.random.default_rng(seed).normal(0, 2, (10, 1 + np.size(wanted.mean))):
        for coefficient, printed in pairs:
            found = value(model, coefficient, t=t, x=np.array(x))
            np.testing.assert_allclose(found, printed(t, np.array(x)), rtol=1e-9, atol=1e-12)


@each_model
def test_the_start_is_the_printed_one(name):
    model, wanted = with_odd_arguments(name)
    start = value(model, model.initial)
    if np.any(wanted.std):
        assert start.dist.name == "norm"
        np.testing.assert_allclose(start.mean(), wanted.mean)
        np.testing.assert_allclose(start.std(), wanted.std)
    else:
        assert start == wanted.mean
    assert model.t0 == (0 if name.startswith("worked") else None)


@each_model
def test_without_noise_the_compiled_model_follows_the_printed_drift(name):
    model, wanted = with_odd_arguments(name)
    start = np.atleast_1d(wanted.mean) + 0.3
    model.set_params(diffusion=0.0, jumps=None, initial=start)
    online = bf.BranchingFilter(n_trajectories=2, max_step=1e-4, random_state=0).fit(model)
    path = solve_ivp(wanted.drift, (0, 0.3), start, "DOP853", rtol=1e-10, atol=1e-12)
    # The steps leave (h ω)², and the fastest ω is 100.
    np.testing.assert_allclose(online.predict(0.3) - start, path.y[:, -1] - start, 1e-4, 1e-12)


def test_the_aircraft_flies_a_circle_to_the_left_and_its_azimuth_wraps():
    model = bf.catalog.coordinated_turn(sigma=0, turn_sigma=0)
    assert list(model.sensor.angles) == [1]
    online = bf.KalmanFilter().fit(model.set_params(initial=[1000, 0, 0, 100, 500, 2, 0.1]))
    quarter = np.pi / 2 / 0.1
    wanted = [0, -100, 1000, 0, 500 + 2 * quarter, 2, 0.1]
    np.testing.assert_allclose(online.predict(quarter), wanted, atol=0.01)


def test_returns_are_normal_with_the_state_as_their_log_variance():
    model, _ = with_odd_arguments("stochastic_volatility")
    x, z = np.array([-1.3, 0.4, 2.0]), np.array([0.7, -2.0, 0.1])
    law = stats.norm(0, np.sqrt(np.exp(x)))
    np.testing.assert_allclose(value(model, model.sensor.log_density, x=x, z=z), law.logpdf(z))
    drawn = value(model, model.sensor.sample, x=x, normal=z)
    np.testing.assert_allclose(law.cdf(drawn), stats.norm.cdf(z))


def test_jumps_have_the_printed_rate_and_size():
    model = bf.catalog.jump_diffusion(jump_rate=1.7, jump_std=0.6)
    assert value(model, model.jumps.rate) == 1.7
    np.testing.assert_allclose(
        value(model, model.jumps.size, normal=np.array([-2, 1])), [-1.2, 0.6]
    )


@pytest.mark.parametrize("name", sorted(set(bf.catalog.__all__) - {"linear"}))
def test_a_model_takes_its_start(name):
    n = len(bf.BranchingFilter(n_trajectories=2).fit(sized(name)).mean_)
    online = bf.BranchingFilter(n_trajectories=2).fit(sized(name, initial=np.arange(1.0, n + 1)))
    assert online.mean_.tolist() == list(range(1, n + 1))


#: The spacing, rows and trajectories of a run. The filter should forget many times in each.
RUNS = {
    "benes": (0.3, 60, 3000),
    "constant_velocity": (1, 30, 10_000),
    "coordinated_turn": (1, 25, 10_000),
    "double_well": (0.1, 100, 3000),
    "jump_diffusion": (0.1, 60, 10_000),
    "local_level": (1, 60, 3000),
    "lorenz63": (0.1, 40, 3000),
    "lorenz96": (0.05, 40, 3000),
    "nonlinear_growth": (1, 40, 3000),
    "ornstein_uhlenbeck": (0.3, 60, 3000),
    "stochastic_volatility": (5, 60, 3000),
    "worked_example_1": (0.1, 60, 3000),
    "worked_example_2": (0.04, 60, 3000),
}


@pytest.mark.parametrize("name", RUNS)
def test_catalog_model_is_compiled_and_its_filter_is_calibrated(name, seed):
    model = sized(name)
    assert "called" not in model.explain()
    (dt, n_rows, size), n_runs, squares = RUNS[name], 20, []
    online = bf.BranchingFilter(model, dt=dt, n_trajectories=size)
    for k in range(n_runs * seed, n_runs * (seed + 1)):
        run = model.simulate(n_rows, dt=dt, random_state=k)
        # Among so many rows, a rare long jump or far measurement is to be expected.
        with warnings.catch_warnings(action="ignore", category=bf.BranchFilterWarning):
            estimates = online.set_params(random_state=k).estimate(run.measurements)
        assert np.median(estimates.ess) > size / 10
        squares.append(np.mean(((estimates.mean - run.states) / estimates.std) ** 2))
    # Whatever the posterior's shape, each has the mean 1. Rows are correlated but runs are not,
    # so the spread of the runs gives the error: Student's t at one in ten thousand. A wild run
    # widens that, but never past chi-squared for one independent error a run.
    allowed = stats.t.isf(0.5e-4, n_runs - 1) * stats.sem(squares) / np.mean(squares)
    assert abs(np.log(np.mean(squares))) < allowed
    assert 0.5e-4 < stats.chi2.cdf(np.sum(squares), n_runs) < 1 - 0.5e-4
