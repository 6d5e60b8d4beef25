"""MaximumLikelihood with arrays, groups, starts on the wrong scale and iterated filtering."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats
from statsmodels.regression.linear_model import OLS
from statsmodels.tools.numdiff import approx_hess

import branchfilter as bf
from branchfilter.tools.parallel import Jobs
from branchfilter.tools.parameters import problem
from branchfilter.tools.parameters.coordinates import Coordinates
from branchfilter.tools.parameters.groups import Series
from branchfilter.tools.parameters.iterated import IteratedFilter
from branchfilter.tools.parameters.peak import Peak
from branchfilter.tools.parameters.plateaus import off_plateaus
from branchfilter.tools.parameters.scoring import Evaluation
from branchfilter.tools.parameters.surface import Surface
from models import LEVELS, constant_level, nile_problem

FREE, POSITIVE = (None, None), (0, None)


def regression(n_rows, n_columns):
    """Return a filter whose signal is b @ u, its inputs and measurements, and least squares."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(n_rows, n_columns)) * np.logspace(-2, 2, n_columns)
    z = u @ rng.normal(size=n_columns) + 3 * rng.normal(size=n_rows)
    names = [f"u{k}" for k in range(n_columns)]
    model = bf.Model(
        0.0,
        0.0,
        [0.0],
        bf.SampledSensor(lambda x, b, u: x[0] + b @ u, lambda noise: noise),
        params={"b": np.zeros(n_columns), "noise": 1.0},
        inputs={"u": names},
    )
    return bf.KalmanFilter(model, dt=1.0), pd.DataFrame(u, columns=names).assign(z=z), OLS(z, u)


@pytest.mark.slow
def test_twenty_unknowns_and_their_report():
    online, table, least_squares = regression(200, 19)
    wanted = least_squares.fit()
    errors = wanted.bse * np.sqrt(181 / 200)
    search = bf.MaximumLikelihood(online, {"b": FREE, "noise": POSITIVE}).fit(table)
    assert (np.abs(search.best_params_["b"] - wanted.params) < 0.01 * errors).all()
    np.testing.assert_allclose(search.standard_errors_["b"], errors, rtol=0.01)
    low, high = search.intervals_["b"]
    np.testing.assert_allclose(high - low, 2 * 1.96 * errors, rtol=0.01)
    # statsmodels does not count the noise as a parameter.
    assert search.aic_ == pytest.approx(wanted.aic + 2, abs=1e-3)
    assert search.bic_ == pytest.approx(wanted.bic + np.log(200), abs=1e-3)
    lines = search.summary().splitlines()
    assert "20 unknowns, from 200 measured rows" in lines[0]
    assert lines[20].split()[0] == "b[18]"
    assert float(lines[20].split()[1]) == pytest.approx(wanted.params[18], rel=1e-3)
    assert f"AIC {search.aic_:.2f}" in lines[-1]
    assert f"log-likelihood {wanted.llf:.2f}" in repr(search)
    assert pickle.loads(pickle.dumps(search)).summary() == search.summary()


def test_the_rows_gradients_give_the_errors_of_very_many_unknowns(monkeypatch):
    monkeypatch.setattr(problem, "MOST_FOR_CURVATURE", 5)
    online, table, least_squares = regression(800, 6)
    wanted = least_squares.fit()
    search = bf.MaximumLikelihood(online, {"b": FREE, "noise": POSITIVE}).fit(table)
    assert search.converged_
    assert search.log_likelihood_ == pytest.approx(wanted.llf, abs=0.01)
    # A sum of K squared gradients has a relative sd of √(8 / K), and its root half of that.
    np.testing.assert_allclose(search.standard_errors_["b"], wanted.bse, rtol=2 * (8 / 800) ** 0.5)


def test_an_unknown_that_rests_on_one_row(seed, monkeypatch):
    """Its squared gradient there overstates the curvature, so the top always seems near."""
    monkeypatch.setattr(problem, "MOST_FOR_CURVATURE", 1)
    counts = np.random.default_rng(0).poisson(np.where(np.arange(60) == 30, 400, 20))

    def density(x, z, t, usual, holiday):
        return stats.poisson.logpmf(z, np.exp(usual + holiday * (t == 30) + x[0]))

    model = bf.DiscreteModel(
        lambda rng: rng.normal(0, 0.01, 1),
        [0.0],
        bf.LikelihoodSensor(density),
        params={"usual": 0.0, "holiday": 0.0},
    )
    online = bf.BranchingFilter(model, n_trajectories=100, sampling="random", random_state=seed)
    search = bf.MaximumLikelihood(online, dict.fromkeys(model.params, FREE), method="scoring")
    wanted = np.log(counts[30] / np.delete(counts, 30).mean())
    assert search.fit(counts).best_params_["holiday"] == pytest.approx(wanted, abs=400**-0.5)
    assert "from the rows' slopes" in search.summary()


