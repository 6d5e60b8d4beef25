"""MaximumLikelihood, Replicates, estimate_many, and all three on a Dask cluster."""

import os
import signal
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from sklearn.base import clone
from statsmodels.tools.numdiff import approx_hess

import branchfilter as bf
import references
from models import nile_problem, relaxing

POSITIVE = {"sigma": (0, None), "noise": (0, None)}


def nile_likelihood(sds):
    return nile_problem()[2].model.loglikeobs([sds[1] ** 2, sds[0] ** 2]).sum()


@pytest.mark.parametrize("factors", [(3, 1 / 3), (1 / 3, 3)])
@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter])
def test_the_nile_from_a_start_three_times_off(kind, factors, seed):
    model, flow, _ = nile_problem()
    best = np.sqrt([1469.1, 15099])
    model.set_params(sigma=factors[0] * best[0], noise=factors[1] * best[1])
    online = kind(model, **{"random_state": seed} if kind is bf.BranchingFilter else {})
    search = bf.MaximumLikelihood(online, POSITIVE).fit(flow)
    found = list(search.best_params_.values())
    assert nile_likelihood(found) > nile_likelihood(best) - (
        0.1 if kind is bf.BranchingFilter else 1e-5
    )
    assert search.log_likelihood_ == pytest.approx(nile_likelihood(found), abs=0.1)
    wanted = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, nile_likelihood))))
    np.testing.assert_allclose(
        list(search.standard_errors_.values()),
        wanted,
        rtol=0.2 if kind is bf.BranchingFilter else 0.01,
    )
    assert (search.converged_, search.on_bound_) == (True, [])
    assert search.best_estimator_.model_.params["sigma"] == found[0]
    assert search.predict(0.0) == search.transform(flow)[-1]
    assert online.model.params["sigma"] == factors[0] * best[0]


def constant_level(**params):
    sensor = bf.SampledSensor(lambda level: level, lambda noise: noise)
    return bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params=params), dt=1)


Z = np.random.default_rng(0).normal(-3, 2, 50)


@pytest.mark.parametrize("bounds", [(None, None), (None, 10), (-8, 10), (-np.inf, np.inf)])
def test_each_kind_of_bound_and_the_profile(bounds, capsys):
    search = bf.MaximumLikelihood(
        constant_level(level=0.0, noise=1.0), {"level": bounds, "noise": (0, None)}, progress=True
    ).fit(Z)
    assert "trials" in capsys.readouterr().err
    assert search.best_params_ == pytest.approx({"level": Z.mean(), "noise": Z.std()}, rel=1e-3)
    assert search.standard_errors_ == pytest.approx(
        {"level": Z.std() / 50**0.5, "noise": Z.std() / 10}, rel=0.01
    )
    levels, heights = search.plot_profile("level", n_points=3).lines[0].get_data()
    wanted = [
        stats.norm.logpdf(Z, level, np.sqrt(np.mean((Z - level) ** 2))).sum() for level in levels
    ]
    np.testing.assert_allclose(heights, wanted, atol=0.01)
    plt.close("all")


def test_a_search_that_stops_on_a_bound_says_so():
    search = bf.MaximumLikelihood(
        constant_level(level=0.0, noise=1.0), {"level": (0, 5), "noise": (0, None)}
    )
    with pytest.warns(bf.ConvergenceWarning, match="on a bound.*level="):
        search.fit(Z)
    assert search.on_bound_ == ["level"]
    assert search.best_params_ == pytest.approx(
        {"level": 0, "noise": np.sqrt(np.mean(Z**2))}, abs=1e-3
    )
    assert np.isnan(search.standard_errors_["level"])


def test_a_search_that_drowns_in_noise_says_so():
    model, flow, _ = nile_problem()
    online = bf.BranchingFilter(
        model, n_trajectories=3, sampling="random", proposal="prior", random_state=0
    )
    with pytest.warns(bf.BranchFilterWarning) as caught:
        search = bf.MaximumLikelihood(online, POSITIVE).fit(flow)
    assert not search.converged_
    assert any("did not converge" in str(each.message) for each in caught)


