"""A bug in a user's function stops a fit. A value at which the model fails does not."""

import math
import re

import numpy as np
import pytest
from scipy import interpolate, stats

import branchfilter as bf
from branchfilter.tools.parallel import Jobs
from branchfilter.tools.parameters.coordinates import Coordinates
from branchfilter.tools.parameters.groups import Series
from branchfilter.tools.parameters.iterated import IteratedFilter
from branchfilter.tools.parameters.peak import Peak
from branchfilter.tools.parameters.report import warn_of_trouble
from branchfilter.tools.parameters.surface import Surface

Z = np.array([2.5, 3.5, 3.0])
FREE = {"a": (None, None)}


def unpacked():
    first, _ = np.ones(3)
    return first


BUGS = {
    "NameError": lambda: undefined,  # noqa: F821
    "TypeError": lambda: len(1.0),
    "IndexError": lambda: [][0],
    "KeyError": lambda: {}["rate"],
    "AttributeError": lambda: np.ones(1).lenght,
    "be broadcast": lambda: np.ones(2) + np.ones(3),
    "core dimension": lambda: np.ones(2) @ np.ones(3),
    "not aligned": lambda: np.dot(np.ones(2), np.ones(3)),
    "cannot reshape": lambda: np.ones(2).reshape(3),
    "number of dimensions": lambda: np.concatenate([np.ones(2), np.eye(2)]),
    "to unpack": unpacked,
    "None, and real": lambda: None,
    "differ in shape": lambda: [1.0, [1.0, 2.0]],
    "returned shape": lambda: [1.0, 2.0],
}
FAILURES = {
    "logarithm": lambda: math.log(-1),
    "overflow": lambda: math.exp(1e3),
    "division": lambda: 1 / 0,
    "complex root": lambda: (-1.0) ** 0.5,
    "infinity": lambda: math.inf,
    "Cholesky": lambda: np.linalg.cholesky(-np.eye(2)),
    "shape argument": lambda: np.random.default_rng(0).gamma(-1.0),
    "SciPy's domain": lambda: stats.gamma(-1.0).rvs(),
    "off the grid": lambda: interpolate.interp1d([0, 1], [0, 1])(2.0),
}


def with_trouble(trouble, place, limit):
    """Return a model of the measurements' mean `a`, which calls `trouble` past a limit."""

    def of_a(a):
        return a if a < limit else trouble()

    def of_both(x, a):
        return x[0] + a if a < limit else trouble()

    signal = {"constant": of_a, "function": of_both, "initial": lambda x: x}[place]
    initial = of_a if place == "initial" else 0.0
    return bf.Model(0, 0, initial, bf.SampledSensor(signal, 1.0), params={"a": 1.0})


def name_and_message(error):
    return f"{type(error).__name__}: {error}"


@pytest.mark.parametrize("place", ["constant", "function", "initial"])
@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_at_some_values_stops_the_search(bug, place):
    online = bf.KalmanFilter(with_trouble(BUGS[bug], place, 2.0), dt=1.0)
    with pytest.raises(Exception, match=r"trial values were a=\d") as caught:
        bf.MaximumLikelihood(online, FREE).fit(Z)
    assert re.search(bug, name_and_message(caught.value))


@pytest.mark.parametrize("place", ["constant", "function", "initial"])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_domain_error_gives_a_likelihood_of_zero(failure, place):
    model = with_trouble(FAILURES[failure], place, 2.0)
    surface = Surface(bf.KalmanFilter(model, dt=1.0), Coordinates(FREE, model.params), [Series(Z)])
    assert surface.score(np.array([2.5])) == -math.inf
    assert surface.score(np.array([1.5])) == pytest.approx(stats.norm.logpdf(Z, 1.5).sum())


@pytest.mark.parametrize("kind", [bf.KalmanFilter, bf.BranchingFilter])
def test_a_bug_at_some_values_stops_the_sampler(kind):
    online = kind(with_trouble(BUGS["IndexError"], "initial", 2.0), dt=1.0)
    with pytest.raises(IndexError, match="trial values were a="):
        bf.PosteriorSampler(online, {"a": stats.norm(0, 3)}, random_state=0).fit(Z)