def test_fewer_rows_than_unknowns():
    z = np.random.default_rng(0).normal(3.0 * np.arange(12), 1, (3, 12))
    sensor = bf.SampledSensor(lambda x, means: x[0] + means, 1.0)
    model = bf.Model(0.0, 0.0, [0.0], sensor, params={"means": np.zeros(12)})
    search = bf.MaximumLikelihood(bf.KalmanFilter(model, dt=1.0), {"means": FREE}).fit(z)
    np.testing.assert_allclose(search.best_params_["means"], z.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(search.standard_errors_["means"], 3**-0.5, rtol=0.01)


@pytest.mark.parametrize(("n_rows", "distance"), [(1, 30.0), (3, 3.0), (3, 300.0)])
def test_few_rows_and_correlated_unknowns_take_few_trials(n_rows, distance, seed, monkeypatch):
    rng, trials, terms = np.random.default_rng(seed), [], Surface.terms
    monkeypatch.setattr(Surface, "terms", lambda *given: trials.append(1) or terms(*given))
    design = rng.normal(size=(12, 8)) + 3 * rng.normal(size=(12, 1))
    z = rng.normal(design @ (distance * np.arange(8)), 1, (n_rows, 12))
    sensor = bf.SampledSensor(lambda x, b: x[0] + design @ b, 1.0)
    model = bf.Model(0.0, 0.0, [0.0], sensor, params={"b": np.zeros(8)})
    search = bf.MaximumLikelihood(bf.KalmanFilter(model, dt=1.0), {"b": FREE}).fit(z)
    wanted = np.linalg.lstsq(design, z.mean(axis=0))[0]
    np.testing.assert_allclose(search.best_params_["b"], wanted, atol=1e-3)
    assert len(trials) < 2000


def test_loadings_that_start_on_a_saddle():
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[5, 2], [2, 2]], 100)
    model = bf.DiscreteModel(
        lambda rng: rng.normal(size=1),
        stats.norm(),
        bf.SampledSensor(lambda x, loadings: loadings * x[0], 1.0),
        params={"loadings": np.zeros(2)},
    )
    search = bf.MaximumLikelihood(bf.KalmanFilter(model), {"loadings": FREE}).fit(z)
    variances, axes = np.linalg.eigh(z.T @ z / 100)
    wanted = np.abs(axes[:, 1]) * np.sqrt(variances[1] - 1)
    np.testing.assert_allclose(np.abs(search.best_params_["loadings"]), wanted, rtol=1e-3)


def test_a_whole_covariance_is_refused_with_the_cure():
    model = bf.DiscreteModel(
        lambda x, rng, Q: x + rng.multivariate_normal([0, 0], Q),
        [0.0, 0.0],
        bf.SampledSensor(lambda x: x, 1.0),
        params={"Q": np.eye(2)},
    )
    with pytest.raises(ValueError, match=r"Q\[0, 1\] cannot change by itself.*Cholesky"):
        bf.MaximumLikelihood(bf.KalmanFilter(model), {"Q": FREE}).fit(np.ones((5, 2)))


@pytest.mark.parametrize("units", [1, 1e6, 1e8])
def test_data_in_other_units(units):
    flow = np.ravel(nile_problem()[1])
    fits = [
        bf.MaximumLikelihood(
            bf.KalmanFilter(
                bf.catalog.local_level(sigma=sd, noise=sd, initial=stats.norm(1e3 * c, 300 * c)),
                dt=1.0,
            ),
            {"sigma": POSITIVE, "noise": POSITIVE},
        ).fit(flow * c)
        for sd, c in [(100.0, 1), (0.03, units)]
    ]
    assert fits[1].log_likelihood_ + 100 * np.log(units) == pytest.approx(
        fits[0].log_likelihood_, abs=1e-4
    )


