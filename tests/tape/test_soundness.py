"""A tape gives what its function gives, or the function is not compiled."""

import contextlib
import math
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pandas._libs.missing import checknull
from scipy import linalg, special, stats
from scipy.spatial import distance

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.binding.coefficient import Path
from branchfilter.tape.affine import affine_parts
from branchfilter.tape.graph import reachable, substitute
from branchfilter.tape.refusals import TracingError
from branchfilter.tape.tracing import trace
from branchfilter.tape.warning_filters import ignoring_warnings
from models import assert_same_values, compiled_signal
from random_functions import compare

SPARSE = np.array([[1.0, 2, 0], [0, -1, 0], [3, 0, 0]])


@pytest.mark.slow
def test_random_functions_give_the_same_on_a_tape(seed):
    outcomes = [compare(300 * seed + k) for k in range(300)]
    assert [outcome for outcome in outcomes if outcome.differences] == []
    assert sum(bool(outcome.refusal) for outcome in outcomes) < 30
    excused = sum(outcome.n_unsteady + outcome.n_at_poles for outcome in outcomes)
    assert excused < 0.005 * sum(outcome.n_compared for outcome in outcomes)


def catching(x):
    try:
        return math.floor(x[0] / 1000)
    except BaseException:
        return 0.0


def catching_numpy(x):
    with contextlib.suppress(TypeError):
        return np.isinf(SPARSE.dot(x))[0]
    return False


def into_integers(x):
    out = np.arange(3)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    "function",
    [
        catching,
        into_integers,
        lambda x: pd.Series(x).fillna(0).sum(),
        lambda x: np.nan_to_num(x).view(np.int64),
        lambda x: np.ma.masked_invalid(x).sum(),
        lambda x: np.sort(x),
        lambda x: sorted(x),
        lambda x: x.argmax(),
        lambda x: 1e9 in x,
        lambda x: x[0] in [x[0]],
        lambda x: x[0] in {1e9},
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.int32),
        lambda x: np.add(x, 1, dtype=np.float32),
        lambda x: np.add(x, 1, out=np.arange(3.0)),
        lambda x: np.add(x, 1, out=x, where=x > 0),
        lambda x: np.exp(x > 0),  # in float16
        lambda x: SPARSE.astype(bool).dot(x > 0),
    ],
)
def test_the_tracer_refuses_without_help_from_probes(function):
    with pytest.raises(TracingError):
        trace(function, lambda variables, f: f(**variables), {"x": np.ones(3)})


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.where(checknull(x[0]), 5.0, x[0]),
        lambda x: np.where(pd.isna(x[1]), 5.0, x[1]) + x[0],
        lambda x: pd.isna(x),
        lambda x: pd.notna([x[0], 1.0]),
        lambda x: np.nan_to_num([x[2], 1.0], nan=7),
        lambda x: np.minimum(x, 1e9) if type(x) is np.ndarray else x,
        lambda x: np.minimum(x, 1e9) if SPARSE.dot(x).dtype == float else x,
        catching_numpy,
    ],
)
def test_extreme_arguments_expose_code_that_ignores_a_tracer(function):
    compiled, signal = compiled_signal(function)
    for state in [*np.where(np.eye(3), np.nan, 1.0), np.full(3, 1e10), np.array([np.inf, 1, 1])]:
        with np.errstate(all="ignore"):
            wanted = np.ravel(function(state))
        actual = evaluate(signal.expressions, compiled.x, state[:, None])[:, 0]
        np.testing.assert_array_equal(actual, wanted)


def test_no_argument_lies_outside_the_limits():
    seen = []

    def drift(x):
        seen.append(x[0])
        return -x

    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    bf.Model(drift, 1.0, [1.0, 0.0], sensor, limits={0: (0, 3)}).explain()
    numbers = np.array([value for value in seen if type(value) is np.float64])
    assert (numbers.min(), numbers.max()) == (0, 3)


@pytest.mark.parametrize("hook", ["trace", "profile"])
def test_a_debugger_or_a_profiler_sees_every_call(hook):
    get, put = getattr(sys, f"get{hook}"), getattr(sys, f"set{hook}")
    made, seen = [], []

    def signal(x, count=made.append):
        count(1)
        return stats.cauchy.pdf(x)

    def watcher(frame, event, argument):
        if event == "call" and frame.f_code is signal.__code__:
            seen.append(1)

    before = get()
    put(watcher)
    try:
        assert compiled_signal(signal)[1].path() == Path.ON_ARRAYS
    finally:
        put(before)
    assert len(seen) == len(made) > 0


