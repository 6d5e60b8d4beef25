"""Posterior and Estimates."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from models import relaxing


@pytest.fixture
def posterior(seed):
    """Exactly N(1, 1/2) by N(5, 4), from unequal weights."""
    sensor = bf.SampledSensor(lambda x: x[0], 1.0)
    model = bf.Model(0, 1, stats.norm([0, 5], [1, 2]), sensor, state_names=["a", "b"])
    return (
        bf.BranchingFilter(model, dt=1, n_trajectories=50_000, random_state=seed)
        .fit([2.0])
        .posterior_
    )


EXACT = stats.norm([1, 5], [0.5**0.5, 2])
SECOND = stats.norm(5, 2)


def test_quantiles_and_cdf(posterior):
    levels = np.array([0.05, 0.5, 0.9])
    np.testing.assert_allclose(EXACT.cdf(posterior.quantile(levels)).T, [levels] * 2, atol=0.015)
    np.testing.assert_allclose(posterior.cdf(posterior.quantile(0.3)), [0.3, 0.3], atol=1e-3)
    np.testing.assert_allclose(posterior.cdf([3, 4, 9], "b"), SECOND.cdf([3, 4, 9]), atol=0.015)
    assert posterior.cdf([-np.inf, np.inf]).tolist() == [0, 1]


def test_histogram_and_density(posterior):
    heights, edges = posterior.histogram(12, "b", (-1, 11))
    np.testing.assert_allclose(heights, np.diff(SECOND.cdf(edges)), atol=0.015)
    heights, edges = posterior.histogram(component=0)
    assert heights @ np.diff(edges) == pytest.approx(1)
    np.testing.assert_allclose(posterior.density([1, 5, 8], 1), SECOND.pdf([1, 5, 8]), atol=0.015)
    with pytest.raises(ValueError, match=r"component must be.*\['a', 'b'\]"):
        posterior.density(0.0)


def test_mode_sample_and_probability(posterior, seed):
    assert np.all(np.abs(posterior.mode() - EXACT.mean()) < 0.4 * EXACT.std())
    draws = posterior.sample(2000, random_state=seed)
    assert stats.kstest(draws[:, 0], stats.norm(1, 0.5**0.5).cdf).pvalue > 1e-4
    both = posterior.probability(lambda x: x[0] > 1 and x[1] < 7)
    assert both == pytest.approx(0.5 * SECOND.cdf(7), abs=0.015)
    with pytest.raises(ValueError, match="one True or False"):
        posterior.probability(lambda x: x > 0)


@pytest.mark.slow
def test_two_narrow_peaks_stay_narrow(seed):
    peaks = stats.Mixture(
        [stats.Normal(mu=-3, sigma=0.1), stats.Normal(mu=3, sigma=0.3)], weights=[0.4, 0.6]
    )
    posterior = bf.BranchingFilter(random_state=seed).fit(relaxing(initial=peaks)).posterior_
    np.testing.assert_allclose(posterior.density([-3, 0, 3]), peaks.pdf([-3, 0, 3]), atol=0.25)
    assert posterior.mode() == pytest.approx([-3], abs=0.03)


def test_a_known_state_has_a_mode_and_no_density():
    posterior = bf.BranchingFilter().fit(relaxing(initial=0.3)).posterior_
    assert posterior.mode() == pytest.approx([0.3])
    with pytest.raises(ValueError, match="known exactly"):
        posterior.density(0.3)


def test_estimates_as_a_table_and_a_plot(seed):
    online = bf.BranchingFilter(relaxing(state_names=["level"]), dt=2, random_state=seed)
    estimates = online.estimate([1.0, np.nan, 0.5], quantiles=[0.1, 0.9])
    wanted = stats.norm.ppf([0.1, 0.9], estimates.mean, estimates.std)
    np.testing.assert_allclose(estimates.quantiles[..., 0], wanted, atol=0.08)
    frame = estimates.to_frame()
    assert frame.index.tolist() == [0, 2, 4]
    assert list(frame)[:4] == ["level", "level_std", "level_q0.1", "level_q0.9"]
    assert frame["log_likelihood"].iloc[1] == 0
    assert frame["log_likelihood"].sum() == pytest.approx(estimates.log_likelihood)
    ax = estimates.plot("level")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), estimates.mean[:, 0])
    assert "80% band" in [text.get_text() for text in ax.get_legend().get_texts()]
    plt.close(ax.figure)
