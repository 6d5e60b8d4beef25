"""Every estimator on models that change in time, against the joint normal law."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import FORCED, forced, forced_law
from references import assert_close, assert_same, error_in_sd, spread_error

#: Uneven, and so far apart that a coefficient read at the wrong end of an interval shows.
TIMES = 1.3 + np.cumsum(np.resize([0.3, 0.45, 0.2], 12))
ROWS = np.arange(len(TIMES))
LEAD, LAG, POINT = 0.37, 0.7, 2.42  # the point is between rows 2 and 3, and nearer to row 3
SENSORS = [bf.SampledSensor, bf.ContinuousSensor]
each_sensor = pytest.mark.parametrize("sensor", SENSORS)


@cache
def problem(sensor, seed):
    law = forced_law(sensor, TIMES, [*TIMES + LEAD, TIMES[-1] + 1, POINT])
    return forced(sensor), law, law.draw(seed)


def smoothing_goal(name, sensor):
    """Return a smoother's settings, the time that each row is about, and its last measurement."""
    if name == "lag":
        return {"lag": LAG}, TIMES, np.searchsorted(TIMES, TIMES + LAG) - 1
    if name == "point":
        point = POINT if sensor is bf.SampledSensor else TIMES[3]
        return {"point": POINT}, np.minimum(TIMES, point), ROWS
    return {}, TIMES, ROWS[-1]


@pytest.mark.parametrize(
    ("sensor", "settings"),
    [
        *((sensor, {}) for sensor in SENSORS),
        *((sensor, {"sampling": "random"}) for sensor in SENSORS),
        *((sensor, {"method": "grid"}) for sensor in SENSORS),
        (bf.SampledSensor, {"proposal": "guided"}),
    ],
)
def test_the_filter_its_pit_and_its_forecasts(sensor, settings, seed):
    model, law, z = problem(sensor, seed)
    online = bf.BranchingFilter(model, n_trajectories=20_000, random_state=seed, **settings)
    estimates = online.estimate(z, t=TIMES)
    assert_close(estimates, law.given(z, TIMES, ROWS))
    # A mean of 256 probabilities has an sd of at most 1 / 32.
    miss = estimates.pit[:, 0] - stats.norm.cdf(law.whiten(law.z, z)[0])
    assert np.sqrt(np.mean(miss**2)) < 2 / 32

    online.fit(z[:5], t=TIMES[:5]).partial_fit(z[5:], t=TIMES[5:])
    mean, std = online.predict([1, LEAD], return_std=True)
    ahead = law.given(z, TIMES[-1] + np.array([1, LEAD]), ROWS[-1])
    assert max(error_in_sd(mean, ahead), spread_error(std, ahead)) < 0.05


def test_thinning(seed):
    # It holds z over an interval, so the intervals must be short.
    times = 1.3 + 0.01 * np.arange(1, 101)
    law = forced_law(bf.ContinuousSensor, times)
    z = law.draw(seed)
    online = bf.BranchingFilter(
        forced(bf.ContinuousSensor), method="thinning", n_trajectories=40_000, random_state=seed
    )
    assert_close(online.estimate(z, t=times), law.given(z, times, np.arange(100)))


@each_sensor
@pytest.mark.parametrize(
    ("goal", "ends"),
    [
        ({"horizon": LEAD}, TIMES + LEAD),
        ({"target_time": TIMES[-1] + 1}, 0 * TIMES + TIMES[-1] + 1),
    ],
    ids=["horizon", "target"],
)
def test_the_predictor(goal, ends, sensor, seed):
    model, law, z = problem(sensor, seed)
    predictor = bf.BranchingPredictor(model, random_state=seed, **goal)
    forecasts = predictor.estimate(z, t=TIMES)
    assert_close(forecasts, law.given(z, ends, ROWS))
    np.testing.assert_array_equal(predictor.fit(z, t=TIMES).prediction_.mean, forecasts.mean[-1])


@each_sensor
@pytest.mark.parametrize("method", ["weighted", "grid"])
@pytest.mark.parametrize("goal", ["lag", "point", "whole"])
def test_the_ensemble_smoother(goal, method, sensor, seed):
    model, law, z = problem(sensor, seed)
    settings, about, last = smoothing_goal(goal, sensor)
    # A point's rows all share the error of one set of ancestors.
    size = 60_000 if goal == "point" else 20_000
    online = bf.BranchingSmoother(
        model, method=method, n_trajectories=size, random_state=seed, **settings
    )
    assert_close(online.estimate(z, t=TIMES), law.given(z, about, last))


