"""What people write in a model function, against calling that function."""

import functools

import numpy as np
import pytest
import scipy
from numpy import zeros
from scipy import linalg, special

from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.binding.coefficient import Path
from branchfilter.tape import ufuncs
from branchfilter.tape.graph import numpy_function
from branchfilter.tape.program import make_program
from models import assert_same_values, compiled_signal

A = np.array([[1.0, 2, 0], [0, -1, 0.5], [3, 0, 0]])


def unpacked(x):
    a, b, c = x
    return [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]


def filled_in(t, x):
    out = np.zeros(3)
    out[0] = x[1]
    out[1:] += np.sin(t) * x[:2]
    return out


def changed_in_place(x):
    x[0] = x[1] * 2
    x *= 3
    return x


def helper(x):
    return np.sqrt(np.array([x[0] ** 2, 4.0]))


def summed_in_a_loop(x):
    total = first = x[0]
    for value in x[1:]:
        total += value
    return total, first


class Plant:
    def __call__(self, x):
        out = zeros(2)
        out[0] = x[1]
        return out

    def through_a_method(self, x):
        return self._inner(x)

    def _inner(self, x):
        return np.array([np.mean([x[0], x[1]]), np.where(x[0] > 0, 1, -1), np.linalg.norm(x)])


TRACEABLE = [
    Plant(),
    unpacked,
    filled_in,
    changed_in_place,
    summed_in_a_loop,
    functools.partial(lambda x, gain: gain * x, gain=3.0),
    np.tanh,
    lambda x: helper(x) + 1,
    lambda t, x: (2 - x) / (3 + t) - 1 / (1 + x * x) + (+x) - (-x),
    lambda x: [x[0] ** 2, x[0] ** 7, x[1] ** -3, abs(x[1]) ** 1.5, abs(x[2]) ** 0.3, x[0] ** 0],
    lambda x: [2 ** x[0], np.e ** x[1], abs(x[0]) ** x[1], x[0] % 0.7, x[0] // 0.3],
    lambda x: (x > 0) * x + (x <= 0.5) * 2.0 - (x[0] >= x[1]) + (x != x[0]) * 1.0,
    lambda x: np.where((x > 0) & ~(x > 1) | (x < -2), x, -1),
    lambda x: np.where(x[0] > 0, x[1], 0.0),
    lambda x: np.where(x[0] > 0, [x[1], 1.0], [0.0, x[2]]),
    lambda x: np.select([x < -1, x < 1], [-x, x * x], 5.0),
    lambda x: [*np.clip(x, -0.5, 1), np.clip(x[0], 0, None), *x.clip(max=0.2)],
    lambda x: [*(A @ x), *(x @ A), x @ x, *np.dot(A, x), np.dot(x, x), *A.dot(x), x.dot(x)],
    lambda x: [np.sum(x), x.sum(), sum(x), np.sum(x > 0), np.prod(x), np.mean(x), x.mean()],
    lambda x: [np.max(x), x.min(), np.any(x > 1), np.all(x > -1), np.sum(np.outer(x, x))],
    lambda x: [np.linalg.norm(x), np.linalg.norm(x[:2] - [1, 2]), np.linalg.norm(x, 1)],
    lambda x: [np.linalg.norm(x, np.inf), np.linalg.norm([x[0] - 1, x[2]]), np.sum([x[0], x[1]])],
    lambda x: np.array([x[1], 0.0, -x[0]]) * 2 + x,
    lambda x: np.array([x[1], 0.0], dtype=float),
    lambda x: np.maximum(np.array([x[0], x[1]]), 0),
    lambda x: np.exp([x[0], 1.0]),
    lambda x: special.expit(np.array([x[0], 1.0])),
    lambda x: special.erf(np.asarray(x, dtype=float)),
    lambda x: np.array([[np.cos(x[2]), -np.sin(x[2])], [np.sin(x[2]), np.cos(x[2])]]) @ x[:2],
    lambda x: np.concatenate([x[::-1], [1.0], np.roll(x, 1), np.cumsum(x), np.diff(x), x[[0, 2]]]),
    lambda x: np.hstack([x[0], x[1:], np.stack([x[0], x[1]]), np.append(x, 2.0)]),
    lambda x: [*np.cross(x, A[0]), *np.diag(x).ravel(), np.polyval([1, 2, 3], x[0])],
    lambda x: np.zeros_like(x) + np.ones_like(x) * x[-1] + x.copy().reshape(3, 1).T[0],
    lambda x: (3 * x).astype(int) / 2,
    lambda x: [*np.sinc(x), *np.round(x, 1), *(x > 0).astype(float), (x[0] > 0).astype(int)],
    lambda x: [(x[0] > 0) + (x[1] > 0), *np.diff(x > 0), (x[0].item() > 0) + (x[1].item() > 0)],
    lambda x: x[0] if isinstance(x[0], float) and np.isscalar(x[0]) and x.dtype == float else 0.0,
    lambda x: [np.nansum(np.log(abs(x))), *np.nan_to_num([x[0], 1.0]), A.dot(x).mean()],
    lambda x: [linalg.norm(x), *np.r_[x, 1]],
    pytest.param(
        lambda x: linalg.block_diag(x[0], A)[0],
        marks=pytest.mark.skipif(
            np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="it fills a float array"
        ),
    ),
    lambda x: [np.poly1d([1, 2, 3])(x[0]), np.polynomial.Polynomial([1, 2, 3])(x[1])],
    Plant().through_a_method,
    lambda x: np.einsum("ij,j->i", A, x),
    lambda x: special.xlogy(np.floor(abs(x)), x * x) - special.gammaln(abs(x) + 1),
]


@pytest.mark.parametrize("function", TRACEABLE)
def test_traced_function_keeps_its_values(function, seed):
    assert_same_values(function, Path.TRACED, seed)


@pytest.mark.parametrize("name", [*ufuncs.NUMERIC, *ufuncs.LOGICAL])
def test_each_ufunc_rule_matches_numpy(name):
    function = numpy_function(name)
    compiled, _ = compiled_signal(lambda x: x)
    values = [-np.inf, -2.5, -1.0, 0.0, 0.3, 1.0, 4.0, np.inf, np.nan]
    points = np.reshape(np.meshgrid(values, values, values), (3, -1))
    size = 3 if name == "clip" else function.nin
    expression = (ufuncs.NUMERIC | ufuncs.LOGICAL)[name](*compiled.x[:size])
    with np.errstate(all="ignore"):
        wanted = function(*points[:size])
    np.testing.assert_allclose(evaluate([expression], compiled.x, points)[0], wanted, rtol=1e-14)


def test_what_trajectories_share_is_computed_once():
    compiled, signal = compiled_signal(lambda t, x: np.exp(np.sin(t)) * x[0] + np.exp(np.sin(t)))
    program = make_program(signal.expressions, compiled.shared, compiled.x)
    assert [step.operation for step in program.prelude] == ["sin", "exp"]
    assert [step.operation for step in program.body] == ["multiply_add"]
