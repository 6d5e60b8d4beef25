"""The x–y track and its ellipses."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import branchfilter as bf


def walk(signal=lambda x: x[[2, 0]], n=3, **options):
    return bf.Model(0.0, 1.0, [stats.norm()] * n, bf.SampledSensor(signal, 0.5), **options)


def drawn(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def run():
    return walk().simulate(21, dt=1.0, random_state=0)


@pytest.fixture(scope="module")
def estimates(run):
    return bf.KalmanFilter(walk(state_names=["east", "up", "north"])).estimate(
        run.measurements, t=run.time
    )


@pytest.mark.parametrize(("x", "y", "tilt"), [("east", "north", 30), (2, 0, 60)])
def test_an_ellipse_has_the_axes_and_the_tilt_of_the_covariance(estimates, ax, x, y, tilt):
    # Standard deviations of 3 along the direction of 30°, and of 1 across it.
    covariance = np.array([[7, 0, 12**0.5], [0, 50, 0], [12**0.5, 0, 3]])
    known = replace(estimates, covariance=np.arange(1, 22)[:, None, None] ** 2 * covariance)
    known.plot_track(x, y, n_ellipses=3, level=0.9, ax=ax)
    radius = stats.chi2(2).ppf(0.9) ** 0.5
    for ellipse, row in zip(ax.patches, [0, 10, 20], strict=True):
        assert list(ellipse.center) == list(known.mean[row, [0, 2] if tilt == 30 else [2, 0]])
        assert (ellipse.width, ellipse.height, ellipse.angle) == pytest.approx(
            (6 * radius * (row + 1), 2 * radius * (row + 1), tilt)
        )
    assert ax.get_xlim()[1] > ellipse.center[0] + 21 * radius * 3**0.5


def test_a_small_ensembles_ellipses_need_no_full_covariance(ax):
    model = walk(lambda x: x, n=12)
    small = bf.EnsembleKalmanFilter(model, n_trajectories=10, dt=1.0, random_state=0)
    estimates = small.estimate(np.zeros((2, 12)))
    (ellipse,) = estimates.plot_track(7, 2, n_ellipses=1, ax=ax).patches
    assert "covariance" not in vars(estimates)
    circle = np.array([[1, 0], [0, 1], [0.6, 0.8]])
    edge = ellipse.get_patch_transform().transform(circle) - estimates.mean[-1, [7, 2]]
    precision = np.linalg.inv(estimates.covariance[-1][np.ix_([7, 2], [7, 2])])
    assert ((edge @ precision) * edge).sum(axis=1) == pytest.approx(stats.chi2(2).ppf(0.95))


def test_the_truth_and_the_measurements_go_on_their_own_axes(run, estimates, ax):
    lines = drawn(estimates.plot_track("east", "north", truth=run.states, ax=ax))
    np.testing.assert_array_equal(lines["estimate"], estimates.mean[:, [0, 2]])
    np.testing.assert_array_equal(lines["truth"], run.states[:, [0, 2]])
    alone = drawn(estimates.plot_track("east", "north", truth=run.states[:, [0, 2]]))
    np.testing.assert_array_equal(alone["truth"], lines["truth"])
    np.testing.assert_array_equal(lines["measured"], run.measurements[:, ::-1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "north")
    ax.clear()
    assert "measured" not in drawn(estimates.plot_track(0, 2, measurements=False, ax=ax))
    assert "measured" not in drawn(estimates.plot_track(0, 1, ax=ax))
    assert drawn(estimates.plot_track(measurements=[[1, 2]], ax=ax))["measured"].tolist() == [
        [1, 2]
    ]


def test_a_track_breaks_where_an_angle_wraps(estimates, ax):
    turning = np.angle(np.exp(0.5j * np.arange(21)))[:, None] * np.ones(3)
    line = drawn(replace(estimates, mean=turning, _angles=(1,)).plot_track(ax=ax))["estimate"]
    assert np.nanmax(np.abs(np.diff(line[:, 1]))) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": "east"}, "two different components"),
        ({"level": 95}, "level must be a probability"),
        ({"n_ellipses": -1}, "0 for none"),
        ({"truth": np.zeros((21, 4))}, "every component"),
        ({"measurements": True}, "does not read 'east' and 'up' directly"),
        ({"measurements": np.zeros(21)}, "two columns"),
    ],
)
def test_a_track_refuses_before_it_draws(estimates, ax, options, message):
    with pytest.raises(ValueError, match=message):
        estimates.plot_track(ax=ax, **options)
    assert not ax.has_data()
