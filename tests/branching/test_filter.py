"""The filter against exact answers."""

import warnings

import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile

import branchfilter as bf
import references
from models import (
    PLANE,
    WORKED_EXAMPLES,
    double_well,
    hindsight,
    plane,
    ragged_data,
    relaxing,
    worked_example,
)
from references import Grid, assert_close, error_in_sd, spread_error


def worked(number, seed):
    run = worked_example(number).simulate(200, dt=0.005, random_state=seed)
    exact = references.kalman_bucy(*WORKED_EXAMPLES[number], run.time, run.measurements)
    return worked_example(number), run.time, run.measurements, exact


def four_dimensions(seed):
    times, z = ragged_data(plane(), 80, seed)
    return plane(), times, z, references.sampled_kalman(**PLANE, times=times, z=z)


def benes(seed):
    model = bf.Model(np.tanh, 1.0, 0.0, bf.ContinuousSensor(lambda x: x, 1.0))
    run = model.simulate(100, dt=0.05, random_state=seed)
    return model, run.time, run.measurements, references.benes(1.0, run.time, run.measurements)


def two_modes(seed):
    model = double_well(sensor=bf.ContinuousSensor(lambda x: x, 1.5))
    run = model.simulate(300, dt=0.01, random_state=seed)
    grid = Grid(np.linspace(-5, 5, 801), lambda x: 4 * (x - x**3), lambda x: 1.0)
    masses, exact = grid.continuous(stats.norm(), 0.01, lambda x: x, 1.5, run.measurements)
    left, middle, right = masses[:, [320, 400, 480]].T
    assert np.sum(np.minimum(left, right) > 1.5 * middle) > 10
    return model, run.time, run.measurements, exact


PROBLEMS = {
    "example 1": lambda seed: worked(1, seed),
    "example 2": lambda seed: worked(2, seed),
    "4-D with holes": four_dimensions,
    "Benes": benes,
    "double well": two_modes,
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.slow
def test_default_filter_matches_the_exact_posterior_at_the_monte_carlo_rate(problem, seed):
    model, times, z, exact = PROBLEMS[problem](seed)

    def run(size, replicate, sampling="random"):
        settings = {"sampling": sampling, "random_state": 100 * seed + replicate}
        return bf.BranchingFilter(model, n_trajectories=size, **settings).estimate(z, t=times)

    # Only later rows tell the velocities.
    factor = hindsight(model, z, times) if problem == "4-D with holes" else 1.0
    assert_close(run(10_000, 0, "auto"), exact, hindsight=factor)
    assert_close(run(10_000, 0), exact, hindsight=factor)

    def typical_error(size):
        return np.sqrt(np.mean([error_in_sd(run(size, k).mean, exact) ** 2 for k in range(12)]))

    # One far measurement may collapse the small ensemble, and that is part of its error.
    with warnings.catch_warnings(action="ignore", category=bf.BranchFilterWarning):
        small = typical_error(1000)
    large = typical_error(16_000)
    # The rate gives 4, twelve runs know a ratio to 20%, and a bias would leave it near 1.
    assert small / large > 2.5


@pytest.mark.parametrize("number", [1, 2])
def test_euler_scheme_follows_the_papers_chain(number, seed, instruction_set):
    model = worked_example(number)
    settings = {"dt": 0.005, "max_step": 0.005, "scheme": "euler", "random_state": seed}
    z = model.simulate(200, **settings).measurements
    exact = references.euler_chain_kalman(*WORKED_EXAMPLES[number], 0.005, z)
    assert_close(bf.BranchingFilter(model, **settings).estimate(z), exact)


def test_nile_log_likelihood(seed):
    model = bf.Model(
        0, 1469.1**0.5, stats.norm(0, 1e7**0.5), bf.SampledSensor(lambda x: x, 15099**0.5)
    )
    table = nile.load_pandas().data
    online = bf.BranchingFilter(
        model, n_trajectories=100_000, time_column="year", random_state=seed
    )
    online.fit(table)
    # From statsmodels' local level model.
    assert online.log_likelihood_ == pytest.approx(-641.5856, abs=0.15)
    assert online.mean_[0] == pytest.approx(798.370, abs=0.05 * 4032.16**0.5)
    assert online.time_ == 1970


@pytest.mark.parametrize("scheme", ["exact", "weak2", "euler"])
def test_a_continuous_sensor_averages_over_long_uneven_intervals(scheme, seed):
    model = plane(bf.ContinuousSensor, t0=0.0)
    n_rows = 6 if scheme == "euler" else 30  # Euler takes thousands of steps a row
    times, z = ragged_data(model, n_rows, seed, repeats=False)
    # A long average is a sharp measurement, and can leave under 1% of the ensemble effective.
    online = bf.BranchingFilter(model, n_trajectories=100_000, scheme=scheme, random_state=seed)
    assert_close(
        online.estimate(z, t=times),
        references.kalman_bucy(**PLANE, times=times, z=z),
        hindsight=hindsight(model, z, times),
        # Euler steps use up the automatic step's 0.01 sd, in each predicted measurement.
        step_error=0.01 * np.sqrt(np.isfinite(z).sum()) * (scheme == "euler"),
    )


def test_diffusion_and_noise_may_depend_on_time(seed):
    diffusion, noise = lambda t: 1 + np.sin(3 * t), lambda t: 0.6 + 0.4 * np.cos(7 * t)
    model = relaxing(diffusion=diffusion, sensor=bf.ContinuousSensor(lambda x: x, noise))
    run = model.simulate(30, dt=0.5, random_state=seed)
    exact = references.kalman_bucy(-0.5, diffusion, 1, noise, 1, 1, run.time, run.measurements)
    assert_close(
        bf.BranchingFilter(model, dt=0.5, random_state=seed).estimate(run.measurements), exact
    )


def test_a_state_far_from_zero_loses_no_accuracy(seed):
    level = 1e9
    model = relaxing(drift=lambda x: -0.5 * (x - level), initial=stats.norm(level + 1, 1))
    run = model.simulate(40, dt=0.5, random_state=seed)
    exact = references.sampled_kalman(-0.5, 1, 1, 1, 1, 1, run.time, run.measurements - level)
    estimates = bf.BranchingFilter(model, dt=0.5, random_state=seed).estimate(run.measurements)
    assert_close(estimates, exact._replace(mean=exact.mean + level))


@pytest.mark.slow
def test_forecast_matches_the_moment_equations(seed):
    model, times, z, exact = worked(1, seed)
    online = bf.BranchingFilter(model, random_state=seed).fit(z, t=times)
    horizons = [0.7, 0.0, 0.0123, 0.25]
    slope, diffusion = WORKED_EXAMPLES[1][:2]
    now = exact.mean[-1], exact.covariance[-1]
    moments = [references.moment_equations(slope, diffusion, *now, 1, 1 + h) for h in horizons]
    ahead = references.Exact(*map(np.array, zip(*moments, strict=True)), 0.0)
    mean, std = online.predict(horizons, return_std=True)
    assert error_in_sd(mean, ahead) < 0.05
    assert spread_error(std, ahead) < 0.05
