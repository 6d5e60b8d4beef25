"""Limits on the state: declared ones, and those that a square root implies."""

import math

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from references import Grid, assert_close

SENSOR = bf.SampledSensor(lambda x: x, 1.0)
#: Five Monte Carlo errors of a probability, among 10,000 independent trajectories.
CHANCE = 5 * 0.5 / 100
ROOTS = {
    "bare": (np.sqrt, None),
    "maximum": (lambda x: np.sqrt(np.maximum(x, 0)), None),
    "abs": (lambda x: np.sqrt(np.abs(x)), None),
    "declared": (np.sqrt, {0: (0, None)}),
}


def forecast(model, horizon, seed, **settings):
    return bf.BranchingFilter(random_state=seed, **settings).fit(model).forecast(horizon)


@pytest.mark.parametrize("sigma", [0.2, 1.0], ids=["stays off zero", "reaches zero"])
@pytest.mark.parametrize("name", ROOTS)
def test_a_square_root_diffusion(name, sigma, seed):
    root, limits = ROOTS[name]
    model = bf.Model(
        lambda x: 0.5 * (0.04 - x), lambda x: sigma * root(x), 0.04, SENSOR, limits=limits
    )
    scale = sigma**2 * (1 - np.exp(-0.5)) / 2
    law = stats.ncx2(0.08 / sigma**2, 0.04 * np.exp(-0.5) / scale, scale=scale)
    found, points = forecast(model, 1.0, seed), [0.01, 0.04, 0.1]
    assert found.quantile(0.0) > 0
    np.testing.assert_allclose(found.cdf(points), law.cdf(points), atol=CHANCE)
    assert abs(found.mean - 0.04) < 0.05 * law.std()


@pytest.mark.parametrize("level", [0.04, 100.0])
def test_a_long_gap_from_the_resting_point_has_its_noise(level, seed):
    # Neither the drift nor a step whose noise is all cut back moves the state from there.
    model = bf.Model(lambda x: level - x, lambda x: np.sqrt(level * x), level, SENSOR)
    assert forecast(model, 10.0, seed).std[0] == pytest.approx(level / np.sqrt(2), rel=0.05)


def test_a_bare_root_costs_no_more_than_a_guarded_one():
    def steps(root):
        model = bf.Model(lambda x: 2 * (0.04 - x), lambda x: 0.3 * root(x), 0.04, SENSOR, t0=0)
        return 1 / bf.BranchingFilter(model, random_state=0).estimate([np.nan], t=[1.0]).step[0]

    assert steps(np.sqrt) == steps(ROOTS["maximum"][0]) < 200


def test_extinction(seed):
    model = bf.Model(lambda x: x, lambda x: np.sqrt(3 * np.maximum(x, 0)), 1.0, SENSOR)
    found = forecast(model, 2.0, seed)
    assert found.quantile(0.25) == found.quantile(0.0) == 0
    assert found.cdf(0.0) == pytest.approx(np.exp(-2 / 3 / (1 - np.exp(-2))), abs=CHANCE)


def test_a_gene_is_fixed_with_the_chance_of_its_frequency(seed):
    model = bf.Model(0.0, lambda x: np.sqrt(x * (1 - x)), 0.3, SENSOR)
    found = forecast(model, 10.0, seed)
    assert found.quantile([0, 1]).tolist() == [[0], [1]]
    assert found.cdf(0.0) == pytest.approx(0.7, abs=CHANCE)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("drift", [0.0, -0.8])
def test_brownian_motion_is_reflected(drift, side, seed):
    limits = {0: (0, None) if side > 0 else (None, 0)}
    found = forecast(bf.Model(side * drift, 1.0, side * 0.5, SENSOR, limits=limits), 2.0, seed)
    y, free = np.array([0.1, 0.5, 1.5]), stats.norm(0.5 + 2 * drift, 2**0.5)
    wanted = free.cdf(y) - np.exp(2 * drift * y) * free.cdf(-y)
    below = found.cdf(side * y)
    np.testing.assert_allclose(below if side > 0 else 1 - below, wanted, atol=CHANCE)


