"""Functions that cannot be traced."""

import math

import numpy as np
import pytest
from scipy import special, stats
from scipy.interpolate import interp1d

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.binding.coefficient import Path
from models import assert_same_values, compiled_signal, double_well, relaxing

A = np.array([[1.0, 2, 0], [0, -1, 0.5], [3, 0, 0]])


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
    compiled, signal = compiled_signal(lambda x: x[0] * (0.0 if np.max(x[0]) > 1e6 else 1.0))
    assert signal.path() == Path.ON_ARRAYS
    states = np.tile([1.0, 2, 3, 4, 5, 1e7], (3, 1))
    assert evaluate(signal.expressions, compiled.x, states).tolist() == [[1, 2, 3, 4, 5, 0]]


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
