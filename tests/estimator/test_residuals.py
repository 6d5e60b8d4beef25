"""Each measurement as it was predicted, and the gate that leaves out the unlikely ones."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import branchfilter as bf
from models import all_estimators, forced, forced_law, plane, relaxing, sampled, snapshot

NAMES = {"ids": lambda each: type(each).__name__}


def last_row(estimator):
    return [estimator.predicted_, estimator.predicted_std_, estimator.residual_]


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_residuals_are_what_is_new_in_each_measurement(sensor, seed):
    times = 1.3 + 0.25 * np.arange(1, 13)
    law = forced_law(sensor, times)
    errors, _, std = law.whiten(law.z, z := law.draw(seed))
    for estimator in all_estimators(forced(sensor)):
        is_exact = not hasattr(estimator, "n_trajectories")
        estimator.set_params(**{} if is_exact else {"n_trajectories": 40_000})
        found, allowed = estimator.estimate(z, t=times), 1e-4 if is_exact else 5 / np.sqrt(2500)
        assert np.abs(found.predicted_std[:, 0] / std - 1).max() < allowed
        assert np.abs((z - found.predicted[:, 0]) / std - errors).max() < allowed


def test_a_guided_row_is_predicted_without_its_measurement(seed):
    model = relaxing(sensor=sampled(noise=0.01))
    z = model.simulate(20, dt=1, random_state=seed).measurements
    exact = bf.KalmanFilter(model, dt=1).estimate(z)
    found = bf.BranchingFilter(model, dt=1, n_trajectories=40_000, random_state=seed).estimate(z)
    assert found.ess.min() > 10_000
    assert np.abs((found.predicted - exact.predicted) / exact.predicted_std).max() < 5 / 50


@pytest.mark.parametrize("estimator", all_estimators(relaxing(), dt=1), **NAMES)
@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
def test_outliers_stay_finite_and_ranked(estimator):
    sizes = np.array([5, 15, 16, 1e3])
    found = [estimator.estimate([1.0, 0.5, 1.36 * k]).residuals[-1, 0] for k in sizes]
    np.testing.assert_allclose(found, sizes, rtol=0.15)
    assert (np.diff(found) > 0).all()


LARGE = bf.BranchingFilter(plane(), dt=0.5, n_trajectories=60_000, random_state=0)


@pytest.mark.parametrize("estimator", [*all_estimators(plane(), dt=0.5), LARGE], **NAMES)
def test_the_last_rows_are_those_of_estimate(estimator, tmp_path):
    z = np.array([[1.0, -1], [np.nan, 0], [np.nan, np.nan], [2, 1]])
    found = estimator.estimate(z)
    assert np.isfinite([found.predicted, found.predicted_std]).all()
    wanted = np.stack([found.predicted, found.predicted_std, found.residuals], axis=1)
    assert np.isnan(last_row(estimator.fit(estimator.model))).all()
    for row, own in zip(z, wanted, strict=True):
        np.testing.assert_array_equal(last_row(estimator.partial_fit(row)), own)
    estimator.fit(z).save_state(tmp_path / "state")
    changed = clone(estimator).fit(z).set_params(model__sensor__noise=5.0)
    other = clone(estimator)
    other.fit_transform(z)
    for each in (estimator, changed, other, clone(estimator).load_state(tmp_path / "state")):
        np.testing.assert_array_equal(last_row(each), wanted[-1])
        assert each.rejected_ is False


def test_a_missing_component_is_predicted_unless_it_lacks_an_input_or_is_not_traced():
    model = bf.Model(0, 0, 2.0, sampled(lambda x, u: [x[0] ** 2 + u, x[0]]), inputs=["u"])
    z = [[np.nan, 1], [np.nan, 1], [np.nan, np.nan]]
    for estimator in all_estimators(model, dt=1):
        found = estimator.estimate(z, inputs={"u": [3, np.nan, 5]})
        np.testing.assert_allclose(found.predicted, [[7, 2], [np.nan, 2], [9, 2]])

    def tabled(x, t):
        return x + {0: 0.0, 1: 1.0}[int(t > 0.5) + 5 * int(t == 40)]

    for estimator in all_estimators(bf.Model(0, 0, 2.0, sampled(tabled)))[::3]:
        found = estimator.estimate([1, 1, np.nan], t=[0, 1, 40])
        np.testing.assert_allclose(found.predicted[:, 0], [2, 3, np.nan])


@pytest.mark.parametrize("later", [{0: 5.0}, {}])
def test_a_function_that_has_since_changed_gives_nan_and_loses_nothing(later, tmp_path):
    offsets = {0: 1.0}
    model = relaxing(sensor=sampled(lambda x, t: x + offsets[int(float(t) * 0)]))
    online, twin = (bf.KalmanFilter(model, dt=1).fit([1.0, 2.0]) for _ in range(2))
    assert np.isfinite(twin.predicted_).all()
    offsets.clear()
    offsets.update(later)
    online.save_state(tmp_path / "state")
    with nullcontext() if later else pytest.warns(bf.ModelWarning, match="raised KeyError"):
        assert np.isnan(online.predicted_).all()


def test_angles_are_wrapped():
    model = bf.Model(0, 0, stats.norm(3.1, 0.1), sampled(noise=0.1, angles=[0]), angles=[0])
    for estimator in all_estimators(model, dt=1):
        found = estimator.estimate([-3.1])
        np.testing.assert_allclose(found.residuals, (2 * np.pi - 6.2) / np.sqrt(0.02), atol=0.08)


SPIKES = [0, 7, 8, 9, 25, 39]


def spiked(model, seed, dt=0.5):
    z = model.simulate(40, dt=dt, random_state=seed).measurements
    blank = z.copy()
    z[SPIKES, -1] += [30, -25, 1e4, 40, 1e200, 25]
    blank[SPIKES] = np.nan
    return z, blank


@pytest.mark.parametrize("model", [relaxing(), plane(), plane(bf.ContinuousSensor)])
@pytest.mark.filterwarnings("ignore::branchfilter.AncestryWarning")  # positions have no noise
@pytest.mark.slow
def test_spiked_data_give_what_blank_rows_give(model, seed):
    z, blank = spiked(model, seed)
    whole = [bf.KalmanSmoother(model, dt=0.5), bf.BranchingSmoother(model, dt=0.5, random_state=0)]
    for plain in [*all_estimators(model, dt=0.5), *whole]:
        gated = clone(plain).set_params(gate=1e-6)
        found, wanted = gated.estimate(z), plain.estimate(blank)
        assert np.flatnonzero(found.rejected).tolist() == SPIKES
        for name in ("mean", "covariance", "log_likelihood_terms", "pit"):
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))
        assert (np.abs(found.residuals[SPIKES, -1]) > 8).all()
        assert found.to_frame()["rejected"].sum() == len(SPIKES)
        assert "gate rejected rows 0, 7 to 9, 25 and 39" in found.summary()
        assert gated.score(z) == plain.score(blank)
        gated.fit(model)
        assert [gated.partial_fit(row).rejected_ for row in z] == found.rejected.tolist()
        assert snapshot(gated) == snapshot(plain.fit(blank))
        np.testing.assert_array_equal(gated.residual_, found.residuals[-1])


def test_a_plot_marks_the_rejected_rows():
    ax = bf.KalmanFilter(relaxing(), dt=1, gate=1e-4).estimate([1.0, 30, 2]).plot()
    drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert (drawn["measured"], drawn["rejected"]) == ([1, 2], [30])


def test_the_gate_goes_by_the_joint_tail(seed):
    model = bf.Model(0, 0, stats.norm(0, 10), sampled(lambda x: [x[0], x[0]]))
    edge = np.sqrt(stats.chi2.isf(1e-4, 2) / 2)  # each alone is well within the prior
    for estimator in all_estimators(model, dt=1, gate=1e-4):
        found = [estimator.estimate([[k * edge, -k * edge]]).rejected[0] for k in (0.97, 1.1)]
        assert found == [False, True]


@pytest.mark.parametrize(
    ("sensor", "law"),
    [
        (sampled(df=2), stats.t(2, 3.0)),
        (sampled(df=4), stats.t(4, 3.0)),
        (
            bf.LikelihoodSensor(
                lambda x, z: stats.expon.logpdf(z, scale=x),
                sample=lambda x, rng: rng.exponential(x),
            ),
            stats.expon(scale=3),
        ),
    ],
)
def test_the_gate_allows_for_heavy_tails(sensor, law, seed):
    online = bf.BranchingFilter(bf.Model(0, 0, 3.0, sensor), dt=1, gate=1e-3, random_state=seed)
    z = law.isf([2e-3, 1e-5])
    assert online.estimate(z).rejected.tolist() == [False, True]


def test_the_gate_rejects_at_its_rate(seed):
    z = relaxing().simulate(4000, dt=1, random_state=seed).measurements
    found = bf.KalmanFilter(relaxing(), dt=1, gate=0.05).estimate(z)
    np.testing.assert_array_equal(
        found.rejected, np.abs(found.residuals[:, 0]) > stats.norm.isf(0.025)
    )
    assert abs(found.rejected.mean() - 0.05) < 4 * np.sqrt(0.05 / 4000)


def test_an_impossible_count_is_rejected_and_no_error(seed):
    z = bf.catalog.sir().simulate(10, random_state=seed).measurements
    z[4] = -999
    online = bf.BranchingFilter(bf.catalog.sir(), gate=1e-5, random_state=seed)
    assert np.flatnonzero(online.estimate(z).rejected).tolist() == [4]


def test_a_run_of_rejections_opens_the_gate(tmp_path):
    # The second sensor reports between the first one's rows, and must not keep those shut out.
    model = bf.Model(0, 0.5, stats.norm([0, 0], 1), sampled())
    z = np.full((80, 2), np.nan)
    z[::2, 0], z[1::2, 1] = np.repeat([0, 30], [10, 30]), 0
    online = bf.KalmanFilter(model, dt=1, gate=1e-4)
    with pytest.warns(bf.LostTrackWarning, match="rejected 5 .* opened at row 30 "):
        found = online.estimate(z)
    assert np.flatnonzero(found.rejected).tolist() == [20, 22, 24, 26, 28]
    assert abs(found.mean[-1, 0] - 30) < 0.01
    online.fit(z[:25]).save_state(tmp_path / "state")
    for each in (clone(online).load_state(tmp_path / "state"), pickle.loads(pickle.dumps(online))):
        assert each.rejected_
        with pytest.warns(bf.LostTrackWarning):
            each.partial_fit(z[25:])
        np.testing.assert_array_equal(each.mean_, found.mean[-1])


def test_a_gate_that_rejects_every_second_row_warns(tmp_path):
    z = np.tile([0.0, 130.0], 30)
    online = bf.KalmanFilter(bf.Model(0, 0.05, stats.norm(100, 300), sampled()), dt=1, gate=1e-4)
    # From row 1 to row 57, 29 of 57 are rejected, which is more than 6 + 0.4 * 57.
    with pytest.warns(bf.LostTrackWarning, match=r"over 40% .* row 57 \(t=57\)\. .* by NaN"):
        online.estimate(z)
    online.fit(z[:40]).save_state(tmp_path / "state")
    resumed = clone(online).load_state(tmp_path / "state").partial_fit(z[40:57])
    with pytest.warns(bf.LostTrackWarning, match="row 57 since"):
        resumed.partial_fit(z[57])
    assert online.fit(np.where(z == 0, np.nan, z)).mean_ == pytest.approx(130)


def test_frequent_outliers_are_no_lost_track(seed):
    z = relaxing().simulate(600, dt=1, random_state=seed).measurements[:, 0]
    is_wild = np.isin(np.arange(600) % 20, [3, 7, 8, 9, 10, 15])
    found = bf.KalmanFilter(relaxing(), dt=1, gate=1e-8).estimate(z + 50 * is_wild)
    np.testing.assert_array_equal(found.rejected, is_wild)


def test_refusals():
    for gate in (3, 0, True, "auto"):
        with pytest.raises(ValueError, match="tail probability"):
            bf.KalmanFilter(gate=gate).fit(relaxing())
    with pytest.raises(ValueError, match=r"For a gate.*sample="):
        bf.BranchingFilter(gate=1e-4).fit(relaxing(sensor=bf.LikelihoodSensor(lambda x, z: z * x)))
    online = bf.KalmanFilter(bf.catalog.local_level(), dt=1, gate=1e-4)
    with pytest.raises(ValueError, match="gate=None"):
        bf.MaximumLikelihood(online, {"noise": (0, None)}).fit([1.0, 2.0])
    with pytest.raises(ValueError, match="gate=None"):
        bf.PosteriorSampler(online, {"noise": stats.expon()}).fit([1.0, 2.0])
