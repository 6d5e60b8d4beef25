"""Many states and many sensors: the same answers, from tapes that grow only with the model."""

import numpy as np
import pytest
from scipy import special, stats

import branchfilter as bf
import references
from branchfilter import _checks
from branchfilter.compiler.binding.distributions import RandomVector
from branchfilter.compiler.compiled_model import CompiledModel
from branchfilter.compiler.plan import EnsemblePlan
from references import assert_close, assert_same

M = 20
GAINS = np.random.default_rng(0).normal(size=(M, 2))
UNEVEN = np.diag(np.linspace(0.02, 0.2, M))
CORRELATED = UNEVEN + 0.01 * np.random.default_rng(1).normal(size=(M, M))
TIMES = np.arange(6.0)


def watched_pair(signal, noise, seed, **options):
    model = bf.Model(
        lambda x: -x, 1.0, stats.norm([0, 0], 1), bf.SampledSensor(signal, noise, **options)
    )
    z = model.simulate(t=TIMES, random_state=seed).measurements
    z[np.random.default_rng(seed).random(z.shape) < 0.3] = np.nan
    z[3, 1:], z[3, 0] = np.nan, 0.1  # fewer readings than components
    return model, z


def exact_pair(noise, z, gains=GAINS):
    unit = np.eye(2)
    return references.sampled_kalman(-unit, unit, gains, noise, [0, 0], unit, TIMES, z)


@pytest.mark.parametrize(
    ("noise", "max_step"),
    [
        (UNEVEN, "auto"),
        (UNEVEN, 0.5),
        (CORRELATED, "auto"),
        (UNEVEN * (np.arange(M) != 2), "auto"),
        (UNEVEN * np.where(np.arange(M) == 2, 1e-18, 1), "auto"),
        (CORRELATED[:, 1:], "auto"),
    ],
)
def test_many_sensors_with_missing_components_are_guided(noise, max_step, seed):
    model, z = watched_pair(lambda x: GAINS @ x, noise, seed)
    exact = exact_pair(noise, z)
    online = bf.BranchingFilter(model, proposal="guided", max_step=max_step, random_state=seed)
    found = online.estimate(z, t=TIMES)
    assert_close(found, exact)
    assert found.ess.min() > 5000
    if max_step == "auto":  # the first row's weight has no Monte Carlo error
        first = exact_pair(noise, np.vstack([z[:1], np.nan * z[1:]])).log_likelihood
        assert found.log_likelihood_terms[0] == pytest.approx(first, abs=1e-8)


def test_many_sensors_of_one_direction(seed):
    gains = GAINS[:, :1] * [1.0, 2.0]
    model, z = watched_pair(lambda x: gains @ x, UNEVEN, seed)
    found = bf.BranchingFilter(model, random_state=seed).estimate(z, t=TIMES)
    assert_close(found, exact_pair(UNEVEN, z, gains))


@pytest.mark.parametrize(
    ("signal", "angles"),
    [(lambda y: y + 0.1 * np.sin(y), []), (lambda y: y + 3, [0, 1])],
)
def test_many_curved_sensors_or_angles_against_a_grid(signal, angles, seed):
    gains = GAINS[:14, 0]
    sensor = bf.SampledSensor(lambda x: signal(gains * x), 0.05, angles=angles)
    model = bf.Model(0.0, 1.0, 0.0, sensor, t0=0.0)
    z = signal(gains * 0.7) + np.random.default_rng(seed).normal(0, 0.05, 14)
    z[angles], z[5] = np.angle(np.exp(1j * z[angles])), np.nan
    grid = np.linspace(0.4, 1.0, 601)
    misses = z - signal(np.outer(grid, gains))
    misses[:, angles] = np.angle(np.exp(1j * misses[:, angles]))
    scores = np.nansum(stats.norm.logpdf(misses, 0, 0.05), axis=1) + stats.norm.logpdf(grid)
    found = bf.BranchingFilter(model, proposal="guided", random_state=seed).estimate([z], t=[1.0])
    assert found.ess[0] > 5000  # unguided, some 200 would be left
    assert abs(found.mean[0, 0] - special.softmax(scores) @ grid) < 0.05 * found.std[0, 0]
    assert found.log_likelihood == pytest.approx(special.logsumexp(scores, b=0.001), abs=0.05)


