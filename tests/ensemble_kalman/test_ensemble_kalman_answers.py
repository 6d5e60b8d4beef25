"""The ensemble Kalman filter against exact answers."""

import math

import numpy as np
import pytest
from scipy import linalg, sparse, stats

import branchfilter as bf
from models import PLANE, plane, ragged_data, relaxing
from references import assert_same, error_in_sd, kalman_bucy, sampled_kalman, spread_error

SLOPES, SIGNAL, NOISE = PLANE["slopes"], PLANE["signal"], PLANE["noise"]
STILL = np.zeros((4, 1))


def enkf(model, size, seed=0, **settings):
    return bf.EnsembleKalmanFilter(model, n_trajectories=size, random_state=seed, **settings)


def first_moments(online):
    states = online.fit(online.model).ensemble_
    return states.mean(axis=0), np.cov(states.T)


@pytest.mark.filterwarnings("ignore:The sd of .* among 3 trajectories")  # which cannot span four
@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize("localization", [None, np.ones((4, 2))])
def test_with_no_diffusion_it_is_the_kalman_filter_of_its_first_sample(size, localization, seed):
    model = plane(t0=0.0).set_params(diffusion=0.0)
    times, z = ragged_data(model, 8, seed)
    online = enkf(model, size, seed, inflation=1, localization=localization, start="initial")
    exact = sampled_kalman(SLOPES, STILL, SIGNAL, NOISE, *first_moments(online), times, z, 0.0)
    assert_same(online.estimate(z, t=times), exact)


def test_noise_that_is_correlated_within_a_band_with_holes(seed):
    rng = np.random.default_rng(seed)
    noise = np.eye(7) + np.diag([0.5, 0.4, 0, 0.7, -0.6, 0.3], -1)
    noise[6, 1] = 0.5
    model = bf.Model(0.0, 0.0, stats.norm(np.zeros(7), 1), bf.SampledSensor(lambda x: x, noise))
    z = np.where(rng.random((9, 7)) < 0.3, np.nan, rng.normal(size=(9, 7)))
    online, zero = enkf(model, 20, seed, inflation=1, dt=1, start="initial"), np.zeros((7, 7))
    exact = sampled_kalman(zero, zero, np.eye(7), noise, *first_moments(online), np.arange(9), z)
    assert_same(online.estimate(z), exact)


@pytest.mark.parametrize(
    ("sensor", "reference"),
    [(bf.SampledSensor, sampled_kalman), (bf.ContinuousSensor, kalman_bucy)],
)
def test_on_a_linear_model_it_tends_to_the_kalman_filter(sensor, reference, seed):
    model, size = plane(sensor, t0=0.0), 10_000
    times, z = ragged_data(model, 20, seed, repeats=False)
    exact = reference(*PLANE.values(), times, z, 0.0)
    found = enkf(model, size, seed).estimate(z, t=times)
    allowed = 5 / np.sqrt(size)
    assert max(error_in_sd(found.mean, exact), spread_error(found.std, exact)) < allowed
    assert abs(found.log_likelihood - exact.log_likelihood) < allowed * np.sqrt(z.size)


def test_localised_independent_components_are_each_filtered_alone(seed):
    n = 6
    model = bf.Model(0.0, 0.0, stats.norm(np.zeros(n), 1), bf.SampledSensor(lambda x: x, 0.5))
    online = enkf(model, 4, seed, inflation=1, localization=sparse.eye(n), dt=1)
    mean, covariance = first_moments(online)
    z, variance = np.linspace(-1, 1, n), covariance.diagonal()
    online.partial_fit([z, z])
    precision = 1 / variance + 8
    np.testing.assert_allclose(online.mean_, (mean / variance + 8 * z) / precision)
    np.testing.assert_allclose(online.posterior_.std, precision**-0.5)


def test_a_weight_scales_the_shift():
    start = stats.multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4))
    model = bf.Model(0.0, 0.0, start, bf.SampledSensor(lambda x: x[0], 1.0))
    weights = np.array([1, 0.5, 0.2, 0])
    online = enkf(model, 20, localization=weights[:, None], dt=1)
    (mean, covariance), before = first_moments(online), online.ensemble_
    shift = covariance[0] / (covariance[0, 0] + 1) * (2 - mean[0])
    np.testing.assert_allclose(online.partial_fit(2.0).mean_, mean + weights * shift)
    assert online.posterior_.std[3] == pytest.approx(before[:, 3].std(ddof=1))


