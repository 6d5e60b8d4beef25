"""scipy.stats on a tape, against SciPy itself."""

import itertools
import threading
import warnings
from functools import partial

import numpy as np
import pytest
import scipy
import scipy.stats
from scipy import stats
from scipy.stats import norm

import branchfilter as bf
from branchfilter._kernels.runner import evaluate
from branchfilter.compiler.binding.coefficient import Path
from branchfilter.tape import borrowed
from branchfilter.tape.hooks import scipy_hooked
from branchfilter.tape.program import make_program
from models import assert_same_values, compiled_signal, recorded

NAN, INF = np.nan, np.inf
POINTS = [-INF, -1e4, -700, -37, -3, -1, -1e-9, 0, 1e-200, 1e-9, 0.3, 0.5, 1 - 1e-9, 1, 2, 2.5, 3]
POINTS += [7, 20, 37, 300, 700, 1e4, INF, NAN]
POSITIVE, CHANCES = (
    [-1, 0, 0.01, 0.5, 1, 3.5, 200, NAN],
    [-0.1, 0, 1e-12, 0.3, 1 - 1e-9, 1, 1.2, NAN],
)
SHAPES = {
    **{name: [] for name in ("norm", "laplace", "expon", "uniform")},
    **{name: [POSITIVE] for name in ("lognorm", "gamma", "poisson")},
    "t": [[*POSITIVE, 1e12, INF]],
    "beta": [POSITIVE, POSITIVE],
    "vonmises": [[*POSITIVE, 49.9, 50]],
    "binom": [[-1, 0, 1, 2.5, 3, 20, 1000, NAN], CHANCES],
    "nbinom": [POSITIVE, CHANCES],
    "bernoulli": [CHANCES],
}
METHODS = ("logpdf", "pdf", "logpmf", "pmf", "cdf", "sf", "logcdf", "logsf")
CASES = [(name, m) for name in SHAPES for m in METHODS if hasattr(getattr(stats, name), m)]


def on_tape(function, *columns):
    return evaluate(*recorded(function, len(columns)), np.broadcast_arrays(*columns))[0]


def by_scipy(law, method, *columns):
    with warnings.catch_warnings(action="ignore"):
        wanted = getattr(law, method)(*columns)
        if (law, method) == (stats.nbinom, "logcdf"):  # SciPy rounds 1 - p here, but not in sf
            rest = law.sf(*columns)
            return np.where(rest < 0.5, np.log1p(-rest), wanted)
        return wanted


@pytest.mark.parametrize(("name", "method"), CASES)
def test_each_method_is_scipys_within_and_outside_the_support(name, method):
    law = getattr(stats, name)
    is_discrete = isinstance(law, stats.rv_discrete)
    placings = [(0,), (-2,)] if is_discrete else [(0, 1), (-1, 4), (0, 0), (0, -1), (NAN, 1)]
    rows = itertools.product(POINTS, *SHAPES[name], placings)
    columns = np.array([(*row[:-1], *row[-1]) for row in rows], dtype=float).T
    function = lambda *arguments: getattr(law, method)(*arguments)
    found, wanted = on_tape(function, *columns), by_scipy(law, method, *columns)
    # A logarithm near 0 is known only as well as its terms are.
    atol = 1e-13 if method == "logpmf" or method == "logpdf" else 1e-300
    atol = 1e-15 if is_discrete and method in ("logcdf", "logsf") else atol
    if name == "vonmises" and "pdf" not in method:  # SciPy's series has 12 decimals, in tails too
        found, wanted = (
            np.nan_to_num(np.exp(a)) if "log" in method else a for a in (found, wanted)
        )
        atol = 1e-12
    np.testing.assert_allclose(found, wanted, rtol=2e-11, atol=atol)


