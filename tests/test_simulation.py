"""Simulated paths and measurements have the model's law."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import branchfilter as bf
import references
from models import PLANE, double_well, forced, forced_law, plane, relaxing, sampled
from references import assert_counts_follow


def test_simulation_jumps(seed):
    model = relaxing(drift=0, diffusion=0, jumps=bf.Jumps(lambda k: k, 1.0), params={"k": 2.5})
    states = model.simulate(3001, dt=1.0, random_state=seed).states
    assert_counts_follow(np.diff(states, axis=0), stats.poisson(2.5))


def test_simulated_times_follow_the_sensor():
    assert relaxing(t0=5).simulate(3, dt=0.5).time.tolist() == [5, 5.5, 6]
    assert double_well(t0=5).simulate(3, dt=0.5).time.tolist() == [5.5, 6, 6.5]
    run = plane().simulate(t=[1, 1, 4])
    assert (run.time.tolist(), run.states.shape, run.measurements.shape) == (
        [1, 1, 4],
        (3, 4),
        (3, 2),
    )


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_simulation_has_the_models_law(sensor, seed):
    # The exact filter's errors are standard normal only if the data come from the model.
    run = plane(sensor).simulate(600, dt=2.0, random_state=seed)
    exact_filter = (
        references.sampled_kalman if sensor is bf.SampledSensor else references.kalman_bucy
    )
    exact = exact_filter(**PLANE, times=run.time, z=run.measurements)
    errors = np.linalg.solve(
        np.linalg.cholesky(exact.covariance), (run.states - exact.mean)[..., None]
    )
    np.testing.assert_allclose(np.cov(errors[..., 0].T), np.eye(4), atol=5 * (2 / 600) ** 0.5)


def test_simulated_noise_is_student_t_and_angles_wrap(seed):
    model = bf.Model(0, 0, [0.0, 3.0], sampled(noise=[2.0, 1.0], df=3, angles=[1]))
    z = model.simulate(5000, dt=1, random_state=seed).measurements
    assert stats.kstest(z[:, 0], stats.t(3, 0, 2).cdf).pvalue > 1e-4
    assert -np.pi <= z[:, 1].min() < -3 < 3 < z[:, 1].max() <= np.pi


def test_a_filter_with_the_simulations_seed_does_not_know_the_truth():
    run = relaxing().simulate(3, dt=1.0, random_state=0)
    online = bf.BranchingFilter(relaxing(), dt=1.0, random_state=0).fit([np.nan] * 3)
    assert np.abs(online.ensemble_ - run.states[-1]).min() > 1e-12


def test_simulating_a_likelihood_sensor_needs_sample():
    with pytest.raises(ValueError, match="sample=lambda"):
        relaxing(sensor=bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2))).simulate(3, dt=1)


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_simulation_of_a_model_that_changes_in_time(sensor, seed):
    times = 1.3 + np.cumsum(np.resize([0.3, 0.45, 0.2], 150))
    law, run = forced_law(sensor, times), forced(sensor).simulate(t=times, random_state=seed)
    errors = law.whiten(np.vstack([law.x(times), law.z]), np.append(run.states, run.measurements))[
        0
    ]
    for part in np.split(errors, 2):
        assert stats.kstest(part, "norm").pvalue > 1e-5
        assert 1e-5 < stats.chi2.cdf(part @ part, len(part)) < 1 - 1e-5


@pytest.mark.parametrize(
    ("sensor", "wanted"),
    [
        (bf.SampledSensor(lambda t, x: x / t, 1e-9), [2, 4]),
        (bf.ContinuousSensor(lambda t, x: x / t, 1e-9), [1.5, 3]),
        (bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2), sample=lambda t, x: x / t), [2, 4]),
    ],
)
def test_a_simulated_sensor_is_read_at_the_right_time(sensor, wanted):
    run = bf.Model(lambda t: 2 * t, 0, 1.0, sensor, t0=1.0).simulate(t=[2, 4], random_state=0)
    np.testing.assert_allclose(run.states[:, 0], [4, 16])
    np.testing.assert_allclose(run.measurements[:, 0], wanted)


def test_simulated_jumps_follow_a_rate_and_a_size_that_change(seed):
    # Over each unit of time, 2 jumps are expected, at a mean phase of 2 / 3.
    jumps = bf.Jumps(lambda t: 4 * (t % 1), lambda t: [1.0, t % 1])
    model = relaxing(drift=0, diffusion=0, initial=[0, 0], jumps=jumps)
    run = model.simulate(1001, dt=1.0, max_step=1 / 64, random_state=seed)
    counts, phases = np.diff(run.states, axis=0).T
    assert_counts_follow(counts[:, None], stats.poisson(2))
    assert abs(phases.mean() - 4 / 3) < 4.5 * stats.sem(phases)


def steered(kind=bf.SampledSensor, names=None, **options):
    return bf.Model(
        lambda x, push: push - x,
        1.0,
        [stats.norm(), stats.norm()],
        kind(lambda x: x[0], 0.5, names=names),
        inputs={"push": ["left", "right"]},
        time_unit="day",
        **options,
    )


@pytest.mark.parametrize("kind", [bf.SampledSensor, bf.ContinuousSensor])
@pytest.mark.parametrize(
    "when",
    [
        {"n_steps": 6, "dt": 0.5},
        {"t": np.arange(2000, 2006)},
        {"t": pd.date_range("2024-03-29", periods=6, tz="Europe/Berlin")},
        {"t": pd.period_range("2024-01", periods=6, freq="M")},
    ],
    ids=["spaced", "years", "dates", "periods"],
)
def test_the_table_of_a_simulation_goes_straight_to_estimate(kind, when):
    model = steered(kind, ["level"], state_names=["level", "other"])
    run = model.simulate(**when, inputs={"left": np.arange(6), "right": 2}, random_state=0)
    table = pickle.loads(pickle.dumps(run)).to_frame()
    assert list(table) == ["level_true", "other", "level", "left", "right"]
    assert (table.index.name, list(table.index)) == ("time", list(run.time))
    np.testing.assert_array_equal(table.iloc[:, :3], np.hstack([run.states, run.measurements]))
    online = bf.KalmanFilter(model)
    wanted = online.estimate(run.measurements, t=run.time, inputs=run.inputs)
    np.testing.assert_array_equal(online.estimate(table).mean, wanted.mean)
    by_table, by_run = bf.compare([online], table, table), bf.compare([online], run)
    assert by_table["KalmanFilter"]["rmse"] == by_run["KalmanFilter"]["rmse"]


def test_the_table_of_a_simulation_without_names():
    run = steered().simulate(4, dt=0.5, inputs={"left": 1, "right": 2}, random_state=0)
    table = run.to_frame()
    assert list(table) == ["x0", "x1", "z0", "left", "right"]
    estimates = bf.KalmanFilter(steered()).estimate(table)
    np.testing.assert_array_equal(estimates.measurements, run.measurements)
    np.testing.assert_array_equal(estimates.time, run.time)


def test_no_column_of_a_simulation_hides_another():
    model = steered(names=["time"], state_names=["time", "time_true"])
    table = model.simulate(2, dt=1, inputs={"left": 1, "right": 2}).to_frame().reset_index()
    assert list(table) == ["time_", "time_true_true", "time_true", "time", "left", "right"]


def test_a_released_simulation_makes_a_table():
    kept = Path(__file__).parent / "states" / "version-1" / "pickles" / "others.pkl"
    run = pickle.loads(kept.read_bytes())["simulation"]
    np.testing.assert_array_equal(
        run.to_frame()[["x0", "z0"]], np.hstack([run.states, run.measurements])
    )
    assert repr(run).startswith("Simulation(")
