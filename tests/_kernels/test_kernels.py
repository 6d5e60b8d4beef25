"""The vector routines against libm, and the random streams against their definitions."""

import itertools
import math
import os
import subprocess
import sys
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from scipy import special, stats

from branchfilter._kernels import runner
from branchfilter.tape import ufuncs
from branchfilter.tape.graph import Graph, numpy_function

pytestmark = pytest.mark.usefixtures("instruction_set")

EDGES = [0.0, 5e-324, 1e-310, 2.3e-308, 1e-200, 1e-17, 0.5, 1.0, 2.0, 3.0, 20.0, 707.9, 708.1]
EDGES += [709.7, 710.3, 745.0, 746.0, 999999.0, 1000001.0, 2.0**53, 1e149, 1e160, 1.79e308, np.inf]
EDGES = np.array([*EDGES, *(-edge for edge in EDGES), np.nan])
BINARY = [name for name in (*ufuncs.NATIVE, *ufuncs.COMPARISONS) if numpy_function(name).nin == 2]
UNARY = [name for name in ufuncs.NATIVE if name not in BINARY]
#: Python's math module calls libm; NumPy and SciPy have their own routines for some of these.
LIBM = {name: name.replace("arc", "a") for name in ufuncs.NATIVE} | {"power": "pow"}
LIBM = {name: getattr(math, c) for name, c in LIBM.items() if hasattr(math, c)}
for different_meaning in ("remainder", "floor", "ceil"):
    del LIBM[different_meaning]


def arguments(rng, size):
    sign = rng.choice([-1, 1], size)
    return rng.permutation(
        np.concatenate(
            [
                sign * 10 ** rng.uniform(-320, 308, size),
                sign * 10 ** rng.uniform(-3, 7, size),
                rng.uniform(-750, 750, size),
                rng.uniform(-4, 4, size),
                sign * (1 + rng.normal(0, 1e-6, size)),
                np.pi / 2 * rng.integers(-600_000, 600_000, size),
            ]
        )
    )


def expected(name, *operands):
    with np.errstate(all="ignore"):
        values = np.array(numpy_function(name)(*operands), dtype=float)
    for k, point in enumerate(zip(*operands, strict=True)) if name in LIBM else ():
        if np.isfinite(values[k]):
            values[k] = LIBM[name](*point)
    return values


def assert_within_ulps(actual, wanted, ulps=4, floor=5e-324):
    np.testing.assert_allclose(actual, wanted, rtol=ulps * 2.0**-52, atol=floor)


@pytest.mark.parametrize("name", UNARY)
def test_unary_function_matches_libm(name, seed):
    x = np.concatenate([EDGES, arguments(np.random.default_rng(seed), 4000)])
    graph = Graph()
    leaves = graph.leaves("x", 1)
    actual = runner.evaluate([graph.node(name, leaves)], leaves, [x])[0]
    if name == "gammaln":
        # SciPy's is another algorithm, which gives up on tiny arguments and is inexact near roots.
        usual = ~((np.abs(x) < 1e-300) & (x != 0))
        np.testing.assert_allclose(actual[usual], expected(name, x)[usual], rtol=1e-13, atol=1e-14)
    else:
        assert_within_ulps(actual, expected(name, x))


@pytest.mark.parametrize("name", BINARY)
def test_binary_function_matches_libm(name, seed):
    rng = np.random.default_rng(seed)
    a, b = np.hstack(
        [
            np.transpose(list(itertools.product(EDGES, EDGES))),
            [arguments(rng, 2000), arguments(rng, 2000)],
            rng.normal(size=(2, 10_000)),
        ]
    )
    graph = Graph()
    leaves = graph.leaves("x", 2)
    actual = runner.evaluate([graph.node(name, leaves)], leaves, [a, b])[0]
    assert_within_ulps(actual, expected(name, a, b))


@pytest.mark.parametrize(
    "name",
    [
        *BINARY,
        "where",
        "multiply_add",
        "multiply_subtract",
        "subtract_product",
        "square_multiply_add",
    ],
)
def test_an_operand_may_be_shared_by_all_lanes(name, seed):
    size = 2 if name in BINARY else 3
    values = np.random.default_rng(seed).uniform(0.5, 2, (size, 37))
    values[0, ::3] = 0
    graph = Graph()
    leaves = graph.leaves("x", size)
    for shared in itertools.product([False, True], repeat=size):
        operands = [1.25 if is_shared else x for is_shared, x in zip(shared, leaves, strict=True)]
        mixed = runner.evaluate([graph.node(name, operands)], leaves, values)
        filled = np.where(np.array(shared)[:, None], 1.25, values)
        assert_within_ulps(mixed, runner.evaluate([graph.node(name, leaves)], leaves, filled))


