"""KalmanFilter against statsmodels, filterpy, closed forms and a dense grid."""

import math

import numpy as np
import pytest
from filterpy import kalman as filterpy
from scipy import linalg, special, stats
from scipy.integrate import solve_ivp

import branchfilter as bf
import references
from branchfilter.gaussian.tapes import APPROXIMATIONS
from models import (
    PLANE,
    WORKED_EXAMPLES,
    nile_problem,
    plane,
    ragged_data,
    relaxing,
    worked_example,
)
from references import assert_same, error_in_sd

each_approximation = pytest.mark.parametrize("approximation", APPROXIMATIONS)


@each_approximation
def test_nile_matches_statsmodels(approximation):
    model, flow, wanted = nile_problem()
    estimates = bf.KalmanFilter(model, approximation=approximation).estimate(flow)
    np.testing.assert_allclose(estimates.mean, wanted.filtered_state.T, rtol=1e-8)
    np.testing.assert_allclose(estimates.covariance, wanted.filtered_state_cov.T, rtol=1e-8)
    assert estimates.log_likelihood == pytest.approx(wanted.llf_obs.sum(), rel=1e-8)


def test_filter_and_smoother_match_filterpy_in_four_dimensions(seed):
    z = plane().simulate(60, dt=0.5, random_state=seed).measurements
    peer = filterpy.KalmanFilter(4, 2)
    peer.F = linalg.expm(0.5 * PLANE["slopes"])
    peer.Q = references.moment_equations(
        PLANE["slopes"], PLANE["diffusion"], np.zeros(4), np.zeros((4, 4)), 0, 0.5
    )[1]
    peer.H, peer.R = PLANE["signal"], PLANE["noise"] @ PLANE["noise"].T
    peer.x, peer.P = PLANE["mean"].copy(), PLANE["covariance"].copy()
    filtered = peer.batch_filter(z, update_first=True)[:2]
    assert_same(bf.KalmanFilter(plane(), dt=0.5).estimate(z), references.Exact(*filtered, None))
    smoothed = references.Exact(*peer.rts_smoother(*filtered)[:2], None)
    assert_same(bf.KalmanSmoother(plane(), dt=0.5).estimate(z), smoothed)


@each_approximation
@pytest.mark.parametrize(
    ("scheme", "tolerance"), [("exact", 1e-8), ("weak2", 1e-5), ("euler", 0.05)]
)
@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_holes_and_uneven_times(sensor, scheme, tolerance, approximation, seed):
    is_sampled = sensor is bf.SampledSensor
    model = plane(sensor, t0=0.0)
    times, z = ragged_data(model, 40, seed, repeats=is_sampled)
    exact_filter = references.sampled_kalman if is_sampled else references.kalman_bucy
    exact = exact_filter(**PLANE, times=times, z=z, start=0.0)
    online = bf.KalmanFilter(model, approximation=approximation, scheme=scheme)
    assert_same(online.estimate(z, t=times), exact, tolerance)


@each_approximation
@pytest.mark.parametrize("number", [1, 2])
def test_worked_examples_as_kalman_bucy_and_as_the_euler_chain(number, approximation, seed):
    model = worked_example(number)
    run = model.simulate(100, dt=0.005, random_state=seed)
    online = bf.KalmanFilter(model, dt=0.005, approximation=approximation)
    exact = references.kalman_bucy(*WORKED_EXAMPLES[number], run.time, run.measurements)
    assert_same(online.estimate(run.measurements), exact, 1e-4)
    chain = references.euler_chain_kalman(*WORKED_EXAMPLES[number], 0.005, run.measurements)
    assert_same(online.set_params(scheme="euler", max_step=0.005).estimate(run.measurements), chain)


def test_several_euler_steps_are_the_same_chain():
    flow, h = np.eye(4) + 0.25 * PLANE["slopes"], 0.25
    mean, covariance = PLANE["mean"], PLANE["covariance"]
    for _ in range(8):
        mean = flow @ mean
        covariance = flow @ covariance @ flow.T + h * PLANE["diffusion"] @ PLANE["diffusion"].T
    found = bf.KalmanFilter(scheme="euler", max_step=h).fit(plane()).predict(2.0, return_cov=True)
    np.testing.assert_allclose(found[0], mean, rtol=1e-12)
    np.testing.assert_allclose(found[1], covariance, rtol=1e-12)


