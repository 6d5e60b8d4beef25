"""Jumps, in prediction and filtering."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import relaxing
from references import Grid, assert_close, assert_counts_follow


def after(jumps, horizon, seed, initial=0.0, size=40_000, drift=0.0, **settings):
    model = bf.Model(drift, 0.0, initial, bf.SampledSensor(lambda x: x, 1.0), jumps=jumps)
    online = bf.BranchingFilter(n_trajectories=size, random_state=seed, **settings).fit(model)
    return online.forecast(horizon)._ensemble.states


@pytest.mark.parametrize("max_step", [2.0, 0.01])
@pytest.mark.parametrize("rate", [0.05, 3.0, 40.0])
def test_the_number_of_jumps_is_poisson_however_many_fall_in_a_step(rate, max_step, seed):
    assert_counts_follow(
        after(bf.Jumps(rate, 1.0), 2.0, seed, max_step=max_step), stats.poisson(2 * rate)
    )


@pytest.mark.parametrize("max_step", [1.5, 0.01])
def test_the_rate_is_taken_afresh_after_each_jump(max_step, seed):
    counts = after(bf.Jumps(lambda x: x, 1.0), 1.5, seed, initial=1.0, max_step=max_step)
    assert_counts_follow(counts, stats.geom(np.exp(-1.5)))  # Yule's process


def test_rate_and_size_may_depend_on_time(seed):
    jumps = bf.Jumps(lambda t: 3 * np.sin(np.pi * t) ** 2, lambda t: [1.0, t])
    states = after(jumps, 2.0, seed, initial=[0, 0])
    assert_counts_follow(states[:, :1], stats.poisson(3))
    assert abs(states[:, 1].mean() - 3) < 4.5 * stats.sem(states[:, 1])


@pytest.mark.parametrize(
    "law",
    [stats.norm(1, 2), stats.uniform(1, 2), stats.expon(1, 2), stats.laplace(1, 2), stats.gamma(3)],
    ids=lambda law: law.dist.name,
)
def test_the_size_follows_its_distribution(law, seed):
    once = bf.Jumps(lambda x: np.where(x[0] == 0, 30, 0), [1.0, law, law])
    states = after(once, 1.0, seed, initial=[0, 0, 0], max_step=1.0)
    assert stats.kstest(states[:, 1], law.cdf).pvalue > 1e-4
    assert abs(np.corrcoef(states[:, 1:].T)[0, 1]) < 4.5 / 200


def test_correlated_sizes_and_the_draws_a_function_asks_for(seed):
    covariance = [[1.0, 0.6], [0.6, 2.0]]
    states = after(bf.Jumps(5, stats.multivariate_normal([0, 0], covariance)), 1.0, seed, [0, 0])
    np.testing.assert_allclose(np.cov(states.T) / 5, covariance, atol=0.08)
    jumps = bf.Jumps(5, lambda normal, uniform: [normal[0] + normal[1], uniform[1]])
    states = after(jumps, 1.0, seed, [0, 0])
    np.testing.assert_allclose(np.cov(states.T) / 5, [[2, 0], [0, 1 / 3]], atol=0.08)


def test_the_automatic_step_sees_when_in_a_step_a_jump_falls(seed):
    states = after(
        bf.Jumps(0.3, [0.0, stats.norm()]), 3.0, seed, [0, 0], 400_000, lambda x: [x[1], 0]
    )
    assert states[:, 0].var() == pytest.approx(0.3 * 3**3 / 3, rel=0.025)


def rate(x):
    return 0.5 + 1.5 / (1 + x**2)


@pytest.mark.filterwarnings("ignore::branchfilter.RateBoundWarning")
@pytest.mark.parametrize("method", ["weighted", "grid", "thinning"])
@pytest.mark.slow
def test_a_jump_diffusion_matches_a_dense_grid(method, seed):
    jumps = bf.Jumps(rate, lambda x, normal: 0.5 - 0.3 * x + normal)
    model = relaxing(diffusion=0.5, jumps=jumps, sensor=bf.ContinuousSensor(lambda x: x, 0.4))
    z = model.simulate(500, dt=0.005, random_state=seed).measurements
    density = lambda x, size: stats.norm.pdf(size, 0.5 - 0.3 * x)
    grid = Grid(np.linspace(-7, 9, 801), lambda x: -0.5 * x, lambda x: 0.5, rate, density)
    masses, exact = grid.continuous(stats.norm(1, 1), 0.005, lambda x: x, 0.4, z)
    online = bf.BranchingFilter(
        model, method=method, dt=0.005, n_trajectories=50_000, random_state=seed
    )
    assert_close(online.estimate(z), exact)
    ahead = grid.summary(masses[-1:] @ grid.transition(0.7))
    mean, std = online.fit(z).predict(0.7, return_std=True)
    assert abs(mean - ahead.mean[0]) < 0.05 * ahead.std[0]
    assert std == pytest.approx(ahead.std[0], rel=0.05)


def test_under_thinning_a_trajectory_jumps_by_its_own_time(seed):
    # One node, and a blind sensor: only the candidates cut the interval into steps.
    jumps = bf.Jumps(lambda t: 2 * t, lambda t: [1.0, t])
    model = bf.Model(0, 0, [0, 0], bf.ContinuousSensor(lambda x: 0 * x[0], 1), jumps=jumps, t0=1)
    online = bf.BranchingFilter(
        model, method=bf.ThinningBranching(50.0), dt=1, max_step=1, random_state=seed
    )
    states = online.fit([0.0]).ensemble_
    assert_counts_follow(states[:, :1], stats.poisson(3))
    assert abs(states[:, 1].mean() - 14 / 3) < 4.5 * stats.sem(states[:, 1])
