"""Estimates at times of the caller's choice, and joint draws of the past."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import branchfilter as bf
from models import all_estimators, forced, forced_law, relaxing, sampled
from references import assert_same

TIMES = 1.3 + 0.25 * np.arange(1, 9)
AT = np.array([2.0, 1.3, 1.4, 1.45, TIMES[3], 3.9, 2.0, 3.5])


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_a_filter_between_the_rows_and_after_them(sensor, seed):
    law = forced_law(sensor, TIMES, AT)
    z = law.draw(seed)
    exact = law.given(z, AT, TIMES.searchsorted(AT, "right") - 1)
    found = bf.KalmanFilter(forced(sensor)).estimate(z, t=TIMES, at=AT)
    assert_same(found, exact, 1e-5)
    np.testing.assert_array_equal(found.time, AT)
    np.testing.assert_array_equal(found.measurements[:, 0], np.where(TIMES[3] == AT, z[3], np.nan))
    for kind in (bf.BranchingFilter, bf.EnsembleKalmanFilter):
        online = kind(forced(sensor), n_trajectories=20_000, random_state=seed)
        found, plain = online.estimate(z, t=TIMES, at=AT), online.estimate(z, t=TIMES)
        assert np.abs((found.mean - exact.mean) / exact.std).max() < 0.05
        assert found.log_likelihood == plain.log_likelihood
        np.testing.assert_array_equal(found.mean[4], plain.mean[3])


@pytest.mark.slow
def test_a_smoother_and_its_paths_have_the_joint_law(seed):
    model, law = forced(bf.SampledSensor), forced_law(bf.SampledSensor, TIMES, AT)
    exact = law.given(z := law.draw(seed), AT, len(TIMES))
    gains = law.x(AT)[:, 1:] @ law.whiten(law.z, z)[1].T
    covariance = law.x(AT)[:, 1:] @ law.x(AT)[:, 1:].T - gains @ gains.T
    assert_same(bf.KalmanSmoother(model).estimate(z, t=TIMES, at=AT), exact, 1e-5)
    ensemble = bf.BranchingSmoother(model, n_trajectories=40_000, random_state=seed)
    for smoother in (bf.KalmanSmoother(model), ensemble):
        paths = smoother.estimate(z, t=TIMES, at=AT, n_paths=30_000, random_state=seed).paths
        assert paths.shape == (30_000, len(AT), 1)
        assert np.abs((paths.mean(axis=0) - exact.mean) / exact.std).max() < 0.05
        assert (
            np.abs((np.cov(paths[..., 0].T) - covariance) / (exact.std * exact.std.T)).max() < 0.05
        )


def test_kalman_paths_keep_what_has_no_noise():
    model = bf.catalog.linear([[1, 1], [0, 1]], np.diag([0, 1.0]), [[1, 0]], 1.0, [0, 0], np.eye(2))
    found = bf.KalmanSmoother(model).estimate([1.0, np.nan, 3, 2], n_paths=5)
    np.testing.assert_allclose(np.diff(found.paths[..., 0]), found.paths[:, :-1, 1], atol=1e-12)
    assert found.paths.std(axis=0).min() > 0
    assert bf.KalmanSmoother(model).estimate([1.0]).paths is None


def test_no_accumulator_restarts_and_an_event_follows_its_time():
    model = bf.Model(
        1.0, 0.0, [0.0, 0.0], sampled(), accumulators=[1], t0=0,
        events=bf.Events([1, 1.5], lambda x: x + np.array([10, 0])),
    )  # fmt: skip
    at = [0.5, 1, 1.25, 1.5, 1.75, 2, 2.5, 3]
    wanted = np.transpose(
        [[0.5, 1, 11.25, 11.5, 21.75, 22, 22.5, 23], [0.5, 1, 0.25, 0.5, 0.75, 1, 0.5, 1]]
    )
    for estimator in all_estimators(model):
        if not isinstance(estimator, bf.BranchingPredictor):
            found = estimator.estimate([[1, 1], [22, 1]], t=[1, 2], at=at)
            np.testing.assert_allclose(found.mean, wanted)


def test_a_score_that_goes_on_restarts_the_accumulators():
    model = bf.Model(1.0, 0.0, 0.0, sampled(), accumulators=[0], t0=0)
    online = bf.KalmanFilter(model).fit([1.0], t=[1])
    np.testing.assert_allclose(online.score([1.0], t=[2]), stats.norm.logpdf(0))


def test_dates_come_back_as_given():
    table = pd.Series([1.0, 30, 2], pd.date_range("2024-03-01", periods=3, tz="Asia/Tokyo"))[::-1]
    at = pd.date_range("2024-03-01", periods=6, freq="12h")
    found = bf.KalmanSmoother(relaxing(time_unit="day"), gate=1e-4).estimate(table, at=at)
    assert found.to_frame().index.equals(at.tz_localize("Asia/Tokyo"))
    assert found.rejected.tolist() == [False, False, True, False, False, False]


def test_dated_inputs_reach_past_the_last_row():
    days = pd.date_range("2024-03-01", periods=5)
    model = bf.Model(lambda u: u, 0.0, 0.0, sampled(), inputs=["u"], time_unit="day")
    plan = pd.DataFrame({"u": [0.0, 1, 2, 4, 8]}, days)
    found = bf.KalmanFilter(model).estimate(pd.Series(0.0, days[:2]), inputs=plan, at=days[[4, 2]])
    np.testing.assert_allclose(found.mean[:, 0], [15, 3])
    np.testing.assert_allclose(found.plot().lines[0].get_ydata(), [3, 15])


def test_replicates_pool_them_all(seed):
    z = [1.0, 0.0, 30.0, 2.0]
    options, exact = (
        {"at": [0.5, 2, 3], "n_paths": 10},
        bf.KalmanSmoother(relaxing(), dt=1, gate=1e-4),
    )
    smoother = bf.BranchingSmoother(relaxing(), dt=1, gate=1e-4, random_state=seed)
    found, wanted = bf.Replicates(smoother, 4).estimate(z, **options), exact.estimate(z, **options)
    assert np.abs((found.mean - wanted.mean) / wanted.std).max() < 0.05
    assert abs(found.log_likelihood - wanted.log_likelihood) < 0.03
    np.testing.assert_allclose(found.predicted, wanted.predicted, atol=0.1)
    np.testing.assert_allclose(found.predicted_std, wanted.predicted_std, rtol=0.05)
    assert found.rejected.tolist() == [False, True, False]
    assert len(np.unique(found.paths[:, 0])) == 10


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (bf.KalmanFilter(relaxing()), {"at": [0.5]}, "at has 0.5.*earlier t0"),
        (bf.KalmanFilter(relaxing()), {"at": []}, "must list"),
        (bf.KalmanFilter(relaxing()), {"at": "1s"}, "date_range"),
        (bf.KalmanFilter(relaxing()), {"at": ["2024-01-01"]}, "plain numbers"),
        (bf.KalmanFilter(relaxing()), {"n_paths": 3}, "sample_paths"),
        (bf.KalmanSmoother(relaxing(), lag=1), {"n_paths": 3}, "no lag"),
        (
            bf.BranchingSmoother(bf.catalog.sir(background=9)),
            {"at": [1.5]},
            "DiscreteModel's steps",
        ),
        (bf.KalmanSmoother(bf.catalog.benes()), {"at": [1.5]}, "use a filter"),
        (
            bf.KalmanFilter(relaxing(drift=lambda u: u, inputs=["u"])),
            {"at": [3], "inputs": {"u": 1}},
            "add rows",
        ),
    ],
)
def test_refusals(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator.estimate([1.0, 2.0], t=[1, 2], **options)


@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.KalmanSmoother])
def test_a_distant_row_moves_no_time(kind):
    online, at = kind(bf.Model(1.0, 0.0, 0.0, sampled())), [0.25, 1, 1.5, 2.75]
    found = online.estimate([0, 1, np.nan], t=[0, 1, 1e15], at=at)
    np.testing.assert_allclose(found.mean[:, 0], at)
    with pytest.raises(ValueError, match="earlier t0"):
        online.estimate([0, 1, np.nan], t=[0, 1, 1e15], at=[-0.5])


def test_times_counted_back_from_the_end_meet_their_rows():
    z, at = np.arange(101.0), 10 - 0.1 * np.arange(101)
    found = bf.KalmanFilter(bf.Model(10.0, 1.0, 0.0, sampled()), dt=0.1).estimate(z, at=at)
    np.testing.assert_array_equal(found.measurements[:, 0], z[::-1])


def test_an_event_at_the_start_follows_its_time_too():
    model = bf.Model(0.0, 0.0, 0.0, sampled(), events=bf.Events([0, 12], lambda x: x + 1), t0=0)
    whole = [bf.KalmanSmoother(model), bf.BranchingSmoother(model, random_state=0)]
    for estimator in [*all_estimators(model), *whole]:
        if not isinstance(estimator, bf.BranchingPredictor):
            found = estimator.estimate([1.0, 2.0], t=[6, 30], at=[0, 3, 12, 13])
            np.testing.assert_allclose(found.mean[:, 0], [0, 1, 1, 2])
    for smoother in whole:
        assert smoother.set_params(point=0).fit([1.0, 2.0], t=[6, 30]).smoothed_.mean == 0


@pytest.mark.parametrize("events", [None, bf.Events([1], lambda x: x + 10)])
def test_the_last_fitted_time_is_before_the_restart(events):
    model = bf.Model(1.0, 0.0, 0.0, sampled(), accumulators=[0], events=events, t0=0)
    dose = 10 * (events is not None)
    found = bf.KalmanFilter(model).fit([1.0], t=[1]).estimate([1.0 + dose], t=[2], at=[1, 1.5, 2])
    np.testing.assert_allclose(found.mean[:, 0], [1, dose + 0.5, dose + 1])


@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter, bf.EnsembleKalmanFilter])
@pytest.mark.parametrize("is_discrete", [True, False])
def test_no_time_depends_on_the_others(kind, is_discrete):
    shared = {"initial": [1.0, 0.0], "sensor": sampled(), "accumulators": [1]}
    if is_discrete:
        online = kind(bf.DiscreteModel(lambda x, dt: [x[0] * (1 - dt / 2), x[1] + dt], **shared))
    else:
        online = kind(bf.Model(lambda x: [-x[0] / 2, 1], 0.0, **shared), scheme="euler", max_step=1)
    at = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3.25, 3.5, 4.5, 5])
    since = at - 3 * (at > 3)
    steps = np.ceil(since)
    level = 0.5 ** (at - since) * (1 - since / steps / 2) ** steps
    found = online.estimate(np.full((2, 2), np.nan), t=[0, 3], at=at)
    np.testing.assert_allclose(found.mean, np.c_[level, since])


@pytest.mark.parametrize("at", [[3.0], [1.5, 3.0], [2.0, 3.0]])
def test_a_point_between_the_last_row_and_a_requested_time(at):
    found = bf.KalmanSmoother(relaxing(), point=2.0, dt=1.0).estimate([1.0], at=at)
    # The row leaves N(1, 1/2), which relaxes for two units of time.
    wanted = 2.0, np.exp(-1), np.sqrt(1 - 0.5 * np.exp(-2))
    assert (found.time[-1], *found.mean[-1], *found.std[-1]) == pytest.approx(wanted)


def test_a_smoother_may_stop_within_a_continuous_reading_that_the_gate_rejects():
    model = relaxing(sensor=bf.ContinuousSensor(lambda x: x, 1.0))
    online = bf.KalmanSmoother(model, dt=1.0, gate=1e-4)
    gated, blank = (online.estimate([0.5, z, 0.2], at=[1.5]).mean for z in (90.0, np.nan))
    assert gated == blank
    with pytest.raises(ValueError, match="cannot stop"):
        online.estimate([0.5, 0.4, 0.2], at=[1.5])
