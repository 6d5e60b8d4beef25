"""Events and accumulators, against closed forms; and inputs that arrive as vectors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import branchfilter as bf
from models import relaxing

DOSES, TIMES = np.array([0.0, 1.3, 2.0, 4.5, 4.7]), np.array([0.0, 1.0, 2.0, 3.0, 5.0])
Z = np.array([0.5, 2.4, 3.1, np.nan, 6.0])
ESTIMATORS = [(bf.KalmanFilter, bf.KalmanSmoother), (bf.BranchingFilter, bf.BranchingSmoother)]


def made(kind, model, seed, **settings):
    return kind(
        model, **settings | ({"random_state": seed} if "Branching" in kind.__name__ else {})
    )


def dosed(t):
    """Return what the doses before each time have left, as the level decays at the rate 1/2."""
    since = np.subtract.outer(t, DOSES)
    return 2.5 * (np.exp(-since / 2) * (since > 0)).sum(axis=1)


def conditioned(t, n_rows, sigma):
    """Return the mean and sd at the times t, given the first rows, from the joint normal law."""

    def covariance(a, b):
        fading, together = (
            np.exp(-np.add.outer(a, b) / 2),
            np.exp(-np.abs(np.subtract.outer(a, b)) / 2),
        )
        return fading + sigma**2 * (together - fading)

    known = np.flatnonzero(~np.isnan(Z[:n_rows]))
    mean = lambda t: np.exp(-t / 2) + dosed(t)
    cross = covariance(t, TIMES[known])
    gain = cross @ np.linalg.inv(covariance(TIMES[known], TIMES[known]) + np.eye(len(known)))
    variance = np.diag(covariance(t, t) - gain @ cross.T)
    return mean(t) + gain @ (Z[known] - mean(TIMES[known])), np.sqrt(variance)


@pytest.mark.parametrize("sigma", [1.0, 0.0])
@pytest.mark.parametrize(("filtering", "smoothing"), ESTIMATORS)
def test_a_dose_in_filtering_forecasting_and_smoothing(filtering, smoothing, sigma, seed):
    model = relaxing(diffusion=sigma, events=bf.Events(DOSES[::-1], lambda x: x + 2.5))

    def assert_close(mean, std, wanted):
        allowed = 1e-9 if filtering is bf.KalmanFilter else 0.06
        assert (
            np.abs((np.ravel([mean, std]) - np.ravel(wanted)) / np.tile(wanted[1], 2)).max()
            < allowed
        )

    found = made(filtering, model, seed).estimate(Z, t=TIMES)
    assert found.time.tolist() == TIMES.tolist()
    assert_close(
        found.mean, found.std, np.hstack([conditioned(TIMES[[k]], k + 1, sigma) for k in range(5)])
    )
    online, horizons = made(filtering, model, seed), np.array([2.6, 0.0, 2.5, 0.5])
    for z, t in zip(Z[:3], TIMES, strict=False):
        online.partial_fit(z, t=t)
    assert_close(*online.predict(horizons, return_std=True), conditioned(2 + horizons, 3, sigma))
    for settings in ({}, {"lag": 9.0}):
        found = made(smoothing, model, seed, **settings).estimate(Z, t=TIMES)
        assert_close(found.mean, found.std, conditioned(TIMES, 5, sigma))
    for point in (1.3, 1.5):
        found = made(smoothing, model, seed, point=point).fit(Z, t=TIMES).smoothed_
        assert_close(found.mean, found.std, conditioned(np.array([point]), 5, sigma))


def still(**changes):
    return bf.Model(
        **{"drift": 0, "diffusion": 0, "initial": 0, "sensor": bf.SampledSensor(0.0, 1.0)} | changes
    )


def test_a_simulation_has_its_doses():
    model = still(drift=lambda x: -x / 2, events=bf.Events(DOSES, lambda x: x + 2.5))
    np.testing.assert_allclose(model.simulate(t=TIMES).states[:, 0], dosed(TIMES))


def test_an_event_that_differs_by_rounding_still_comes_after_the_row():
    model = still(events=bf.Events([0.3, 0.6], lambda x, t: x + t))
    found = bf.KalmanFilter(model, dt=0.1).fit(np.zeros(8)).transform(np.zeros(8))
    np.testing.assert_allclose(found[:, 0], [0, 0, 0, 0, 0.3, 0.3, 0.3, 0.9])


def test_dated_events_take_the_inputs_of_their_time():
    days = pd.date_range("2024-03-01", periods=4)
    events = bf.Events(["2024-03-02", "2024-03-03 12:00"], lambda x, dose: x + dose)
    online = bf.KalmanFilter(still(events=events, inputs=["dose"], time_unit="day"))
    table = pd.DataFrame({"z": 0.0, "dose": [np.nan, 1, np.nan, 10]}, days)
    assert online.transform(table).ravel().tolist() == [0, 0, 1, 11]
    assert online.fit(table[:2]).predict(1.0) == 1
    with pytest.raises(ValueError, match="event at 2024-03-03 12:00:00 needs the input 'dose'"):
        online.predict(2.0)


def test_a_bare_event_ends_a_step():
    model = still(drift=lambda t: np.where(t < 0.3, 0, 1), events=bf.Events([0.3]))
    for kind in (bf.KalmanFilter, bf.BranchingFilter):
        assert kind(scheme="euler", max_step=1.0).fit(model).predict(1.0) == pytest.approx(0.7)


def test_an_effect_keeps_within_the_limits_and_scales_the_spread():
    events = bf.Events([1.0], lambda x: [3 * x[0], x[1] - 5])
    model = still(initial=[stats.norm(1, 0.1), 1.0], events=events, limits={1: (0, None)})
    for kind in (bf.KalmanFilter, bf.BranchingFilter):
        found = kind().fit(model).forecast(2.0)
        np.testing.assert_allclose([*found.mean, *found.std], [3, 0, 0.3, 0], atol=0.005)


def test_events_that_cannot_be_kept():
    def model(times, effect=lambda x: x + 1, **changes):
        return still(events=bf.Events(times, effect), **changes)

    with pytest.warns(bf.ModelWarning, match="before the first row.*t0"):
        bf.KalmanFilter(model([0.0])).fit([0.0], t=[1.0])
    averaging = model([1.5], sensor=bf.ContinuousSensor(lambda x: x, 1.0))
    assert bf.KalmanFilter(averaging, dt=0.5).fit(np.zeros(4)).mean_ == 1
    for wrong, message in [
        (averaging, "within the interval"),
        (model([1, 1]), "all different"),
        (model(["2024-03-01"]), "events have dates"),
        (model([1.0], lambda x: np.log(x - 1)), r"effect returned NaN at row 2.*x=\[0\]"),
    ]:
        for kind in (bf.KalmanFilter, bf.BranchingFilter):
            with pytest.raises(ValueError, match=message):
                kind(wrong, dt=1).fit(np.zeros(3))


@pytest.mark.parametrize(("filtering", "smoothing"), ESTIMATORS)
def test_an_accumulator_restarts_after_each_row_and_each_horizon(filtering, smoothing, seed):
    # An unknown rate, with its totals over intervals of 1, 2 (not measured) and 3.
    sensor, start = bf.SampledSensor(lambda x: x[1], 1.0), [stats.norm(2, 1), 10.0]
    model = bf.Model(
        lambda x: [0, x[0]], 0, start, sensor, t0=0, accumulators=[1], events=bf.Events([4.0])
    )
    z, t = [13.0, np.nan, 7.0], [1.0, 3.0, 6.0]
    rate, allowed = (2 + 3 + 3 * 7) / 11, 1e-9 if filtering is bf.KalmanFilter else 0.02
    found = made(smoothing, model, seed).transform(z, t=t)
    np.testing.assert_allclose(found[:, 1], [10 + rate, 2 * rate, 3 * rate], rtol=allowed)
    online = made(filtering, model, seed).fit(model)
    np.testing.assert_allclose(online.predict([1, 3])[:, 1], [12, 4], rtol=allowed)
    for value, time in zip(z, t, strict=True):
        online.partial_fit(value, t=time)
    np.testing.assert_allclose(online.predict([5, 1])[:, 1], [4 * rate, rate], rtol=allowed)
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    assert online.plot_forecast(5, 1, ax=axes).lines[0].get_ydata()[-1] == pytest.approx(
        5 * rate, rel=allowed
    )


def test_inputs_arrive_as_a_vector_or_under_another_name():
    X = np.random.default_rng(0).normal(size=(30, 3))
    y = X @ [0.1, 0.5, -1] + 4
    sensor = bf.SampledSensor(lambda x, h, u: h @ x + u, 0.5)
    inputs = {"u": "base load", "h": ["a", "b", "c"]}
    online = bf.KalmanFilter(
        still(initial=stats.norm([0, 0, 0], 1), sensor=sensor, inputs=inputs), dt=1
    )
    wanted = np.linalg.solve(X.T @ X + 0.25 * np.eye(3), X.T @ (y - 4))
    table = pd.DataFrame(X, columns=list("abc")).assign(**{"base load": 4.0})
    np.testing.assert_allclose(online.fit(table.iloc[:, ::-1].assign(y=y)).mean_, wanted)
    for given in (
        table,
        {"h": X, "u": 4},
        {"h": table[list("cab")], "base load": 4},
        np.c_[[4] * 30, X],
    ):
        np.testing.assert_allclose(online.fit(y, inputs=given).mean_, wanted)
    online.fit(y[:-1], inputs=table[:-1]).partial_fit(y[-1], inputs={"h": X[-1], "u": 4})
    np.testing.assert_allclose(online.mean_, wanted)
    with pytest.raises(ValueError, match=r"inputs\['h'\] has shape \(3, 30\)"):
        online.fit(y, inputs={"h": X.T, "u": 4})


def test_an_effect_may_be_defined_only_at_its_times():
    amounts = {0.5: 10.0, 12: 20.0, 90: 40.0}
    events = bf.Events(list(amounts), lambda x, t: x + amounts[t])
    model = bf.Model(0.0, 0.0, 0.0, bf.SampledSensor(lambda x: x, 1.0), events=events, t0=0)
    for kind in (bf.KalmanFilter, bf.BranchingFilter):
        found = kind(model).estimate([np.nan] * 3, t=[1, 50, 100])
        np.testing.assert_allclose(found.mean[:, 0], [10, 30, 70])


@pytest.mark.parametrize("unit", [1.0, 1e-12])
@pytest.mark.parametrize("far", [1e13, 1e15, 1e300, -1e15])
def test_a_distant_event_moves_no_other(far, unit):
    events = bf.Events([*DOSES * unit, far], lambda x: x + 2.5)
    online = bf.KalmanFilter(still(drift=lambda x: -x / 2 / unit, events=events, t0=0))
    np.testing.assert_allclose(online.transform(Z, t=TIMES * unit)[:, 0], dosed(TIMES))
    np.testing.assert_allclose(online.fit(online.model).predict(TIMES * unit)[:, 0], dosed(TIMES))


def test_a_distant_start_moves_no_event():
    events = bf.Events([-0.3, 0.4], lambda x: np.array([x[0] + 1, 0.0]))
    model = still(drift=[0, 1], initial=[0, 0], events=events, t0=-1e15)
    found = bf.KalmanFilter(model).transform(np.zeros(2), t=[0, 1])
    np.testing.assert_allclose(found, [[1, 0.3], [2, 0.6]])


@pytest.mark.parametrize("t0", [None, -0.3])
def test_an_event_at_zero_follows_a_row_that_was_counted_up_to_it(t0):
    online = bf.KalmanFilter(still(events=bf.Events([0, 12], lambda x: x + 1), t0=t0))
    found = [online.partial_fit(0.0, t=-0.3 + 0.1 * k).mean_[0] for k in range(6)]
    assert found == [0, 0, 0, 0, 1, 1]


def test_a_distant_row_confuses_no_inputs():
    t, model = np.array([0, 0.25, 0.5, 1e15]), still(drift=lambda u: u, inputs=["u"])
    u = pd.Series([9.0, 0, 4, 8, 0], [-1, *t])
    found = bf.KalmanFilter(model).transform(np.zeros(4), t=t, inputs={"u": u})
    np.testing.assert_allclose(found[:, 0], [0, 1, 3, 3])
    with pytest.raises(ValueError, match="no value at t=5"):
        bf.KalmanFilter().fit(model).predict(5.0, inputs={"u": pd.Series([1.0, 2], [1, 1e15])})
