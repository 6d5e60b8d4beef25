"""MaximumLikelihood."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import branchfilter as bf
from models import LEVELS, constant_level, nile_problem

POSITIVE = {"sigma": (0, None), "noise": (0, None)}


def nile_likelihood(sds):
    return nile_problem()[2].model.loglikeobs([sds[1] ** 2, sds[0] ** 2]).sum()


@pytest.mark.parametrize("factors", [(3, 1 / 3), (1 / 3, 3)])
@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter])
def test_the_nile_from_a_start_three_times_off(kind, factors, seed):
    model, flow, _ = nile_problem()
    best = np.sqrt([1469.1, 15099])
    model.set_params(sigma=factors[0] * best[0], noise=factors[1] * best[1])
    online = kind(model, **{"random_state": seed} if kind is bf.BranchingFilter else {})
    search = bf.MaximumLikelihood(online, POSITIVE).fit(flow)
    found = list(search.best_params_.values())
    assert nile_likelihood(found) > nile_likelihood(best) - (
        0.1 if kind is bf.BranchingFilter else 1e-5
    )
    assert search.log_likelihood_ == pytest.approx(nile_likelihood(found), abs=0.1)
    wanted = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, nile_likelihood))))
    np.testing.assert_allclose(
        list(search.standard_errors_.values()),
        wanted,
        rtol=0.2 if kind is bf.BranchingFilter else 0.01,
    )
    assert (search.converged_, search.on_bound_) == (True, [])
    assert search.best_estimator_.model_.params["sigma"] == found[0]
    assert search.predict(0.0) == search.transform(flow)[-1]
    assert online.model.params["sigma"] == factors[0] * best[0]


@pytest.mark.parametrize("bounds", [(None, None), (None, 10), (-8, 10), (-np.inf, np.inf)])
def test_each_kind_of_bound_and_the_profile(bounds, capsys):
    search = bf.MaximumLikelihood(
        constant_level(level=0.0, noise=1.0), {"level": bounds, "noise": (0, None)}, progress=True
    ).fit(LEVELS)
    assert "trials" in capsys.readouterr().err
    assert search.best_params_ == pytest.approx(
        {"level": LEVELS.mean(), "noise": LEVELS.std()}, rel=1e-3
    )
    assert search.standard_errors_ == pytest.approx(
        {"level": LEVELS.std() / 50**0.5, "noise": LEVELS.std() / 10}, rel=0.01
    )
    levels, values = search.plot_profile("level", n_points=3).lines[0].get_data()
    wanted = [
        stats.norm.logpdf(LEVELS, level, np.sqrt(np.mean((LEVELS - level) ** 2))).sum()
        for level in levels
    ]
    np.testing.assert_allclose(values, wanted, atol=0.01)
    plt.close("all")


def test_a_search_that_stops_on_a_bound_says_so():
    search = bf.MaximumLikelihood(
        constant_level(level=0.0, noise=1.0), {"level": (0, 5), "noise": (0, None)}
    )
    with pytest.warns(bf.ConvergenceWarning, match="on a bound.*level="):
        search.fit(LEVELS)
    assert search.on_bound_ == ["level"]
    assert search.best_params_ == pytest.approx(
        {"level": 0, "noise": np.sqrt(np.mean(LEVELS**2))}, abs=1e-3
    )
    assert np.isnan(search.standard_errors_["level"])


def test_a_search_that_drowns_in_noise_says_so():
    model, flow, _ = nile_problem()
    online = bf.BranchingFilter(
        model, n_trajectories=3, sampling="random", proposal="prior", random_state=0
    )
    with pytest.warns(bf.BranchFilterWarning) as caught:
        search = bf.MaximumLikelihood(online, POSITIVE).fit(flow)
    assert not search.converged_
    assert any("did not converge" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_trial_that_breaks_the_model_does_not_end_the_search():
    broken = []

    def noise(noise):
        if not 0.9 < noise < 2.5:
            broken.append(noise)
            raise ValueError("out of range")
        return noise

    online = constant_level(level=-3.0, noise=1.0).set_params(model__sensor__noise=noise)
    search = bf.MaximumLikelihood(online, {"noise": (None, None)}, n_restarts=2).fit(LEVELS)
    assert broken
    assert search.best_params_["noise"] == pytest.approx(
        np.sqrt(np.mean((LEVELS + 3) ** 2)), rel=1e-3
    )


@pytest.mark.parametrize(
    ("bounds", "X", "message"),
    [
        ({"lvl": (0, 1)}, LEVELS, r"'lvl'.*\['level', 'noise'\]"),
        ({"noise": (2, 3)}, LEVELS, "starts at the model's value, 1"),
        ({"noise": 1}, LEVELS, r"\(low, high\)"),
        ({}, LEVELS, "bounds must be a dict"),
        ({"noise": (0, None)}, [1, np.inf], "infinity in row 1"),
    ],
)
def test_a_bad_search(bounds, X, message):
    with pytest.raises(ValueError, match=message):
        bf.MaximumLikelihood(constant_level(level=0.0, noise=1.0), bounds).fit(X)


@pytest.mark.parametrize("start", [1e-6, 1e-2, 1e3])
def test_the_size_of_a_starting_value_does_not_set_the_standard_error(start):
    search = bf.MaximumLikelihood(
        constant_level(level=start, noise=2.0), {"level": (None, None)}
    ).fit(LEVELS)
    assert search.best_params_["level"] == pytest.approx(LEVELS.mean(), abs=1e-3)
    assert search.standard_errors_["level"] == pytest.approx(2 / 50**0.5, rel=0.01)


def test_parameters_that_the_data_do_not_determine():
    online = constant_level(a=1.0, b=1.0, unused=1.0, noise=1.0)
    online.set_params(model__sensor__signal=lambda a, b: a + b)
    bounds = dict.fromkeys(["a", "b", "unused"], (None, None)) | {"noise": (0, None)}
    with pytest.warns(bf.ConvergenceWarning) as caught:
        errors = bf.MaximumLikelihood(online, bounds).fit(LEVELS).standard_errors_
    assert "do not determine a, b, unused" in str(caught[0].message)
    assert errors == {
        "a": np.inf,
        "b": np.inf,
        "unused": np.inf,
        "noise": pytest.approx(LEVELS.std() / 10, rel=0.02),
    }


def test_forecasts_and_paths_are_the_best_estimators():
    search = bf.MaximumLikelihood(constant_level(level=0.0, noise=1.0), {"level": (None, None)})
    search.fit(LEVELS)
    table = search.forecast([1, 2], of="measurement")
    np.testing.assert_allclose(
        [table.mean, table.std], [[[LEVELS.mean()]] * 2, [[1]] * 2], atol=1e-4
    )
    np.testing.assert_allclose(search.sample_paths(1, 2, of="signal"), LEVELS.mean(), atol=1e-4)


def test_a_scenario_keeps_the_fitted_values_until_the_next_fit():
    sensor, z = bf.SampledSensor(lambda x: x, 1.0), [0.0, 2.0, 4.0, 6.0]
    model = bf.Model(lambda v, push: v + push, 0.0, 0.0, sensor, params={"v": 1.0, "push": 0.0})
    search = bf.MaximumLikelihood(bf.KalmanFilter(model, dt=1.0), {"v": (None, None)}).fit(z)
    search.set_params(estimator__model__push=1.0)
    assert search.predict(3.0) == pytest.approx(6 + 3 * (2 + 1), rel=1e-3)
    assert search.best_estimator_.predict(3.0) == pytest.approx(6 + 3 * 2, rel=1e-3)
    assert search.set_params(estimator__model__v=0.0).predict(3.0) == pytest.approx(9, rel=1e-3)
    assert search.fit(z).predict(3.0) == pytest.approx(6 + 3 * 2, rel=1e-3)
