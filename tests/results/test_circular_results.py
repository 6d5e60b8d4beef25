"""Posteriors and plots of angles."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from ensembles import posterior_of
from scipy import stats

import branchfilter as bf
from branchfilter.model.state_space import StateSpace
from branchfilter.results.gaussian import GaussianPosterior
from models import relaxing

CENTRE, PI = 3.0, np.pi
ORDERS = np.arange(1, 60)


def density(x, std):
    """A wrapped normal, by its Fourier series."""
    waves = np.cos(np.multiply.outer(x - CENTRE, ORDERS))
    return (1 + 2 * waves @ np.exp(-((ORDERS * std) ** 2) / 2)) / (2 * PI)


def integral(x, std):
    waves = np.sin(np.multiply.outer(x - CENTRE, ORDERS)) / ORDERS
    return 0.5 + (x - CENTRE + 2 * waves @ np.exp(-((ORDERS * std) ** 2) / 2)) / (2 * PI)


def gaussian(std):
    space = StateSpace.of(1, None, [0], None)
    return GaussianPosterior(0.0, np.array([CENTRE + 4 * PI]), np.array([[std**2]]), space)


def ensemble(std):
    distances = std * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    return posterior_of(CENTRE + np.angle(np.exp(1j * distances)), angles=[0])


@pytest.mark.parametrize("std", [0.3, 1.8])
@pytest.mark.parametrize(("make", "error"), [(gaussian, 1e-9), (ensemble, 0.01)])
def test_a_heading_across_the_cut(make, error, std, seed):
    posterior, x = make(std), CENTRE + np.linspace(-3.14, 3.14, 41)
    assert posterior.mean == pytest.approx([CENTRE])
    for turn in (0, -2 * PI, 6 * PI):
        assert posterior.density(x + turn) == pytest.approx(density(x, std), abs=error)
        assert posterior.cdf(x + turn) == pytest.approx(integral(x, std), abs=error)
    assert posterior.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    levels = np.array([0, 0.01, 0.5, 0.9, 1])
    quantiles = posterior.quantile(levels)[:, 0]
    assert integral(quantiles, std) == pytest.approx(levels, abs=error)
    assert posterior.cdf(quantiles) == pytest.approx(levels, abs=error)

    heights, edges = posterior.histogram(8, range=(-PI, PI))
    assert heights * PI / 4 == pytest.approx(np.diff(integral(edges, std)), abs=error)
    heights, edges = posterior.histogram()
    assert heights @ np.diff(edges) == pytest.approx(1)

    assert posterior.mode() == pytest.approx([CENTRE], abs=0.05)
    negative = integral(0.0, std) - integral(-PI, std)
    assert posterior.probability(lambda x: -PI <= x[0] < 0) == pytest.approx(negative, abs=1e-3)
    draws = posterior.sample(2000, random_state=seed)
    assert np.abs(draws).max() <= PI
    assert np.mean(draws < 0) == pytest.approx(negative, abs=0.055)


def test_a_peak_opposite_the_mean_is_not_cut_in_two(seed):
    rng = np.random.default_rng(seed)
    heading = np.append(rng.normal(0, 0.8, 2100), rng.normal(PI, 0.2, 900))
    points = np.column_stack([2 + np.angle(np.exp(1j * heading)), rng.normal(size=3000)])
    posterior = posterior_of(points, angles=[0])
    assert posterior.mode()[0] == pytest.approx(2 - PI, abs=0.12)
    peak = posterior.density(2 - PI + np.array([-1e-9, 1e-9]), 0)
    assert peak == pytest.approx([0.3 * stats.norm.pdf(0, 0, 0.2)] * 2, rel=0.2)


@pytest.mark.parametrize("t", [np.arange(20.0), pd.date_range("2024", periods=20)])
def test_no_line_crosses_the_picture_where_an_angle_wraps(t):
    turning = np.arange(20.0)[:, None]
    estimates = bf.KalmanFilter(relaxing(time_unit="day")).estimate(turning, t=t)
    estimates = replace(estimates, mean=np.angle(np.exp(1j * turning)), _angles=(0,))
    figure, axes = plt.subplots(2)
    for line in estimates.plot(truth=turning, measurements=False, ax=axes[0]).lines:
        steps = np.diff(line.get_ydata())
        assert steps[~np.isnan(steps)] == pytest.approx(np.ones(19 + 3))
    shades = estimates.plot_density(ax=axes[1]).collections[0].get_array()
    assert np.asarray(shades).mean(axis=0) * 2 * PI == pytest.approx(np.ones(20), abs=0.01)
    plt.close(figure)
