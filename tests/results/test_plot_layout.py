"""What the pictures show, and that nothing in them is hidden or cut off."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import branchfilter as bf
from branchfilter.results.legends import legend_above_data
from models import plane, relaxing

Z = np.sin(np.arange(40.0))


def new_axes(n=1, size=(6.4, 4.8)):
    return Figure(size, layout="constrained").subplots(n)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def legend_foot(ax):
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x0 <= box.x0 < box.x1 <= ax.bbox.x1
    return ax.transData.inverted().transform(box.p0)[1]


@pytest.fixture(scope="module")
def estimates():
    return bf.KalmanFilter(relaxing(), dt=1).estimate(Z)


@pytest.mark.parametrize("size", [(6.4, 4.8), (3, 2.5)])
def test_the_legend_lies_above_the_data_however_often_it_is_drawn(estimates, size):
    ax = estimates.plot(truth=Z, ax=new_axes(size=size))
    assert legend_foot(ax) > (estimates.mean + 1.96 * estimates.std).max()
    top = ax.get_ylim()[1]
    for _ in range(5):
        legend_above_data(ax)
    assert ax.get_ylim()[1] < 1.05 * top
    estimates.plot(truth=Z, label="again", ax=ax)
    assert legend_of(ax).count("truth") == legend_of(ax).count("measured") == 1
    ax.plot([0], [50])
    assert ax.get_ylim()[1] > 50


def test_the_callers_own_limits_are_kept(estimates):
    ax = new_axes()
    ax.set_ylim(-1, 0.5)
    assert estimates.plot(ax=ax).get_ylim() == (-1, 0.5)


@pytest.mark.parametrize(
    "t",
    [
        pd.date_range("2024-01-01", periods=40, freq="3D"),
        pd.date_range("2024-01-01", periods=40, freq="h", tz="Asia/Tokyo"),
        pd.period_range("2024-01", periods=40, freq="M"),
        pd.to_timedelta(np.arange(40), "h"),
    ],
    ids=["dates", "zone", "periods", "durations"],
)
@pytest.mark.slow
def test_times_on_an_axis_do_not_overlap(t):
    found = bf.compare([bf.KalmanFilter(relaxing(time_unit="day"))], Z, Z, t=t)
    (estimates,) = found.estimates["KalmanFilter"]
    axes = new_axes(6, (6.4, 12))
    found.plot(ax=axes[0])
    estimates.plot(ax=axes[1])
    estimates.plot_density(ax=axes[2])
    estimates.plot_health(axes=axes[3:])
    axes[0].figure.draw_without_rendering()
    for ax in axes:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert axes[0].get_xlim() == pytest.approx(axes[1].get_xlim())
    if getattr(t, "tz", None):
        assert axes[1].xaxis.get_major_formatter().format_data_short(19723.0).endswith("09:00:00")


def test_a_comparison_has_bars_side_by_side():
    run = plane().simulate(60, dt=0.5, random_state=0)
    table = bf.compare([bf.KalmanFilter(plane()), bf.KalmanSmoother(plane())], run)
    ax = table.plot(2, ax=new_axes())
    left, right = (np.array(bars.get_segments()) for bars in ax.collections)
    assert ((right - left)[:, 0, 0] > 0.1).all()
    for bars, (own,) in zip([left, right], table.estimates.values(), strict=True):
        rows = np.rint(bars[:, 0, 0] / 0.5).astype(int)
        wanted = own.mean[rows, 2:3] + own.std[rows, 2:3] * [-1.96, 1.96]
        np.testing.assert_allclose(bars[:, :, 1], wanted)
    assert legend_foot(ax) > max(left[..., 1].max(), run.states[:, 2].max())
    with pytest.raises(IndexError, match="from 0 to 0"):
        table.plot(series=1)


def test_the_density_holds_all_of_a_brief_peak_but_not_of_a_wide_prior(estimates):
    mean, std = np.zeros((40, 1)), np.ones((40, 1, 1))
    mean[20], std[0], std[5] = 30, 1000, 0.7
    ax = replace(estimates, mean=mean, covariance=std**2).plot_density(ax=new_axes())
    assert -10 < ax.get_ylim()[0] < -3
    assert 33 < ax.get_ylim()[1] < 40
    assert ax.collections[0].norm.vmax == ax.collections[0].get_array().max()


def test_kalman_health_shows_the_log_likelihood_of_measured_rows():
    estimates = bf.KalmanFilter(relaxing(), dt=1).estimate([0.5, np.nan, 2.0])
    first, _, _ = estimates.plot_health(axes=new_axes(3))
    terms = estimates.log_likelihood_terms
    np.testing.assert_array_equal(first.lines[0].get_ydata(), [terms[0], np.nan, terms[2]])
    with pytest.raises(ValueError, match="three matplotlib Axes"):
        estimates.plot_health(axes=new_axes(2))


def test_health_without_pit_leaves_no_axes_empty():
    model = relaxing(sensor=bf.LikelihoodSensor(lambda x, z: stats.norm.logpdf(z, x)))
    estimates = bf.BranchingFilter(model, dt=1, n_trajectories=500, random_state=0).estimate(Z)
    sizes, terms, histogram = estimates.plot_health(axes=new_axes(3))
    assert legend_foot(sizes) > 500
    np.testing.assert_array_equal(terms.lines[0].get_ydata(), estimates.log_likelihood_terms)
    assert histogram.dataLim.x0 == estimates.log_likelihood_terms.min()


@pytest.mark.parametrize(("m", "n_outlines"), [(2, 2), (9, 1)])
def test_health_names_a_few_components_and_pools_many(m, n_outlines):
    sensor = bf.SampledSensor(lambda x: x * np.ones(m), 1.0, names=list("abcdefghi"[:m]))
    estimates = bf.KalmanFilter(relaxing(sensor=sensor), dt=1).estimate(np.outer(Z, np.ones(m)))
    histogram = estimates.plot_health(axes=new_axes(3))[2]
    assert len(histogram.patches) == n_outlines
    assert legend_of(histogram)[:-1] == (["a", "b"] if m == 2 else [])


@pytest.mark.parametrize("n_rows", [1, 5])
@pytest.mark.parametrize("measurements", [None, True])
@pytest.mark.slow
def test_rows_without_any_measurement_are_drawn(n_rows, measurements):
    model = bf.catalog.constant_velocity()
    blank = bf.KalmanFilter(model, dt=1).estimate(np.full((n_rows, 2), np.nan))
    axes = new_axes(6, (6, 12))
    assert legend_of(blank.plot(measurements=measurements, ax=axes[0])) == ["estimate", "±1.96 sd"]
    assert axes[0].get_ylim()[0] < -1.96 * blank.std[-1, 0]
    blank.plot_track("x", "y", measurements=measurements, ax=axes[1])
    assert legend_of(axes[1]) == ["estimate", "95% region"]
    blank.plot_density(ax=axes[2])
    blank.plot_health(axes=axes[3:])
    axes[0].figure.draw_without_rendering()


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_the_legend_clears_the_callers_own_drawing(estimates, scale):
    ax = new_axes()
    ax.set_yscale(scale)
    ax.axvline(3)
    ax.axvspan(5, 9)
    ax.fill_between([10, 12], 0, 1, transform=ax.get_xaxis_transform())
    ax.scatter([], [])
    ax.scatter([1], [30])
    raised = replace(estimates, mean=estimates.mean + 10)
    assert 30 < legend_foot(raised.plot(measurements=False, ax=ax)) < 36
