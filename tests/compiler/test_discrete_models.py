"""Discrete models, against the forward algorithm, dense grids, filterpy and statsmodels."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from filterpy import kalman
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import branchfilter as bf
from models import all_estimators
from references import log_likelihood_error

READ = bf.SampledSensor(lambda x: x, 1.0)


def forward_backward(start, moves, likelihoods):
    """Return the log-likelihood, and the filtered and the smoothed masses, of a finite chain."""
    filtered, total = [], 0.0
    for move, likelihood in zip(moves, likelihoods, strict=True):
        masses = (filtered[-1] if filtered else start) @ move * likelihood
        total += np.log(masses.sum())
        filtered.append(masses / masses.sum())
    later = [np.ones(len(start))]
    for move, likelihood in zip(moves[:0:-1], likelihoods[:0:-1], strict=True):
        later.insert(0, (each := move @ (likelihood * later[0])) / each.max())
    smoothed = np.array(filtered) * later
    return total, np.array(filtered), smoothed / smoothed.sum(axis=1, keepdims=True)


def assert_means(found, masses, states, allowed):
    mean = masses @ states
    std = np.sqrt(np.maximum(masses @ states**2 - mean**2, 1e-4))
    assert np.sqrt(np.mean(((found - mean) / std) ** 2)) < allowed


def test_an_epidemic_with_accumulated_counts_and_a_missing_report(seed):
    size, reports = 10, [1, 2, np.nan, 1, 0]
    model = bf.catalog.sir(population=size, beta=1.5, gamma=0.5, initial=[8, 2, 0])
    model.set_params(dt=0.5, t0=0)
    states = np.array(
        [s for s in itertools.product(range(size + 1), repeat=3) if s[0] + max(s[1:]) <= size]
    )
    place, step = {tuple(s): k for k, s in enumerate(states)}, np.zeros((len(states),) * 2)
    for (s, i, c), k in place.items():
        caught = stats.binom.pmf(range(s + 1), s, 1 - np.exp(-0.75 * i / size))
        cured = stats.binom.pmf(range(i + 1), i, 1 - np.exp(-0.25))
        for a, b in itertools.product(range(s + 1), range(i + 1)):
            step[k, place[s - a, i + a - b, c + a]] += caught[a] * cured[b]
    move = (step @ step)[[place[s, i, 0] for s, i, _ in states]]
    likelihoods = np.nan_to_num(stats.poisson.pmf(np.c_[reports], 0.6 * states[:, 2] + 0.1), nan=1)
    start = np.eye(len(states))[place[8, 2, 0]]
    total, filtered, smoothed = forward_backward(start, [move] * 5, likelihoods)

    settings, t = {"n_trajectories": 40_000, "random_state": seed}, np.arange(1.0, 6)
    online = bf.BranchingFilter(model, **settings)
    found = online.estimate(reports, t=t)
    assert found.log_likelihood == pytest.approx(total, abs=0.04)
    assert_means(found.mean, filtered, states, 0.025)
    assert_means(
        bf.BranchingSmoother(model, **settings).transform(reports, t=t), smoothed, states, 0.04
    )
    ahead = np.array([filtered[1] @ move, filtered[1] @ move @ move])
    assert_means(online.fit(reports[:2], t=t[:2]).predict([2, 1]), ahead[::-1], states, 0.025)


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
def test_switching_regimes(is_traced, seed):
    move = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]])

    def step(x, rng):
        return rng.choice(3, p=(x[0] == np.arange(3)) @ move if is_traced else move[int(x[0])])

    model = bf.DiscreteModel(step, stats.randint(0, 3), bf.SampledSensor(lambda x: 2 * x, 1.5))
    assert ("traced" in model.explain().splitlines()[1]) == is_traced
    z, size = model.simulate(12, random_state=seed).measurements, 40_000 if is_traced else 1500
    likelihoods = stats.norm.pdf(z, 2 * np.arange(3), 1.5)
    total, filtered, _ = forward_backward(np.full(3, 1 / 3), [np.eye(3), *[move] * 11], likelihoods)
    found = bf.BranchingFilter(model, n_trajectories=size, random_state=seed).estimate(z)
    assert found.log_likelihood == pytest.approx(total, abs=16 / size**0.5)
    assert_means(found.mean[:, 0], filtered, np.arange(3.0), 4 / size**0.5)


def test_the_growth_benchmark_with_no_setting(seed):
    model, x = bf.catalog.nonlinear_growth(), np.linspace(-35, 35, 701)
    z = model.simulate(40, random_state=seed).measurements
    centre = x / 2 + 25 * x / (1 + x**2)
    moves = [
        0.1 * stats.norm.pdf(x, centre[:, None] + 8 * np.cos(1.2 * k), 10**0.5) for k in range(39)
    ]
    total, filtered, smoothed = forward_backward(
        0.1 * stats.norm.pdf(x, 0, 2), [np.eye(len(x)), *moves], stats.norm.pdf(z, x**2 / 20)
    )
    found = bf.BranchingFilter(model, random_state=seed).estimate(z)
    assert found.log_likelihood == pytest.approx(total, abs=0.3)
    assert_means(found.mean[:, 0], filtered, x, 0.04)
    assert_means(
        bf.BranchingSmoother(model, random_state=seed).transform(z)[:, 0], smoothed, x, 0.1
    )


F = np.array([[1.0, 0.5, 0], [0, 0.9, 0.2], [-0.1, 0, 0.7]])
Q = np.outer([0.3, 1, 0], [0.3, 1, 0]) + np.diag([0, 0, 0.2])
H, R = np.array([[1.0, 0, 0], [0.5, 0, 1]]), np.array([[1.0, 0.3], [0.3, 0.5]])
LINEAR = bf.catalog.linear(F, Q, H, R, [[1.0], [0], [-1]], np.diag([4.0, 1, 0]))


def by_filterpy(z):
    other, total, means, covariances = kalman.KalmanFilter(3, 2), 0.0, [], []
    other.F, other.Q, other.H, other.R = F, Q, H, R
    other.x, other.P = np.array([1.0, 0, -1]), np.diag([4.0, 1, 0])
    for row in z:
        other.update(row)
        total += other.log_likelihood
        means.append(other.x.copy())
        covariances.append(other.P.copy())
        other.predict()
    return total, means, covariances, other.rts_smoother(np.array(means), np.array(covariances))


@pytest.mark.parametrize("approximation", ["extended", "cubature"])
def test_the_linear_model_equals_filterpy(approximation):
    z = LINEAR.simulate(50, random_state=0).measurements
    total, means, covariances, smoothed = by_filterpy(z)
    found = bf.KalmanFilter(LINEAR, approximation=approximation).estimate(z)
    later = bf.KalmanSmoother(LINEAR, approximation=approximation).estimate(z)
    own = found.log_likelihood, found.mean, found.covariance, later.mean, later.covariance
    for value, wanted in zip(own, [total, means, covariances, *smoothed[:2]], strict=True):
        np.testing.assert_allclose(value, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize("dt", [1.0, 3.0])
@pytest.mark.parametrize(("sampling", "proposal"), [("quasi", "prior"), ("antithetic", "guided")])
def test_ensembles_on_the_linear_model(sampling, proposal, dt, seed):
    z = LINEAR.simulate(15, dt, random_state=seed).measurements
    every_step = np.full((int(14 * dt) + 1, 2), np.nan)
    every_step[:: int(dt)] = z
    exact = bf.KalmanFilter(LINEAR).estimate(every_step)
    assert bf.KalmanFilter(LINEAR, dt=dt).score(z) == pytest.approx(exact.log_likelihood)
    settings = {"dt": dt, "sampling": sampling, "proposal": proposal, "n_trajectories": 40_000}
    found = bf.BranchingFilter(LINEAR, random_state=seed, **settings).estimate(z)
    errors = (found.mean - exact.mean[:: int(dt)])[1:] / exact.std[:: int(dt)][1:]
    # Four Monte Carlo errors, which one unlikely row can make several times the usual size.
    assert np.sqrt(np.mean(errors**2)) < 4 * np.sqrt(np.mean(1 / found.ess[1:]))
    assert abs(found.log_likelihood - exact.log_likelihood) < 5 * log_likelihood_error(found)


def test_an_arma_without_noise_equals_statsmodels():
    z = np.random.default_rng(0).normal(size=80).cumsum() / 3
    z[[5, 30, 31]] = np.nan
    other = SARIMAX(z, order=(2, 0, 1), tolerance=0).smooth([0.6, 0.25, 0.4, 1.3])
    moving, push = [[0.6, 1], [0.25, 0]], 1.3 * np.outer([1, 0.4], [1, 0.4])
    model = bf.catalog.linear(moving, push, [1, 0], 0, [0, 0], other.predicted_state_cov[..., 0])
    online = bf.KalmanFilter(model).fit(z)
    assert online.log_likelihood_ == pytest.approx(other.llf, abs=1e-8)
    np.testing.assert_allclose(online.predict([1, 2, 3])[:, 0], other.forecast(3), atol=1e-8)
    np.testing.assert_allclose(
        bf.KalmanSmoother(model).transform(z), other.smoothed_state.T, atol=1e-7
    )


@pytest.mark.parametrize("sine", [np.sin, math.sin])
@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
def test_the_extended_filter_is_the_textbook_one(sine):
    model = bf.DiscreteModel(
        lambda x, rng: 2 * sine(x[0]) * rng.lognormal(0, 0.1) + rng.normal(0, 0.5),
        stats.norm(1, 0.3),
        READ,
    )
    z, mean, variance = [1.2, 1.9, 1.5, 2.2], 1.0, 0.09
    for found, value in zip(bf.KalmanFilter(model).transform(z)[:, 0], z, strict=True):
        mean += variance / (variance + 1) * (value - mean)
        assert found == pytest.approx(mean, rel=1e-6)
        variance = (
            4 * np.cos(mean) ** 2 * variance / (variance + 1) + (0.2 * np.sin(mean)) ** 2 + 0.25
        )
        mean = 2 * np.sin(mean)


@pytest.mark.parametrize("approximation", ["second-order", "cubature"])
def test_other_approximations_have_the_mean_of_a_square(approximation):
    model = bf.DiscreteModel(
        lambda x, rng: x**2 + rng.normal(0, 0.5) ** 2, stats.norm(1, 0.3), READ
    )
    found = bf.KalmanFilter(approximation=approximation).fit(model).forecast(1)
    assert found.mean == pytest.approx(1 + 0.09 + 0.25)


def test_the_step_gets_its_start_and_its_length():
    def step(x, t, dt):
        return [t, dt, x[2] + 1]

    model = bf.DiscreteModel(step, [0, 0, 0], bf.SampledSensor(0.0, 1.0), dt=0.1, t0=5)
    for online in (
        bf.KalmanFilter(model),
        bf.BranchingFilter(model, n_trajectories=2, max_step=0.01),
    ):
        found = online.transform([0.0] * 4, t=[5.3, 5.5 + 5e-8, 5.75, 5.75])
        wanted = [[5.2, 0.1, 3], [5.4, 0.1, 5], *[[5.75 - 0.25 / 3, 0.25 / 3, 8]] * 2]
        np.testing.assert_allclose(found, wanted, atol=1e-7)
        assert online.estimate([0.0] * 3).time == pytest.approx([5, 5.1, 5.2])


def test_an_interval_that_is_no_whole_number_of_steps():
    online = bf.KalmanFilter(bf.catalog.nonlinear_growth()).fit([1.0])
    for call in (
        lambda: online.partial_fit(1.0, t=1.5),
        lambda: online.predict(1.5),
        lambda: bf.KalmanSmoother(online.model, point=1.5).fit([1.0, 1.0], t=[0, 3]),
    ):
        with pytest.raises(ValueError, match=r"1\.5 of the model's steps.*ask for dt"):
            call()
    assert online.partial_fit(1.0, t=2.0).time_ == 2


def test_dates_go_before_the_model_s_step():
    model = bf.DiscreteModel(lambda x: x + 1, 0, READ, dt=pd.Timedelta("6h"), time_unit="day")
    table = pd.DataFrame({"date": ["2024-03-01", "2024-03-03"], "z": [0.0, 8.0]})
    assert bf.KalmanFilter(model).transform(table).ravel().tolist() == [0, 8]


def test_a_heading_goes_round(seed):
    sensor = bf.SampledSensor(lambda x: x, 0.1, angles=[0])
    model = bf.DiscreteModel(
        lambda x, rng: rng.normal(x + 1, 0.1), stats.norm(0, 0.1), sensor, angles=[0]
    )
    z = model.simulate(20, random_state=seed).measurements
    straight = bf.catalog.linear(1, 0.01, 1, 0.01, 0, 0.01)
    wanted = bf.KalmanFilter(straight).transform(np.unwrap(z[:, 0]) - np.arange(20))[
        :, 0
    ] + np.arange(20)
    for online in (bf.KalmanFilter(model), bf.BranchingFilter(model, random_state=seed)):
        assert np.abs(np.exp(1j * online.transform(z)[:, 0]) - np.exp(1j * wanted)).max() < 0.01


EPIDEMIC = bf.catalog.sir()
COUNTS = EPIDEMIC.simulate(12, random_state=0).measurements


@pytest.mark.parametrize(
    "estimator", all_estimators(EPIDEMIC)[:3], ids=lambda each: type(each).__name__
)
@pytest.mark.filterwarnings("ignore::branchfilter.AncestryWarning")
def test_the_same_bits_for_any_threads_split_and_saving(estimator, tmp_path):
    estimator.set_params(n_trajectories=5000, n_threads=1)
    wanted = estimator.fit(COUNTS).ensemble_.copy()
    estimator.set_params(n_threads=2).fit(COUNTS[:5]).save_state(tmp_path / "state")
    resumed = pickle.loads(pickle.dumps(estimator.fit(EPIDEMIC).load_state(tmp_path / "state")))
    for count in COUNTS[5:]:
        resumed.partial_fit(count)
    np.testing.assert_array_equal(resumed.ensemble_, wanted)


def test_it_is_fitted_and_compared(seed):
    model = bf.DiscreteModel(lambda x, rng, a: rng.normal(a * x), 0, READ, params={"a": 0.7})
    run = model.simulate(1000, random_state=seed)
    search = bf.MaximumLikelihood(bf.KalmanFilter(model.set_params(a=0.2)), {"a": (-1, 1)})
    found = search.fit(run.measurements).best_params_["a"]
    assert abs(found - 0.7) < 4 * search.standard_errors_["a"] < 0.15
    scores = bf.compare([search.best_estimator_], run)["KalmanFilter"]
    assert scores["nees"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bf.KalmanFilter().fit(bf.catalog.sir().set_params(sensor=READ)),
            "uses rng.binomial",
        ),
        (
            lambda: bf.BranchingFilter(proposal="guided").fit(
                bf.DiscreteModel(lambda rng: rng.random(), 0, READ)
            ),
            "all normal",
        ),
        (
            lambda: bf.DiscreteModel(lambda x: x, 0, bf.ContinuousSensor(lambda x: x, 1)),
            "accumulators",
        ),
        (lambda: bf.DiscreteModel(lambda x: x, 0, READ, params={"dt": 1}), "'dt' cannot name"),
        (lambda: bf.DiscreteModel(lambda x: x, 0, READ, dt=0).explain(), "model's dt must be"),
        (
            lambda: bf.DiscreteModel(lambda rng: rng.normal(size=2), 0, READ).explain(),
            r"shape \(2,\)",
        ),
        (
            lambda: bf.DiscreteModel(lambda x: x + np.random.normal(), 0, READ).explain(),  # noqa: NPY002
            "ask for `rng`",
        ),
        (lambda: bf.Model(lambda x, rng: rng.normal(), 0, 0, READ), "DiscreteModel"),
        (lambda: bf.Model(lambda x: np.random.normal(), 0, 0, READ).explain(), "DiscreteModel"),  # noqa: NPY002
        (lambda: bf.catalog.linear(F, -Q, H, R, [0, 0, 0], 1), "Q must be a covariance"),
        (lambda: bf.catalog.linear(F, Q, H.T, R, [0, 0, 0], 1), r"H has shape \(3, 2\)"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("dt", "start"), [(1 / 24, 0), (0.1, 0.3), (1 / 240, 1891), (1 / 7, -3)])
@pytest.mark.parametrize("kind", [bf.BranchingFilter, bf.KalmanFilter])
def test_a_step_meets_every_whole_time(kind, dt, start):
    model = bf.DiscreteModel(lambda x, t: x + (t % 1 == 0), 0.0, READ, dt=dt, t0=start)
    found = kind(model).estimate([np.nan] * 4, t=start + 7 * np.arange(1, 5))
    np.testing.assert_allclose(found.mean[:, 0], [7, 14, 21, 28], rtol=1e-12)


@pytest.mark.parametrize(
    ("dt", "start"),
    [
        *(("0.2", "0.1"), ("0.1", "-2.05"), ("1/24", "0.01"), ("0.25", "1/3"), ("7", "0.1")),
        *(("0.1", "0.1234567"), ("0.2", "1700000000.123"), ("3e-9", "1e-9"), ("1/12", "1960.04")),
    ],
)
@pytest.mark.parametrize("has_t0", [True, False])
def test_a_step_gets_its_time_as_it_would_be_typed(dt, start, has_t0):
    dt, start, count = Fraction(dt), Fraction(start if has_t0 else start.replace("1/3", "0.3")), 40
    typed = [float(start + k * dt) for k in range(count + 1)]
    step = lambda x, t: x + sum(1.0 * (t == each) for each in typed)
    model = bf.DiscreteModel(step, 0.0, READ, dt=float(dt), t0=typed[0] if has_t0 else None)
    for online in (bf.KalmanFilter(model), bf.BranchingFilter(model, n_trajectories=64)):
        assert online.fit([np.nan] * 2, t=typed[::count]).mean_ == pytest.approx(count)


def test_a_shorter_step_gets_its_time_as_it_would_be_typed():
    model = bf.DiscreteModel(lambda x, t, dt: x + dt * (t == 1.7), 0.0, READ)
    assert bf.KalmanFilter(model).fit([np.nan] * 2, t=[0.1, 3.3]).mean_ == pytest.approx(0.8)


def test_a_start_from_a_table_of_chances():
    start = stats.rv_discrete(values=([0, 1, 2], [0.2, 0.3, 0.5]))
    found = bf.KalmanFilter(bf.DiscreteModel(lambda x: x, start, READ)).estimate([np.nan])
    np.testing.assert_allclose([found.mean[0, 0], found.std[0, 0] ** 2], [1.3, 0.61])


def test_what_is_not_compiled_names_its_cure():
    step = lambda x, rng: stats.norm.rvs(x, 2, random_state=rng)
    assert "rng's own methods" in bf.DiscreteModel(step, 0.0, READ).explain()
    with pytest.raises(ValueError, match=r"distributions of scipy\.stats"):
        bf.DiscreteModel(step, lambda rng: rng.poisson(3), READ).explain()
    empty = bf.DiscreteModel(lambda x, rng: rng.binomial(5, x[0] / (2 * x[0])), 0.0, READ)
    with pytest.raises(ValueError, match="0 / 0"):
        empty.simulate(3)
