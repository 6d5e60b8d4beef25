"""Fitted estimators in pickles: today's, and those of the releases."""

import copy
import copyreg
import json
import pickle
import pickletools
import sys
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import branchfilter as bf
import released
from branchfilter.model import component, pickling
from models import all_estimators, double_well, plane, relaxing, snapshot

KEPT = Path(__file__).parents[1] / "states" / "version-1" / "pickles"
EXPECTED = json.loads((KEPT / "expected.json").read_text())
Z = np.sin(np.arange(30) / 5)


def kept(name):
    return pickle.loads((KEPT / f"{name}.pkl").read_bytes())


def seen(online):
    past = getattr(online, "smoothed_", online.posterior_)
    return [online.time_, online.log_likelihood_, *online.mean_, past.time, *past.mean, *past.std]


def again(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name", [name for name in EXPECTED if "later" in EXPECTED[name]])
def test_a_released_pickle_opens_whole_and_carries_on(name, tmp_path):
    online = kept(name)
    np.testing.assert_allclose(seen(online), EXPECTED[name]["loaded"], rtol=1e-9)
    online.save_state(tmp_path / "state")
    twin = kept(name).load_state(tmp_path / "state")
    assert snapshot(online.partial_fit(Z[14:])) == snapshot(twin.partial_fit(Z[14:]))
    # Random streams may change. Four errors of two ensembles of 60, at an sd of 0.5, make 0.4.
    wanted, allowance = EXPECTED[name]["later"], 1e-9 if "kalman" in name else 0.4
    np.testing.assert_allclose(seen(online)[2:], wanted[2:], atol=allowance)
    assert online.time_ == pytest.approx(1.5)


def test_a_released_joblib_file_opens_as_a_memory_map():
    online = joblib.load(KEPT / "smoother-lag.joblib", mmap_mode="r")
    assert snapshot(online.partial_fit(Z[14:])) == snapshot(
        kept("smoother-lag").partial_fit(Z[14:])
    )


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a pickled lambda holds byte code")
def test_a_released_pickle_with_lambdas():
    online = kept("lambdas-python-3.11")
    np.testing.assert_allclose(seen(online), EXPECTED["lambdas"], rtol=1e-9)
    assert online.partial_fit(Z[14:]).time_ == pytest.approx(1.5)


@pytest.mark.parametrize("through", [lambda value: value, again], ids=["as kept", "saved again"])
def test_released_tools_and_results(through):
    found, wanted = through(kept("others")), EXPECTED["others"]
    dated = found["dated"]
    assert dated.time_ == pd.Timestamp("2024-03-28 02:00", tz="Europe/Berlin")
    assert (list(dated.feature_names_in_), dated.mean_[0]) == (["z"], wanted["dated"])
    search = found["search"]
    assert search.best_params_ == {"sigma": wanted["sigma"]}
    assert search.score(found["simulation"].measurements) == pytest.approx(search.log_likelihood_)
    profile = search.plot_profile("sigma", n_points=3).lines[0].get_ydata()
    assert profile[1] == pytest.approx(search.log_likelihood_)
    estimates = found["estimates"]
    assert estimates.log_likelihood == wanted["estimates"]
    assert len(estimates.to_frame()) == 30
    assert "30 rows" in estimates.summary()
    assert len(estimates.plot_health()) == 3
    assert [each.quantile(0.5)[0] for each in found["posteriors"]] == wanted["medians"]
    assert all(each.density(each.mode()) > 0 for each in found["posteriors"])
    assert found["comparison"]["KalmanFilter"]["rmse"] > 0
    assert found["replicates"].estimate(Z[:3]).mean_error.shape == (3, 1)
    model = relaxing(jumps=found["jumps"], sensor=found["sensors"][0])
    assert model.simulate(2, dt=1.0).states.shape == (2, 1)


@pytest.mark.slow
def test_the_tools_and_results_of_version_2():
    folder = KEPT.parents[1] / "version-2"
    found = pickle.loads((folder / "pickles" / "others.pkl").read_bytes())
    wanted = json.loads((folder / "expected.json").read_text())["others"]
    gated = found["gated"]
    for online in (gated, clone(gated).load_state(folder / "gated.npz")):
        assert online.rejected_
        assert [*online.predicted_, *online.residual_] == wanted["gated"]
        with pytest.warns(bf.LostTrackWarning, match="gate"):  # four of the run came before
            online.partial_fit([12.0, 12.0])
    assert seen(found["ensemble_kalman"]) == pytest.approx(wanted["ensemble_kalman"], rel=1e-9)
    assert found["sampler"].samples_["noise"].mean() == pytest.approx(wanted["sampler"])
    assert found["sampler"].predict(1.0).shape == (1,)
    assert "AIC" in found["search"].summary()
    assert found["forecast"].to_frame().to_numpy().sum() == pytest.approx(wanted["forecast"])
    assert found["smoothed"].paths.shape == (3, 30, 1)
    assert found["smoothed"].residuals.sum() == pytest.approx(wanted["smoothed"])
    assert list(found["simulation"].to_frame()) == ["level", "z0"]
    assert found["discrete"].simulate(2).states.tolist() == [[1], [-1]]
    assert relaxing(events=found["events"]).simulate(2, dt=1.0).states.shape == (2, 1)


def released_with_version_2(stem):
    """Return the objects that `released.py` kept, once they have shown what they did then."""
    path = released.STATES / "version-2" / "pickles" / f"{stem}.pkl"
    values = pickle.loads(path.read_bytes())
    for name, wanted in json.loads(path.with_suffix(".json").read_text()).items():
        found = released.shown(values[name])
        assert {key: found[key] for key in wanted} == pytest.approx(wanted, rel=1e-9), name
    return values


@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
@pytest.mark.slow
def test_everything_of_version_2_opens_whole_and_goes_on():
    for name, value in again(released_with_version_2("all")).items():
        assert repr(value)
        if hasattr(value, "partial_fit"):
            assert value.partial_fit(0.5).time_ == 12 + (name in ("grid", "thinning"))
        if hasattr(value, "predict") and name != "exact search":  # which has groups
            assert np.isfinite(value.predict(1.0)).all()
        if hasattr(value, "summary"):
            assert value.summary()
        if hasattr(value, "to_frame"):
            assert len(value.to_frame())
        if isinstance(value, bf.Posterior):
            assert value.density(value.quantile(0.5)) > 0


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a pickled lambda holds byte code")
@pytest.mark.slow
def test_the_catalog_of_version_2_simulates_as_todays_does():
    kept_models = released_with_version_2("catalog-python-3.11")
    for name, model in released.catalog():
        dt = None if isinstance(model, bf.DiscreteModel) else 0.01
        old, new = (each.simulate(3, dt=dt, random_state=0) for each in (kept_models[name], model))
        np.testing.assert_array_equal(old.measurements, new.measurements, name)


def our_names(payload):
    """Return the package's modules that a pickle refers to."""
    texts = (text for _, text, _ in pickletools.genops(payload) if isinstance(text, str))
    return {text for text in texts if text.startswith("branchfilter.")}


@pytest.mark.parametrize(
    "estimator", all_estimators(double_well(), dt=0.05), ids=lambda e: type(e).__name__
)
def test_a_pickle_names_no_more_of_the_package_when_it_is_fitted(estimator):
    unfitted = our_names(pickle.dumps(estimator))
    assert type(estimator).__module__ in unfitted
    assert our_names(pickle.dumps(estimator.fit(Z))) == unfitted


@pytest.mark.parametrize(
    ("estimator", "change", "undo"),
    [
        (bf.BranchingFilter(relaxing(), dt=1), {"n_trajectories": 7}, {"n_trajectories": 10_000}),
        (bf.EnsembleKalmanFilter(relaxing(), dt=1), {"n_trajectories": 7}, {"n_trajectories": 100}),
        (bf.KalmanFilter(relaxing(), dt=1), {"model": plane()}, {"model": relaxing()}),
        (
            bf.KalmanSmoother(relaxing(), lag=2, form="differential", dt=1),
            {"lag": None},
            {"lag": 2},
        ),
    ],
)
def test_settings_that_no_longer_suit_the_state_lose_nothing(estimator, change, undo):
    twin = again(copy.copy(estimator.fit(Z[:5])).set_params(**change)).set_params(**undo)
    assert snapshot(twin.partial_fit(Z[5:])) == snapshot(estimator.partial_fit(Z[5:]))


def test_a_pickle_of_a_newer_format_is_refused():
    state = bf.KalmanFilter(relaxing(), dt=1).fit(Z).__getstate__()
    state["_fit"]["header"]["version"] += 1
    with pytest.raises(ValueError, match="Upgrade branchfilter"):
        bf.KalmanFilter().__setstate__(state)


def test_a_released_posterior_in_the_oldest_protocol():
    posterior = kept("posterior-protocol-0")
    assert posterior.quantile(0.5) == again(posterior).quantile(0.5) == posterior.mean == 3.0


def test_a_window_of_another_kind_is_not_saved_to_a_file(tmp_path):
    smoother = bf.KalmanSmoother(relaxing(), lag=2, dt=1).fit(Z).set_params(form="differential")
    with pytest.raises(ValueError, match="fitted for a lag"):
        smoother.save_state(tmp_path / "state")


def pickled_by(python, value, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "PYTHON", python)
        return pickle.dumps(value)


def test_code_from_another_python_is_refused(monkeypatch):
    payload = pickled_by("3.9", bf.KalmanFilter(relaxing(drift=lambda x: -x)), monkeypatch)
    with pytest.raises(ValueError, match=r"code for Python 3\.9.*save_state"):
        pickle.loads(payload)


def test_importable_functions_open_on_another_python(monkeypatch):
    model = bf.Model(np.negative, 1.0, stats.norm(), bf.SampledSensor(np.positive, 1.0))
    online = bf.KalmanFilter(model, dt=1.0).fit([2.0])
    twin = pickle.loads(pickled_by("3.9", online, monkeypatch))
    assert twin.predict(1.0) == pytest.approx(np.exp(-1))


def test_released_lambdas_are_refused_on_another_python(monkeypatch):
    if sys.version_info[:2] == (3, 11):
        monkeypatch.setenv("BRANCHFILTER_PICKLED_BY", "3.12")
    with pytest.raises(ValueError, match=r"cannot run.*BRANCHFILTER_PICKLED_BY"):
        kept("lambdas-python-3.11")


class OwnNormal(stats.Normal):
    pass


NORMAL = stats.Normal(mu=1000.0, sigma=30.0)


@pytest.mark.parametrize("copier", [again, copy.deepcopy])
@pytest.mark.parametrize(
    ("law", "median"),
    [
        (NORMAL, 1000),
        (2 * NORMAL + 1, 2001),
        (stats.truncate(NORMAL, 990, 1010), 1000),
        (stats.log(stats.truncate(NORMAL, 1, 1999)), np.log(1000)),
        (stats.Normal(), 0),
    ],
)
def test_new_style_normals_keep_their_parameters(law, median, copier):
    model = copier(relaxing(initial=law, jumps=bf.Jumps(1.0, lambda: law), params={"law": [law]}))
    for twin in (model.initial, model.jumps.size(), model.params["law"][0]):
        assert type(twin) is type(law)
        assert twin.icdf(0.5) == pytest.approx(median)


def test_a_normal_outside_the_model_and_a_subclass():
    assert again(NORMAL).cdf(1000.0) == 0.5
    assert again(relaxing(initial=OwnNormal(mu=5.0, sigma=1.0))).initial.cdf(5.0) == 0.5


def test_a_normal_in_a_released_pickle(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(copyreg.dispatch_table, stats.Normal)
        payload = cloudpickle.dumps(vars(bf.Jumps(1.0, [NORMAL, stats.Normal])))
    law, kind = component._restore(bf.Jumps, payload).size
    assert law.cdf(1000.0) == kind(mu=3.0).cdf(3.0) == 0.5
