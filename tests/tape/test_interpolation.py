"""np.interp and RegularGridInterpolator on a tape, against NumPy and SciPy themselves."""

import numpy as np
import pytest
from scipy import integrate
from scipy.interpolate import RegularGridInterpolator

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.binding.coefficient import Path
from branchfilter.tape.derivatives import jacobian
from branchfilter.tape.lookups import Search
from branchfilter.tape.program import make_program
from models import assert_same_values, compiled_signal, recorded

NAN, INF = np.nan, np.inf
RNG = np.random.default_rng(0)
EVEN, UNEVEN = np.linspace(-3, 7, 5000), np.sort(RNG.standard_cauchy(5000))
HEIGHTS = RNG.normal(size=5000)


def around(knots):
    """Return the knots, their neighbours among the floats, points between and far away."""
    knots = np.asarray(knots, dtype=float)
    nearby = [np.nextafter(knots, side) for side in (-INF, INF)]
    between = knots[:-1] + 0.3 * np.diff(knots)
    return np.r_[knots, *nearby, between, -1e300, 1e300, -INF, INF, NAN]


@pytest.mark.parametrize(
    "options", [{}, {"left": -5, "right": NAN}, {"right": INF}, {"period": 2.5}, {"period": -9}]
)
@pytest.mark.parametrize(
    ("knots", "heights"),
    [
        (EVEN, HEIGHTS),
        (EVEN + RNG.uniform(-2e-4, 2e-4, 5000), HEIGHTS),
        (UNEVEN, HEIGHTS),
        ([1], [4]),
        ([0, 2], [True, False]),
        ([0, 0, 1, 1, 1, 2, 2], [1, 2, 3, 4, 5, 6, 7]),
        (range(9), [0, 0, 0, 0, 3, 0, 0, 2, 2]),
        (range(12), [INF, 1, NAN, 2, 3, INF, INF, INF, -INF, 0, 1, NAN]),
    ],
)
def test_interp_is_numpys(knots, heights, options):
    function = lambda x: np.interp(x, knots, heights, **options)
    points = around(knots)
    with np.errstate(invalid="ignore"):
        wanted = function(points)
    found = evaluate(*recorded(function, 1), [points])[0]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=2e-15)


def test_only_even_tables_are_indexed_directly():
    assert Search(EVEN).density() == pytest.approx(499.9)
    assert Search(UNEVEN).density() == 0


AXES = [np.linspace(-12, 12, 7), np.array([13, 4, 3.5, 0, -1, -14]), np.array([-15.0, 15])]


def grid(n_axes, *value_shape, **options):
    shape = [len(axis) for axis in AXES[:n_axes]] + list(value_shape)
    values = np.random.default_rng(1).normal(size=shape)
    return RegularGridInterpolator(AXES[:n_axes], values, **options)


@pytest.mark.parametrize("n_axes", [1, 2, 3])
@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("fill_value", [NAN, -7, None])
def test_a_grid_is_scipys(n_axes, method, fill_value):
    interpolator = grid(n_axes, 2, method=method, bounds_error=False, fill_value=fill_value)
    places = [
        np.r_[a, (a[1:] + a[:-1]) / 2, a + 0.3, a - 1e-9, -99, 99, NAN] for a in AXES[:n_axes]
    ]
    points = np.reshape(np.meshgrid(*places), (n_axes, -1))
    found = evaluate(*recorded(lambda *x: interpolator(list(x)), n_axes), points)
    np.testing.assert_allclose(found.T, interpolator(points.T), rtol=1e-12, atol=1e-12)


MAP, CUBE = grid(2), grid(3, 2)


class Terrain:
    def __init__(self):
        self.maps = {"height": MAP}

    def __call__(self, x):
        return x[2] - self.maps["height"](x[:2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.interp(x, UNEVEN, HEIGHTS),
        lambda x: np.interp([x[0], 2 * x[1]], np.array([0.0, 1]), np.ones(2), x[2], right=x[0]),
        lambda t, x: x * np.interp(x=t, xp=[0, 1, 2], fp=[5, 3, 4], period=3),
        lambda x: MAP((x[0], x[1])),
        lambda x: MAP((x, 1.0)),
        lambda x: MAP([x[0], x[1]]),
        lambda x: MAP(xi=np.array([[x[0], x[1]], [0, x[2]]]), method="nearest"),
        lambda x: CUBE(x)[0],
        lambda x: grid(1)(x),
        Terrain(),
    ],
)
def test_ways_of_calling(function, seed):
    assert_same_values(function, Path.TRACED, seed)


class Shifted(RegularGridInterpolator):
    def _find_indices(self, xi):
        return super()._find_indices(np.where(xi > 11, 0.0, xi))


