"""The exact linear step, against series summed with 200 digits and against SciPy."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import linalg, stats

import branchfilter as bf
from branchfilter.compiler.transitions.sde._linear import StepCall


def steps(slopes, covariance, offsets, lengths):
    """Return the flow, the added covariance and the push of each step, from one callback."""
    n = len(slopes)
    constants = np.concatenate([np.ravel(slopes), np.ravel(covariance), offsets], dtype=float)
    results = StepCall(n, n, constants, [], range(2 * n * n + n))(np.array([lengths])).T
    flows, factors = results[:, :-n].reshape(-1, 2, n, n).swapaxes(0, 1)
    return flows, factors @ factors.mT, results[:, -n:]


def by_long_series(slopes, covariance, offsets, h):
    digits = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
    with localcontext(prec=200):
        a, h = digits(slopes), Decimal(h)
        term, noise = digits(np.eye(len(a))), digits(covariance)
        flow = added = integral = 0
        for k in range(1, 300):
            flow, integral, added = flow + term, integral + term * h / k, added + noise * h / k
            term, half = a @ term * h / k, a @ noise * h / k
            noise = half + half.T
        return flow.astype(float), added.astype(float), (integral @ digits(offsets)).astype(float)


SLOPES = {
    "chain": np.diag(np.ones(4), 1),
    "damped chain": np.diag(np.ones(4), 1) - np.diag([0, 1e-9, 0.3, 1, 4]),
    "weak short cut": np.diag(np.ones(4), 1) + np.diag([1e-30], 4) + np.diag([1e-3], -4),
}


@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize(("spread", "time"), [(1.0, 1.0), (1e11, 1e-40), (1e-11, 1e40)])
def test_every_entry_has_all_its_digits_in_any_units(name, spread, time):
    slopes, last, units = SLOPES[name], np.eye(5)[-1], spread ** np.arange(-2.0, 3)
    lengths = np.array([1e-7, 0.004, 0.9, 6.0])
    given = units[:, None] * slopes / units, np.diag(last * units**2), last * units
    found = steps(*(each / time for each in given), lengths * time)
    for h, flow, added, push in zip(lengths, *found, strict=True):
        wanted = by_long_series(slopes, np.diag(last), last, h)
        own = flow * units / units[:, None], added / np.outer(units, units), push / units
        for value, exact in zip(own, wanted, strict=True):
            np.testing.assert_allclose(value, exact, rtol=1e-13)


@pytest.mark.parametrize("n", [2, 7, 30])
def test_dense_and_sparse_matrices_of_any_size(n, seed):
    rng = np.random.default_rng(seed)
    root, offsets, lengths = rng.normal(size=(n, n)), rng.normal(size=n), [0.01, 1.3, 500.0]
    for coupling in (rng.normal(size=(n, n)) / n**0.5, np.diag(rng.normal(size=n - 1), 1) / 3):
        slopes = coupling - coupling.T + coupling / 9 - np.eye(n)
        steady = linalg.solve_continuous_lyapunov(slopes, -root @ root.T)
        found = steps(slopes, root @ root.T, offsets, lengths)
        for h, flow, added, push in zip(lengths, *found, strict=True):
            wanted = linalg.expm(slopes * h)
            np.testing.assert_allclose(flow, wanted, atol=1e-12)
            np.testing.assert_allclose(added, steady - wanted @ steady @ wanted.T, atol=1e-11)
            rest = np.linalg.solve(slopes, -offsets)
            np.testing.assert_allclose(push, rest - wanted @ rest, atol=1e-12)


def test_earlier_steps_never_change_a_bit(seed):
    rng = np.random.default_rng(seed)
    constants = np.array([-0.1, 1, -2, -0.3, 0.5, 0.1, 0.1, 1, 0, 0])
    make = lambda: StepCall(2, 2, constants, [2, 7, 9], range(10))
    choices = 10.0 ** np.linspace(-14, 3, 15), [-2.0, -900.0, np.nan], [1.0, 3.0], [0.0, 0.7]
    # h changes at every call, and A, Q and b each stay for a while.
    operands = np.array(
        [
            rng.choice(each, 600)[np.arange(600) // stay]
            for each, stay in zip(choices, (1, 40, 25, 7), strict=True)
        ]
    )
    afresh = np.hstack([make()(lane[:, None]) for lane in operands.T])
    np.testing.assert_array_equal(make()(operands), afresh)
    np.testing.assert_array_equal(np.isnan(afresh).all(axis=0), np.isnan(operands[1]))


@pytest.mark.parametrize("ensemble", [False, True])
def test_inputs_set_the_equation_anew_in_each_uneven_row(ensemble, seed):
    rng = np.random.default_rng(seed)
    lengths, z = rng.exponential(size=30), rng.normal(size=30)
    rate, sigma, force = rng.choice([0.3, 1.0, 2.5], (3, 30))
    mean, variance, wanted = 0.0, 1.0, []
    for h, a, s, b, reading in zip(lengths, rate, sigma, force, z, strict=True):
        mean = b / a + (mean - b / a) * np.exp(-a * h)
        variance = variance * np.exp(-2 * a * h) - s**2 * np.expm1(-2 * a * h) / (2 * a)
        mean, variance = (
            (mean * 9 + reading * variance) / (variance + 9),
            1 / (1 / variance + 1 / 9),
        )
        wanted.append((mean, variance**0.5))
    model = bf.Model(
        lambda x, rate, force: force - rate * x,
        lambda sigma: sigma,
        stats.norm(0, 1),
        bf.SampledSensor(lambda x: x, 3.0),
        inputs=["rate", "sigma", "force"],
        t0=0.0,
    )
    online = bf.BranchingFilter(model, random_state=seed) if ensemble else bf.KalmanFilter(model)
    found = online.estimate(z, t=lengths.cumsum(), inputs=np.column_stack([rate, sigma, force]))
    # Five Monte Carlo errors of the default 10,000 trajectories.
    misses = (np.column_stack([found.mean, found.std]) - wanted) / np.array(wanted)[:, 1:]
    assert np.abs(misses).max() < (0.05 if ensemble else 1e-12)


@pytest.mark.parametrize("estimator", [bf.KalmanFilter, bf.BranchingFilter])
def test_noise_that_overflows_is_an_error_even_if_the_mean_does_not(estimator):
    model = bf.Model(lambda x: x, 1.0, 0.0, bf.SampledSensor(lambda x: x, 1.0))
    with pytest.raises(ValueError, match="overflowed"):
        estimator(model).fit([0.0, 0.0], t=[0, 400])
