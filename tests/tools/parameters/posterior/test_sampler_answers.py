"""PosteriorSampler's draws, against posteriors that are known in closed form or on a grid."""

import numpy as np
import pytest
from scipy import special, stats

import branchfilter as bf
from branchfilter.tools.parallel import Jobs
from branchfilter.tools.parameters.groups import Series
from branchfilter.tools.parameters.posterior.modes import _local_search, find_modes, find_starts
from branchfilter.tools.parameters.posterior.priors import Priors
from branchfilter.tools.parameters.posterior.target import Target
from branchfilter.tools.parameters.surface import Surface
from models import LEVELS, constant_level


def assert_follows(sampler, name, mean, std, kurtosis=3.0, place=()):
    """Allow four Monte Carlo errors, and demand enough draws for that to mean something."""
    draws = sampler.samples_[name][(..., *place)]
    ess = np.asarray(sampler.effective_samples_[name])[place]
    assert ess > 150
    assert abs(draws.mean() - mean) < 4 * std / np.sqrt(ess)
    assert abs(draws.std() / std - 1) < 4 * np.sqrt((kurtosis - 1) / (4 * ess))


def moments(values, log_density):
    """Return the mean, sd and kurtosis of values on an even grid."""
    weights = special.softmax(log_density)
    mean = np.sum(weights * values)
    variance, fourth = (np.sum(weights * (values - mean) ** power) for power in (2, 4))
    return mean, np.sqrt(variance), fourth / variance**2


@pytest.mark.slow
def test_an_ensemble_matches_a_grid_of_exact_likelihoods(seed):
    rng = np.random.default_rng(1)
    z = rng.normal(0, 0.7, 25).cumsum() + rng.normal(0, 1.5, 25)
    priors = {"sigma": stats.gamma(3, scale=0.4), "noise": stats.uniform(0.3, 3)}
    sigma, noise = np.meshgrid(np.linspace(0.01, 6, 300), np.linspace(0.305, 3.295, 300))
    log_density, mean, variance = priors["sigma"].logpdf(sigma), 0.0, 2.0**2
    for each in z:  # Kalman's recursion
        total = variance + noise**2
        log_density += stats.norm.logpdf(each, mean, np.sqrt(total))
        mean = mean + variance / total * (each - mean)
        variance = variance * noise**2 / total + sigma**2
    # Blind, independent draws leave the likelihood noisy, which the chains must not mind.
    online = bf.BranchingFilter(
        bf.catalog.local_level(initial=stats.norm(0, 2)),
        dt=1.0,
        n_trajectories=100,
        sampling="random",
        proposal="prior",
    )
    sampler = bf.PosteriorSampler(online, priors, n_samples=300, random_state=seed).fit(z)
    assert sampler._run["noise"] > 0.3
    assert_follows(sampler, "sigma", *moments(sigma, log_density))
    assert_follows(sampler, "noise", *moments(noise, log_density))


@pytest.mark.slow
def test_parameters_that_the_data_leave_open_keep_priors_with_each_kind_of_bound(seed):
    priors = {
        "low": stats.gamma(3, loc=2),
        "high": stats.weibull_max(2, loc=-1),
        "both": stats.beta(2, 5, loc=-3, scale=10),
    }
    online = constant_level(level=0.0, noise=1.0, **dict.fromkeys(priors, 0.0))
    sampler = bf.PosteriorSampler(online, priors, n_samples=200, random_state=seed).fit([0.1])
    for name, prior in priors.items():
        assert_follows(sampler, name, prior.mean(), prior.std(), prior.stats("k") + 3)


@pytest.mark.slow
def test_an_array_shared_by_groups_matches_bayesian_regression(seed):
    rng = np.random.default_rng(2)
    u, groups = rng.normal(1, 1, 24), np.arange(24) % 2
    z = 1 - 2 * u + rng.normal(0, 1, 2)[groups] + rng.normal(0, 0.5, 24)
    # The state is each group's own offset.
    sensor = bf.SampledSensor(lambda x, b, u: x + b[0] + b[1] * u, 0.5)
    model = bf.Model(0, 0, stats.norm(0, 1), sensor, params={"b": np.zeros(2)}, inputs=["u"])
    sampler = bf.PosteriorSampler(
        bf.KalmanFilter(model, dt=1.0),
        {"b": stats.norm([0, -1], [3, 0.2])},
        n_samples=200,
        random_state=seed,
    ).fit({"z": z, "u": u, "site": groups}, groups="site")
    design = np.column_stack([np.ones(24), u])
    weighed = design.T @ np.linalg.inv(0.25 * np.eye(24) + np.equal.outer(groups, groups))
    covariance = np.linalg.inv(weighed @ design + np.diag([1 / 9, 25]))
    mean = covariance @ (weighed @ z + [0, -25])
    assert sampler.samples_["b"].shape == (4, 200, 2)
    for i in range(2):
        assert_follows(sampler, "b", mean[i], np.sqrt(covariance[i, i]), place=(i,))
    assert "b[1]" in sampler.summary()

    own = groups == 1
    shrinkage = 1 / (own.sum() + 0.25)
    offset = shrinkage * (z[own] - design[own] @ mean).sum()
    slopes = shrinkage * design[own].sum(axis=0)
    ess = min(sampler.effective_samples_["b"])
    error = np.sqrt(slopes @ covariance @ slopes * (1 / 200 + 1 / ess))  # it averages 200 draws
    assert sampler.predict(1.0, group=1) == pytest.approx([offset], abs=4 * error)
    with pytest.raises(ValueError, match=r"group must be one of \[0, 1\]"):
        sampler.predict(1.0)


