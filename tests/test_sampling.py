"""Antithetic and quasi-random sampling: unbiased, consistent, and worth their cost."""

import numpy as np
import pytest
from scipy import special, stats

import branchfilter as bf
import references
from branchfilter._kernels import nets, runner
from models import double_well, relaxing
from references import error_in_sd


def test_direction_numbers_are_scipys():
    theirs = stats.qmc.Sobol(8, scramble=False, bits=32).random_base2(14)
    # It counts in Gray code, so point 2^(k+1) - 1 is direction k alone.
    np.testing.assert_array_equal(
        nets.sobol_directions(8).T[:14] / 2**32, theirs[2 ** np.arange(1, 15) - 1]
    )


@pytest.mark.parametrize(("n_axes", "bits"), [(2, 1), (2, 6), (3, 4), (7, 2)])
def test_the_hilbert_curve_visits_each_cell_from_a_neighbour(n_axes, bits):
    places = nets.hilbert_places(n_axes, bits)
    np.testing.assert_array_equal(np.sort(places), np.arange(2 ** (n_axes * bits)))
    cells = np.transpose(np.unravel_index(places.argsort(), [2**bits] * n_axes))
    assert np.all(np.abs(np.diff(cells, axis=0)).sum(axis=1) == 1)


@pytest.mark.parametrize("shift", [0, 0x80000000, 0x7FFFFFFF, 0x12345678])
@pytest.mark.parametrize("scale", [0, 15])
def test_the_vector_inverse_normal(shift, scale, instruction_set):
    net = np.append(nets.sobol_directions(2)[1] >> scale, np.uint32(shift))
    index = np.arange(2**17)
    points = np.bitwise_xor.reduce(net[:17] * (index[:, None] >> np.arange(17) & 1), axis=1) ^ shift
    wanted = special.ndtri(0.5 + (points.astype(np.uint32) | 1).view(np.int32) / 2**32)
    found = [
        runner.net_normals(net, first, count) for first, count in [(0, 1024), (1024, 2**17 - 1024)]
    ]
    np.testing.assert_allclose(np.concatenate(found), wanted, rtol=3e-6)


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
    rows, _ = online._rows(online._fit, online._read(online._fit, z, "X", None, None))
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
