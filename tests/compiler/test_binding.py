"""How a model's functions are called, and the mistakes that binding finds."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import interp1d

import branchfilter as bf
from models import (
    relaxing,
    sampled,
)


def averaged(noise):
    return bf.ContinuousSensor(lambda x: x, noise)


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        (bf.Jumps(-1, 1.0), "must not be negative"),
        (bf.Jumps(1, [1.0, 2.0]), r"size has shape \(2,\), and \(1,\)"),
        (bf.Jumps(lambda x: [1, x[0]], 1.0), r"rate returned shape \(2,\)"),
        (bf.Jumps(1, lambda y: y), "asks for 'y'.*normal, uniform"),
    ],
)
def test_mistakes_in_jumps(jumps, message):
    with pytest.raises(ValueError, match=message):
        relaxing(jumps=jumps).explain()


PAIR = [stats.norm(), stats.norm()]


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
        ({"sensor": averaged(0.0)}, r"noise is singular"),
        ({"sensor": averaged([1, 0]), "initial": PAIR}, r"noise is singular"),
        ({"sensor": averaged([[0.1, 0.7], [0.3, 2.1]]), "initial": PAIR}, r"singular"),
        ({"sensor": averaged(lambda t: [[t], [1]]), "initial": PAIR}, r"singular"),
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


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, kelvin: -x * interp1d([250, 350], [1, 2])(kelvin),
        lambda x, kelvin=300: -x * {300.0: 1.5}[kelvin],
        np.vectorize(lambda x, kelvin: -x * kelvin / 200),
    ],
)
@pytest.mark.slow
def test_an_input_may_have_a_limited_range(drift):
    online = bf.BranchingFilter(n_trajectories=8).fit(
        bf.Model(drift, 0, 1.0, sampled(), inputs=["kelvin"])
    )
    assert online.predict(1.0, inputs=[300.0]) == pytest.approx(np.exp(-1.5), rel=1e-3)


class Counter:
    count = 0

    def __call__(self, x):
        self.count += 1
        return -x * self.count


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "drift",
    [
        Counter(),
        lambda x: -x + RNG.normal(),
        lambda: RNG.normal(),
        lambda x: -x + 100 * (RNG.random() < 1e-6),
        lambda x: -x + 100 * (np.random.rand() < 1e-6),  # noqa: NPY002
        lambda x: stats.norm.rvs(x),
    ],
)
def test_random_draws_and_hidden_state_are_refused(drift):
    with pytest.raises(ValueError, match="drift draws random numbers or keeps a hidden state"):
        relaxing(drift=drift).explain()


def misspelt(x, **more):
    return np.sine(x) if "u" in more else -x


@pytest.mark.parametrize(
    "make",
    [
        lambda sensor: bf.Model(lambda x: np.sine(x), 1.0, 0.0, sensor),
        lambda sensor: bf.Model(misspelt, 1.0, 0.0, sensor, inputs=["u"]),
        lambda sensor: bf.DiscreteModel(
            lambda x, rng, **more: rng.normal(misspelt(x, **more)), 0.0, sensor, inputs=["u"]
        ),
    ],
)
def test_a_misspelt_name_passes_for_nothing_else(make):
    with pytest.raises(AttributeError, match="sine"):
        make(bf.SampledSensor(lambda x: x, 1.0)).explain()


def test_a_sample_that_branches_on_an_input_still_gets_it():
    def sample(x, **more):
        return x + (100.0 if more.get("u", 0.0) > 0 else 0.0)

    sensor = bf.LikelihoodSensor(lambda x, z, u: -((z - x - 100 * u) ** 2), sample=sample)
    model = bf.Model(0.0, 0.0, 1.0, sensor, inputs=["u"])
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=50, random_state=0)
    predicted = online.estimate([101.0], inputs={"u": 1.0}).predicted
    assert np.isnan(predicted).all()  # as for any sample that is called once per draw