@pytest.mark.parametrize(("scheme", "order"), [("auto", 2), ("euler", 1)])
def test_steady_covariance_tends_to_the_riccati_solution(scheme, order):
    wanted = linalg.solve_continuous_are(
        PLANE["slopes"].T,
        PLANE["signal"].T,
        PLANE["diffusion"] @ PLANE["diffusion"].T,
        PLANE["noise"] @ PLANE["noise"].T,
    )
    steps, errors = [0.1, 0.01], []
    for h in steps:
        online = bf.KalmanFilter(plane(bf.ContinuousSensor), dt=h, max_step=h, scheme=scheme)
        errors.append(np.abs(online.fit(np.zeros((round(60 / h), 2))).covariance_ - wanted).max())
    assert np.log10(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@each_approximation
def test_a_linear_model_that_cannot_be_traced(approximation, seed):
    model = plane(t0=0.0).set_params(
        drift=lambda x: PLANE["slopes"] @ np.array([float(value) for value in x]),
        sensor__signal=lambda x: PLANE["signal"] @ np.array([float(value) for value in x]),
    )
    times, z = ragged_data(plane(), 8, seed)
    exact = references.sampled_kalman(**PLANE, times=times, z=z, start=0.0)
    assert_same(
        bf.KalmanFilter(model, approximation=approximation).estimate(z, t=times), exact, 1e-4
    )


def bent_drift(x):
    return -(x - 1.5) - 0.2 * (x - 1.5) ** 3


@pytest.mark.slow
def test_hessian_terms_matter_on_a_quadratic_sensor(seed):
    initial, h = stats.norm(1.5, 0.3), 0.002
    model = bf.Model(bent_drift, 0.5, initial, bf.ContinuousSensor(lambda x: x**2, 0.5))
    grid = references.Grid(np.linspace(-1, 4, 301), bent_drift, lambda x: 0.5)
    errors = {name: [] for name in APPROXIMATIONS}
    for path in range(12 * seed, 12 * seed + 12):
        z = model.simulate(1000, dt=h, random_state=path).measurements
        _, exact = grid.continuous(initial, h, np.square, 0.5, z)
        for name, found in errors.items():
            found.append(
                error_in_sd(bf.KalmanFilter(model, dt=h, approximation=name).transform(z), exact)
            )
    typical = {name: np.median(found) for name, found in errors.items()}
    assert max(typical.values()) < 0.15
    assert max(typical["second-order"], typical["truncated"]) < 0.7 * typical["extended"]


@pytest.mark.parametrize("approximation", APPROXIMATIONS[:3])
def test_each_approximation_follows_its_stochastic_differential_equations(approximation, seed):
    model = bf.Model(
        bent_drift, 0.5, stats.norm(1.2, 0.3), bf.ContinuousSensor(lambda x: x**2, 0.5)
    )
    h = 1e-4
    z = model.simulate(5000, dt=h, random_state=seed).measurements[:, 0]
    m, p, bent, path = 1.2, 0.09, approximation != "extended", []
    for value in z:
        weighted = (value - m * m - bent * p) * h / 0.25
        extra = {
            "extended": 0,
            "truncated": -p * weighted * p,
            "second-order": 2 * p * p * weighted,
        }
        m, p = (
            m + (bent_drift(m) - bent * 0.6 * (m - 1.5) * p) * h + 2 * m * p * weighted,
            p
            + (2 * (-1 - 0.6 * (m - 1.5) ** 2) * p + 0.25 - (2 * m * p) ** 2 / 0.25) * h
            + extra[approximation],
        )
        path.append((m, p))
    estimates = bf.KalmanFilter(model, dt=h, approximation=approximation).estimate(z)
    found = np.column_stack([estimates.mean, estimates.covariance[:, 0]])
    np.testing.assert_allclose(found, path, rtol=3e-3)


@pytest.mark.parametrize("signal", [lambda x: x**2, lambda x: math.pow(x[0], 2)])
@pytest.mark.parametrize(
    ("approximation", "shift", "spread"),
    [("extended", 0, 0), ("truncated", 1, 0), ("second-order", 1, 2), ("cubature", 1, 0)],
)
def test_one_sample_of_a_square(signal, approximation, shift, spread):
    model = relaxing(initial=stats.norm(2, 0.5), sensor=bf.SampledSensor(signal, 1.0))
    online = bf.KalmanFilter(model, dt=1, approximation=approximation).fit([5.0])
    miss, variance = 5 - 4 - shift * 0.25, 16 * 0.25 + 1 + spread * 0.25**2
    assert online.mean_ == pytest.approx(2 + miss / variance)
    assert online.covariance_[0] == pytest.approx(0.25 - 1 / variance)
    assert online.log_likelihood_ == pytest.approx(stats.norm.logpdf(miss, 0, variance**0.5))


def test_cubature_matches_the_unscented_filter_with_its_points():
    signal = lambda x: np.array([np.hypot(x[0], x[1]), x[0] * x[1] ** 2])
    mean, covariance, z = np.array([2.0, 1.0]), np.array([[0.3, 0.1], [0.1, 0.2]]), [2.6, 1.1]
    peer = filterpy.UnscentedKalmanFilter(
        2, 2, 1, signal, lambda x, dt: x, filterpy.JulierSigmaPoints(2, 0)
    )
    peer.x, peer.P, peer.Q, peer.R = mean, covariance, np.zeros((2, 2)), 0.25 * np.eye(2)
    peer.predict()
    peer.update(np.array(z))
    model = bf.Model(
        0, 0, stats.multivariate_normal(mean, covariance), bf.SampledSensor(signal, 0.5)
    )
    online = bf.KalmanFilter(model, dt=1, approximation="cubature").fit([z])
    np.testing.assert_allclose(online.mean_, peer.x, rtol=1e-12)
    np.testing.assert_allclose(online.covariance_, peer.P, rtol=1e-12)


def test_cubature_follows_its_moment_equations():
    model = relaxing(drift=np.sin, diffusion=lambda x: 0.5 * x, initial=stats.norm(1, 0.3))

    def change(t, moments):
        offsets = np.sqrt(moments[1]) * np.array([-1, 1])
        points = moments[0] + offsets
        return np.sin(points).mean(), np.mean(2 * np.sin(points) * offsets + 0.25 * points**2)

    wanted = solve_ivp(change, (0, 2), [1, 0.09], rtol=1e-10, atol=1e-12).y[:, -1]
    mean, covariance = (
        bf.KalmanFilter(approximation="cubature").fit(model).predict(2, return_cov=True)
    )
    np.testing.assert_allclose([mean[0], covariance[0, 0]], wanted, rtol=1e-5)


@each_approximation
def test_a_bearing_that_crosses_pi(approximation):
    def run(side):
        sensor = bf.SampledSensor(lambda x: np.arctan2(x[1], x[0]), 0.1, angles=[0])
        model = bf.Model([0, -side], 0.1, stats.norm([10 * side, 2 * side], 1), sensor)
        bearings = np.arctan2(side * np.array([2.5, 0.3, -0.2, -1.4]), 10 * side)
        return bf.KalmanFilter(model, dt=1, approximation=approximation).transform(bearings)

    np.testing.assert_allclose(run(-1), -run(1), atol=1e-10)


def test_inputs():
    sensor = bf.SampledSensor(lambda x: x, lambda sd: sd)
    model = bf.Model(lambda push: push, 1.0, stats.norm(0, 1), sensor, inputs=["push", "sd"])
    inputs = {"push": [9.0, 2.0], "sd": [np.nan, 2**0.5]}
    online = bf.KalmanFilter(model, dt=1).fit([np.nan, 4.0], inputs=inputs)
    assert (online.mean_[0], online.covariance_[0, 0]) == pytest.approx((3, 1))


@pytest.mark.parametrize(
    ("size", "mean", "square"),
    [
        (stats.gamma(2), 2, 6),
        (lambda normal, uniform: 1 + 2 * normal + 6 * uniform, 4, 16 + 4 + 3),
        (lambda normal: np.exp(normal / 2), np.exp(1 / 8), np.exp(1 / 2)),
        (lambda normal, uniform: normal**2 * uniform, 0.5, 1.0),
    ],
)
def test_jumps_enter_through_two_moments(size, mean, square):
    model = bf.Model(0, 1.0, 0.0, bf.SampledSensor(lambda x: x, 1), jumps=bf.Jumps(3.0, size))
    found = bf.KalmanFilter().fit(model).predict(2.0, return_cov=True)
    assert (found[0][0], found[1][0, 0]) == pytest.approx((6 * mean, 2 + 6 * square), rel=1e-9)


@each_approximation
@pytest.mark.parametrize("estimator", [bf.KalmanFilter, bf.KalmanSmoother])
def test_a_wide_prior_with_tiny_noise_and_no_process_noise(estimator, approximation, seed):
    sensor = bf.SampledSensor(lambda x: x[0], 1e-7)
    model = bf.Model(lambda x: [x[1], 0], 0.0, stats.norm([0, 0], 1e9), sensor)
    t = np.arange(30.0)
    z = 3 + 0.5 * t + 1e-7 * np.random.default_rng(seed).standard_normal(30)
    estimates = estimator(model, approximation=approximation).estimate(z, t=t)
    row = -1 if estimator is bf.KalmanFilter else 0
    design = np.column_stack([np.ones(30), t - t[row]])
    np.testing.assert_allclose(
        estimates.mean[row], np.linalg.lstsq(design, z)[0], rtol=0, atol=1e-11
    )
    np.testing.assert_allclose(
        estimates.covariance[row], 1e-14 * np.linalg.inv(design.T @ design), rtol=1e-6
    )
    np.testing.assert_array_equal(estimates.covariance, estimates.covariance.swapaxes(1, 2))


def test_a_chain_of_integrators_from_a_known_start():
    model = bf.Model(
        lambda x: [*x[1:], 0], [0, 0, 0, 1], np.zeros(4), bf.SampledSensor(lambda x: x[0], 1)
    )
    for scheme in ("exact", "weak2"):
        std = bf.KalmanFilter(scheme=scheme).fit(model).predict(2.0, return_std=True)[1]
        k = np.arange(4)[::-1]
        np.testing.assert_allclose(
            std**2, 2.0 ** (2 * k + 1) / (2 * k + 1) / special.factorial(k) ** 2, rtol=1e-5
        )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (relaxing(sensor=bf.SampledSensor(lambda x: x, 1, df=3)), "Student-t.*BranchingFilter"),
        (bf.catalog.stochastic_volatility(), "LikelihoodSensor.*BranchingFilter"),
        (relaxing(initial=stats.cauchy()), "no finite mean and variance"),
    ],
)
def test_what_it_cannot_treat(model, message):
    with pytest.raises(ValueError, match=message):
        bf.KalmanFilter().fit(model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda x: 900 * x}, "diverged at row 1"),
        ({"drift": lambda x: 9 * x**3}, "row 1.*(diverged|explodes)|diverged at row 1"),
        ({"drift": lambda t: np.sqrt(0.5 - t)}, "drift returned NaN at row 1"),
        ({"initial": 0.0, "sensor": bf.SampledSensor(np.cbrt, 1)}, "derivatives are not finite"),
        ({"sensor": bf.ContinuousSensor(lambda x: x, lambda t: 0.0 + (t < 0))}, "noise is sing"),
    ],
)
def test_divergence_is_an_error_that_loses_nothing(changes, message):
    online = bf.KalmanFilter(dt=1.0).fit(relaxing(**changes))
    before = online.mean_
    with pytest.raises(ValueError, match=message):
        online.partial_fit([1.0, 1.0])
    assert online.mean_ == before


