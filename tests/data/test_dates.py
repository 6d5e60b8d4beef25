"""Dates in their spellings, resolutions and zones, and numbers that pass for them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import branchfilter as bf
from branchfilter.data.stamps import as_stamps
from models import relaxing

Z = [1.0, 2.0, 0.5]
DAILY = relaxing(time_unit="day")


@pytest.mark.parametrize(
    ("texts", "dates"),
    [
        (["01/02/2024", "13/02/2024"], ["2024-02-01", "2024-02-13"]),
        (["1/2/2024 9:05", "1/13/2024 14:00"], ["2024-01-02 09:05", "2024-01-13 14:00"]),
        (["01/01/2023", "01/01/2024"], ["2023-01-01", "2024-01-01"]),
        (["30/12/99", "02/01/00"], ["1999-12-30", "2000-01-02"]),
        (["99/12/30", "00/01/02"], ["1999-12-30", "2000-01-02"]),
        (
            ["2024-1-2", "2024.01.03 10:00", "4 Jan 2024"],
            ["2024-01-02", "2024-01-03 10", "2024-01-04"],
        ),
        (
            ["2023-12", "01/2024", "2024M02", "Mar 2024"],
            ["2023-12", "2024-01", "2024-02", "2024-03"],
        ),
        (["2024-03-15_14-10-00", "2024-03-15 14-20"], ["2024-03-15 14:10", "2024-03-15 14:20"]),
        (["3/15/2024 12:30 AM", "3/15/2024 24:00"], ["2024-03-15 00:30", "2024-03-16"]),
        (["Thu Mar 14 10:00:00 2024", "March 15th, 2024"], ["2024-03-14 10:00", "2024-03-15"]),
        (["Thu Mar 14 2024 10:00:00 GMT+0100 (CET)"], ["2024-03-14 09:00Z"]),
        (["2024-W11", "2024-03-18/2024-03-24"], ["2024-03-11", "2024-03-18"]),
        (["2023Q4", "Q1 2024"], ["2023-10", "2024-01"]),
        (["20231231", "20240101"], ["2023-12-31", "2024-01-01"]),
        (["05MAR24", "Mar 6, 24"], ["2024-03-05", "2024-03-06"]),
        (
            ["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00"],
            ["2024-03-31 00:00Z", "2024-03-31 01:00Z"],
        ),
        ([pd.Timestamp("2024-02-01"), "13/02/2024"], ["2024-02-01", "2024-02-13"]),
    ],
)
def test_spellings(texts, dates):
    assert list(as_stamps(texts, "t")) == list(map(pd.Timestamp, dates))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/01/2024", "01/02/2024"], "row 1, which could be 2024-01-02 or 2024-02-01"),
        (["24/03/13", "24/03/14"], "could be 2013-03-24 or 2024-03-13"),
        (["13/01/2024", "01/14/2024"], "row 1, whose day and month are not in the order"),
        (["2024-01-02", "2024-13-01"], "'2024-13-01' in row 1, which is not a date"),
        (["28/02/2023", "29/02/2023"], "row 1, which is not a date"),
        (["2024-03-15 09:00-10:00"], "a range of times"),
        (["14-Mar", "15-Mar"], "row 0, which is not a date"),
        (["2024-01-01 10:00 CST"], "the zone 'CST'"),
        (["2024-01-01 10:00 GMT+1"], "the zone 'GMT"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "row 1.*a zone, or none"),
        (["2024-01-01", "2024-01-02 25:00"], "row 1, which is not a date"),
    ],
)
def test_text_that_settles_nothing_is_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        as_stamps(texts, "t")


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2024-01-01", periods=3, unit=unit) for unit in ("s", "ms", "us", "ns")),
        pd.date_range("2024-03-30", periods=3, tz="dateutil/Europe/Berlin"),
        pd.date_range("1890-01-01", periods=3, tz="Europe/Berlin"),
        pd.DatetimeIndex(["1700", "1900", "2020"]).as_unit("ns"),
        pd.to_timedelta([0, 1, 5], "D").as_unit("ms"),
    ],
    ids=lambda index: f"{index.dtype} {index[0]}",
)
def test_results_keep_the_resolution_and_the_zone(index):
    table = pd.DataFrame({"z": Z}, index)
    online = bf.KalmanFilter(DAILY).fit(table)
    found = online.estimate(table).to_frame()
    assert pd.merge_asof(table, found, left_index=True, right_index=True)["x0"].notna().all()
    assert (online.time_, online.time_.unit) == (index[-1], index.unit)
    assert str(online.time_) == str(index[-1])
    ahead = bf.BranchingPredictor(DAILY, horizon=1.0, n_trajectories=50).estimate(table).time
    assert ahead.equals(index + pd.Timedelta(days=1).as_unit(index.unit))
    assert ahead.unit == index.unit


def test_times_finer_than_a_float_or_than_the_stamps_are_kept():
    index = pd.to_datetime([1, 10**18 + 1, 10**18 + 10**14 + 7])
    assert bf.KalmanFilter(DAILY).estimate(Z, t=index).time.equals(index)
    online = bf.KalmanFilter(relaxing(time_unit="s")).fit(Z, t=np.arange(3).astype("M8[s]"))
    assert online.forecast(0.25).time == pd.Timestamp("1970-01-01 00:00:02.25")


@pytest.mark.parametrize(
    ("t", "cure"),
    [
        ([20231230, 20231231, 20240101], 'format="%Y%m%d"'),
        ([202311.0, 202312.0, 202401.0], 'format="%Y%m"'),
        (1_700_000_000 + np.arange(3), 'unit="s"'),
        (1.7e12 + np.arange(3), 'unit="ms"'),
    ],
)
def test_numbers_that_look_like_dates(t, cure):
    with pytest.warns(bf.DataWarning, match=cure):
        warned = bf.KalmanFilter(DAILY).score(Z, t=t)
    assert bf.KalmanFilter(relaxing(time_unit="day", t0=t[0])).score(Z, t=t) == warned


def test_unix_seconds_suit_a_model_in_seconds():
    online = bf.KalmanFilter(relaxing(time_unit="s"))
    assert online.score(Z, t=1.7e9 + np.arange(3)) == online.score(Z, t=np.arange(3))


@pytest.mark.parametrize("first", [np.uint64(17 * 10**17), np.uint64(2**63 + 5), np.uint8(200)])
def test_unsigned_stamps_do_not_wrap(first):
    t = first + np.arange(6, dtype=first.dtype)
    online = bf.KalmanFilter(relaxing()).fit(Z, t=t[3:])
    assert online.score(Z, t=t[:3]) == bf.KalmanFilter(relaxing(), dt=1).score(Z)
    assert online.time_ == t[-1]
    with pytest.raises(ValueError, match="backwards"):
        online.partial_fit(1.0, t=t[0])


def test_a_blank_row_does_not_blur_large_integers():
    t, z = [17 * 10**17 + 1, None, 17 * 10**17 + 2, 17 * 10**17 + 3], [Z[0], None, *Z[1:]]
    wanted = bf.KalmanFilter(relaxing(), dt=1).score(Z)
    for column in (pl.Series(t), pd.Series(t, dtype="Int64")):
        assert bf.KalmanFilter(relaxing()).score(z, t=column) == wanted


@pytest.mark.parametrize(
    ("unit", "step"),
    [
        (pd.Timedelta(1500, "ns"), "1500ns"),
        (pd.Timedelta(500, "ns"), "500ns"),
        (np.timedelta64(3, "h"), "3h"),
        ("15min", "15min"),
        ("W-SUN", "7D"),
        ("ME", "30.4375D"),
        ("QS-OCT", "91.3125D"),
        ("YS", "365.25D"),
    ],
)
def test_units_of_time(unit, step):
    t = pd.TimedeltaIndex([k * pd.Timedelta(step) for k in range(3)])
    found = bf.KalmanFilter(relaxing(time_unit=unit)).score(Z, t=t)
    assert found == bf.KalmanFilter(relaxing(), dt=1).score(Z)


def test_the_name_that_pandas_gives_to_months_draws_a_warning():
    with pytest.warns(bf.ModelWarning, match='milliseconds.*"month" or "ms"'):
        bf.KalmanFilter().fit(relaxing(time_unit="MS"))


def test_a_dated_series_is_a_table_and_durations_are_horizons():
    days = pd.date_range("2024-01-01", periods=3)
    online = bf.KalmanFilter(DAILY).fit(Z, t=days)
    wanted = online.transform(Z, t=days)
    for index in (days.date, days.astype("timestamp[us][pyarrow]"), days.astype(str)):
        np.testing.assert_array_equal(online.predict(pd.Series(Z, index)), wanted)
    waits = days - days[0]
    for horizons in (pl.Series(list(waits.to_pytimedelta())), pd.Series(waits, days)):
        np.testing.assert_array_equal(online.predict(horizons), online.predict([0, 1, 2]))
