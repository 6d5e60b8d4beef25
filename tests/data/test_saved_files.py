"""One small table, saved in many ways and read by pandas and by polars, against plain arrays."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import branchfilter as bf
from models import all_estimators, relaxing, small_filter

DAYS = np.array([0, 1, 2, 5, 6, 9])
DATES = pd.Timestamp("2023-12-28") + pd.to_timedelta(DAYS, "D")
Z = np.array([[1.5, 0.25], [2.0, np.nan], [1.25, 1.0], [np.nan, -0.5], [0.5, 0.75], [3.0, 1.5]])
U = np.array([0.0, 1.0, 2.5, -1.0, 0.5, 4.0])
CLEAN = pd.DataFrame({"date": DATES, "a": Z[:, 0], "b": Z[:, 1], "u": U})


def pushed(names=None):
    sensor = bf.SampledSensor(lambda x: x, 1.0, names=names)
    prior = stats.norm([0, 0], 2)
    return bf.Model(lambda x, u: u - x, 1.0, prior, sensor, inputs=["u"], time_unit="day")


WANTED = bf.KalmanFilter(pushed()).estimate(Z, t=DAYS, inputs=U)


def saved(table=CLEAN, **options):
    return table.to_csv(**{"index": False} | options)


FILES = {
    "plain": saved(),
    "with its index": saved(index=True),
    "dates as a nameless index": saved(CLEAN.set_index("date").rename_axis(None), index=True),
    "newest first": saved(CLEAN[::-1]),
    "blank rows": saved().replace("\n2024-01-02", "\n,,,\n2024-01-02") + ",,,\n, ,,\n",
    "blank rows, newest first": saved(CLEAN[::-1]).replace("\n2024-01-02", "\n,,,\n2024-01-02"),
    "a comma at each end": saved().replace("\n", ",\n"),
    "spaces": saved().replace(",", " , "),
    "capitals": "\ufeff" + saved().upper(),
    "decimal commas": saved(decimal=","),
    **{f"missing values as {mark}": saved(na_rep=mark) for mark in (".", "-", "NA")},
    **{
        form: saved(date_format=form)
        for form in (
            *("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", "%B %d, %Y", "%m/%d/%y"),
            *(
                "%d/%m/%Y %I:%M %p",
                "%Y-%m-%dT%H:%M:%S.%f",
                "%a, %d %b %Y %H:%M:%S",
                "%Y%m%dT%H%M%S",
            ),
        )
    },
}
READERS = {
    "pandas": lambda text: pd.read_csv(io.StringIO(text)),
    "pandas, all text": lambda text: pd.read_csv(io.StringIO(text), dtype=str, na_filter=False),
    "pandas on Arrow": lambda text: pd.read_csv(io.StringIO(text), dtype_backend="pyarrow"),
    "polars": lambda text: pl.read_csv(text.encode()),
    "Arrow": lambda text: pl.read_csv(text.encode()).to_arrow(),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("way", FILES)
def test_a_file_gives_what_the_arrays_do(way, reader):
    table = READERS[reader](FILES[way])
    order = slice(None, None, -1 if "newest first" in way else 1)
    is_named = reader == "polars" and "nameless" not in way
    online = bf.KalmanFilter(
        pushed(["a", "b"] if is_named else None), time_column="date" if is_named else None
    )
    estimates = online.estimate(table)
    np.testing.assert_array_equal(estimates.mean, WANTED.mean[order])
    assert estimates.log_likelihood == WANTED.log_likelihood
    assert list(estimates.time) == list(DATES[order])


@pytest.mark.parametrize(
    "estimator", all_estimators(pushed()), ids=lambda each: type(each).__name__
)
def test_newest_first_gives_every_result_in_that_order(estimator):
    wanted = estimator.estimate(CLEAN, quantiles=[0.1, 0.9])
    found = estimator.estimate(Z[::-1], t=DATES[::-1], inputs=U[::-1], quantiles=[0.1, 0.9])
    named = found.to_frame().rename(columns=lambda c: c.replace("z0", "a").replace("z1", "b"))
    pd.testing.assert_frame_equal(named, wanted.to_frame()[::-1])
    np.testing.assert_array_equal(found.pit, wanted.pit[::-1])
    assert estimator.fit(CLEAN[::-1]).time_ == DATES[-1]


def test_tools_take_a_table_newest_first():
    tables = CLEAN, CLEAN[::-1]
    pooled = [bf.Replicates(small_filter(pushed()), 2).estimate(each) for each in tables]
    pd.testing.assert_frame_equal(pooled[1].to_frame(), pooled[0].to_frame()[::-1])
    ahead, truth = [bf.KalmanSmoother(pushed(), point=DATES[2])], np.c_[U, -U]
    scores = [bf.compare(ahead, X, truth[X.index]).to_frame()["rmse"].iloc[0] for X in tables]
    assert scores[0] == pytest.approx(scores[1])


def test_messages_count_the_rows_as_they_were_given():
    z = np.r_[np.sin(np.arange(30)), np.nan]
    z[2], t = 40.0, np.r_[np.arange(30.0, 0, -1), np.nan]
    with pytest.warns(bf.OutlierWarning, match=r"row 2 \(t=28\)"):
        estimates = bf.KalmanFilter(relaxing()).estimate(z, t=t)
    assert "1 to 2" in estimates.summary() or "0 to 2" in estimates.summary()
    with pytest.raises(ValueError, match="'u' is nan in row 1"):
        bf.KalmanFilter(pushed()).fit(CLEAN.assign(u=[0, 1, 2, 3, np.nan, 5])[::-1])


def test_transform_keeps_a_row_for_each_blank_one():
    table = READERS["pandas"](FILES["blank rows"])
    online = bf.KalmanFilter(pushed()).set_output(transform="pandas")
    wanted = WANTED.mean[[0, 1, 2, 2, 3, 4, 5, 5, 5]]
    np.testing.assert_array_equal(online.transform(table), wanted)
    np.testing.assert_array_equal(online.fit_transform(table), wanted)
    np.testing.assert_array_equal(online.predict(table), wanted)


LEVEL = relaxing(time_unit="day", sensor=bf.SampledSensor(lambda x: x, 1.0, names=["u"]))
EVEN = CLEAN.assign(date=pd.date_range("2024-03-28", periods=6, tz="Europe/Berlin"))


def test_dates_beside_dt_are_checked_against_it():
    online = bf.KalmanFilter(LEVEL, dt=1)
    wanted = online.transform(U)
    np.testing.assert_array_equal(online.transform(EVEN), wanted)
    for table in (CLEAN, CLEAN.astype({"date": str}), CLEAN.assign(date=DAYS)):
        with pytest.warns(bf.DataWarning, match="disagree, as at .* in row 3.*time_column='date'"):
            np.testing.assert_array_equal(online.transform(table), wanted)
    with pytest.warns(bf.DataWarning, match="'date' of X runs newest first"):
        np.testing.assert_array_equal(online.transform(EVEN[::-1]), wanted[::-1])
    with pytest.warns(bf.DataWarning, match="not used.*could be"):
        online.transform(pd.Series(U[:2], ["01/02/2024", "01/03/2024"]))
    online.set_params(time_column=False)
    for table in (CLEAN, CLEAN.set_index("date")):
        np.testing.assert_array_equal(online.transform(table), wanted)


def test_a_gap_between_two_calls_is_noticed():
    online = bf.KalmanFilter(LEVEL, dt=1)
    rows = CLEAN.to_dict("records")
    for row in rows[:3]:
        online.partial_fit(row)
    with pytest.warns(bf.DataWarning, match="disagree, as at 2024-01-02"):
        online.partial_fit(rows[3])


def test_one_column_of_dates_is_the_time_only_if_it_tells_the_rows_apart():
    online = bf.KalmanFilter(LEVEL)
    by_hour = pd.DataFrame({"date": DATES[[0, 0, 1]], "hour": [0, 12, 0], "u": 1.0})
    with pytest.raises(ValueError, match="the dates in 'date' repeat"):
        online.fit(by_hour)
    with pytest.raises(ValueError, match="the dates in 'date' repeat"):
        online.fit(by_hour[:1]).partial_fit(by_hour[1:2])
    with pytest.raises(ValueError, match="may have its times in 'left'"):
        online.fit(pd.DataFrame({"left": DATES[-1] - DATES, "u": U}))


def test_only_times_turn_a_table_round():
    online = bf.KalmanFilter(LEVEL, dt=1)
    wanted = online.transform(U)
    countdown = pd.DataFrame({"left": DATES[-1] - DATES}).join(EVEN)
    np.testing.assert_array_equal(online.transform(countdown), wanted)
    for table in ({"Year": range(2019, 2013, -1), "u": U}, {"u": pd.Series(U, DATES[::-1])}):
        with pytest.warns(bf.DataWarning, match="newest first"):
            np.testing.assert_array_equal(online.transform(table), online.transform(U[::-1])[::-1])


def test_a_blank_row_may_stand_for_a_missing_day():
    table = {"date": ["2024-03-11", None, "2024-03-13"], "u": [1.0, None, 2.0]}
    online = bf.KalmanFilter(LEVEL, dt=1)
    np.testing.assert_array_equal(online.transform(table), online.transform(table["u"]))


def test_a_blank_row_never_looks_ahead_and_a_stream_passes_over_it():
    table = READERS["pandas"](saved().replace("u\n", "u\n,,,\n") + ",,,\n")
    wanted = np.vstack([[np.nan] * 2, WANTED.mean, WANTED.mean[-1]])
    online = bf.KalmanFilter(pushed(["a", "b"]))
    np.testing.assert_array_equal(online.transform(table), wanted)
    np.testing.assert_array_equal(online.transform(table[::-1]), wanted[::-1])
    np.testing.assert_array_equal(online.transform(table.to_dict("records")), wanted)
    for row in table[1:].itertuples(index=False):
        online.partial_fit(row._asdict() if row.u != 1 and row.u != 4 else row)
    assert online.log_likelihood_ == WANTED.log_likelihood


def test_a_column_of_times_is_not_taken_for_a_temperature():
    model = relaxing(sensor=bf.SampledSensor(lambda x: x, 1.0, names=["T"]))
    with pytest.raises(ValueError, match="one column 'T'"):
        bf.KalmanFilter(model, dt=1).fit({"t": DAYS, "Temp": U})
