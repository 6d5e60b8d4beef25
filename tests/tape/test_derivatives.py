"""Derivatives of each operation, and of seeded random expressions."""

import numpy as np
import pytest
from scipy import special, stats

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.binding.coefficient import Path
from branchfilter.compiler.compiled_model import CompiledModel
from branchfilter.tape import ufuncs
from branchfilter.tape.derivatives import jacobian
from branchfilter.tape.graph import Graph, apply, numpy_function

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
    compiled = CompiledModel(
        bf.Model(0, 1, stats.norm(np.zeros(3), 1), bf.SampledSensor(signal, 1))
    )
    assert compiled.sensor.coefficients[0].path() == Path.TRACED
    slopes = jacobian(compiled.sensor.signal, compiled.x, [1e-4] * 3)
    bends = jacobian([row[0] for row in slopes], compiled.x, [1e-4] * 3)
    t, *x = point = rng.normal(size=4)

    def on_tape(expressions):
        return evaluate(
            np.ravel(expressions).tolist(), [compiled.t, *compiled.x], point[:, None]
        ).reshape(np.shape(expressions))

    def exact_slopes(x):
        return np.transpose([np.imag(signal(t, x + 1e-30j * unit)) / 1e-30 for unit in np.eye(3)])

    np.testing.assert_allclose(
        on_tape(compiled.sensor.signal), signal(t, x), rtol=1e-11, atol=1e-13
    )
    np.testing.assert_allclose(on_tape(slopes), exact_slopes(x), rtol=1e-9, atol=1e-12)
    differences = [exact_slopes(x + d)[:, 0] - exact_slopes(x - d)[:, 0] for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(
        on_tape(bends), np.transpose(differences) / 2e-6, rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("name", [*ufuncs.NATIVE, "where"])
def test_first_and_second_derivatives_of_each_operation(name):
    graph = Graph()
    (x,) = graph.leaves("x", 1)

    def operands(x):
        first = 1.2 + x * x if name == "arccosh" else 0.3 * x + 0.5 * x * x
        return (
            [first, 0.4 + x][: numpy_function(name).nin] if name != "where" else [1.0 + x, first, x]
        )

    slope = jacobian([apply(name, *operands(x))], [x], [1e-4])[0][0]
    bend = jacobian([slope], [x], [1e-4])[0][0]
    points, d = np.array([0.21, 0.55, 0.93]), 1e-4
    low, middle, high = (numpy_function(name)(*operands(points + k * d)) for k in (-1, 0, 1))
    found = evaluate([slope, bend], [x], [points])
    np.testing.assert_allclose(found[0], (high - low) / (2 * d), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(found[1], (high - 2 * middle + low) / d**2, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("function", "slopes", "bends"),
    [
        (lambda a, b: apply("hypot", a, b), [0, 0], [0, 0, 0, 0]),
        (lambda a, b: apply("sqrt", a * a + b * b), [0, 0], [0, 0, 0, 0]),
        (lambda a, b: apply("power", a * a + b * b, 0.7) * a + b, [0, 1], [0, 0, 0, 0]),
        (lambda a, b: apply("arctan2", a, b), [0, 0], [0, 0, 0, 0]),
        (lambda a, b: apply("sqrt", 4.0 + a * a + 2.0 * a * b), [0, 0], [0.5, 0.5, 0.5, 0]),
    ],
)
def test_derivatives_at_the_origin(function, slopes, bends):
    x = Graph().leaves("x", 2)
    (first,) = jacobian([function(*x)], x, [1e-4] * 2)
    second = [entry for row in jacobian(first, x, [1e-4] * 2) for entry in row]
    assert evaluate([*first, *second], x, np.zeros((2, 1)))[:, 0].tolist() == [*slopes, *bends]