def test_a_trial_that_breaks_the_model_does_not_end_the_search():
    broken = []

    def noise(noise):
        if not 0.9 < noise < 2.5:
            broken.append(noise)
            raise RuntimeError("out of range")
        return noise

    online = constant_level(level=-3.0, noise=1.0).set_params(model__sensor__noise=noise)
    search = bf.MaximumLikelihood(online, {"noise": (None, None)}, n_restarts=2).fit(Z)
    assert broken
    assert search.best_params_["noise"] == pytest.approx(np.sqrt(np.mean((Z + 3) ** 2)), rel=1e-3)


@pytest.mark.parametrize(
    ("bounds", "X", "message"),
    [
        ({"lvl": (0, 1)}, Z, r"'lvl'.*\['level', 'noise'\]"),
        ({"noise": (2, 3)}, Z, "starts at the model's value, 1"),
        ({"noise": 1}, Z, r"\(low, high\)"),
        ({}, Z, "bounds must be a dict"),
        ({"noise": (0, None)}, [1, np.inf], "infinity in row 1"),
    ],
)
def test_a_bad_search(bounds, X, message):
    with pytest.raises(ValueError, match=message):
        bf.MaximumLikelihood(constant_level(level=0.0, noise=1.0), bounds).fit(X)


def test_monte_carlo_intervals_cover_the_exact_answer(seed):
    run = relaxing().simulate(12, dt=1.0, random_state=1)
    exact = references.sampled_kalman(-0.5, 1, 1, 1, 1, 1, run.time, run.measurements)
    online = bf.BranchingFilter(relaxing(), dt=1.0, n_trajectories=500)
    reach, means, scores = stats.t(7).ppf(0.975), [], []
    for k in range(100):
        pooled = bf.Replicates(online.set_params(random_state=1000 * seed + k)).estimate(
            run.measurements
        )
        means.append(np.abs(pooled.mean - exact.mean) < reach * pooled.mean_error)
        scores.append(
            abs(pooled.log_likelihood - exact.log_likelihood) < reach * pooled.log_likelihood_error
        )
    assert 0.90 <= np.mean(means) <= 0.98
    assert np.sum(scores) >= stats.binom.ppf(1e-3, 100, 0.95)


def test_replicates_pool_likelihoods_not_their_logarithms():
    online = bf.BranchingFilter(
        relaxing(), dt=1.0, n_trajectories=1, sampling="random", proposal="prior", random_state=0
    )
    pooled = bf.Replicates(online, 400).estimate([0.0], quantiles=[0.5])
    # The mean of the logarithms would be 0.4 lower.
    assert pooled.log_likelihood == pytest.approx(stats.norm.logpdf(0, 1, 2**0.5), abs=0.12)
    assert pooled.n_alive.tolist() == [400]


def test_a_fleet_is_each_series_own_estimate_and_warns_once():
    online = bf.BranchingFilter(dt=1.0, n_trajectories=1000, random_state=0).fit(relaxing())
    fleet = [[0.0, 1.0], relaxing().simulate(3, dt=0.2), [1e6], [0.0, -1e6]]
    with pytest.warns(bf.CollapseWarning, match="In series 2:.*row 0.*1 more") as caught:
        results = bf.estimate_many(online, fleet, n_jobs=2)
    assert len(caught) == 1
    np.testing.assert_array_equal(results[0].mean, online.transform(fleet[0]))
    np.testing.assert_array_equal(results[1].time, fleet[1].time)
    with pytest.raises(ValueError, match="series 1"):
        bf.estimate_many(online, [[0.0], [np.inf]])


@pytest.mark.parametrize(
    ("replicates", "message"),
    [
        (bf.Replicates(bf.KalmanFilter(relaxing())), "no Monte Carlo error"),
        (bf.Replicates(bf.BranchingFilter(relaxing()), 1), "at least 2"),
        (bf.Replicates(bf.BranchingFilter()), "needs a Model"),
    ],
)
def test_bad_replicates(replicates, message):
    with pytest.raises(ValueError, match=message):
        replicates.score([0.0])


