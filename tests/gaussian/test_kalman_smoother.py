"""KalmanSmoother against statsmodels, and its forms against each other."""

import pickle

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter import _checks
from branchfilter.gaussian import smoother, windows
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


GOALS = [{}, {"lag": 0}, {"lag": 1.3}, {"lag": 1.3, "form": "differential"}, {"point": 4.321}]


@pytest.mark.parametrize("goal", GOALS)
def test_no_bit_depends_on_the_parts_that_rows_are_taken_in(goal, monkeypatch, seed):
    times, z = ragged_data(plane(t0=0), 40, seed, repeats=True)
    online = bf.KalmanSmoother(plane(t0=0), **goal)
    wanted, last = online.estimate(z, t=times), online.fit(z, t=times).smoothed_
    online.fit(z[:1], t=times[:1])
    for k in range(1, len(z)):
        online.partial_fit(z[k : k + 1], t=times[k : k + 1])
    np.testing.assert_array_equal(online.smoothed_.mean, last.mean)
    np.testing.assert_array_equal(online.smoothed_.covariance, last.covariance)
    monkeypatch.setattr(smoother, "_PART", 150)
    for progress in (False, True):
        found = bf.KalmanSmoother(plane(t0=0), progress=progress, **goal).estimate(z, t=times)
        for name in ("time", "mean", "covariance", "pit", "log_likelihood_terms"):
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


@pytest.mark.parametrize("goal", GOALS)
def test_quantiles_and_scores_come_with_every_kind_of_smoothing(goal, seed):
    times, z = ragged_data(plane(t0=0), 40, seed, repeats=True)
    levels = np.array([0.1, 0.5, 0.99])
    found = bf.KalmanSmoother(plane(t0=0), **goal).estimate(z, t=times, quantiles=levels)
    wanted = stats.norm.ppf(levels[:, None], found.mean[:, None], found.std[:, None])
    np.testing.assert_allclose(found.quantiles, wanted, atol=1e-12)
    filtered = bf.KalmanFilter(plane(t0=0)).estimate(z, t=times)
    np.testing.assert_allclose(found.pit, filtered.pit, atol=1e-10)
    assert found.log_likelihood == pytest.approx(filtered.log_likelihood, rel=1e-10)


@pytest.mark.parametrize(("goal", "cure"), [({}, "Give a lag"), ({"lag": 1e9}, "Lower the lag")])
def test_what_cannot_fit_in_memory_is_refused(goal, cure, monkeypatch):
    model, z = bf.catalog.constant_velocity(), np.zeros((10_000, 2))
    monkeypatch.setattr(_checks, "memory_limit", lambda: 6e6)
    assert len(bf.KalmanSmoother(model, dt=1, lag=3).estimate(z)) == len(z)
    with pytest.raises(bf.MemoryLimitError, match=cure):
        bf.KalmanSmoother(model, dt=1, **goal).estimate(z)


@pytest.mark.parametrize("form", ["bank", "differential"])
@pytest.mark.parametrize("name", ["window_times", "window_slopes"])
def test_a_saved_window_whose_parts_disagree_is_refused(form, name, tmp_path):
    online, path = bf.KalmanSmoother(relaxing(), lag=3, form=form, dt=1), tmp_path / "state.npz"
    online.fit(np.zeros(6)).save_state(path)
    with np.load(path) as saved:
        arrays = dict(saved)
    # Shapes that are right for the other form, or for another length.
    wrong = {"bank": np.ones((1, 1)), "differential": np.ones((4, 1, 1))}[form]
    np.savez(path, **arrays | {name: np.arange(6.0) if name == "window_times" else wrong})
    with pytest.raises(ValueError, match="damaged"):
        online.load_state(path)
