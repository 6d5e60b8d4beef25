"""Calls that could do something else than was meant."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

import branchfilter as bf
from models import relaxing, small_filter

Z = np.sin(np.arange(40.0) + 1)


def test_rows_that_begin_as_the_fitted_ones_are_quiet_and_others_are_not():
    wanted = bf.KalmanFilter(relaxing(), dt=1).transform(Z)
    streamed = bf.KalmanFilter(relaxing(), dt=1)
    for z in Z[:30]:
        streamed.partial_fit(z)
    for online in (streamed, pickle.loads(pickle.dumps(streamed))):
        for end in (1, 30, 40):
            np.testing.assert_array_equal(online.transform(Z[:end]), wanted[:end])
        for rows in (Z[30:], [np.nan] * 3):
            with pytest.warns(bf.DataWarning, match="from the initial distribution"):
                online.score(rows)


def test_a_count_that_equals_the_first_is_still_a_new_row():
    with pytest.warns(bf.DataWarning, match='start="fitted"'):
        bf.KalmanFilter(relaxing(), dt=1).fit([0, 1, 0, 2]).score([0])


@pytest.mark.parametrize("data", [Z, relaxing()], ids=["rows", "model"])
def test_a_column_of_horizons(data):
    with pytest.warns(bf.DataWarning, match="If they are horizons"):
        bf.KalmanFilter(relaxing(), dt=1).fit(data).predict([[1], [2], [3]])


def test_set_params_changes_the_model_that_was_fitted():
    first, second = bf.catalog.local_level(sigma=1.0), bf.catalog.local_level(sigma=50.0)
    online = bf.KalmanFilter(first, dt=1).fit(second).set_params(model__noise=2.0)
    assert online.model_.params == second.params | {"noise": 2.0}
    assert first.params["noise"] == second.params["noise"] == 1


def test_threads_take_turns_with_one_estimator():
    def make():
        return bf.BranchingFilter(relaxing(), dt=1.0, n_trajectories=20_000, random_state=0)

    online = make()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(online.partial_fit, [0.0] * 60))
    assert online.log_likelihood_ == make().fit([0.0] * 60).log_likelihood_
    assert copy.deepcopy(online).time_ == copy.copy(online).time_ == 59


def test_a_search_scores_and_transforms_with_the_times_that_it_fitted_on():
    t = np.cumsum(np.random.default_rng(0).exponential(3, 40))
    model, folds = bf.catalog.local_level(), TimeSeriesSplit(2)
    z = model.simulate(t=t, random_state=0).measurements
    search = bf.MaximumLikelihood(bf.KalmanFilter(model, dt=1.0), {"sigma": (0, None)})
    wanted = [
        search.fit(z[a], t=t[a]).best_estimator_.score(z[b], t=t[b]) for a, b in folds.split(z)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        search.set_fit_request(t=True).set_score_request(t=True).set_transform_request(t=True)
        assert cross_val_score(search, z, cv=folds, params={"t": t}).tolist() == wanted
    assert search.n_features_in_ == 1


def test_names_of_states_go_before_those_of_other_columns():
    names = ["deaths", "vol", "vol_std", "time"]
    model = relaxing(initial=[1.0, 2.0, 3.0, 4.0], state_names=names)
    estimates = small_filter(model, dt=1).estimate([[1.0, 2, 3, 4], [1, 1, 2, 2]])
    frame = estimates.to_frame().reset_index()
    np.testing.assert_array_equal(frame[names], estimates.mean)
    np.testing.assert_array_equal(frame["vol_std_"], estimates.std[:, 1])
    np.testing.assert_array_equal(frame[["deaths_", "time_"]].T, [estimates.deaths, [0, 1]])


@pytest.mark.parametrize("name", ["price_$_per_$", "US$ per CA$", "_hidden"])
def test_a_name_in_a_plot_stays_text(name):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    online = bf.KalmanFilter(relaxing(state_names=[name]), dt=1).fit(Z)
    axes = figure.subplots(3)
    bf.compare({name: online}, Z).plot(ax=axes[0])
    online.estimate(Z).plot_density(ax=axes[1])
    online.plot_forecast(1.0, ax=axes[2])
    figure.draw_without_rendering()
    assert [(ax.get_ylabel(), ax.yaxis.label.get_parse_math()) for ax in axes] == [
        (name, "$" not in name)
    ] * 3
    assert [text.get_text().strip() for text in axes[0].get_legend().texts] == [
        name.replace("$", r"\$")
    ]


def test_a_state_is_saved_with_an_input_that_was_not_needed(tmp_path):
    online = bf.KalmanFilter(relaxing(drift=lambda x, u: u - x, inputs=["u"]), dt=1)
    online.fit([2.0]).save_state(tmp_path / "state")
    assert online.load_state(tmp_path / "state").mean_ == 1.5