@pytest.mark.slow
def test_two_modes_far_apart_get_their_weights(seed):
    sensor = bf.SampledSensor(lambda root: root**2, 0.1)
    online = bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params={"root": 1.0}), dt=1.0)
    # The modes have the same width, so only the prior tells them apart.
    prior = stats.norm(0.3, 2)
    sampler = bf.PosteriorSampler(online, {"root": prior}, n_samples=200, random_state=seed)
    roots = np.linspace(-3, 3, 6001)
    log_density = prior.logpdf(roots) + stats.norm.logpdf(4.0, roots**2, 0.1)
    mean, std, _ = moments(roots, log_density)
    assert_follows(sampler.fit([4.0]), "root", mean, std)


@pytest.mark.parametrize("own_seed", range(5))
def test_a_mode_in_the_tail_of_the_prior_gets_a_search(own_seed, seed):
    sensor = bf.SampledSensor(lambda root: root**2, 0.2)
    online = bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params={"root": 1.0}), dt=1.0)
    priors = Priors({"root": stats.norm(0.6, 1)}, online.model.params)
    target = Target(Surface(online, priors.coordinates, [Series([4.0])]), priors, None)
    starts = np.array(find_starts(target, np.random.default_rng([seed, own_seed])))
    assert starts.min() < 0 < starts.max()


@pytest.mark.slow
def test_both_branches_of_a_product_are_found(seed):
    z = np.random.default_rng(4).normal(1, 0.5, 25)
    sensor = bf.SampledSensor(lambda a, b: a * b, 0.5)
    online = bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params={"a": 1.0, "b": 1.0}), dt=1.0)
    priors = Priors(dict.fromkeys("ab", stats.norm(1, 2)), online.model.params)
    target = Target(Surface(online, priors.coordinates, [Series(z)]), priors, None)
    rng = np.random.default_rng(seed)
    centres = find_modes(target, find_starts(target, rng), rng, Jobs(1, False)).centres
    np.testing.assert_allclose(centres, [[1, 1], [-1, -1]], atol=0.05)


@pytest.mark.slow
def test_a_value_that_breaks_the_model_is_a_rejection(seed):
    sensor = bf.SampledSensor(lambda level: np.exp(np.log(level)), 1.0)
    online = bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params={"level": -1.0}), dt=1.0)
    sampler = bf.PosteriorSampler(online, {"level": stats.norm()}, n_samples=200, random_state=seed)
    assert sampler.fit([0.0]).samples_["level"].min() > 0
    exact = stats.halfnorm(scale=0.5**0.5)
    assert_follows(sampler, "level", exact.mean(), exact.std(), exact.stats("k") + 3)
    assert "broke the model" in sampler.summary()


@pytest.mark.slow
def test_a_start_on_the_wrong_scale_under_vague_priors(seed):
    priors = {"level": stats.norm(0, 1e6), "noise": stats.loguniform(1e-6, 1e6)}
    online = constant_level(level=1e4, noise=1e-4)
    sampler = bf.PosteriorSampler(online, priors, n_samples=200, random_state=seed).fit(LEVELS)
    exact = stats.t(len(LEVELS) - 1, LEVELS.mean(), stats.sem(LEVELS))
    assert_follows(sampler, "level", exact.mean(), exact.std(), exact.stats("k") + 3)


@pytest.mark.slow
def test_a_search_arrives_from_far_out_with_more_unknowns_than_rows():
    z = np.random.default_rng(0).normal(np.arange(20), 1, (5, 20))
    online = constant_level(level=np.zeros(20), noise=1.0)
    priors = Priors({"level": stats.norm(0, 100)}, online.model.params)
    target = Target(Surface(online, priors.coordinates, [Series(z)]), priors, None)
    start = np.random.default_rng(1).normal(0, 100, 20)
    np.testing.assert_allclose(
        _local_search(target, start, 0)[0], z.mean(axis=0), atol=0.1 / 5**0.5
    )
