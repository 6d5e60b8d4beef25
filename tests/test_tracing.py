"""What people write in a model function, against calling that function."""

import functools
import math

import numpy as np
import pytest
from numpy import zeros
from scipy import special, stats
from scipy.interpolate import interp1d

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.model.bound import BoundModel
from branchfilter.model.coefficient import Path
from branchfilter.tape import ufuncs
from branchfilter.tape.graph import numpy_function
from branchfilter.tape.listing import make_listing
from models import double_well, relaxing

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
    lambda x: [*np.sinc(x), *np.round(x, 1), *(x > 0).astype(float), (x[0] > 0).astype(int)],
    lambda x: np.einsum("ij,j->i", A, x),
    lambda x: special.xlogy(np.floor(abs(x)), x * x) - special.gammaln(abs(x) + 1),
]


def bound_signal(function):
    sensor = bf.SampledSensor(function, 1.0)
    bound = BoundModel(bf.Model(0.0, 1.0, stats.norm(np.zeros(3), 1), sensor))
    return bound, bound.sensor.coefficients[0]


def assert_same_values(function, path, seed):
    bound, signal = bound_signal(function)
    assert signal.path() == path, signal.reason
    points = np.random.default_rng(seed).normal(0, 2, (50, 4))
    wanted = [
        function(*({"t": point[0], "x": point[1:].copy()}[name] for name in signal.asks))
        for point in points
    ]
    actual = evaluate(signal.expressions, [bound.t, *bound.x], points.T).T
    np.testing.assert_allclose(actual, np.reshape(wanted, actual.shape), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("function", TRACEABLE)
def test_traced_function_keeps_its_values(function, seed):
    assert_same_values(function, Path.TRACED, seed)


@pytest.mark.parametrize("name", [*ufuncs.NUMERIC, *ufuncs.LOGICAL])
def test_each_ufunc_rule_matches_numpy(name):
    function = numpy_function(name)
    bound, _ = bound_signal(lambda x: x)
    values = [-np.inf, -2.5, -1.0, 0.0, 0.3, 1.0, 4.0, np.inf, np.nan]
    points = np.reshape(np.meshgrid(values, values, values), (3, -1))
    size = 3 if name == "clip" else function.nin
    expression = (ufuncs.NUMERIC | ufuncs.LOGICAL)[name](*bound.x[:size])
    with np.errstate(all="ignore"):
        wanted = function(*points[:size])
    np.testing.assert_allclose(evaluate([expression], bound.x, points)[0], wanted, rtol=1e-14)


def with_branch(x):
    if x[0] > 0:
        return x[1]
    return -x[2]


def typed(x):
    return x[0] if isinstance(x[0], float) else 2 * x[0]


@pytest.mark.parametrize(
    ("function", "path"),
    [
        (lambda t: math.sin(t), Path.ONCE_A_STEP),
        (lambda t: 1.0 if t > 1 else 0.0, Path.ONCE_A_STEP),
        (lambda t: {0.0: 5.0}.get(t, 1.0), Path.ONCE_A_STEP),
        (lambda t, x: math.sin(t) * x, Path.ON_ARRAYS),
        (lambda x: np.interp(x[0], [-1, 0, 2], [3, 1, 4]), Path.ON_ARRAYS),
        (lambda x: [interp1d([-99, 0, 99], [1, 5, 2])(x[1]), 1.0, x[2]], Path.ON_ARRAYS),
        (lambda x: stats.poisson.logpmf(3, np.exp(x)), Path.ON_ARRAYS),
        (lambda x: (x[0] > 0) + (x[1] > 0), Path.ON_ARRAYS),
        (with_branch, Path.PER_TRAJECTORY),
        (typed, Path.PER_TRAJECTORY),
        (lambda x: math.exp(x[0]), Path.PER_TRAJECTORY),
        (lambda x: max(x[0], 0.0), Path.PER_TRAJECTORY),
        (lambda x: special.j0(x) - np.sum(x), Path.PER_TRAJECTORY),
        (lambda x: np.linalg.solve(A, x) / np.median(x), Path.PER_TRAJECTORY),
    ],
)
def test_untraceable_function_falls_back(function, path, seed):
    assert_same_values(function, path, seed)


def test_a_function_that_mixes_lanes_only_far_away_is_still_right():
    bound, signal = bound_signal(lambda x: x[0] * (0.0 if np.max(x[0]) > 1e6 else 1.0))
    assert signal.path() == Path.ON_ARRAYS
    states = np.tile([1.0, 2, 3, 4, 5, 1e7], (3, 1))
    assert evaluate(signal.expressions, bound.x, states).tolist() == [[1, 2, 3, 4, 5, 0]]


def test_what_trajectories_share_is_computed_once():
    bound, signal = bound_signal(lambda t, x: np.exp(np.sin(t)) * x[0] + np.exp(np.sin(t)))
    listing = make_listing(signal.expressions, bound.shared, bound.x)
    assert [step.operation for step in listing.prelude] == ["sin", "exp"]
    assert [step.operation for step in listing.body] == ["multiply_add"]


def test_a_function_of_time_alone_is_called_once_a_step():
    times = []
    model = relaxing(diffusion=lambda t: times.append(t) or 1 + math.sin(t) ** 2)
    online = bf.BranchingFilter(dt=1.0, max_step=0.25, scheme="euler", random_state=0).fit(model)
    times.clear()
    online.partial_fit([0.0, 0.0])
    assert times == [0, 0.25, 0.5, 0.75]


def test_a_slow_function_warns_once_and_gives_the_same_answer(seed):
    z = relaxing().simulate(20, dt=0.1, random_state=seed).measurements
    settings = {"dt": 0.1, "n_trajectories": 300, "max_step": 0.1, "random_state": seed}
    fast = relaxing(drift=lambda x: np.where(x > 0, -x, -2 * x))
    slow = relaxing(drift=lambda x: -x[0] if x[0] > 0 else -2 * x[0])
    online = bf.BranchingFilter(**settings)
    with pytest.warns(bf.SlowFunctionWarning, match=r"drift.*np\.where") as caught:
        online.fit(slow).partial_fit(z).predict(1.0)
    assert [warning.filename for warning in caught] == [__file__]
    wanted = bf.BranchingFilter(fast, **settings).fit(z)
    np.testing.assert_allclose(online.ensemble_, wanted.ensemble_, atol=1e-12)


def test_explain_tells_each_path_and_why():
    sensor = bf.LikelihoodSensor(lambda x, z: stats.poisson.logpmf(z, np.exp(x)))
    lines = double_well(diffusion=lambda t: math.cos(t), sensor=sensor).explain().splitlines()
    assert lines[1].split()[:2] == ["drift", "traced"]
    assert "once a step" in lines[2]
    assert "math module" in lines[2]
    assert "whole arrays, because it calls scipy.stats" in lines[3]


class Counter:
    count = 0

    def __call__(self, x):
        self.count += 1
        return -x * self.count


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "drift",
    [
        Counter(),
        lambda x: -x + RNG.normal(),
        lambda: RNG.normal(),
        lambda x: -x + 100 * (RNG.random() < 1e-6),
        lambda x: -x + 100 * (np.random.rand() < 1e-6),  # noqa: NPY002
        lambda x: stats.norm.rvs(x),
    ],
)
def test_random_draws_and_hidden_state_are_refused(drift):
    with pytest.raises(ValueError, match="drift draws random numbers or keeps a hidden state"):
        relaxing(drift=drift).explain()
