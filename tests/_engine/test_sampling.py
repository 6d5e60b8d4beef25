"""Resampling, and antithetic and quasi-random sampling: unbiased, and worth their cost."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from models import double_well, relaxing, small_filter
from references import error_in_sd


def chain(n):
    slopes = np.eye(n, k=1) - 0.5 * np.eye(n)
    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    model = bf.Model(lambda x: slopes @ x, 0.7, stats.norm(np.ones(n), 1), sensor)
    run = model.simulate(15, dt=0.3, random_state=0)
    exact = references.sampled_kalman(
        slopes, 0.7 * np.eye(n), np.eye(n)[0], 1, np.ones(n), np.eye(n), run.time, run.measurements
    )
    return model, run.measurements, exact


@pytest.mark.parametrize("max_step", [0.3, 0.05])
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("sampling", ["antithetic", "quasi"])
def test_the_likelihood_of_a_tiny_ensemble_is_unbiased(sampling, n, max_step, seed):
    model, z, exact = chain(n)
    online = bf.BranchingFilter(
        model, dt=0.3, max_step=max_step, n_trajectories=21, sampling=sampling
    )
    solver = online.fit(model)._fit.origin.solver
    rows, *_ = online._rows(online._fit, online._read(online._fit, z, "X", None, None))
    scores = [
        solver.advance(solver.start((seed, k)), rows, str, False)[1][:, 0].sum()
        for k in range(1500)
    ]
    ratios = np.exp(np.array(scores) - exact.log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


def typical_error(model, z, exact, seed, **settings):
    runs = (
        bf.BranchingFilter(model, random_state=20 * seed + k, **settings).transform(z)
        for k in range(8)
    )
    return np.sqrt(np.mean([error_in_sd(mean, exact) ** 2 for mean in runs]))


@pytest.mark.parametrize("max_step", [0.3, 0.1])
@pytest.mark.parametrize(("n", "gain"), [(1, 8), (2, 3), (3, 1.5)])
def test_quasi_sampling_converges_faster_than_independent_draws(n, gain, max_step, seed):
    problem, settings = (*chain(n), seed), {"dt": 0.3, "max_step": max_step}
    plain = typical_error(*problem, n_trajectories=16_000, sampling="random", **settings)
    small, large = (
        typical_error(*problem, n_trajectories=size, sampling="quasi", **settings)
        for size in (1000, 16_000)
    )
    assert plain / large > gain
    assert small / large > 3.5


def test_default_sampling_on_the_double_well_is_as_good_as_millions_of_draws(seed):
    model = double_well(sensor=bf.SampledSensor(lambda x: x, 5.0))
    settings = {"dt": 0.01, "max_step": 0.01, "scheme": "euler"}
    z = model.simulate(200, random_state=seed, **settings).measurements
    grid = references.Grid(points := np.linspace(-6, 6, 601), np.zeros_like, np.ones_like)
    kernel = stats.norm.pdf(points, (points + 0.04 * (points - points**3))[:, None], 0.1)
    grid.transition = lambda dt: kernel * grid.spacing
    _, exact = grid.sampled(stats.norm(), 0.01, stats.norm.pdf(z, points, 5))
    assert typical_error(model, z, exact, seed, n_trajectories=8192, **settings) < 1 / 2000


def test_quasi_sampling_over_several_batches_of_steps(seed):
    online = bf.BranchingFilter(sampling="quasi", max_step=0.005, random_state=seed)
    states = online.fit(relaxing(drift=0, initial=0.0)).forecast(1.0).sample(3000, seed)
    assert stats.kstest(states[:, 0], "norm").pvalue > 1e-4


def test_antithetic_noise_cancels_in_a_linear_forecast():
    online = bf.BranchingFilter(sampling="antithetic", random_state=0).fit(relaxing(initial=2.0))
    assert online.predict(1.0) == pytest.approx(2 * np.exp(-0.5), rel=1e-12)


def test_quasi_sampling_needs_the_weighted_rule():
    with pytest.raises(ValueError, match="weighted rule"):
        bf.BranchingFilter(sampling="quasi", method="grid").fit(relaxing())


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(("n", "size"), [(1, 1), (1, 700), (1, 20_001), (3, 20_001), (7, 40_000)])
@pytest.mark.parametrize("sharpness", [1, 3000])
@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
def test_sorted_offspring_follow_the_weights(sharpness, n, size, n_threads, instruction_set, seed):
    sensor = bf.LikelihoodSensor(lambda x, z: np.where(x[0] > 9, -np.inf, -z * x[0] ** 2))
    model = bf.Model(0.0, 0.0, stats.uniform(np.zeros(n), 1 if size == 1 else 10), sensor)
    online = bf.BranchingFilter(
        model, dt=1, n_trajectories=size, sampling="quasi", n_threads=n_threads, random_state=seed
    ).fit([sharpness / 100])
    order = online.ensemble_[:, 0].argsort()
    parents, wanted = online.ensemble_[order, 0], size * online.weights_[order]
    children = online.partial_fit(np.nan).ensemble_[:, 0]
    counts = np.bincount(parents.searchsorted(children), minlength=size)
    assert np.isin(children, parents[wanted > 0]).all()
    assert np.abs(counts - wanted).max() < 2
    if n == 1:  # no child lies a whole cell below an earlier one
        assert (np.maximum.accumulate(children) - children).max() < 10 / (16 * np.sqrt(size))


def test_offspring_numbers_have_least_variance():
    online = small_filter(relaxing(drift=0, diffusion=0), dt=1, sampling="random").fit([3.0])
    parents, wanted = online.ensemble_[:, 0], 1000 * online.weights_
    assert online.ess_ < 500
    children = online.partial_fit(np.nan).ensemble_[:, 0]
    assert np.all(np.abs((children == parents[:, None]).sum(axis=1) - wanted) < 1)
    never = small_filter(
        online.model, dt=1, sampling="random", method=bf.WeightedBranching(threshold=0)
    ).fit([3.0, np.nan])
    np.testing.assert_array_equal(never.ensemble_[:, 0], parents)
