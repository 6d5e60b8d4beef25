"""No result depends on the units of a component, a measurement, a parameter or time."""

import math

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from models import PLANE, plane, ragged_data

UNITS = [
    ([1e-12, 1e12, 1, 1e-6], [1e12, 1e-12], 1.0),
    ([1e12, 1e-12, 1e-12, 1e12], [1e-12, 1], 1e12),
    ([1e-12] * 4, [1e12] * 2, 1e-12),
]


@pytest.mark.parametrize(("state", "measurement", "time"), UNITS)
@pytest.mark.parametrize(("scheme", "tolerance"), [("exact", 1e-8), ("weak2", 1e-5)])
@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_a_linear_model(sensor, scheme, tolerance, state, measurement, time):
    s, c, is_sampled = np.array(state), np.array(measurement), sensor is bf.SampledSensor
    times, z = ragged_data(plane(sensor, t0=0.0), 8, 0, repeats=False)
    reference = references.sampled_kalman if is_sampled else references.kalman_bucy
    exact = reference(**PLANE, times=times, z=z, start=0.0)
    slopes, signal = s[:, None] * PLANE["slopes"] / s / time, c[:, None] * PLANE["signal"] / s
    model = bf.Model(
        lambda x: slopes @ x,
        s[:, None] * PLANE["diffusion"] / time**0.5,
        stats.multivariate_normal(
            s * PLANE["mean"],
            stats.Covariance.from_cholesky(s[:, None] * np.linalg.cholesky(PLANE["covariance"])),
        ),
        sensor(
            lambda x: signal @ x, c[:, None] * PLANE["noise"] * (1 if is_sampled else time**0.5)
        ),
        t0=0.0,
    )
    found = bf.KalmanFilter(model, scheme=scheme).estimate(z * c, t=times * time)
    np.testing.assert_allclose(found.mean / s, exact.mean, atol=tolerance)
    np.testing.assert_allclose(found.covariance / np.outer(s, s), exact.covariance, atol=tolerance)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("approximation", ["extended", "second-order"])
@pytest.mark.parametrize("std", [0, 0.5])
def test_differences_across_a_function_that_cannot_be_traced(std, approximation, unit):
    def run(sin, unit):
        sensor = bf.SampledSensor(lambda x: sin(x[0] / unit + 0.4), 0.3)
        model = bf.Model(
            lambda x: -unit * sin(x[0] / unit), 0.5 * unit, stats.norm(0, std * unit), sensor
        )
        return (
            bf.KalmanFilter(model, dt=0.5, approximation=approximation).transform([0.6, 0.2]) / unit
        )

    np.testing.assert_allclose(run(math.sin, unit), run(np.sin, 1.0), atol=1e-5)


@pytest.mark.parametrize("small", [1e-7, 1e-9, 1e-12])
@pytest.mark.parametrize("law", [stats.multivariate_normal, stats.multivariate_t])
def test_a_correlated_prior_or_jump_in_metres_and_seconds(law, small, seed):
    std, correlation = np.array([10, 10, small, 10]), 0.4 + 0.6 * np.eye(4)
    options = {"df": 1e4} if law is stats.multivariate_t else {}
    vector = law(np.zeros(4), correlation * np.outer(std, std), allow_singular=True, **options)
    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    jumping = bf.Model(0, 0, np.zeros(4), sensor, jumps=bf.Jumps(4.0, vector))
    for online in (
        bf.KalmanFilter(),
        bf.BranchingFilter(random_state=seed),
        bf.BranchingFilter(random_state=seed, sampling="random"),
    ):
        start = online.fit(bf.Model(0, 0, vector, sensor)).covariance_
        jumped = online.fit(jumping).predict(1.0, return_cov=True)[1] / 4
        for found in (start, jumped):
            np.testing.assert_allclose(found / np.outer(std, std), correlation, atol=0.08)


@pytest.mark.parametrize(
    ("law", "mean", "std"),
    [
        (stats.norm([1, 2], [1, 0]), [1, 2], [1, 0]),
        (stats.norm(1, 0), [1], [0]),
        (stats.uniform(scale=[0, 12**0.5, 0]), [0, 3**0.5, 0], [0, 1, 0]),
        (stats.gamma([4, 9], 1, [0.5, 0]), [3, 1], [1, 0]),
        ([stats.cauchy(loc=3, scale=0), stats.expon(1, 1)], [3, 2], [0, 1]),
        (stats.multivariate_normal([1, 2], [0, 1], allow_singular=True), [1, 2], [0, 1]),
    ],
)
def test_a_scale_of_zero_is_a_known_value(law, mean, std, seed):
    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    jumping = bf.Model(0, 0, np.zeros(len(mean)), sensor, jumps=bf.Jumps(2.0, law))
    for online in (bf.KalmanFilter(), bf.BranchingFilter(random_state=seed)):
        start = online.fit(bf.Model(0, 1, law, sensor)).posterior_
        np.testing.assert_allclose(start.mean, mean, rtol=0.03)
        np.testing.assert_allclose(start.std, std, rtol=0.06, atol=1e-12)
        np.testing.assert_allclose(online.fit(jumping).predict(1.0), 2 * np.array(mean), rtol=0.05)


def test_a_distribution_that_forgets_its_mean_is_refused_with_the_cure():
    model = bf.Model(0, 1, stats.Normal(mu=1, sigma=0), bf.SampledSensor(lambda x: x, 1.0))
    with pytest.raises(ValueError, match=r"stats\.norm takes a scale of 0"):
        bf.KalmanFilter().fit(model)


@pytest.mark.parametrize(("name", "unit"), [("mean", 1e-12), ("extra", 1e12)])
def test_a_parameter_that_starts_from_zero(name, unit):
    z = unit * np.random.default_rng(0).normal(3, 2, 50)
    sensor = bf.SampledSensor(lambda x, mean: x + mean, lambda extra: np.hypot(unit, extra))
    best = {"mean": z.mean(), "extra": np.sqrt(z.var() - unit**2)}
    error = {"mean": z.std() / 50**0.5, "extra": z.var() / best["extra"] / 10}
    model = bf.Model(0, 0, 0.0, sensor, params=best | {name: 0.0})
    bounds = {name: (0 if name == "extra" else None, None)}
    fitted = bf.MaximumLikelihood(bf.KalmanFilter(model, dt=1.0), bounds).fit(z)
    assert fitted.best_params_[name] == pytest.approx(best[name], rel=1e-3, abs=0)
    assert fitted.standard_errors_[name] == pytest.approx(error[name], rel=0.01, abs=0)


def test_a_comparison_leaves_out_what_is_known_exactly(seed):
    model = bf.Model(0, 1, stats.norm([0, 0], 1), bf.SampledSensor(lambda x: 0.3 * x, [0, 0.1]))
    scores = bf.compare(
        {"f": bf.KalmanFilter(model)}, model.simulate(2000, dt=1, random_state=seed)
    )
    assert scores["f"]["nees"] == pytest.approx(1, abs=0.15)
    assert scores["f"]["coverage"] == pytest.approx(0.975, abs=0.01)
