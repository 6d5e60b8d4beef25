"""The order of each scheme."""

from itertools import combinations

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.linalg import expm

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.compiled_model import CompiledModel
from branchfilter.compiler.transitions.sde.schemes import SCHEMES, Step
from branchfilter.tape.graph import substitute

SENSOR = bf.SampledSensor(lambda x: x, 1.0)


def one_step(model, scheme, states, t, h):
    """Return where a step takes each state, (n, states, nodes), and quadrature weights.

    Quadrature in place of draws leaves no Monte Carlo error to hide the scheme's own.
    """
    compiled = CompiledModel(model)
    s = len(compiled.transition.diffusion[0])
    draws = compiled.graph.leaves("draw", s * (s + 1) // 2)
    areas = dict(zip(combinations(range(s), 2), draws[s:], strict=True))
    end = SCHEMES[scheme](
        compiled.transition.equation(compiled.evaluator()),
        Step(compiled.x, t, h, draws[:s], lambda r, j: areas[r, j]),
    )
    nodes, weights = hermegauss(9)
    index = np.indices([9] * len(draws)).reshape(len(draws), -1)
    values = np.vstack(
        [np.repeat(states, index.shape[1], 1), np.tile(nodes[index], states.shape[1])]
    )
    end = substitute(end, {compiled.end: np.inf})
    moved = evaluate(end, [*compiled.x, *draws], values).reshape(*states.shape, -1)
    return moved, np.prod(weights[index] / weights.sum(), axis=0)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2)])
def test_weak_order_with_noises_that_do_not_commute(scheme, order):
    a = np.array([[-1.0, 0.5], [-0.3, -0.2]])
    b = np.array([[[0.3, 0.6], [0, -0.2]], [[0, 0], [0.7, 0.4]]])
    model = bf.Model(lambda x: a @ x, lambda x: (b @ x).T, [1.0, 0.5], SENSOR)
    unit = np.eye(2)
    second_moments = expm(np.kron(a, unit) + np.kron(unit, a) + sum(np.kron(c, c) for c in b))
    steps, errors = 1 / np.array([16, 32, 64]), []
    for h in steps:
        moved, weights = one_step(model, scheme, unit, 0.0, h)
        chain = np.einsum("ijq,klq,q->ikjl", moved, moved, weights).reshape(4, 4)
        errors.append(np.linalg.norm(np.linalg.matrix_power(chain, round(1 / h)) - second_moments))
    assert slope(steps, errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2)])
def test_local_weak_order_of_a_nonlinear_equation_that_changes_in_time(scheme, order):
    # X = sinh Y, where dY = cos t dt + (1 + t) dW.
    model = bf.Model(
        lambda t, x: np.cos(t) * np.sqrt(1 + x**2) + (1 + t) ** 2 * x / 2,
        lambda t, x: (1 + t) * np.sqrt(1 + x**2),
        0.0,
        SENSOR,
    )
    steps, errors = np.array([0.01, 0.005, 0.0025]), []
    for h in steps:
        moved, weights = one_step(model, scheme, np.sinh([[0.4]]), 0.3, h)
        mean, variance = 0.4 + np.sin(0.3 + h) - np.sin(0.3), ((1.3 + h) ** 3 - 1.3**3) / 3
        errors.append(
            moved[0, 0] ** 2 @ weights - (np.cosh(2 * mean) * np.exp(2 * variance) - 1) / 2
        )
    assert slope(steps, errors) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2)])
def test_the_engine_has_the_same_order(scheme, order, seed):
    model = bf.Model(lambda x: 1.5 * x, lambda x: 0.05 * x, 1.0, SENSOR)
    online = bf.BranchingFilter(scheme=scheme, n_trajectories=400_000, random_state=seed).fit(model)
    steps = 1 / np.array([8, 12, 16])
    errors = [online.set_params(max_step=h).predict(1.0)[0] - np.exp(1.5) for h in steps]
    assert slope(steps, errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("horizon", [1e-9, 0.3, 1e4, 1e12])
def test_the_exact_scheme_takes_one_step_of_any_length(horizon, seed):
    model = bf.Model(lambda x: [x[1], 6 - 2 * x[1]], [0, 1.0], [0, 0], SENSOR)
    online = bf.BranchingFilter(model, n_trajectories=40_000, random_state=seed)
    estimates = online.estimate(np.full((2, 2), np.nan), t=[0, horizon])
    lost, lost_twice = -np.expm1(-2 * horizon), -np.expm1(-4 * horizon)
    mean = np.array([3 * horizon - 1.5 * lost, 3 * lost])
    position = (horizon - lost + lost_twice / 4) / 4 if horizon > 1e-3 else horizon**3 / 3
    std = np.sqrt([position, lost_twice / 4])
    assert estimates.step[1] == horizon
    assert np.all(np.abs(estimates.mean[1] - mean) < 0.025 * std)
    np.testing.assert_allclose(estimates.std[1], std, rtol=0.02)


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.BranchingSmoother])
@pytest.mark.parametrize("n_steps", [1, 4])
@pytest.mark.parametrize(("scheme", "share"), [("euler", 0), ("weak2", 0.5), ("exact", 0.5)])
def test_where_in_a_step_a_continuous_sensor_is_read(scheme, share, n_steps, estimator):
    # The signal and the noise's variance are straight in t, so the trapezoid rule is exact, and
    # Euler's is half a step behind. The state moves too little to matter.
    sensor = bf.ContinuousSensor(lambda t, x: 3 * t + x, lambda t: np.sqrt(t))
    model = bf.Model(2.0, 1e-9, 1.0, sensor, t0=1.0)
    h, z = 1 / n_steps, np.array([6.0, 10.0])
    online = estimator(model, dt=1, scheme=scheme, max_step=h, n_trajectories=200, random_state=0)
    read = np.array([1.5, 2.5]) + (share - 0.5) * h
    wanted = stats.norm(3 * read + 1 + 2 * (read - 1), np.sqrt(read))
    estimates = online.estimate(z)
    np.testing.assert_allclose(estimates.log_likelihood_terms, wanted.logpdf(z), rtol=1e-7)
    np.testing.assert_allclose(estimates.pit[:, 0], wanted.cdf(z), rtol=1e-6)


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.BranchingSmoother, bf.KalmanFilter])
def test_an_euler_step_reads_drift_and_diffusion_at_its_start(estimator, seed):
    model = bf.Model(lambda t: t, lambda t: t, 0.0, SENSOR, t0=1.0)
    settings = {} if estimator is bf.KalmanFilter else {"random_state": seed}
    online = estimator(model, scheme="euler", max_step=1.0, **settings)
    estimates = online.estimate([np.nan], t=[3.0])
    assert estimates.mean[0, 0] == pytest.approx(1 + 2, abs=0.05 * 5**0.5)
    assert estimates.std[0, 0] == pytest.approx((1 + 4) ** 0.5, rel=0.05)


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.BranchingSmoother])
def test_a_weak2_step_reads_them_at_both_ends(estimator, seed):
    model = bf.Model(lambda t: t, lambda t: t, 0.0, SENSOR, t0=1.0)
    online = estimator(model, scheme="weak2", max_step=1.0, random_state=seed)
    estimates, std = online.estimate([np.nan], t=[3.0]), np.hypot(1.5, 2.5)
    assert estimates.mean[0, 0] == pytest.approx(1.5 + 2.5, abs=0.05 * std)
    assert estimates.std[0, 0] == pytest.approx(std, rel=0.05)
