"""estimate_many, and what all tools share: times, inputs and a Dask cluster."""

import os
import signal
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.base import clone

import branchfilter as bf
from models import LEVELS, relaxing


def test_a_fleet_is_each_series_own_estimate_and_warns_once():
    online = bf.BranchingFilter(dt=1.0, n_trajectories=1000, random_state=0).fit(relaxing())
    fleet = [[0.0, 1.0], relaxing().simulate(3, dt=0.2), [1e6], [0.0, -1e6]]
    with pytest.warns(bf.BranchFilterWarning, match="In series 2:.*row 0.*1 more") as caught:
        results = bf.estimate_many(online, fleet, n_jobs=2)
    assert [each.category for each in caught] == [bf.OutlierWarning, bf.CollapseWarning]
    np.testing.assert_array_equal(results[0].mean, online.transform(fleet[0]))
    np.testing.assert_array_equal(results[1].time, fleet[1].time)
    with pytest.raises(ValueError, match="series 1"):
        bf.estimate_many(online, [[0.0], [np.inf]])


def everything(model, n_jobs=None):
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=3000, random_state=0)
    pooled = bf.Replicates(online, n_jobs=n_jobs).estimate(LEVELS / 2)
    fleet = bf.estimate_many(online, np.split(LEVELS / 2, 5), n_jobs=n_jobs)
    search = bf.MaximumLikelihood(
        clone(online), {"noise": (0, None)}, n_restarts=2, n_jobs=n_jobs
    ).fit(LEVELS[:20])
    parts = [pooled.mean, pooled.mean_error, pooled.log_likelihood, *(each.mean for each in fleet)]
    return np.concatenate(
        [*map(np.ravel, parts), [search.best_params_["noise"], search.log_likelihood_]]
    )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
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


def test_times_and_inputs_reach_every_tool():
    model = relaxing(
        drift=lambda x, u, k: k * u - x, inputs=["u"], params={"k": 1.0}, state_names=["a"]
    )
    run = model.simulate(t=np.arange(20.0) ** 2 / 10, inputs={"u": LEVELS[:20]}, random_state=0)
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
