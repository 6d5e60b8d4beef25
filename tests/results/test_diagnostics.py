"""pit, summary and the plots."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import branchfilter as bf
from models import double_well, plane, ragged_data, relaxing


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "dt", "settings"),
    [
        (double_well(), 0.05, {}),
        (double_well(), 0.01, {"method": "grid"}),
        (double_well(), 0.01, {"method": "thinning"}),
        (relaxing(sensor=bf.SampledSensor(lambda x: x, 0.5, df=3)), 1.0, {}),
        (relaxing(sensor=bf.SampledSensor(lambda x: x / 2 + 3, 0.3, angles=[0])), 1.0, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
def test_pit_is_uniform_under_the_true_model(model, dt, settings, seed):
    z = model.simulate(1500, dt=dt, random_state=seed).measurements
    pit = (
        bf.BranchingFilter(model, dt=dt, n_trajectories=4000, random_state=seed, **settings)
        .estimate(z)
        .pit
    )
    assert stats.kstest(pit[:, 0], "uniform").pvalue > 1e-4


def test_pit_by_its_definition_and_with_holes(seed):
    found = bf.KalmanFilter(relaxing(), dt=1).estimate([2.0]).pit
    assert found[0] == pytest.approx(stats.norm.cdf(2, 1, 2**0.5))
    times, z = ragged_data(plane(), 60, seed)
    exact = bf.KalmanSmoother(plane()).estimate(z, t=times).pit
    np.testing.assert_array_equal(np.isnan(exact), np.isnan(z))
    sampled = bf.BranchingFilter(plane(), random_state=seed).estimate(z, t=times).pit
    np.testing.assert_allclose(sampled, exact, atol=0.1)


def summary(estimator, z):
    return " ".join(estimator.estimate(z).summary().split())


@pytest.mark.filterwarnings("ignore::branchfilter.CollapseWarning")
@pytest.mark.parametrize(
    "estimator",
    [bf.KalmanFilter(dt=0.2), bf.BranchingFilter(dt=0.2, random_state=0)],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize(
    ("noise", "verdict"),
    [(1, "The model fits"), (3, "does not fit.*too high"), (1 / 3, "does not fit.*too low")],
)
def test_summary_flags_a_noise_that_is_three_times_wrong(estimator, noise, verdict, seed):
    z = relaxing().simulate(100, dt=0.2, random_state=seed).measurements
    estimator.set_params(model=relaxing(sensor=bf.SampledSensor(lambda x: x, noise)))
    assert pd.Series(summary(estimator, z)).str.contains(verdict)[0]


def verdict_on(errors):
    """Return the summary of a model whose prediction errors are the measurements themselves."""
    return summary(bf.KalmanFilter(relaxing(drift=0, diffusion=0, initial=0.0), dt=1), errors)


@pytest.mark.parametrize(
    ("memory", "advice"), [(0.6, "follows the data too slowly"), (-0.6, "chases the noise")]
)
def test_summary_reads_the_sign_of_the_errors_memory(memory, advice, seed):
    shocks = np.random.default_rng(seed).normal(0, np.sqrt(1 - memory**2), 2000)
    text = verdict_on(signal.lfilter([1], [1, -memory], shocks))
    found = re.search(rf"from row to row \(([+-][\d.]+)\), so the filter {advice}", text)
    assert found, text
    assert float(found[1]) == pytest.approx(memory, abs=5 * np.sqrt((1 - memory**2) / 2000))


@pytest.mark.parametrize(
    ("sigma", "advice"), [(0.1, "follows the data too slowly"), (10, "chases the noise")]
)
def test_summary_tells_a_sluggish_filter_from_a_nervous_one(sigma, advice, seed):
    z = bf.catalog.local_level(sigma=1).simulate(1000, dt=1, random_state=seed).measurements
    assert advice in summary(bf.KalmanFilter(bf.catalog.local_level(sigma=sigma), dt=1), z)


@pytest.mark.parametrize(("shift", "side"), [(0.5, "high"), (-0.5, "low")])
def test_summary_reads_the_sign_of_a_bias(shift, side, seed):
    errors = np.random.default_rng(seed).normal(shift, 1, 500)
    assert f"measurements run {side}" in verdict_on(errors)


def test_summary_on_the_ensemble_and_on_what_it_cannot_judge():
    model = bf.catalog.stochastic_volatility()
    z = model.simulate(50, dt=1, random_state=0).measurements
    online = bf.BranchingFilter(model, dt=1, random_state=0)
    assert "large enough" in summary(online, z)
    assert "cannot be judged" in summary(online, z)
    # Row 27 is unlikely enough to lose so small an ensemble, which is another verdict.
    assert "too small" in summary(online.set_params(n_trajectories=50), z[:25])
    assert "biased: measurements run high" in summary(bf.KalmanFilter(relaxing(), dt=3), z + 2)


@pytest.mark.parametrize(
    "t", [np.arange(30.0), pd.date_range("2024", periods=30), pd.timedelta_range(0, periods=30)]
)
@pytest.mark.parametrize(
    "estimator",
    [bf.KalmanFilter(), bf.BranchingFilter(random_state=0)],
    ids=lambda each: type(each).__name__,
)
def test_plots_take_and_return_axes(estimator, t):
    model = relaxing(time_unit="day")
    run = model.simulate(t=t, random_state=0)
    estimates = estimator.fit(model).estimate(
        run.measurements, t=t, quantiles=np.linspace(0.01, 0.99, 50)
    )
    figure, axes = plt.subplots(5)
    assert estimates.plot(truth=run.states, ax=axes[0]) is axes[0]
    assert estimator.fit(run.measurements, t=t).plot_forecast(5, ax=axes[0]) is axes[0]
    drawn = {line.get_label().partition(":")[0]: line.get_ydata() for line in axes[0].lines}
    np.testing.assert_array_equal(
        [drawn["measured"], drawn["truth"]], [run.measurements[:, 0], run.states[:, 0]]
    )
    assert drawn["forecast"][-1] == pytest.approx(estimator.predict(5)[0], abs=0.05)
    assert estimates.plot_density(ax=axes[1]) is axes[1]
    peak = axes[1].collections[0].get_array()[:, -1].max()
    assert peak == pytest.approx(stats.norm.pdf(0, 0, estimates.std[-1, 0]), rel=0.15)
    assert estimates.plot_health(axes=axes[2:])[1] is axes[3]
    np.testing.assert_array_equal(axes[3].lines[0].get_ydata(), estimates.pit[:, 0])
    figure.canvas.draw()


def test_an_ensembles_density_plot_asks_for_quantiles():
    with pytest.raises(ValueError, match="quantiles="):
        bf.BranchingFilter(relaxing(), dt=1).estimate([0.0, 1.0]).plot_density()


@pytest.mark.parametrize("noise", [0.1, 0.01])
def test_summary_does_not_blame_the_model_for_a_sharp_sensor(noise, seed):
    model = bf.catalog.local_level(noise=noise)
    z = model.simulate(1000, dt=1, random_state=seed).measurements
    assert "The model fits" in summary(
        bf.BranchingFilter(model, dt=1, n_trajectories=2000, random_state=seed), z
    )
