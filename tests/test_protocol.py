"""What each call does to an estimator, and what a seed promises."""

import copy
import multiprocessing
import pickle
import signal
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import branchfilter as bf
from models import double_well, plane, ragged_data, relaxing, snapshot


def make(model=None, **changes):
    return bf.BranchingFilter(model, **{"n_trajectories": 1000, "random_state": 0} | changes)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (double_well(t0=0.0), {}),
        (double_well(t0=0.0), {"scheme": "euler", "max_step": 0.005}),
        (plane(), {}),
        (plane(), {"sampling": "quasi", "max_step": 0.1}),
        (plane(), {"sampling": "random"}),
        (double_well(t0=0.0), {"method": "grid"}),
        (plane(bf.ContinuousSensor, t0=0.0), {"method": "thinning"}),
        (double_well(t0=0.0, jumps=bf.Jumps(lambda x: 1 + x**2, stats.norm(0, 0.3))), {}),
        (relaxing(jumps=bf.Jumps(0.2, stats.gamma(2))), {}),
        (relaxing(drift=lambda x: np.interp(x, [-9, 0, 9], [5, 0, -7])), {}),
    ],
)
def test_one_seed_gives_the_same_bits_however_the_work_is_split(model, settings, instruction_set):
    times, z = ragged_data(model, 20, 0, repeats=False)
    settings = {"n_trajectories": 9001, **settings}
    block = make(model, n_threads=1, **settings).fit(z, t=times)
    assert snapshot(make(model, n_threads=2, **settings).fit(z, t=times)) == snapshot(block)

    online, means = make(n_threads=2, **settings).fit(model), []
    for k, (t, row) in enumerate(zip(times, z, strict=True)):
        means.append(online.partial_fit(row, t=t).mean_)
        if k == 7:
            online.predict(0.3)
            online = pickle.loads(pickle.dumps(online))
    assert snapshot(online) == snapshot(block)
    for quantiles in (None, [0.5]):
        estimates = make(model, **settings).estimate(z, t=times, quantiles=quantiles)
        np.testing.assert_array_equal(estimates.mean, means)
        assert estimates.log_likelihood == block.log_likelihood_
    assert make(model, **settings).score(z, t=times) == block.log_likelihood_
    assert snapshot(make(model, random_state=1, **settings).fit(z, t=times)) != snapshot(block)


def test_unstamped_rows_do_not_drift_and_equal_stamped_ones():
    z = np.zeros(300)
    online = make(dt=0.1).fit(double_well())
    for row in z:
        online.partial_fit(row)
    assert online.time_ == 300 * 0.1
    stamped = make(double_well(), dt=0.1).fit(z, t=0.1 * np.arange(1, 301))
    assert snapshot(stamped) == snapshot(online)


def test_where_time_starts():
    def times(model, t=None, **settings):
        estimates = make(model, max_step=9.0, **settings).estimate([0.0, 0.0], t=t)
        return estimates.time.tolist(), estimates.step.tolist()

    continuous = {"sensor": bf.ContinuousSensor(lambda x: x, 1.0)}
    assert times(relaxing(), dt=2) == ([0, 2], [0, 2])
    assert times(relaxing(t0=5), dt=2) == ([5, 7], [0, 2])
    assert times(relaxing(), [10, 13]) == ([10, 13], [0, 3])
    assert times(relaxing(t0=6), [10, 13]) == ([10, 13], [4, 3])
    assert times(relaxing(**continuous), dt=2) == ([2, 4], [2, 2])
    assert times(relaxing(**continuous), [10, 13]) == ([10, 13], [3, 3])
    assert times(relaxing(**continuous), [10, 13], dt=1) == ([10, 13], [1, 3])
    assert make(relaxing(), dt=2).fit([0.0], t=[7.0]).partial_fit(0.0).time_ == 9


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_rounding_in_the_stamps_adds_no_step(origin):
    t = origin + 0.03 * np.arange(50)
    estimates = make(relaxing(), max_step=0.01).estimate(np.zeros(50), t=t)
    np.testing.assert_allclose(estimates.step[1:], 0.01, rtol=1e-4)


@pytest.mark.parametrize("seed", [0, None, np.random.default_rng(0), np.random.RandomState(0)])
def test_only_fitting_changes_an_estimator(seed):
    online = make(double_well(), dt=0.1, random_state=seed).fit([0.5, 1.0])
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
    online = make(double_well(), dt=0.1).fit([0.5])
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
    online = make(plane()).fit(z, t=times)
    states, weights = online.ensemble_, online.weights_
    assert (states.shape, online.n_alive_, weights.sum()) == ((1000, 4), 1000, pytest.approx(1))
    np.testing.assert_allclose(online.mean_, weights @ states, rtol=1e-10)
    np.testing.assert_allclose(online.covariance_, np.cov(states.T, aweights=weights, ddof=0))
    assert online.ess_ == pytest.approx(1 / (weights @ weights))


