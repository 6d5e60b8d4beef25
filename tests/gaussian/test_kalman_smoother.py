"""KalmanSmoother against statsmodels, and its forms against each other."""

import pickle

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.gaussian import windows
from branchfilter.gaussian.tapes import APPROXIMATIONS
from models import nile_problem, plane, ragged_data, relaxing
from references import Exact, assert_same


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_whole_interval_matches_statsmodels_on_the_nile(approximation):
    model, flow, wanted = nile_problem()
    estimates = bf.KalmanSmoother(model, approximation=approximation).estimate(flow)
    np.testing.assert_allclose(estimates.mean, wanted.smoothed_state.T, rtol=1e-8)
    np.testing.assert_allclose(estimates.covariance, wanted.smoothed_state_cov.T, rtol=1e-8)


def row_given(model, z, times, k, last, **settings):
    whole = bf.KalmanSmoother(model, **settings).estimate(z[: last + 1], t=times[: last + 1])
    return whole.mean[k], whole.covariance[k]


def stacked(rows):
    return Exact(*map(np.array, zip(*rows, strict=True)), None)


CURVED = bf.Model(
    lambda x: np.sin(x) - x,
    0.5,
    stats.norm(1, 0.3),
    bf.ContinuousSensor(lambda x: x + x**2 / 4, 0.5),
    t0=0,
)


@pytest.mark.parametrize("form", ["bank", "differential"])
@pytest.mark.parametrize(
    ("model", "approximation"),
    [(plane(t0=0), "extended"), (plane(bf.ContinuousSensor, t0=0), "extended")]
    + [(CURVED, name) for name in APPROXIMATIONS],
)
def test_lag_and_point_equal_the_whole_interval_up_to_then(model, approximation, form, seed):
    times, z = ragged_data(model, 25, seed, repeats=isinstance(model.sensor, bf.SampledSensor))
    settings = {"approximation": approximation, "form": form}
    last = np.searchsorted(times, times + 1.3, "right") - 1
    wanted = stacked(row_given(model, z, times, k, last[k], **settings) for k in range(25))
    lagging = bf.KalmanSmoother(model, lag=1.3, **settings)
    assert_same(lagging.estimate(z, t=times), wanted)

    node = np.searchsorted(times, times[-1] - 1.3, "right") - 1
    smoothed = lagging.fit(z[:9], t=times[:9]).partial_fit(z[9:], t=times[9:]).smoothed_
    assert smoothed.time == times[node]
    np.testing.assert_allclose(
        smoothed.mean, row_given(model, z, times, node, 24, **settings)[0], atol=1e-8
    )

    fixed = bf.KalmanSmoother(model, point=times[8], **settings).estimate(z, t=times)
    assert_same(
        fixed, stacked(row_given(model, z, times, min(k, 8), k, **settings) for k in range(25))
    )
    np.testing.assert_array_equal(fixed.time, np.minimum(times, times[8]))


def unstable_case(form, until):
    model = relaxing(drift=lambda x: -x, sensor=bf.ContinuousSensor(lambda x: x, 0.2))
    return bf.KalmanSmoother(model, lag=0.5, form=form, dt=0.01).fit(np.zeros(100 * until))


@pytest.mark.parametrize("form", ["bank", "differential"])
def test_a_fixed_lag_holds_its_variance_for_good_in_bounded_memory(form):
    online = unstable_case(form, 100)
    assert online.smoothed_.time == pytest.approx(99.5)
    assert online.smoothed_.covariance[0, 0] == pytest.approx(0.098, abs=5e-4)
    assert len(pickle.dumps(online)) < 1.1 * len(pickle.dumps(unstable_case(form, 2)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_without_restarts_the_differential_form_blows_up(monkeypatch):
    monkeypatch.setattr(windows, "_MOST_GROWTH", np.inf)
    assert not abs(unstable_case("differential", 10).smoothed_.covariance[0, 0]) < 1


def test_a_window_serves_only_its_own_kind():
    online = bf.KalmanSmoother(relaxing(), dt=1, point=1).fit([0.0, 0.0]).set_params(point=0)
    with pytest.raises(ValueError, match="Call fit"):
        online.partial_fit(0.0)
