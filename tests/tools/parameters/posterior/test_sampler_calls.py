"""What PosteriorSampler says, refuses and keeps."""

import copy
import pickle
import pickletools
import re
import warnings

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import branchfilter as bf
from branchfilter.tools.parallel import Jobs
from branchfilter.tools.parameters.posterior import chains
from branchfilter.tools.parameters.posterior.drawing import draw
from branchfilter.tools.parameters.posterior.noise import smallest_size
from branchfilter.tools.parameters.posterior.report import trouble
from models import LEVELS, constant_level

PRIORS = {"level": stats.norm(0, 10)}


def for_a_level(priors=PRIORS, **settings):
    online = constant_level(level=0.0, noise=2.0)
    return bf.PosteriorSampler(online, priors, **{"n_samples": 150, "random_state": 0} | settings)


def for_a_walk(size, noise=1.0, **settings):
    model = bf.catalog.local_level(noise=noise, initial=stats.norm())
    online = bf.BranchingFilter(
        model, dt=1.0, n_trajectories=size, sampling="random", proposal="prior"
    )
    priors = {"sigma": stats.lognorm(0.1)}
    return bf.PosteriorSampler(online, priors, **{"random_state": 0} | settings)


@pytest.fixture(scope="module")
def fitted():
    online = bf.KalmanFilter(bf.catalog.local_level(initial=stats.norm(-3, 1), noise=2.0), dt=1.0)
    priors = {"sigma": stats.halfnorm()}
    return bf.PosteriorSampler(online, priors, n_samples=150, random_state=0).fit(LEVELS[:10])


@pytest.mark.filterwarnings("ignore::branchfilter.ConvergenceWarning")
@pytest.mark.slow
def test_the_bits_depend_on_neither_the_jobs_nor_the_bar(capsys):
    sampler = for_a_walk(100, n_samples=30)
    wanted = sampler.fit(LEVELS[:5] / 4).samples_["sigma"]
    # Threads share more than processes do.
    with joblib.parallel_config(backend="threading"):
        found = clone(sampler).set_params(n_jobs=2, progress=True).fit(LEVELS[:5] / 4)
    np.testing.assert_array_equal(found.samples_["sigma"], wanted)
    assert re.search(r"warm-up.*sampling", capsys.readouterr().err, re.S)
    assert not np.isin(wanted[0], wanted[1]).any()


@pytest.mark.slow
def test_a_noisy_likelihood_is_reported_with_a_size_that_does(seed):
    z = np.random.default_rng(0).standard_normal(30).cumsum()
    sampler = for_a_walk(20, noise=0.2, n_samples=10, random_state=seed)
    with pytest.warns(bf.ConvergenceWarning) as caught:
        sampler.fit(z)
    size = int(re.search(r"too noisy.*Use n_trajectories=(\d+)", str(caught[0].message))[1])
    assert f"n_trajectories={size}" in sampler.summary()
    online = sampler.estimator.set_params(n_trajectories=size)
    with warnings.catch_warnings(action="ignore"):
        scores = [online.set_params(random_state=k).score(z) for k in range(30)]
    # The advice aims at 1 or less, from 20 pairs of runs. Theirs and ours err by 0.2 together.
    assert 0.1 < np.std(scores) < 1.8


@pytest.mark.slow
def test_chains_that_disagree_warn(monkeypatch):
    def stuck_apart(*arguments):
        points, facts = draw(*arguments)
        points[0] += 1  # some three sds
        return points, facts

    monkeypatch.setattr("branchfilter.tools.parameters.posterior.sampler.draw", stuck_apart)
    with pytest.warns(bf.ConvergenceWarning, match="The chains disagree about level"):
        sampler = for_a_level(n_samples=20).fit(LEVELS)
    assert sampler.r_hat_["level"] > 1.2
    assert "disagree" in repr(sampler)


@pytest.mark.parametrize(("noise", "cure"), [(0.5, "n_samples"), (1.5, "n_trajectories or")])
def test_few_effective_draws_are_trouble_even_if_the_chains_agree(noise, cure):
    text = trouble(["a", "b"], np.ones(2), np.array([500, 60]), noise)
    assert re.search(f"draws of b are worth as few as 60 .* Raise {cure}", text)


@pytest.mark.parametrize("stage", ["warm-up 1", "sampling"])
@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_so_far_or_else_the_last_fit(stage, fitted, monkeypatch):
    sampler = copy.deepcopy(fitted)
    whole = sampler.samples_["sigma"]
    begin, run_jobs, n_rounds = Jobs.begin, chains.run_jobs, []

    def interrupted(*arguments):
        n_rounds.append(1)
        if len(n_rounds) == 2:
            raise KeyboardInterrupt
        return run_jobs(*arguments)

    def beginning(self, name, total):
        if name == stage:
            monkeypatch.setattr(chains, "run_jobs", interrupted)
        begin(self, name, total)

    monkeypatch.setattr(Jobs, "begin", beginning)
    if stage == "sampling":
        with pytest.warns(bf.ConvergenceWarning) as caught:
            kept = sampler.fit(LEVELS[:10]).samples_["sigma"]
        assert f"first {kept.shape[1]} of their 150" in str(caught[0].message)
        assert 4 <= kept.shape[1] < 150
        np.testing.assert_array_equal(kept, whole[:, : kept.shape[1]])
    else:
        with pytest.raises(KeyboardInterrupt):
            sampler.fit(LEVELS[:10])
        assert sampler.samples_["sigma"] is whole


