"""Single passes over the data, which the searches repeat, against exact answers."""

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.tools.parallel import Jobs
from branchfilter.tools.parameters.coordinates import Coordinates
from branchfilter.tools.parameters.groups import Series
from branchfilter.tools.parameters.iterated import IteratedFilter
from branchfilter.tools.parameters.peak import Peak
from branchfilter.tools.parameters.surface import Surface


@pytest.mark.slow
def test_each_series_and_each_seed_has_random_numbers_of_its_own(seed):
    """The product of the series' likelihoods is unbiased only if their errors are independent."""
    sensor = bf.SampledSensor(lambda x, a: x + a, 1.0)
    model = bf.Model(0, 0, stats.norm(), sensor, params={"a": 0.0})
    online = bf.BranchingFilter(
        model, dt=1.0, n_trajectories=8, sampling="random", proposal="prior"
    )
    surface = Surface(online, Coordinates({"a": (None, None)}, model.params), [Series([2.0])] * 3)
    seeds = np.random.default_rng(seed).integers(2**62, size=1000).tolist()
    terms = np.array([surface.terms(np.array([0.5]), each) for each in seeds])
    assert len(np.unique(terms)) == terms.size
    np.testing.assert_array_equal(surface.terms(np.array([0.5]), seeds[0]), terms[0])
    ratios = np.exp(terms.sum(axis=1)) / stats.norm.pdf(2.0, 0.5, 2**0.5) ** 3
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.parametrize("n_series", [1, 2])
@pytest.mark.parametrize(("bounds", "inverse"), [((None, None), np.positive), ((0, None), np.log)])
def test_a_pass_of_iterated_filtering_is_a_kalman_filter_of_the_walk(
    bounds, inverse, n_series, seed
):
    """The coordinate takes a random walk, and is measured with normal noise."""
    z, size, error, scale = np.array([1.5, 0.5, 2.0, 3.0]), 20_000, 0.5, 2.0
    sensor = bf.SampledSensor(lambda x, a: 0 * x + inverse(a), 1.0)
    model = bf.Model(0, 0, 7.0, sensor, params={"a": 1.0})
    series = [Series(each) for each in np.split(z, n_series)]
    coordinates = Coordinates({"a": bounds}, model.params)
    surface = Surface(bf.BranchingFilter(model, dt=1.0), coordinates, series)
    compiled = surface.compiled_with_unknowns(coordinates.start(), walk=True)
    rng = np.random.default_rng(seed)
    swarm, _, score = IteratedFilter(surface, compiled, size, Jobs()).run(
        rng.normal(size=(size, 1)),
        Peak(np.zeros(1), np.full((1, 1), error), np.ones(1)),
        scale,
        rng,
    )
    mean, variance, wanted = 0.0, 1.0, 0.0
    for each in z:
        variance += (scale * error) ** 2 / len(z)
        wanted += stats.norm.logpdf(each, mean, np.sqrt(variance + 1))
        mean, variance = (mean + variance * each) / (variance + 1), variance / (variance + 1)
    n_effective = size / 10  # each of four weightings leaves more than half
    assert swarm.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / n_effective))
    assert swarm.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / n_effective))
    assert score == pytest.approx(wanted, abs=4 / np.sqrt(n_effective))
