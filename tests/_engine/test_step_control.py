"""The automatic step."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import interp1d

import branchfilter as bf
import references
from models import double_well, relaxing
from references import Grid, assert_close

SENSOR = bf.SampledSensor(lambda x: x, 1.0)


FAST = {
    "double well": (lambda x: 50 * (x - x**3), lambda x: 5.0, 0.02, (-4, 4)),
    "cubic": (lambda x: -100 * x**3, lambda x: 8.0, 0.01, (-4, 4)),
    "periodic": (lambda x: -20 * np.sin(3 * x) - 5 * x, lambda x: 4.0, 0.02, (-6, 6)),
    "state-dependent noise": (lambda x: -10 * x, lambda x: 2 * np.sqrt(1 + x**2), 0.1, (-9, 9)),
    "dry friction": (lambda x: -5 * np.sign(x), lambda x: 2.0, 0.15, (-6, 6)),
}


@pytest.mark.parametrize("name", FAST)
def test_defaults_follow_a_fast_model_sampled_once_per_relaxation_time(name, seed):
    drift, diffusion, dt, span = FAST[name]
    model = bf.Model(drift, diffusion, stats.norm(0, 0.7), bf.SampledSensor(lambda x: x, 0.6))
    z = model.simulate(50, dt=dt, random_state=seed).measurements
    grid = Grid(np.linspace(*span, 901), drift, diffusion)
    _, exact = grid.sampled(stats.norm(0, 0.7), dt, stats.norm.pdf(z, grid.points, 0.6))
    estimates = bf.BranchingFilter(model, dt=dt, random_state=seed).estimate(z)
    assert_close(estimates, exact)
    assert np.median(dt / estimates.step[1:]) < 100
    crude = bf.BranchingFilter(model, dt=dt, scheme="euler", max_step=dt, random_state=seed)
    with pytest.raises((AssertionError, ValueError, bf.CollapseWarning)):
        assert_close(crude.estimate(z), exact)


def test_forcing_with_the_period_of_the_measurements_is_not_missed(seed):
    model = relaxing(drift=lambda t, x: 30 * np.sin(2 * np.pi * t) ** 2 - 0.5 * x)
    mean, std = bf.BranchingFilter(random_state=seed).fit(model).predict(4.0, return_std=True)
    wanted = np.exp(-2) + (1 - np.exp(-2)) * (30 - 7.5 / (0.25 + 16 * np.pi**2))
    assert abs(mean - wanted) < 0.05 * std


def test_a_lightly_damped_oscillator_keeps_its_phase(seed):
    slopes, diffusion = np.array([[0, 1], [-25, -0.02]]), np.array([[0], [0.02]])
    sensor = bf.SampledSensor(lambda x: x[0], 0.3)
    model = bf.Model(lambda x: slopes @ x, diffusion, stats.norm([1, 0], [0.02, 0.1]), sensor)
    run = model.simulate(100, dt=0.2, random_state=seed)
    prior = [1, 0], np.diag([0.02, 0.1]) ** 2
    exact = references.sampled_kalman(
        slopes, diffusion, [1, 0], 0.3, *prior, run.time, run.measurements
    )
    online = bf.BranchingFilter(model, dt=0.2, scheme="weak2", random_state=seed)
    assert_close(online.estimate(run.measurements), exact)


def test_a_slow_model_takes_one_step_a_measurement(seed):
    z = double_well().simulate(200, dt=0.002, random_state=seed).measurements
    estimates = bf.BranchingFilter(double_well(), dt=0.002, random_state=seed).estimate(z)
    assert np.median(estimates.step) == 0.002


def test_an_outlier_that_the_pilots_miss_does_not_blow_up():
    initial = stats.rv_discrete(values=([1, 60], [0.999, 0.001]))()
    online = bf.BranchingFilter(random_state=0).fit(
        relaxing(drift=lambda x: -(x**3) / 9, initial=initial)
    )
    assert online.ensemble_.max() == 60
    assert online.forecast(2.0).quantile(1.0) < 6


def test_a_wall_that_few_trajectories_reach(seed):
    def walls(x):
        return -100 * (x - np.clip(x, -2, 2))

    model = relaxing(drift=walls, initial=0.0)
    grid = Grid(np.linspace(-3, 3, 601), walls, lambda x: 1.0)
    wanted = grid.summary(grid.transition(1.0)[300:301]).std[0]
    _, std = bf.BranchingFilter(random_state=seed).fit(model).predict(1.0, return_std=True)
    assert std == pytest.approx(wanted, rel=0.04)
    assert np.abs(model.simulate(300, dt=1.0, random_state=seed).states).max() < 2.6


def test_an_end_stop_returns_the_energy_it_takes(seed):
    stop = lambda x: [x[1], -x[0] - 1e4 * np.maximum(x[0] - 2, 0)]
    online = bf.BranchingFilter(random_state=seed).fit(
        bf.Model(stop, 0, [0.0, stats.norm(0, 1)], SENSOR)
    )
    before, (x, v) = np.sum(online.ensemble_**2, axis=1), online.forecast(4.0)._ensemble.states.T
    assert np.mean(x**2 + v**2 + 1e4 * np.maximum(x - 2, 0) ** 2) == pytest.approx(
        before.mean(), rel=0.02
    )


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.KalmanFilter])
@pytest.mark.parametrize(
    ("changes", "horizon", "mean", "variance"),
    [
        ({"drift": lambda t: np.maximum(np.sin(np.pi * (t - 6) / 12), 0)}, 48, 48 / np.pi, 0),
        ({"drift": lambda t: np.interp(t, [0, 10, 12, 14, 24], [0, 0, 2, 0, 0])}, 24, 4, 0),
        ({"drift": lambda t: 1.0 if 16 < t < 17 else 0.0}, 24, 1, 0),
        ({"jumps": bf.Jumps(lambda t: 1.0 * ((t > 5) & (t < 7)), 1.0)}, 10, 2, 2),
        ({"diffusion": lambda t: 3.0 * ((t > 0.5) & (t < 0.6))}, 1, 0, 0.9),
    ],
)
def test_forcing_that_is_off_at_both_ends_of_the_interval(
    estimator, changes, horizon, mean, variance
):
    model = relaxing(**{"drift": 0, "diffusion": 0, "initial": stats.norm(0, 1)} | changes)
    online = estimator(**{"random_state": 0} if estimator is bf.BranchingFilter else {}).fit(model)
    found, std = online.predict(horizon, return_std=True)
    assert abs(found - mean) < 0.05 * std
    assert std == pytest.approx(np.sqrt(1 + variance), rel=0.04)


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.KalmanFilter])
@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.07])
def test_no_time_passes_the_end_of_a_table(estimator, spacing):
    times = spacing * np.arange(12)
    model = relaxing(drift=lambda t, x: interp1d(times, np.sin(times))(t) - x)
    assert estimator(model).estimate(np.zeros(12), t=times).time[-1] == times[-1]
