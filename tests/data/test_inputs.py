"""Known inputs that come with the rows."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import (
    assert_refused,
    relaxing,
)


@pytest.mark.parametrize("scheme", ["exact", "weak2"])
def test_inputs_hold_over_the_interval_that_ends_at_their_row(scheme, seed):
    model = bf.Model(
        lambda x, push, rate: push - rate * x,
        0.0,
        0.0,
        bf.SampledSensor(lambda x: x, lambda sd: sd),
        inputs=["push", "rate", "sd"],
    )
    inputs = {"push": [99.0, 2.0, -1.0], "rate": [99.0, 1.0, 0.0], "sd": [1.0, np.nan, 3.0]}
    online = bf.BranchingFilter(model, dt=1.0, scheme=scheme, n_trajectories=5, random_state=seed)
    estimates = online.estimate([0.5, np.nan, 0.0], inputs=inputs)
    wanted = [0.0, 2 * (1 - np.exp(-1)), 2 * (1 - np.exp(-1)) - 1]
    np.testing.assert_allclose(estimates.mean[:, 0], wanted, atol=1e-3)
    density = stats.norm.logpdf([0.5, 0.0], wanted[::2], [1.0, 3.0]).sum()
    assert estimates.log_likelihood == pytest.approx(density, abs=1e-3)
    ahead = online.fit(model).predict([3.0, 1.0], inputs={"push": [5.0, 1.0], "rate": 0.0})
    np.testing.assert_allclose(ahead[:, 0], [11.0, 1.0])


OK = [0.0, 0.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.partial_fit(OK), r"needs the input 'u'"),
        (lambda f: f.predict(1.0), r"needs the input 'u'"),
        (lambda f: f.partial_fit(OK, inputs={"u": [1, np.nan]}), r"'u' is nan in row 1"),
        (lambda f: f.partial_fit(OK, inputs={"u": [1, 2, 3]}), r"each of the 2 rows"),
        (lambda f: f.partial_fit(OK, inputs={"u": 1, "v": 1}), r"inputs has \['v'\]"),
    ],
)
def test_bad_inputs(call, message):
    assert_refused(relaxing(drift=lambda x, u: u - x, inputs=["u"]), call, message)
