"""Replicates: pooling, and its error bars."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from models import relaxing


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
