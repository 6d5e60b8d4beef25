"""Building and copying models."""

import inspect
import operator
import pickle
import sys

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import branchfilter as bf
from models import double_well, relaxing, sampled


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


@pytest.mark.parametrize(
    ("name", "cure"), [("events", "ask for t"), ("limits", "np.clip"), ("jumps", "rng.poisson")]
)
def test_a_discrete_model_says_what_to_do_for_an_argument_of_model(name, cure):
    with pytest.raises(TypeError, match=f"no argument '{name}', which belongs to Model.*{cure}"):
        bf.DiscreteModel(lambda x: x, 0.0, bf.SampledSensor(lambda x: x, 1.0), **{name: None})


@pytest.mark.parametrize(
    ("kind", "other"), [(bf.Model, bf.DiscreteModel), (bf.DiscreteModel, bf.Model)]
)
def test_every_argument_of_the_other_kind_of_model_is_explained(kind, other):
    own, others = (set(inspect.signature(each).parameters) for each in (kind, other))
    assert len(others - own) >= 2
    for name in others - own:
        with pytest.raises(TypeError, match=f"belongs to {other.__name__}"):
            kind(**{name: 1.0})
    with pytest.raises(TypeError, match="unexpected keyword argument 'colour'"):
        kind(colour=1)


ANNOTATED = """
def drift(x: Missing, *, rate: np.missing = 2.0) -> Missing:
    return -rate * x

class Signal:
    def __call__(self, x: Missing) -> Missing:
        return x

class Sensor(bf.SampledSensor):
    def __init__(self, signal: Missing, noise: Missing = 1.0):
        super().__init__(signal, noise)
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_only_a_type_checker_imports():
    exec(ANNOTATED, made := {"np": np, "bf": bf, "__name__": "__main__"})
    model = bf.Model(made["drift"], 0.0, 1.0, made["Sensor"](made["Signal"]()))
    assert "drift=<drift(x, rate)>" in repr(model)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert bf.KalmanFilter().fit(each).predict(1.0) == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("function", [abs, operator.neg])
def test_a_built_in_of_one_argument_gets_the_state(function):
    model = bf.Model(0.0, 0.0, -2.0, bf.SampledSensor(function, 1.0))
    assert bf.KalmanFilter(model, dt=1.0).fit([0.0]).predicted_ == 2