@pytest.mark.parametrize(
    ("law", "shapes"),
    [
        (stats.poisson, [1e9]),
        (stats.binom, [1e9, 0.3]),
        (stats.nbinom, [1e6, 1e-3]),
        (stats.nbinom, [2.5, 1e-8]),
    ],
)
def test_large_counts(law, shapes):
    if law is stats.binom and np.lib.NumpyVersion(scipy.__version__) < "1.17.0":
        pytest.skip("an older SciPy has only 8 digits of its own at a billion trials")
    counts = np.floor(law.mean(*shapes) + law.std(*shapes) * np.array([-1.5, 0, 0.3, 3, 8]))
    # The terms of logpmf reach 2e10 and cancel, in SciPy too. So do those of Poisson's pmf.
    cancelled = 8 * np.spacing(2e10)
    for method in ("logpmf", "pmf", "cdf", "sf", "logcdf", "logsf"):
        function = lambda *arguments, method=method: getattr(law, method)(*arguments)
        rtol = cancelled if (law, method) == (stats.poisson, "pmf") else 1e-9
        atol = {"logpmf": cancelled, "logcdf": 1e-15}.get(method, 0)
        found = on_tape(function, counts, *shapes)
        np.testing.assert_allclose(
            found, by_scipy(law, method, counts, *shapes), rtol, atol, err_msg=method
        )


def test_rare_successes_in_many_trials():
    counts = np.arange(80.0)
    masses = stats.binom.pmf(counts, 1e9, 3e-8)  # SciPy's own cdf has only 7 digits here
    found = on_tape(lambda k: stats.binom.pmf(k, 1e9, 3e-8), counts)
    np.testing.assert_allclose(found, masses, rtol=1e-12)
    found = on_tape(lambda k: stats.binom.cdf(k, 1e9, 3e-8), counts)
    np.testing.assert_allclose(found, masses.cumsum(), rtol=1e-9)


@pytest.mark.parametrize("n", [5_225_465, 116_506_779, 120_023_910])
def test_terms_that_cancel_do_not_fail_the_trial_calls(n):
    density = lambda x, z: (
        stats.binom.logpmf(z, n, np.exp(x) / n) + stats.nbinom.logpmf(z, n, n / (n + np.exp(x)))
    )
    assert (
        "traced and compiled" in bf.Model(0.0, 1.0, [1.0], bf.LikelihoodSensor(density)).explain()
    )


@pytest.mark.parametrize("name", SHAPES)
def test_each_family_passes_the_trial_calls(name, seed):
    law = getattr(stats, name)
    methods = [method for family, method in CASES if family == name]

    def signal(x):
        chance, size = 1 / (1 + np.exp(-x[1])), 0.5 + np.abs(np.sin(x[2]))
        shapes = {"binom": [5, chance], "nbinom": [size, chance], "bernoulli": [chance]}
        frozen = law(*shapes.get(name, [size] * len(SHAPES[name])))
        at = np.floor(x[0]) if isinstance(law, stats.rv_discrete) else 2 * np.tanh(x[0])
        return [getattr(frozen, method)(at) for method in methods]

    assert_same_values(signal, Path.TRACED, seed)


COVARIANCE = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]])
FROZEN, LOOKED_UP = stats.gamma(2.5, scale=[1, 2, 3]), stats.t.logpdf
PARTIAL = partial(stats.t.logsf, df=3)
JOINT = stats.multivariate_normal([1, 0, -1], COVARIANCE)
LAWS = {"first": stats.laplace(1, 2)}


def importing(x):
    from scipy.stats import expon

    return expon.sf(x[0], scale=2)


def changing_its_argument(x):
    mean = x.copy()
    law = stats.norm(np.array(mean))
    mean[0] = 5
    return law.pdf(1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: norm.logpdf(x[0], x[1], np.exp(x[2])),
        lambda x: scipy.stats.norm.logcdf(x=x, scale=2, loc=np.array([1, 2, 3])),
        lambda x: stats.poisson.logpmf(k=[0, 1, 7], mu=np.exp(x)).sum(),
        lambda x: stats.nbinom(p=1 / (1 + x[0] ** 2), n=2.5).logpmf(k=3),
        lambda x: stats.norm.freeze([x[0], x[1]], 2).pdf([[0], [1]]).ravel(),
        lambda x: stats.bernoulli.pmf(x[0] > 0, 0.2),
        lambda x: stats.norm.ppf(0.9) * stats.norm(0, 2).cdf(x),
        lambda x: FROZEN.pdf(x),
        lambda x: LOOKED_UP(x, 4) + PARTIAL(x),
        lambda x: LAWS["first"].logpdf(x),
        importing,
        changing_its_argument,
        lambda x: JOINT.logpdf(x),
        lambda x: JOINT.pdf([x, 2 * x]),
        lambda x: stats.multivariate_normal.logpdf([1, 2, 3], x, COVARIANCE),
        lambda x: stats.multivariate_normal.pdf(x, 0.5, 2),
        lambda x: stats.multivariate_normal.logpdf(x[:2], cov=np.eye(2)),
        lambda x: stats.multivariate_normal(x, 2 + np.sin(x[0])).logpdf([0, 1, 2]),
        lambda x: stats.multivariate_normal(x, 2 + np.sin(x)).logpdf([0, 1, 2]),
        lambda x: stats.multivariate_normal(cov=COVARIANCE + np.diag(np.cos(x) + 1)).pdf(x),
        lambda x: stats.multivariate_normal(x, stats.Covariance.from_diagonal([1, 2, 3])).pdf(0),
    ],
)
def test_ways_of_calling(function, seed):
    assert_same_values(function, Path.TRACED, seed)


