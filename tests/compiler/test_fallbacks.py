"""Functions that cannot be traced."""

import contextlib
import math
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse, special, stats
from scipy.interpolate import CubicSpline, interp1d

import branchfilter as bf
from branchfilter._kernels.runner import Function, evaluate
from branchfilter.compiler.binding.coefficient import Path
from branchfilter.tape.program import make_program
from models import assert_same_values, compiled_signal, double_well, relaxing

A = np.array([[1.0, 2, 0], [0, -1, 0.5], [3, 0, 0]])


def with_branch(x):
    if x[0] > 0:
        return x[1]
    return -x[2]


def typed(x):
    return x[0] if type(x[0]) is np.float64 else 2 * x[0]


@pytest.mark.parametrize(
    ("function", "path"),
    [
        (lambda t: math.sin(t), Path.ONCE_A_STEP),
        (lambda t: 1.0 if t > 1 else 0.0, Path.ONCE_A_STEP),
        (lambda t: {0.0: 5.0}.get(t, 1.0), Path.ONCE_A_STEP),
        (lambda t, x: math.sin(t) * x, Path.ON_ARRAYS),
        (lambda x: special.j0(x[0]), Path.ON_ARRAYS),
        (lambda x: [interp1d([-99, 0, 99], [1, 5, 2])(x[1]), 1.0, x[2]], Path.ON_ARRAYS),
        (lambda x: stats.geom.logpmf(3, special.expit(x)), Path.ON_ARRAYS),
        (with_branch, Path.PER_TRAJECTORY),
        (typed, Path.PER_TRAJECTORY),
        (lambda x: math.exp(x[0]), Path.PER_TRAJECTORY),
        (lambda x: max(x[0], 0.0), Path.PER_TRAJECTORY),
        (lambda x: special.j0(x) - np.sum(x), Path.PER_TRAJECTORY),
        (lambda x: np.linalg.solve(A, x) / np.median(x), Path.PER_TRAJECTORY),
    ],
)
@pytest.mark.filterwarnings("ignore:The sensor's signal does not depend on the state")
def test_untraceable_function_falls_back(function, path, seed):
    assert_same_values(function, path, seed)


def curve(x):
    return x + 0 * special.j0(x)


def after_scipy(x):
    density = stats.cauchy.pdf(np.atleast_1d(x[0]), 500)
    if density[0] > 0.1:
        return 0 * x[1]
    return x[1]


def through_a_list(x):
    seen = []
    seen.append(np.ravel(curve(x[0]))[0])
    first, _ = seen[0], None
    return 0 * x[1] if first > 400 else x[1]


def gate(value):
    return 0.0 if value > 400 else 1.0


def counting(x):
    far = curve(x[0])[x[0] > 400]
    return x[1] * (0.0 if far.size else 1.0)


def off_the_table(x):
    try:
        return x[1] * interp1d([-400, 400], [1, 1])(x[0])
    except ValueError:
        return 0 * x[1]


def late(t, x):
    return x[1] * (1.0 if t < 100 else 1.0 * ~np.any(curve(x[0]) > 400))


def filled_in(x):
    out = np.zeros(x.shape)
    for k in range(3):
        out[k : k + 1] = curve(x[k])
    return 0 * x[1] if out[(out > 499) & (out < 501)].size else x[1]


LINE = CubicSpline([0, 1], [0, 1])
PARTS = {"tools": SimpleNamespace(lines=[LINE]), "levels": np.array([0, 1])}


@dataclass
class Gated:
    line: CubicSpline

    def level(self, x):
        return self.line(x[0])

    def __call__(self, x):
        return 0 * x[1] if np.ravel(self.level(x)).tolist()[0] > 400 else x[1]


