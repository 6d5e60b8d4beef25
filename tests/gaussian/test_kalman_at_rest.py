"""Norms at the origin, and components of a measurement that are missing."""

import math

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.gaussian.tapes import APPROXIMATIONS

each_approximation = pytest.mark.parametrize("approximation", APPROXIMATIONS)


@each_approximation
@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_a_component_that_is_not_measured_need_not_be_finite(sensor, approximation):
    def run(signal, noise, z):
        prior = stats.norm(np.zeros(4), 0.5)
        model = bf.Model(lambda x: [x[2], x[3], 0, 0], [0, 0, 1, 1], prior, sensor(signal, noise))
        return bf.KalmanFilter(model, dt=1.0, approximation=approximation).estimate(z)

    def position(x):
        return [x[0], x[1] + 0.01 * x[1] ** 2]

    z = np.outer(np.arange(3.0), [1, 1, np.nan, np.nan, np.nan])
    found = run(
        lambda x, t: [*position(x), np.hypot(x[2], x[3]), np.log(x[2]), x[0] * np.sqrt(t - 1.5)],
        lambda x: [1, 1, 1, 1 / x[3], 1],
        z,
    )
    wanted = run(position, 1.0, z[:, :2])
    np.testing.assert_allclose(found.mean, wanted.mean, atol=1e-5)
    np.testing.assert_allclose(found.covariance, wanted.covariance, atol=1e-5)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-5)


@each_approximation
@pytest.mark.parametrize(
    "norm",
    [np.linalg.norm, lambda x: np.hypot(*x), lambda x: (x @ x) ** 0.5, lambda x: math.hypot(*x)],
)
def test_a_fall_from_rest_with_quadratic_drag(norm, approximation):
    sensor = bf.SampledSensor(lambda x: x[1], 0.3)
    model = bf.Model(lambda x: -0.1 * norm(x) * x + [0, -9.8], 0, stats.norm([0, 0], 1e-3), sensor)
    found = bf.KalmanFilter(approximation=approximation).fit(model).predict(1.0)
    np.testing.assert_allclose(found, [0, -np.sqrt(98) * np.tanh(np.sqrt(0.98))], atol=1e-5)