def test_threads_that_bind_at_once_get_the_same_paths():
    functions = {
        lambda x: [np.sin(v) if k else v for k, v in enumerate(x)]: Path.TRACED,
        lambda x: stats.norm.logpdf(x): Path.TRACED,
        lambda x: stats.norm.ppf(special.expit(x)): Path.ON_ARRAYS,
        lambda x: special.j0(x) * (special.j0(x).max() < 5): Path.PER_TRAJECTORY,
    }
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            paths = list(pool.map(lambda f: compiled_signal(f)[1].path(), [*functions] * 10))
    finally:
        sys.setswitchinterval(interval)
    assert paths == [*functions.values()] * 10


def test_only_the_thread_that_traces_ignores_warnings():
    with ThreadPoolExecutor(1) as pool, ignoring_warnings():
        warnings.warn("unheard", stacklevel=1)
        assert isinstance(pool.submit(warnings.warn, "heard").exception(), UserWarning)
    with pytest.raises(UserWarning, match="heard"):
        warnings.warn("heard", stacklevel=1)


@pytest.mark.parametrize("function", [linalg.norm, partial(distance.euclidean, [1.0, 2.0, 0.0])])
def test_scipy_says_nothing_of_the_objects_that_tracing_gives_it(function, seed, recwarn):
    assert_same_values(lambda x: function(x), Path.TRACED, seed)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("function", "value", "wanted"),
    [
        (lambda x: np.where(np.isnan(0 * x[0]), 7, 1), np.inf, 7),
        (lambda x: np.nan_to_num(x[0] - x[0], nan=7), np.nan, 7),
        (lambda x: np.fmax((SPARSE @ x)[1], 7), np.inf, 7),
        (lambda x: np.isinf(x[0] ** 1.5), -np.inf, 1),
        (lambda x: np.isinf(1e-200 * (1e200 * x[0])), 1e200, 1),
        (lambda x: np.floor(10 * x[0] - 3), 0.3, 0),  # a fused multiply-add would give -1
    ],
)
def test_what_is_tested_is_computed_as_written(function, value, wanted):
    compiled, signal = compiled_signal(function)
    assert signal.path() == Path.TRACED
    elsewhere = compiled.graph.leaves("elsewhere", 3)
    moved = substitute(signal.expressions, dict(zip(compiled.x, elsewhere, strict=True)))
    assert evaluate(moved, elsewhere, np.array([[value], [1.0], [1.0]])) == wanted


def test_zeros_of_a_matrix_cost_nothing():
    compiled, signal = compiled_signal(lambda x: SPARSE @ x + 0 * np.sin(x))
    assert affine_parts(signal.expressions, compiled.x) == (SPARSE.tolist(), [0, 0, 0])
    assert compiled.x[2] not in reachable(signal.expressions)


@pytest.mark.parametrize(
    ("residual", "path"),
    [
        (lambda x, z: np.nan_to_num(z - x), "traced"),
        (lambda x, z: np.array([0 * x[0] if pd.isna(v) else v - x[0] for v in z]), "called"),
    ],
)
def test_a_density_that_skips_missing_components_itself(residual, path):
    def log_density(x, z):
        return -0.5 * np.sum(residual(x, z) ** 2, axis=0)

    model = bf.Model(0.0, 0.0, 0.5, bf.LikelihoodSensor(log_density, size=2))
    score = bf.BranchingFilter(model, dt=1.0, random_state=0).score([[1.0, 2.0], [np.nan, 3.0]])
    assert score == pytest.approx(-0.5 * (0.5**2 + 1.5**2 + 2.5**2))
    assert path in model.explain().splitlines()[-1]


def test_a_floor_under_a_density_that_underflows():
    def log_density(x, z):
        return np.nan_to_num(np.log(np.exp(-((z - x) ** 2))), neginf=-40.0)

    model = bf.Model(0.0, 1.0, stats.norm(), bf.LikelihoodSensor(log_density))
    fitted = bf.BranchingFilter(model, dt=1.0, random_state=0).fit([100.0])
    assert fitted.log_likelihood_ == pytest.approx(-40)


def test_a_look_up_inside_try_is_not_frozen():
    def infusion(t):
        try:
            return {40: 6.0}[int(t)]
        except Exception:
            return 0.0

    model = bf.Model(infusion, 0.0, 0.0, bf.SampledSensor(lambda x: x, 1.0))
    online = bf.BranchingFilter(n_trajectories=100, max_step=0.125, scheme="euler", random_state=0)
    assert online.fit(model).predict(50.0) == pytest.approx(6.0)
