"""Estimates and forecasts that average over the parameters.

An unknown normal drift is one more state of a linear model, so every answer is a normal one.
"""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.tools.parameters.groups import Series
from branchfilter.tools.parameters.posterior.averaging import for_each, levels_for, mixed_estimates

Z = np.array([0.3, 1.9, 2.2, 4.1])
SIGMA, NOISE = 0.3, 1.0


def exact(time, n_rows):
    """Return the state's distribution, given the first rows."""
    times = np.append(np.arange(n_rows), time)
    joint = 1 + np.outer(times, times) + SIGMA**2 * np.minimum.outer(times, times)
    gain = np.linalg.solve(joint[:-1, :-1] + NOISE**2 * np.eye(n_rows), joint[:-1, -1])
    return stats.norm(gain @ Z[:n_rows], np.sqrt(joint[-1, -1] - gain @ joint[:-1, -1]))


@cache
def fitted(kind, seed, **settings):
    sensor = bf.SampledSensor(lambda x: x, NOISE)
    model = bf.Model(lambda v: v, SIGMA, stats.norm(), sensor, params={"v": 0.0})
    online = kind(model, dt=1.0, **settings)
    sampler = bf.PosteriorSampler(online, {"v": stats.norm()}, n_samples=150, random_state=seed)
    return sampler.fit(Z, t=np.arange(4.0))


def assert_near(sampler, wanted, mean, std, quantiles=None):
    """Allow four errors of the 200 draws that are averaged, and of their chains."""
    error = wanted.std() * np.sqrt(1 / 200 + 1 / sampler.effective_samples_["v"])
    assert abs(mean - wanted.mean()) < 4 * error
    assert abs(std - wanted.std()) < 4 * error / np.sqrt(2)
    if quantiles is not None:  # the sample's 10% point has 1.7 times the error of its mean
        np.testing.assert_allclose(quantiles, wanted.ppf([0.1, 0.9]), atol=4 * 1.7 * error)


@pytest.mark.slow
def test_predictions_include_the_spread_of_the_parameters(seed):
    sampler = fitted(bf.KalmanFilter, seed)
    means, stds = sampler.predict([10.0, 0.0], return_std=True)
    assert means.shape == (2, 1)
    # With the drift known, the first sd would be a fifth of this.
    assert_near(sampler, exact(13, 4), means[0, 0], stds[0, 0])
    assert_near(sampler, exact(3, 4), means[1, 0], stds[1, 0])
    with pytest.raises(ValueError, match="fit had no groups"):
        sampler.predict(1.0, group="a")


@pytest.mark.slow
def test_an_ensembles_forecast_is_the_whole_mixture(seed):
    sampler = fitted(bf.BranchingFilter, seed, n_trajectories=100, proposal="prior")
    found = sampler.forecast(10.0)
    assert found.time == 13
    assert_near(sampler, exact(13, 4), *found.mean, *found.std, found.quantile([0.1, 0.9])[:, 0])


@pytest.mark.slow
def test_estimates_go_on_from_the_fitted_rows(seed):
    sampler = fitted(bf.KalmanFilter, seed)
    found = sampler.estimate([np.nan, np.nan], t=[5.0, 13.0], quantiles=[0.1, 0.9])
    for k, time in enumerate([5, 13]):
        figures = found.mean[k, 0], found.std[k, 0], found.quantiles[k, :, 0]
        assert_near(sampler, exact(time, 4), *figures)
    assert found.mean_error is None


@pytest.mark.slow
def test_measurements_and_paths_include_the_spread_of_the_parameters(seed):
    sampler, state = fitted(bf.KalmanFilter, seed), exact(13, 4)
    table = sampler.forecast([10.0, 0.0], of="measurement", quantiles=[0.1, 0.9])
    for k, each in enumerate([state, exact(3, 4)]):
        wanted = stats.norm(each.mean(), np.hypot(each.std(), NOISE))
        assert_near(sampler, wanted, *table.mean[k], *table.std[k], table.quantiles[k, :, 0])
    paths = sampler.sample_paths([5.0, 10.0], 2000, random_state=seed)[..., 0]
    assert_near(sampler, state, paths[:, 1].mean(), paths[:, 1].std())
    assert np.corrcoef(paths.T)[0, 1] > 0.9  # each path keeps its drift


