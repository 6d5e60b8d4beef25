"""The effective number of ancestors, the warning about it, and jitter."""

import warnings

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import branchfilter as bf
from models import double_well, relaxing

JITTER = bf.WeightedBranching(jitter=True)
LINE = bf.Model(
    lambda x: [x[1], 0.0],
    0.0,
    stats.norm(0, [3, 1]),
    bf.SampledSensor(lambda x: x[0], 1.0),
    state_names=["level", "slope"],
)
LEVEL = bf.catalog.local_level(sigma=0.05, initial_std=1.0)


def straight_line(seed):
    """Return the data, and the slope's mean and sd by Bayesian regression."""
    t = np.arange(500.0)
    z, terms = 1 + t / 2 + np.random.default_rng(seed).normal(size=500), np.c_[t**0, t]
    covariance = np.linalg.inv(terms.T @ terms + np.diag([1 / 9, 1]))
    return z, (covariance @ terms.T @ z)[1], np.sqrt(covariance[1, 1])


def shifted_level(seed, shift):
    return np.r_[np.zeros(100), np.full(40, shift)] + np.random.default_rng(seed).normal(size=140)


# A count below 100 is exact. A higher one comes from a sample, and may be some rows old.
@pytest.mark.parametrize(("size", "factor"), [(200, 1 + 1e-6), (20_000, 2.5)])
@pytest.mark.parametrize("method", ["weighted", "grid"])
def test_without_noise_the_ancestors_are_the_distinct_states(method, size, factor, seed):
    model = bf.Model(0.0, 0.0, stats.norm(0, 1), bf.SampledSensor(lambda x: x, 1.0))
    online = bf.BranchingFilter(
        model, dt=1.0, method=method, sampling="random", n_trajectories=size, random_state=seed
    )
    z = np.random.default_rng(seed).normal(size=300)
    with warnings.catch_warnings(action="ignore"):
        counted, states = online.estimate(z).n_ancestors[-1], online.fit(z).ensemble_[:, 0]
    shares = np.bincount(np.unique(states, return_inverse=True)[1], online.weights_)
    assert 1 / factor < counted * (shares @ shares) < factor
    assert 1 / (shares @ shares) < 0.2 * online.ess_, "the effective size must not pass for it"


def test_noiseless_components_that_run_out_draw_a_warning_with_the_cure(seed):
    online = bf.BranchingFilter(LINE, dt=1.0, random_state=seed)
    with pytest.warns(bf.AncestryWarning, match=r"level, slope.*jitter=True"):
        found = online.estimate(straight_line(seed)[0])
    assert found.n_ancestors[-1] < 5 < 1000 < found.ess[-1]
    assert "jitter=True" in found.summary()
    assert "large enough" not in found.summary()


@pytest.mark.parametrize("data_seed", range(3))
def test_a_constant_that_has_shrunk_to_a_point_stays_lost(data_seed, seed):
    z = np.random.default_rng(data_seed).normal(np.arange(600) >= 150)
    model = bf.Model(0.0, 0.0, stats.norm(0, 1), bf.SampledSensor(lambda x: x, 1.0))
    with pytest.warns(bf.AncestryWarning):
        found = bf.BranchingFilter(model, dt=1.0, random_state=seed).estimate(z)
    assert found.std[-1, 0] < 0.1 * 601**-0.5
    assert found.n_ancestors[-1] < 10


def test_jitter_keeps_them_alive(seed):
    z, slope, std = straight_line(seed)
    found = bf.BranchingFilter(LINE, dt=1.0, method=JITTER, random_state=seed).estimate(z)
    assert abs(found.mean[-1, 1] - slope) < 0.25 * std
    assert found.std[-1, 1] == pytest.approx(std, rel=0.07)


