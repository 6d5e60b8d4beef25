"""Forecasts of the signal and the measurement, tables of horizons, dates and planned inputs."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import branchfilter as bf
from models import all_estimators, forced, forced_law, nile_problem, relaxing, sampled, snapshot

NAMES = {"ids": lambda each: type(each).__name__}


def test_the_co2_series_is_predicted_as_by_statsmodels():
    series = co2.load_pandas().data["co2"]
    seasons = [{"period": 52.18, "harmonics": 2}]
    peer = UnobservedComponents(series.to_numpy(), "lltrend", freq_seasonal=seasons)
    mean, covariance = np.append(316.0, np.zeros(5)), np.diag([4, 1e-3, 4, 4, 1, 1])
    peer.ssm.initialize_known(mean, covariance)
    peer.ssm.tolerance = 0
    run, system = peer.filter([0.09, 0.01, 1e-7, 1e-4]), peer.ssm
    model = bf.catalog.linear(
        *(system[name] for name in ("transition", "state_cov", "design", "obs_cov")),
        mean,
        covariance,
    ).set_params(time_unit="week")
    online = bf.KalmanFilter(model)

    found, is_measured = online.estimate(series), series.notna().to_numpy()
    assert not is_measured.all()
    close = {"rtol": 0, "atol": 1e-8}
    np.testing.assert_allclose(found.predicted, run.forecasts.T, **close)
    np.testing.assert_allclose(found.predicted_std**2, run.forecasts_error_cov[0].T, **close)
    errors = np.where(is_measured, run.standardized_forecasts_error[0], np.nan)
    np.testing.assert_allclose(found.to_frame()["co2_residual"], errors, **close)

    dates = pd.date_range(series.index[-1], periods=53, freq="W-SAT")[1:]
    table = online.fit(series).forecast(dates, of="measurement", quantiles=[0.05, 0.95]).to_frame()
    wanted = run.get_forecast(52)
    assert list(table) == ["co2", "co2_std", "co2_q0.05", "co2_q0.95"]
    assert table.index.equals(dates)
    np.testing.assert_allclose(table["co2"], wanted.predicted_mean, **close)
    np.testing.assert_allclose(table.iloc[:, 2:], wanted.conf_int(alpha=0.1), **close)
    std = online.predict(dates, of="signal", return_std=True)[1][:, 0]
    np.testing.assert_allclose(std**2, wanted.var_pred_mean - 0.09, **close)


@pytest.mark.parametrize("kind", [bf.BranchingFilter, bf.EnsembleKalmanFilter])
def test_an_ensemble_predicts_the_nile_within_its_error(kind, seed):
    model, flow, peer = nile_problem()
    online, size = kind(model, dt=1, n_trajectories=16_000, random_state=seed), 16_000
    found, std = online.estimate(flow.to_numpy()), np.sqrt(peer.forecasts_error_cov[0].T)
    allowed = 5 * np.sqrt(16 / size * (1 - 15099 / std**2))  # from one trajectory in 16
    assert (np.abs(found.predicted - peer.forecasts.T) < allowed * std).all()
    assert (np.abs(found.predicted_std / std - 1) < allowed).all()
    errors = peer.standardized_forecasts_error.T
    assert (np.abs(found.residuals - errors) < allowed * np.hypot(1, errors)).all()
    ahead = online.fit(flow.to_numpy()).forecast(
        [1, 2, 3], of="measurement", quantiles=[0.05, 0.95]
    )
    wanted = peer.get_forecast(3)
    error = wanted.se_mean[:, None] / np.sqrt(size)
    assert (np.abs(ahead.mean - wanted.predicted_mean[:, None]) < 5 * error).all()
    assert (np.abs(ahead.std - wanted.se_mean[:, None]) < 5 * error).all()
    assert (np.abs(ahead.quantiles[..., 0] - wanted.conf_int(alpha=0.1)) < 5 * 2.2 * error).all()


@pytest.mark.parametrize("sensor", [bf.SampledSensor, bf.ContinuousSensor])
@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter, bf.EnsembleKalmanFilter])
def test_measurements_and_their_paths_have_the_joint_law(sensor, kind, seed):
    times = 1.3 + 0.25 * np.arange(1, 11)
    law = forced_law(sensor, times)
    z = law.draw(seed)[:6]
    errors, loadings, _ = law.whiten(law.z[:6], z)
    gains = law.z[6:, 1:] @ loadings.T
    mean = law.z[6:, 0] + gains @ errors
    covariance = law.z[6:, 1:] @ law.z[6:, 1:].T - gains @ gains.T
    std, is_exact = np.sqrt(covariance.diagonal()), kind is bf.KalmanFilter
    settings = {} if is_exact else {"n_trajectories": 20_000, "random_state": seed}
    online = kind(forced(sensor), **settings).fit(z, t=times[:6])
    chosen = np.array([3, 0, 2])  # out of order, and with a gap
    found = online.predict(0.25 * (chosen + 1), of="measurement", return_std=True)
    for each, wanted in zip(found, (mean, std), strict=True):
        assert np.abs((each[:, 0] - wanted[chosen]) / std[chosen]).max() < (
            1e-4 if is_exact else 0.05
        )
    paths = online.sample_paths([0.25, 0.5, 0.75, 1], 20_000, of="measurement", random_state=seed)
    assert np.abs((paths[..., 0].mean(axis=0) - mean) / std).max() < 0.05
    assert np.abs((np.cov(paths[..., 0].T) - covariance) / np.outer(std, std)).max() < 0.05


@pytest.mark.parametrize("approximation", ["second-order", "cubature"])
def test_a_curved_signal_keeps_its_curvature_without_the_noise(approximation):
    model = bf.Model(0, 0, stats.norm(1, 0.5), sampled(lambda x: x**2, 3.0))
    online = bf.KalmanFilter(approximation=approximation).fit(model)
    # Two cubature points miss the fourth moment, which adds 2 σ⁴.
    variance = 4 * 0.25 + 2 * 0.5**4 * (approximation == "second-order")
    for of, noise in (("signal", 0), ("measurement", 9)):
        found = online.forecast(1, of=of)
        np.testing.assert_allclose([*found.mean, *found.std**2], [1.25, variance + noise])


@pytest.mark.filterwarnings("ignore::branchfilter.AncestryWarning")  # 1 run in some hundreds does
@pytest.mark.slow
def test_forecasts_of_counts_cover_at_their_rate(seed):
    model, horizons, inside = bf.catalog.sir(), np.arange(1, 6), []
    for k in range(150):
        z = model.simulate(17, random_state=1000 * seed + k).measurements
        online = bf.BranchingFilter(model, n_trajectories=2000, random_state=k).fit(z[:12])
        found = online.forecast(horizons, of="measurement", quantiles=[0.05, 0.95])
        assert (found.quantiles % 1 == 0).all()
        low, high = found.quantiles[:, :, 0].T
        later = z[12:, 0]
        inside.append(
            [np.mean((low < later) & (later < high)), np.mean((low <= later) & (later <= high))]
        )
    # The ends are whole numbers, so the rate lies between the open and the closed interval's.
    (without_ends, with_ends), error = np.mean(inside, 0), np.std(inside, 0).max() / np.sqrt(150)
    assert without_ends - 3 * error < 0.9 < with_ends + 3 * error
    assert with_ends - without_ends < 0.1


@pytest.mark.parametrize(
    ("sample", "law", "is_compiled"),
    [
        (lambda x, rng: rng.poisson(x), stats.poisson(4), True),
        (lambda x: stats.nbinom(x[0], 0.4), stats.nbinom(4, 0.4), True),
        (lambda x: stats.gamma(x, loc=1, scale=2), stats.gamma(4, 1, 2), True),
        (lambda: stats.lognorm(0.3, scale=2), stats.lognorm(0.3, scale=2), True),
        (lambda x, normal, uniform: x + normal + 0 * uniform, stats.norm(4), True),
        (lambda x: stats.laplace(x, 2), stats.laplace(4, 2), True),
        (lambda x, random_state: random_state.laplace(x), stats.laplace(4), False),
    ],
)
def test_every_way_to_write_a_sample(sample, law, is_compiled, seed):
    model = bf.Model(0, 0, 4.0, bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2), sample=sample))
    online = bf.BranchingFilter(model, dt=1, random_state=seed).fit([4.0])
    with nullcontext() if is_compiled else pytest.warns(bf.SlowFunctionWarning, match="sample is"):
        found = online.forecast(1, of="measurement")
    points = law.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(found.cdf(points), law.cdf(points), atol=5 * 0.5 / 100)
    if is_compiled:
        assert abs(online.predicted_[0] - law.mean()) < 5 * law.std() / 100
    else:
        assert np.isnan(online.predicted_).all()


def test_heavy_tails_and_angles(seed):
    def ahead(**options):
        model = bf.Model(0, 0, stats.norm(3.1, 0.1), sampled(noise=0.2, **options))
        return bf.BranchingFilter(random_state=seed).fit(model).forecast(1, of="measurement")

    np.testing.assert_allclose(ahead(df=5).std, np.sqrt(0.01 + 0.04 * 5 / 3), rtol=0.01)
    assert ahead(df=2).std == np.inf
    assert np.isfinite(ahead(df=2).quantile([0.1, 0.9])).all()
    turned = ahead(angles=[0])
    wanted = stats.norm(3.1, np.sqrt(0.05)).ppf([0.1, 0.9])
    np.testing.assert_allclose(turned.quantile([0.1, 0.9])[:, 0], wanted, atol=0.02)


DATES = pd.date_range("2024-01-29", periods=3, tz="Europe/Paris")
DATED = pd.DataFrame({"flow": [1.0, 2.0, 0.5]}, DATES)


@pytest.mark.parametrize(
    ("horizon", "days"),
    [
        ("6h", 0.25),
        ("1 day 12h", 1.5),
        ("2 weeks", 14),
        ("1 month", 29),
        ("0.5 years 1 day", 183 - 1 / 24),
        ("2MS", 30),
        ("2ME", 60),
        ("2024-02-03", 3),
        (pd.Timestamp("2024-02-01 11:00", tz="UTC"), 1.5),
        (pd.DateOffset(months=1), 29),
        (pd.offsets.MonthBegin(), 1),
        (["48h", "6h"], [2, 0.25]),
        (pd.period_range("2024-02-02", periods=2, freq="D").to_timestamp(), [2, 3]),
        (pd.Series(DATES + pd.Timedelta("4D")), [2, 3, 4]),
    ],
)
def test_kinds_of_horizon(horizon, days):
    online = bf.KalmanFilter(relaxing(drift=1.0, time_unit="day")).fit(DATED)
    np.testing.assert_allclose(online.predict(horizon)[..., 0] - online.mean_, days)
    wanted = DATES[-1] + pd.to_timedelta(days, "D")
    assert np.all(abs(online.forecast(horizon).time - wanted) < pd.Timedelta("1us"))


@pytest.mark.parametrize("estimator", all_estimators(relaxing(time_unit="day")), **NAMES)
def test_a_table_agrees_with_predict_and_changes_nothing(estimator):
    before, horizons = snapshot(estimator.fit(DATED)), [2, 0.5, 2, 0]
    for of, name in (("state", "x0"), ("signal", "flow"), ("measurement", "flow")):
        table = estimator.forecast(horizons, of=of, quantiles=[0.5])
        mean, std = estimator.predict(horizons, of=of, return_std=True)
        np.testing.assert_allclose([table.mean, table.std], [mean, std], rtol=1e-12)
        assert list(table.to_frame()) == [name, f"{name}_std", f"{name}_q0.5"]
        assert (
            table.plot().get_ylabel() == estimator.plot_forecast("2D", of=of).get_ylabel() == name
        )
        assert "forecast" in repr(table)
        assert estimator.sample_paths(horizons, 3, of=of).shape == (3, 4, 1)
    np.testing.assert_allclose(estimator.predict(1, of="signal"), estimator.predict(1))
    assert snapshot(estimator) == before


def test_months_keep_to_their_ends():
    ends = pd.date_range("2024-01-31", periods=4, freq="ME")
    online = bf.KalmanFilter(relaxing(time_unit="day")).fit(pd.Series(0.0, ends[:2]))
    assert online.forecast(["1 month", "2 months"]).time.equals(ends[2:])


def pushed(**changes):
    sensor = sampled(lambda x, v: x + v)
    return bf.Model(lambda u: u, 1.0, 0.0, sensor, inputs=["u", "v"], time_unit="day", **changes)


def test_a_plan_of_inputs_is_followed():
    online = bf.KalmanFilter(pushed()).fit(DATED.assign(u=0.0, v=0.0))
    days = pd.date_range("2024-02-01", periods=6, tz=DATES.tz)
    plan = pd.DataFrame({"u": [1.0, 1, -3, 2, 5, 7], "v": 10.0 * np.arange(6)}, days)
    way = online.mean_[0] + plan["u"].cumsum().to_numpy()
    for inputs in (plan, {"u": plan["u"].to_numpy()[:5], "v": 40.0}):
        np.testing.assert_allclose(online.forecast(5, inputs=inputs).mean, way[4])
        np.testing.assert_allclose(online.predict(5, of="signal", inputs=inputs), way[4] + 40)
        line = online.plot_forecast(5, inputs=inputs).lines[0].get_ydata()
        np.testing.assert_allclose(line[::12], np.append(online.mean_, way[:5]))
    np.testing.assert_allclose(online.predict([4, 2], inputs=plan)[:, 0], way[[3, 1]])
    line = online.plot_forecast("6 days", of="measurement", inputs=plan).lines[0].get_ydata()
    np.testing.assert_allclose(line, way + plan["v"])
    with pytest.raises(ValueError, match=r"2 values on the way.*rows 1 apart would make 5\."):
        online.predict(5, inputs={"u": [1, 2]})
    with pytest.raises(ValueError, match="needs the input 'v'"):
        online.predict(1, of="measurement", inputs={"u": 1.0})


def test_paths_restart_accumulators_and_meet_events(seed):
    model = bf.Model(
        1.0, 0.0, [0.0, 0.0], sampled(), accumulators=[1], t0=0,
        events=bf.Events([1.5], lambda x: x + np.array([10, 0])),
    )  # fmt: skip
    for estimator in all_estimators(model, dt=1):
        paths = estimator.fit(model).sample_paths([1, 3, 4], 2, random_state=seed)
        np.testing.assert_allclose(paths, [[[1, 1], [13, 2], [14, 1]]] * 2)


@pytest.mark.parametrize(
    ("model", "call", "message"),
    [
        (relaxing(), lambda f: f.predict(1, of="z"), "of must be one of"),
        (relaxing(), lambda f: f.predict([[1.0]], of="signal"), r"estimate\(X\).predicted"),
        (relaxing(), lambda f: f.forecast(1, quantiles=[0.5]), "several horizons"),
        (relaxing(), lambda f: f.predict("2030-01-01"), "needs dates"),
        (relaxing(), lambda f: f.predict(pd.DateOffset(days=1)), "needs dates"),
        (relaxing(), lambda f: f.predict("6h"), "time_unit"),
        (relaxing(), lambda f: f.predict("soon"), "horizon must be a number"),
        (relaxing(), lambda f: f.sample_paths([1], 0), "n_paths"),
        (relaxing(t0=DATES[1], time_unit="h"), lambda f: f.predict(DATES[0]), "before"),
        (bf.catalog.double_well(), lambda f: f.predict(0, of="signal"), "above 0"),
        (bf.catalog.sir(), lambda f: f.predict(1, of="signal"), "is a LikelihoodSensor.*no signal"),
        (
            relaxing(sensor=bf.LikelihoodSensor(lambda x, z: -((z - x) ** 2))),
            lambda f: f.predict(1, of="measurement"),
            "sample=lambda",
        ),
        (
            relaxing(initial=9.0, sensor=sampled(np.log)),
            lambda f: f.predict(9, of="signal"),
            r"gave \[nan\] at horizon 9",
        ),
    ],
)
def test_refusals(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(bf.BranchingFilter(n_trajectories=500, random_state=0).fit(model))


@pytest.mark.parametrize(("count", "share"), [(10, 0.24), (40, 0.28)])
def test_paths_miss_crossings_unless_the_level_is_moved(count, share, seed):
    walk, size, h = bf.KalmanFilter().fit(bf.Model(0.0, 1.0, 0.0, sampled())), 50_000, 1 / count
    highest = walk.sample_paths(h * np.arange(1, count + 1), size, random_state=seed).max(axis=1)
    exact, error = 2 * stats.norm.sf(1), 4 * np.sqrt(0.25 / size)  # by the reflection principle
    assert abs((highest > 1).mean() - share) < error + 0.005  # the manual gives two digits
    assert abs((highest > 1 - 0.583 * np.sqrt(h)).mean() - exact) < error + 0.1 * (exact - share)
