"""Tables as people have them: the result of a clean array, or a message that names the cause."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import branchfilter as bf
from models import all_estimators, plane, ragged_data, relaxing, small_filter

Z = np.array([1.0, 2.0, np.nan, 0.0, 3.0])
HOURS = np.array([0, 1, 2.5, 3, 7])
MODEL = relaxing(time_unit="h")
WANTED = bf.KalmanFilter(MODEL).transform(Z, t=HOURS)
OFFSETS = pd.to_timedelta(HOURS, "h")
# The clocks go forward an hour and a half after the first of these.
ACROSS_A_CLOCK_CHANGE = pd.Timestamp("2024-03-31 00:30", tz="Europe/Berlin") + OFFSETS
DATES = pd.Timestamp("2024-01-01") + OFFSETS

TIMES = {
    "float": pd.Index(HOURS),
    "zone": ACROSS_A_CLOCK_CHANGE,
    "durations": OFFSETS,
    "before nanoseconds reach": pd.DatetimeIndex(
        np.datetime64("1500-01-01") + OFFSETS.to_numpy("m8[s]")
    ),
    **{unit: DATES.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
}


@pytest.mark.parametrize("kind", TIMES)
def test_time_from_an_index_a_column_or_t(kind):
    index, online = TIMES[kind], bf.KalmanFilter(MODEL)
    table = pd.DataFrame({"z": Z}, index=index)
    estimates = online.estimate(table)
    np.testing.assert_array_equal(estimates.mean, WANTED)
    assert estimates.to_frame().index.equals(index)
    np.testing.assert_array_equal(online.transform(table["z"]), WANTED)
    np.testing.assert_array_equal(online.predict(pd.Series(Z, DATES)), WANTED)
    for t in (index, list(index), index.to_series(), index.to_numpy()):
        np.testing.assert_array_equal(online.transform(Z, t=t), WANTED)
    by_column = bf.KalmanFilter(MODEL, time_column="when")
    np.testing.assert_array_equal(by_column.transform(table.reset_index(names="when")), WANTED)
    online.fit(MODEL)
    for _, row in table.iterrows():
        online.partial_fit(row)
    assert (online.time_, online.mean_) == (index[-1], WANTED[-1])
    assert str(getattr(online.time_, "tz", None)) == str(getattr(index, "tz", None))


@pytest.mark.parametrize(
    ("frequency", "unit", "dt"),
    [("Q", "year", 0.25), ("M", "months", 1), ("D", "h", 24), ("Y", "Y", 1)],
)
def test_periods_are_evenly_spaced(frequency, unit, dt):
    model, index = relaxing(time_unit=unit), pd.period_range("1999", periods=6, freq=frequency)
    online = bf.KalmanFilter(model).fit(table := pd.Series(Z, index[:-1]))
    np.testing.assert_array_equal(
        online.transform(table), bf.KalmanFilter(model, dt=dt).transform(Z)
    )
    assert online.forecast(dt).time == index[-1].start_time


def test_an_unnamed_integer_index_only_counts_rows():
    table = pd.DataFrame({"z": Z}, index=[0, 2, 5, 6, 14])
    online = bf.KalmanFilter(MODEL, dt=1)
    np.testing.assert_array_equal(online.transform(table), online.transform(Z))
    np.testing.assert_array_equal(
        online.transform(table.rename_axis("hour")), online.transform(Z, t=table.index)
    )


@pytest.mark.parametrize("estimator", all_estimators(MODEL), ids=lambda each: type(each).__name__)
def test_settings_may_be_durations_and_results_have_dates(estimator):
    numeric = estimator.set_params(dt=0.5, max_step=0.25).estimate(Z, t=HOURS)
    ahead = estimator.fit(Z, t=HOURS).partial_fit(1.0).predict([1.5, 0.5])
    durations = {
        k: pd.Timedelta(hours=v)
        for k, v in estimator.get_params(False).items()
        if k in ("dt", "max_step", "lag", "horizon") and v
    }
    dated = estimator.set_params(**durations, start="initial").estimate(Z, t=DATES)
    np.testing.assert_array_equal(dated.mean, numeric.mean)
    assert dated.time.equals(DATES[0] + pd.to_timedelta(numeric.time, "h"))
    estimator.fit(Z, t=DATES).partial_fit(1.0)
    assert estimator.time_ == estimator.posterior_.time == DATES[-1] + pd.Timedelta("30min")
    np.testing.assert_array_equal(estimator.predict(pd.to_timedelta(["90min", "30min"])), ahead)
    assert estimator.forecast(datetime.timedelta(hours=1)).time == DATES[-1] + pd.Timedelta("90min")


def test_t0_point_and_target_time_may_be_dates():
    early = relaxing(time_unit=pd.Timedelta("1h"), t0=DATES[0] - pd.Timedelta("2h"))
    smoothed = bf.KalmanSmoother(early, point=DATES[1]).fit(Z, t=DATES).smoothed_
    wanted = bf.KalmanSmoother(relaxing(t0=-2), point=1).fit(Z, t=HOURS).smoothed_
    assert (smoothed.time, smoothed.mean) == (DATES[1], wanted.mean)
    target = pd.Timestamp("2024-01-02")
    predictor = bf.BranchingPredictor(MODEL, target_time=target, random_state=0)
    assert predictor.fit(Z, t=DATES).prediction_.time == target
    assert (predictor.estimate(Z, t=DATES).time == target).all()
    assert early.simulate(3, dt=pd.Timedelta("1h")).time[-1] == DATES[0]


def test_epoch_sized_times_keep_their_precision():
    ticks = np.array([0, 2, 5, 6, 14])
    wanted = bf.KalmanFilter(relaxing()).transform(Z, t=ticks)
    huge = 1_700_000_000_000_000_001 + ticks
    estimates = bf.KalmanFilter(relaxing()).estimate(Z, t=huge)
    np.testing.assert_array_equal(estimates.mean, wanted)
    np.testing.assert_array_equal(estimates.time, huge)
    estimates = bf.KalmanFilter(relaxing(time_unit="ns")).estimate(Z, t=pd.to_datetime(huge))
    np.testing.assert_array_equal(estimates.mean, wanted)
    np.testing.assert_array_equal(estimates.time.asi8, huge)


LISTED = [1, 2, None, 0, 3]


@pytest.mark.parametrize(
    "values",
    [
        LISTED,
        [1, 2, pd.NA, 0, 3],
        np.ma.masked_equal([1, 2, -9999, 0, 3], -9999),
        Z.astype(np.float32),
        pd.Series(LISTED, dtype="Int64"),
        pd.DataFrame({"z": pd.array(LISTED, "Float32")}),
        pd.DataFrame({"z": ["1", "2.0", None, "0", " 3"]}),
        pd.DataFrame({"z": pd.array([1, 2.0, pd.NA, 0, 3], object)}),
        pl.DataFrame({"z": LISTED}),
        pl.Series(LISTED),
        *(["1", "2", hole, "0", "3"] for hole in (".", "-", "NA", "", " ", "#N/A")),
        pl.DataFrame({"z": ["1,0", " 2,00", None, "0", "3"]}),
        pa.table({"z": LISTED}),
        {"z": LISTED},
        np.rec.fromarrays([Z], names=["z"]),
    ],
)
def test_kinds_of_column(values):
    np.testing.assert_array_equal(bf.KalmanFilter(MODEL).transform(values, t=HOURS), WANTED)


def test_a_polars_frame_with_dates_in_a_zone():
    when = pl.Series(ACROSS_A_CLOCK_CHANGE.to_pydatetime().tolist())
    when = when.dt.convert_time_zone("Europe/Berlin").dt.cast_time_unit("ns")
    estimates = bf.KalmanFilter(MODEL, time_column="when").estimate(
        pl.DataFrame({"when": when, "z": LISTED})
    )
    np.testing.assert_array_equal(estimates.mean, WANTED)
    assert estimates.time.equals(ACROSS_A_CLOCK_CHANGE)


def test_columns_keep_their_meaning_in_any_order():
    table = pd.DataFrame({"a": Z, "b": Z[::-1] + 1}, index=HOURS)
    wanted = bf.KalmanFilter(plane()).fit(table).mean_
    online = bf.KalmanFilter(plane()).fit(table.iloc[:2]).partial_fit(table.iloc[2:4, ::-1])
    np.testing.assert_array_equal(online.partial_fit({"b": 2.0, "a": 3.0}, t=7).mean_, wanted)
    assert online.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="one column 'b', from the first table"):
        online.partial_fit(pd.DataFrame({"a": [1], "c": [1]}, index=[9.0]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.Series(Z, DATES[[0, 1, 3, 2, 4]]), r"backwards in row 3"),
        (pd.Series(Z[:3], pd.to_datetime(["2024", None, "2025"])), r"NaT in row 1.*drop it"),
        (pd.Series(["1", "<5", "2"], DATES[:3]), r"row 1 has '<5'.*na_values"),
        (pd.DataFrame({"z": ["1", "2", "1,500"]}, DATES[:3]), r"'z'.*row 2.*decimals or thousands"),
        (pd.DataFrame({"z": ["1.5", "2", "1,5"]}, DATES[:3]), r"'z'.*row 2 has '1,5'"),
        (pd.DataFrame({"z": []}), r"X is empty"),
        (pd.Series(Z, pd.Index(list("abcde"), name="site")), r"text 'a' in row 0.*reset_index"),
        (pd.Series(Z[:2], ["01/02/2024", "02/02/2024"]), r"row 0.*2024-01-02 or 2024-02-01"),
        (pd.Series(Z[:3], ["2024-01-01", "2024-01-02", "Total"]), r"'Total' in row 2.*not a date"),
        (pd.Series(Z, DATES.time), r"times of day without dates"),
        (pd.DataFrame({"z": Z, "from": DATES, "to": DATES}), r"'from' or 'to'.*time_column"),
        (pd.DataFrame({"day;z": ["2024-01-01;1"], "": 1, "y": 1}), r"another separator"),
        (pd.DataFrame({"z": [np.nan]}, pd.DatetimeIndex([None])), r"only blank rows"),
        (pd.DataFrame({"z": Z, "y": Z}, DATES), r"columns \['z', 'y'\].*names="),
        (pd.DataFrame({"z": Z}, pd.MultiIndex.from_arrays([HOURS, HOURS])), r"MultiIndex"),
    ],
)
def test_a_bad_table_is_named_with_its_row_and_the_fix(table, message):
    with pytest.raises(ValueError, match=message):
        bf.KalmanFilter(MODEL).fit(table)


def test_dates_need_a_unit_and_must_stay_of_one_kind():
    with pytest.raises(ValueError, match="need the model's time_unit"):
        bf.KalmanFilter(relaxing()).fit(Z, t=DATES)
    with pytest.raises(ValueError, match="t0 must be a date"):
        bf.KalmanFilter(relaxing(time_unit="h", t0=0)).fit(Z, t=DATES)
    online = bf.KalmanFilter(MODEL).fit(Z, t=DATES)
    for t, message in [
        (9.0, "must hold dates"),
        (ACROSS_A_CLOCK_CHANGE[0], "time zone"),
        (DATES[2], "late row"),
    ]:
        with pytest.raises(ValueError, match=message):
            online.partial_fit(1.0, t=t)
    assert online.mean_ == WANTED[-1]
    with pytest.raises(ValueError, match="must hold plain numbers"):
        online.fit(Z, t=HOURS).partial_fit(1.0, t=DATES[-1])


def test_a_missing_input_in_a_table():
    table = pd.DataFrame({"u": pd.array([1, 1, None], "Int64"), "z": Z[:3]})
    with pytest.raises(ValueError, match=r"'u' is nan in row 2.*fill it in"):
        bf.KalmanFilter(relaxing(drift=lambda u: u, inputs=["u"]), dt=1).fit(table)


@pytest.mark.parametrize(
    "estimator",
    [
        *all_estimators(relaxing(), dt=1),
        bf.BranchingFilter(relaxing(sensor=bf.SampledSensor(lambda x: x, 1, df=3)), dt=1),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_code_for_a_missing_value_draws_a_warning_with_its_row(estimator):
    with pytest.warns(bf.BranchFilterWarning) as caught:
        estimator.fit([0.0, 1.0, -9999.0])
    assert "row 2" in str(caught[0].message)
    assert "-9999" in str(caught[0].message)


def test_warnings_do_not_flood_a_stream():
    online = bf.KalmanFilter(relaxing(), dt=1).fit([0.0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        for k in range(300):
            online.partial_fit(9999.0 * (-1) ** k)
        assert len(caught) == 5
        assert "100 times" in str(caught[-1].message)
        online.partial_fit(np.full(20_000, np.nan)).partial_fit(-9999.0)
    assert [each.category for each in caught] == [bf.OutlierWarning] * 6


def test_an_unnamed_zone_a_t0_inside_a_period_and_another_kind_of_series():
    local = ACROSS_A_CLOCK_CHANGE.tz_convert("dateutil/Europe/Berlin")
    online = bf.KalmanFilter(MODEL).fit(Z, t=local)
    assert online.time_ == local[-1]
    np.testing.assert_array_equal(online.transform(Z, t=HOURS), WANTED)
    model = relaxing(time_unit="day", t0=pd.Timestamp("1998-12-22"))
    months = pd.period_range("1999-01", periods=2, freq="M")
    assert bf.KalmanFilter(model).estimate(Z[:2], t=months).step.tolist() == [10, 31]


def test_a_table_gives_times_inputs_and_named_columns():
    model = plane(names=["east", "north"])
    times, z = ragged_data(model, 8, 0)
    wanted = small_filter(model).transform(z, t=times)
    frame = pd.DataFrame({"note": "a", "north": z[:, 1], "when": times, "east": z[:, 0]})
    np.testing.assert_array_equal(small_filter(model, time_column="when").transform(frame), wanted)
    np.testing.assert_array_equal(small_filter(model).transform(frame.set_index("when")), wanted)
    pushed = bf.Model(lambda u: u, 0, 0, bf.SampledSensor(lambda x: x, 1), inputs=["u"])
    table = pd.DataFrame({"u": [9.0, 2.0], "z": [0.0, 0.0]}, index=[5, 50])
    assert small_filter(pushed, dt=1).transform(table)[:, 0] == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234", "1,5"], [1.234, 1.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "12.5"], [1234, 12.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1 234,5", "\u22122,5e3"], [1234.5, -2500]),
        (["1.234", 2], [1.234, 2]),
    ],
)
def test_the_whole_column_settles_the_decimal_mark(cells, numbers):
    vague = relaxing(sensor=bf.SampledSensor(lambda x: x, 1e7))
    assert bf.KalmanFilter(vague, dt=1).estimate(cells).measurements[:, 0].tolist() == numbers


def test_names_may_differ_in_case_and_outer_spaces_and_the_nearest_is_suggested():
    online = bf.KalmanFilter(plane(names=["east", "north"]), time_column="when")
    table = pd.DataFrame({"\ufeffWhen": HOURS, " NORTH": Z + 1, "East ": Z})
    wanted = bf.KalmanFilter(plane()).transform(np.c_[Z, Z + 1], t=HOURS)
    np.testing.assert_array_equal(online.transform(table), wanted)
    np.testing.assert_array_equal(online.transform(table.assign(EAST=9.0, east=Z)), wanted)
    with pytest.raises(ValueError, match=r"exactly one column 'east', and has \['East ', 'EAST'\]"):
        online.transform(table.assign(EAST=9.0))
    with pytest.raises(ValueError, match="Did you mean 'Eastt'"):
        online.transform(table.rename(columns={"East ": "Eastt"}))


def test_a_dict_may_give_only_some_sensors():
    online = bf.KalmanFilter(plane(names=["east", "north"]), dt=1)
    wanted = online.fit([[1.0, np.nan], [np.nan, 2.0], [np.nan, np.nan]]).mean_
    online.fit({"east": 1.0}).partial_fit({"north": 2.0, "device": "a"}).partial_fit({})
    np.testing.assert_array_equal(online.mean_, wanted)
    with pytest.raises(ValueError, match="Did you mean 'nort'"):
        online.partial_fit({"east": 1.0, "nort": 1.0})
    with pytest.raises(ValueError, match="shapes"):
        online.partial_fit({"east": [1.0, 2.0], "north": 1.0})
    with pytest.warns(bf.DataWarning, match="no 'north'.*nothing reads its 'y'"):
        online.partial_fit({"east": 1.0, "y": 1.0})


@pytest.mark.parametrize("name", ["Unnamed: 0", "", "time"])
def test_a_saved_index_is_no_measurement_in_silence(name):
    table = pd.DataFrame({name: range(5), "z": Z})
    with pytest.warns(bf.DataWarning, match=f"{name!r} of X was taken as a measurement"):
        bf.KalmanFilter(plane(), dt=1).fit(table)
    named = bf.KalmanFilter(plane(names=[name, "z"]), dt=1).estimate(table)
    np.testing.assert_array_equal(named.measurements, table)


def test_a_total_is_noticed_where_no_time_is_read():
    table = pd.DataFrame({"z": [1.0, 2.0, 3.0]}, ["a", "b", "Total"])
    with pytest.warns(bf.DataWarning, match="Row 2 of X is labelled 'Total'"):
        bf.KalmanFilter(MODEL, dt=1).fit(table)


def test_hints_at_a_misspelt_input_and_at_title_rows():
    sensor = bf.SampledSensor(lambda x: x, 1.0, names=["z"])
    online = bf.KalmanFilter(
        relaxing(drift=lambda push: push, sensor=sensor, inputs=["push"]), dt=1
    )
    with pytest.raises(ValueError, match=r"needs the input 'push'.*Did you mean 'pushes'"):
        online.fit(pd.DataFrame({"z": Z, "pushes": 1.0}))
    with pytest.raises(ValueError, match="title rows"):
        online.fit(pd.DataFrame({"Report": ["z", "1"], "Unnamed: 1": ["push", "2"]}))


ZONED = pd.date_range("2024-06-01", periods=3, freq="h", tz="Asia/Tokyo")


@pytest.mark.parametrize(
    "times",
    [
        *(ZONED, ZONED - ZONED[0], ZONED.astype(str), pd.Categorical(ZONED.tz_localize(None))),
        ZONED.tz_localize(None).to_period("h"),
        pd.array(2**60 + np.arange(3), "Int64"),
    ],
)
def test_arrow_keeps_the_kind_of_its_times(times):
    frame = pd.DataFrame({"time": times, "v": [1.0, 2, 4]}).reindex([0, 1, 9, 2])
    table = pa.Table.from_pandas(frame, preserve_index=False)
    is_dated = times.dtype.kind != "i"
    model = bf.Model(0, 1, 0, bf.SampledSensor(lambda x: x, 1), time_unit="h" if is_dated else None)
    online = bf.KalmanFilter(model, time_column=None if is_dated else "time")
    end = online.fit(frame).time_
    for data in (table, pa.concat_tables([table[:1], table[1:]]), table.to_batches()[0]):
        assert online.fit(data).time_ == end
        assert online.mean_ == pytest.approx(2.8)
    assert online.fit(table["v"], t=table["time"]).time_ == end
    if is_dated:
        spread = online.fit(table[:1]).predict(table["time"][3:], return_std=True)[1]
        assert spread == pytest.approx(2**0.5)


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pd.Index(HOURS), HOURS),
        (pd.Index([0, 1, 4, 6, 7], name="age"), [0, 1, 4, 6, 7]),
        (pd.RangeIndex(0, 15, 3, name="age"), [0, 3, 6, 9, 12]),
        (pd.RangeIndex(0, 15, 3), range(5)),
        (DATES, HOURS),
    ],
)
def test_an_arrow_table_keeps_the_index_of_its_frame(kind, index, times):
    table = kind.from_pandas(pd.DataFrame({"z": Z}, index=index))
    wanted = bf.KalmanFilter(MODEL).transform(Z, t=np.array(times))
    np.testing.assert_allclose(bf.KalmanFilter(MODEL, dt=1).transform(table), wanted)


def test_an_arrow_table_that_lost_its_range_says_so():
    table = pa.Table.from_pandas(pd.DataFrame({"z": Z}, index=pd.RangeIndex(0, 15, 3, name="age")))
    with pytest.warns(bf.DataWarning, match="lost its index 'age'"):
        bf.KalmanFilter(MODEL, dt=1).fit(table.slice(1))


def test_inputs_in_an_arrow_table_are_matched_by_their_index():
    online = bf.KalmanFilter(relaxing(drift=lambda x, u: u - x, inputs=["u"]))
    u = np.array([1.0, 5, 2, 0, 3])
    table = pa.Table.from_pandas(pd.DataFrame({"u": u}, index=HOURS).iloc[::-1])
    wanted = online.estimate(Z, t=HOURS, inputs={"u": u}).mean
    np.testing.assert_allclose(online.estimate(Z, t=HOURS, inputs=table).mean, wanted)
