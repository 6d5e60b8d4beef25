"""Known inputs that come with the rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import branchfilter as bf
from models import (
    assert_refused,
    relaxing,
)


@pytest.mark.parametrize("scheme", ["exact", "weak2"])
def test_inputs_hold_over_the_interval_that_ends_at_their_row(scheme, seed):
    model = bf.Model(
        lambda x, push, rate: push - rate * x,
        0.0,
        0.0,
        bf.SampledSensor(lambda x: x, lambda sd: sd),
        inputs=["push", "rate", "sd"],
    )
    inputs = {"push": [99.0, 2.0, -1.0], "rate": [99.0, 1.0, 0.0], "sd": [1.0, np.nan, 3.0]}
    online = bf.BranchingFilter(model, dt=1.0, scheme=scheme, n_trajectories=5, random_state=seed)
    estimates = online.estimate([0.5, np.nan, 0.0], inputs=inputs)
    wanted = [0.0, 2 * (1 - np.exp(-1)), 2 * (1 - np.exp(-1)) - 1]
    np.testing.assert_allclose(estimates.mean[:, 0], wanted, atol=1e-3)
    density = stats.norm.logpdf([0.5, 0.0], wanted[::2], [1.0, 3.0]).sum()
    assert estimates.log_likelihood == pytest.approx(density, abs=1e-3)
    ahead = online.fit(model).predict([3.0, 1.0], inputs={"push": [5.0, 1.0], "rate": 0.0})
    np.testing.assert_allclose(ahead[:, 0], [11.0, 1.0])


OK = [0.0, 0.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.partial_fit(OK), r"needs the input 'u'"),
        (lambda f: f.predict(1.0), r"needs the input 'u'"),
        (lambda f: f.partial_fit(OK, inputs={"u": [1, np.nan]}), r"'u' is nan in row 1"),
        (lambda f: f.partial_fit(OK, inputs={"u": [1, 2, 3]}), r"each of the 2 rows"),
        (lambda f: f.partial_fit(OK, inputs={"u": 1, "v": 1}), r"inputs has \['v'\]"),
    ],
)
def test_bad_inputs(call, message):
    assert_refused(relaxing(drift=lambda x, u: u - x, inputs=["u"]), call, message)


PUSHED = relaxing(drift=lambda x, u: u - x, inputs=["u"], time_unit="day")
DAYS = pd.date_range("2024-01-01", periods=7)
U = pd.Series([0.0, 1.0, -2.0, 5.0, 3.0, 4.0, 8.0], DAYS, name="u")
Y = pd.Series([0.0, 0.1, -0.1, 3.0], DAYS[:4])


@pytest.mark.parametrize(
    "inputs",
    [
        U,
        {"u": U[::-1]},
        {"u": U.iloc[[3, 6, 0, 5, 2, 1, 4]]},
        U.to_frame("U"),
        U.set_axis(DAYS.strftime("%d %b %Y")),
        pl.DataFrame({"day": DAYS.date.tolist()[::-1], "u": U.to_numpy()[::-1]}),
    ],
)
def test_inputs_with_dates_are_matched_by_them(inputs):
    wanted = bf.KalmanFilter(PUSHED).fit(Y.to_numpy(), t=range(4), inputs=U.to_numpy()[:4])
    for table in (Y, Y[::-1]):
        online = bf.KalmanFilter(PUSHED).fit(table, inputs=inputs)
        assert (online.mean_, online.log_likelihood_) == (wanted.mean_, wanted.log_likelihood_)
    ahead = wanted.predict([3, 1, 2], inputs=[8.0, 3.0, 4.0])
    np.testing.assert_array_equal(online.predict([3, 1, 2], inputs=inputs), ahead)
    assert PUSHED.simulate(t=DAYS[1:4], inputs=inputs).inputs["u"].tolist() == [1, -2, 5]


def test_inputs_follow_a_table_s_numeric_times_and_its_unused_dates():
    wanted = bf.KalmanFilter(PUSHED).score(Y, inputs=U)
    hours = pd.Index(range(4), name="day")
    assert (
        bf.KalmanFilter(PUSHED).score(Y.set_axis(hours), inputs=U[:4].set_axis(hours)[::-1])
        == wanted
    )
    table = Y.rename_axis("date").reset_index(name="y")
    assert bf.KalmanFilter(PUSHED, dt=1).score(table, inputs=U[::-1]) == wanted


def test_inputs_whose_dates_do_not_fit():
    online = bf.KalmanFilter(PUSHED, dt=1, start="initial").fit(Y, inputs=U)
    with pytest.raises(ValueError, match="no value at 2024-01-05"):
        online.predict([1, 2, 3], inputs=U[:4])
    with pytest.warns(bf.DataWarning, match=r"no value at 2024-01-05.*by position.*to_numpy"):
        assert online.predict(1, inputs=U[3:4]) == online.predict(1, inputs=5.0)
    with pytest.raises(ValueError, match="several values at 2024-01-05"):
        online.predict(1, inputs=pd.concat([U, U + 1]))
    assert online.predict(3, inputs=U) == online.predict([1, 2, 3], inputs=U)[-1]
    with pytest.warns(bf.DataWarning, match="'u' changes on the way to 2024-01-04"):
        online.score(Y.iloc[[0, 3]], inputs=U)
    with pytest.warns(bf.DataWarning, match="matched by position"):
        online.score(Y.to_numpy(), inputs=U[:4][::-1])
    plain = Y.reset_index(drop=True)
    with pytest.warns(bf.DataWarning, match="in another order"):
        online.score(plain, inputs=plain[::-1])


@pytest.mark.parametrize(
    ("unit", "dates"),
    [
        ("month", pd.date_range("2024-01", periods=7, freq="MS")),
        ("day", pd.date_range("2024-03-27", periods=7, tz="Europe/Berlin")),
    ],
)
def test_horizons_find_dates_that_are_not_evenly_spaced(unit, dates):
    model = relaxing(drift=lambda x, u: u - x, inputs=["u"], time_unit=unit)
    online = bf.KalmanFilter(model).fit(Y.set_axis(dates[:4]), inputs=U.set_axis(dates))
    wanted = online.predict([1, 2, 3], inputs=[3.0, 4.0, 8.0])
    by_horizon = U[4:].set_axis(pd.to_timedelta([1, 2, 3], "D"))
    for inputs in (U.set_axis(dates), U.set_axis(dates)[4:], by_horizon):
        np.testing.assert_array_equal(online.predict([1, 2, 3], inputs=inputs), wanted)


def test_the_end_of_a_month_never_takes_the_next_one_s_input():
    model = relaxing(drift=lambda x, u: u - x, inputs=["u"], time_unit="month")
    table = Y.set_axis(pd.date_range("2024-01", periods=4, freq="ME"))
    monthly = U.set_axis(pd.period_range("2024-01", periods=7, freq="M"))
    with pytest.warns(bf.DataWarning, match="by position"):
        found = bf.KalmanFilter(model).score(table, inputs=monthly[:4])
    assert found == bf.KalmanFilter(model).score(table, inputs=U.to_numpy()[:4])
    with pytest.raises(ValueError, match="no value at 2024-02-29"):
        bf.KalmanFilter(model).score(table, inputs=monthly)
