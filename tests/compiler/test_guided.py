"""The guided proposal, for sensors that are sharper than the motion."""

import numpy as np
import pytest
from scipy import special, stats

import branchfilter as bf
import references
from models import PLANE, hindsight, plane, ragged_data, relaxing, snapshot
from references import Grid, assert_close, error_in_sd


@pytest.mark.parametrize("sampling", ["auto", "random"])
def test_a_random_walk_seen_a_hundred_times_more_sharply_than_it_moves(sampling, seed):
    model = bf.Model(0, 1, stats.norm(np.zeros(3), 1), bf.SampledSensor(lambda x: x, 0.01))
    run = model.simulate(50, dt=1, random_state=seed)
    unit = np.eye(3)
    exact = references.sampled_kalman(
        0 * unit, unit, unit, 0.01 * unit, np.zeros(3), unit, run.time, run.measurements
    )
    online = bf.BranchingFilter(model, dt=1, sampling=sampling, random_state=seed)
    assert_close(estimates := online.estimate(run.measurements), exact, at_most=0.05)
    assert estimates.ess.min() > 9000
    with pytest.warns(bf.CollapseWarning):
        online.set_params(proposal="prior").estimate(run.measurements)


@pytest.mark.parametrize(
    "settings", [{}, {"max_step": 0.1}, {"scheme": "weak2"}, {"max_step": 0.01}]
)
def test_noise_in_some_components_and_rows_with_missing_components(settings, seed):
    model = plane(t0=0.0).set_params(sensor__noise=0.1 * PLANE["noise"])
    # The data are fixed, since on some the likelihood's Monte Carlo error is as large as 0.3.
    times, z = ragged_data(model, 25, 0)
    times += 0.3 * np.arange(25)  # a gap too short for any noise leaves nothing to guide
    z = np.where(np.isnan(z), np.nan, model.simulate(t=times, random_state=0).measurements)
    exact = references.sampled_kalman(
        **PLANE | {"noise": 0.1 * PLANE["noise"]}, times=times, z=z, start=0.0
    )
    online = bf.BranchingFilter(
        model, proposal="guided", n_trajectories=50_000, random_state=seed, **settings
    )
    assert_close(online.estimate(z, t=times), exact, hindsight=hindsight(model, z, times))


def test_a_curved_signal_is_guided_from_a_wide_ensemble(seed):
    # After rows that say little, few ancestors suit a sharp one. That is no fault of the proposal.
    unit = np.eye(4)
    sensor = bf.SampledSensor(lambda x: x + 1e-9 * np.sin(x), 0.1)
    model = bf.Model(0, 0.6, stats.norm(np.zeros(4), 1), sensor)
    z = np.array([[np.nan] * 4, [0.5, -1.0, 0.8, 0.3]])
    exact = references.sampled_kalman(
        0 * unit, 0.6 * unit, unit, 0.1 * unit, np.zeros(4), unit, np.arange(2.0), z
    )
    estimates = bf.BranchingFilter(model, dt=1, random_state=seed).estimate(z)
    assert estimates.ess[1] > 1000
    assert_close(estimates, exact, at_most=0.1)


def bent_problem(signal, noise, seed, diffusion=lambda x: 1.0, n_rows=30):
    drift = lambda x: 2 * (x - x**3)
    model = bf.Model(drift, diffusion, stats.norm(0.5, 0.4), bf.SampledSensor(signal, noise))
    z = model.simulate(n_rows, dt=0.2, random_state=seed).measurements
    grid = Grid(np.linspace(-2.6, 2.6, 1301), drift, diffusion)
    return (
        model,
        z,
        grid.sampled(stats.norm(0.5, 0.4), 0.2, stats.norm.pdf(z, signal(grid.points), noise))[1],
    )


@pytest.mark.slow
def test_a_nonlinear_model_with_several_steps_an_interval(seed):
    model, z, exact = bent_problem(lambda x: x + 0.2 * x**3, 0.015, seed)
    estimates = bf.BranchingFilter(model, dt=0.2, random_state=seed).estimate(z)
    assert_close(estimates, exact)
    assert np.median(0.2 / estimates.step[1:]) >= 4
    assert np.median(estimates.ess) > 4000


@pytest.mark.slow
def test_a_signal_with_two_solutions_keeps_both(seed):
    model, z, exact = bent_problem(np.square, 0.1, seed, lambda x: 0.8 + 0.2 * np.tanh(x))
    online = bf.BranchingFilter(
        model, dt=0.2, proposal="guided", n_trajectories=50_000, random_state=seed
    )
    assert_close(online.estimate(z), exact)


