"""NumPy's settings for floating-point errors are the caller's own business."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.base import clone

import branchfilter as bf
from models import LEVELS, all_estimators, constant_level, relaxing, sampled, small_filter, snapshot

#: So sharp a sensor that most weights underflow.
SHARP = relaxing(sensor=sampled(noise=0.03))
Z = SHARP.simulate(12, dt=1.0, random_state=0).measurements


def all_that_it_tells(estimator):
    online = clone(estimator).fit(Z[:-1]).partial_fit(Z[-1])
    estimates = online.estimate(Z, quantiles=[0.1, 0.9])
    found = [snapshot(pickle.loads(pickle.dumps(online))), estimates.summary(), repr(estimates)]
    found += [estimates.to_frame().to_numpy(), online.score(Z), online.predict([1.0, 3000.0])]
    far = np.array([-1e3, 0.0, 1e3])
    for each in (online.posterior_, online.forecast(1.0)):
        found += [each.quantile(0.5), each.cdf(far), each.density(far), each.histogram()[0]]
        found += [each.mode(), each.sample(3, 0), each.probability(np.signbit), repr(each)]
    return found


@pytest.mark.parametrize("kind", range(6))
@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
@pytest.mark.slow
def test_estimators_and_results_are_the_same_when_numpy_raises(kind):
    estimator = all_estimators(SHARP, dt=1.0)[kind]
    if kind < 3:
        estimator.set_params(proposal="prior", n_trajectories=500)
    elif kind == 5:
        estimator.set_params(n_trajectories=100)
    wanted = all_that_it_tells(estimator)
    with np.errstate(all="raise"):
        np.testing.assert_equal(all_that_it_tells(estimator), wanted)
        assert set(np.geterr().values()) == {"raise"}


@pytest.mark.slow
def test_tools_and_plots_work_when_numpy_raises():
    online = small_filter(SHARP, dt=1.0)
    with np.errstate(all="raise"):
        path = SHARP.simulate(8, dt=2000.0, random_state=0)
        comparison = bf.compare([online, bf.KalmanFilter(SHARP)], path)
        pooled = bf.Replicates(online, 3).estimate(Z, quantiles=np.linspace(0.01, 0.99, 50))
        search = bf.MaximumLikelihood(constant_level(level=0.0, noise=2.0), {"level": (-9, 9)})
        drawn = [
            comparison.plot(),
            pooled.plot(),
            pooled.plot_density(),
            pooled.plot_health()[0],
            online.fit(Z).plot_forecast(3.0),
            search.fit(LEVELS).plot_profile("level", n_points=3),
        ]
        drawn[2].figure.canvas.draw()
    plt.close("all")
    assert all(ax.has_data() for ax in drawn)
    assert comparison["KalmanFilter"]["rmse"] < 0.1
    assert search.best_params_["level"] == pytest.approx(LEVELS.mean(), abs=0.01)


@pytest.mark.parametrize("how", ["raise", "warn", "ignore"])
def test_a_failure_keeps_its_message_and_the_settings_come_back(how):
    with np.errstate(all=how):
        with pytest.raises(ValueError, match="drift"):
            small_filter(relaxing(drift=lambda x: np.sqrt(x)), dt=1.0).fit(Z)
        assert set(np.geterr().values()) == {how}


def test_what_the_caller_silenced_stays_silent():
    posterior = small_filter(relaxing(), n_trajectories=20).fit(relaxing()).posterior_
    with np.errstate(all="ignore"):
        assert posterior.probability(lambda x: 1 / (0 * x[0] ** 2) > 0) == 1


def test_a_warning_still_points_at_the_callers_line():
    with np.errstate(all="raise"), warnings.catch_warnings(record=True, action="always") as heard:
        bf.KalmanFilter(relaxing(), dt=1.0).fit([0.0, -9999.0])
    assert [each.filename for each in heard] == [__file__]


@pytest.mark.parametrize("function", [bf.compare, bf.catalog.local_level, bf.KalmanFilter.fit])
def test_public_functions_still_pickle_by_name(function):
    assert pickle.loads(pickle.dumps(function)) is function
