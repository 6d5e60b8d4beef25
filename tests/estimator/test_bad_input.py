"""Bad input names its cause, and leaves the filter as it was."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

import branchfilter as bf
from models import assert_refused, double_well, plane, relaxing, snapshot

OK = [0.0, 0.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.partial_fit([1, 2, 3]), r"z has shape \(3,\).*2 components.*\(K, 2\)"),
        (lambda f: f.partial_fit(1.0), r"z has shape \(\)"),
        (lambda f: f.fit(np.ones((2, 5))), r"X has shape \(2, 5\)"),
        (lambda f: f.partial_fit(np.empty((0, 2))), r"z is empty"),
        (lambda f: f.partial_fit([OK, [1, np.inf]]), r"z holds infinity in row 1.*NaN"),
        (lambda f: f.partial_fit([OK, [1]]), r"z must hold real numbers"),
        (lambda f: f.partial_fit(["a", "b"]), r"z must hold real numbers"),
        (lambda f: f.partial_fit([1j, 0]), r"z must hold real numbers"),
        (lambda f: f.partial_fit([OK] * 3, t=[1, 3, 2]), r"backwards in row 2: t=2.*Sort"),
        (lambda f: f.partial_fit(OK, t=-1), r"backwards in row 0.*t0"),
        (lambda f: f.partial_fit([OK, OK], t=[1, np.nan]), r"t is nan in row 1"),
        (lambda f: f.partial_fit([OK, OK], t=[1]), r"t has shape \(1,\).*2 rows"),
        (lambda f: f.partial_fit(OK, inputs={"u": 1}), r"the model names none"),
        (lambda f: f.predict(-0.1), r"horizon must be finite and not negative; got -0.1"),
        (lambda f: f.predict([1, np.nan]), r"horizon must be finite"),
        (lambda f: f.predict("1"), r"horizon must be a number"),
        (lambda f: f.forecast([[1, 2]]), r"1-D array"),
        (lambda f: f.predict(1, return_std=True, return_cov=True), r"not both"),
        (lambda f: f.estimate([OK], quantiles=[95]), r"quantiles must be a probability"),
    ],
)
def test_bad_arguments(call, message):
    online, twin = assert_refused(plane(t0=0.0), call, message)
    assert snapshot(online.partial_fit([OK, OK])) == snapshot(twin.partial_fit([OK, OK]))


@pytest.mark.parametrize(
    "setting",
    [
        {"n_trajectories": 0},
        {"n_trajectories": 2.5},
        {"dt": -1.0},
        {"dt": np.nan},
        {"max_step": 0},
        {"max_step": "fine"},
        {"scheme": "rk4"},
        {"scheme": "exact"},
        {"method": "best"},
        {"sampling": "sobol"},
        {"proposal": "optimal"},
        {"start": "end"},
        {"n_threads": 0},
        {"random_state": -1},
    ],
)
def test_bad_settings(setting):
    online = bf.BranchingFilter(**setting)
    with pytest.raises(ValueError, match=next(iter(setting))):
        online.fit(double_well())
    assert not hasattr(online, "mean_")


def test_a_model_is_needed():
    with pytest.raises(ValueError, match=r"needs a Model.*fit\(model\)"):
        bf.BranchingFilter(dt=1).partial_fit(0.0)
    with pytest.raises(NotFittedError, match=r"fit\(model\)"):
        bf.BranchingFilter(relaxing()).predict(1.0)


def test_times_are_needed():
    assert_refused(relaxing(), lambda f: f.partial_fit(0.0), r"No time step.*dt.*t=", dt=None)
    assert_refused(double_well(), lambda f: f.partial_fit(0.0, t=1), r"t0, or set dt", dt=None)
    assert_refused(double_well(), lambda f: f.partial_fit(OK, t=[1, 1]), r"Row 1.*SampledSensor")


def test_a_late_measurement():
    online = bf.BranchingFilter(relaxing()).fit([0.0], t=[5.0])
    with pytest.raises(ValueError, match=r"t=4.0 is earlier than the last measurement, at t=5.0"):
        online.partial_fit(0.0, t=4.0)


@pytest.mark.parametrize("wild", [1e3, -1e8, 1e20, 1e200, 1.7e308])
@pytest.mark.parametrize("model", [relaxing(), double_well(), plane()])
def test_a_wild_measurement_warns_and_yields_no_nan(model, wild):
    z = model.simulate(6, dt=1.0, random_state=0).measurements
    z[3] = wild
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=2000, random_state=0)
    with pytest.warns(bf.BranchFilterWarning) as caught:
        estimates = online.estimate(z)
    assert [each.category for each in caught][:2] == [bf.OutlierWarning, bf.CollapseWarning]
    assert all("at row 3" in str(each.message) for each in caught[:2])
    assert np.isfinite([*estimates.mean.flat, *estimates.std.flat, estimates.log_likelihood]).all()


def test_a_warning_made_an_error_loses_nothing():
    online = bf.BranchingFilter(relaxing(), dt=1.0, random_state=0).fit([0.0] * 7)
    before = snapshot(online)
    with warnings.catch_warnings(action="error"), pytest.raises(bf.OutlierWarning, match="row 7"):
        online.partial_fit(1e6)
    assert snapshot(online) == before


@pytest.mark.parametrize("max_step", ["auto", 0.01])
@pytest.mark.parametrize("drift", [lambda x: x - x**3, np.sin, lambda t, x: np.sin(t) - x])
def test_nanoseconds_given_for_seconds(drift, max_step):
    message = r"gap of 1e\+09.*limit of 1,000,000.*nanoseconds"
    for call in (lambda f: f.partial_fit(OK, t=[0, 1e9]), lambda f: f.predict(1e9)):
        assert_refused(relaxing(drift=drift), call, message, max_step=max_step)


@pytest.mark.slow
def test_requests_that_cannot_fit_in_memory():
    with pytest.raises(bf.MemoryLimitError, match=r"n_trajectories=.*GiB.*limit"):
        bf.BranchingFilter(n_trajectories=10**13).fit(relaxing())
    with pytest.raises(bf.MemoryLimitError, match="n_steps"):
        relaxing().simulate(10**13, dt=1)
    wide = bf.Model(0, 1, np.zeros(150), bf.SampledSensor(lambda x: x[0], 1))
    with pytest.raises(bf.MemoryLimitError, match="partial_fit"):
        bf.BranchingFilter(wide, dt=1, n_trajectories=10).estimate(np.zeros(10**7))


@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter])
def test_an_error_names_its_row_when_rows_are_taken_in_parts(kind):
    model = relaxing(drift=lambda x, t: np.sqrt(2.5 - t) - x)
    with pytest.raises(ValueError, match=r"NaN at row 3 \(t=3\)"):
        kind(model, dt=1.0).estimate(np.zeros(5), quantiles=[0.5])


def test_a_collapse_under_many_readings_is_told_briefly():
    sensor = bf.LikelihoodSensor(lambda x, z: -0.5 * np.sum((z - 1e4 * x) ** 2), size=60)
    online = bf.BranchingFilter(bf.Model(0, 1, 0, sensor, t0=0), n_trajectories=200, random_state=0)
    with pytest.warns((bf.CollapseWarning, bf.OutlierWarning)) as seen:
        online.fit([np.arange(60) / 7], t=[1])
    assert max(len(str(each.message)) for each in seen) < 500
    message = str(seen.pop(bf.CollapseWarning).message)
    assert "[0.0, 0.1428571429, " in message
    assert "and 48 more]" in message
    assert "log_density" in message
    assert "df" not in message


WIDE = np.arange(500) / 7


@pytest.mark.parametrize(
    "call",
    [
        lambda f: bf.KalmanFilter(relaxing(initial=WIDE[:60])).fit([[*WIDE[:59], np.inf]]),
        lambda f: f.fit({f"column {k}": [1.0] for k in range(500)}),
        lambda f: f.set_params(dt=WIDE).fit([1.0]),
        lambda f: f.set_params(gate=np.outer(WIDE, WIDE).tolist()).fit([1.0]),
        lambda f: f.estimate([1.0], quantiles=WIDE),
    ],
)
def test_no_error_prints_a_whole_array(call):
    with pytest.raises(ValueError, match=r"^.{40,600}$"):
        call(bf.KalmanFilter(relaxing(), dt=1))
