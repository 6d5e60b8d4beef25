"""State files that were edited or belong to another model, and paths that cannot be written."""

import copy
import errno
import json
import os
import stat

import numpy as np
import pandas as pd
import pytest

import branchfilter as bf
from models import plane, relaxing, snapshot

MODEL = relaxing(time_unit="day")
TABLE = pd.DataFrame({"z": np.sin(np.arange(6))}, pd.date_range("2024", periods=6, tz="Asia/Tokyo"))
ESTIMATORS = [
    bf.BranchingSmoother(MODEL, lag=2, dt=1.0, n_trajectories=200, random_state=0),
    bf.KalmanSmoother(MODEL, lag=2, dt=1.0),
    bf.KalmanSmoother(MODEL, lag=2, dt=1.0, form="differential"),
]


class Saved:
    def __init__(self, estimator, folder):
        self.path, self.online = folder / "state.npz", copy.copy(estimator).fit(TABLE)
        self.online.save_state(self.path)
        with np.load(self.path) as archive:
            self.arrays = dict(archive)
        self.header = json.loads(str(self.arrays.pop("header")))
        self.before = snapshot(self.online.partial_fit(1.0))

    def assert_refused(self, cause, header=None, arrays=None):
        text = json.dumps(self.header if header is None else header)
        np.savez(self.path, header=text, **arrays or self.arrays)
        with pytest.raises(ValueError, match=rf"state\.npz .*{cause}.*Load"):
            self.online.load_state(self.path)
        assert snapshot(self.online) == self.before


def with_field(header, place, value):
    first, _, rest = place.partition(".")
    if value is ... and not rest:
        return {name: item for name, item in header.items() if name != first}
    return header | {first: with_field(header[first], rest, value) if rest else value}


BAD_FIELDS = {
    "format": [3],
    "version": ["2", 0, True, 1.5],
    "estimator": [None, ...],
    "shape": [None, [1], ...],
    "key": [[-1], [1, -1], [2**64, 0], [0.5, 1], "12", None, ...],
    "log_likelihood": ["x", None, np.nan, np.inf, [1.0], ...],
    "columns": ["z", ["z", "y"], 1, ...],
    "warned": [[], {"OutlierWarning": 1}, {"OutlierWarning": [-1, 0]}, ...],
    "names": [[], {"state_names": "x0"}],
    "clock": [None, [], ...],
    "clock.time": ["x", None, np.nan, np.inf, 10**400, ...],
    "clock.is_set": ["no", ...],
    "clock.n_rows": [-1, 1.5, True],
    "clock.anchor": [np.nan],
    "clock.dt": [0, -1.0, "1"],
    "clock.ticks": [None, 2**70],
    "clock.hour": [1],
    "clock.calendar": ["dates", {}],
    "clock.calendar.kind": ["weeks", 1],
    "clock.calendar.origin": ["soon", "NaT", 0],
    "clock.calendar.zone": ["Mars/Olympus", 9],
    "clock.calendar.unit": [0, 1.5, ...],
}


def test_a_malformed_header_is_refused_by_the_name_of_its_field(tmp_path):
    saved = Saved(ESTIMATORS[1], tmp_path)
    assert set(saved.header) <= set(BAD_FIELDS)
    for place, values in BAD_FIELDS.items():
        for value in values:
            saved.assert_refused(place.split(".")[-1], with_field(saved.header, place, value))
    saved.assert_refused("not from save_state", [])


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=["ensemble", "bank", "differential"])
@pytest.mark.slow
def test_an_array_with_nan_or_text_or_of_another_shape_is_refused(estimator, tmp_path):
    saved = Saved(estimator, tmp_path)
    for name, array in saved.arrays.items():
        spoilt = array.astype(float)
        spoilt.flat[0] = np.inf if name == "first_rows" else np.nan  # measurements may have holes
        others = [array.astype(str), np.stack([array, array], axis=-1)]
        for bad in others + [spoilt] * (name != "foreseen"):  # that may be NaN, or infinite
            saved.assert_refused(repr(name), arrays=saved.arrays | {name: bad})


def test_an_ensemble_that_no_run_could_leave_is_refused(tmp_path):
    saved = Saved(ESTIMATORS[0], tmp_path)
    arrays = saved.arrays
    for cause, change in {
        "'states'.* inf": {"states": arrays["states"] + np.inf},
        "any weight": {"log_weights": arrays["log_weights"] - np.inf},
        "'total'": {"total": 0.0},
        "'sweeps'": {"sweeps": -1},
    }.items():
        saved.assert_refused(cause, arrays=arrays | change)
    saved.assert_refused("lacks 'peak'", arrays={k: v for k, v in arrays.items() if k != "peak"})


@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter])
def test_names_may_change_but_not_move(kind, tmp_path):
    def online(states="abcd", inputs="uv"):
        model = plane(state_names=list(states), inputs=list(inputs))
        return kind(model.set_params(drift=lambda x, u, v: u + v - x), dt=1.0)

    path, first = tmp_path / "state", online().fit([[1.0, 9.0]], inputs={"u": 0.0, "v": 1.0})
    first.save_state(path)
    for moved, cause in [
        (online("bacd"), r"state_names=\['a', 'b', 'c', 'd'\]"),
        (online("pqra"), "state_names"),
        (online(inputs="vu"), "inputs"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*Give the model the saved order"):
            moved.load_state(path)
        assert not hasattr(moved, "mean_")
    assert snapshot(online("abxy").load_state(path)) == snapshot(first)


@pytest.fixture
def online():
    return bf.KalmanFilter(relaxing(), dt=1.0).fit([1.0])


@pytest.mark.skipif(os.name != "posix", reason="only there can a folder be synced")
@pytest.mark.parametrize("can_sync", [True, False])
def test_the_folder_is_synced_once_the_file_is_in_place(online, can_sync, tmp_path, monkeypatch):
    seen = []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        seen.append((is_folder, (tmp_path / "state").exists()))
        if is_folder and not can_sync:
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    online.save_state(tmp_path / "state")
    assert seen == [(False, False), (True, True)]


@pytest.mark.parametrize("name", ["folder", "missing/state", "file/state", "n" * 300])
def test_a_path_that_cannot_be_written_is_named_as_given(online, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("folder")
    online.save_state("file")
    with pytest.raises(OSError, match=name) as failure:
        online.save_state(name)
    assert ".tmp" not in str(failure.value)
    assert sorted(os.listdir()) == ["file", "folder"]


@pytest.mark.parametrize(
    ("code", "kind"), [(errno.ENOSPC, OSError), (errno.EACCES, PermissionError)]
)
def test_a_failed_write_keeps_its_kind_and_the_old_file(online, code, kind, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    path = tmp_path / ("n" * 250)
    online.save_state(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(kind) as failure:
        online.partial_fit(2.0).save_state(path)
    assert (failure.value.errno, failure.value.filename) == (code, str(path))
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, [path.name])