def test_offspring_numbers_have_least_variance():
    online = make(relaxing(drift=0, diffusion=0), dt=1, sampling="random").fit([3.0])
    parents, wanted = online.ensemble_[:, 0], 1000 * online.weights_
    assert online.ess_ < 500
    children = online.partial_fit(np.nan).ensemble_[:, 0]
    assert np.all(np.abs((children == parents[:, None]).sum(axis=1) - wanted) < 1)
    never = make(
        online.model, dt=1, sampling="random", method=bf.WeightedBranching(threshold=0)
    ).fit([3.0, np.nan])
    np.testing.assert_array_equal(never.ensemble_[:, 0], parents)


def test_shapes_of_predictions():
    online = make(plane(), dt=1).fit([[0.0, 1.0]])
    assert online.predict(1).shape == (4,)
    assert [a.shape for a in online.predict([1, 2, 0.5], return_std=True)] == [(3, 4), (3, 4)]
    assert [a.shape for a in online.predict(1, return_cov=True)] == [(4,), (4, 4)]
    np.testing.assert_array_equal(online.predict(0), online.mean_)
    np.testing.assert_array_equal(online.predict(2), online.forecast(2).mean)
    assert online.forecast(2).time == 2
    table = np.ones((3, 2))
    np.testing.assert_array_equal(online.predict(table), online.transform(table))


def test_start_says_where_estimate_begins():
    z, t = np.array([0.5, 1.0, 2.0, 1.5]), np.arange(4.0)
    whole = make(relaxing(), dt=1).transform(z)
    alone = make(relaxing(), dt=1).transform(z[2:])

    def rest(start, stamps):
        return make(relaxing(), dt=1, start=start).fit(z[:2]).transform(z[2:], t=stamps)

    np.testing.assert_array_equal(rest("auto", t[2:]), whole[2:])
    np.testing.assert_array_equal(rest("fitted", None), whole[2:])
    np.testing.assert_array_equal(rest("auto", None), alone)
    np.testing.assert_array_equal(rest("auto", t[1:3]), alone)
    np.testing.assert_array_equal(rest("initial", t[2:]), alone)
    with pytest.raises(NotFittedError):
        make(relaxing(), dt=1, start="fitted").transform(z)


def test_a_changed_parameter_reaches_the_tape():
    model = bf.Model(lambda v: v, 0, 0, bf.SampledSensor(lambda x: x, 1), params={"v": 1.0})
    bound_earlier = make(dt=1).fit(model)
    online = make(model, dt=1).fit([0.0, 0.0]).set_params(model__v=10.0)
    assert online.transform([0.0, 0.0])[-1] == pytest.approx(10)
    assert online.partial_fit(0.0).mean_ == pytest.approx(11)
    assert bound_earlier.predict(1) == pytest.approx(1)
    assert bound_earlier.model_.params == {"v": 1.0}


def test_in_a_pipeline():
    z = np.exp([[0.5], [1.0], [0.2]])
    pipeline = make_pipeline(FunctionTransformer(np.log), make(relaxing(), dt=1))
    wanted = make(relaxing(), dt=1).estimate(np.log(z))
    np.testing.assert_array_equal(pipeline.fit_transform(z), wanted.mean)
    np.testing.assert_array_equal(pipeline.fit(z).predict(z), wanted.mean)
    assert pipeline.score(z) == wanted.log_likelihood


def test_a_table_gives_times_inputs_and_named_columns():
    model = plane(names=["east", "north"])
    times, z = ragged_data(model, 8, 0)
    wanted = make(model).transform(z, t=times)
    frame = pd.DataFrame({"note": "a", "north": z[:, 1], "when": times, "east": z[:, 0]})
    np.testing.assert_array_equal(make(model, time_column="when").transform(frame), wanted)
    np.testing.assert_array_equal(make(model).transform(frame.set_index("when")), wanted)
    pushed = bf.Model(lambda u: u, 0, 0, bf.SampledSensor(lambda x: x, 1), inputs=["u"])
    table = pd.DataFrame({"u": [9.0, 2.0], "z": [0.0, 0.0]}, index=[5, 50])
    assert make(pushed, dt=1).transform(table)[:, 0] == pytest.approx([0, 2])


def test_a_progress_bar_changes_no_result(capsys):
    z = np.zeros(450)
    shown = make(relaxing(), dt=1, progress=True).fit(z)
    assert "450/450" in capsys.readouterr().err
    assert snapshot(shown) == snapshot(make(relaxing(), dt=1).fit(z))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_interrupts_a_block_and_loses_nothing():
    online = make(double_well(), dt=0.01, n_trajectories=100_000).fit([0.5])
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


def fit_on_threads():
    return snapshot(make(relaxing(), dt=1, n_trajectories=50_000, n_threads=2).fit([0.0, 1.0]))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_after_threads_does_not_hang():
    wanted = fit_on_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit_on_threads).get(timeout=60) == wanted


def test_set_params_reaches_a_model_given_to_fit_and_is_all_or_nothing():
    online = make(dt=1).fit(double_well()).set_params(model__depth=2.0)
    with pytest.raises(ValueError, match="nope"):
        online.set_params(dt=5, model__depth=9.0, nope=1)
    assert (online.dt, online.model_.params, online.model.params) == (1, {"depth": 2}, {"depth": 2})


def test_a_stamp_that_is_earlier_only_by_rounding_is_the_same_time():
    assert make(relaxing(), dt=0.1).fit(np.zeros(4)).partial_fit(0.0, t=0.3).time_ == 0.3
