"""Angles and limits in the Kalman estimators."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.gaussian.tapes import APPROXIMATIONS

each_approximation = pytest.mark.parametrize("approximation", APPROXIMATIONS)


def on_circle(angle):
    return np.angle(np.exp(1j * angle))


def heading(**declared):
    sensor = bf.SampledSensor(lambda x: x[0], 0.2)
    return bf.Model(
        lambda x: [x[1], 0], [0.1, 0.05], stats.norm([9.3, 0.4], 0.2), sensor, **declared
    )


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (bf.KalmanFilter, {}),
        (bf.KalmanFilter, {"approximation": "cubature"}),
        (bf.KalmanSmoother, {}),
        (bf.KalmanSmoother, {"lag": 3.0}),
        (bf.KalmanSmoother, {"lag": 3.0, "form": "differential"}),
        (bf.KalmanSmoother, {"point": 0.5}),
    ],
)
def test_a_heading_is_the_unwound_one_brought_onto_the_circle(kind, settings, seed):
    z = heading().simulate(60, dt=0.5, random_state=seed).measurements
    unwound = kind(heading(), dt=0.5, **settings).estimate(z)
    found = kind(heading(angles=[0]), dt=0.5, **settings).estimate(on_circle(z))
    np.testing.assert_allclose(found.mean[:, 0], on_circle(unwound.mean[:, 0]), atol=1e-10)
    np.testing.assert_allclose(found.mean[:, 1], unwound.mean[:, 1], atol=1e-10)
    assert found.log_likelihood == pytest.approx(unwound.log_likelihood)


def test_the_start_and_forecasts_are_on_the_circle():
    online, horizons = bf.KalmanFilter().fit(heading(angles=[0])), np.arange(30.0)
    assert online.mean_[0] == pytest.approx(9.3 - 2 * np.pi)
    np.testing.assert_allclose(online.predict(horizons)[:, 0], on_circle(9.3 + 0.4 * horizons))


@pytest.mark.filterwarnings("ignore::branchfilter.AngleWarning")  # the readings are not wrapped
def test_a_comparison_measures_errors_around_the_circle(seed):
    run = heading().simulate(60, dt=0.5, random_state=seed)
    plain, circular = (
        bf.compare({"f": bf.KalmanFilter(model)}, run)["f"]
        for model in (heading(), heading(angles=[0]))
    )
    assert circular["rmse"] == pytest.approx(plain["rmse"])


@each_approximation
@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_a_filter_comes_back_from_a_limit(sensor, approximation):
    model = bf.Model(
        -0.05, 0.3, stats.norm(0.3, 0.2), sensor(lambda x: np.expm1(x), 0.2), limits={0: (0, 2)}
    )
    z = np.concatenate([[-0.2] * 25, np.linspace(0, np.expm1(1), 10), [np.expm1(1)] * 15])
    for kind in (bf.KalmanFilter, bf.KalmanSmoother):
        mean = kind(model, dt=0.5, approximation=approximation).transform(z)[:, 0]
        assert mean.min() == 0
        assert mean[-1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("side", [1, -1])
def test_other_components_see_the_mean_stop_at_a_limit(side):
    initial, sensor = stats.norm([0, 0], 0.01), bf.SampledSensor(lambda x: x[0], 1.0)
    model = bf.Model(lambda x: [side, x[0]], 0.0, initial, sensor, limits={0: (-1, 1)})
    found = bf.KalmanFilter().fit(model).predict(10.0)
    np.testing.assert_allclose(found, [side, side * (0.5 + 9)], atol=1e-4)


def test_a_tank_runs_dry_where_its_outflow_has_no_finite_slope():
    sensor = bf.SampledSensor(lambda x: x, 0.1)
    model = bf.Model(
        lambda x: -np.sqrt(x), 0.01, stats.norm(1, 0.01), sensor, limits={0: (0, None)}
    )
    t = np.arange(0, 4, 0.25)
    found = bf.KalmanFilter().fit(model).predict(t)[:, 0]
    np.testing.assert_allclose(found, np.maximum(1 - t / 2, 0) ** 2, atol=1e-5)
    assert found.min() == 0
