"""Each method of `rng`, as a step uses it, against SciPy's distribution."""

import copy
import math

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter.compiler.binding.seeded import SeededGenerator

NO_SENSOR = bf.SampledSensor(0.0, 1.0)


def drawn(step, start, seed, size=50_000, **settings):
    model = bf.DiscreteModel(step, start, NO_SENSOR, t0=0)
    online = bf.BranchingFilter(model, n_trajectories=size, random_state=seed, **settings)
    return online.fit([np.nan], t=[1.0]).ensemble_


def assert_follows(values, law):
    """Compare the counts between quantiles, which reach out into the tails."""
    levels = stats.norm.cdf(np.linspace(-1, 1, 15) * stats.norm.isf(40 / len(values)))
    edges = np.unique(law.ppf(levels))
    edges = edges[law.sf(edges) > 10 / len(values)]
    counts = np.bincount(edges.searchsorted(values), minlength=len(edges) + 1)
    assert len(counts) > 1
    assert stats.chisquare(counts, len(values) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-5


def halved(rng):
    counts = rng.binomial([3], 0.5)
    counts[0] = counts[0] * 0.5
    return counts


#: The state is 2, so that the arguments depend on it.
SINGLE = {
    "normal": (lambda x, rng: rng.normal(1, x), stats.norm(1, 2)),
    "standard_normal": (lambda rng: rng.standard_normal(), stats.norm()),
    "lognormal": (lambda x, rng: rng.lognormal(x, sigma=0.5), stats.lognorm(0.5, scale=np.e**2)),
    "uniform": (lambda x, rng: rng.uniform(-1, x), stats.uniform(-1, 3)),
    "random": (lambda rng: rng.random(1), stats.uniform()),
    "exponential": (lambda x, rng: rng.exponential(x), stats.expon(scale=2)),
    "t": (lambda x, rng: rng.standard_t(x + 1), stats.t(3)),
    "t, heavy": (lambda x, rng: rng.standard_t(x / 4), stats.t(0.5)),
    "t, all but normal": (lambda x, rng: rng.standard_t(1e9 * x), stats.norm()),
    "gamma": (lambda x, rng: rng.gamma(x, 3), stats.gamma(2, scale=3)),
    "gamma, small": (lambda x, rng: rng.gamma(x / 100), stats.gamma(0.02)),
    "gamma, large": (lambda x, rng: rng.gamma(x * 1e9, scale=1e-9), stats.gamma(2e9, scale=1e-9)),
    "beta": (lambda x, rng: rng.beta(x, 0.5), stats.beta(2, 0.5)),
    "beta, small": (lambda x, rng: rng.beta(x / 100, 1e6), stats.beta(0.02, 1e6)),
    "poisson": (lambda x, rng: rng.poisson(x), stats.poisson(2)),
    "poisson, large": (lambda x, rng: rng.poisson(x * 5e8), stats.poisson(1e9)),
    "binomial": (lambda x, rng: rng.binomial(10 * x, 0.3), stats.binom(20, 0.3)),
    "binomial, rare": (lambda x, rng: rng.binomial(x * 5e11, 1e-12), stats.poisson(1)),
    "negative": (lambda x, rng: rng.negative_binomial(x / 4, 0.1), stats.nbinom(0.5, 0.1)),
    "negative, large": (lambda x, rng: rng.negative_binomial(x, 1e-8), stats.nbinom(2, 1e-8)),
    "choice": (lambda x, rng: rng.choice([5, x[0] + 4, 7]), stats.randint(5, 8)),
    "choice by chances": (
        lambda x, rng: rng.choice(3, p=[0.25, 1 / x[0], 0.25]),
        stats.binom(2, 0.5),
    ),
    "a sum": (lambda rng: rng.poisson([1, 2], size=(3, 2)).sum(), stats.poisson(9)),
    "integers": (lambda x, rng: [rng.binomial((5 * x).astype(int), 0.3)], stats.binom(10, 0.3)),
    "truths add up": (lambda rng: (rng.random() < 0.5) + (rng.normal() > 0), stats.binom(2, 0.5)),
    "counts stay whole": (halved, stats.bernoulli(0.5)),
    "nested": (lambda x, rng: rng.binomial(rng.poisson(5 * x), 0.3), stats.poisson(3)),
    "a comparison": (lambda x, rng: rng.random() < 0.1 * x, stats.bernoulli(0.2)),
}


@pytest.mark.parametrize("name", SINGLE)
def test_a_draw(name, seed):
    step, law = SINGLE[name]
    assert_follows(drawn(step, 2.0, seed)[:, 0], law)


def test_a_multinomial(seed):
    counts = drawn(lambda x, rng: rng.multinomial(x[0], [0.2, 0, x[1], 0.5]), [40, 0.3, 0, 0], seed)
    assert (counts.sum(axis=1) == 40).all()
    assert not counts[:, 1].any()
    for columns, chance in (([0], 0.2), ([2], 0.3), ([3], 0.5), ([0, 3], 0.7)):
        assert_follows(counts[:, columns].sum(axis=1), stats.binom(40, chance))


def test_a_singular_multivariate_normal_that_depends_on_the_state(seed):
    factor = np.array([[1.0, 0], [0.5, 2], [1.5, 2]])
    found = drawn(
        lambda x, rng: rng.multivariate_normal(x, x[1] * factor @ factor.T),
        [1, 4, 0],
        seed,
        sampling="random",
    )
    np.testing.assert_allclose(found @ [1, 1, -1], 5, atol=1e-6)
    for weights in ([1, 0, 0], [1, -2, 0], [0, 1, 1]):
        law = stats.norm(np.dot(weights, [1, 4, 0]), 2 * np.linalg.norm(weights @ factor))
        assert_follows(found @ weights, law)


def test_a_choice_of_rows(seed):
    found = drawn(lambda rng: rng.choice([[0, 5], [1, 6]], p=[0.9, 0.1]), [0, 0], seed)
    assert (found[:, 1] == found[:, 0] + 5).all()
    assert_follows(found[:, 0], stats.bernoulli(0.1))


def waiting(rng):
    count = 1
    while rng.normal() > 0:
        count += 1
    return count


@pytest.mark.parametrize(
    ("step", "law"),
    [
        (lambda x, rng: rng.laplace(x), stats.laplace(2)),
        (lambda x, rng: stats.gumbel_r.rvs(random_state=rng), stats.gumbel_r()),
        (lambda x, rng: rng.normal(math.sqrt(x[0]), 3), stats.norm(2**0.5, 3)),
        (lambda x, rng: rng.binomial(5 * x, 0.5) if x[0] > 0 else 0, stats.binom(10, 0.5)),
        (
            lambda x, rng: (rng.normal() > 0) + (rng.normal() > 0) if x[0] else 0,
            stats.binom(2, 0.5),
        ),
        (waiting, stats.geom(0.5)),
    ],
)
def test_a_step_that_cannot_be_traced_works_with_a_warning(step, law, seed):
    with pytest.warns(bf.SlowFunctionWarning, match="step is called once per trajectory"):
        values = drawn(step, 2.0, seed, 2000, sampling="random")
    assert_follows(values[:, 0], law)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda v, rng: rng.binomial(10, 0.6 * v), "binomial with p=1.2"),
        (lambda v, rng: rng.binomial(1 - v, 0.5), "binomial with n=-1"),
        (lambda v, rng: rng.poisson(1 - v) > 3, "poisson with lam=-1"),
        (lambda v, rng: rng.normal(0, 1 - v), "normal with scale=-1"),
        (lambda v, rng: rng.gamma(1, 1 - v), "gamma with scale=-1"),
        (lambda v, rng: rng.beta(2 - v, 1), "beta with a=0"),
        (lambda v, rng: rng.uniform(v, 1.5), r"uniform with \[low, high\]=\[2, 1.5\]"),
        (lambda v, rng: rng.negative_binomial(1, 1 - v / 2), "negative_binomial with p=0"),
        (lambda v, rng: rng.multinomial(3, [0.4 * v, 0.4, 0])[0], "multinomial with pvals"),
        (
            lambda v, rng: rng.choice(2, p=[0.5, np.maximum(v / 2, 0.5)]),
            r"choice with p=\[0.5, 1\]",
        ),
        (
            lambda v, rng: rng.multivariate_normal([0, 0], [[1, v], [v, 1]])[1],
            "multivariate_normal with cov",
        ),
    ],
)
def test_an_impossible_argument_names_the_function_the_row_and_the_state(draw, message):
    model = bf.DiscreteModel(lambda x, rng: [x[0] + 1, draw(x[0], rng)], [0, 0], NO_SENSOR)
    with pytest.raises(ValueError, match=rf"step called rng\.{message}.* row 3 .*x=\[2, "):
        bf.BranchingFilter(model, n_trajectories=20).fit(np.zeros(5))


