"""A failure in a run is traced to its function, time and state."""

import math

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import assert_refused, relaxing, snapshot

OK = [0.0, 0.0]


def late(t):
    return np.sqrt(2.5 - t)


@pytest.mark.parametrize("max_step", ["auto", 0.01])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, x: -x * late(t)}, r"drift returned NaN at row 3.*t=2\.5\d*, x=\["),
        ({"diffusion": late}, r"diffusion returned NaN at row 3.*t=2\.5"),
        ({"diffusion": lambda x: np.sqrt(x)}, r"diffusion returned NaN at row 1.*x=\[-"),
        ({"sensor": bf.SampledSensor(lambda t, x: x * late(t), 1)}, r"signal.*NaN at row 3"),
        ({"sensor": bf.ContinuousSensor(lambda t, x: x * late(t), 1)}, r"signal.*NaN at row 2"),
        ({"sensor": bf.SampledSensor(np.tanh, lambda t: 1.0 * (t != 3))}, r"singular at row 3"),
        (
            {"sensor": bf.LikelihoodSensor(lambda x, z: z * np.log(x) - x)},
            r"log_density returned NaN at row 0.*t=0, x=\[-.*z=\[1\].*-np.inf",
        ),
        (
            {"sensor": bf.LikelihoodSensor(lambda t, z: z / (3 - t))},
            r"log_density returned \+inf at row 3",
        ),
        ({"drift": lambda x: x**3}, r"overflowed at row 1.*drift|row 1.*explodes"),
        ({"drift": lambda x: 900 * x}, r"overflowed at row 1"),
    ],
)
def test_a_nan_is_traced_to_its_function_time_and_state(changes, message, max_step):
    assert_refused(
        relaxing(**changes), lambda f: f.partial_fit([1.0] * 5), message, max_step=max_step
    )


def test_an_error_inside_a_function_keeps_its_type_and_gains_its_place():
    model = relaxing(diffusion=lambda t: 1 / math.floor(abs(t - 50)))
    message = r"(?s)diffusion at t=50.*row 1"
    call = lambda f: f.partial_fit([0.0] * 2, t=[50, 51])
    assert_refused(model, call, message, ZeroDivisionError, max_step=1, scheme="euler")


def test_a_likelihood_that_cannot_skip_a_hole():
    sensor = bf.LikelihoodSensor(lambda x, z: -np.sum((z - x) ** 2), size=2)
    call = lambda f: f.partial_fit([1.0, np.nan])
    assert_refused(relaxing(sensor=sensor), call, "one term per component")


def test_a_measurement_that_nothing_explains():
    sensor = bf.LikelihoodSensor(lambda x, z: stats.uniform.logpdf(z, x - 1, 2))
    message = r"No trajectory can explain row 2.*z=\[50\].*NaN"
    assert_refused(relaxing(sensor=sensor), lambda f: f.partial_fit([1, 1, 50, 1]), message)


def test_dead_trajectories_may_lie_where_the_model_is_undefined():
    sensor = bf.LikelihoodSensor(lambda x, z: np.where(x > 0, z, -np.inf))
    model = relaxing(drift=lambda x: np.sqrt(x), diffusion=0, sensor=sensor)
    assert bf.BranchingFilter(model, dt=1, random_state=0).fit(OK).ensemble_.min() > 0


@pytest.mark.parametrize("max_step", ["auto", 0.5])
@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        (bf.Jumps(lambda x: x, 1.0), r"jumps' rate is -.*row 1.*x=\[-.*negative"),
        (bf.Jumps(lambda x: np.sqrt(x), 1.0), r"jumps' rate returned NaN at row 1"),
        (bf.Jumps(9.0, lambda x: np.log(x)), r"jumps' size returned NaN at row 1"),
        (bf.Jumps(lambda x: np.exp(x), 2.0), r"row 1.*limit of 1"),
    ],
)
def test_bad_jumps_are_named(jumps, message, max_step):
    online = bf.BranchingFilter(dt=1.0, n_trajectories=600, max_step=max_step, random_state=0)
    before = snapshot(online.fit(relaxing(jumps=jumps)))
    with pytest.raises(ValueError, match=message):
        online.partial_fit([0.0, 0.0])
    assert snapshot(online) == before