@pytest.mark.filterwarnings("ignore::branchfilter.CollapseWarning")
@pytest.mark.parametrize("sampling", ["random", "quasi"])
@pytest.mark.parametrize(
    "drift", [lambda x: -0.5 * x, lambda t, x: -0.5 * x + 1e-300 * np.sin(t * x)]
)
def test_the_likelihood_of_a_tiny_guided_ensemble_is_unbiased(drift, sampling, seed):
    model = relaxing(drift=drift, sensor=bf.SampledSensor(lambda x: x, 0.3))
    run = model.simulate(8, dt=0.2, random_state=seed)
    exact = references.sampled_kalman(-0.5, 1, 1, 0.3, 1, 1, run.time, run.measurements)
    online = bf.BranchingFilter(
        model, dt=0.2, max_step=0.05, n_trajectories=10, proposal="guided", sampling=sampling
    )
    solver = online.fit(model)._fit.origin.solver
    rows, *_ = online._rows(
        online._fit, online._read(online._fit, run.measurements, "X", None, None)
    )
    scores = [
        solver.advance(solver.start((seed, k)), rows, str, False)[1][:, 0].sum()
        for k in range(1500)
    ]
    ratios = np.exp(np.array(scores) - exact.log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.08


@pytest.mark.parametrize(
    "changes",
    [
        {"jumps": bf.Jumps(1.0, stats.norm())},
        {"drift": lambda x: np.interp(x, [-20, 0, 20], [9, 0, -30])},
        {"drift": lambda x: special.j0(x) - x},
        {"sensor": bf.SampledSensor(lambda x: x + np.pi, 0.2, angles=[0])},
        {"sensor": bf.SampledSensor(lambda x: x, lambda x: 0.2 + 0.1 * np.tanh(x))},
        {"sensor": bf.SampledSensor(lambda x: np.sqrt(np.abs(x)), 0.2), "initial": 0.0},
        {"diffusion": 0.0},
    ],
)
def test_guiding_changes_no_posterior(changes, seed):
    model = relaxing(**{"sensor": bf.SampledSensor(lambda x: x, 0.2)} | changes)
    z = model.simulate(12, dt=0.3, random_state=seed).measurements
    online = bf.BranchingFilter(model, dt=0.3, n_trajectories=50_000, random_state=seed)
    plain, guided = (online.set_params(proposal=name).estimate(z) for name in ("prior", "guided"))
    assert np.sqrt(np.mean(((plain.mean - guided.mean) / (plain.std + 1e-9)) ** 2)) < 0.05
    assert guided.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.15)


@pytest.mark.slow
def test_a_guided_run_has_the_same_bits_however_it_is_split_and_a_uniform_pit():
    model = plane().set_params(sensor__noise=0.05)
    z = model.simulate(400, dt=1.0, random_state=0).measurements
    settings = {"dt": 1.0, "max_step": 0.5, "n_trajectories": 9001, "random_state": 1}
    online = bf.BranchingFilter(model, n_threads=2, **settings)
    for row in z[:20]:
        online.partial_fit(row)
    assert snapshot(online) == snapshot(
        bf.BranchingFilter(model, n_threads=1, **settings).fit(z[:20])
    )
    estimates = online.estimate(z)
    np.testing.assert_array_equal(estimates.mean[19], online.mean_)
    assert stats.kstest(estimates.pit[:, 1], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("goal", [{"lag": 2.0}, {"point": 0.0}, {}])
def test_smoothers_are_guided_too(goal, seed):
    model = relaxing(sensor=bf.SampledSensor(lambda x: x, 0.05))
    z = model.simulate(15, dt=1.0, random_state=seed).measurements
    exact = bf.KalmanSmoother(model, dt=1.0, **goal).estimate(z)
    found = bf.BranchingSmoother(
        model, dt=1.0, n_trajectories=40_000, random_state=seed, **goal
    ).estimate(z)
    assert error_in_sd(found.mean, exact) < 0.05


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (bf.catalog.double_well(), "weighted"),
        (bf.catalog.stochastic_volatility(), "weighted"),
        (relaxing(), "grid"),
    ],
)
def test_what_cannot_be_guided(model, method):
    with pytest.raises(ValueError, match="weighted rule and a SampledSensor"):
        bf.BranchingFilter(method=method, proposal="guided").fit(model)


