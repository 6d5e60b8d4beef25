"""Both smoothers, and compare."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import branchfilter as bf
import references
from branchfilter.gaussian import windows
from branchfilter.gaussian.tapes import APPROXIMATIONS
from models import double_well, nile_problem, plane, ragged_data, relaxing
from references import Exact, assert_close, assert_same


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


@pytest.mark.parametrize("smoother", [bf.KalmanSmoother, bf.BranchingSmoother])
def test_a_point_between_samples(smoother):
    settings = {"random_state": 0} if smoother is bf.BranchingSmoother else {}
    online = smoother(relaxing(), point=1.4, **settings).fit([0.3, 1.0], t=[0, 1])
    assert online.smoothed_.time == pytest.approx(1.4)
    wanted = bf.KalmanSmoother(relaxing()).estimate([0.3, 1.0, np.nan, 2.0], t=[0, 1, 1.4, 2])
    smoothed = online.partial_fit(2.0, t=2).smoothed_
    assert smoothed.time == 1.4
    np.testing.assert_allclose(
        [smoothed.mean, smoothed.std], [wanted.mean[2], wanted.std[2]], atol=0.03
    )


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


@cache
def well_problem(seed, sampled):
    h, n_rows = (0.25, 24) if sampled else (0.01, 150)
    model = double_well(
        sensor=(bf.SampledSensor if sampled else bf.ContinuousSensor)(lambda x: x, 0.7)
    )
    z = model.simulate(n_rows, dt=h, random_state=seed).measurements
    grid = references.Grid(
        points := np.linspace(-4.5, 4.5, 601), lambda x: 4 * (x - x**3), lambda x: 1.0
    )
    likelihoods = stats.norm.pdf(z, points, 0.7 if sampled else 0.7 / h**0.5)
    if sampled:
        (forward, exact), first, second = (
            grid.sampled(stats.norm(), h, likelihoods),
            grid.transition(h),
            np.eye(601),
        )
    else:
        forward, exact = grid.continuous(stats.norm(), h, lambda x: x, 0.7, z)
        first = second = grid.transition(h / 2)

    def given(rows, last):
        """The forward-backward smoother at some rows, each with the data up to its own last."""
        evidence = np.ones((601, len(rows)))
        for j in reversed(range(n_rows)):
            active = (rows < j) & (j <= last)
            evidence[:, active] = first @ (likelihoods[j, :, None] * (second @ evidence[:, active]))
            evidence /= evidence.max(axis=0)
        masses = forward[rows] * evidence.T
        return grid.summary(masses / masses.sum(axis=1, keepdims=True), exact.log_likelihood)

    return model, h, z, given


@pytest.mark.filterwarnings("ignore::branchfilter.RateBoundWarning")
@pytest.mark.parametrize("method", ["weighted", "grid", "thinning"])
def test_ancestors_match_a_dense_grid_on_the_double_well(method, seed):
    model, h, z, given = well_problem(seed, False)
    settings = {"dt": h, "method": method, "n_trajectories": 30_000, "random_state": seed}
    rows = np.arange(len(z))
    lagging = bf.BranchingSmoother(model, lag=0.3, **settings)
    assert_close(estimates := lagging.estimate(z), given(rows, rows + 30))
    np.testing.assert_array_equal(lagging.fit(z).smoothed_.mean, estimates.mean[-31])
    fixed = bf.BranchingSmoother(model, point=1.0, **settings).estimate(z)
    assert_close(fixed, given(np.minimum(rows, 99), rows))


@pytest.mark.parametrize("method", ["weighted", "grid"])
@pytest.mark.parametrize("sampled", [False, True])
def test_backward_sampling_matches_a_dense_grid_on_the_double_well(sampled, method, seed):
    model, h, z, given = well_problem(seed, sampled)
    smoother = bf.BranchingSmoother(model, dt=h, method=method, random_state=seed)
    assert_close(smoother.estimate(z), given(np.arange(len(z)), len(z)))


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_backward_sampling_on_a_long_linear_series_where_ancestors_fail(sensor, seed):
    model = relaxing(sensor=sensor(lambda x: x, 0.7), t0=0)
    times, z = ragged_data(model, 250, seed, repeats=sensor is bf.SampledSensor)
    wanted = bf.KalmanSmoother(model).estimate(z, t=times)
    assert_close(bf.BranchingSmoother(model, random_state=seed).estimate(z, t=times), wanted, 1.0)
    for call in ("estimate", "fit"):
        online = bf.BranchingSmoother(model, lag=90, n_trajectories=2000, random_state=seed)
        with pytest.warns(bf.AncestryWarning, match="distinct ancestors.*shorter lag") as caught:
            getattr(online, call)(z, t=times)
        assert len(caught) == 1


def test_backward_sampling_with_noise_in_some_components_of_a_linear_model(seed):
    z = plane().simulate(12, dt=0.7, random_state=seed).measurements
    found = bf.BranchingSmoother(
        plane(), dt=0.7, n_trajectories=200_000, random_state=seed
    ).estimate(z)
    assert_close(found, bf.KalmanSmoother(plane(), dt=0.7).estimate(z))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (bf.catalog.jump_diffusion(), {}),
        (bf.catalog.coordinated_turn(), {}),
        (relaxing(diffusion=0.0), {}),
        (double_well(), {"method": "thinning"}),
        (relaxing(diffusion=lambda x: x), {"scheme": "weak2"}),
    ],
)
def test_a_step_without_a_density_suggests_a_lag(model, settings):
    z = model.simulate(3, dt=0.1, random_state=0).measurements
    with pytest.raises(ValueError, match=r"density.*Give a lag"):
        bf.BranchingSmoother(model, dt=0.1, random_state=0, **settings).estimate(z)


@pytest.mark.parametrize("smoother", [bf.KalmanSmoother, bf.BranchingSmoother])
@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"lag": 1, "point": 1}, "not both"),
        ({"lag": -1}, "lag must be"),
        ({"point": -1}, "before the start"),
    ],
)
def test_bad_goals(smoother, goal, message):
    with pytest.raises(ValueError, match=message):
        smoother(relaxing(), dt=1, **goal).fit([0.0, 0.0])


def test_a_window_serves_only_its_own_kind():
    online = bf.KalmanSmoother(relaxing(), dt=1, point=1).fit([0.0, 0.0]).set_params(point=0)
    with pytest.raises(ValueError, match="Call fit"):
        online.partial_fit(0.0)


def test_compare_scores_by_the_definitions(seed):
    runs = [plane().simulate(200, dt=0.5, random_state=10 * seed + k) for k in range(5)]
    table = bf.compare([bf.KalmanFilter(plane()), bf.KalmanSmoother(plane())], runs)
    estimates = table.estimates["KalmanFilter"]
    errors = np.array([each.mean - run.states for each, run in zip(estimates, runs, strict=True)])
    row = table["KalmanFilter"]
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert row["log_likelihood"] == pytest.approx(np.mean([e.log_likelihood for e in estimates]))
    assert (row["coverage"], row["nees"]) == (
        pytest.approx(0.95, abs=0.03),
        pytest.approx(1, abs=0.2),
    )
    assert table["KalmanSmoother"]["rmse"] < row["rmse"]
    assert table.to_frame().loc["KalmanFilter"].to_dict() == row
    assert repr(table).split()[:5] == ["rmse", "coverage", "nees", "log_likelihood", "seconds"]
    ax = table.plot(2)
    assert [line.get_label() for line in ax.lines] == ["KalmanFilter", "KalmanSmoother", "truth"]
    plt.close(ax.figure)


def test_compare_judges_a_forecast_by_the_truth_at_its_own_time():
    model = bf.Model(1.0, 0.0, 0.0, bf.SampledSensor(lambda x: x, 1.0))
    predictor = bf.BranchingPredictor(model, horizon=0.2, dt=0.1, n_trajectories=3)
    truth = 0.1 * np.arange(9)
    assert bf.compare({"ahead": predictor}, truth, truth)["ahead"]["rmse"] < 1e-12
    assert "rmse" not in repr(bf.compare([predictor], truth))
    with pytest.raises(ValueError, match=r"truth has shape \(3,\)"):
        bf.compare([predictor], truth, truth[:3])


def test_compare_reads_the_truth_by_name_and_takes_series_of_any_length():
    online = bf.KalmanFilter(
        bf.Model(0, 0, [1, 5], bf.SampledSensor(lambda x: x[0], 1), state_names=["a", "b"]), dt=1
    )
    assert (
        bf.compare([online], [1.0], pd.DataFrame({"b": [5], "a": [1]}))["KalmanFilter"]["rmse"] == 0
    )
    assert [
        len(e) for e in bf.compare([online], [np.ones(3), np.ones(5)]).estimates["KalmanFilter"]
    ] == [3, 5]