def evaluate(name, *operands):
    graph = Graph()
    leaves = graph.leaves("x", len(operands))
    return runner.evaluate([graph.node(name, leaves)], leaves, np.broadcast_arrays(*operands))[0]


def around(points):
    """Return the points and their neighbours at all small distances."""
    steps = 2.0 ** np.arange(-53, -2)
    return np.outer(points, 1 + np.concatenate([[0], steps, -steps])).ravel()


@pytest.mark.parametrize("name", ["erf", "erfc"])
def test_error_functions_match_libm_where_they_vary(name, seed):
    rng = np.random.default_rng(seed)
    x = np.concatenate([rng.uniform(-7, 28, 20_000), around([-6, -1, 1, 6, 26.5])])
    assert_within_ulps(evaluate(name, x), expected(name, x))
    ends = evaluate(name, np.array([-np.inf, -0.0, 0.0, np.inf]))
    assert ends.tobytes() == numpy_function(name)([-np.inf, -0.0, 0.0, np.inf]).tobytes()


def exact_gammaln(x):
    """Return ln Gamma(x) from Stirling's series at x + 1000, worked out with 60 digits."""

    def stirling(z):
        terms = [12, -360, 1260, -1680, 1188]
        series = sum(1 / (term * z ** (2 * k + 1)) for k, term in enumerate(terms))
        return (z - Decimal("0.5")) * z.ln() - z + series

    with localcontext(prec=60):
        # Taking off the same at 1, where the result is zero, stands in for the constant.
        ratio = math.prod((Decimal(x) + k) / (1 + k) for k in range(1000))
        return float(stirling(Decimal(x) + 1000) - stirling(Decimal(1001)) - ratio.ln())


@pytest.mark.slow
def test_gammaln_keeps_its_digits_even_beside_its_zeros(seed):
    rng = np.random.default_rng(seed)
    x = np.concatenate(
        [rng.uniform(0, 9, 200), 10 ** rng.uniform(-300, 300, 30), around([0.75, 1, 2, 6])[::3]]
    )
    x = x[(x != 1) & (x != 2)]
    assert_within_ulps(evaluate("gammaln", x), [exact_gammaln(point) for point in x])


def test_gammaln_gives_the_logarithms_of_factorials():
    actual = evaluate("gammaln", np.arange(1.0, 300))
    assert_within_ulps(actual, [float(Decimal(math.factorial(k)).ln()) for k in range(299)])
    assert actual[:2].tobytes() == special.gammaln([1.0, 2.0]).tobytes()


def test_power_keeps_its_digits_with_large_exponents(seed):
    rng = np.random.default_rng(seed)
    size = 10_000
    near_one = 1 + rng.choice([-1, 1], size) * 10 ** rng.uniform(-15, -1, size)
    x = np.concatenate([near_one, rng.uniform(0.5, 2, size), 10 ** rng.uniform(-308, 308, size)])
    y = rng.uniform(-1, 1, len(x)) * rng.choice([1, 80, 750], len(x)) / np.log(x)
    assert_within_ulps(evaluate("power", x, y), expected("power", x, y))


def test_a_power_that_is_a_double_is_exact(seed):
    pairs = [(x, y) for x in range(1, 2000) for y in range(54) if x**y < 2**53]
    pairs += [(x, 3) for x in range(2000, 208_000, 7)] + [(10, y) for y in range(23)]
    pairs += [(2, y) for y in range(-1074, 1024)] + [(-3, y) for y in range(30)]
    pairs += [(x / 16, y) for x in range(1, 64) for y in range(8)]
    x, y = np.transpose(pairs).astype(float)
    wanted = [float(Fraction(base) ** exponent) for base, exponent in pairs]
    np.testing.assert_array_equal(evaluate("power", x, y), wanted)
    rng = np.random.default_rng(seed)
    whole = rng.integers(1, 2**26, 10_000).astype(float)
    np.testing.assert_array_equal(evaluate("power", whole, 2.0), whole * whole)
    np.testing.assert_array_equal(evaluate("power", whole * whole, 0.5), whole)
    anything = arguments(rng, 1000)
    np.testing.assert_array_equal(evaluate("power", anything, 1.0), anything)