@pytest.mark.parametrize(
    ("signal", "noise", "diffusion"),
    [
        (lambda x: x**3, 0.5, 1.0),
        (np.exp, 0.05, 0.7),
        (np.square, 0.05, 0.5),
        (lambda x: np.sin(3 * x), 0.02, 0.5),
    ],
)
@pytest.mark.filterwarnings("ignore::branchfilter.CollapseWarning")
@pytest.mark.slow
def test_auto_does_no_harm_where_the_signal_is_far_from_straight(signal, noise, diffusion, seed):
    model = bf.Model(0, diffusion, stats.norm(0.3, 1), bf.SampledSensor(signal, noise))
    z = model.simulate(12, dt=1, random_state=1).measurements
    grid = Grid(np.linspace(-9, 9, 3601), np.zeros_like, np.ones_like)
    grid.transition = lambda dt: (
        stats.norm.pdf(grid.points, grid.points[:, None], diffusion) * grid.spacing
    )
    _, exact = grid.sampled(stats.norm(0.3, 1), 1, stats.norm.pdf(z, signal(grid.points), noise))

    def error(proposal):
        online = bf.BranchingFilter(model, dt=1, proposal=proposal)
        runs = [online.set_params(random_state=10 * seed + k).transform(z) for k in range(10)]
        return np.sqrt(np.mean([error_in_sd(mean, exact) ** 2 for mean in runs]))

    assert error("auto") < max(1.5 * error("prior"), 0.02)


def test_the_proposal_foresees_the_drift_of_the_steps_to_come(seed):
    # With a constant drift the bridge is exact, so the weights stay as level as with none.
    model = bf.Model(10.0, 1.0, 0.0, bf.SampledSensor(lambda x: x, 0.01), t0=0.0)
    times = np.arange(1.0, 6.0)
    z = model.simulate(t=times, random_state=seed).measurements
    exact = references.sampled_kalman(0, 1, 1, 0.01, 0, 0, times, z[:, 0] - 10 * times, start=0.0)
    online = bf.BranchingFilter(model, max_step=0.125, proposal="guided", random_state=seed)
    estimates = online.estimate(z, t=times)
    assert_close(estimates, exact._replace(mean=exact.mean + 10 * times[:, None]))
    assert estimates.ess.min() > 9000


@pytest.mark.filterwarnings("ignore::branchfilter.AngleWarning")
@pytest.mark.parametrize(("sd", "max_step"), [(2.0, "auto"), (2.0, 0.25), (8.0, "auto")])
def test_guiding_keeps_every_winding_of_an_angle(sd, max_step, seed):
    model = bf.Model(0.0, sd, 0.0, bf.SampledSensor(lambda x: x, 0.005, angles=[0]), t0=0.0)
    windings = 3.0 + 2 * np.pi * np.arange(-9, 9)
    chances = stats.norm.pdf(windings, 0, sd)
    mean = np.average(windings, weights=chances)
    std = np.sqrt(np.average((windings - mean) ** 2, weights=chances))
    online = bf.BranchingFilter(model, proposal="guided", max_step=max_step, random_state=seed)
    found = online.estimate([3.0], t=[1.0])
    assert found.ess[0] > 500  # unguided, some 20 would be left
    assert abs(found.mean[0, 0] - mean) < 5 * std / np.sqrt(found.ess[0])
    assert found.std[0, 0] == pytest.approx(std, rel=0.05)
    assert found.log_likelihood == pytest.approx(np.log(chances.sum()), abs=0.05)


@pytest.mark.parametrize("noise", [0.0, 1e-8, 1e-20, lambda t: 0.0 * t])
def test_a_linear_model_is_measured_exactly(noise, seed):
    z, decay = np.random.default_rng(seed).normal(0, 0.7, 20), np.exp(-1)
    later = stats.norm.logpdf(z[1:], decay * z[:-1], np.sqrt((1 - decay**2) / 2))
    model = bf.Model(lambda x: -x, 1.0, stats.norm(0, 1), bf.SampledSensor(lambda x: x, noise))
    found = bf.BranchingFilter(model, dt=1.0, random_state=seed).estimate(z)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(z[0]) + later.sum(), abs=1e-6)
    np.testing.assert_allclose(found.mean[:, 0], z, atol=1e-7)


def test_an_exact_position_leaves_a_velocity_to_estimate(seed):
    model = bf.catalog.constant_velocity(noise=0.0)
    z = model.simulate(15, dt=1.0, random_state=seed).measurements
    exact = bf.KalmanFilter(model, dt=1.0).estimate(z)
    found = bf.BranchingFilter(model, dt=1.0, n_trajectories=50_000, random_state=seed).estimate(z)
    errors = (found.mean - exact.mean)[:, 1::2] / exact.std[:, 1::2]
    assert np.sqrt(np.mean(errors**2)) < 0.05


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"drift": lambda x: -np.sin(x)}, {}),
        ({}, {"method": "grid"}),
        ({}, {"proposal": "prior"}),
        ({"diffusion": 0.0}, {}),
        ({"initial": stats.uniform()}, {}),
    ],
)
def test_an_exact_measurement_that_an_ensemble_cannot_meet_names_the_cure(changes, settings):
    model = relaxing(sensor=bf.SampledSensor(lambda x: x, 0.0), **changes)
    with pytest.raises(ValueError, match=r"noise is singular.*KalmanFilter"):
        bf.BranchingFilter(model, dt=1.0, **settings).fit([0.5, 0.1])


