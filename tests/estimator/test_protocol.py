"""What each call does to an estimator."""

import copy
import signal
import time

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import branchfilter as bf
from models import double_well, plane, ragged_data, relaxing, small_filter, snapshot


@pytest.mark.parametrize("seed", [0, None, np.random.default_rng(0), np.random.RandomState(0)])
def test_only_fitting_changes_an_estimator(seed):
    online = small_filter(double_well(), dt=0.1, random_state=seed).fit([0.5, 1.0])
    twin = copy.deepcopy(online)
    for _ in range(2):
        np.testing.assert_array_equal(online.predict([0.1, 1]), twin.predict([0.1, 1]))
        np.testing.assert_array_equal(online.transform([0.5, 1.0])[-1], online.mean_)
        online.forecast(1.0).sample(3)
        online.score([1.0], t=[5.0])
        online.mean_[0] = online.covariance_[0, 0] = online.weights_[0] = 99
    assert snapshot(online.partial_fit(0.3)) == snapshot(twin.partial_fit(0.3))
    if seed is not None:
        assert snapshot(online.fit([0.1])) == snapshot(twin.fit([0.1]))


def test_results_are_snapshots():
    online = small_filter(double_well(), dt=0.1).fit([0.5])
    ensemble, posterior = online.ensemble_, online.posterior_
    before = ensemble.copy(), posterior.quantile(0.3)
    for _ in range(6):
        online.partial_fit([1.0, 2.0, 3.0])
    np.testing.assert_array_equal(ensemble, before[0])
    np.testing.assert_array_equal(posterior.quantile(0.3), before[1])
    with pytest.raises(ValueError, match="read-only"):
        ensemble[0] = 0


def test_fitted_attributes_describe_the_weighted_ensemble():
    times, z = ragged_data(plane(), 10, 0)
    online = small_filter(plane()).fit(z, t=times)
    states, weights = online.ensemble_, online.weights_
    assert (states.shape, online.n_alive_, weights.sum()) == ((1000, 4), 1000, pytest.approx(1))
    np.testing.assert_allclose(online.mean_, weights @ states, rtol=1e-10)
    np.testing.assert_allclose(online.covariance_, np.cov(states.T, aweights=weights, ddof=0))
    assert online.ess_ == pytest.approx(1 / (weights @ weights))


def test_shapes_of_predictions():
    online = small_filter(plane(), dt=1).fit([[0.0, 1.0]])
    assert online.predict(1).shape == (4,)
    assert [a.shape for a in online.predict([1, 2, 0.5], return_std=True)] == [(3, 4), (3, 4)]
    assert [a.shape for a in online.predict(1, return_cov=True)] == [(4,), (4, 4)]
    np.testing.assert_array_equal(online.predict(0), online.mean_)
    np.testing.assert_array_equal(online.predict(2), online.forecast(2).mean)
    assert online.forecast(2).time == 2
    table = np.array([[0.0, 1.0], [1.0, 1.0]])
    np.testing.assert_array_equal(online.predict(table), online.transform(table))


def test_start_says_where_estimate_begins():
    z, t = np.array([0.5, 1.0, 2.0, 1.5]), np.arange(4.0)
    whole = small_filter(relaxing(), dt=1).transform(z)
    alone = small_filter(relaxing(), dt=1).transform(z[2:])

    def rest(start, stamps):
        return small_filter(relaxing(), dt=1, start=start).fit(z[:2]).transform(z[2:], t=stamps)

    np.testing.assert_array_equal(rest("auto", t[2:]), whole[2:])
    np.testing.assert_array_equal(rest("fitted", None), whole[2:])
    with pytest.warns(bf.DataWarning, match='start="fitted"'):
        np.testing.assert_array_equal(rest("auto", None), alone)
    np.testing.assert_array_equal(rest("auto", t[1:3]), alone)
    np.testing.assert_array_equal(rest("initial", t[2:]), alone)
    with pytest.raises(NotFittedError):
        small_filter(relaxing(), dt=1, start="fitted").transform(z)


def test_a_changed_parameter_reaches_the_tape():
    model = bf.Model(lambda v: v, 0, 0, bf.SampledSensor(lambda x: x, 1), params={"v": 1.0})
    bound_earlier = small_filter(dt=1).fit(model)
    online = small_filter(model, dt=1).fit([0.0, 0.0]).set_params(model__v=10.0)
    assert online.transform([0.0, 0.0])[-1] == pytest.approx(10)
    assert online.partial_fit(0.0).mean_ == pytest.approx(11)
    assert bound_earlier.predict(1) == pytest.approx(1)
    assert bound_earlier.model_.params == {"v": 1.0}


def test_in_a_pipeline():
    z = np.exp([[0.5], [1.0], [0.2]])
    pipeline = make_pipeline(FunctionTransformer(np.log), small_filter(relaxing(), dt=1))
    wanted = small_filter(relaxing(), dt=1).estimate(np.log(z))
    np.testing.assert_array_equal(pipeline.fit_transform(z), wanted.mean)
    np.testing.assert_array_equal(pipeline.fit(z).predict(z), wanted.mean)
    assert pipeline.score(z) == wanted.log_likelihood


def test_a_progress_bar_changes_no_result(capsys):
    z = np.zeros(450)
    shown = small_filter(relaxing(), dt=1, progress=True).fit(z)
    assert "450/450" in capsys.readouterr().err
    assert snapshot(shown) == snapshot(small_filter(relaxing(), dt=1).fit(z))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_interrupts_a_block_and_loses_nothing():
    online = small_filter(double_well(), dt=0.01, n_trajectories=100_000).fit([0.5])
    before = snapshot(online)
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    started = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            online.partial_fit(np.zeros(500_000))  # many minutes of work
    finally:
        signal.signal(signal.SIGALRM, handler)
    assert time.monotonic() - started < 30
    assert snapshot(online) == before


def test_set_params_reaches_a_model_given_to_fit_and_is_all_or_nothing():
    online = small_filter(dt=1).fit(double_well()).set_params(model__depth=2.0)
    with pytest.raises(ValueError, match="nope"):
        online.set_params(dt=5, model__depth=9.0, nope=1)
    assert (online.dt, online.model_.params, online.model.params) == (1, {"depth": 2}, {"depth": 2})
