"""The first ensemble, as the engine draws it from a normal distribution, and its moments."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf


def started(initial, size, sampling, seed):
    model = bf.Model(0.0, 1.0, initial, bf.SampledSensor(lambda x: x[0], 1.0))
    settings = {"dt": 1, "n_trajectories": size, "sampling": sampling, "proposal": "prior"}
    return bf.BranchingFilter(random_state=seed, **settings).fit(model)


@pytest.mark.parametrize("sampling", ["random", "antithetic"])
def test_the_draws_have_the_law_of_every_kind_of_normal_part(sampling, instruction_set, seed):
    covariance = np.array([[4.0, -1.8], [-1.8, 1.0]])
    initial = [
        stats.norm(scale=3, loc=[1, 2]),
        7.0,
        stats.multivariate_normal([5, -5], covariance),
        stats.norm(np.arange(6)),
    ]
    states = started(initial, 5001, sampling, seed).ensemble_
    assert (states[:, 2] == 7).all()
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (states[:, 3:5] - [5, -5]).T)
    normals = np.vstack([(states[:, :2] - [1, 2]).T / 3, whitened, (states[:, 5:] - range(6)).T])
    assert stats.kstest(normals, "norm", axis=1).pvalue.min() > 1e-5
    assert np.abs(np.corrcoef(normals) - np.eye(10)).max() < 5 / np.sqrt(5001)


@pytest.mark.parametrize("size", [1, 2, 300, 4096, 70_000])
def test_even_draws_fill_their_strata_in_no_order(size, seed):
    levels = stats.norm.cdf(started(stats.norm([0, 0]), size, "quasi", seed).ensemble_)
    # Sobol points come in runs of 2^k, and each run has one point in each of its 2^k strata.
    assert np.abs(size * np.sort(levels, axis=0).T - range(size)).max() < size.bit_count() + 0.1
    if size > 2:
        for lag in (1, 2, 4):
            related = np.corrcoef(levels[lag:, 0], levels[:-lag, 0])[0, 1]
            assert abs(related) < 5 / np.sqrt(size)


@pytest.mark.parametrize("n", [1, 2, 5, 13])
def test_the_moments_are_those_of_the_weighted_ensemble(n, instruction_set, seed):
    online = started(stats.norm(1e6 * np.arange(n), 1), 1237, "random", seed).partial_fit(1.0)
    wanted = np.cov(online.ensemble_.T, aweights=online.weights_, bias=True).reshape(n, n)
    np.testing.assert_allclose(online.posterior_.covariance, wanted, rtol=0, atol=1e-8)