@pytest.mark.slow
def test_smoothed_paths_and_predictions_average_over_the_parameters(seed):
    sampler = fitted(bf.KalmanSmoother, seed)
    found = sampler.estimate(Z, t=np.arange(4.0), at=[1.5, 3.0], n_paths=200)
    assert_near(sampler, exact(1.5, 4), *found.mean[0], *found.std[0])
    spread = found.paths[:, 0, 0].std() / exact(1.5, 4).std()
    assert abs(spread - 1) < 4 / np.sqrt(200)
    assert np.isfinite(found.residuals[1]).all()


def test_a_heading_is_mixed_across_the_cut():
    centres, levels = np.array([np.pi - 0.2, 0.4 - np.pi]), np.array([0.1, 0.5, 0.9])
    sensor = bf.SampledSensor(lambda x: np.sin(x), 1.0)
    estimators = [
        bf.KalmanFilter(bf.Model(0, 0, stats.norm(each, 0.2), sensor, angles=[0]), dt=1.0)
        for each in centres
    ]
    runs = [each.estimate([np.nan], quantiles=levels_for(levels)) for each in estimators]
    found = mixed_estimates(runs, levels, None)
    assert (found.mean[0, 0], found.std[0, 0]) == pytest.approx((0.1 - np.pi, np.hypot(0.2, 0.3)))
    below = stats.norm.cdf(found.quantiles[0], centres - [2 * np.pi, 0], 0.2).mean(axis=1)
    np.testing.assert_allclose(below, levels, atol=0.005)  # a twentieth of the smaller tail


@pytest.mark.parametrize(("noise", "size"), [(1.0, 5000), (0.0005, 50_000)])
def test_a_draw_gets_the_whole_ensemble_only_if_a_part_collapses(noise, size):
    model = bf.catalog.local_level(noise=noise, initial_std=1.0)
    online = bf.BranchingFilter(model, n_trajectories=50_000, proposal="prior", random_state=0)
    past = Series([0.0], t=[0.0])
    assert for_each([lambda each: each.n_alive_], [online], past, 100, None) == [size]


@pytest.mark.filterwarnings("ignore::branchfilter.ConvergenceWarning")
@pytest.mark.slow
def test_a_scenario_goes_on_from_the_fitted_past():
    sensor = bf.SampledSensor(lambda x: x, NOISE)
    model = bf.Model(lambda v, push: v + push, SIGMA, 0.0, sensor, params={"v": 0.0, "push": 0.0})
    sampler = bf.PosteriorSampler(
        bf.KalmanFilter(model, dt=1.0), {"v": stats.norm()}, n_samples=4, n_chains=2, random_state=0
    ).fit(Z)
    now, later = sampler.predict([0.0, 3.0])[:, 0]
    sampler.set_params(estimator__model__push=1.0)
    assert sampler.predict([0.0, 3.0])[:, 0] == pytest.approx([now, later + 3])
    assert sampler.forecast(3.0).mean == pytest.approx(later + 3)
    sampler.set_params(estimator__model__v=5.0, estimator__model__diffusion=lambda: SIGMA)
    assert pickle.loads(pickle.dumps(sampler)).predict(3.0) == pytest.approx(now + 18)
    sampler.set_params(estimator__model=model.set_params(push=-1.0))
    assert sampler.predict(3.0) == pytest.approx(later - 3)
    with pytest.raises(ValueError, match="Call fit again"):
        sampler.set_params(estimator=bf.BranchingFilter(model, dt=1.0)).predict(3.0)
