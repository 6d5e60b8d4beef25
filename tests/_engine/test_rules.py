"""The grid and thinning rules, and the ensemble that grows and shrinks."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
import references
from models import WORKED_EXAMPLES, forced, forced_law, relaxing, snapshot, worked_example
from references import assert_close, error_in_sd, spread_error


def observed(level=0.0, noise=0.5):
    return relaxing(
        drift=lambda x: -0.5 * (x - level),
        initial=stats.norm(level + 1, 1),
        sensor=bf.ContinuousSensor(lambda x: x, noise),
    )


def problem(seed, n_rows, h, level=0.0, noise=0.5):
    run = observed(level, noise).simulate(n_rows, dt=h, random_state=seed)
    exact = references.kalman_bucy(-0.5, 1, 1, noise, 1, 1, run.time, run.measurements - level)
    return run.measurements, exact._replace(mean=exact.mean + level)


def estimate(method, z, h, size, seed, model=None):
    settings = {"method": method, "dt": h, "n_trajectories": size, "random_state": seed}
    return bf.BranchingFilter(model or observed(), sampling="random", **settings).estimate(z)


@pytest.mark.parametrize("level", [0, 1000])
@pytest.mark.parametrize("method", ["weighted", "grid", "thinning"])
def test_each_rule_matches_kalman(method, level, seed):
    z, exact = problem(seed, 500, 0.002, level)
    estimates = estimate(method, z, 0.002, 100_000, seed, observed(level))
    assert_close(estimates, exact, at_most=0.25)
    assert np.sqrt(np.mean((estimates.covariance / exact.covariance - 1) ** 2)) < 0.05


@pytest.mark.slow
def test_the_printed_grid_rule_is_biased_as_its_infinite_ensemble_is(seed):
    h, points = 0.002, np.linspace(-6, 8, 701)
    z, exact = problem(0, 500, h)  # how large the bias is depends on the data
    grid = references.Grid(points, lambda x: -0.5 * x, lambda x: 1.0)
    half, masses, history = grid.transition(h / 2), grid.masses(stats.norm(1, 1)), []
    for value in z[:, 0]:
        masses = masses @ half
        rate = points * (value - points / 2) / 0.25
        masses = masses * (1 + np.clip((rate - masses @ rate) * h, -1, 1)) @ half
        history.append(masses := masses / masses.sum())
    with pytest.warns(bf.RateBoundWarning, match='1 / h.*rule="exact"'):
        estimates = estimate(bf.GridBranching("linear"), [*z, [150.0]], h, 100_000, seed)
    assert estimates.n_exceeded[-1] > 1000
    limit = grid.summary(np.array(history))
    assert error_in_sd(estimates.mean[:-1], limit) < 0.05
    assert error_in_sd(estimates.mean[:-1], exact) > 0.1
    assert np.mean(estimates.covariance[:-1] / exact.covariance) < 0.85


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("method", ["weighted", "grid"])
@pytest.mark.slow
def test_worked_examples_in_estimate_and_forecast(method, number, seed):
    model, (slope, diffusion, *_) = worked_example(number), WORKED_EXAMPLES[number]
    run = model.simulate(200, dt=0.005, random_state=seed)
    exact = references.kalman_bucy(*WORKED_EXAMPLES[number], run.time, run.measurements)
    assert_close(estimate(method, run.measurements, 0.005, 10_000, seed, model), exact)

    goal = {"target_time": 1.0} if number == 1 else {"horizon": lambda t: min(0.25, 1 - t)}
    predictor = bf.BranchingPredictor(model, method=method, dt=0.005, random_state=seed, **goal)
    forecasts = predictor.estimate(run.measurements)
    ends = np.minimum(run.time + (1 if number == 1 else 0.25), 1)
    np.testing.assert_allclose(forecasts.time, ends)
    moments = [
        references.moment_equations(slope, diffusion, *now)
        for now in zip(exact.mean, exact.covariance, run.time, ends, strict=True)
    ]
    ahead = references.Exact(*map(np.array, zip(*moments, strict=True)), exact.log_likelihood)
    assert_close(forecasts, ahead)


@pytest.mark.parametrize(("number", "coarse"), [(1, 0.05), (2, 0.1)])
@pytest.mark.slow
def test_thinning_tends_to_the_exact_filter_as_h_shrinks(number, coarse, seed):
    model, errors = worked_example(number), []
    finest = model.simulate(round(4 / coarse), dt=coarse / 4, random_state=seed).measurements
    for parts in (1, 4):
        z, h = finest.reshape(-1, 4 // parts).mean(axis=1), coarse / parts
        exact = references.kalman_bucy(*WORKED_EXAMPLES[number], h * np.arange(1, len(z) + 1), z)
        estimates = estimate("thinning", z, h, 100_000, seed, model)
        errors.append(
            np.hypot(error_in_sd(estimates.mean, exact), spread_error(estimates.std, exact))
        )
    assert errors[1] < min(errors[0] / 2, 0.05)


@pytest.mark.parametrize("rule", [bf.GridBranching, bf.ThinningBranching])
def test_a_free_uncentred_population_follows_the_unnormalised_mass(rule, seed):
    z, exact = problem(seed, 100, 0.005, noise=1.0)
    mass = np.exp(exact.log_likelihood - stats.norm.logpdf(z, 0, 0.005**-0.5).sum())
    method, model = rule(center=False, population=None), observed(noise=1.0)
    runs = [estimate(method, z, 0.005, 2000, 100 * seed + k, model) for k in range(40)]
    grown = np.array([run.n_alive[-1] for run in runs]) / 2000
    assert abs(grown.mean() - mass) < 4 * stats.sem(grown) < 0.1 * mass
    first = runs[0]
    np.testing.assert_array_equal(np.diff(first.n_alive, prepend=2000), first.births - first.deaths)
    assert first.log_likelihood == pytest.approx(exact.log_likelihood + np.log(grown[0] / mass))


@pytest.mark.filterwarnings("ignore::branchfilter.AncestryWarning")
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("rule", [bf.GridBranching, bf.ThinningBranching])
@pytest.mark.slow
def test_keeping_a_tiny_population_in_range_biases_nothing(rule, center, seed):
    z, exact = problem(seed, 40, 0.005)
    online = bf.BranchingFilter(
        observed(), method=rule(center=center, population=(0.9, 1.1)), dt=0.005, n_trajectories=40
    )
    masses, moments = [], []
    for k in range(300):
        estimates = online.set_params(random_state=1000 * seed + k).estimate(z)
        assert 36 <= estimates.n_alive.min() <= estimates.n_alive.max() <= 44
        masses.append(np.exp(estimates.log_likelihood - exact.log_likelihood))
        moments.append(masses[-1] * (estimates.mean[-1, 0] - exact.mean[-1, 0]))
    assert abs(np.mean(masses) - 1) < 4 * stats.sem(masses) < 0.3
    assert abs(np.mean(moments)) < 4 * stats.sem(moments)


def test_thinning_with_a_constant_rate_is_a_birth_process(seed):
    # λ = c (z − c / 2) = 1.5 throughout: e^1.5 descendants, or 1 + 1.5 P(a candidate) / λ*.
    model = bf.Model(0, 0, 1.0, bf.ContinuousSensor(lambda x: x, 1.0))
    for max_events, growth in [(None, np.exp(1.5)), (1, 1 + 0.75 * (1 - np.exp(-2)))]:
        method = bf.ThinningBranching(2.0, max_events, center=False, population=None)
        estimates = estimate(method, [2.0], 1.0, 40_000, seed, model)
        assert estimates.n_alive[0] / 40_000 == pytest.approx(growth, rel=5 / 200)


def test_thinning_reads_the_rate_at_each_candidates_own_time(seed):
    # X = t² and c = X / t, so λ = t (2 − t / 2), whose integral from 1 to 2 is 11 / 6.
    model = bf.Model(lambda t: 2 * t, 0, 1.0, bf.ContinuousSensor(lambda t, x: x / t, 1.0), t0=1.0)
    method = bf.ThinningBranching(2.5, center=False, population=None)
    estimates = estimate(method, [2.0], 1.0, 40_000, seed, model)
    assert estimates.n_alive[0] / 40_000 == pytest.approx(np.exp(11 / 6), rel=5 / 200)
    assert estimates.mean[0, 0] == pytest.approx(4)


@pytest.mark.parametrize("rule", [bf.GridBranching, bf.ThinningBranching])
def test_an_uncentred_likelihood_follows_a_noise_that_changes(rule, seed):
    times = 1.3 + 0.01 * np.arange(1, 41)
    law = forced_law(bf.ContinuousSensor, times)
    z, method = law.draw(seed), rule(center=False)
    online = bf.BranchingFilter(
        forced(bf.ContinuousSensor), method=method, n_trajectories=40_000, random_state=seed
    )
    assert_close(online.estimate(z, t=times), law.given(z, times, np.arange(40)))


@pytest.mark.parametrize("rule", [bf.GridBranching, bf.ThinningBranching])
def test_a_free_population_grows_by_the_noise_of_its_own_time(rule, seed):
    # λ = (2 − 1 / 2) / ζ², and ζ is 1 by now.
    sensor = bf.ContinuousSensor(lambda x: x, lambda t: np.where(t > 1, 1.0, 3.0))
    method, model = rule(center=False, population=None), bf.Model(0, 0, 1.0, sensor, t0=2.0)
    estimates = estimate(method, [2.0], 1.0, 40_000, seed, model)
    assert estimates.n_alive[0] / 40_000 == pytest.approx(np.exp(1.5), rel=5 / 200)


def test_exceeding_the_bound_is_counted_and_warned_about(seed):
    z, _ = problem(seed, 50, 0.01)
    with pytest.warns(
        bf.RateBoundWarning, match=r"exceeded the bound [\d,]+ times.*auto"
    ) as caught:
        estimates = estimate(bf.ThinningBranching(bound=5.0), z, 0.01, 2000, seed)
    assert len(caught) == 1
    assert estimates.n_exceeded.sum() > 100


@pytest.mark.slow
def test_thinning_copes_with_a_wide_prior_and_a_known_start(seed):
    for mean, variance in [(0.0, 400.0), (1.0, 0.0)]:
        model = observed().set_params(initial=stats.norm(mean, variance**0.5) if variance else mean)
        run = observed().simulate(100, dt=0.005, random_state=seed)
        exact = references.kalman_bucy(-0.5, 1, 1, 0.5, mean, variance, run.time, run.measurements)
        size = 400_000 if variance else 50_000  # few draws of the wide prior are near the state
        assert_close(estimate("thinning", run.measurements, 0.005, size, seed, model), exact)


def test_the_exact_grid_rule_takes_any_sensor(seed):
    run = relaxing().simulate(30, dt=0.5, random_state=seed)
    exact = references.sampled_kalman(-0.5, 1, 1, 1, 1, 1, run.time, run.measurements)
    assert_close(estimate("grid", run.measurements, 0.5, 10_000, seed, relaxing()), exact)


@pytest.mark.parametrize("method", ["grid", "thinning"])
def test_a_weighted_ensemble_may_go_on_under_another_rule(method, seed):
    z, exact = problem(seed, 60, 0.005)
    online = bf.BranchingFilter(observed(), dt=0.005, n_trajectories=40_000, random_state=seed)
    online.fit(z[:30]).set_params(method=method).partial_fit(z[30:])
    assert abs(online.mean_ - exact.mean[-1]) < 0.05 * exact.std[-1]
    assert online.log_likelihood_ == pytest.approx(exact.log_likelihood, abs=0.1)


@pytest.mark.parametrize("rule", [bf.GridBranching, bf.ThinningBranching])
@pytest.mark.parametrize(
    ("z", "message"),
    [(0.0, r"died out at row 1.*center=True"), (100.0, r"row 1.*limit of 1,000,000")],
)
def test_extinction_and_overgrowth_leave_the_filter_usable(rule, z, message):
    method = rule(center=False, population=None)
    online = bf.BranchingFilter(method=method, dt=0.01, n_trajectories=100, random_state=0)
    before = snapshot(online.fit(observed(level=50)))
    with pytest.raises(ValueError, match=message):
        online.partial_fit([np.nan, z])
    assert snapshot(online) == before
    assert online.partial_fit(np.nan).time_ == 0.01


def test_a_wild_measurement():
    with pytest.warns(bf.OutlierWarning), pytest.warns(bf.CollapseWarning, match="row 1"):
        assert np.isfinite(estimate("grid", [1, 1e200, 1], 0.01, 500, 0).mean).all()
    with pytest.raises(ValueError, match=r"Thinning at row 1.*outlier"):
        estimate("thinning", [1, 1e12, 1], 0.01, 500, 0)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (relaxing(), {"method": "thinning"}, "needs a ContinuousSensor"),
        (relaxing(), {"method": bf.GridBranching(center=False)}, "needs a ContinuousSensor"),
        (observed(), {"method": "thinning", "scheme": "exact"}, 'scheme="auto"'),
        (observed(), {"method": bf.GridBranching(rule="square")}, "rule must be one of"),
        (observed(), {"method": bf.GridBranching(population=(2, 3))}, "population must be"),
        (observed(), {"method": bf.ThinningBranching(bound=0)}, "bound"),
        (observed(), {"method": bf.ThinningBranching(max_events=0)}, "max_events"),
        (observed(), {"method": bf.WeightedBranching(2)}, "threshold"),
    ],
)
def test_bad_rules(model, settings, message):
    with pytest.raises(ValueError, match=message):
        bf.BranchingFilter(**settings).fit(model)
