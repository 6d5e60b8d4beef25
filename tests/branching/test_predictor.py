"""BranchingPredictor."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from models import double_well, relaxing, snapshot


def test_a_fixed_lead_that_is_no_multiple_of_the_step(seed):
    run = relaxing().simulate(20, dt=0.5, random_state=seed)
    now = references.sampled_kalman(-0.5, 1, 1, 1, 1, 1, run.time, run.measurements)
    decay = np.exp(-0.5 * 0.77)
    ahead = now._replace(mean=decay * now.mean, covariance=decay**2 * (now.covariance - 1) + 1)
    settings = {"dt": 0.5, "scheme": "weak2", "max_step": 0.25, "random_state": seed}
    predictor = bf.BranchingPredictor(relaxing(), horizon=0.77, **settings)
    forecasts = predictor.estimate(run.measurements, quantiles=[0.9])
    references.assert_close(forecasts, ahead)
    np.testing.assert_allclose(forecasts.time, run.time + 0.77)
    wanted = stats.norm.ppf(0.9, ahead.mean, ahead.std)
    np.testing.assert_allclose(forecasts.quantiles[:, 0], wanted, atol=0.12)
    np.testing.assert_array_equal(
        predictor.fit(run.measurements).prediction_.mean, forecasts.mean[-1]
    )
    np.testing.assert_array_equal(predictor.predict(), forecasts.mean[-1])


@pytest.mark.parametrize("method", ["weighted", "grid", "thinning"])
def test_a_forecast_never_disturbs_the_filter(method):
    settings = {"dt": 0.01, "method": method, "n_trajectories": 700, "random_state": 0}
    z = double_well().simulate(20, dt=0.01, random_state=0).measurements
    predictor = bf.BranchingPredictor(horizon=0.1, **settings).fit(double_well())
    for row in z:
        assert predictor.partial_fit(row).prediction_.time == pytest.approx(predictor.time_ + 0.1)
    assert snapshot(predictor) == snapshot(bf.BranchingFilter(double_well(), **settings).fit(z))


def test_the_mode_of_a_forecast_lies_in_a_well_where_the_mean_does_not(seed):
    model = double_well(initial=stats.norm(0.1, 0.5))
    prediction = bf.BranchingPredictor(horizon=1.0, random_state=seed).fit(model).prediction_
    assert prediction.mode() == pytest.approx([1.0], abs=0.1)
    assert abs(prediction.mean) < 0.3


def test_after_the_target_time():
    predictor = bf.BranchingPredictor(relaxing(), target_time=0.3, dt=0.1, random_state=0)
    assert predictor.fit(np.zeros(4)).time_ > 0.3  # by rounding alone
    np.testing.assert_array_equal(predictor.prediction_.mean, predictor.mean_)
    predictor.partial_fit(0.0)
    with pytest.raises(ValueError, match=r"target time 0\.3 has passed at t=0\.4"):
        predictor.prediction_  # noqa: B018
    with pytest.raises(ValueError, match="has passed at row 4"):
        predictor.estimate(np.zeros(6))
    assert predictor.set_params(target_time=1.0).prediction_.time == 1.0


def test_inputs_are_held():
    model = bf.Model(lambda u: u, 0, 0, bf.SampledSensor(lambda x: x, 1), inputs=["u"])
    predictor = bf.BranchingPredictor(model, horizon=10, dt=1, n_trajectories=3)
    assert predictor.transform([0, 0], inputs=[1, 2])[:, 0] == pytest.approx([10, 22])


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({}, "either a horizon or a target_time"),
        ({"horizon": 1, "target_time": 2}, "either a horizon or a target_time"),
        ({"horizon": -1}, "not negative; it is -1"),
        ({"horizon": lambda t: 1.5 - t}, "it is -0.5 at row 2"),
        ({"target_time": np.nan}, "target_time must be"),
    ],
)
def test_bad_goals(goal, message):
    with pytest.raises(ValueError, match=message):
        bf.BranchingPredictor(relaxing(), dt=1, **goal).estimate(np.zeros(3))
