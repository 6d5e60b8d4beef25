"""One seed gives the same bits on any threads and for any split of the rows."""

import multiprocessing
import pickle

import numpy as np
import pytest
from scipy import special, stats
from sklearn.base import clone

import branchfilter as bf
from models import all_estimators, double_well, plane, ragged_data, relaxing, small_filter, snapshot


@pytest.mark.parametrize("case", range(36))
@pytest.mark.filterwarnings("ignore::branchfilter.BranchFilterWarning")
def test_any_split_of_the_rows_gives_the_same_bits(case, seed):
    rng = np.random.default_rng([seed, case])
    model = [double_well(t0=0.0), plane()][case % 2]
    estimator = all_estimators(model)[case // 6]
    times, z = ragged_data(model, 16, int(rng.integers(1000)), repeats=case % 2)
    t = times if case % 3 else None
    estimator.set_params(dt=None if case % 3 else 0.2)
    online = clone(estimator).fit(model)
    for part in np.split(np.arange(16), np.flatnonzero(rng.random(15) < 0.6) + 1):
        rows = part[0] if len(part) == 1 else part
        online.partial_fit(z[rows], t=None if t is None else t[rows])
    assert snapshot(online) == snapshot(estimator.fit(z, t=t))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (double_well(t0=0.0), {}),
        (double_well(t0=0.0), {"scheme": "euler", "max_step": 0.005}),
        (plane(), {}),
        (plane(), {"sampling": "quasi", "max_step": 0.1}),
        (plane(), {"sampling": "random"}),
        (double_well(t0=0.0), {"method": "grid"}),
        (plane(bf.ContinuousSensor, t0=0.0), {"method": "thinning"}),
        (double_well(t0=0.0, jumps=bf.Jumps(lambda x: 1 + x**2, stats.norm(0, 0.3))), {}),
        (relaxing(jumps=bf.Jumps(0.2, stats.gamma(2))), {}),
        (relaxing(drift=lambda x: np.interp(x, [-9, 0, 9], [5, 0, -7])), {}),
        (relaxing(drift=lambda x: special.j0(x) - x), {}),
    ],
)
def test_one_seed_gives_the_same_bits_however_the_work_is_split(model, settings, instruction_set):
    times, z = ragged_data(model, 20, 0, repeats=False)
    settings = {"n_trajectories": 9001, **settings}
    block = small_filter(model, n_threads=1, **settings).fit(z, t=times)
    assert snapshot(small_filter(model, n_threads=2, **settings).fit(z, t=times)) == snapshot(block)

    online, means = small_filter(n_threads=2, **settings).fit(model), []
    for k, (t, row) in enumerate(zip(times, z, strict=True)):
        means.append(online.partial_fit(row, t=t).mean_)
        if k == 7:
            online.predict(0.3)
            online = pickle.loads(pickle.dumps(online))
    assert snapshot(online) == snapshot(block)
    for quantiles in (None, [0.5]):
        estimates = small_filter(model, **settings).estimate(z, t=times, quantiles=quantiles)
        np.testing.assert_array_equal(estimates.mean, means)
        assert estimates.log_likelihood == block.log_likelihood_
    assert small_filter(model, **settings).score(z, t=times) == block.log_likelihood_
    assert snapshot(small_filter(model, random_state=1, **settings).fit(z, t=times)) != snapshot(
        block
    )


@pytest.mark.parametrize("sampling", ["random", "quasi"])
def test_angles_accumulators_and_ancestors_are_the_same_on_threads_and_in_a_stream(sampling):
    model = bf.Model(
        lambda x: [2.0, np.cos(x[0]), -x[2]],
        [1.0, 0.0, 1.0],
        [stats.norm(0, 2), 0.0, stats.norm(0, 1)],
        bf.SampledSensor(lambda x: x[1] + x[2], 0.3),
        state_names=["phase", "total", "level"],
        angles=["phase"],
        accumulators=["total"],
    )
    settings = {"dt": 0.5, "max_step": 0.25, "n_trajectories": 40_000, "sampling": sampling}
    z = np.sin(np.arange(8.0))
    one, two = (small_filter(model, n_threads=k, **settings).estimate(z) for k in (1, 2))
    for name in ("mean", "covariance", "n_ancestors", "log_likelihood"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    online = small_filter(n_threads=2, **settings).fit(model)
    np.testing.assert_array_equal([online.partial_fit(row).mean_ for row in z], one.mean)


def fit_on_threads():
    return snapshot(
        small_filter(relaxing(), dt=1, n_trajectories=50_000, n_threads=2).fit([0.0, 1.0])
    )


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_after_threads_does_not_hang():
    wanted = fit_on_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit_on_threads).get(timeout=60) == wanted
