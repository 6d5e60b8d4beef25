"""The scores of compare."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import branchfilter as bf
from models import plane


def test_compare_scores_by_the_definitions(seed):
    runs = [plane().simulate(200, dt=0.5, random_state=10 * seed + k) for k in range(5)]
    table = bf.compare([bf.KalmanFilter(plane()), bf.KalmanSmoother(plane())], runs)
    estimates = table.estimates["KalmanFilter"]
    errors = np.array([each.mean - run.states for each, run in zip(estimates, runs, strict=True)])
    row = table["KalmanFilter"]
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert row["log_likelihood"] == pytest.approx(np.mean([e.log_likelihood for e in estimates]))
    assert (row["coverage"], row["nees"]) == (
        pytest.approx(0.95, abs=0.03),
        pytest.approx(1, abs=0.2),
    )
    assert table["KalmanSmoother"]["rmse"] < row["rmse"]
    assert table.to_frame().loc["KalmanFilter"].to_dict() == row
    assert repr(table).split()[:5] == ["rmse", "coverage", "nees", "log_likelihood", "seconds"]
    ax = table.plot(2)
    assert [line.get_label() for line in ax.lines] == ["KalmanFilter", "KalmanSmoother", "truth"]
    plt.close(ax.figure)


def test_compare_judges_a_forecast_by_the_truth_at_its_own_time():
    model = bf.Model(1.0, 0.0, 0.0, bf.SampledSensor(lambda x: x, 1.0))
    predictor = bf.BranchingPredictor(model, horizon=0.2, dt=0.1, n_trajectories=3)
    truth = 0.1 * np.arange(9)
    assert bf.compare({"ahead": predictor}, truth, truth)["ahead"]["rmse"] < 1e-12
    assert "rmse" not in repr(bf.compare([predictor], truth))
    with pytest.raises(ValueError, match=r"truth has shape \(3,\)"):
        bf.compare([predictor], truth, truth[:3])


def test_compare_reads_the_truth_by_name_and_takes_series_of_any_length():
    online = bf.KalmanFilter(
        bf.Model(0, 0, [1, 5], bf.SampledSensor(lambda x: x[0], 1), state_names=["a", "b"]), dt=1
    )
    assert (
        bf.compare([online], [1.0], pd.DataFrame({"b": [5], "a": [1]}))["KalmanFilter"]["rmse"] == 0
    )
    assert [
        len(e) for e in bf.compare([online], [np.ones(3), np.ones(5)]).estimates["KalmanFilter"]
    ] == [3, 5]


def test_a_distant_row_leaves_each_estimate_its_own_truth():
    t, model = np.array([0, 1, 2, 3, 2.0**45]), bf.Model(1, 0, 0, bf.SampledSensor(0.0, 1.0))
    table = pd.Series(np.zeros(5), t)
    assert bf.compare([bf.KalmanFilter(model)], table, t[:, None]).to_frame()["rmse"].iloc[0] < 0.01
