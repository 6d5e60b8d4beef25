"""Sensors without noise, against closed forms and statsmodels."""

import pickle

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import branchfilter as bf
import references
from branchfilter.compiler.compiled_model import CompiledModel
from branchfilter.gaussian.tapes import APPROXIMATIONS
from models import PLANE, plane

each_approximation = pytest.mark.parametrize("approximation", APPROXIMATIONS)


@pytest.mark.parametrize("noise", [0.0, 1e-8, 1e-20, lambda t: 0 * np.sin(t) + (t < -1)])
def test_the_likelihood_of_an_exactly_read_process(noise):
    z, a = np.random.default_rng(0).normal(0, 0.7, 20), np.exp(-1)
    wanted = (
        stats.norm.logpdf(z[0])
        + stats.norm.logpdf(z[1:], a * z[:-1], np.sqrt(0.5 - a * a / 2)).sum()
    )
    model = bf.Model(lambda x: -x, 1.0, stats.norm(0, 1), bf.SampledSensor(lambda x: x, noise))
    estimates = bf.KalmanFilter(model, dt=1.0).estimate(z)
    assert estimates.log_likelihood == pytest.approx(wanted, rel=1e-12)
    np.testing.assert_allclose(estimates.mean[:, 0], z, rtol=1e-12)


@pytest.mark.parametrize(
    "noise", [np.zeros((2, 2)), np.diag([0, 0.5]), [[0.1, 0.7], [0.3, 2.1]], [[0.3], [-0.2]]]
)
def test_filter_and_smoothers_match_statsmodels(noise, seed):
    model, noise = plane().set_params(sensor__noise=noise), np.array(noise)
    assert CompiledModel(model).sensor.is_singular
    z = model.simulate(25, dt=0.5, random_state=seed).measurements
    z[3, 0] = z[7, 1] = z[9] = np.nan
    peer = KalmanSmoother(2, 4)
    peer.bind(z.copy())
    peer["design"], peer["obs_cov"], peer["selection"] = PLANE["signal"], noise @ noise.T, np.eye(4)
    peer["transition"] = linalg.expm(0.5 * PLANE["slopes"])
    peer["state_cov"] = references.moment_equations(
        PLANE["slopes"], PLANE["diffusion"], np.zeros(4), np.zeros((4, 4)), 0, 0.5
    )[1]
    peer.initialize_known(PLANE["mean"], PLANE["covariance"])
    peer.tolerance = 0
    wanted = peer.smooth()
    filtered = bf.KalmanFilter(model, dt=0.5).estimate(z)
    np.testing.assert_allclose(filtered.log_likelihood_terms, wanted.llf_obs, atol=1e-7)
    np.testing.assert_allclose(filtered.mean, wanted.filtered_state.T, atol=1e-7)
    for settings in ({}, {"lag": 20.0}):
        found = bf.KalmanSmoother(model, dt=0.5, **settings).estimate(z)
        np.testing.assert_allclose(found.mean, wanted.smoothed_state.T, atol=1e-7)
        np.testing.assert_allclose(found.covariance, wanted.smoothed_state_cov.T, atol=1e-7)
    bank, differential = (
        bf.KalmanSmoother(model, dt=0.5, lag=1.0, form=form).transform(z)
        for form in ("bank", "differential")
    )
    np.testing.assert_allclose(differential, bank, atol=1e-7)


def test_noise_that_an_input_turns_off():
    sensor = bf.SampledSensor(lambda x: x, lambda sd: sd)
    model = bf.Model(0, 1.0, stats.norm(0, 1), sensor, inputs=["sd"])
    assert not CompiledModel(model).sensor.is_singular
    found = bf.KalmanFilter(model, dt=1).estimate([2.0, 5.0, 7.0], inputs={"sd": [1, 0, 1]})
    np.testing.assert_allclose(found.mean[:, 0], [1, 5, 6])
    np.testing.assert_allclose(found.std[:, 0] ** 2, [0.5, 0, 0.5])


@each_approximation
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_repeated_reading_tells_nothing_unless_it_differs(unit, approximation):
    sensor = bf.SampledSensor(
        lambda x: [0.3 * x[0] + 0.7 * x[1], np.sin(x[0] / unit)], [0, 1], names=["mix", "sine"]
    )
    model = bf.Model(0, 0, stats.norm([100 * unit, 0], [30 * unit, unit]), sensor)
    online = bf.KalmanFilter(model, dt=1, approximation=approximation).fit([[1e-9 * unit, np.nan]])
    before = online.mean_, online.covariance_, online.log_likelihood_
    online = pickle.loads(pickle.dumps(online)).partial_fit([[1e-9 * unit, np.nan]] * 3)
    after = online.mean_, online.covariance_, online.log_likelihood_
    for found, wanted in zip(after, before, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13)
    with pytest.raises(ValueError, match=r"row 0.*'mix'.*knows it to be exactly.*some noise"):
        online.partial_fit([0.01 * unit, 0.0])