def iterated_from_one(trouble):
    model = with_trouble(trouble, "initial", 2.0)
    surface = Surface(
        bf.BranchingFilter(model, dt=1.0), Coordinates(FREE, model.params), [Series(Z)]
    )
    compiled, peak = surface.compiled_with_unknowns(np.ones(1), True), np.ones(1)
    swarm = IteratedFilter(surface, compiled, 100, Jobs())
    return swarm.climb(Peak(peak, np.eye(1), 100 * peak), np.random.default_rng(0))


def test_iterated_filtering_stops_for_a_bug_and_not_for_a_domain_error():
    with pytest.raises(NameError):
        iterated_from_one(BUGS["NameError"])
    assert iterated_from_one(FAILURES["logarithm"]) < 2


@pytest.mark.parametrize("power", [200, 300])
def test_a_likelihood_too_small_to_square_does_not_overflow(power):
    sensor = bf.SampledSensor(lambda a: np.where(a > 1, 10.0 ** (power / 2), a), 1.0)
    online = bf.KalmanFilter(bf.Model(0, 0, 0.0, sensor, params={"a": 0.99}), dt=1.0)
    search = bf.MaximumLikelihood(online, FREE).fit(Z - 3)
    assert search.best_params_["a"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_a_likelihood_with_no_maximum_ends_in_a_warning():
    """Equal measurements are ever likelier as the noise shrinks."""
    sensor = bf.SampledSensor(lambda x, a: x + a, lambda noise: noise)
    model = bf.Model(0, lambda s: s, 0.0, sensor, params={"a": 0.3, "s": 1.0, "noise": 0.5})
    online = bf.BranchingFilter(model, dt=1.0, n_trajectories=20, random_state=0)
    bounds = FREE | {"s": (0, None), "noise": (0, 10)}
    with pytest.warns(bf.BranchFilterWarning) as caught:
        search = bf.MaximumLikelihood(online, bounds, method="scoring").fit(np.ones(4))
    assert not search.converged_
    assert all(issubclass(each.category, bf.BranchFilterWarning) for each in caught)
    assert any("did not converge" in str(each.message) for each in caught)


MANY = np.arange(1000.0)
WIDE = {f"column {k}": [0.0] for k in range(1000)}


@pytest.mark.parametrize(
    "call",
    [
        lambda e: bf.MaximumLikelihood(e, {"b": ([*MANY + 1], [*MANY])}).fit(Z),
        lambda e: bf.MaximumLikelihood(e, [(0, 1)] * 1000).fit(Z),
        lambda e: bf.MaximumLikelihood(e, {"b": (None, None)}).fit(WIDE, groups="site"),
        lambda e: bf.PosteriorSampler(e, {"b": stats.norm(MANY.tolist(), -1)}).fit(Z),
        lambda e: bf.compare(MANY, Z),
    ],
)
def test_a_message_shows_only_the_start_of_a_long_argument(call):
    model = bf.Model(0, 0, 0.0, bf.SampledSensor(lambda b: b[0], 1.0), params={"b": MANY})
    with pytest.raises(ValueError, match=r"more|\.\.\.") as caught:
        call(bf.KalmanFilter(model, dt=1.0))
    assert len(str(caught.value)) < 700


def test_a_warning_names_only_the_first_of_many_entries():
    labels = [f"b[{k}]" for k in range(1000)]
    with pytest.warns(bf.ConvergenceWarning, match=r"b\[11\]\S* and 988 more") as caught:
        warn_of_trouble(dict.fromkeys(labels, 0.0), labels, True, None)
    assert [len(str(each.message)) < 300 for each in caught] == [True, True]


def test_iterated_filtering_of_no_measurements_leaves_the_start():
    online = bf.BranchingFilter(bf.catalog.local_level(), dt=1.0, n_trajectories=20, random_state=0)
    search = bf.MaximumLikelihood(online, {"sigma": (0, None)}, method="if2")
    with pytest.warns(bf.ConvergenceWarning, match="flat") as caught:
        search.fit([np.nan] * 3)
    assert all(issubclass(each.category, bf.BranchFilterWarning) for each in caught)
    assert search.best_params_["sigma"] == pytest.approx(online.model.params["sigma"])
