"""What the ensemble Kalman filter refuses, and that a failure changes nothing."""

import numpy as np
import pandas as pd
import pytest

import branchfilter as bf
from models import plane, relaxing, sampled, snapshot


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_trajectories": 1}, "at least 2"),
        *(({"inflation": bad}, "factor of at least 1") for bad in (0.05, np.nan, "none", None)),
        ({"localization": np.ones((2, 4))}, r"shape \(4, 2\).*got the shape \(2, 4\)"),
        ({"localization": 3.0}, r"shape \(4, 2\).*got 3.0"),
        ({"localization": np.full((4, 2), np.nan)}, r"from 0 to 1, and has nan at \[0, 0\]"),
        ({"localization": -np.eye(4, 2, -1)}, r"has -1.0 at \[1, 0\]"),
        ({"localization": pd.DataFrame(np.eye(4, 2), columns=["b", "a"])}, "the model's order"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        bf.EnsembleKalmanFilter(**settings).fit(plane(names=["a", "b"]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (relaxing(sensor=sampled(df=3)), "Student-t noise. Use BranchingFilter"),
        (
            relaxing(sensor=bf.LikelihoodSensor(lambda x, z: -abs(x - z))),
            "LikelihoodSensor. Use BranchingFilter",
        ),
        (relaxing(sensor=sampled(noise=0.0)), "singular.*use KalmanFilter"),
        (
            bf.DiscreteModel(lambda x, rng: rng.poisson(x), 3, sampled()),
            "rng.poisson. Use BranchingFilter",
        ),
    ],
)
def test_a_model_that_it_cannot_serve_is_sent_elsewhere(model, message):
    with pytest.raises(ValueError, match=message):
        bf.EnsembleKalmanFilter().fit(model)


@pytest.mark.parametrize(
    ("sensor", "last", "message"),
    [
        (sampled(noise=lambda t: 2 - t), 0.0, "singular at row 1.*KalmanFilter"),
        (sampled(lambda x, t: x + np.sqrt(1.5 - t)), 0.0, "signal.*row 1"),
        (sampled(), 1e200, "overflowed as it took in row 1.*NaN"),
    ],
)
def test_a_failure_names_its_row_and_changes_nothing(sensor, last, message):
    online = bf.EnsembleKalmanFilter(relaxing(sensor=sensor), dt=1, random_state=0).fit([0.0])
    before = snapshot(online)
    with pytest.raises(ValueError, match=message):
        online.partial_fit([0.0, last])
    assert snapshot(online) == before


def test_a_signal_need_not_be_finite_where_it_is_not_measured():
    model = relaxing(sensor=sampled(lambda x, t: [x[0], x[0] + np.sqrt(0.5 - t)]))
    online = bf.EnsembleKalmanFilter(dt=1, random_state=0).fit(model)
    assert np.isfinite(online.partial_fit([[0.0, 1.0], [0.0, np.nan]]).log_likelihood_)