def test_jitter_keeps_the_mean_and_the_covariance_and_a_known_component(seed):
    initial = [stats.multivariate_normal([1, 1e6], [[1, 9e2], [9e2, 1e6]]), 7.0]
    model = bf.Model(0.0, 0.0, initial, bf.SampledSensor(lambda x: x[0], 1.0))
    method = bf.WeightedBranching(1.0, jitter=True)
    online = bf.BranchingFilter(model, dt=1.0, method=method, random_state=seed).fit([2.0])
    before, after = online.posterior_, online.partial_fit(np.nan).posterior_
    assert len(np.unique(online.ensemble_[:, 1])) == 10_000
    np.testing.assert_allclose((after.mean - before.mean)[:2] / before.std[:2], 0, atol=0.02)
    np.testing.assert_allclose(after.covariance[:2, :2], before.covariance[:2, :2], rtol=0.04)
    np.testing.assert_allclose(online.ensemble_[:, 2], 7.0, rtol=1e-14)


@pytest.mark.parametrize("levels", [(0.0, 1.0), (0.25, 0.7)])
def test_jitter_leaves_a_regime_alone(levels, seed):
    low, high = levels
    model = bf.DiscreteModel(
        lambda x, rng: np.where((rng.random() < 0.05) == (x == low), high, low),
        low,
        bf.SampledSensor(lambda x: 1.0 * (x == high), 0.5),
    )
    z, masses = np.r_[np.zeros(8), np.ones(3)], np.array([1.0, 0.0])
    for reading in z[1:]:
        masses = masses @ [[0.95, 0.05], [0.05, 0.95]] * stats.norm.pdf(reading, [0, 1], 0.5)
    online = bf.BranchingFilter(model, method=bf.WeightedBranching(1.0, jitter=True))
    states = online.set_params(random_state=seed).fit(z).ensemble_[:, 0]
    assert set(states) == {low, high}
    # The 500 trajectories that switch in a row leave an error of about 0.002 in the chance.
    assert online.weights_ @ (states == high) == pytest.approx(masses[1] / masses.sum(), abs=0.01)


def test_jitter_keeps_counts_whole_and_their_covariance_with_a_constant(seed):
    initial = [stats.norm(0, 100), stats.poisson(10_000), stats.bernoulli(0.5)]
    sensor = bf.SampledSensor(lambda x: x[0] + x[1] + 100 * x[2], 50.0)
    method = bf.WeightedBranching(1.0, jitter=True)
    online = bf.BranchingFilter(
        bf.Model(0.0, 0.0, initial, sensor), dt=1.0, method=method, random_state=seed
    )
    before = online.fit([10_050.0]).posterior_
    after = online.partial_fit(np.nan).posterior_
    assert len(np.unique(online.ensemble_[:, 0])) == 10_000
    assert not (online.ensemble_[:, 1:] % 1).any()
    # Shrinking towards the overall mean would take 0.04 off the first correlation.
    change = (after.covariance - before.covariance) / np.outer(before.std, before.std)
    np.testing.assert_allclose(change, 0, atol=0.02)


def test_jitter_gives_each_regime_its_own_spread(seed):
    sensor = bf.SampledSensor(lambda x: x[1] * (1 + 9 * x[0]), 1.5)
    model = bf.DiscreteModel(lambda x: x, [stats.bernoulli(0.5), stats.norm(0, 3)], sensor, dt=1)
    z, gains = np.random.default_rng(0).normal(2, 1.5, 100), np.array([1, 10])
    evidence = stats.norm.pdf(z.mean(), 0, np.hypot(3 * gains, 0.15))
    settings = {"method": JITTER, "n_trajectories": 40_000, "random_state": seed}
    online = bf.BranchingFilter(model, **settings).fit(z)
    # Some 1,000 trajectories of the narrow regime fit the first row: an error of about 0.004.
    assert online.mean_[0] == pytest.approx(evidence[1] / evidence.sum(), abs=0.02)
    for regime, gain in enumerate(gains):
        weights = online.weights_ * (online.ensemble_[:, 0] == regime)
        variance = np.cov(online.ensemble_[:, 1], aweights=weights)
        assert variance == pytest.approx(1 / (1 / 9 + (gain / 0.15) ** 2), rel=0.2)