SHIFTED = Shifted(MAP.grid, MAP.values)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.interp(0.5, [0, 1, 2], x),
        lambda x: np.interp(x, [2, 1, 0], [0, 1, 5]),
        lambda x: MAP((x[0], x[1]), method="slinear"),
        lambda x: SHIFTED((x[0], x[1])),
    ],
)
def test_what_is_not_listed_is_not_traced(function):
    assert compiled_signal(function)[1].path() in (Path.ON_ARRAYS, Path.PER_TRAJECTORY)


def test_tables_are_copied_at_binding():
    heights, interpolator = np.array([1.0, 3.0]), grid(1)
    compiled, signal = compiled_signal(lambda x: np.interp(x, [0, 1], heights) + interpolator(x))
    wanted = 2 + interpolator([0.5] * 3)
    heights[:] = interpolator.values[:] = 0
    np.testing.assert_allclose(evaluate(signal.expressions, compiled.x, [[0.5]] * 3)[:, 0], wanted)


def test_covariates_share_one_search_in_the_prelude():
    columns = np.random.default_rng(2).normal(size=(9, 5000))
    function = lambda t, x: x * sum(np.interp(t, UNEVEN, column) for column in columns)
    outputs, (t, x) = recorded(function, 2)
    program = make_program(outputs, [t], [x])
    assert [step.operation for step in program.body] == ["multiply"]
    assert all(isinstance(step.operation, str) for step in program.prelude)
    assert sum(isinstance(step.operation, Search) for step in program.prelude) == 1


def test_slopes_are_exact_right_beside_a_knot():
    (line,), (x,) = recorded(lambda x: np.interp(x, [0, 1, 3], [0, 2, 1], left=9), 1)
    slope = jacobian([line], [x], [0.1])[0][0]
    slopes = evaluate([slope], [x], [[-1e-9, 1e-9, 1 - 1e-9, 1 + 1e-9, 4]])
    assert slopes.tolist() == [[0, 2, 2, -0.5, 0]]

    a, b = np.array([0, 1, 3.0]), np.array([2, 0, -1.0])
    surface = RegularGridInterpolator((a, b), np.outer(a**2, b))
    height, leaves = recorded(lambda *x: surface(x), 2)
    gradient = list(jacobian(height, leaves, [0.1, 0.1])[0])
    found = evaluate(gradient, leaves, [[0.99, 1.01], [1.5, -0.5]])
    np.testing.assert_allclose(found, [[1.5, -2], [0.99, 1.04]], rtol=1e-13)


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.KalmanFilter])
@pytest.mark.parametrize(
    "signal",
    [lambda x, height: height(x), lambda x, height: np.where(height(x) > 0, x[0], x[1])],
)
def test_leaving_a_grid_with_bounds_is_an_error_that_names_the_function(estimator, signal):
    model = bf.Model(
        [5.0, 0.0], 0.01, [0.0, 1.0], bf.SampledSensor(signal, 50.0), params={"height": MAP}
    )
    assert "signal traced" in " ".join(model.explain().split())
    with pytest.raises(ValueError, match="signal returned NaN"):
        estimator(model, dt=1.0).score(np.zeros(5))


def test_threads_give_the_same_bits_on_a_height_map(seed):
    east, north = np.linspace(-30, 30, 403), np.linspace(30, -30, 344)
    height = RegularGridInterpolator((north, east), np.sin(north[:, None]) * np.cos(east))
    drift = lambda x: np.interp(x, [-9, 0, 9], [5, 0, -7])
    model = bf.Model(drift, 1.0, [0.0, 1.0], bf.SampledSensor(lambda x: height(x), 0.3))
    options = {"dt": 0.5, "n_trajectories": 5000, "random_state": seed}
    one, two = (bf.BranchingFilter(model, n_threads=n, **options).fit([0.8, 0.5]) for n in (1, 2))
    assert model.explain().count("traced") == 2
    np.testing.assert_array_equal(one.ensemble_, two.ensemble_)


DENSE = np.linspace(0, 24, 24001)
PULSE = np.interp(DENSE, [10.03, 10.04, 10.05], [0, 100, 0])  # of area 1


@pytest.mark.parametrize("estimator", [bf.BranchingFilter, bf.KalmanFilter])
@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: [1.0, np.interp(t, DENSE, PULSE)],
        lambda t, x: [1.0, np.interp(t, DENSE, PULSE) - 1e-12 * x[1] ** 3],
        lambda x: [1.0, np.interp(x[0], DENSE, PULSE)],
    ],
)
def test_the_automatic_step_finds_a_narrow_pulse_in_a_table(estimator, drift):
    model = bf.Model(drift, [0, 1e-3], [0.0, 0.0], bf.SampledSensor(lambda x: x[1], 1.0), t0=0)
    options = {"random_state": 0} if estimator is bf.BranchingFilter else {}
    mean = estimator(model, **options).estimate([NAN], t=[24.0]).mean[0, 1]
    assert mean == pytest.approx(integrate.trapezoid(PULSE, DENSE), abs=0.01)
