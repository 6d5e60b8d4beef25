"""Backward sampling may use a normal density only for a step that adds normal noise."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf

#: Each step adds the noise to the state, and the function gives that noise's density.
STEPS = {
    "normal": (lambda x, rng: x + rng.normal(0, 0.5), stats.norm(0, 0.5).pdf),
    "not affine": (lambda x, rng: x + np.exp(rng.normal(0, 0.5)), stats.lognorm(0.5).pdf),
    "not normal": (lambda x, rng: x + rng.gamma(3, 0.5), stats.gamma(3, scale=0.5).pdf),
    "both kinds": (
        lambda x, rng: x + rng.normal(0, 0.3) + rng.uniform(-2, 2),
        lambda d: (stats.norm.cdf(d, -2, 0.3) - stats.norm.cdf(d, 2, 0.3)) / 4,
    ),
}
SENSOR = bf.SampledSensor(lambda x: x, 1.0)


@pytest.mark.parametrize("name", STEPS)
def test_the_joint_distribution_of_two_states_matches_a_grid(name, seed):
    (step, density), z, size = STEPS[name], [0.0, 1.5], 20_000
    first, second = np.meshgrid(*[np.linspace(-6, 8, 561)] * 2)
    weights = stats.norm.pdf(first) * density(second - first)
    weights *= stats.norm.pdf(z[0], first) * stats.norm.pdf(z[1], second)
    model = bf.DiscreteModel(step, stats.norm(), SENSOR)
    smoother = bf.BranchingSmoother(model, n_trajectories=size, random_state=seed)
    paths = smoother.estimate(z, n_paths=size).paths[..., 0].T
    for function in (lambda a, b: a, lambda a, b: (b - a) ** 2):
        wanted, drawn = np.average(function(first, second), weights=weights), function(*paths)
        # Two weightings and the resampling of the paths leave more than a fifth of the size.
        assert drawn.mean() == pytest.approx(wanted, abs=4 * drawn.std() / np.sqrt(size / 5))


def test_normal_noise_keeps_more_early_states_than_the_ancestors_would(seed):
    model = bf.DiscreteModel(STEPS["normal"][0], stats.norm(), SENSOR)
    z = np.sin(np.arange(300) / 5)
    smoother = bf.BranchingSmoother(model, n_trajectories=200, random_state=seed)
    # The ancestors of 200 trajectories merge into a handful over 300 rows.
    assert len(np.unique(smoother.estimate(z, n_paths=200).paths[:, 0])) > 40


def test_a_step_with_no_noise_is_smoothed_by_its_ancestors(seed):
    model, size = bf.DiscreteModel(lambda x: 2 * x, stats.norm(), SENSOR), 20_000
    found = bf.BranchingSmoother(model, n_trajectories=size, random_state=seed).estimate([0.0, 1.5])
    assert found.mean[0, 0] == pytest.approx(3 / 6, abs=4 / np.sqrt(6 * size / 5))
