"""Each sensor's likelihood, against scipy and a dense grid."""

import numpy as np
import pytest
from scipy import special, stats

import branchfilter as bf
from models import (
    relaxing,
)
from references import Grid, assert_close


def circular(difference):
    return (difference + np.pi) % (2 * np.pi) - np.pi


def poisson(x, z):
    return special.xlogy(z, np.exp(x)) - np.exp(x) - special.gammaln(z + 1)


SENSORS = {
    "Student-t": (
        bf.SampledSensor(lambda x: x, 0.7, df=3),
        lambda x, z: stats.t.pdf(z, 3, x, 0.7),
    ),
    "noise that depends on the state": (
        bf.SampledSensor(0.0, lambda x: np.exp(x / 2)),
        lambda x, z: stats.norm.pdf(z, 0, np.exp(x / 2)),
    ),
    "angle": (
        bf.SampledSensor(lambda x: np.pi + x / 2, 0.4, angles=[0]),
        lambda x, z: stats.norm.pdf(circular(z - np.pi - x / 2), 0, 0.4),
    ),
    "counts, traced": (
        bf.LikelihoodSensor(poisson, sample=lambda x, rng: rng.poisson(np.exp(x))),
        lambda x, z: stats.poisson.pmf(z, np.exp(x)),
    ),
    "counts, through scipy.stats": (
        bf.LikelihoodSensor(
            lambda x, z: stats.poisson.logpmf(z, np.exp(x)),
            sample=lambda x: stats.poisson(np.exp(x)),
        ),
        lambda x, z: stats.poisson.pmf(z, np.exp(x)),
    ),
    "bounded noise": (
        bf.LikelihoodSensor(
            lambda x, z: np.where(abs(z - x) < 2, -np.log(4), -np.inf),
            sample=lambda x, uniform: x + 4 * uniform - 2,
        ),
        lambda x, z: np.clip((2 - abs(z - x)) / 0.02 + 0.5, 0, 1) / 4,
    ),
}


@pytest.mark.parametrize("kind", SENSORS)
@pytest.mark.slow
def test_sensor_matches_a_dense_grid(kind, seed):
    sensor, likelihood = SENSORS[kind]
    model = relaxing(sensor=sensor, diffusion=lambda x: 0.8 + 0.3 * np.tanh(x))
    z = model.simulate(40, dt=0.5, random_state=seed).measurements
    grid = Grid(np.linspace(-6, 8, 701), lambda x: -0.5 * x, lambda x: 0.8 + 0.3 * np.tanh(x))
    _, exact = grid.sampled(stats.norm(1, 1), 0.5, likelihood(grid.points, z))
    assert_close(bf.BranchingFilter(model, dt=0.5, random_state=seed).estimate(z), exact)


@pytest.mark.parametrize("df", [None, 4.0])
@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1], [1, 2]])
def test_log_density_with_missing_components_is_the_marginal(df, seen):
    factor = np.array([[1.0, 0.2, 0, 0.1], [0.5, 0.8, 0.1, 0], [-0.4, 0.3, 0.6, 0.2]])
    state, z = np.array([0.5, -1, 2]), np.full(3, np.nan)
    z[seen] = np.array([1.0, 0.3, 0.7])[seen]
    model = bf.Model(0, 0, state, bf.SampledSensor(lambda x: x, factor, df=df))
    marginal = state[seen], (factor @ factor.T)[np.ix_(seen, seen)]
    law = (
        stats.multivariate_normal(*marginal) if df is None else stats.multivariate_t(*marginal, df)
    )
    score = bf.BranchingFilter(model, dt=1, n_trajectories=3).score(z)
    assert score == pytest.approx(law.logpdf(z[seen]), rel=1e-13)


@pytest.mark.parametrize(
    "density",
    [
        poisson,
        lambda x, z: stats.poisson.logpmf(z, np.exp(x)),
        lambda x, z: poisson(x, z) + 0 * special.j0(x),
    ],
)
def test_a_likelihood_with_one_term_per_component_skips_missing_components(density):
    model = bf.Model(0, 0, [0.5, 1.0], bf.LikelihoodSensor(density, size=2))
    score = bf.BranchingFilter(model, dt=1, n_trajectories=50).score([[np.nan, 4], [2, 3]])
    assert score == pytest.approx(stats.poisson.logpmf([4, 2, 3], np.exp([1, 0.5, 1])).sum())


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_a_missing_component_needs_no_accuracy(sensor):
    model = bf.Model(0, 0, [0, 0], sensor(lambda x: x, lambda a, b: [a, b]), inputs=["a", "b"])
    score = bf.BranchingFilter(model, dt=1).score([1.0, np.nan], inputs={"a": 2.0, "b": np.nan})
    assert score == pytest.approx(stats.norm.logpdf(1, 0, 2))
