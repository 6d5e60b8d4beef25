"""Saving a state, and going on from it."""

import json
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import branchfilter as bf
from models import all_estimators, double_well, plane, relaxing, snapshot

WELL = double_well(time_unit="h")
Z = np.sin(np.arange(30) / 5)
SMALL = {"dt": 0.05, "n_trajectories": 60, "random_state": 0}
#: Every layout. Files that they once saved are kept for good, under these names.
KINDS = {
    "filter": bf.BranchingFilter(WELL, **SMALL),
    "predictor": bf.BranchingPredictor(WELL, horizon=0.1, method="grid", **SMALL),
    "smoother-lag": bf.BranchingSmoother(WELL, lag=0.15, method="grid", **SMALL),
    "smoother-point": bf.BranchingSmoother(WELL, point=0.5, **SMALL),
    "kalman": bf.KalmanFilter(WELL, dt=0.05),
    "kalman-bank": bf.KalmanSmoother(WELL, lag=0.15, dt=0.05),
    "kalman-differential": bf.KalmanSmoother(WELL, lag=0.15, form="differential", dt=0.05),
}
KEPT = Path(__file__).parent.parent / "states"


@pytest.mark.parametrize("n_rows", [0, 1, 14])
@pytest.mark.parametrize(
    "estimator",
    [*KINDS.values(), *all_estimators(WELL, dt=0.05)],
    ids=lambda each: type(each).__name__,
)
def test_a_resumed_run_has_the_same_bits(estimator, n_rows, tmp_path):
    first = clone(estimator).fit(WELL)
    (first.partial_fit(Z[:n_rows]) if n_rows else first).save_state(tmp_path / "state")
    resumed = clone(estimator).load_state(tmp_path / "state")
    assert snapshot(resumed) == snapshot(first)
    assert snapshot(resumed.partial_fit(Z[n_rows:])) == snapshot(clone(estimator).fit(Z))
    assert os.listdir(tmp_path) == ["state"]


def test_dates_columns_inputs_and_an_unseeded_stream_are_saved(tmp_path):
    model = relaxing(drift=lambda x, u: u - x, inputs=["u"], time_unit="day")
    index = pd.date_range("2024-03-28", periods=6, tz="Europe/Berlin")
    table = pd.DataFrame({"z": Z[:6], "u": Z[6:12]}, index)
    first = bf.BranchingPredictor(model, horizon=1).fit(table[:3])
    first.save_state(tmp_path / "state.npz")
    resumed = bf.BranchingPredictor(horizon=1).fit(model).load_state(tmp_path / "state.npz")
    assert (resumed.time_, resumed.predict()) == (index[2], first.predict())
    rest = table[3:].assign(note="ignored")
    assert snapshot(resumed.partial_fit(rest)) == snapshot(first.partial_fit(rest))


def from_file(name, version):
    return clone(KINDS[name]).load_state(KEPT / f"version-{version}" / f"{name}.npz")


def from_pickle(name, version):
    return pickle.loads((KEPT / f"version-{version}" / "pickles" / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("version", "opened"), [(1, from_file), (2, from_file), (2, from_pickle)])
def test_a_kept_state_still_opens_whole(name, version, opened, tmp_path):
    folder = KEPT / f"version-{version}"
    wanted = json.loads((folder / "expected.json").read_text())[name]
    online = opened(name, version)
    online.save_state(tmp_path / "again")
    with np.load(folder / f"{name}.npz") as kept, np.load(tmp_path / "again") as again:
        for key in set(kept) - {"header"}:
            np.testing.assert_array_equal(again[key], kept[key], err_msg=key)
    posterior = getattr(online, "smoothed_", online.posterior_)
    found = [
        online.time_,
        online.log_likelihood_,
        *online.mean_,
        posterior.time,
        *posterior.mean,
        *posterior.std,
    ]
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    assert online.partial_fit(Z[14:]).time_ == pytest.approx(1.5)


def test_a_kept_ensemble_kalman_state_still_opens_whole(tmp_path):
    path = KEPT / "version-2" / "ensemble-kalman.npz"
    online = bf.EnsembleKalmanFilter(WELL, **SMALL).load_state(path)
    online.save_state(tmp_path / "again")
    with np.load(path) as kept, np.load(tmp_path / "again") as again:
        np.testing.assert_array_equal(online.ensemble_, kept["states"].T)
        for key in set(kept) - {"header"}:
            np.testing.assert_array_equal(again[key], kept[key], err_msg=key)
    assert online.partial_fit(Z[14:]).time_ == pytest.approx(1.5)


def test_a_bad_file_is_refused_and_loses_nothing(tmp_path):
    path, online = tmp_path / "state", bf.BranchingFilter(relaxing(), **SMALL).fit(Z)
    before = snapshot(online)

    def assert_refused(message):
        with pytest.raises(ValueError, match=message):
            online.load_state(path)
        assert snapshot(online) == before

    online.save_state(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[300] ^= 1
    for damaged in (b"", whole[:100], whole[:-30], bytes(flipped), b"time,z\n1,2\n"):
        path.write_bytes(damaged)
        assert_refused("truncated, damaged")
    with path.open("wb") as file:
        np.savez(file, header=json.dumps({"format": "branchfilter state", "version": 99}))
    assert_refused("version 99.*Upgrade")
    bf.KalmanFilter(relaxing(), dt=1).fit(Z).save_state(path)
    assert_refused("state of a KalmanFilter, and this is a BranchingFilter")
    bf.BranchingFilter(**SMALL).fit(plane()).save_state(path)
    assert_refused("another shape: its state size is 4")
    bf.BranchingFilter(**SMALL).fit(relaxing(time_unit="day")).save_state(path)
    assert_refused("time_unit is '86400 s'")
    bf.BranchingFilter().fit(relaxing()).save_state(path)
    assert_refused("n_trajectories is 10000")


KILLED_WHILE_WRITING = """
import os, signal, sys
import numpy as np
import branchfilter as bf

def write_half(file, array, **options):
    file.write(array.tobytes()[: array.nbytes // 2])
    file.write(bytes(1 << 20))  # more than any buffer holds
    os.kill(os.getpid(), signal.SIGKILL)

online = bf.BranchingFilter(bf.catalog.local_level(), dt=1).load_state(sys.argv[1])
np.lib.format.write_array = write_half
online.partial_fit(5.0).save_state(sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_previous_file_whole(tmp_path):
    path = tmp_path / "state.npz"
    bf.BranchingFilter(bf.catalog.local_level(), dt=1).fit([1.0]).save_state(path)
    before = path.read_bytes()
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path])
    assert killed.returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    assert max(each.stat().st_size for each in tmp_path.glob(".*.tmp")) > 10_000
