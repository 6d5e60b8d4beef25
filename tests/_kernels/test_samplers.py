"""The Poisson, binomial and gamma samplers against SciPy's distributions."""

import functools
import itertools

import numpy as np
import pytest
from scipy import special, stats

from branchfilter._kernels import runner
from branchfilter.tape.graph import Graph

pytestmark = pytest.mark.usefixtures("instruction_set")

DRAWS = 500_000
#: For each check. There are some 30,000, most of them of one bin.
FALSE_ALARM = 1e-10
TAIL = np.logspace(-7, -2, 11)
LEVELS = np.concatenate([TAIL, np.linspace(0.02, 0.98, 49), 1 - TAIL[::-1]])
#: Counts with a smaller mean are found by inversion.
LARGE_MEAN = 32
SAMPLERS = ["poisson", "binomial", "log_gamma_draw"]


def uniforms(rng, size):
    return (rng.integers(0, 2**52, size) + 0.5) / 2**52


def draw(name, *operands):
    graph = Graph()
    leaves = graph.leaves("x", len(operands))
    values = np.array(np.broadcast_arrays(*np.atleast_1d(*operands)), dtype=float)
    return runner.evaluate([graph.node(name, leaves)], leaves, values)[0]


def varied_operands(name, rng, size):
    """Return operands that take every path, impossible ones among them."""
    scale = 10 ** rng.uniform(-2, rng.choice([2, 4, 15], size))
    scale[::17] = rng.choice([0, -1, np.nan, np.inf], len(scale[::17]))
    u = uniforms(rng, size)
    u[::13] = 1 - 2.0 ** -rng.integers(10, 54, len(u[::13]))
    return np.array([scale, rng.random(size), u] if name == "binomial" else [scale, u])


@functools.cache
def count_bins(name, *parameters):
    """Return the upper ends of bins, and the chance of a count up to each."""
    law = (stats.poisson if name == "poisson" else stats.binom)(*parameters)
    mean, sd = law.mean(), law.std()
    ends = np.floor(mean + sd * special.ndtri(LEVELS))
    if sd > 2000:
        # SciPy's far tails fail here, and Edgeworth's series is good to about 1 / sd^2.
        z = (ends - mean + 0.5) / sd
        skew = (1 if name == "poisson" else 1 - 2 * parameters[1]) / sd
        return ends, special.ndtr(z) - stats.norm.pdf(z) * skew * (z**2 - 1) / 6
    ends = np.union1d(ends, np.floor(mean) + np.arange(-25, 26))
    return ends, law.cdf(ends)


@functools.cache
def log_gamma_bins(shape):
    if shape > 1e6:
        # Wilson and Hilferty's cube root is normal to about 1 / shape.
        root = special.ndtri(LEVELS) / np.sqrt(9 * shape) - 1 / (9 * shape)
        return np.log(shape) + 3 * np.log1p(root), LEVELS
    # Near zero, where the quantile underflows, the chance below x is x^shape / shape!.
    tiny = (np.log(LEVELS) + special.gammaln(shape + 1)) / shape
    return np.log(stats.gamma.ppf(LEVELS, shape), out=tiny, where=tiny > -40), LEVELS


def assert_fits(draws, ends, below):
    assert np.isfinite(draws).all()
    counts = np.diff(np.searchsorted(np.sort(draws), ends, "right"), prepend=0, append=len(draws))
    chances = np.diff(below, prepend=0, append=1).clip(0)
    law = stats.binom(len(draws), chances)
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > FALSE_ALARM
    wanted = chances * len(draws)
    full = wanted > 1000
    statistic = np.sum((counts - wanted)[full] ** 2 / wanted[full])
    assert stats.chi2.sf(statistic, full.sum()) > FALSE_ALARM


@pytest.mark.parametrize("lam", [1e-4, 0.7, 9, 31.99, 32, 32.6, 75.5, 1234.5, 1e6, 1e9 + 0.5, 1e15])
def test_poisson_draws_follow_their_law(lam, seed):
    draws = draw("poisson", lam, uniforms(np.random.default_rng(seed), DRAWS))
    assert (draws == np.floor(draws)).all()
    assert_fits(draws, *count_bins("poisson", lam))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (7, 0.9), (63, 0.5), (64, 0.5), (65, 0.501), (763, 0.01), (763, 0.043)],
        *[(763, 0.93), (1e5, 0.2), (1e7, 1e-5), (1e9, 0.7), (1e13, 1e-12), (1e14, 1e-12)],
        *[(1e15, 1e-6), (1e15, 0.5)],
    ],
)
def test_binomial_draws_follow_their_law(n, p, seed):
    draws = draw("binomial", n, p, uniforms(np.random.default_rng(seed), DRAWS))
    assert (draws == np.floor(draws)).all()
    assert_fits(draws, *count_bins("binomial", float(n), p))


@pytest.mark.parametrize("n", [1e12, 1e14])
def test_failures_follow_their_law_when_success_is_nearly_sure(n, seed):
    p = 1 - 1e-12
    draws = draw("binomial", n, p, uniforms(np.random.default_rng(seed), DRAWS))
    assert_fits(n - draws, *count_bins("binomial", n, 1 - p))