def test_a_fixed_inflation_multiplies_the_spread_at_measurements_only():
    online = enkf(relaxing(drift=0, diffusion=0), 20, inflation=1.5, dt=1, start="initial")
    variance = first_moments(online)[1]
    np.testing.assert_allclose(
        online.estimate([np.nan, 1.0, np.nan]).std[:, 0],
        np.sqrt([variance, *[1.5**2 * variance / (1 + variance)] * 2]),
    )


def test_automatic_inflation_keeps_a_known_sum_and_an_unmeasured_spread(seed):
    def step(x, rng):
        flow = 0.2 * (x[0] - x[1]) + rng.normal()
        return [x[0] - flow, x[1] + flow, x[2]]

    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    model = bf.DiscreteModel(step, [3.0, 7.0, stats.norm(0, 1)], sensor)
    z = model.simulate(200, random_state=seed).measurements
    online = enkf(model, 200, seed).fit(z)
    np.testing.assert_allclose(online.ensemble_[:, :2].sum(axis=1), 10)
    # Chance correlations take about 1 / M of its variance a row, at most: 1 / e in all.
    assert np.exp(-0.5) < online.posterior_.std[2] < 1.25


def test_forecasts_follow_the_model(seed):
    size = 10_000
    online = enkf(relaxing(), size, seed, dt=1).fit([2.0])  # leaves N(1.5, 0.5)
    horizons, allowed = np.array([2.0, 0.5]), 5 / np.sqrt(size)
    mean, std = online.predict(horizons, return_std=True)
    np.testing.assert_allclose(mean[:, 0], 1.5 * np.exp(-horizons / 2), atol=allowed)
    np.testing.assert_allclose(std[:, 0] ** 2, 1 - 0.5 * np.exp(-horizons), atol=1.5 * allowed)
    np.testing.assert_allclose(online.predict(horizons, return_cov=True)[1][:, 0], std**2)
    np.testing.assert_array_equal(online.forecast(0.5).mean, mean[1])


def test_a_discrete_model_with_inputs_and_an_accumulator():
    model = bf.DiscreteModel(
        lambda x, u: [0.9 * x[0] + u, x[1] + x[0]],
        [stats.norm(0, 1), 0.0],
        bf.SampledSensor(lambda x: x[1], 0.5),
        t0=0,
        inputs=["u"],
        accumulators=[1],
    )
    online = enkf(model, 10, inflation=1)
    mean, covariance = first_moments(online)
    # Both readings are linear in the first x: 1.9 x + 1, and 1.539 x + 4.61.
    slopes, z = np.array([1.9, 1.9 * 0.81]), np.array([1.5, 5.0])
    precision = 1 / covariance[0, 0] + 4 * slopes @ slopes
    first = (mean[0] / covariance[0, 0] + 4 * slopes @ (z - [1, 4.61])) / precision
    online.partial_fit(z, t=[2, 4], inputs={"u": [1.0, 1.0]})
    assert online.mean_[1] == pytest.approx(slopes[1] * first + 4.61)


@pytest.mark.parametrize("diffusion", [0.0, 0.1])
def test_an_angle_is_followed_through_its_seam(diffusion, seed):
    size, times = 4000, np.arange(12.0)
    sensor = bf.SampledSensor(lambda x: x, 0.2, angles=[0])
    model = bf.Model(1.0, diffusion, stats.norm(3.1, 0.3), sensor, angles=[0])
    z = model.simulate(t=times, random_state=seed).measurements[:, 0]
    on_line = np.angle(np.exp(1j * (z - times - 3.1)))
    exact = sampled_kalman(0.0, diffusion, 1.0, 0.2, 0.0, 0.09, times, on_line)
    found = enkf(model, size, seed).estimate(z, t=times)
    assert np.abs(found.mean).max() <= np.pi
    straight = np.angle(np.exp(1j * (found.mean - times[:, None] - 3.1)))
    assert max(error_in_sd(straight, exact), spread_error(found.std, exact)) < 5 / np.sqrt(size)


def test_an_angle_whose_first_values_lie_on_both_sides_of_the_seam(seed):
    initial = stats.vonmises(25, loc=np.pi)
    sensor = bf.SampledSensor(lambda x: np.sin(x), 0.2)
    online = enkf(bf.Model(0.0, 0.0, initial, sensor, angles=[0]), 4000, seed, dt=1).fit([0.2])
    grid = np.linspace(np.pi - 2, np.pi + 2, 2001)
    weights = initial.pdf(grid) * stats.norm.pdf(0.2, np.sin(grid), 0.2)
    allowed = 5 * 0.2 / np.sqrt(4000)
    assert online.mean_[0] == pytest.approx(np.average(grid, weights=weights), abs=allowed)