def test_only_an_unbiased_likelihood_is_given_fewer_trajectories():
    assert smallest_size(bf.BranchingSmoother(), 5000) == 100
    jittered = bf.BranchingFilter(method=bf.WeightedBranching(jitter=True))
    assert smallest_size(jittered, 5000) == smallest_size(bf.EnsembleKalmanFilter(), 5000) == 5000


@pytest.mark.slow
def test_an_outlier_warns_once():
    with pytest.warns(bf.BranchFilterWarning) as caught:
        for_a_level(n_samples=4).fit(np.append(LEVELS, -200))
    assert [each.category for each in caught] == [bf.OutlierWarning, bf.ConvergenceWarning]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"priors": {}}, ValueError, "priors must be a dict"),
        ({"priors": {"levle": stats.norm()}}, ValueError, r"'levle'.*\['level', 'noise'\]"),
        ({"priors": {"level": (0, 1)}}, TypeError, r"is \(0, 1\). Give a frozen"),
        ({"priors": {"level": stats.norm}}, TypeError, "has no arguments yet"),
        ({"priors": {"level": stats.poisson(1)}}, TypeError, "is discrete"),
        ({"priors": {"level": stats.norm([0, 1])}}, ValueError, r"has shape \(\)"),
        ({"priors": {"level": stats.norm(0, -1)}}, ValueError, "scale must be positive"),
        ({"priors": {"level": stats.norm(np.nan)}}, ValueError, "does not allow"),
        ({"n_samples": 3}, ValueError, "at least 4; got 3"),
        ({"n_samples": 10**13}, MemoryError, "Ask for fewer"),
        ({"n_chains": 0}, ValueError, "n_chains"),
        ({"random_state": -1}, ValueError, "random_state"),
        ({"estimator": bf.KalmanFilter()}, ValueError, "needs a Model"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        for_a_level().set_params(**settings).fit(LEVELS)


@pytest.mark.slow
def test_bad_data_get_the_estimators_own_error():
    with pytest.raises(ValueError, match=r"(?s)row 1.*group 'b'"):
        for_a_level().fit([0.0, 0.0, np.inf], groups=["a", "b", "b"])


def test_priors_that_allow_no_working_value_are_named():
    sensor = bf.SampledSensor(lambda level: np.log(level), 1.0)
    online = bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params={"level": 1.0}), dt=1.0)
    with pytest.raises(ValueError, match="no draw from the priors worked"):
        bf.PosteriorSampler(online, {"level": stats.uniform(-2, 1)}).fit([0.0])


@pytest.mark.parametrize(
    "method", ["summary", "plot", "to_arviz", "predict", "forecast", "estimate"]
)
def test_results_need_a_fit(method):
    arguments = [1.0] * (method in ("predict", "forecast", "estimate"))
    with pytest.raises(NotFittedError):
        getattr(for_a_level(), method)(*arguments)


def test_the_summary_the_plot_and_arviz_show_the_draws(fitted):
    draws = fitted.samples_["sigma"]
    cells = [float(each) for each in fitted.summary().splitlines()[1].split()[1:6]]
    wanted = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.5, 0.95])]
    assert cells == pytest.approx(wanted, rel=5e-3)
    ((histogram, trace),) = fitted.plot()
    grid, density = histogram.lines[0].get_data()
    np.testing.assert_allclose(density, stats.halfnorm.pdf(grid))
    np.testing.assert_array_equal([line.get_ydata() for line in trace.lines], draws)
    plt.close("all")
    with pytest.raises(ValueError, match=r"some of \['sigma'\]"):
        fitted.plot("noise")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of its next release
        np.testing.assert_array_equal(fitted.to_arviz().posterior["sigma"], draws)


def test_a_pickle_names_nothing_private(fitted):
    data = pickle.dumps(fitted, protocol=2)
    named = {text for code, text, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    in_tools = {each.split()[1] for each in named if each.startswith("branchfilter.tools")}
    assert in_tools == {"PosteriorSampler"}
    own = pickle.dumps(fitted.estimator, protocol=2)
    for each in named:
        if each.startswith("branchfilter") and not each.endswith("PosteriorSampler"):
            assert each.replace(" ", "\n").encode() in own
    assert pickle.loads(data).summary() == fitted.summary()