@each_sensor
@pytest.mark.parametrize("approximation", ["extended", "second-order", "truncated", "cubature"])
def test_the_kalman_filter_its_pit_and_its_forecasts(approximation, sensor, seed):
    model, law, z = problem(sensor, seed)
    online = bf.KalmanFilter(model, approximation=approximation)
    estimates = online.estimate(z, t=TIMES)
    # A millionth of an sd a step, and some hundred steps.
    assert_same(estimates, law.given(z, TIMES, ROWS), 1e-4)
    wanted = stats.norm.cdf(law.whiten(law.z, z)[0])
    np.testing.assert_allclose(estimates.pit[:, 0], wanted, atol=1e-4)
    mean, std = online.fit(z, t=TIMES).predict([1, LEAD], return_std=True)
    ahead = law.given(z, TIMES[-1] + np.array([1, LEAD]), ROWS[-1])
    assert max(error_in_sd(mean, ahead), spread_error(std, ahead)) < 1e-4


@each_sensor
@pytest.mark.parametrize("form", ["bank", "differential"])
@pytest.mark.parametrize("goal", ["lag", "point", "whole"])
def test_the_kalman_smoother(goal, form, sensor, seed):
    model, law, z = problem(sensor, seed)
    settings, about, last = smoothing_goal(goal, sensor)
    estimates = bf.KalmanSmoother(model, form=form, **settings).estimate(z, t=TIMES)
    assert_same(estimates, law.given(z, about, last), 1e-4)
    np.testing.assert_allclose(estimates.time, about)


def test_a_point_still_ahead_is_forecast_from_the_present(seed):
    model, law, z = problem(bf.SampledSensor, seed)
    smoothed = bf.KalmanSmoother(model, point=POINT).fit(z[:2], t=TIMES[:2]).smoothed_
    wanted = law.given(z, [POINT], 1)
    assert max(error_in_sd(smoothed.mean, wanted), spread_error(smoothed.std, wanted)) < 1e-4


def test_the_guided_proposal_aims_at_the_sensor_as_it_will_be(seed):
    steady = lambda t: -1.0, lambda t: 2.0, lambda t: 1.0
    sharp = (*steady, *FORCED[3:5], lambda t: 0.02 * FORCED[5](t))
    law = forced_law(bf.SampledSensor, TIMES, coefficients=sharp)
    z = law.draw(seed)
    online = bf.BranchingFilter(
        forced(bf.SampledSensor, sharp), proposal="guided", random_state=seed
    )
    estimates = online.estimate(z, t=TIMES)
    assert_close(estimates, law.given(z, TIMES, ROWS))
    # The proposal is exact here, so the weights stay level.
    assert estimates.ess.min() > 9000


def test_a_likelihood_and_functions_that_are_not_traced(seed):
    _, law, z = problem(bf.SampledSensor, seed)
    slope, force, _, gain, offset, noise = FORCED
    model = forced(bf.SampledSensor).set_params(
        drift=lambda t, x: float(slope(t)) * x + force(t),
        diffusion=lambda t: 1 + 0.5 * math.sin(5 * t),
        sensor=bf.LikelihoodSensor(
            lambda t, x, z: stats.norm.logpdf(z, gain(t) * x + offset(t), noise(t))
        ),
    )
    estimates = bf.BranchingFilter(model, random_state=seed).estimate(z, t=TIMES)
    assert_close(estimates, law.given(z, TIMES, ROWS))


@pytest.mark.parametrize(
    "estimator",
    [
        bf.KalmanFilter(),
        bf.BranchingFilter(),
        bf.BranchingFilter(method="grid"),
        bf.BranchingFilter(method=bf.ThinningBranching(bound=3.0)),
        bf.BranchingFilter(proposal="guided"),
    ],
    ids=["kalman", "weighted", "grid", "thinning", "guided"],
)
def test_jumps_whose_rate_and_size_change(estimator, seed):
    rate, size = lambda t: 4 + 3 * np.sin(4 * t), lambda t: 0.8 * np.cos(3 * t)
    slope, force, diffusion = FORCED[:3]
    # With a blind sensor the first two moments are those of a diffusion.
    blind = (slope, force, diffusion, lambda t: 0 * t, lambda t: 0 * t, lambda t: 1 + 0 * t)
    alike = (
        slope,
        lambda t: force(t) + rate(t) * size(t),
        lambda t: np.sqrt(diffusion(t) ** 2 + rate(t) * (size(t) ** 2 + 0.09)),
        *blind[3:],
    )
    settings = estimator.get_params()
    sensor = bf.SampledSensor if settings.get("proposal") == "guided" else bf.ContinuousSensor
    jumps = bf.Jumps(rate, lambda t, normal: size(t) + 0.3 * normal)
    estimator.set_params(model=forced(sensor, blind, jumps=jumps))
    times, z = TIMES[:6], np.zeros(6)
    wanted = forced_law(sensor, times, coefficients=alike).given(z, times, ROWS[:6])
    if "random_state" in settings:
        assert_close(estimator.set_params(random_state=seed).estimate(z, t=times), wanted)
    else:
        assert_same(estimator.estimate(z, t=times), wanted, 1e-4)
