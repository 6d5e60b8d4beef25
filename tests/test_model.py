"""Building, copying and simulating models."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import interp1d
from sklearn.base import clone

import branchfilter as bf
import references
from models import PLANE, double_well, plane, relaxing

PAIR = [stats.norm(), stats.norm()]


def sampled(signal=lambda x: x, noise=1.0, **options):
    return bf.SampledSensor(signal, noise, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda y: y}, r"drift asks for 'y'.*t, x"),
        ({"drift": lambda x, z: z}, r"drift asks for 'z'"),
        ({"drift": lambda x, k: x, "params": {"rate": 1}}, r"'k'.*t, x, rate"),
        ({"drift": lambda x: [x[0], 1]}, r"drift returned shape \(2,\), and \(1,\) was expected"),
        ({"drift": lambda x: x[0], "initial": PAIR}, r"drift returned shape \(\), and \(2,\)"),
        ({"drift": np.eye(2), "initial": PAIR}, r"drift has shape \(2, 2\), and \(2,\)"),
        ({"drift": lambda x: x[1]}, r"drift failed.*IndexError.*x has shape \(1,\)"),
        ({"drift": lambda x: None}, r"drift returned None"),
        ({"drift": lambda x: [x, 0.0]}, r"drift returned a list whose parts differ"),
        ({"drift": lambda x: x * 1j}, r"drift returned.*real numbers"),
        ({"drift": lambda x: [1.0] * (1 + (x[0] > 1))}, r"drift returned shape.*for others"),
        ({"drift": "x"}, r"drift is neither a function nor numbers"),
        ({"diffusion": np.nan}, r"diffusion must be finite"),
        ({"diffusion": np.ones((3, 2)), "initial": PAIR}, r"diffusion has shape \(3, 2\).*\(2,"),
        ({"sensor": sampled(lambda x: np.outer(x, x))}, r"signal returned shape \(1, 1\).*\(m,\)"),
        ({"sensor": sampled(noise=[1, 2])}, r"noise has shape \(2,\).*\(1,\)"),
        ({"sensor": sampled(noise=0.0)}, r"noise is singular"),
        ({"sensor": sampled(noise=[1, 0]), "initial": PAIR}, r"noise is singular"),
        ({"sensor": sampled(noise=[[0.1, 0.7], [0.3, 2.1]]), "initial": PAIR}, r"singular"),
        ({"sensor": sampled(noise=lambda t: [[t], [1]]), "initial": PAIR}, r"singular"),
        ({"sensor": sampled(df=0)}, r"df must be a positive"),
        ({"sensor": sampled(angles=[1])}, r"angles lists 1"),
        ({"sensor": sampled(names=["a", "b"])}, r"2 names.*\(1,\)"),
        ({"sensor": bf.LikelihoodSensor(lambda x: x)}, r"log_density must.*asks for z"),
        ({"sensor": bf.LikelihoodSensor(lambda z: [z[0], 1])}, r"log_density returned shape \(2,"),
        ({"initial": stats.norm}, r"initial needs a frozen"),
        ({"initial": stats.norm(0, -1)}, r"initial cannot be sampled"),
        ({"initial": np.nan}, r"initial gives NaN"),
        ({"initial": np.eye(2)}, r"initial has shape \(2, 2\)"),
        ({"initial": lambda x: x}, r"initial asks for 'x'"),
        ({"params": {"t": 1}}, r"'t' cannot name"),
        ({"params": {"u": 1}, "inputs": ["u"]}, r"'u' cannot name"),
        ({"state_names": ["a", "b"]}, r"state_names has 2 names"),
        ({"t0": np.inf}, r"t0 must be"),
    ],
)
def test_a_mistake_is_reported_by_the_time_the_model_is_bound(changes, message):
    with pytest.raises(ValueError, match=message):
        bf.BranchingFilter(dt=1).fit(relaxing(**changes))


def test_a_bare_function_is_no_sensor():
    with pytest.raises(TypeError, match="sensor must be a ContinuousSensor"):
        relaxing(sensor=lambda x: x)


@pytest.mark.parametrize(
    ("initial", "mean", "std"),
    [
        (2.0, [2], [0]),
        ([1, 2], [1, 2], [0, 0]),
        (stats.norm([1, 2], [3, 4]), [1, 2], [3, 4]),
        (stats.multivariate_normal([1, 2], [9, 16]), [1, 2], [3, 4]),
        ([stats.uniform(0, 12**0.5), 5, stats.poisson(4)], [3**0.5, 5, 4], [1, 0, 2]),
        (lambda depth: [stats.norm(depth, 2), depth], [4, 4], [2, 0]),
        (stats.Normal(mu=1, sigma=2), [1], [2]),
    ],
)
def test_forms_of_the_initial_distribution(initial, mean, std, seed):
    posterior = bf.BranchingFilter(random_state=seed).fit(double_well(initial=initial)).posterior_
    assert np.all(np.abs(posterior.mean - mean) <= 0.05 * np.array(std) + 1e-12)
    np.testing.assert_allclose(posterior.std, std, rtol=0.05, atol=1e-12)


@pytest.mark.parametrize("scheme", ["exact", "weak2", "euler"])
@pytest.mark.parametrize(
    ("diffusion", "covariance"),
    [
        (2.0, [[4, 0], [0, 4]]),
        ([0.0, 2.0], [[0, 0], [0, 4]]),
        ([[1.0], [2.0]], [[1, 2], [2, 4]]),
        ([[1.0, 1, 0], [0, -1, 1]], [[2, -1], [-1, 2]]),
    ],
)
def test_diffusion_is_a_factor(diffusion, covariance, scheme, seed):
    online = bf.BranchingFilter(scheme=scheme, random_state=seed)
    online.fit(bf.Model(0.0, diffusion, [0, 0], sampled()))
    np.testing.assert_allclose(online.predict(1.0, return_cov=True)[1], covariance, atol=0.3)


def test_functions_ask_by_name_in_any_order():
    model = bf.Model(
        lambda gain, t, *, u, offset=1.0: gain * u + offset + 2 * t,
        0.0,
        0.0,
        sampled(),
        params={"gain": 3.0},
        inputs=["u"],
    )
    assert bf.BranchingFilter().fit(model).predict(2.0, inputs=[5.0]) == pytest.approx(36.0)


def test_params_are_reachable_and_never_shared():
    given = {"depth": 4.0, "table": np.ones(2)}
    online = bf.BranchingFilter(double_well(params=given))
    twin = clone(online).set_params(model__depth=1.0, model__sensor__noise=2.0)
    twin.model.params["table"][0] = 7
    assert (twin.get_params()["model__depth"], twin.model.sensor.noise) == (1.0, 2.0)
    assert (online.get_params()["model__depth"], online.model.sensor.noise) == (4.0, 0.5)
    online.set_params(model__depth=2.0)
    assert (given["depth"], given["table"][0]) == (4.0, 1.0)
    with pytest.raises(ValueError, match=r"no parameter 'width'.*depth"):
        online.model.set_params(depth=9.0, width=1.0)
    assert online.model.params["depth"] == 2.0


def test_a_model_of_lambdas_survives_pickle():
    runs = [
        model.simulate(5, dt=0.1, random_state=0).measurements
        for model in (double_well(), pickle.loads(pickle.dumps(double_well())))
    ]
    np.testing.assert_array_equal(*runs)


def test_simulated_times_follow_the_sensor():
    assert relaxing(t0=5).simulate(3, dt=0.5).time.tolist() == [5, 5.5, 6]
    assert double_well(t0=5).simulate(3, dt=0.5).time.tolist() == [5.5, 6, 6.5]
    run = plane().simulate(t=[1, 1, 4])
    assert (run.time.tolist(), run.states.shape, run.measurements.shape) == (
        [1, 1, 4],
        (3, 4),
        (3, 2),
    )


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_simulation_has_the_models_law(sensor, seed):
    # The exact filter's errors are standard normal only if the data come from the model.
    run = plane(sensor).simulate(600, dt=2.0, random_state=seed)
    exact_filter = (
        references.sampled_kalman if sensor is bf.SampledSensor else references.kalman_bucy
    )
    exact = exact_filter(**PLANE, times=run.time, z=run.measurements)
    errors = np.linalg.solve(
        np.linalg.cholesky(exact.covariance), (run.states - exact.mean)[..., None]
    )
    np.testing.assert_allclose(np.cov(errors[..., 0].T), np.eye(4), atol=5 * (2 / 600) ** 0.5)


def test_simulated_noise_is_student_t_and_angles_wrap(seed):
    model = bf.Model(0, 0, [0.0, 3.0], sampled(noise=[2.0, 1.0], df=3, angles=[1]))
    z = model.simulate(5000, dt=1, random_state=seed).measurements
    assert stats.kstest(z[:, 0], stats.t(3, 0, 2).cdf).pvalue > 1e-4
    assert -np.pi <= z[:, 1].min() < -3 < 3 < z[:, 1].max() <= np.pi


def test_a_filter_with_the_simulations_seed_does_not_know_the_truth():
    run = relaxing().simulate(3, dt=1.0, random_state=0)
    online = bf.BranchingFilter(relaxing(), dt=1.0, random_state=0).fit([np.nan] * 3)
    assert np.abs(online.ensemble_ - run.states[-1]).min() > 1e-12


def test_simulating_a_likelihood_sensor_needs_sample():
    with pytest.raises(ValueError, match="sample=lambda"):
        relaxing(sensor=bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2))).simulate(3, dt=1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, kelvin: -x * interp1d([250, 350], [1, 2])(kelvin),
        lambda x, kelvin=300: -x * {300.0: 1.5}[kelvin],
        np.vectorize(lambda x, kelvin: -x * kelvin / 200),
    ],
)
def test_an_input_may_have_a_limited_range(drift):
    online = bf.BranchingFilter(n_trajectories=8).fit(
        bf.Model(drift, 0, 1.0, sampled(), inputs=["kelvin"])
    )
    assert online.predict(1.0, inputs=[300.0]) == pytest.approx(np.exp(-1.5), rel=1e-3)


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
def test_a_missing_component_needs_no_accuracy(sensor):
    model = bf.Model(0, 0, [0, 0], sensor(lambda x: x, lambda a, b: [a, b]), inputs=["a", "b"])
    score = bf.BranchingFilter(model, dt=1).score([1.0, np.nan], inputs={"a": 2.0, "b": np.nan})
    assert score == pytest.approx(stats.norm.logpdf(1, 0, 2))
