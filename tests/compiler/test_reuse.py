"""A model that differs from a recent one only in its numbers takes that one's tapes."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.compiler import plan, reuse
from branchfilter.compiler.binding import recognition

READ = bf.SampledSensor(lambda x: x[0], 0.7)
START = stats.norm(1.0, 0.1)
Z, TIMES = np.array([1.1, 0.9, np.nan, 1.3]), np.array([0.0, 1.0, 2.0, 4.0])


def forget():
    reuse._cache.cache_clear()
    recognition._passed.cache_clear()


@pytest.fixture
def built(monkeypatch):
    """Return a list that gets an entry for each program that a plan makes."""
    forget()
    made, make = [], plan.make_program
    monkeypatch.setattr(plan, "make_program", lambda *given: made.append(1) or make(*given))
    return made


def small(model, **settings):
    return bf.BranchingFilter(model, **{"n_trajectories": 300, "random_state": 0} | settings)


MODELS = {
    "linear": lambda a: bf.Model(lambda x: a - a * a * x, a / 3, START, READ),
    "nonlinear": lambda a: bf.Model(lambda x: a**x - a * x, lambda x: a * np.cos(x), START, READ),
    "root": lambda a: bf.Model(lambda x: a - x, lambda x: np.sqrt(x - a / 8), 1.0, READ),
    "sharp": lambda a: bf.Model(lambda x: -a * x, 1.0, 1.0, bf.SampledSensor(np.sinh, a / 9)),
    "averaged": lambda a: bf.Model(lambda x: -a * x, a, START, bf.ContinuousSensor(np.tanh, 3 * a)),
    "jumps": lambda a: bf.Model(0.0, a, START, READ, jumps=bf.Jumps(a / 3, stats.norm(0, 0.3))),
    "events": lambda a: bf.Model(0.0, a, START, READ, events=bf.Events([1.5], lambda x: a * x)),
    "discrete": lambda a: bf.DiscreteModel(lambda x, rng: rng.normal(a * x, a / 2), START, READ),
}
#: These differ in something other than their constants.
OTHERS = {
    "forced": lambda a: bf.Model(lambda x, t: np.sin(a * t) / a - x, 1.0, START, READ),
    "df": lambda a: bf.Model(0.0, 1.0, START, bf.SampledSensor(lambda x: x, 1.0, df=5 * a)),
    "limits": lambda a: bf.Model(0.0, 1.0, 1.0, READ, limits={0: (a + 0.15, None)}),
    "jump size": lambda a: bf.Model(0.0, 1.0, START, READ, jumps=bf.Jumps(1.0, stats.norm(0, a))),
    "table": lambda a: bf.Model(lambda x: np.interp(x, [0, 2], [a, -a]), 1.0, START, READ),
    "untraced": lambda a: bf.Model(lambda t: a if t > 1 else 0.0, 1.0, START, READ),
    "start": lambda a: bf.Model(0.0, 1.0, stats.norm(a, 1), bf.SampledSensor(lambda x: x, 0.01)),
}
ESTIMATORS = {
    "ensemble": lambda model: small(model, n_trajectories=2000),
    "smoother": lambda model: bf.BranchingSmoother(model, n_trajectories=300, random_state=0),
    "kalman": bf.KalmanFilter,
    "second-order": lambda model: bf.KalmanFilter(model, approximation="second-order"),
}


@pytest.mark.filterwarnings("ignore::branchfilter.AncestryWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", MODELS | OTHERS)
def test_earlier_models_never_change_a_bit(name, estimator, built):
    def results(a):
        model = (MODELS | OTHERS)[name](a)
        kind = "ensemble" if name == "df" else estimator
        found = ESTIMATORS[kind](model).estimate(Z, t=TIMES + (name == "averaged"))
        return np.hstack([found.mean, found.std, found.pit])

    afresh = results(0.83)
    forget()
    assert not np.array_equal(results(0.61), afresh, equal_nan=True)
    built.clear()
    np.testing.assert_array_equal(results(0.83), afresh)
    if name in MODELS and estimator != "smoother":
        assert not built


RATE = 0.3


def test_a_changed_global_is_seen(monkeypatch):
    model = bf.Model(lambda x: -RATE * x, 0.0, 1.0, READ)
    for rate in (0.3, 0.7, 0.0, -1.0, 0.3):
        monkeypatch.setitem(globals(), "RATE", rate)
        found = small(model).estimate([np.nan, np.nan], t=[0, 1])
        np.testing.assert_allclose(found.mean[1], np.exp(-rate), rtol=1e-12)


@pytest.mark.parametrize("order", [1, -1])
def test_a_value_that_changes_the_form_gets_tapes_of_its_own(order):
    # Whether noise is singular is decided from the numbers, and shapes the tapes.
    def model(a):
        sensor = bf.SampledSensor(lambda x: [x[0], x[0]], [[0.3, 0.7], [0.6, a]])
        return bf.Model(0.0, 1.0, stats.norm(0, 1), sensor)

    z = np.array([[0.4, 0.1]])
    for a in [1.3, 1.4, 1.9][::order]:
        noise = np.array([[0.3, 0.7], [0.6, a]])
        exact = stats.multivariate_normal(cov=1 + noise @ noise.T).logpdf(z)
        assert bf.KalmanFilter(model(a), dt=1).score(z) == pytest.approx(exact, rel=1e-10)


def test_a_fault_on_a_borrowed_tape_is_still_explained(built):
    def model(edge):
        return bf.DiscreteModel(lambda x: np.sqrt(x - edge), 1.0, READ)

    small(model(0.1)).estimate([np.nan] * 3)
    built.clear()
    online = small(model(0.9)).fit([np.nan])
    assert not built
    with pytest.raises(ValueError, match=r"step returned NaN.*x=\[0\.316"):
        online.partial_fit([np.nan] * 2)


def test_a_function_that_has_turned_random_is_refused():
    shocks = [lambda: 0.123, np.random.default_rng(0).normal]
    drift = lambda x: shocks[0]() - x
    small(bf.Model(drift, 1.0, 0.0, READ)).fit(Z, t=TIMES)
    shocks.reverse()
    with pytest.raises(ValueError, match="draws random numbers"):
        small(bf.Model(drift, 1.0, 0.0, READ)).fit(Z, t=TIMES)