def test_filtering_between_two_walls(seed):
    sensor = bf.SampledSensor(lambda x: x, 0.4)
    model = bf.Model(lambda x: 0.5 - x, 0.7, stats.norm(0, 1), sensor, limits={"x0": (0, 2)})
    run = model.simulate(30, dt=0.5, random_state=seed)
    assert 0 <= run.states.min() < run.states.max() <= 2
    grid = Grid((np.arange(400) + 0.5) / 200, lambda x: 0.5 - x, lambda x: 0.7)
    _, exact = grid.sampled(stats.norm(), 0.5, stats.norm.pdf(run.measurements, grid.points, 0.4))
    assert_close(
        bf.BranchingFilter(model, dt=0.5, random_state=seed).estimate(run.measurements), exact
    )


def test_a_tank_that_runs_dry_stops_its_outflow():
    drift = lambda x: [-1.0, x[0]]
    model = bf.Model(drift, 0.0, [1.0, 0.0], bf.SampledSensor(0.0, 1.0), limits={0: (0, None)})
    np.testing.assert_allclose(forecast(model, 3.0, 0, n_trajectories=2).mean, [0, 0.5], atol=1e-3)


@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        bf.BranchingFilter(n_trajectories=30, random_state=0),
        bf.BranchingFilter(n_trajectories=30, random_state=0, method="thinning"),
        bf.BranchingFilter(
            n_trajectories=30, random_state=0, method=bf.WeightedBranching(1, jitter=True)
        ),
        bf.KalmanFilter(approximation="cubature"),
    ],
)
def test_no_function_is_called_outside(estimator):
    seen = []

    def root(x):
        value = float(x[0])
        seen.append(value)
        return math.sqrt(value)

    model = bf.Model(
        lambda x: -root(x),
        lambda x: 0.3 + root(x),
        stats.norm(0.1, 0.2),
        bf.ContinuousSensor(root, 0.5),
        jumps=bf.Jumps(1.0, stats.norm(0, 1)),
        limits={0: (0, 1)},
    )
    estimator.set_params(dt=0.2, max_step=0.1).fit(model).partial_fit([0.0, 1.0, 0.0]).predict(0.3)
    assert 0 == min(seen) < max(seen) <= 1
    assert (getattr(estimator, "ensemble_", estimator.mean_) >= 0).all()


@pytest.mark.parametrize("name", ["maximum", "declared"])
@pytest.mark.slow
def test_the_whole_interval_is_smoothed_near_zero(name, seed):
    root, limits = ROOTS[name]
    drift, diffusion = lambda x: 2 * (0.04 - x), lambda x: 0.4 * root(x)
    model = bf.Model(drift, diffusion, 0.04, bf.SampledSensor(lambda x: x, 0.02), limits=limits)
    z = model.simulate(12, dt=1 / 12, random_state=seed).measurements
    # The exact chain, between cells.
    edges, scale = np.linspace(0, 0.4, 801), 0.02 * (1 - np.exp(-1 / 6))
    points = (edges[1:] + edges[:-1]) / 2
    moves = np.diff(stats.ncx2.cdf(edges / scale, 2, points[:, None] * np.exp(-1 / 6) / scale))
    likelihoods = stats.norm.pdf(z, points, 0.02)
    forward, backward = [np.eye(800)[79] + np.eye(800)[80]], [np.ones(800)]
    for k in range(1, 12):
        forward.append(forward[-1] @ moves * likelihoods[k])
        backward.insert(0, moves @ (backward[0] * likelihoods[-k]))
    masses = (np.array(forward) * backward)[1:]
    exact = Grid(points, drift, diffusion).summary(masses / masses.sum(axis=1, keepdims=True))
    smoother = bf.BranchingSmoother(model, dt=1 / 12, random_state=seed)
    errors = (smoother.estimate(z).mean[1:] - exact.mean) / exact.std
    assert np.sqrt(np.mean(errors**2)) < 0.07


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": (0, None)}, "limits must be a dict"),
        ({"limits": {"v": (0, None)}}, "limits lists 'v'.*x0"),
        ({"limits": {0: (1, 0)}}, "low < high"),
        ({"limits": {0: (2, None)}}, "initial puts 'x0' outside its limits"),
        ({"limits": {0: (0, 1)}, "angles": [0]}, "both angles and limits"),
        ({"angles": [3]}, "angles lists 3"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(ValueError, match=message):
        bf.BranchingFilter().fit(bf.Model(0.0, 1.0, 0.5, SENSOR, **changes))