def test_special_powers_are_those_of_numpy():
    x, y = np.transpose(list(itertools.product([*EDGES, -np.nan], repeat=2)))
    wanted = expected("power", x, y)
    is_special = ~np.isfinite(wanted) | np.isin(wanted, [0, 1, -1])
    actual, wanted = evaluate("power", x, y)[is_special], wanted[is_special]
    np.testing.assert_array_equal(actual, wanted)
    np.testing.assert_array_equal(np.signbit(actual[wanted == 0]), np.signbit(wanted[wanted == 0]))


def xoshiro256_plus_plus(state, count):
    mask = 2**64 - 1
    rotate = lambda x, k: (x << k | x >> (64 - k)) & mask
    a, b, c, d = map(int, state)
    for _ in range(count):
        yield (rotate((a + d) & mask, 23) + a) & mask
        c, d, shifted = c ^ a, d ^ b, b << 17 & mask
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, rotate(d, 45)


def test_each_lane_is_xoshiro256_plus_plus():
    # The first outputs from the state (1, 2, 3, 4) of Blackman and Vigna's reference code.
    assert list(xoshiro256_plus_plus([1, 2, 3, 4], 3)) == [41943041, 58720359, 3588806011781223]
    state, bits = runner.draw("bits", 800, (1, 2), 3, 4)
    for lane in range(8):
        assert bits[lane::8].tolist() == list(xoshiro256_plus_plus(state[:, lane], 100))


def test_neighbouring_streams_are_unrelated(seed):
    places = list(itertools.product(range(4), range(2), range(20), range(20)))
    words = np.array([runner.draw("bits", 16, (seed + a, b), c, d)[1] for a, b, c, d in places])
    assert len(np.unique(words)) == words.size
    draws = np.array([runner.draw("normal", 16, (seed + a, b), c, d)[1] for a, b, c, d in places])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-5
    table = draws.reshape(4, 2, 20, 20, 16)
    for axis in range(table.ndim):
        products = np.delete(table, 0, axis) * np.delete(table, -1, axis)
        assert abs(products.mean()) < 4.5 / math.sqrt(products.size)


@pytest.mark.parametrize(
    ("kind", "law"),
    [("normal", stats.norm), ("uniform", stats.uniform), ("exponential", stats.expon)],
)
def test_draws_follow_their_law_into_the_tails(kind, law, seed):
    tail = np.logspace(-6, -2, 9)
    levels = np.concatenate([[0], tail, np.linspace(0.02, 0.98, 97), 1 - tail[::-1], [1]])
    counts = sum(
        np.histogram(runner.draw(kind, 10**6, (seed, 1), block)[1], law.ppf(levels))[0]
        for block in range(20)
    )
    assert counts.sum() == 20 * 10**6
    assert stats.chisquare(counts, np.diff(levels) * counts.sum()).pvalue > 1e-5
    assert stats.poisson.ppf(1e-6, 20) <= min(counts[0], counts[-1])
    assert max(counts[0], counts[-1]) <= stats.poisson.ppf(1 - 1e-6, 20)


def test_normal_draws_are_the_box_muller_transform_of_the_bits():
    coarse, spare = runner.draw("bits", 128, (5, 6))[1].view(np.uint32).reshape(2, -1)
    uniform = ((coarse >> 1) + ((spare & 0xFF) | 1) / 256) / 2**31
    radius = np.sqrt(-2 * np.log(uniform)) * (1 - 2.0 * (spare % 2))
    angle = np.pi * ((spare.view(np.int32) >> 8) + 0.5) / 2**24
    wanted = np.concatenate([radius * np.sin(angle), radius * np.cos(angle)])
    np.testing.assert_allclose(runner.draw("normal", 256, (5, 6))[1], wanted, atol=2e-6)


def show_versions_with(choice):
    code = "import branchfilter; branchfilter.show_versions()"
    environment = os.environ | {"BRANCHFILTER_SIMD": choice}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_environment_forces_an_instruction_set(instruction_set):
    assert f"instruction set: {instruction_set} " in show_versions_with(instruction_set).stdout


def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match=r"BRANCHFILTER_SIMD='mmx'.*baseline"):
        runner.use_instruction_set("mmx")