def test_jitter_renews_a_constant_that_resampling_has_thinned(seed):
    model = bf.Model(0.0, 0.0, stats.norm(), bf.SampledSensor(lambda x: x, 0.05))
    online = bf.BranchingFilter(model, dt=1.0, proposal="prior", random_state=seed)
    assert len(np.unique(online.fit([0.0, 0.0]).ensemble_)) < 2000
    online.set_params(method=bf.WeightedBranching(1.0, jitter=True)).partial_fit(0.0)
    assert len(np.unique(online.ensemble_)) == 10_000


@pytest.mark.parametrize("sampling", ["quasi", "antithetic"])
def test_a_lasting_shift_draws_a_warning_in_a_batch_and_in_a_stream(sampling, seed):
    online = bf.BranchingFilter(LEVEL, dt=1.0, sampling=sampling, random_state=seed)
    z = shifted_level(seed, 3.0)
    with pytest.warns(bf.AncestryWarning, match=r"row 1[01]\d .*a shift"):
        online.estimate(z)
    online.fit(z[:100])
    with pytest.warns(bf.AncestryWarning):
        [online.partial_fit(row) for row in z[100:]]


def test_replicates_that_are_all_lost_claim_no_error_bar(seed):
    pooled = bf.Replicates(bf.BranchingFilter(LEVEL, dt=1.0, random_state=seed), 4)
    z = shifted_level(seed, 3.0)
    with pytest.warns(bf.AncestryWarning):
        found = pooled.estimate(z)
    exact = bf.KalmanFilter(LEVEL, dt=1.0).estimate(z)
    is_wrong = np.abs(found.mean - exact.mean) > 0.3 * exact.std
    assert is_wrong.sum() > 10
    assert np.isinf([found.log_likelihood_error, *found.mean_error[is_wrong]]).all()
    # The rows that lead up to the loss may go without one too, if the copies differ more there.
    first = np.isinf(found.mean_error).argmax()
    assert first > 90
    assert np.isinf(found.mean_error[first:110]).all()


@pytest.mark.parametrize(
    ("model", "dt", "method"),
    [
        (LEVEL, 1.0, "weighted"),
        (clone(LINE).set_params(diffusion=[0.0, 0.5]), 1.0, "weighted"),
        (relaxing(drift=lambda x: [-x[0], 1.0], diffusion=[1, 0], initial=[0.0, 0.0]), 1.0, "grid"),
        (double_well(), 0.05, "thinning"),
    ],
)
def test_sound_runs_keep_their_ancestors(model, dt, method, seed):
    z = model.simulate(150, dt=dt, random_state=seed).measurements
    found = bf.BranchingFilter(model, dt=dt, method=method, random_state=seed).estimate(z)
    assert np.median(found.n_ancestors) > 200
    assert (found.n_ancestors <= found.ess).all()


def test_the_count_is_the_same_for_any_split_and_after_saving(tmp_path):
    online = bf.BranchingFilter(LEVEL, dt=1.0, n_trajectories=3000, random_state=0)
    z, t = shifted_level(0, 0.0), np.arange(140.0)
    whole = online.estimate(z, t=t).n_ancestors
    online.fit(z[:33], t=t[:33]).partial_fit(z[33], t=33.0).save_state(tmp_path / "state")
    rest = online.load_state(tmp_path / "state").estimate(z[34:], t=t[34:]).n_ancestors
    np.testing.assert_array_equal(rest, whole[34:])


def test_one_warning_does_not_hide_another():
    model = bf.Model(0, 1, stats.norm(0, 1), bf.SampledSensor(lambda x: x, 0.001, df=3))
    with pytest.warns(bf.BranchFilterWarning) as caught:
        bf.BranchingFilter(model, dt=1, n_trajectories=500, random_state=0).estimate([0.0, -9999.0])
    assert {each.category for each in caught} == {bf.OutlierWarning, bf.CollapseWarning}


def test_jitter_must_be_a_truth_value():
    with pytest.raises(ValueError, match="jitter must be True or False"):
        bf.BranchingFilter(method=bf.WeightedBranching(jitter=0.1)).fit(LEVEL)
