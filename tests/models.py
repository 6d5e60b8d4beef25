"""Models, estimators and checks that several test files use."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.compiled_model import CompiledModel
from branchfilter.tape.graph import Graph
from branchfilter.tape.tracing import trace
from references import Joint

#: Rybakov's two worked examples: slope, diffusion, signal gain, noise, initial mean and variance.
WORKED_EXAMPLES = {
    1: (lambda t: -(2 - 2 * np.cos(10 * t)), 0.25, lambda t: np.sin(20 * t), 0.1, -0.5, 0.01),
    2: (lambda t: 10 * np.sin(100 * t) - 5, 0.05, lambda t: 1.0, 0.01, 0.2, 0.0001),
}


def worked_example(number):
    return {1: bf.catalog.worked_example_1, 2: bf.catalog.worked_example_2}[number]()


def double_well(**changes):
    arguments = {
        "drift": lambda x, depth: depth * (x - x**3),
        "diffusion": 1.0,
        "initial": stats.norm(0.0, 1.0),
        "sensor": bf.ContinuousSensor(lambda x: x, 0.5),
        "params": {"depth": 4.0},
    }
    return bf.Model(**arguments | changes)


def relaxing(**changes):
    """dX = -X / 2 dt + dW from N(1, 1), sampled with unit noise."""
    arguments = {
        "drift": lambda x: -0.5 * x,
        "diffusion": 1.0,
        "initial": stats.norm(1.0, 1.0),
        "sensor": bf.SampledSensor(lambda x: x, 1.0),
    }
    return bf.Model(**arguments | changes)


#: A damped target in the plane, (x, vx, y, vy), with correlated forces and correlated noise.
PLANE = {
    "slopes": np.array([[0, 1, 0, 0], [-0.2, -0.5, 0, 0.3], [0, 0, 0, 1], [0, -0.3, -0.1, -0.4]]),
    "diffusion": np.array([[0, 0, 0], [0.6, 0.2, 0.1], [0, 0, 0], [0, 0.5, -0.3]]),
    "signal": np.array([[1.0, 0, 0, 0], [0.3, 0, 1, 0]]),
    "noise": np.array([[1.0, 0.2, 0.3], [0.6, 0.9, 0.0]]),
    "mean": np.array([1.0, 0, -1, 0.5]),
    "covariance": np.diag([1, 0.3, 1, 0.3]) + 0.1,
}


def plane(sensor=bf.SampledSensor, names=None, **changes):
    return bf.Model(
        lambda x: PLANE["slopes"] @ x,
        PLANE["diffusion"],
        stats.multivariate_normal(PLANE["mean"], PLANE["covariance"]),
        sensor(lambda x: PLANE["signal"] @ x, PLANE["noise"], names=names),
        **changes,
    )


#: Slope, force, diffusion, gain, offset and noise. Each changes much within a third of a unit.
FORCED = (
    lambda t: -1 + 0.8 * np.sin(3 * t),
    lambda t: 3 * np.cos(4 * t),
    lambda t: 1 + 0.5 * np.sin(5 * t),
    lambda t: 1 + 0.5 * np.cos(6 * t),
    lambda t: 2 * np.sin(2 * t),
    lambda t: 0.8 + 0.3 * np.sin(7 * t),
)


def forced(sensor, coefficients=FORCED, **changes):
    """A linear model in which everything depends on t, from N(0.5, 0.7²) at t = 1.3."""
    slope, force, diffusion, gain, offset, noise = coefficients
    return bf.Model(
        lambda t, x: slope(t) * x + force(t),
        diffusion,
        stats.norm(0.5, 0.7),
        sensor(lambda t, x: gain(t) * x + offset(t), noise),
        t0=1.3,
        **changes,
    )


def forced_law(sensor, times, others=(), coefficients=FORCED):
    return Joint(coefficients, 0.5, 0.7, 1.3, times, sensor is bf.ContinuousSensor, others)


def nile_problem():
    """Return the local level model, the series, and statsmodels' filter and smoother on it."""
    flow = nile.load_pandas().data.set_index("year")
    peer = UnobservedComponents(flow["volume"].to_numpy(), "llevel")
    peer.ssm.initialize_known([0.0], [[1e7]])
    peer.ssm.tolerance = peer.loglikelihood_burn = 0
    model = bf.catalog.local_level(sigma=1469.1**0.5, noise=15099**0.5, initial_std=1e7**0.5)
    return model, flow, peer.smooth([15099, 1469.1])


