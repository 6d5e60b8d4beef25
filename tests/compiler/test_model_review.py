"""Inputs by keyword, column vectors, and models that seem not to say what was meant."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import relaxing


def test_keywords_receive_the_inputs():
    X = np.random.default_rng(0).normal(size=(30, 4))
    y = X @ np.full(4, 0.1)
    sensor = bf.SampledSensor(lambda x, **h: sum(map(np.multiply, x, h.values())), 0.5)
    model = bf.Model(0.0, 0.0, stats.norm(np.zeros(4), 1), sensor, inputs=list("abcd"))
    wanted = np.linalg.solve(X.T @ X + 0.25 * np.eye(4), X.T @ y)
    np.testing.assert_allclose(bf.KalmanFilter(model, dt=1).fit(y, inputs=X).mean_, wanted)


def test_jumps_and_samples_receive_them_too():
    sensor = bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2), sample=lambda **known: known["v"])
    jumps = bf.Jumps(50.0, lambda **known: known["u"])
    model = bf.Model(0.0, 0.0, 0.0, sensor, jumps=jumps, inputs=["u", "v"])
    run = model.simulate(2, dt=1.0, inputs={"u": 1000.0, "v": 7.0}, random_state=0)
    assert run.measurements.tolist() == [[7], [7]]
    assert run.states[1, 0] > 0 == run.states[1, 0] % 1000


def _decay(x, rate):
    return -rate * x


@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
@pytest.mark.parametrize(
    "drift",
    [lambda x, **p: _decay(x, **p), lambda x, **p: -p["rate"] * float(x[0])],
    ids=["passed on", "not traced"],
)
def test_keywords_that_are_only_for_parameters_need_no_inputs(drift):
    sensor = bf.SampledSensor(lambda x: x, lambda sd: sd)
    model = relaxing(drift=drift, sensor=sensor, params={"rate": 0.5}, inputs=["sd"])
    assert bf.KalmanFilter().fit(model).predict(2.0) == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("drift", [lambda x: -x, lambda x, u: -x, lambda x, **known: -x])
def test_an_input_that_nothing_uses(drift):
    with pytest.warns(bf.ModelWarning, match="uses the input 'u'"):
        bf.KalmanFilter().fit(relaxing(drift=drift, inputs=["u"]))


def test_an_input_with_a_gain_of_zero_is_still_used():
    model = relaxing(drift=lambda u, gain: gain * u, inputs=["u"], params={"gain": 0.0})
    assert bf.KalmanFilter().fit(model).predict(1.0) == 1


@pytest.mark.parametrize("signal", [1.0, [1.0, 0.0], lambda t: np.sin(t)])
def test_a_signal_that_ignores_the_state(signal):
    with pytest.warns(bf.ModelWarning, match="lambda x: H @ x"):
        bf.KalmanFilter().fit(relaxing(sensor=bf.SampledSensor(signal, 1.0)))
    in_the_noise = bf.SampledSensor(signal, lambda x: np.exp(x[0]))
    assert "traced" in relaxing(sensor=in_the_noise).explain()


def test_a_prior_may_have_column_vectors():
    prior = stats.norm(np.array([[1.0], [2.0]]), scale=np.array([[3.0], [4.0]]))
    online = bf.KalmanFilter().fit(relaxing(initial=prior))
    assert (online.mean_.tolist(), online.posterior_.std.tolist()) == ([1, 2], [3, 4])


@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
@pytest.mark.parametrize(
    "signal",
    [0.0, lambda x: 0 * x, lambda x: np.zeros((1, 1)) @ x + 2, lambda x: 0 * float(x[0])],
    ids=["constant", "product", "matrix", "not traced"],
)
@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.EnsembleKalmanFilter])
def test_a_linear_update_cannot_learn_from_the_size_of_the_noise(kind, signal):
    model = bf.Model(0, 1, 0.0, bf.SampledSensor(signal, lambda x: np.exp(x[0])))
    with pytest.warns(bf.ModelWarning, match="Only the sensor's noise.*BranchingFilter"):
        kind().fit(model)
    bf.BranchingFilter().fit(model)


@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
@pytest.mark.parametrize("signal", [lambda x: x, lambda x: float(x[0])])
def test_a_noise_that_depends_on_the_state_beside_the_signal(signal):
    model = bf.Model(0, 1, stats.norm(), bf.SampledSensor(signal, lambda x: np.exp(x[0] / 100)))
    assert bf.KalmanFilter(model, dt=1.0).fit([2.0]).mean_ == pytest.approx(1, rel=1e-3)


@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
def test_a_signal_that_is_flat_only_near_the_start():
    sensor = bf.SampledSensor(lambda x: max(x[0], 1e6), lambda x: 1 + 1e-7 * x[0])
    online = bf.KalmanFilter(bf.Model(2e6, 1, 0.0, sensor, t0=0)).fit([2e6 + 1], t=[1.0])
    assert online.mean_ - 2e6 == pytest.approx(1 / (1 + 1.2**2), rel=1e-3)