@pytest.mark.parametrize(
    "function",
    [
        filled_in,
        Gated(LINE),
        lambda x: x[1] * (PARTS["tools"].lines[0](x[0]).max() < 400),
        lambda x: x[1] * (1 - PARTS["levels"][1 * (x[0] > 400)].max()),
        lambda x: x[1] * (len(np.flatnonzero(curve(x[0]) > 400)) == 0),
        lambda x: x[1] * (np.maximum.reduce(np.asarray(curve(x)).ravel()) < 400),
        lambda x: x[1] * (True not in (sparse.eye_array(3) @ x > 400)),
        after_scipy,
        through_a_list,
        counting,
        off_the_table,
        late,
        lambda x: x[1] * (0.0 if np.max(x[0]) > 400 else 1.0),
        lambda x: x[1] * gate(np.ravel(curve(x[0]))[0]),
        lambda x: np.where(np.any(curve(x[0]) > 400), 0.0, x[1]),
        lambda x: x[1] * (curve(x[0]).max() < 400),
        lambda x: x[1] * (np.dot(curve(x[0]), x[0]) < 400**2),
    ],
)
def test_one_trajectory_never_affects_another(function):
    compiled, signal = compiled_signal(function)
    mixes_only_later = function in (late, off_the_table)
    assert signal.path() == (Path.ON_ARRAYS if mixes_only_later else Path.PER_TRAJECTORY)
    states = np.array([[500.0, 1, 2, 3, 4, 5, 6], [7, 0, 2, 3, 4, 5, 6], [0] * 7])
    program = make_program(signal.expressions, [compiled.t, compiled.h], compiled.x)
    warning = pytest.warns(bf.SlowFunctionWarning, match="signal is called once per .* from now on")
    with warning if mixes_only_later else contextlib.nullcontext():
        assert Function(program)(states, [200.0, 1.0]).tolist() == [[0, 0, 2, 3, 4, 5, 6]]
    assert signal.path() == Path.PER_TRAJECTORY


def with_settings(t, x, doubled=True):
    y = curve(x)
    for k in range(len(x)):
        y[k] = y[k] + 1 if k == 0 else y[k]
    if doubled and x.shape[0] == 3 and isinstance(x, np.ndarray):
        y = 2 * y
    return y * (1 if t > 1 else 3)


def by_mask(x):
    out, is_positive = np.array(x), x > 0
    out[is_positive] = special.j0(x[is_positive])
    return out


@pytest.mark.parametrize(
    "function",
    [
        by_mask,
        Gated(LINE).level,
        lambda x: sparse.csr_array(A) @ special.j0(x),
        lambda x: optimize.newton(lambda y: y**3 + y - x[0], 0 * x[0], tol=1e-14, maxiter=200),
        with_settings,
        lambda x: stats.cauchy.logpdf(x, 1, 2).sum(axis=0),
        lambda x: stats.cauchy(x[0], 1).logpdf(2),
        lambda x: np.dot(A, special.j0(x)) + np.zeros(np.shape(x)),
        lambda x: np.vectorize(gate)(300 * x[0]),
    ],
)
def test_what_keeps_trajectories_apart_gets_whole_arrays(function, seed):
    assert_same_values(function, Path.ON_ARRAYS, seed)


def test_a_zone_tested_with_all_moves_each_trajectory_by_itself():
    def current(x):
        if np.all(np.abs(x - 6) < 1.5):
            return 0 * x + 2
        return 0 * x

    compiled, signal = compiled_signal(current)
    states = np.tile([0.0, 5, 6, 7, 9, 12], (3, 1))
    assert evaluate(signal.expressions, compiled.x, states).tolist() == [[0, 2, 2, 2, 0, 0]] * 3
    assert signal.path() == Path.PER_TRAJECTORY


def test_the_reason_names_a_reduction_across_trajectories():
    _, signal = compiled_signal(lambda x: np.sum(stats.cauchy.logpdf(x)))
    assert signal.path() == Path.PER_TRAJECTORY
    assert "scipy.stats" in signal.reason
    assert "numpy.sum would combine trajectories" in signal.reason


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
    sensor = bf.LikelihoodSensor(lambda x, z: stats.cauchy.logpdf(z, x))
    lines = double_well(diffusion=lambda t: math.cos(t), sensor=sensor).explain().splitlines()
    assert lines[1].split()[:2] == ["drift", "traced"]
    assert "once a step" in lines[2]
    assert "math module" in lines[2]
    assert "whole arrays, because it calls scipy.stats" in lines[3]


def with_statements(statements):
    """Return an untraceable function in which `far` is 1 only where no trial call looks."""
    names = {"np": np, "curve": curve, "LINE": LINE}
    start = "def function(x):\n a, b, c = x; far = 1.0 * (abs(curve(a) - 500) < 1)"
    exec(f"{start}\n {statements}", names)
    return names["function"]


