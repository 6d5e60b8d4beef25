"""A forecast's random numbers are independent of those that the filter goes on to use."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(bf.BranchingFilter, {"sampling": "random"}), (bf.EnsembleKalmanFilter, {})],
)
@pytest.mark.slow
def test_a_forecast_does_not_share_the_noise_of_the_next_row(kind, settings, seed):
    # The step forgets the state, so a mean holds nothing but the noise of the last step. That
    # has a variance of 1, and is squared so that antithetic draws do not cancel.
    sensor = bf.SampledSensor(lambda x: x, 1.0)
    model = bf.DiscreteModel(lambda rng: rng.normal(size=1) ** 2 / 2**0.5, [0.0], sensor)
    size, count, means = 10, 100, []
    for k in range(count):
        online = kind(model, n_trajectories=size, random_state=count * seed + k, **settings)
        online.fit([np.nan])
        ahead = online.predict(1.0), online.forecast(1.0).mean
        means.append(np.hstack([*ahead, online.partial_fit(np.nan).mean_]))
    errors = (np.array(means) - 0.5**0.5) * size**0.5
    assert (np.abs(errors.mean(axis=0)) < 4 / count**0.5).all()
    for ahead in errors.T[:2]:
        assert abs(stats.pearsonr(ahead, errors[:, 2])[0]) < 4 / count**0.5
