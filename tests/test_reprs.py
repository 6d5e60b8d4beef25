"""Everything prints within a screen, and shows no address."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import interpolate, sparse, stats

import branchfilter as bf
from models import relaxing

BIG = np.random.default_rng(0).normal(size=(30, 30))


class Pull:
    def __call__(self, x: np.ndarray, matrix=BIG) -> np.ndarray:
        return matrix @ x


def awkward():
    return bf.Model(
        Pull(),
        BIG,
        stats.multivariate_normal(np.zeros(30)),
        bf.SampledSensor(Pull().__call__, 1.0, names=[f"sensor {j}" for j in range(30)]),
        params={"f": lambda x: x, "table": pd.DataFrame(BIG), "links": sparse.eye(30)},
    )


def lorenz_posterior():
    return bf.KalmanFilter(bf.catalog.lorenz96(), dt=0.05).fit(np.ones((1, 40))).posterior_


CASES = {name: getattr(bf.catalog, name) for name in bf.catalog.__all__ if name != "linear"} | {
    "awkward": awkward,
    "lists": lambda: relaxing(diffusion=BIG.tolist(), initial=[stats.norm(BIG[0])] * 200),
    "many params": lambda: relaxing(params={f"rate_{k}": 1 / (k + 3) for k in range(300)}),
    "sensor": lambda: bf.ContinuousSensor(interpolate.CubicSpline([0, 1], [0, 1]), BIG),
    "jumps": lambda: bf.Jumps(functools.partial(np.dot, BIG), (stats.norm(), stats.expon())),
    "events": lambda: bf.Events(list(pd.date_range("2020", periods=90)), lambda x: x),
    "simulation": lambda: relaxing().simulate(500, dt=1.0),
    "posterior": lorenz_posterior,
    "filter": lambda: bf.BranchingFilter(awkward(), random_state=np.random.default_rng(0)),
    "localized": lambda: bf.EnsembleKalmanFilter(awkward(), localization=lambda i, j: i == j),
    "replicates": lambda: bf.Replicates(bf.BranchingSmoother(awkward())),
    "search": lambda: bf.MaximumLikelihood(bf.KalmanFilter(awkward()), {"rate": (0, 1)}),
    "sampler": lambda: bf.PosteriorSampler(bf.KalmanFilter(awkward()), {"rate": stats.expon()}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_repr_fits_a_screen(name):
    value = CASES[name]()
    lines = repr(value).splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 88
    assert not re.search("0x[0-9a-fA-F]", repr(value))
    if hasattr(value, "_repr_html_"):
        assert not re.search(r"(0x|\.\.\.x?)[0-9a-fA-F]{8}", value._repr_html_())


def test_a_repr_keeps_what_is_small_and_leaves_out_defaults():
    model = bf.Model(
        lambda x, rate: -rate * x,
        np.array([0.5, 10.0]),
        [stats.norm(0, scale=2), np.float32(0.1)],
        bf.SampledSensor(lambda x: x, np.eye(20), angles=(1,)),
        params={"rate": 0.1},
    )
    assert repr(bf.KalmanFilter(model, dt=2)).splitlines() == [
        "KalmanFilter(",
        "    model=Model(",
        "        drift=<lambda(x, rate)>,",
        "        diffusion=[0.5, 10.],",
        "        initial=[norm(0, scale=2), 0.1],",
        "        sensor=SampledSensor(",
        "            signal=<lambda(x)>,",
        "            noise=<array of shape (20, 20)>,",
        "            angles=(1,),",
        "        ),",
        "        params={'rate': 0.1},",
        "    ),",
        "    dt=2,",
        ")",
    ]
    assert repr(bf.Events(list(range(100)))) == "Events(times=[0, 1, 2, <96 more>, 99])"
    assert repr(bf.KalmanFilter()) == "KalmanFilter()"
    with sklearn.config_context(print_changed_only=False):
        assert "dt=None" in repr(bf.KalmanFilter())


def test_a_model_that_holds_itself_prints():
    model = relaxing()
    model.params["own"] = model
    assert "..." in repr(model)
