"""Where time starts, and how rows are stamped."""

import numpy as np
import pytest

import branchfilter as bf
from models import double_well, relaxing, small_filter, snapshot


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
    assert times(relaxing(**continuous), [10, 13], dt=1) == ([10, 13], [1, 3])
    assert small_filter(relaxing(), dt=2).fit([0.0], t=[7.0]).partial_fit(0.0).time_ == 9


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_rounding_in_the_stamps_adds_no_step(origin):
    t = origin + 0.03 * np.arange(50)
    estimates = small_filter(relaxing(), max_step=0.01).estimate(np.zeros(50), t=t)
    np.testing.assert_allclose(estimates.step[1:], 0.01, rtol=1e-4)


def test_a_stamp_that_is_earlier_only_by_rounding_is_the_same_time():
    assert small_filter(relaxing(), dt=0.1).fit(np.zeros(4)).partial_fit(0.0, t=0.3).time_ == 0.3