@pytest.mark.parametrize(
    ("statements", "takes_arrays"),
    [
        ("old = a; a -= far; return old", False),
        ("a -= far; return x[0]", False),
        ("a -= far; return x.sum(axis=0)", False),
        ("y = LINE(2 * b)[()]; old = [y]; y *= 1 + far; return old[0] + 0", False),
        ("from numpy import array; old = y = array(b)[()]; y -= far; return old", False),
        ("x[0] -= far; return a", False),
        ("x[1] = np.where(far, 0, b); return b", False),
        ("x *= 1 + far; return b", False),
        ("np.copyto(x, x + far); return b", False),
        ("a += 0; x[0] = a + far; return a", False),
        ("v = a[None]; v += far; return x[0]", False),
        ("a -= far; return a + x[1]", True),
        ("x[0] -= far; x[0] *= 2; return x[0] + b", True),
        ("y = x; v = x[:2]; v += far; y *= 2; return x[1]", True),
        ("total = 0; total += a; total += far; total /= 2; return total + a", True),
        ("y = np.zeros_like(a); y[far > 0] = 3; return y", True),
    ],
)
def test_assignment_in_place_means_what_it_does_for_one_trajectory(statements, takes_arrays):
    function = with_statements(statements)
    compiled, signal = compiled_signal(function)
    states = np.array([[1.0, 500, 0, 3, 4, 5, 600], [1, 7, 2, 3, 4, 5, 6], [0] * 7])
    expected = [function(state.copy()) for state in states.T]
    np.testing.assert_allclose(evaluate(signal.expressions, compiled.x, states)[0], expected)
    assert signal.path() == (Path.ON_ARRAYS if takes_arrays else Path.PER_TRAJECTORY)
    assert ("in place" in signal.reason) != takes_arrays


def test_a_time_of_each_trajectory_is_a_number_too():
    def function(t, x):
        start = t
        t -= 1.0 * (curve(x[0]) > 400)
        return start + x[1]

    _, signal = compiled_signal(function)
    assert signal.path(own_times=True) == Path.PER_TRAJECTORY


@contextlib.contextmanager
def set_to_raise():
    old = np.seterr(invalid="raise")
    try:
        yield
    finally:
        np.seterr(**old)


@contextlib.contextmanager
def filtered(**options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", **options)
        yield


@pytest.mark.parametrize("first", [lambda a: a, curve, float], ids=["traced", "arrays", "single"])
@pytest.mark.parametrize(
    ("trap", "root"),
    [
        (lambda: np.errstate(all="raise"), np.sqrt),
        (lambda: np.seterr(invalid="raise") and contextlib.nullcontext(), np.sqrt),
        (set_to_raise, np.sqrt),
        (filtered, np.sqrt),
        pytest.param(
            lambda: filtered(message="invalid value .* sqrt", category=RuntimeWarning),
            np.sqrt,
            marks=pytest.mark.skipif(
                "getattr(sys.flags, 'context_aware_warnings', 0)", reason="filters cannot be read"
            ),
        ),
        (lambda: special.errstate(all="raise"), lambda a: special.gammaln(np.maximum(a, 0))),
    ],
)
def test_a_caught_floating_point_error_is_a_branch(first, trap, root):
    def function(x):
        distance = abs(first(x[0]) - 500)
        with trap():
            try:
                return 1 + 0 * root(distance - 1)
            except (FloatingPointError, RuntimeWarning, special.SpecialFunctionError):
                return -1.0

    compiled, signal = compiled_signal(lambda x: x[1] * function(x))
    assert signal.path() == Path.PER_TRAJECTORY
    states = np.array([[1.0, 500, 0, 3, 4, 5, 600], [2] * 7, [0] * 7])
    assert evaluate(signal.expressions, compiled.x, states).tolist() == [[2, -2, 2, 2, 2, 2, 2]]


@pytest.mark.parametrize(("first", "path"), [(abs, Path.TRACED), (curve, Path.ON_ARRAYS)])
def test_silencing_floating_point_errors_costs_nothing(first, path):
    def function(x):
        with np.errstate(divide="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DeprecationWarning)
            return np.log(abs(first(x[0])))

    with np.errstate(all="raise"):
        assert compiled_signal(function)[1].path() == path