def test_no_trajectory_or_quantile_passes_a_limit(seed):
    model = relaxing(drift=lambda x: 1 - np.sqrt(x), limits={0: (0, None)})
    online = enkf(model, 30, seed, dt=0.1, max_step=0.05).fit([-1.0, -2.0])
    assert online.ensemble_.min() == 0
    assert online.posterior_.quantile(1e-6) == 0
    assert online.forecast(0.2).cdf(-1e-9) == 0


def test_the_pit_is_students_t_about_the_prediction():
    online = enkf(plane(), 30, dt=1, start="initial")
    mean, covariance = first_moments(online)
    std = np.sqrt((SIGNAL @ covariance @ SIGNAL.T + NOISE @ NOISE.T).diagonal())
    pit = online.estimate([[np.nan, 0.4], [np.nan, np.nan]]).pit
    share = (SIGNAL @ covariance @ SIGNAL.T).diagonal() / std**2
    wanted = stats.t.cdf([np.nan, 0.4], 29 / share**2, SIGNAL @ mean, std * np.sqrt(1 + share / 30))
    np.testing.assert_allclose(pit, [wanted, [np.nan, np.nan]])


def test_the_intervals_of_a_small_ensemble_cover_the_truth(seed):
    n = 400
    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    model = bf.DiscreteModel(lambda x: x, stats.norm(np.zeros(n), 1), sensor)
    posterior = enkf(model, 9, seed).fit(model).posterior_
    low, high = stats.norm.cdf(posterior.quantile([0.1, 0.9]))
    # The chance between the extremes of nine draws is Beta(8, 2).
    assert np.mean(high - low) == pytest.approx(0.8, abs=5 * stats.beta.std(8, 2) / np.sqrt(n))
    for level in (0.001, 0.37, 0.99):
        np.testing.assert_allclose(posterior.cdf(posterior.quantile(level)), level)


@pytest.mark.slow
def test_maximum_likelihood_finds_the_exact_maximum(seed):
    model = bf.DiscreteModel(
        lambda x, rng: 0.5 * x + rng.normal(),
        stats.norm(0, np.sqrt(4 / 3)),
        bf.SampledSensor(lambda x, level: x + level, 1.0),
        params={"level": 2.0},
    )
    z = model.simulate(25, random_state=seed).measurements[:, 0]
    weights = linalg.solve(linalg.toeplitz(4 / 3 * 0.5 ** np.arange(25)) + np.eye(25), np.ones(25))
    online = enkf(model.set_params(level=0.5), 2000, seed)
    search = bf.MaximumLikelihood(online, {"level": (None, None)}).fit(z)
    error = weights.sum() ** -0.5
    # The log-likelihood's Monte Carlo sd, √(25 / 2000), moves the peak by as many errors.
    assert search.best_params_["level"] == pytest.approx(
        weights @ z / weights.sum(), abs=5 * np.sqrt(25 / 2000) * error
    )


def test_a_noise_that_varies_with_the_state_counts_by_its_mean_variance(seed):
    model = bf.Model(0.0, 0.0, stats.norm(), bf.SampledSensor(lambda x: x, lambda x: np.exp(x / 2)))
    online = enkf(model, 20, seed, inflation=1, dt=1)
    (mean,), variance = first_moments(online)
    gain = variance / (variance + np.exp(online.ensemble_).mean())
    assert online.partial_fit(1.0).mean_ == pytest.approx(mean + gain * (1 - mean))


def test_an_angles_quantiles_are_those_of_its_sample_near_the_cut(seed):
    sensor = bf.SampledSensor(lambda x: x, 1.0, angles=[0])
    model = bf.Model(0.0, 0.0, stats.norm(3.0, 0.2), sensor, angles=[0])
    posterior = enkf(model, 2500, seed).fit(model).posterior_
    turns = (posterior.quantile([0.1, 0.9])[:, 0] - stats.norm(3.0, 0.2).ppf([0.1, 0.9])) / math.tau
    # Such a quantile of 2,500 draws has an error of 0.007.
    np.testing.assert_allclose(math.tau * (turns - turns.round()), 0, atol=0.035)