def test_many_sensors_with_no_slope_at_the_start(seed):
    sensor = bf.SampledSensor(lambda x: GAINS[:, 0] * x**2, 3.0)
    online = bf.BranchingFilter(bf.Model(0.0, 1.0, stats.norm(), sensor), dt=1, random_state=seed)
    plain, guided = (
        online.set_params(proposal=e).score([GAINS[:, 0]]) for e in ("prior", "guided")
    )
    assert guided == pytest.approx(plain, abs=0.05)


def test_a_dense_drift(seed):
    rng, unit = np.random.default_rng(seed), np.eye(M)
    slopes = 0.1 * rng.normal(size=(M, M)) - unit
    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    model = bf.Model(lambda x: slopes @ x, 10 * CORRELATED, [stats.norm(1, 1)] * M, sensor)
    z = rng.normal(size=3)
    exact = references.sampled_kalman(
        slopes, 10 * CORRELATED, unit[:1], 1.0, np.ones(M), unit, TIMES[:3], z
    )
    assert_same(bf.KalmanFilter(model, dt=1.0).estimate(z), exact)
    assert_close(bf.BranchingFilter(model, dt=1.0, random_state=seed).estimate(z), exact)


@pytest.mark.parametrize("changes", [{}, {"diffusion": lambda x: 0.1 * x}])
def test_a_sparse_model_makes_a_graph_in_proportion(changes):
    def size(n):
        compiled = CompiledModel(bf.catalog.lorenz96(n=n).set_params(**changes))
        plan = EnsemblePlan(compiled, compiled.transition.stepper("auto"), 0.01)
        plan.motion(True), plan.log_likelihood()
        return sum(1 + len(node.operands) for node in compiled.graph.nodes.values())

    assert size(80) < 4.1 * size(20)


def test_a_long_list_of_distributions_keeps_each_ones_moments():
    parts = [stats.norm(k, 1 + k) for k in range(10)] + [stats.norm()] * 9
    parts += [stats.t(5, scale=k + 1) for k in range(9)] + [stats.uniform()] * 9
    mean, covariance = RandomVector(parts, "initial").moments()
    np.testing.assert_allclose(mean, [part.mean() for part in parts])
    np.testing.assert_allclose(covariance, np.diag([part.var() for part in parts]))


FIRST = bf.SampledSensor(lambda x: x[0], 1.0)


@pytest.mark.parametrize(
    ("initial", "sensor"),
    [
        (np.zeros(100_001), FIRST),
        (0.0, bf.SampledSensor(lambda x: x * np.ones(100_001), 1.0)),
        (0.0, bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2), size=10**9)),
    ],
)
def test_too_many_components_are_refused(initial, sensor):
    with pytest.raises(ValueError, match="components, past the limit of 100,000"):
        bf.Model(0.0, 1.0, initial, sensor).explain()


def test_what_is_too_big_to_guide_is_refused_or_moves_unguided():
    online = bf.BranchingFilter(
        bf.catalog.lorenz96(n=130, noise=0.5), dt=0.05, max_step=0.05, n_trajectories=64
    )
    with pytest.raises(ValueError, match=r"min\(n, m\) up to 2,000,000.*n = 130"):
        online.set_params(proposal="guided").fit(online.model)
    with pytest.warns(bf.CollapseWarning):
        online.set_params(proposal="auto").fit(np.full((1, 130), 2.0))


@pytest.mark.parametrize(
    ("estimator", "limit", "words"),
    [
        (bf.KalmanFilter(), 1e5, "A Kalman estimator of 50 components"),
        (bf.KalmanFilter(), 1e6, "The exact step of 50 components"),
        (bf.BranchingFilter(n_trajectories=10), 5e4, "The covariance of 50 components"),
    ],
)
def test_matrices_that_cannot_fit_are_refused(estimator, limit, words, monkeypatch):
    monkeypatch.setattr(_checks, "memory_limit", lambda: limit)
    with pytest.raises(bf.MemoryLimitError, match=words):
        estimator.fit(bf.Model(lambda x: -x, 1.0, np.zeros(50), FIRST))


def test_too_many_replicates_are_refused(monkeypatch):
    online = bf.BranchingFilter(bf.catalog.local_level(), dt=1.0, n_trajectories=100)
    with pytest.raises(ValueError, match="past the limit of 100,000"):
        bf.Replicates(online, 1e9).estimate([0.0])
    monkeypatch.setattr(_checks, "memory_limit", lambda: 1e6)
    with pytest.raises(bf.MemoryLimitError, match="n_replicates=100,000 would need"):
        bf.Replicates(online, 100_000).estimate([0.0])
