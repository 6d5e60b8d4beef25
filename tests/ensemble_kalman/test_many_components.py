"""The ensemble Kalman filter with fewer trajectories than components."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import linalg, sparse, stats
from scipy.integrate import solve_ivp

import branchfilter as bf

RING = bf.catalog.lorenz96(sigma=0.0)
TAPER = linalg.circulant(np.exp(-0.5 * (np.minimum(np.arange(40), np.arange(40, 0, -1)) / 4) ** 2))


@cache
def ring_series(seed):
    ahead, behind, two_behind = (np.roll(np.arange(40), shift) for shift in (-1, 1, 2))

    def drift(t, x):
        return (x[ahead] - x[two_behind]) * x[behind] - x + 8

    rng, times = np.random.default_rng(seed), 0.05 * np.arange(800)
    start = rng.normal(2, 1, 40)
    states = solve_ivp(drift, times[[0, -1]], start, "DOP853", times, rtol=1e-7).y.T
    return states, states + rng.standard_normal(states.shape)


def on_ring(size, seed, **settings):
    # A fixed step only saves time here. The benchmark leaves it automatic.
    return bf.EnsembleKalmanFilter(
        RING, n_trajectories=size, dt=0.05, max_step=0.01, random_state=seed, **settings
    )


def independent(n, noise=1.0):
    return bf.DiscreteModel(
        lambda x, rng: 0.9 * x + 0.3 * rng.normal(size=n),
        stats.norm(np.zeros(n), 0.7),
        bf.SampledSensor(lambda x: x, noise),
    )


@pytest.mark.parametrize(("size", "localization", "most"), [(40, None, 0.22), (10, TAPER, 0.25)])
@pytest.mark.slow
def test_lorenz_96_is_followed_with_an_honest_spread(size, localization, most, seed):
    states, z = ring_series(seed)
    found = on_ring(size, seed, localization=localization).estimate(z)
    error, std = (np.sqrt(np.mean(v[200:] ** 2)) for v in (found.mean - states, found.std))
    assert error < most
    assert 0.7 < std / error < 1.3


def test_too_few_trajectories_draw_a_warning_that_names_the_cure(seed):
    online = on_ring(10, seed)
    with pytest.warns(bf.LostTrackWarning, match="more trajectories, a localization"):
        found = online.estimate(ring_series(seed)[1][:40])
    assert "had lost track" in found.summary()
    with pytest.warns(bf.LostTrackWarning):
        pooled = bf.Replicates(online, 2).estimate(ring_series(seed)[1][:40])
    assert pooled.log_likelihood_error == np.inf


def test_errors_where_the_ensemble_has_no_spread_are_noticed_soon(seed):
    model = independent(100, noise=0.2)
    z = model.simulate(8, random_state=seed).measurements
    online = bf.EnsembleKalmanFilter(model, n_trajectories=40, random_state=seed)
    with pytest.warns(bf.LostTrackWarning, match="row 3 .*as a whole"):
        online.estimate(z)
    online.set_params(localization=sparse.eye(100)).estimate(z)


def test_one_faulty_reading_is_not_lost_track(seed):
    z = ring_series(seed)[1][:140].copy()
    z[120, 5] += 8
    assert "component 5 at row 120" in on_ring(40, seed).estimate(z).summary().replace("\n", " ")


def test_the_summary_does_not_blame_the_model_alone_for_large_misses():
    online = bf.EnsembleKalmanFilter(independent(1), n_trajectories=10, random_state=0)
    found = online.estimate(np.tile([1.6, -1.6], 50))
    assert "The ensemble is too small, or" in found.summary().replace("\n", " ")


def test_with_localisation_nothing_makes_a_full_matrix():
    n = 700
    model = bf.DiscreteModel(lambda x: x, stats.norm(np.zeros(n), 1), bf.SampledSensor(abs, 1.0))
    z = np.ones((3, n))
    online = bf.EnsembleKalmanFilter(
        model, n_trajectories=5, localization=sparse.eye(n), start="fitted", random_state=0
    )
    online.fit(z).predict(1)  # every tape is built now, and tracing that would be slow
    tracemalloc.start()
    try:
        found = online.partial_fit(z).estimate(z, quantiles=[0.5])
        shown = [found.std, online.predict([1, 2], return_std=True), online.forecast(1).std]
        pickle.dumps([shown, found, online.posterior_, online.mean_])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * n / 2


def test_the_covariance_is_there_on_request():
    online, z = on_ring(8, 0, localization=TAPER), ring_series(0)[1][:4]
    found = pickle.loads(pickle.dumps(online.estimate(z[::-1], t=[0.15, 0.1, 0.05, 0.0])))
    wanted = np.cov(online.fit(z, t=[0.0, 0.05, 0.1, 0.15]).ensemble_.T)
    np.testing.assert_allclose(online.covariance_, wanted, atol=1e-12)
    np.testing.assert_allclose(found.covariance[0], wanted, atol=1e-12)
    np.testing.assert_allclose(found.std[0] ** 2, wanted.diagonal())


def test_compare_judges_it_by_its_variances():
    model = independent(12)
    run = model.simulate(20, random_state=0)
    online = bf.EnsembleKalmanFilter(model, n_trajectories=8, localization=np.eye(12))
    table = bf.compare({"it": online.set_params(random_state=0)}, run)
    (found,) = table.estimates["it"]
    assert table["it"]["nees"] == pytest.approx(
        np.mean(((found.mean - run.states) / found.std) ** 2)
    )


@pytest.mark.parametrize(("df", "is_named"), [(None, True), (30, False)])
def test_a_collapse_in_many_dimensions_points_to_it_if_it_would_serve(df, is_named):
    model = independent(40).set_params(sensor=bf.SampledSensor(lambda x: x, 0.3, df=df))
    online = bf.BranchingFilter(model, n_trajectories=500, proposal="prior", random_state=0)
    with pytest.warns(bf.CollapseWarning) as caught:
        online.fit(np.zeros((1, 40)))
    assert ("EnsembleKalmanFilter" in str(caught[0].message)) == is_named


def test_a_constant_whose_spread_is_worn_away_is_named(seed):
    """No sensor sees the last component, so its sd should stay 1."""
    model = bf.DiscreteModel(
        lambda x, rng: x * [0.5, 0.5, 0.5, 1] + rng.normal(size=4) * [1, 1, 1, 0],
        stats.norm(np.zeros(4), 1),
        bf.SampledSensor(lambda x: x[:3], 0.3),
        state_names=["a", "b", "c", "bias"],
    )
    z = model.simulate(100, random_state=seed).measurements
    online = bf.EnsembleKalmanFilter(model, n_trajectories=20, random_state=seed)
    with pytest.warns(bf.AncestryWarning, match="sd of bias is too small"):
        online.fit(z)
    assert online.posterior_.std[3] < 0.5
    found = online.set_params(n_trajectories=2000).fit(z).posterior_.std[3]
    assert found == pytest.approx(1, rel=0.15)


def test_an_unstable_step_is_named():
    rod = np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)  # its fastest rate is nearly 4
    sensor = bf.SampledSensor(lambda x: x[::3], 0.5)
    model = bf.Model(lambda x: rod @ x, 0.5, stats.norm(np.zeros(30), 1), sensor)
    online = bf.EnsembleKalmanFilter(model, dt=1.2, max_step=0.4, scheme="weak2", random_state=0)
    z = model.simulate(4, dt=1.2, random_state=0).measurements
    online.fit(z)
    with pytest.warns(bf.ModelWarning, match=r"Steps of 0.6 are unstable.* about (3\.[89]|4)"):
        online.set_params(max_step=0.6).fit(z)


@pytest.mark.slow
def test_pit_allows_for_a_variance_from_few_trajectories(seed):
    model = independent(100, noise=0.1)
    z = model.simulate(100, random_state=seed).measurements
    online = bf.EnsembleKalmanFilter(
        model, n_trajectories=10, localization=sparse.eye(100), random_state=seed
    )
    pit = online.estimate(z).pit
    # Taken as normal, six times as many would lie this far out.
    assert np.mean(np.abs(pit - 0.5) > 0.499) < 0.002 + 4 * np.sqrt(0.002 / pit.size)