def everything(model, n_jobs=None):
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=3000, random_state=0)
    pooled = bf.Replicates(online, n_jobs=n_jobs).estimate(Z / 2)
    fleet = bf.estimate_many(online, np.split(Z / 2, 5), n_jobs=n_jobs)
    search = bf.MaximumLikelihood(
        clone(online), {"noise": (0, None)}, n_restarts=2, n_jobs=n_jobs
    ).fit(Z[:20])
    parts = [pooled.mean, pooled.mean_error, pooled.log_likelihood, *(each.mean for each in fleet)]
    return np.concatenate(
        [*map(np.ravel, parts), [search.best_params_["noise"], search.log_likelihood_]]
    )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_gives_the_same_bits_even_if_a_worker_is_killed(tmp_path):
    home, trigger = os.getpid(), str(tmp_path / "kill a worker")

    def noise(noise):
        if os.getpid() != home:
            try:
                os.remove(trigger)  # succeeds in one worker only, in the middle of its job
                os.kill(os.getpid(), signal.SIGKILL)
            except FileNotFoundError:
                pass
        return noise

    model = relaxing(sensor=bf.SampledSensor(lambda x: x, noise), params={"noise": 1.5})
    wanted = everything(model)
    np.testing.assert_array_equal(everything(model, n_jobs=2), wanted)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        first_workers = set(client.run(os.getpid).values())
        with joblib.parallel_config(backend="dask"):
            np.testing.assert_array_equal(everything(model), wanted)
            Path(trigger).touch()
            np.testing.assert_array_equal(everything(model), wanted)
        assert not os.path.exists(trigger)
        assert len(first_workers & set(client.run(os.getpid).values())) == 1


@pytest.mark.parametrize("start", [1e-6, 1e-2, 1e3])
def test_the_size_of_a_starting_value_does_not_set_the_standard_error(start):
    search = bf.MaximumLikelihood(
        constant_level(level=start, noise=2.0), {"level": (None, None)}
    ).fit(Z)
    assert search.best_params_["level"] == pytest.approx(Z.mean(), abs=1e-3)
    assert search.standard_errors_["level"] == pytest.approx(2 / 50**0.5, rel=0.01)


def test_parameters_that_the_data_do_not_determine():
    online = constant_level(a=1.0, b=1.0, unused=1.0, noise=1.0)
    online.set_params(model__sensor__signal=lambda a, b: a + b)
    bounds = dict.fromkeys(["a", "b", "unused"], (None, None)) | {"noise": (0, None)}
    with pytest.warns(bf.ConvergenceWarning) as caught:
        errors = bf.MaximumLikelihood(online, bounds).fit(Z).standard_errors_
    assert "do not determine a, b, unused" in str(caught[0].message)
    assert errors == {
        "a": np.inf,
        "b": np.inf,
        "unused": np.inf,
        "noise": pytest.approx(Z.std() / 10, rel=0.02),
    }


def test_times_and_inputs_reach_every_tool():
    model = relaxing(
        drift=lambda x, u, k: k * u - x, inputs=["u"], params={"k": 1.0}, state_names=["a"]
    )
    run = model.simulate(t=np.arange(20.0) ** 2 / 10, inputs={"u": Z[:20]}, random_state=0)
    online, given = bf.KalmanFilter(model, dt=1), {"t": run.time, "inputs": run.inputs}
    search = bf.MaximumLikelihood(online, {"k": (None, None)})
    np.testing.assert_array_equal(
        search.fit_transform(run.measurements, **given), search.transform(run.measurements, **given)
    )
    wanted = online.score(run.measurements, **given)
    assert bf.estimate_many(online, [run])[0].log_likelihood == wanted
    assert bf.compare([online], run)["KalmanFilter"]["log_likelihood"] == wanted
    with pytest.raises(ValueError, match='start="fitted"'):
        bf.estimate_many(online.set_params(start="fitted"), [run])
