"""BranchingSmoother, by ancestors and by backward sampling."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from branchfilter import _checks
from models import double_well, hindsight, plane, ragged_data, relaxing
from references import assert_close


@cache
def well_problem(seed, sampled):
    h, n_rows = (0.25, 24) if sampled else (0.01, 150)
    model = double_well(
        sensor=(bf.SampledSensor if sampled else bf.ContinuousSensor)(lambda x: x, 0.7)
    )
    z = model.simulate(n_rows, dt=h, random_state=seed).measurements
    grid = references.Grid(
        points := np.linspace(-4.5, 4.5, 601), lambda x: 4 * (x - x**3), lambda x: 1.0
    )
    likelihoods = stats.norm.pdf(z, points, 0.7 if sampled else 0.7 / h**0.5)
    if sampled:
        (forward, exact), first, second = (
            grid.sampled(stats.norm(), h, likelihoods),
            grid.transition(h),
            np.eye(601),
        )
    else:
        forward, exact = grid.continuous(stats.norm(), h, lambda x: x, 0.7, z)
        first = second = grid.transition(h / 2)

    def given(rows, last):
        """The forward-backward smoother at some rows, each with the data up to its own last."""
        evidence = np.ones((601, len(rows)))
        for j in reversed(range(n_rows)):
            active = (rows < j) & (j <= last)
            evidence[:, active] = first @ (likelihoods[j, :, None] * (second @ evidence[:, active]))
            evidence /= evidence.max(axis=0)
        masses = forward[rows] * evidence.T
        return grid.summary(masses / masses.sum(axis=1, keepdims=True), exact.log_likelihood)

    return model, h, z, given


@pytest.mark.filterwarnings("ignore::branchfilter.RateBoundWarning")
@pytest.mark.parametrize("method", ["weighted", "grid", "thinning"])
@pytest.mark.slow
def test_ancestors_match_a_dense_grid_on_the_double_well(method, seed):
    model, h, z, given = well_problem(seed, False)
    settings = {"dt": h, "method": method, "n_trajectories": 30_000, "random_state": seed}
    rows = np.arange(len(z))
    lagging = bf.BranchingSmoother(model, lag=0.3, **settings)
    assert_close(estimates := lagging.estimate(z), given(rows, rows + 30))
    np.testing.assert_array_equal(lagging.fit(z).smoothed_.mean, estimates.mean[-31])
    fixed = bf.BranchingSmoother(model, point=1.0, **settings).estimate(z)
    assert_close(fixed, given(np.minimum(rows, 99), rows))


@pytest.mark.parametrize("method", ["weighted", "grid"])
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.slow
def test_backward_sampling_matches_a_dense_grid_on_the_double_well(sampled, method, seed):
    model, h, z, given = well_problem(seed, sampled)
    # Branching at each of many rows makes the grid rule the noisier.
    size = 40_000 if method == "grid" and not sampled else 10_000
    smoother = bf.BranchingSmoother(
        model, dt=h, method=method, n_trajectories=size, random_state=seed
    )
    assert_close(smoother.estimate(z), given(np.arange(len(z)), len(z)))


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
@pytest.mark.slow
def test_backward_sampling_on_a_long_linear_series_where_ancestors_fail(sensor, seed):
    model = relaxing(sensor=sensor(lambda x: x, 0.7), t0=0)
    times, z = ragged_data(model, 250, seed, repeats=sensor is bf.SampledSensor)
    wanted = bf.KalmanSmoother(model).estimate(z, t=times)
    found = bf.BranchingSmoother(model, random_state=seed).estimate(z, t=times)
    assert_close(found, wanted, at_most=1.0)
    for call in ("estimate", "fit"):
        online = bf.BranchingSmoother(model, lag=90, n_trajectories=2000, random_state=seed)
        with pytest.warns(bf.AncestryWarning, match="distinct ancestors.*shorter lag") as caught:
            getattr(online, call)(z, t=times)
        assert len(caught) == 1


@pytest.mark.slow
def test_backward_sampling_with_noise_in_some_components_of_a_linear_model(seed):
    z = plane().simulate(12, dt=0.7, random_state=seed).measurements
    found = bf.BranchingSmoother(
        plane(), dt=0.7, n_trajectories=200_000, random_state=seed
    ).estimate(z)
    wanted = bf.KalmanSmoother(plane(), dt=0.7).estimate(z)
    assert_close(found, wanted, hindsight=hindsight(plane(), z, wanted.time))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (bf.catalog.jump_diffusion(), {}),
        (bf.catalog.coordinated_turn(), {}),
        (relaxing(diffusion=0.0), {}),
        (double_well(), {"method": "thinning"}),
        (relaxing(diffusion=lambda x: x), {"scheme": "weak2"}),
    ],
)
def test_without_a_density_it_follows_the_ancestors_as_a_long_lag_does(model, settings):
    z = model.simulate(8, dt=0.1, random_state=0).measurements
    smoother = bf.BranchingSmoother(model, dt=0.1, random_state=0, **settings)
    found, wanted = smoother.estimate(z), smoother.set_params(lag=1.0).estimate(z)
    np.testing.assert_allclose(found.mean, wanted.mean, rtol=1e-12)
    np.testing.assert_allclose(found.n_ancestors, wanted.n_ancestors, rtol=1e-9)


def test_few_ancestors_on_the_whole_interval_suggest_a_lag():
    model = bf.catalog.sir().set_params(step=lambda x, rng: [0, 0, rng.poisson(50)])
    z = model.simulate(150, random_state=0).measurements
    with pytest.warns(bf.AncestryWarning, match="no density.*Give a lag"):
        bf.BranchingSmoother(model, n_trajectories=1000, random_state=0).estimate(z)


@pytest.mark.parametrize("diffusion", [lambda x: 0.5 * np.sqrt(1 + x**2), 2.0])
@pytest.mark.parametrize("max_step", ["auto", 0.5])
def test_every_call_of_a_whole_interval_smoother_takes_the_same_steps(max_step, diffusion):
    model = relaxing(diffusion=diffusion, sensor=bf.SampledSensor(lambda x: x, 0.3))
    z = model.simulate(10, dt=0.5, random_state=0).measurements
    smoother = bf.BranchingSmoother(
        model, dt=0.5, max_step=max_step, n_trajectories=3000, random_state=0
    )
    assert smoother.score(z) == smoother.estimate(z).log_likelihood
    fitted = smoother.fit(z).mean_
    smoother.fit_transform(z)
    assert smoother.mean_ == fitted


def test_the_first_row_is_as_exact_as_the_others(seed):
    z = [0.5, 1.0, 0.0]
    exact = bf.KalmanSmoother(relaxing(), dt=1).estimate(z)
    for k in range(4 * seed, 4 * seed + 4):
        found = bf.BranchingSmoother(relaxing(), dt=1, random_state=k).estimate(z)
        assert np.abs((found.mean - exact.mean) / exact.std).max() < 0.05


def test_the_density_of_a_weak2_step_with_several_noises(seed):
    sensor = bf.SampledSensor(lambda x: x, 1.0)
    model = bf.Model(lambda x: -0.5 * x, lambda: np.array([[0.6, 0.8]]), stats.norm(), sensor)
    z, one = np.array([[1.0], [-0.5], [0.8]]), np.eye(1)
    exact = references.sampled_kalman(-0.5 * one, one, one, one, np.zeros(1), one, np.arange(3), z)
    online = bf.BranchingSmoother(model, dt=1, scheme="weak2", max_step=0.1, random_state=seed)
    assert online.estimate(z).std[-1] == pytest.approx(np.sqrt(exact.covariance[-1, 0]), rel=0.05)


def test_a_series_that_will_not_fit_in_memory_is_refused_before_it_is_filled(monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: 2**30)
    online = bf.BranchingSmoother(relaxing(), dt=1, n_trajectories=1000)
    with pytest.raises(bf.MemoryLimitError, match="every step of 100,000 rows"):
        online.estimate(np.r_[np.zeros(20), np.full(99_980, 1e300)])  # it never gets to those
