"""The exact step of a linear model with a forcing in time."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import branchfilter as bf

SENSOR = bf.SampledSensor(lambda x: x[0], 1.0)
#: Each with the times at which it is not smooth.
FORCINGS = {
    "smooth": (lambda t: np.sin(7 * t) + t, []),
    "narrow dose": (lambda t: np.where((t > 2) & (t < 2.0001), 1e4, 0.0), [2, 2.0001]),
    "repeated doses": (lambda t: 1e3 * (t % 2 < 1e-3), [1e-3, 2, 2.001, 4, 4.001]),
    "narrow peak": (lambda t: 1e3 * np.exp(-1e6 * (t - 3.3) ** 2), [3.29, 3.3, 3.31]),
    "arch": (lambda t: np.maximum(np.sin(t), 0), [np.pi]),
}


def at_five(model, **settings):
    online = bf.BranchingFilter(model, n_trajectories=2, scheme="exact", **settings)
    return online.estimate([np.nan], t=[5.0]).mean[0]


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("name", FORCINGS)
def test_an_oscillators_response(name, unit):
    forcing, corners = FORCINGS[name]
    drift = lambda x, t: [x[1] * unit, forcing(t) - 9 * x[0] / unit]
    found = at_five(bf.Model(drift, 0.0, [0.0, 0.0], SENSOR, t0=0))[0] / unit
    response = lambda s: np.sin(3 * (5 - s)) / 3 * forcing(s)
    wanted = quad(response, 0, 5, points=corners or None, limit=200, epsabs=1e-12)[0]
    assert found == pytest.approx(wanted, rel=1e-8)


def test_a_stiff_model_with_an_input_as_its_rate():
    model = bf.Model(lambda x, t, k: k * (np.cos(t) - x), 0.0, 0.0, SENSOR, inputs=["k"], t0=0)
    online = bf.BranchingFilter(model, n_trajectories=2, scheme="exact")
    found = online.estimate([np.nan], t=[5.0], inputs=[1e3]).mean[0, 0]
    assert found == pytest.approx((np.cos(5) + np.sin(5) / 1e3) / (1 + 1e-6), rel=1e-10)


def test_a_continuous_sensor_averages_the_forced_path():
    sensor = bf.ContinuousSensor(lambda x, t: x + t**2, 1.0)
    model = bf.Model(lambda t: np.cos(t), 0.0, 0.0, sensor, t0=0)
    score = bf.BranchingFilter(model, n_trajectories=2, scheme="exact").score([9.0], t=[5.0])
    average = (1 - np.cos(5)) / 5 + 25 / 3
    assert score == pytest.approx(stats.norm.logpdf(9.0, average, 5**-0.5), rel=1e-10)


@pytest.mark.parametrize(("size", "is_one_step"), [(10_000, True), (100, False)])
def test_by_default_it_serves_large_ensembles(size, is_one_step):
    model = bf.Model(lambda x, t: np.sin(t) - x, 1.0, stats.norm(), SENSOR, t0=0)
    online = bf.BranchingFilter(model, n_trajectories=size, random_state=0)
    assert (online.estimate([np.nan], t=[5.0]).step[0] == 5.0) == is_one_step
