"""Seeded random cases: expressions against NumPy, and splits of the rows against one block."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.base import clone

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.model.bound import BoundModel
from branchfilter.model.coefficient import Path
from branchfilter.tape.derivatives import jacobian
from models import all_five, double_well, plane, ragged_data, snapshot

#: Smooth or piecewise so, and safe for complex arguments, which give exact derivatives.
UNARY = [
    *(np.sin, np.cos, np.tanh, np.negative, special.erf),
    lambda a: np.arctan(a / 2),
    lambda a: np.exp(np.sin(a)),
    lambda a: np.log(1 + a**2),
    lambda a: np.sqrt(2 + a * a),
    lambda a: 0.3 * a**3 - 0 * a,
    lambda a: 2.5 * (0.4 * -a),
]
BINARY = [
    *(np.add, np.subtract, np.multiply),
    lambda a, b: a / (1.5 + b**2),
    lambda a, b: (1.5 + np.sin(a)) ** np.cos(b),
    lambda a, b: a * a * 0.5 + b,
    lambda a, b: np.where(real(a) > 0.123, a * b, b - a),
]


def real(value):
    return value.real if isinstance(value, complex) else value


def random_function(rng):
    recipe = [
        (rng.integers(len(UNARY) + 3 * len(BINARY)), *rng.integers(5 + k, size=2))
        for k in range(14)
    ]

    def signal(t, x):
        values = [t, *x, 0.7]
        for choice, a, b in recipe:
            is_unary = choice < len(UNARY)
            values.append(
                UNARY[choice](values[a])
                if is_unary
                else BINARY[choice % len(BINARY)](values[a], values[b])
            )
        return values[-5:]

    return signal


@pytest.mark.parametrize("case", range(60))
def test_a_random_expression_and_its_derivatives(case, seed):
    rng = np.random.default_rng([seed, case])
    signal = random_function(rng)
    bound = BoundModel(bf.Model(0, 1, stats.norm(np.zeros(3), 1), bf.SampledSensor(signal, 1)))
    assert bound.sensor.coefficients[0].path() == Path.TRACED
    slopes = jacobian(bound.sensor.signal, bound.x, [1e-4] * 3)
    bends = jacobian([row[0] for row in slopes], bound.x, [1e-4] * 3)
    t, *x = point = rng.normal(size=4)

    def on_tape(expressions):
        return evaluate(
            np.ravel(expressions).tolist(), [bound.t, *bound.x], point[:, None]
        ).reshape(np.shape(expressions))

    def exact_slopes(x):
        return np.transpose([np.imag(signal(t, x + 1e-30j * unit)) / 1e-30 for unit in np.eye(3)])

    np.testing.assert_allclose(on_tape(bound.sensor.signal), signal(t, x), rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(on_tape(slopes), exact_slopes(x), rtol=1e-9, atol=1e-12)
    differences = [exact_slopes(x + d)[:, 0] - exact_slopes(x - d)[:, 0] for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(
        on_tape(bends), np.transpose(differences) / 2e-6, rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("case", range(30))
@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
def test_any_split_of_the_rows_gives_the_same_bits(case, seed):
    rng = np.random.default_rng([seed, case])
    model = [double_well(t0=0.0), plane()][case % 2]
    estimator = all_five(model)[case % 5]
    times, z = ragged_data(model, 16, int(rng.integers(1000)), repeats=case % 2)
    t = times if case % 3 else None
    estimator.set_params(dt=None if case % 3 else 0.2)
    online = clone(estimator).fit(model)
    for part in np.split(np.arange(16), np.flatnonzero(rng.random(15) < 0.6) + 1):
        rows = part[0] if len(part) == 1 else part
        online.partial_fit(z[rows], t=None if t is None else t[rows])
    assert snapshot(online) == snapshot(estimator.fit(z, t=t))
