"""A filter that has lost track says so, and one that has not stays quiet."""

import re
import warnings

import numpy as np
import pytest
from scipy import signal, stats

import branchfilter as bf
from branchfilter.exceptions import holding_warnings


def alarm_rows(call):
    with holding_warnings() as notices:
        call()
    texts = [text for category, text in notices if category is bf.LostTrackWarning]
    return [int(re.findall(r"row (\d+)", text)[-1]) for text in texts]


def pendulum(initial):
    sensor = bf.SampledSensor(lambda x: np.sin(x[0]), 0.1, names=["sideways"])
    return bf.Model(lambda x: [x[1], -9.8 * np.sin(x[0]) - 0.2 * x[1]], [0, 0.3], initial, sensor)


def wrong_well(dt, seed):
    """The filter sits at -1, and the signal at +1."""
    model = bf.catalog.double_well().set_params(initial=stats.norm(-1, 0.2))
    return model, 1 + 0.5 / dt**0.5 * np.random.default_rng(seed).standard_normal(round(6 / dt))


@pytest.mark.parametrize("dt", [0.1, 0.02, 0.001])
def test_the_wrong_well_is_noticed_as_soon_at_any_spacing(dt, seed):
    model, z = wrong_well(dt, seed)
    with pytest.warns(bf.LostTrackWarning, match=r"row \d+.*missing.*cubature.*Branching") as heard:
        mean = bf.KalmanFilter(model, dt=dt).transform(z)
    row = int(re.search(r"row (\d+)", str(heard[0].message))[1])
    assert mean[row] < 0
    assert 0.5 < row * dt < 5


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(bf.KalmanFilter, {}), (bf.KalmanSmoother, {}), (bf.KalmanSmoother, {"lag": 0.2})],
)
def test_a_stream_names_the_same_row_even_across_a_saved_state(kind, settings, tmp_path, seed):
    model, z = wrong_well(0.1, seed)
    (first,) = alarm_rows(lambda: kind(model, dt=0.1, **settings).estimate(z))
    online = kind(dt=0.1, **settings).fit(model)
    assert alarm_rows(lambda: [online.partial_fit(value) for value in z[:first]]) == []
    online.save_state(tmp_path / "state.npz")
    resumed = kind(model, dt=0.1, **settings).load_state(tmp_path / "state.npz")
    assert alarm_rows(lambda: resumed.partial_fit(z[first])) == [first]


def test_a_state_without_a_history_loads(tmp_path):
    model, z = wrong_well(0.1, 0)
    online = bf.KalmanFilter(model, dt=0.1).fit(z[:3])
    online.save_state(tmp_path / "new.npz")
    arrays = dict(np.load(tmp_path / "new.npz"))
    del arrays["history"]
    np.savez(tmp_path / "old.npz", **arrays)
    resumed = bf.KalmanFilter(model, dt=0.1).load_state(tmp_path / "old.npz")
    assert resumed.partial_fit(z[3]).mean_ == online.partial_fit(z[3]).mean_


def test_a_pendulum_that_the_filter_takes_to_be_spinning(seed):
    z = pendulum([1.0, 0]).simulate(100, dt=0.05, max_step=0.05, random_state=seed).measurements
    bf.KalmanFilter(pendulum(stats.norm([1, 0], 0.2)), dt=0.05).fit(z)
    with pytest.warns(bf.LostTrackWarning, match="'sideways'"):
        bf.KalmanFilter(pendulum(stats.norm([0, 25], 0.2)), dt=0.05).fit(z)


def nearly_linear():
    sensor = bf.SampledSensor(lambda x: x + 1e-9 * x * x, 0.5)
    return bf.Model(lambda x: -0.5 * x, 1.0, stats.norm(0, 1), sensor)


def relaxing_data(count, dt, seed):
    a, normals = np.exp(-0.5 * dt), np.random.default_rng(seed).standard_normal((2, count))
    normals[0, 1:] *= np.sqrt(1 - a * a)
    return signal.lfilter([1], [1, -a], normals[0]) + 0.5 * normals[1]


@pytest.mark.parametrize("dt", [1.0, 0.001])
def test_a_right_model_is_left_in_peace(dt):
    bf.KalmanFilter(nearly_linear(), dt=dt).fit(relaxing_data(100_000, dt, 0))


def test_misses_that_alternate_are_noticed():
    z = 4.0 * (-1) ** np.arange(80)
    assert alarm_rows(lambda: bf.KalmanFilter(nearly_linear(), dt=1.0).fit(z))


@pytest.mark.parametrize("size", [5, 50, -1e4])
@pytest.mark.parametrize("dt", [1.0, 0.001])
def test_a_lone_outlier_and_the_way_back_from_it_are_forgiven(size, dt, seed):
    z = relaxing_data(1500, dt, seed)
    z[[100, 900]] += size
    assert alarm_rows(lambda: bf.KalmanFilter(nearly_linear(), dt=dt).fit(z)) == []


def test_an_outlier_does_not_hide_a_later_loss(seed):
    model, z = wrong_well(0.1, seed)
    z = np.concatenate([[-20.0], z, z])
    assert alarm_rows(lambda: bf.KalmanFilter(model, dt=0.1).fit(z))


@pytest.mark.parametrize("scheme", ["auto", "euler"])
@pytest.mark.parametrize(
    "name", ["local_level", "ornstein_uhlenbeck", "jump_diffusion", "worked_example_1"]
)
def test_a_linear_model_never_loses_track(name, scheme):
    online = bf.KalmanFilter(getattr(bf.catalog, name)(), dt=0.1, scheme=scheme, max_step=0.1)
    assert alarm_rows(lambda: online.fit(30.0 * (-1) ** np.arange(100))) == []


def test_a_comparison_says_whose_warning_it_is():
    model, z = wrong_well(0.1, 0)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        bf.compare({"plain": bf.KalmanFilter(model, dt=0.1)}, [-z[:, None], z[:, None]])
    assert [str(each.message)[:28] for each in heard] == ["For 'plain' on series 1: The"]
