"""Replicates: pooling, and its error bars."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from branchfilter.results.thresholds import fewest_ancestors
from branchfilter.tools.replicates import pooled as pooled_runs
from models import relaxing


@pytest.mark.slow
def test_monte_carlo_intervals_cover_the_exact_answer(seed):
    run = relaxing().simulate(12, dt=1.0, random_state=1)
    exact = references.sampled_kalman(-0.5, 1, 1, 1, 1, 1, run.time, run.measurements)
    online = bf.BranchingFilter(relaxing(), dt=1.0, n_trajectories=500)
    reach, means, scores = stats.t(7).ppf(0.975), [], []
    for k in range(100):
        pooled = bf.Replicates(online.set_params(random_state=1000 * seed + k)).estimate(
            run.measurements
        )
        means.append(np.abs(pooled.mean - exact.mean) < reach * pooled.mean_error)
        scores.append(
            abs(pooled.log_likelihood - exact.log_likelihood) < reach * pooled.log_likelihood_error
        )
    assert 0.90 <= np.mean(means) <= 0.98
    assert np.sum(scores) >= stats.binom.ppf(1e-3, 100, 0.95)


@pytest.mark.slow
def test_replicates_pool_likelihoods_not_their_logarithms():
    online = bf.BranchingFilter(
        relaxing(), dt=1.0, n_trajectories=1, sampling="random", proposal="prior", random_state=0
    )
    pooled = bf.Replicates(online, 400).estimate([0.0], quantiles=[0.5])
    # The mean of the logarithms would be 0.4 lower.
    assert pooled.log_likelihood == pytest.approx(stats.norm.logpdf(0, 1, 2**0.5), abs=0.12)
    assert pooled.n_alive.tolist() == [400]


@pytest.mark.parametrize(
    ("replicates", "message"),
    [
        (bf.Replicates(bf.KalmanFilter(relaxing())), "no Monte Carlo error"),
        (bf.Replicates(bf.BranchingFilter(relaxing()), 1), "at least 2"),
        (bf.Replicates(bf.BranchingFilter()), "needs a Model"),
    ],
)
def test_bad_replicates(replicates, message):
    with pytest.raises(ValueError, match=message):
        replicates.score([0.0])


@pytest.mark.slow
def test_pooled_covariance_includes_the_spread_between_replicates(seed):
    # A lone trajectory has no spread, so all of the pooled covariance is between the copies.
    count, covariance = 150, np.array([[1.0, -0.8], [-0.8, 2.0]])
    model = relaxing(initial=stats.multivariate_normal([3, -1], covariance))
    online = bf.BranchingFilter(model, dt=1, n_trajectories=1, sampling="random", random_state=seed)
    pooled = bf.Replicates(online, count).estimate([[np.nan, np.nan]])
    variances = covariance.diagonal()
    sampling_error = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert np.all(np.abs(pooled.covariance[0] - covariance) < 4.5 * sampling_error)
    # Both come from the same spread; they differ by terms in 1 / count.
    np.testing.assert_allclose(pooled.mean_error, pooled.std / count**0.5, rtol=1 / count)


def test_pooled_moments_are_those_of_all_the_trajectories_together(seed):
    # On the states 0 and 1, any ensemble with the mean m has the variance m (1 - m).
    model = relaxing(initial=stats.bernoulli(0.5))
    online = bf.BranchingFilter(model, dt=1, n_trajectories=3, sampling="random", random_state=seed)
    pooled = bf.Replicates(online, 20).estimate([np.nan])
    assert pooled.mean_error[0, 0] > 0
    np.testing.assert_allclose(pooled.covariance[0], pooled.mean * (1 - pooled.mean))


@pytest.fixture
def copies():
    online = bf.BranchingFilter(relaxing(), dt=1.0, n_trajectories=2000)
    return [
        online.set_params(random_state=k).estimate([0.0, 1.0, 0.5], quantiles=[0.1, 0.9])
        for k in range(8)
    ]


@pytest.mark.parametrize("n_lost", [1, 8])
def test_lost_copies_do_not_add_up_to_a_sound_ensemble(copies, n_lost):
    few = 0.9 * fewest_ancestors(2000)
    assert "large enough" in pooled_runs(copies).summary()
    assert np.isfinite(pooled_runs(copies).log_likelihood_error)
    lost = [replace(run, n_ancestors=np.array([900, few, 900])) for run in copies[:n_lost]]
    pooled = pooled_runs(copies[n_lost:] + lost)
    assert np.isinf(pooled.mean_error[:, 0]).tolist() == [False, True, True]
    assert pooled.log_likelihood_error == np.inf
    assert pooled.n_ancestors[1] == few
    assert "lost at row 1:" in pooled.summary()


def turned(run, by):
    mean = np.angle(np.exp(1j * (run.mean + by)))
    quantiles = run.quantiles + (mean - run.mean)[:, None]
    return replace(run, mean=mean, quantiles=quantiles, _angles=(0,))


def test_angles_are_pooled_on_the_circle(copies):
    straight = pooled_runs(copies)
    pooled = pooled_runs([turned(run, np.pi - straight.mean) for run in copies])
    np.testing.assert_allclose(np.abs(pooled.mean), np.pi, atol=1e-5)
    np.testing.assert_allclose(pooled.covariance, straight.covariance, rtol=1e-5)
    np.testing.assert_allclose(pooled.mean_error, straight.mean_error, rtol=1e-4)
    np.testing.assert_allclose(
        pooled.quantiles - pooled.mean[:, None], straight.quantiles - straight.mean[:, None]
    )


def test_copies_of_an_unknown_angle_pool_to_a_uniform_one(copies):
    uniform = np.full((3, 1, 1), np.pi**2 / 3)
    runs = [replace(turned(run, k), covariance=uniform) for k, run in enumerate(copies)]
    np.testing.assert_allclose(pooled_runs(runs).covariance, uniform)


@pytest.mark.parametrize("unused", [None, bf.catalog.local_level()])
def test_set_params_changes_a_model_that_was_fitted(unused):
    model = bf.Model(lambda v: v, 0.0, 0.0, bf.SampledSensor(lambda x: x, 1.0), params={"v": 0.0})
    pooled = bf.Replicates(bf.BranchingFilter(unused, dt=1.0, n_trajectories=50), 2).fit(model)
    pooled.set_params(estimator__model__v=2.0)
    assert pooled.transform([0.0, 2.0])[:, 0] == pytest.approx([0, 2])
    assert model.params == {"v": 0.0}
