"""The estimators among scikit-learn's own checks and tools."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import branchfilter as bf
from models import all_estimators, double_well, relaxing, snapshot


class SizedToTheData:
    """The checks bring tables of any width, so the model is made to fit each."""

    def _fresh(self, model=None):
        return super()._fresh(self._sized)

    def _size_for(self, X):
        table = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        size = table.shape[1] if table.ndim == 2 and table.shape[1] else 1
        self._sized = bf.Model(
            0, 10, stats.norm(0, 100), bf.SampledSensor(lambda x: [x[0]] * size, 100)
        )

    def fit(self, X, y=None, **options):
        self._size_for(X)
        return super().fit(X, y, **options)

    def fit_transform(self, X, y=None, **options):
        self._size_for(X)
        return super().fit_transform(X, y, **options)


class SizedFilter(SizedToTheData, bf.BranchingFilter):
    pass


class SizedPredictor(SizedToTheData, bf.BranchingPredictor):
    pass


class SizedSmoother(SizedToTheData, bf.BranchingSmoother):
    pass


class SizedKalman(SizedToTheData, bf.KalmanFilter):
    pass


class SizedKalmanSmoother(SizedToTheData, bf.KalmanSmoother):
    pass


class SizedEnsembleKalman(SizedToTheData, bf.EnsembleKalmanFilter):
    pass


EXPECTED_FAILURES = {
    "check_methods_sample_order_invariance": "rows are ordered in time",
    "check_methods_subset_invariance": "each row's estimate depends on those before it",
    "check_fit1d": "a 1-D array is a series, where the sensor has one component",
    "check_fit2d_predict1d": "a 1-D array is one measurement, or a list of horizons",
}
SMALL = {"dt": 1.0, "n_trajectories": 200, "random_state": 0}


@parametrize_with_checks(
    [
        SizedFilter(**SMALL),
        SizedPredictor(horizon=1.0, **SMALL),
        SizedSmoother(lag=2.0, **SMALL),
        SizedKalman(dt=1.0),
        SizedKalmanSmoother(dt=1.0),
        SizedEnsembleKalman(**SMALL),
    ],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:These rows go by dt")
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def series(n_rows=120):
    run = relaxing().simulate(n_rows, dt=0.5, random_state=0)
    return pd.DataFrame({"z": run.measurements[:, 0]}, index=run.time)


def tunable():
    return relaxing(
        sensor=bf.SampledSensor(lambda x: x, lambda noise: noise), params={"noise": 3.0}
    )


@pytest.mark.filterwarnings("ignore::branchfilter.CollapseWarning")
@pytest.mark.slow
def test_grid_search_finds_the_true_noise_on_two_processes():
    pipeline = make_pipeline(FunctionTransformer(), bf.BranchingFilter(tunable(), random_state=0))
    grid = {"branchingfilter__model__noise": [0.6, 1.0, 3.0]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3), n_jobs=2).fit(series())
    assert search.best_params_ == {"branchingfilter__model__noise": 1.0}
    assert pipeline[-1].model.params == {"noise": 3.0}


def test_each_fold_is_scored_given_the_rows_before_it():
    online, table = bf.KalmanFilter(relaxing()), series()
    scores = cross_val_score(online, table, cv=TimeSeriesSplit(3), n_jobs=2)
    np.testing.assert_allclose(
        scores, online.estimate(table).log_likelihood_terms[30:].reshape(3, 30).sum(axis=1)
    )


@pytest.mark.parametrize(
    "estimator",
    all_estimators(relaxing(state_names=["level"])),
    ids=lambda each: type(each).__name__,
)
def test_in_the_middle_of_a_cached_pipeline_with_pandas_output(estimator, tmp_path):
    table = series(20)
    pipeline = make_pipeline(
        estimator, FunctionTransformer(np.exp, feature_names_out="one-to-one"), memory=str(tmp_path)
    )
    pipeline.set_output(transform="pandas")
    wanted = np.exp(estimator.estimate(table).mean)
    for found in (
        pipeline.fit_transform(table),
        pipeline.fit_transform(table),
        pipeline.transform(table),
    ):
        assert list(found) == pipeline.get_feature_names_out().tolist() == ["level"]
        assert found.index.equals(table.index)
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize(
    "estimator", all_estimators(double_well(), dt=0.05), ids=lambda each: type(each).__name__
)
def test_a_fitted_estimator_survives_pickle_and_a_read_only_memory_map(estimator, tmp_path):
    z = np.linspace(0, 1, 12)
    z.flags.writeable = False
    estimator.fit(z)
    joblib.dump(estimator, tmp_path / "saved")
    copies = pickle.loads(pickle.dumps(estimator)), joblib.load(tmp_path / "saved", mmap_mode="r")
    wanted = snapshot(estimator.partial_fit(z))
    assert [snapshot(each.partial_fit(z)) for each in copies] == [wanted, wanted]
    assert not hasattr(clone(estimator), "mean_")


def test_nested_parameters_and_the_repr():
    online = bf.BranchingFilter(double_well(), method=bf.ThinningBranching())
    twin = clone(online).set_params(method__bound=50.0, model__depth=2.0)
    assert (online.method.bound, twin.method.bound) == ("auto", 50.0)
    text = " ".join(repr(twin).split())
    assert "ThinningBranching(bound=50.0)" in text
    assert "params={'depth': 2.0}" in text
    assert "BranchingFilter" in twin.fit(twin.model)._repr_html_()


def test_estimators_on_separate_threads():
    def run(seed):
        online = bf.BranchingFilter(double_well(), dt=0.05, n_threads=2, random_state=seed)
        return snapshot(online.fit(np.linspace(0, 1, 50))), shared.predict(0.1 * seed).tobytes()

    shared = bf.BranchingFilter(random_state=0).fit(double_well())
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == [run(seed) for seed in range(8)]