@pytest.mark.parametrize("shape", [1e-12, 1e-6, 0.02, 0.5, 0.999, 1, 1.5, 12, 2000, 1e9, 1e16])
def test_gamma_draws_follow_their_law(shape, seed):
    draws = draw("log_gamma_draw", shape, uniforms(np.random.default_rng(seed), DRAWS))
    assert_fits(draws, *log_gamma_bins(shape))


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_the_last_digits_of_huge_counts_are_uniform(name, seed):
    parameters = [4e15] if name == "poisson" else [8e15, 0.4]
    draws = draw(name, *parameters, uniforms(np.random.default_rng(seed), 100_000))
    assert_fits(draws % 16, np.arange(15), np.arange(1, 16) / 16)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_small_means_give_the_quantile_of_u_to_the_ends(name, seed):
    rng = np.random.default_rng(seed)
    size = 20_000
    mean = np.where(rng.random(size) < 0.3, 10 ** rng.uniform(-12, 0, size), 0.999 * LARGE_MEAN)
    mean *= rng.random(size)
    u = (np.floor(2 ** rng.uniform(-1, 51, size)) + 0.5) / 2**52
    u[::3] = uniforms(rng, size)[::3]
    u = np.where(rng.random(size) < 0.5, u, 1 - u)
    if name == "poisson":
        parameters, law = [mean], stats.poisson(mean)
    else:
        n = np.ceil(2 * mean * 10 ** rng.uniform(0, rng.choice([1, 6], size)))
        parameters = [n, np.where(rng.random(size) < 0.5, mean / n, 1 - mean / n)]
        law = stats.binom(*parameters)
    k = draw(name, *parameters, u)
    # The slack is relative to the nearer tail, however small that is.
    slack = 1 + 1e-8
    assert (law.cdf(k - 1) <= u * slack).all()
    assert (law.cdf(k) * slack >= u).all()
    assert (law.sf(k) <= (1 - u) * slack).all()
    assert (law.sf(k - 1) * slack >= 1 - u).all()


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_lane_does_not_depend_on_the_others(name, seed):
    rng = np.random.default_rng(seed)
    operands = varied_operands(name, rng, 5000)
    together = draw(name, *operands)
    for size in [1, 2, 3, 7, 9, 31, 33, 255, 256, 257, 1001, 5000]:
        lanes = rng.permutation(5000)[:size]
        np.testing.assert_array_equal(draw(name, *operands[:, lanes]), together[lanes])


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("scale", [0.4, 20.0, 5000.0])
def test_an_operand_may_be_shared_by_all_lanes(name, scale, seed):
    values = varied_operands(name, np.random.default_rng(seed), 300)
    common = np.array([scale, 0.6, 0.3][: len(values)])
    graph = Graph()
    leaves = graph.leaves("x", len(values))
    for shared in itertools.product([False, True], repeat=len(values)):
        operands = [float(common[k]) if shared[k] else leaf for k, leaf in enumerate(leaves)]
        mixed = runner.evaluate([graph.node(name, operands)], leaves, values)[0]
        filled = np.where(np.array(shared)[:, None], common[:, None], values)
        np.testing.assert_array_equal(mixed, draw(name, *filled))


def test_sure_outcomes_are_exact():
    u = np.array([2.0**-53, 0.3, 0.5, 1 - 1e-9, 1 - 2.0**-53])
    for zero in (0.0, -0.0):
        assert (draw("poisson", zero, u) == 0).all()
        assert (draw("log_gamma_draw", zero, u) == -np.inf).all()
        for p in (0, 0.3, 0.8, 1):
            assert (draw("binomial", zero, p, u) == 0).all()
        for n in (1, 763, 2.0**52 + 1, 1e300):
            assert (draw("binomial", n, zero, u) == 0).all()
            assert (draw("binomial", n, 1, u) == n).all()


def test_the_number_of_trials_is_truncated(seed):
    u = uniforms(np.random.default_rng(seed), 100)
    for n, p in itertools.product([0.999, 1.5, 2.5, 500.9, 2.0**51 + 1.5], [0.4, 1]):
        np.testing.assert_array_equal(draw("binomial", n, p, u), draw("binomial", int(n), p, u))


def test_impossible_arguments_give_nan():
    sizes = [np.nan, -5e-324, -0.5, -100, np.inf, -np.inf]
    levels = [np.nan, 0, 1, -0.5, 2, np.inf]
    for name in ("poisson", "log_gamma_draw"):
        assert np.isnan(draw(name, sizes, 0.5)).all()
        for size in (0, 0.5, 100):
            assert np.isnan(draw(name, size, levels)).all()
    for p in (0, 0.5, 1):
        assert np.isnan(draw("binomial", sizes, p, 0.5)).all()
    for n in (0, 5, 1000):
        assert np.isnan(draw("binomial", n, [*sizes, 1 + 2.0**-52], 0.5)).all()
        assert np.isnan(draw("binomial", n, 0.5, levels)).all()


def test_extreme_arguments_give_the_nearest_number(seed):
    u = uniforms(np.random.default_rng(seed), 1000)
    for huge in (1e40, 1e200, np.finfo(float).max):
        assert (draw("poisson", huge, u) == huge).all()
        assert (draw("binomial", huge, 0.5, u) == huge / 2).all()
        np.testing.assert_allclose(draw("log_gamma_draw", huge, u), np.log(huge), rtol=1e-15)
    assert (draw("poisson", 5e-324, u) == 0).all()
    assert (draw("binomial", 10, 5e-324, u) == 0).all()
    assert (draw("log_gamma_draw", 5e-324, u) < -1e300).all()


@pytest.mark.parametrize("lam", [3.0, 50.0])
def test_endless_trials_give_the_poisson_law(lam, seed):
    draws = draw("binomial", 1e300, lam / 1e300, uniforms(np.random.default_rng(seed), 100_000))
    assert_fits(draws, *count_bins("poisson", lam))
