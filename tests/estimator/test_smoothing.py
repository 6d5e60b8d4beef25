"""What both smoothers make of a lag or a point."""

import numpy as np
import pytest

import branchfilter as bf
from models import relaxing
from references import Joint, error_in_sd, spread_error


@pytest.mark.parametrize("smoother", [bf.KalmanSmoother, bf.BranchingSmoother])
def test_a_point_between_samples(smoother):
    settings = {"random_state": 0} if smoother is bf.BranchingSmoother else {}
    online = smoother(relaxing(), point=1.4, **settings).fit([0.3, 1.0], t=[0, 1])
    assert online.smoothed_.time == pytest.approx(1.4)
    wanted = bf.KalmanSmoother(relaxing()).estimate([0.3, 1.0, np.nan, 2.0], t=[0, 1, 1.4, 2])
    smoothed = online.partial_fit(2.0, t=2).smoothed_
    assert smoothed.time == 1.4
    np.testing.assert_allclose(
        [smoothed.mean, smoothed.std], [wanted.mean[2], wanted.std[2]], atol=0.03
    )


@pytest.mark.parametrize("smoother", [bf.KalmanSmoother, bf.BranchingSmoother])
@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"lag": 1, "point": 1}, "not both"),
        ({"lag": -1}, "lag must be"),
        ({"point": -1}, "before the start"),
    ],
)
def test_bad_goals(smoother, goal, message):
    with pytest.raises(ValueError, match=message):
        smoother(relaxing(), dt=1, **goal).fit([0.0, 0.0])


@pytest.mark.parametrize("smoother", [bf.KalmanSmoother, bf.BranchingSmoother])
@pytest.mark.parametrize(("point", "end"), [(0.2, 0), (1.1, 1), (1.9, 1), (2.1, 3), (2.9, 3)])
def test_a_point_inside_a_continuous_interval_moves_to_the_nearer_end(smoother, point, end, seed):
    times, z = np.array([1.0, 3.0, 4.0]), np.array([1.0, -1.0, 0.5])
    constants = [lambda t, value=value: value for value in (-0.5, 0, 1, 1, 0, 1)]
    wanted = Joint(constants, 1, 1, 0, times, True).given(z, [end], 2)
    model = relaxing(sensor=bf.ContinuousSensor(lambda x: x, 1.0), t0=0.0)
    ensemble = {"n_trajectories": 100_000, "random_state": seed}
    online = smoother(model, point=point, **ensemble if smoother is bf.BranchingSmoother else {})
    smoothed = online.fit(z, t=times).smoothed_
    assert smoothed.time == online.estimate(z, t=times).time[-1] == end
    assert max(error_in_sd(smoothed.mean, wanted), spread_error(smoothed.std, wanted)) < 0.05
