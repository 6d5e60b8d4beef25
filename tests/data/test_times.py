"""Where time starts, and how rows are stamped."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import all_estimators, double_well, relaxing, small_filter, snapshot


def test_unstamped_rows_do_not_drift_and_equal_stamped_ones():
    z = np.zeros(300)
    online = small_filter(dt=0.1).fit(double_well())
    for row in z:
        online.partial_fit(row)
    assert online.time_ == 300 * 0.1
    stamped = small_filter(double_well(), dt=0.1).fit(z, t=0.1 * np.arange(1, 301))
    assert snapshot(stamped) == snapshot(online)


def test_where_time_starts():
    def times(model, t=None, **settings):
        estimates = small_filter(model, max_step=9.0, **settings).estimate([0.0, 0.0], t=t)
        return estimates.time.tolist(), estimates.step.tolist()

    continuous = {"sensor": bf.ContinuousSensor(lambda x: x, 1.0)}
    assert times(relaxing(), dt=2) == ([0, 2], [0, 2])
    assert times(relaxing(t0=5), dt=2) == ([5, 7], [0, 2])
    assert times(relaxing(), [10, 13]) == ([10, 13], [0, 3])
    assert times(relaxing(t0=6), [10, 13]) == ([10, 13], [4, 3])
    assert times(relaxing(**continuous), dt=2) == ([2, 4], [2, 2])
    assert times(relaxing(**continuous), [10, 13]) == ([10, 13], [3, 3])
    assert times(relaxing(**continuous), [10, 13], dt=2.5) == ([10, 13], [2.5, 3])
    assert small_filter(relaxing(), dt=2).fit([0.0], t=[7.0]).partial_fit(0.0).time_ == 9


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_rounding_in_the_stamps_adds_no_step(origin):
    t = origin + 0.03 * np.arange(50)
    estimates = small_filter(relaxing(), max_step=0.01).estimate(np.zeros(50), t=t)
    np.testing.assert_allclose(estimates.step[1:], 0.01, rtol=1e-4)


def test_a_stamp_that_is_earlier_only_by_rounding_is_the_same_time():
    assert small_filter(relaxing(), dt=0.1).fit(np.zeros(4)).partial_fit(0.0, t=0.3).time_ == 0.3


def averaged(**changes):
    return bf.Model(0.0, 0.0, stats.norm(0, 10), bf.ContinuousSensor(lambda x: x, 1.0), **changes)


def test_a_continuous_reading_after_an_outage_covers_only_dt():
    z, t = [1.0, 1.0, 2.5], [1.0, 2.0, 30.0]
    estimates = bf.KalmanFilter(averaged(), dt=1).estimate(z, t=t)
    assert estimates.time.tolist() == t
    assert (estimates.mean[-1, 0], estimates.std[-1, 0]) == pytest.approx((4.5 / 3.01, 3.01**-0.5))
    # Without dt, the last reading averages over 28 units.
    whole = bf.KalmanFilter(averaged(t0=0)).fit(z, t=t)
    assert whole.mean_ == pytest.approx((2 + 28 * 2.5) / 30.01)
    with pytest.warns(bf.DataWarning, match=r"row 1 \(t=3.5\) is 2.5 times dt.*leave dt out"):
        bf.KalmanFilter(averaged(), dt=1).fit(z[:2], t=[1.0, 3.5])


@pytest.mark.parametrize(
    "estimator",
    all_estimators(relaxing(sensor=bf.ContinuousSensor(lambda x: x, 1.0)), dt=1),
    ids=lambda each: type(each).__name__,
)
def test_an_outage_equals_a_row_of_nan_at_its_end(estimator):
    wanted = estimator.estimate([1.0, np.nan, 2.0, 0.5], t=[1, 4, 5, 6])
    found = estimator.estimate([0.5, 2.0, 1.0], t=[6, 5, 1])
    np.testing.assert_array_equal(found.mean, wanted.mean[[3, 2, 0]])
    for z, t in [(1.0, 1.0), (2.0, 5.0), (0.5, 6.0)]:
        estimator.partial_fit(z, t=t)
    assert estimator.log_likelihood_ == pytest.approx(wanted.log_likelihood, abs=0.3)


def test_a_simulated_reading_after_an_outage_has_the_noise_of_dt(seed):
    model = averaged().set_params(initial=0.0)
    with pytest.warns(bf.DataWarning, match="25 times dt"):  # every gap is an outage
        run = model.simulate(t=100.0 * np.arange(2000), dt=4.0, random_state=seed)
    assert run.measurements.std() == pytest.approx(0.5, rel=0.08)
