"""The automatic step."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import branchfilter as bf
import references
from models import double_well, relaxing
from references import Grid, assert_close

SENSOR = bf.SampledSensor(lambda x: x, 1.0)
FIRST = bf.SampledSensor(lambda x: x[0], 1.0)


FAST = {
    "double well": (lambda x: 50 * (x - x**3), lambda x: 5.0, 0.02, (-4, 4)),
    "cubic": (lambda x: -100 * x**3, lambda x: 8.0, 0.01, (-4, 4)),
    "periodic": (lambda x: -20 * np.sin(3 * x) - 5 * x, lambda x: 4.0, 0.02, (-6, 6)),
    "state-dependent noise": (lambda x: -10 * x, lambda x: 2 * np.sqrt(1 + x**2), 0.1, (-9, 9)),
    "dry friction": (lambda x: -5 * np.sign(x), lambda x: 2.0, 0.15, (-6, 6)),
}


@pytest.mark.parametrize("name", FAST)
@pytest.mark.slow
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


def test_an_outlier_that_the_trial_misses_does_not_blow_up():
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


#: With "weak2" an ensemble steps through a forced linear model, which it would otherwise leap.
STEPPING = {
    "Kalman": lambda seed: bf.KalmanFilter(),
    "ensemble": lambda seed: bf.BranchingFilter(
        n_trajectories=1000, scheme="weak2", random_state=seed
    ),
}


def steps_taken(online, horizon):
    estimates = online.estimate([np.nan, np.nan], t=[0.0, horizon])
    return horizon / estimates.step[1]


def test_a_slow_component_is_not_excused_by_a_noisy_one_beside_it(seed):
    # The oscillator has so little noise that it remembers every error.
    drift = lambda x, t: [x[1], 0.3 * np.sin(t / 2) - x[0], -x[2]]
    initial = stats.norm([1, 0, 0], [0.01, 0.01, 0.2])
    model = bf.Model(drift, [0, 1e-3, 0.3], initial, bf.SampledSensor(lambda x: x[0], 1.0))
    mean, std = STEPPING["ensemble"](seed).fit(model).predict(100.0, return_std=True)
    wanted = solve_ivp(lambda t, x: drift(x, t), (0, 100), [1, 0, 0], rtol=1e-10, atol=1e-12).y
    assert np.abs((mean - wanted[:, -1]) / std)[:2].max() < 0.05


def bump(x, width):
    return np.exp(-0.5 * ((x - 30) / width) ** 2) / (width * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("kind", STEPPING)
@pytest.mark.parametrize(
    "rate",
    [
        lambda x: bump(x[0], 1.0),
        lambda x: bump(x[0], 1e-3),
        lambda x: np.where((x[0] > 30) & (x[0] < 30.01), 100.0, 0.0),
        lambda x: 10 * np.maximum(1 - 10 * abs(x[0] - 30), 0),
        lambda x: 5 * (np.tanh(200 * (x[0] - 30)) - np.tanh(200 * (x[0] - 30.1))),
        lambda x: 50.0 * ((x[0] - 10) % 60 < 0.01),
        lambda x: np.interp(x[0], [25, 30, 35], [0, 0.2, 0]),
        lambda x: stats.triang.pdf(x[0], 0.5, 25, 10),  # not traced
    ],
)
def test_a_dose_from_passing_a_narrow_source(kind, rate, seed):
    model = bf.Model(lambda x: [1.0, rate(x)], 0.0, [stats.norm(0, 1e-3), 0.0], FIRST)
    assert STEPPING[kind](seed).fit(model).predict(100.0)[1] == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize("kind", STEPPING)
@pytest.mark.parametrize(("width", "horizon"), [(0.3, 20.0), (0.1, 50.0), (0.01, 50.0)])
def test_a_ball_does_not_pass_a_barrier(kind, width, horizon, seed):
    force = lambda x: 5 * (x - 3) / width**2 * np.exp(-0.5 * ((x - 3) / width) ** 2)
    model = bf.Model(lambda x: [x[1], force(x[0])], [0, 0.01], stats.norm([0, 1], 0.02), FIRST)
    near = solve_ivp(lambda t, x: [x[1], force(x[0])], (0, 5), [0, 1], max_step=width / 4).y[:, -1]
    mean, std = STEPPING[kind](seed).fit(model).predict(horizon, return_std=True)
    assert abs(mean[0] - (near[0] - (horizon - 5))) < 0.1 * std[0]


@pytest.mark.parametrize("kind", STEPPING)
@pytest.mark.parametrize("wave", [np.sin, np.cos, lambda angle: -np.sin(angle)])
@pytest.mark.parametrize("in_time", [False, True], ids=["in the state", "in time"])
def test_a_window_that_opens_at_the_crest_of_each_turn(kind, wave, in_time, seed):
    def drift(t, x):
        return [1.0, wave((t if in_time else x[0]) + 0.3) > np.cos(0.01)]

    model = bf.Model(drift, 0.0, stats.norm([0, 0], 1e-3), FIRST, t0=0)
    found = STEPPING[kind](seed).fit(model).predict(16 * np.pi)[1]
    assert found == pytest.approx(8 * 0.02, abs=1e-4)


@pytest.mark.parametrize("horizon", [10.0, 20.0, 1000.0])
def test_jumps_that_come_only_at_some_ages(horizon, seed):
    jumps = bf.Jumps(lambda x: np.where((x[0] > 3) & (x[0] < 4), 2.0, 0.0), [0.0, 1.0])
    model = bf.Model([1.0, 0.0], 0.0, [0.0, 0.0], FIRST, jumps=jumps)
    found = bf.BranchingFilter(random_state=seed).fit(model).predict(horizon)[1]
    assert found == pytest.approx(2.0, abs=5 * np.sqrt(2 / 10_000))


@pytest.mark.parametrize("kind", STEPPING)
@pytest.mark.parametrize("width", [0.1, 0.01, 1e-5])
def test_a_short_pulse_is_taken_whole_in_few_steps(kind, width, seed):
    dose = lambda t: np.where((t > 2) & (t < 2 + width), 100 / width, 0)
    model = bf.Model(lambda t, x: dose(t) - 0.2 * x, 0.1, stats.norm(0, 0.1), SENSOR, t0=0)
    online = STEPPING[kind](seed).fit(model)
    wanted = 100 * np.exp(-1.0) * np.expm1(0.2 * width) / (0.2 * width)
    mean, std = online.predict(7.0, return_std=True)
    assert abs(mean - wanted) < 0.05 * std
    assert steps_taken(online, 7.0) < 1000


def test_a_stiff_start_costs_few_steps(seed):
    model = bf.Model(lambda x: -(x**3), 1.0, stats.norm(0, 100), SENSOR)
    online = bf.BranchingFilter(random_state=seed).fit(model)
    points = np.linspace(-4, 4, 801)
    stationary = np.sqrt(np.average(points**2, weights=np.exp(-(points**4) / 2)))
    assert online.forecast(5.0).std == pytest.approx(stationary, rel=5 / np.sqrt(2 * 10_000))
    assert steps_taken(online, 5.0) < 2000


def test_a_small_seed_that_grows_keeps_its_relative_accuracy():
    model = bf.Model(lambda x: x * (1 - x), 0.0, 1e-8, SENSOR)
    found = bf.BranchingFilter(n_trajectories=4).fit(model).predict(18.0)
    assert found == pytest.approx(1 / (1 + (1e8 - 1) * np.exp(-18.0)), rel=2e-3)


@pytest.mark.parametrize(
    ("rate", "times"),
    [(-6.0, [*np.arange(0, 6.1, 0.5), 12]), (1.0, [0, 10.0])],
    ids=["decay", "growth"],
)
def test_a_rate_that_differs_among_trajectories_costs_few_steps(rate, times, seed):
    # Nearly all the variance of the first component comes to lie in a few trajectories.
    drift = lambda x: [rate * np.exp(x[1]) * x[0], 0]
    model = bf.Model(drift, 0.0, [1.0, stats.norm(0, 0.3)], FIRST)
    online = bf.BranchingFilter(model, n_trajectories=3000, random_state=seed)
    blank = np.full(len(times), np.nan)
    found, log_rates = online.fit(blank, t=times).ensemble_.T
    wanted = np.exp(rate * times[-1] * np.exp(log_rates))
    assert np.sqrt(np.mean((found - wanted) ** 2)) < 0.05 * wanted.std()
    assert np.sum(np.diff(times) / online.estimate(blank, t=times).step[1:]) < 3000


@pytest.mark.parametrize(
    ("size", "changes"),
    [
        (lambda x, uniform: 2 * np.pi * uniform - np.pi - x, {"angles": [0]}),
        (lambda x: np.where(x > np.pi, -3.0, 3.0), {}),
        (lambda x: np.floor(x) - x, {}),
        (-5.0, {"limits": {0: (0, None)}, "diffusion": lambda x: 0.03 * np.sqrt(x)}),
    ],
    ids=["angle", "threshold", "floor", "past a limit"],
)
def test_rare_jumps_whose_landing_is_not_smooth(size, changes, seed):
    parts = {"drift": 0.25, "diffusion": 0.06, "initial": stats.norm(2.9, 0.1), "sensor": SENSOR}
    model = bf.Model(**parts | changes, jumps=bf.Jumps(1e-6, size))
    online = bf.BranchingFilter(n_trajectories=1000, random_state=seed).fit(model)
    assert np.cos(online.predict(2.0) - 3.4) > np.cos(4 * 0.13 / np.sqrt(1000))
    assert steps_taken(online, 2.0) < 500


def test_jumps_that_change_direction_at_a_threshold(seed):
    jumps = bf.Jumps(0.5, lambda x: [np.where(x[1] > 0, -1.0, 2.0), 0.0])
    model = bf.Model([0.0, 1.0], 0.0, [0.0, stats.norm(-1.5, 0.1)], FIRST, jumps=jumps)
    found = bf.BranchingFilter(random_state=seed).fit(model).predict(2.0)[0]
    assert found == pytest.approx(0.5 * (2 * 1.5 - 0.5), abs=4 * np.sqrt(3.25 / 10_000))


def step_under_two_readings(gains, unit=1.0):
    """The step, as a share of the interval, for Brownian motion that two sensors average."""
    sensor = bf.ContinuousSensor(lambda x: np.array(gains) * x[0], 0.3 * unit**0.5)
    model = bf.Model(0, unit**-0.5, 0.0, sensor)
    online = bf.BranchingFilter(model, dt=unit, scheme="weak2", random_state=0)
    return online.estimate(np.zeros((3, 2))).step.mean() / unit


def test_the_step_for_a_sensors_integrals_depends_neither_on_their_order_nor_on_the_unit():
    usual = step_under_two_readings([3.0, 0.0])
    assert usual < 0.3
    for other in (([0.0, 3.0],), ([3.0, 0.0], 2.0**-20), ([3.0, 0.0], 2.0**20)):
        assert step_under_two_readings(*other) == pytest.approx(usual, rel=0.1)