@pytest.mark.parametrize("density", [stats.norm.logpdf, stats.norm(0, 1).logpdf])
def test_a_distribution_or_its_method_as_a_parameter(density):
    sensor = bf.LikelihoodSensor(lambda x, z, law, f: law.logpdf(z, x, 2) + f(z - x))
    model = bf.Model(0.0, 0.0, [1.0], sensor, params={"law": stats.laplace, "f": density})
    assert "log_density traced" in " ".join(model.explain().split())
    wanted = stats.laplace.logpdf(3, 1, 2) + stats.norm.logpdf(2)
    assert bf.BranchingFilter(model, dt=1.0).score([3.0]) == pytest.approx(wanted)


class Doubled(type(stats.norm)):
    def _pdf(self, x):
        return np.where(np.abs(x) > 50, 2, 1) * super()._pdf(x)


DOUBLED = Doubled(name="norm")
SINGULAR = stats.multivariate_normal(cov=np.ones((3, 3)), allow_singular=True)


def catching(x):
    try:
        return stats.cauchy.pdf(x)
    except TypeError:
        return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: stats.cauchy.logpdf(x),
        lambda x: stats.vonmises_line.pdf(x, 2),
        lambda x: stats.norm.ppf(1 / (2 + x**2)),
        lambda x: stats.norm(x).mean(),
        lambda x: DOUBLED.pdf(x),
        lambda x: SINGULAR.pdf(x),
        catching,
    ],
)
def test_what_is_not_listed_is_not_traced(function):
    assert compiled_signal(function)[1].path() in (Path.ON_ARRAYS, Path.PER_TRAJECTORY)


def test_a_covariance_that_is_not_definite_gives_nan_even_through_a_test():
    function = lambda v: np.fmax(stats.multivariate_normal.logpdf([0, 0], cov=[v, 1]), -9)
    np.testing.assert_allclose(on_tape(function, [1, 0, -1]), [-np.log(2 * np.pi), NAN, NAN])


def test_another_signature_in_scipy_means_falling_back(monkeypatch, seed):
    monkeypatch.setattr(borrowed, "signature", lambda name: "float (float)")
    monkeypatch.setattr(borrowed, "capsule", borrowed.capsule.__wrapped__)
    assert_same_values(lambda x: stats.gamma.cdf(x, 2), Path.ON_ARRAYS, seed)


def test_other_threads_and_later_calls_get_scipys_own_methods():
    own, seen = vars(stats.rv_continuous)["logpdf"], []
    with scipy_hooked():
        assert stats.norm.logpdf.__func__ is not own
        thread = threading.Thread(target=lambda: seen.append(stats.norm.logpdf.__func__))
        thread.start()
        thread.join()
    assert seen == [own]
    assert vars(stats.rv_continuous)["logpdf"] is own


@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda z, x: stats.norm.logpdf(z, x, 2), 4),
        (lambda z, x: stats.norm.pdf(z, x, 2), 5),
        (lambda z, x: stats.poisson.logpmf(z, x), 8),
        (lambda z, x: stats.binom.logpmf(z, 50, x), 14),
        (lambda z, x: stats.nbinom.logpmf(z, 5, x), 13),
    ],
)
def test_common_densities_are_short(function, most):
    outputs, (z, x) = recorded(function, 2)
    body = [step.operation for step in make_program(outputs, [z], [x]).body]
    assert len(body) <= most, body
    assert "gammaln" not in body