def test_nanoseconds_given_for_seconds():
    online = bf.KalmanFilter().fit(relaxing(drift=lambda x: x - x**3))
    with pytest.raises(ValueError, match="nanoseconds"):
        online.predict(1e9)


def test_rows_one_by_one_give_the_same_bits_and_a_normal_posterior():
    model = bf.catalog.coordinated_turn()
    z = model.simulate(15, dt=1.0, random_state=0).measurements
    estimates = bf.KalmanFilter(model, dt=1.0).estimate(z)
    online = bf.KalmanFilter(dt=1.0).fit(model)
    np.testing.assert_array_equal([online.partial_fit(row).mean_ for row in z], estimates.mean)
    assert online.log_likelihood_ == estimates.log_likelihood
    posterior, law = online.posterior_, stats.norm(estimates.mean[-1], estimates.std[-1])
    level = law.ppf(0.3)[2]
    np.testing.assert_allclose(posterior.quantile(0.8), law.ppf(0.8))
    np.testing.assert_allclose(posterior.cdf(law.ppf(0.3)), 0.3)
    np.testing.assert_allclose(posterior.density(law.ppf(0.3)[1], "vx"), law.pdf(law.ppf(0.3))[1])
    assert posterior.probability(lambda x: x[2] < level) == pytest.approx(0.3, abs=3e-3)
    assert (
        stats.kstest(
            posterior.sample(2000, 0)[:, 6], stats.norm(law.mean()[6], law.std()[6]).cdf
        ).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize(("signal", "noise"), [(lambda x: np.nan, 1.0), (0.0, lambda x: np.nan)])
def test_a_function_that_is_nan_everywhere_is_refused(signal, noise, approximation):
    model = bf.Model(0, 1, stats.norm(), bf.SampledSensor(signal, noise))
    with pytest.raises(ValueError, match="returned NaN"):
        bf.KalmanFilter(model, dt=1, approximation=approximation).score([1.0, 5.0])