def test_equal_bounds_hold_an_entry():
    online, table, _ = regression(60, 3)
    bounds = {"b": ([None, 0, None], [None, 0, None]), "noise": POSITIVE}
    search = bf.MaximumLikelihood(online, bounds).fit(table)
    wanted = OLS(table["z"], table[["u0", "u2"]]).fit()
    np.testing.assert_allclose(search.best_params_["b"], np.insert(wanted.params, 1, 0), rtol=1e-3)
    assert search.standard_errors_["b"][1] == 0
    assert search.aic_ == pytest.approx(wanted.aic + 2, abs=1e-3)


@pytest.mark.parametrize("start", [(0, 1), (1e9, 1e-6), (1e-9, 1e12)])
def test_a_start_on_the_wrong_scale(start):
    z = 2e4 + 1e4 * np.random.default_rng(0).normal(size=100)
    online = constant_level(level=float(start[0]), noise=float(start[1]))
    search = bf.MaximumLikelihood(online, {"level": FREE, "noise": POSITIVE}).fit(z)
    assert search.best_params_ == pytest.approx({"level": z.mean(), "noise": z.std()}, rel=1e-3)
    assert search.standard_errors_ == pytest.approx(
        {"level": z.std() / 10, "noise": z.std() / 200**0.5}, rel=0.01
    )


@pytest.mark.parametrize("start", [(1e-3, 1e4), (1e4, 1e-3)])
@pytest.mark.parametrize("size", [None, 1000])
def test_a_start_where_one_noise_does_not_matter(start, size, seed):
    model, flow, reference = nile_problem()
    model.set_params(sigma=start[0], noise=start[1])
    online = bf.KalmanFilter(model)
    if size:
        online = bf.BranchingFilter(model, n_trajectories=size, random_state=seed)
    search = bf.MaximumLikelihood(online, {"sigma": POSITIVE, "noise": POSITIVE}).fit(flow)
    sigma, noise = search.best_params_.values()
    found, best = (
        reference.model.loglikeobs(each).sum() for each in ([noise**2, sigma**2], [15099, 1469.1])
    )
    assert found > best - (0.2 if size else 1e-4)


def test_a_rise_beyond_a_plateau_that_dwarfs_the_tolerance():
    terms = lambda point: np.where(point > 5, 1e25, 0.0)
    peak = Peak(np.zeros(1), np.eye(1), np.ones(1))
    assert off_plateaus(terms, peak, np.array([True]), Evaluation.at(terms, peak.centre)) > 5


def test_an_ensembles_fit_of_a_noise_that_the_data_do_not_have(seed):
    z = np.sin(np.arange(12) / 2)
    sensor = bf.SampledSensor(lambda x: x, lambda noise: noise)
    step = lambda x, rng: x + rng.normal(0, 0.3)
    model = bf.DiscreteModel(step, stats.norm(), sensor, dt=0.25, params={"noise": 0.5})
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=500, random_state=seed)
    with pytest.warns(bf.ConvergenceWarning, match="bound"):
        search = bf.MaximumLikelihood(online, {"noise": POSITIVE}).fit(z)
    wanted = stats.norm.logpdf(z[0]) + stats.norm.logpdf(np.diff(z), 0, 0.6).sum()
    assert search.log_likelihood_ == pytest.approx(wanted, abs=0.2)
    with pytest.raises(ValueError, match="n_points must be a whole number"):
        search.plot_profile("noise", n_points=0)


def decay(rate=1.0, start=0.0, dose=0.0, **changes):
    """A noisy decay from an unknown level, whose series have a normal distribution."""
    return bf.Model(
        lambda x, rate: -rate * x,
        0.4,
        lambda start: stats.norm(start, 0.5),
        bf.SampledSensor(lambda x: x, 0.5),
        params={"rate": rate, "start": start, "dose": dose},
        events=bf.Events([2.2], lambda x, dose: x + dose),
        t0=0,
        **changes,
    )


def decay_distribution(t, rate, start, dose):
    fading, gaps = np.exp(-rate * t), np.abs(t[:, None] - t)
    mean = start * fading + dose * np.exp(-rate * (t - 2.2)) * (t > 2.2)
    both = np.outer(fading, fading)
    covariance = 0.25 * both + 0.08 / rate * (np.exp(-rate * gaps) - both) + 0.25 * np.eye(len(t))
    return stats.multivariate_normal(mean, covariance)


