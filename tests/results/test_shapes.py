"""mode and density of ensembles that are skewed, heavy-tailed, bounded or repeated."""

import pickle

import numpy as np
import pytest
from ensembles import posterior_of
from scipy import stats

import branchfilter as bf

SIZE = 10_000


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


def misplaced(posterior, law):
    """The integral of the absolute error of the density."""
    places = law.ppf((np.arange(200) + 0.5) / 200)
    return np.abs(posterior.density(places) / law.pdf(places) - 1).mean()


@pytest.mark.slow
def test_a_price_ten_years_ahead_is_lognormal(seed):
    price = bf.Model(lambda x: 0.05 * x, lambda x: x / 2, [100], bf.SampledSensor(lambda x: x, 1))
    ahead = bf.BranchingFilter(random_state=seed).fit(price).forecast(10)
    law = stats.lognorm(10**0.5 / 2, scale=100 * np.exp(-0.75))
    assert ahead.mode() == pytest.approx([100 * np.exp(-3.25)], rel=0.25)
    assert ahead.density([-1, 4]) == pytest.approx([0, law.pdf(4)], rel=0.15)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.slow
def test_a_hard_edge_is_found_from_weighted_points(side, rng):
    points = rng.exponential(2, SIZE)
    posterior = posterior_of(side * points, np.exp(-points / 2))
    found = posterior.density(side * np.array([-0.02, 0.02, 1]))
    assert found == pytest.approx(stats.expon.pdf([-0.02, 0.02, 1]), rel=0.15)
    assert 0 <= side * posterior.mode()[0] < 0.1


def test_heavy_tails_and_two_edges(rng):
    for law in stats.cauchy(), stats.uniform(2, 3):
        assert misplaced(posterior_of(law.rvs(SIZE, random_state=rng)), law) < 0.08


@pytest.mark.parametrize("parted", [0, 1e-4])
def test_offspring_of_one_parent_make_no_peak(parted, rng):
    parents = stats.norm.ppf((np.arange(300) + 0.5) / 300)
    posterior = posterior_of(parents.repeat(15) + parted * rng.normal(size=4500))
    assert misplaced(posterior, stats.norm) < 0.08
    assert abs(posterior.mode()[0]) < 0.3


@pytest.mark.parametrize(("centre", "mode", "limits"), [(0.5, 0, None), (2.2, 2.2, {0: (0, None)})])
@pytest.mark.slow
def test_an_atom_at_a_limit_is_the_mode_only_if_it_is_heavy(centre, mode, limits, rng):
    posterior = posterior_of(rng.normal(centre, 1, SIZE).clip(0), limits=limits)
    assert posterior.mode()[0] == pytest.approx(mode, rel=0.15, abs=0)
    places = np.array([-0.01, 0.05, 1, 2])
    wanted = stats.norm.pdf(places, centre) * (places > 0)
    assert posterior.density(places) == pytest.approx(wanted, abs=0.05)


@pytest.mark.slow
def test_the_joint_mode_of_skewed_components_in_any_units(rng):
    covariance = np.array([[1, 0.5], [0.5, 1]])
    points = np.exp(rng.multivariate_normal([0, 0], covariance, 5000))
    found = posterior_of(points).mode()
    assert found == pytest.approx(np.exp(-covariance.sum(axis=1)), rel=0.35)
    units = np.array([1e-9, 3e7])
    assert posterior_of(points * units).mode() / units == pytest.approx(found, rel=1e-3)


@pytest.mark.slow
def test_the_joint_mode_at_an_edge_with_a_known_and_a_dependent_component(rng):
    a = rng.exponential(size=3000)
    b = a + rng.normal(size=3000)
    mode = posterior_of(np.column_stack([a, b, 5 - 2 * b, np.full(3000, 0.3)])).mode()
    assert mode[:2] == pytest.approx([0, 0], abs=0.3)
    assert mode[2:] == pytest.approx([5 - 2 * mode[1], 0.3])


@pytest.mark.parametrize("n", [2, 10])
def test_the_narrower_of_two_peaks_is_the_higher_in_any_dimension(n, rng):
    points = rng.normal(size=(2000, n))
    points[:, 0] = np.append(rng.normal(-3, 0.1, 800), rng.normal(3, 0.6, 1200))
    mode = posterior_of(points).mode()
    assert mode[0] == pytest.approx(-3, abs=0.05)
    assert np.abs(mode[1:]).max() < 0.5


def test_counts_have_their_commonest_value_as_the_mode(rng):
    assert posterior_of(1.0 * rng.poisson(2.5, SIZE)).mode() == [2]


@pytest.mark.parametrize("shape", [(2, 1), (5, 1), (3, 5)])
def test_a_handful_of_points_has_a_density_which_is_not_pickled(shape, rng):
    posterior = posterior_of(rng.normal(size=shape))
    before = pickle.dumps(posterior)
    assert posterior.density(posterior.mode()[0], 0) > 0
    np.testing.assert_array_equal(posterior.density([np.nan, np.inf], 0), [np.nan, 0])
    assert len(pickle.dumps(posterior)) == len(before)
