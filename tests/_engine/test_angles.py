"""State components on a circle, and sensors that read angles."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import snapshot

ANYWHERE = stats.uniform(-np.pi, 2 * np.pi)
NEAR_PI = np.array([3.10, -3.11, 3.12, -3.09, 3.14, 3.11, -3.12, -3.13])


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def heading(sensor_angles=(0,), **changes):
    sensor = bf.SampledSensor(lambda x: x, 0.1, angles=sensor_angles)
    return bf.Model(0.0, 0.05, ANYWHERE, sensor, **changes)


def unwrapped_posterior(rows_used):
    """Return each row's mean and sd on the line, from a flat prior and the first rows."""
    steps = np.diff(np.eye(rows_used), axis=0)
    covariance = np.linalg.inv(steps.T @ steps / 0.05**2 + np.eye(rows_used) / 0.1**2)
    return covariance @ np.unwrap(NEAR_PI)[:rows_used] / 0.1**2, np.sqrt(covariance.diagonal())


@pytest.mark.parametrize("sensor_angles", [(0,), ()])
@pytest.mark.parametrize("method", ["weighted", "grid"])
def test_a_heading_near_pi_is_filtered(method, sensor_angles, seed):
    model = heading(sensor_angles, angles=[0])
    online = bf.BranchingFilter(
        model, dt=1.0, method=method, n_trajectories=50_000, random_state=seed
    )
    found = online.estimate(NEAR_PI)
    mean, std = np.transpose([np.array(unwrapped_posterior(k + 1))[:, -1] for k in range(8)])
    assert np.abs(found.mean).max() <= np.pi
    assert np.abs(wrap(found.mean[:, 0] - mean) / std).max() < 0.1
    np.testing.assert_allclose(found.std[:, 0], std, rtol=0.07)


@pytest.mark.parametrize("goal", [{}, {"lag": 10.0}])
def test_a_heading_near_pi_is_smoothed(goal, seed):
    smoother = bf.BranchingSmoother(
        heading(angles=["x0"]), dt=1.0, n_trajectories=50_000, random_state=seed, **goal
    )
    found, (mean, std) = smoother.estimate(NEAR_PI), unwrapped_posterior(8)
    assert np.abs(wrap(found.mean[:, 0] - mean) / std).max() < 0.1
    np.testing.assert_allclose(found.std[:, 0], std, rtol=0.07)


def test_a_turning_wheel_goes_round_in_forecasts_simulations_and_any_split(seed):
    sensor = bf.SampledSensor(lambda x: [np.cos(x[0]), np.sin(x[0])], 0.3)
    model = bf.Model(2.0, 0.1, stats.norm(0, 0.1), sensor, angles=[0])
    online = bf.BranchingFilter(model, dt=1.0, random_state=seed)
    mean, std = online.fit(model).predict([1.5, 11.0], return_std=True)
    np.testing.assert_allclose(wrap(mean[:, 0] - [3, 22]), 0, atol=0.01)
    np.testing.assert_allclose(std[:, 0], 0.1 * np.sqrt([2.5, 12]), rtol=0.03)
    run = model.simulate(12, dt=1.0, random_state=seed)
    assert np.abs(run.states).max() <= np.pi
    whole = snapshot(online.fit(run.measurements))
    online.fit(model)
    assert whole == [snapshot(online.partial_fit(row)) for row in run.measurements][-1]


def test_a_function_that_is_not_periodic_sees_the_angle_within_pi():
    model = bf.Model(lambda x: -x, 0.0, 4.0, bf.SampledSensor(0.0, 1.0), angles=[0])
    found = bf.BranchingFilter(n_trajectories=2).fit(model).predict(1.0)
    assert found == pytest.approx((4 - 2 * np.pi) / np.e, rel=1e-3)


def test_a_heading_that_is_not_declared_draws_a_warning():
    with pytest.warns(bf.AngleWarning, match=r"give the Model angles=\['x0'\]"):
        bf.BranchingFilter(heading(), dt=1.0, random_state=0).estimate(NEAR_PI)


@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter])
def test_degrees_draw_a_warning_and_radians_that_count_turns_do_not(kind):
    model = heading().set_params(drift=1.0, initial=stats.norm(0, 0.1))
    online = kind(model, dt=1.0)
    for row in np.arange(15.0):
        online.partial_fit(row)
    online.fit(np.arange(15.0))
    with pytest.warns(bf.BranchFilterWarning) as caught:
        online.fit(np.degrees(wrap(np.arange(15.0))))
    assert any("57.2958 at row 1" in str(each.message) for each in caught)