def test_two_exact_sensors_of_one_thing_count_once():
    def level(signal, noise):
        return bf.KalmanFilter(
            bf.Model(0, 1, stats.norm(0, 1), bf.SampledSensor(signal, noise)), dt=1
        )

    z = np.array([0.3, -1.2, 0.4])
    wanted = stats.norm.logpdf(np.diff(z, prepend=0)).sum()
    twice = level(lambda x: [x[0], 0.1 * x[0]], 0)
    assert twice.score(np.column_stack([z, 0.1 * z])) == pytest.approx(wanted, rel=1e-12)
    with pytest.raises(ValueError, match=r"row 1.*component 1 .* is 0.5 .* exactly -0.12\."):
        twice.score([[0.3, 0.03], [-1.2, 0.5]])
    copied = level(lambda x: [x[0], 3 * x[0]], [[0.7], [2.1]])
    assert copied.score(np.column_stack([z, 3 * z])) == pytest.approx(
        level(lambda x: x, 0.7).score(z), rel=1e-12
    )


@pytest.mark.parametrize("scheme", ["exact", "weak2"])
def test_two_readings_fix_an_oscillator_for_good(scheme):
    sensor = bf.SampledSensor(lambda x: x[0], 0)
    model = bf.Model(lambda x: [x[1], -x[0]], 0, stats.norm([0, 0], 3), sensor)
    t = np.pi / 8 * np.arange(100)
    found = bf.KalmanSmoother(model, scheme=scheme).estimate(np.cos(t), t=t)
    np.testing.assert_allclose(found.mean, np.column_stack([np.cos(t), -np.sin(t)]), atol=1e-5)
    assert not found.log_likelihood_terms[2:].any()
    assert np.isnan(found.pit[2:]).all()


@pytest.mark.parametrize("scheme", ["exact", "weak2"])
@pytest.mark.parametrize("case", range(5))
def test_a_conserved_total_is_news_only_once(case, scheme, seed):
    rng, n = np.random.default_rng([seed, case]), 2 + case
    units, rates = 10 ** rng.uniform(-12, 12, n), rng.exponential(1, (n, n))
    slopes = units[:, None] * (rates - np.diag(rates.sum(axis=0))) / units
    exchange = rng.normal(size=(n, 1 + case % 2))
    model = bf.Model(
        lambda x: slopes @ x,
        units[:, None] * (exchange - exchange.mean(axis=0)),
        stats.norm(units, 1e3 * units),
        bf.SampledSensor(lambda x: [(x / units).sum(), x[0] / units[0]], [0, 2]),
    )
    t, z = rng.exponential(0.5, 40).cumsum(), np.column_stack([[5.5] * 40, rng.normal(1, 1, 40)])
    online = bf.KalmanFilter(model, scheme=scheme)
    found = online.score(z, t=t)
    z[1:, 0] = np.nan
    assert found == pytest.approx(online.score(z, t=t), rel=1e-8)


def test_a_difference_read_exactly_under_a_wide_prior():
    model = bf.Model(0, 1, stats.norm([0, 0], 1e9), bf.SampledSensor(lambda x: x[0] - x[1], 0))
    terms = bf.KalmanFilter(model, dt=1).estimate([1.0, 2.0, 1.0]).log_likelihood_terms
    np.testing.assert_allclose(terms[1:], stats.norm.logpdf(1, 0, 2**0.5))


def test_simulated_readings_are_exact_where_the_noise_is_singular():
    sensor = bf.SampledSensor(lambda x: [x[0]] * 3, [[0, 0], [0.1, 0.7], [0.3, 2.1]])
    run = bf.Model(0, 1, 0.0, sensor).simulate(2000, dt=1, random_state=0)
    noise = run.measurements - run.states
    assert not noise[:, 0].any()
    np.testing.assert_allclose(noise[:, 2], 3 * noise[:, 1], atol=1e-12)
    assert noise[:, 1].var() == pytest.approx(0.5, rel=0.1)


def test_what_is_still_refused():
    with pytest.raises(ValueError, match=r"singular.*SampledSensor"):
        bf.KalmanFilter().fit(bf.Model(0, 1, 0.0, bf.ContinuousSensor(lambda x: x, 0)))
    with pytest.raises(ValueError, match="derivatives are not finite"):
        bf.KalmanFilter(bf.Model(0, 1, 0.0, bf.SampledSensor(np.cbrt, 0)), dt=1).fit([1.0])