def autoregression(noise, **changes):
    parts = {
        "step": lambda x, rng: 0.9 * x + rng.normal(0, 0.4),
        "initial": stats.norm(),
        "sensor": bf.SampledSensor(lambda x: x, noise),
        "dt": 0.25,
    }
    return bf.DiscreteModel(**parts | changes)


def exactly_measured(z, decay=0.9, steps=4):
    """Return the log-likelihood of an autoregression's own values."""
    sd = 0.4 * np.sqrt(np.sum(decay ** (2 * np.arange(steps))))
    return stats.norm.logpdf(z[0]) + stats.norm.logpdf(z[1:], decay**steps * z[:-1], sd).sum()


SHORT_SERIES = np.array([0.0, -0.08, 0.38, 0.06, 0.0, 0.22, 0.78, 0.57, -0.42, -0.76, -0.37, 0.02])


@pytest.mark.parametrize("noise", [1e-8, 1e-16, 1e-28, 1e-100])
@pytest.mark.parametrize("level", [0.0, 5e6])
def test_the_likelihood_levels_off_as_the_noise_vanishes(noise, level, seed):
    step = lambda x, rng: level + 0.9 * (x - level) + rng.normal(0, 0.4)
    model = autoregression(noise, step=step, initial=stats.norm(level))
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=100, random_state=seed)
    wanted = exactly_measured(SHORT_SERIES)
    assert online.score(level + SHORT_SERIES) == pytest.approx(wanted, abs=1e-6)


def test_a_vanishing_noise_on_a_component_that_the_last_step_does_not_blur(seed):
    # The first component is the second, one step later.
    step = lambda x, rng: [x[1], 0.9 * x[1] + rng.normal(0, 0.4)]
    initial = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 0.81 + 0.16]])
    sensor = bf.SampledSensor(lambda x: x[0], 1e-28)
    model = bf.DiscreteModel(step, initial, sensor, dt=0.25)
    found = bf.BranchingFilter(model, dt=1.0, random_state=seed).score(SHORT_SERIES)
    # A row's weights have a relative sd below 1.
    assert found == pytest.approx(exactly_measured(SHORT_SERIES), abs=4 * np.sqrt(12 / 10_000))


def test_a_vanishing_noise_beside_many_ordinary_ones(seed):
    others = np.random.default_rng(0).normal(0, 0.5, (12, 19))
    sensor = bf.SampledSensor(lambda x: x[0] * np.ones(20), [1e-28] + [0.5] * 19)
    online = bf.BranchingFilter(
        autoregression(0, sensor=sensor), dt=1.0, n_trajectories=100, random_state=seed
    )
    wanted = exactly_measured(SHORT_SERIES) + stats.norm.logpdf(others, 0, 0.5).sum()
    z = SHORT_SERIES[:, None] + np.c_[np.zeros(12), others]
    assert online.score(z) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("sampling", ["quasi", "random"])
@pytest.mark.parametrize("noise", [1e-6, 1e-28])
def test_a_nonlinear_step_that_is_measured_almost_exactly(noise, sampling, seed):
    z, step = SHORT_SERIES, lambda x, rng: np.sin(x) + rng.normal(0, 0.4)
    online = bf.BranchingFilter(
        autoregression(noise, step=step, dt=1.0), sampling=sampling, random_state=seed
    )
    wanted = stats.norm.logpdf(z[0]) + stats.norm.logpdf(z[1:], np.sin(z[:-1]), 0.4).sum()
    # Each row loses the one trajectory in 13 that is not guided, out of 5,000 or more.
    assert online.score(z) == pytest.approx(wanted, abs=4 * np.sqrt(12 / 12 / 5000))


def test_one_noise_behind_two_nearly_exact_readings_names_the_cure():
    step = lambda x, rng: 0.5 * x[::-1] + np.array([0.3, 1.0]) * rng.normal()
    model = autoregression(1e-12, step=step, initial=stats.norm([0, 0]))
    with pytest.raises(ValueError, match=r"noise is too small.*KalmanFilter"):
        bf.BranchingFilter(model, dt=1.0, random_state=0).fit(SHORT_SERIES.reshape(-1, 2))