def test_a_sensor_draws_from_the_state_s_floats(seed):
    sensor = bf.LikelihoodSensor(lambda z: -z, sample=lambda x, rng: rng.binomial(x, 0.5))
    run = bf.DiscreteModel(lambda x: x, [10], sensor).simulate(2000, random_state=seed)
    assert_follows(run.measurements[:, 0], stats.binom(10, 0.5))


@pytest.mark.parametrize("method", ["normal", "standard_normal", "lognormal"])
@pytest.mark.parametrize("size", [None, (), 1, (2, 1), 0])
def test_an_uncompiled_step_gets_numpys_types(method, size):
    ours = getattr(SeededGenerator(np.ones(2), 0.5), method)(size=size)
    numpys = getattr(np.random.default_rng(0), method)(size=size)
    assert (type(ours), np.shape(ours)) == (type(numpys), np.shape(numpys))


def filled(rng):
    rng.standard_normal(out=(values := np.empty(1)))
    return 2 * values


@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
@pytest.mark.parametrize(
    "step",
    [
        lambda rng, law=stats.Normal(mu=0.0, sigma=2.0): law.sample(rng=rng),  # noqa: B008
        lambda rng: sum(child.normal() for child in rng.spawn(4)),
        lambda rng: sum(float(child.normal()) for child in rng.spawn(4)),
        filled,
        lambda rng: rng.normal(0, 2) if isinstance(rng, np.random.Generator) else 0.0,
    ],
    ids=["sample", "spawn", "spawn, not traced", "out", "isinstance"],
)
def test_other_ways_to_a_normal_draw(step):
    online = bf.KalmanFilter(bf.DiscreteModel(step, 0.0, NO_SENSOR)).fit([np.nan] * 2)
    assert online.covariance_.item() == pytest.approx(4)


@pytest.mark.filterwarnings("ignore::branchfilter.SlowFunctionWarning")
@pytest.mark.parametrize(
    "seeded",
    [
        lambda bits: bits.spawn(1)[0],
        lambda bits: bits.seed_seq,
        lambda bits: bits.jumped(),
        copy.copy,
    ],
    ids=["spawn", "seed_seq", "jumped", "copy"],
)
def test_a_generator_that_a_step_seeds_from_its_own(seeded, seed):
    step = lambda rng: np.random.default_rng(seeded(rng.bit_generator)).random()
    assert_follows(drawn(step, 0.0, seed, size=500)[:, 0], stats.uniform())
    with pytest.raises(ValueError, match="draws are all normal"):
        bf.KalmanFilter().fit(bf.DiscreteModel(step, 0.0, NO_SENSOR))