def ragged_data(model, n_rows, seed, repeats=True):
    """Return uneven times, and measurements with holes and blank rows."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(0.4, n_rows) + 0.01
    gaps[5::17] *= not repeats
    times = np.cumsum(gaps)
    z = model.simulate(t=times, random_state=seed).measurements
    z[rng.random(z.shape) < 0.25] = np.nan
    return times, z


def all_estimators(model, **settings):
    ensemble = {"n_trajectories": 3000, "random_state": 0, **settings}
    return [
        bf.BranchingFilter(model, **ensemble),
        bf.BranchingPredictor(model, horizon=0.5, **ensemble),
        bf.BranchingSmoother(model, lag=0.5, **ensemble),
        bf.KalmanFilter(model, **settings),
        bf.KalmanSmoother(model, lag=0.5, **settings),
        bf.EnsembleKalmanFilter(model, **ensemble),
    ]


def snapshot(estimator):
    """All that an estimator shows of its state, for exact comparison."""
    parts = [estimator.log_likelihood_, estimator.mean_, estimator.covariance_]
    parts += [getattr(estimator, name, 0) for name in ("ensemble_", "weights_")]
    if hasattr(estimator, "smoothed_"):
        parts += [estimator.smoothed_.mean, estimator.smoothed_.covariance]
    return estimator.time_, np.concatenate([np.ravel(part) for part in parts]).tobytes()


def assert_refused(model, call, message, error=ValueError, **settings):
    settings = {"dt": 1.0, "n_trajectories": 600, "random_state": 0} | settings
    online, twin = (bf.BranchingFilter(**settings).fit(model) for _ in range(2))
    with pytest.raises(error, match=message):
        call(online)
    assert snapshot(online) == snapshot(twin)
    return online, twin


def sampled(signal=lambda x: x, noise=1.0, **options):
    return bf.SampledSensor(signal, noise, **options)


def small_filter(model=None, **changes):
    return bf.BranchingFilter(model, **{"n_trajectories": 1000, "random_state": 0} | changes)


def constant_level(**params):
    sensor = bf.SampledSensor(lambda level: level, lambda noise: noise)
    return bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params=params), dt=1)


LEVELS = np.random.default_rng(0).normal(-3, 2, 50)


def compiled_signal(function):
    sensor = bf.SampledSensor(function, 1.0)
    compiled = CompiledModel(bf.Model(0.0, 1.0, stats.norm(np.zeros(3), 1), sensor))
    return compiled, compiled.sensor.coefficients[0]


def recorded(function, n_arguments):
    """Return the expressions of a function of numbers and their leaves, with no trial calls."""
    draft = trace(function, lambda v, f: f(*v["x"]), {"x": np.ones(n_arguments)})
    leaves = Graph().leaves("x", n_arguments)
    return draft.copied(leaves), leaves


def assert_same_values(function, path, seed):
    compiled, signal = compiled_signal(function)
    assert signal.path() == path, signal.reason
    points = np.random.default_rng(seed).normal(0, 2, (50, 4))
    wanted = [
        function(*({"t": point[0], "x": point[1:].copy()}[name] for name in signal.asks))
        for point in points
    ]
    actual = evaluate(signal.expressions, [compiled.t, *compiled.x], points.T).T
    np.testing.assert_allclose(actual, np.reshape(wanted, actual.shape), rtol=1e-12, atol=1e-12)


def hindsight(model, z, times):
    """Return ∫ smoothed² / filtered at each row of a linear model, for `assert_close`."""
    now, later = (kind(model).estimate(z, t=times) for kind in (bf.KalmanFilter, bf.KalmanSmoother))
    wide, shift = 2 * now.covariance - later.covariance, (later.mean - now.mean)[..., None]
    ratio = np.linalg.det(now.covariance) / np.sqrt(np.linalg.det(later.covariance @ wide))
    return ratio * np.exp(np.sum(shift * np.linalg.solve(wide, shift), axis=(1, 2)))