@pytest.fixture(scope="module")
def panel():
    """Six series with their rows mixed, and the maximum of their joint normal density."""
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.uniform(0.2, 0.6, 10 + k)) for k in range(6)]
    series = [(t, decay_distribution(t, 0.5, 3, 2).rvs(random_state=rng)) for t in times]

    def likelihood(values):
        return sum(decay_distribution(t, *values).logpdf(z) for t, z in series)

    best = optimize.minimize(lambda v: -likelihood(v), [0.5, 3, 2]).x
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, likelihood))))
    frames = [pd.DataFrame({"id": f"s{k}", "t": t, "z": z}) for k, (t, z) in enumerate(series)]
    return pd.concat(frames).sort_values("t", ignore_index=True), best, errors, likelihood(best)


DECAY_BOUNDS = {"rate": POSITIVE, "start": FREE, "dose": FREE}


@pytest.mark.parametrize("form", ["column", "index", "polars", "arrays"])
@pytest.mark.slow
def test_groups(panel, form):
    table, best, errors, maximum = panel
    X, options = {
        "column": (table.set_index("t"), {"groups": "id"}),
        "index": (table.set_index(["id", "t"]), {"groups": "id"}),
        "polars": (pl.from_pandas(table[["id", "z"]]), {"groups": "id", "t": table["t"]}),
        "arrays": (table["z"].to_numpy(), {"groups": [*table["id"]], "t": [*table["t"]]}),
    }[form]
    search = bf.MaximumLikelihood(bf.KalmanFilter(decay()), DECAY_BOUNDS).fit(X, **options)
    np.testing.assert_allclose([*search.best_params_.values()], best, rtol=1e-3)
    np.testing.assert_allclose([*search.standard_errors_.values()], errors, rtol=0.01)
    assert search.log_likelihood_ == pytest.approx(maximum, abs=1e-4)
    assert search.score(X, **options) == pytest.approx(maximum, abs=1e-4)
    own = table[table["id"] == "s3"]
    np.testing.assert_array_equal(
        search.transform(X, **options)[own.index],
        search.best_estimator_.transform(own["z"].to_numpy(), t=own["t"].to_numpy()),
    )
    with pytest.raises(ValueError, match="no one series"):
        search.predict(1.0)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("name", "no named columns"),
        ([0, 1], r"shape \(2,\), and X has 50 rows"),
        ([0] * 49 + [None], "no label for row 49"),
    ],
)
def test_bad_groups(groups, message):
    search = bf.MaximumLikelihood(constant_level(level=0.0, noise=1.0), {"level": FREE})
    with pytest.raises(ValueError, match=message):
        search.fit(LEVELS, groups=groups)


@pytest.mark.slow
def test_iterated_filtering_with_unknowns_in_the_start_and_an_event(panel, seed):
    table, best, errors, _ = panel
    online = bf.BranchingFilter(decay(3.0, -2.0, -1.0), n_trajectories=1000, random_state=seed)
    search = bf.MaximumLikelihood(online, DECAY_BOUNDS).fit(table.set_index("t"), groups="id")
    assert (search.method_, search.converged_) == ("if2", True)
    assert (np.abs([*search.best_params_.values()] - best) < 0.5 * errors).all()
    np.testing.assert_allclose([*search.standard_errors_.values()], errors, rtol=0.25)


@pytest.mark.slow
def test_iterated_filtering_climbs_by_itself(panel, seed):
    table, best, errors, _ = panel
    model = decay(*best + 4 * errors)
    coordinates = Coordinates(dict.fromkeys(DECAY_BOUNDS, FREE), model.params)
    series = [Series(own["z"].to_numpy(), own["t"].to_numpy()) for _, own in table.groupby("id")]
    surface, start = Surface(bf.BranchingFilter(model), coordinates, series), coordinates.start()
    swarm = IteratedFilter(surface, surface.compiled_with_unknowns(start, True), 1000, Jobs())
    found = swarm.climb(Peak(start, np.diag(errors), 100 * errors), np.random.default_rng(seed))
    assert (np.abs(found - best) < errors).all()


def test_iterated_filtering_is_refused_where_it_cannot_run():
    search = bf.MaximumLikelihood(
        constant_level(level=0.0, noise=1.0), {"level": FREE}, method="if2"
    )
    with pytest.raises(ValueError, match="needs a branching estimator"):
        search.fit(LEVELS)
