"""The formulas of scipy.stats' common families, at loc = 0 and scale = 1.

They hold for valid shapes and within the support; `distributions.py` sees to the rest.
"""

from __future__ import annotations

import math
from functools import partial

from .borrowed import borrowed
from .graph import Expression, apply
from .ufuncs import NUMERIC, all_of, choose

_log, _log1p, _exp, _gammaln, _floor, _less, _at_most = (
    partial(apply, name)
    for name in ("log", "log1p", "exp", "gammaln", "floor", "less", "less_equal")
)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def is_whole(x: Expression) -> Expression:
    """Return the truth of x being a whole number."""
    return apply("equal", _floor(x), x)


def _times(count: Expression, logarithm: Expression) -> Expression:
    """Return the product, which is 0 for a count of 0 even if the logarithm is infinite."""
    return choose(count, count * logarithm, 0.0)


def _is_chance(p: Expression) -> Expression:
    return all_of(_at_most(0.0, p), _at_most(p, 1.0))


class Family:
    """One member of a family. Its arguments have the names of SciPy's shape parameters."""

    is_discrete = False
    #: The support, and whether the density's formula holds at its ends.
    low: float = -math.inf
    high: Expression = math.inf
    has_ends = True
    #: Whether the density can be the same everywhere, so that its formula would hide a NaN.
    may_be_flat = False
    #: The truth of the shapes being allowed.
    is_valid: Expression = 1.0

    def __init__(self) -> None:
        """Take no shapes."""

    def logpdf(self, x: Expression) -> Expression:
        """Return the logarithm of the density, or of the mass."""
        raise NotImplementedError

    def pdf(self, x: Expression) -> Expression:
        """Return the density, or the mass."""
        return _exp(self.logpdf(x))

    def cdf(self, x: Expression) -> Expression:
        """Return the chance of at most x, which is whole for a discrete family."""
        raise NotImplementedError

    def sf(self, x: Expression) -> Expression:
        """Return the chance of more than x."""
        return 1.0 - self.cdf(x)

    def logcdf(self, x: Expression) -> Expression:
        """Return the logarithm of `cdf`."""
        return _log_of_tail(self.cdf(x), self.sf(x))

    def logsf(self, x: Expression) -> Expression:
        """Return the logarithm of `sf`."""
        return _log_of_tail(self.sf(x), self.cdf(x))


def _log_of_tail(tail: Expression, rest: Expression) -> Expression:
    return choose(_less(tail, 0.5), _log(tail), _log1p(-rest))


class _Symmetric(Family):
    def sf(self, x: Expression) -> Expression:
        return self.cdf(-x)

    def logsf(self, x: Expression) -> Expression:
        return self.logcdf(-x)


class _Normal(_Symmetric):
    def logpdf(self, x: Expression) -> Expression:
        return -0.5 * (x * x) + -LOG_ROOT_TWO_PI

    def cdf(self, x: Expression) -> Expression:
        return NUMERIC["ndtr"](x)

    def logcdf(self, x: Expression) -> Expression:
        return borrowed("log_ndtr", x)


class _LogNormal(Family):
    low, has_ends = 0.0, False

    def __init__(self, s: Expression) -> None:
        self.s, self.is_valid = s, _less(0.0, s)

    def _score(self, x: Expression) -> Expression:
        return apply("divide", _log(x), self.s)

    def logpdf(self, x: Expression) -> Expression:
        return _Normal().logpdf(self._score(x)) - _log(x) - _log(self.s)

    def cdf(self, x: Expression) -> Expression:
        return _Normal().cdf(self._score(x))

    def sf(self, x: Expression) -> Expression:
        return _Normal().sf(self._score(x))

    def logcdf(self, x: Expression) -> Expression:
        return _Normal().logcdf(self._score(x))

    def logsf(self, x: Expression) -> Expression:
        return _Normal().logsf(self._score(x))


class _Student(_Symmetric):
    def __init__(self, df: Expression) -> None:
        self.df, self.is_valid = df, _less(0.0, df)

    def logpdf(self, x: Expression) -> Expression:
        df = self.df
        peak = _log(borrowed("poch", 0.5 * df, 0.5)) - 0.5 * (_log(df) + math.log(math.pi))
        value = peak - 0.5 * (df + 1.0) * _log1p(apply("divide", x * x, df))
        return choose(apply("equal", df, math.inf), _Normal().logpdf(x), value)

    def cdf(self, x: Expression) -> Expression:
        return borrowed("stdtr", self.df, x)

    def logcdf(self, x: Expression) -> Expression:
        tail = self.cdf(-apply("absolute", x))
        return choose(_less(x, 0.0), _log(tail), _log1p(-tail))


class _Laplace(_Symmetric):
    def pdf(self, x: Expression) -> Expression:
        return 0.5 * _exp(-apply("absolute", x))

    def logpdf(self, x: Expression) -> Expression:
        return _log(self.pdf(x))  # as in SciPy, and so -inf beyond 745

    def cdf(self, x: Expression) -> Expression:
        # Not by way of abs, whose derivative at 0 is taken to be 0.
        return choose(_less(0.0, x), 1.0 - 0.5 * _exp(-x), 0.5 * _exp(x))


class _Gamma(Family):
    low = 0.0

    def __init__(self, a: Expression) -> None:
        self.a, self.is_valid = a, _less(0.0, a)

    def logpdf(self, x: Expression) -> Expression:
        return _times(self.a - 1.0, _log(x)) - x - _gammaln(self.a)

    def cdf(self, x: Expression) -> Expression:
        return borrowed("gammainc", self.a, x)

    def sf(self, x: Expression) -> Expression:
        return borrowed("gammaincc", self.a, x)


class _Exponential(Family):
    low = 0.0

    def logpdf(self, x: Expression) -> Expression:
        return -x

    def cdf(self, x: Expression) -> Expression:
        return -apply("expm1", -x)

    def sf(self, x: Expression) -> Expression:
        return _exp(-x)

    def logsf(self, x: Expression) -> Expression:
        return -x


class _Beta(Family):
    low, high, may_be_flat = 0.0, 1.0, True

    def __init__(self, a: Expression, b: Expression) -> None:
        self.a, self.b, self.is_valid = a, b, all_of(_less(0.0, a), _less(0.0, b))

    def logpdf(self, x: Expression) -> Expression:
        powers = _times(self.b - 1.0, _log1p(-x)) + _times(self.a - 1.0, _log(x))
        return powers - borrowed("betaln", self.a, self.b)

    def cdf(self, x: Expression) -> Expression:
        return borrowed("betainc", self.a, self.b, x)

    def sf(self, x: Expression) -> Expression:
        return borrowed("betaincc", self.a, self.b, x)


class _Uniform(Family):
    low, high, may_be_flat = 0.0, 1.0, True

    def logpdf(self, x: Expression) -> Expression:
        return 0.0

    def cdf(self, x: Expression) -> Expression:
        return x


class _VonMises(Family):
    may_be_flat = True
    #: From this concentration on SciPy takes a normal approximation. Below, these terms are enough.
    _NEARLY_NORMAL, _TERMS = 50.0, 60

    def __init__(self, kappa: Expression) -> None:
        self.kappa, self.is_valid = kappa, _at_most(0.0, kappa)

    def logpdf(self, x: Expression) -> Expression:
        half = apply("sin", 0.5 * x)
        log_peak = -_log(2 * math.pi * borrowed("i0e", self.kappa))
        return -2.0 * self.kappa * (half * half) + log_peak

    def cdf(self, x: Expression) -> Expression:
        """Follow G. W. Hill's Algorithm 518, as SciPy does. It gains 1 with each turn."""
        turns = apply("rint", x / (2 * math.pi))
        x = x - 2 * math.pi * turns
        width = apply("divide", math.sqrt(2 / math.pi), borrowed("i0e", self.kappa))
        normal = _Normal().cdf(width * apply("sin", 0.5 * x))
        return turns + choose(_less(self.kappa, self._NEARLY_NORMAL), self._series(x), normal)

    def _series(self, x: Expression) -> Expression:
        """Sum the Fourier series, whose coefficients are ratios of Bessel functions."""
        ratio: Expression = 0.0
        waves: Expression = 0.0
        for n in range(self._TERMS, 0, -1):
            ratio = apply("divide", self.kappa, 2.0 * n + self.kappa * ratio)
            waves = ratio * (apply("sin", float(n) * x) * (1 / n) + waves)
        return NUMERIC["clip"](0.5 + (0.5 * x + waves) / math.pi, 0.0, 1.0)


class _Counts(Family):
    is_discrete, low = True, 0.0

    def logcdf(self, x: Expression) -> Expression:
        return _log(self.cdf(x))

    def logsf(self, x: Expression) -> Expression:
        return _log(self.sf(x))


class _Poisson(_Counts):
    def __init__(self, mu: Expression) -> None:
        self.mu, self.is_valid = mu, _at_most(0.0, mu)

    def logpdf(self, x: Expression) -> Expression:
        return _times(x, _log(self.mu)) - _gammaln(x + 1.0) - self.mu

    def cdf(self, x: Expression) -> Expression:
        return borrowed("gammaincc", x + 1.0, self.mu)

    def sf(self, x: Expression) -> Expression:
        return borrowed("gammainc", x + 1.0, self.mu)


class _Binomial(_Counts):
    def __init__(self, n: Expression, p: Expression) -> None:
        self.n = self.high = n
        self.p, self.is_valid = p, all_of(_at_most(0.0, n), is_whole(n), _is_chance(p))

    def logpdf(self, x: Expression) -> Expression:
        rest = self.n - x
        ways = _gammaln(self.n + 1.0) - (_gammaln(x + 1.0) + _gammaln(rest + 1.0))
        return ways + _times(x, _log(self.p)) + _times(rest, _log1p(-self.p))

    def pdf(self, x: Expression) -> Expression:
        return _binomial_mass(x, self.n - x, self.p)

    def cdf(self, x: Expression) -> Expression:
        return borrowed("betaincc", x + 1.0, self.n - x, self.p)

    def sf(self, x: Expression) -> Expression:
        return borrowed("betainc", x + 1.0, self.n - x, self.p)


class _NegativeBinomial(_Counts):
    def __init__(self, n: Expression, p: Expression) -> None:
        self.n, self.p = n, p
        self.is_valid = all_of(_less(0.0, n), _less(0.0, p), _at_most(p, 1.0))

    def logpdf(self, x: Expression) -> Expression:
        ways = _gammaln(self.n + x) - _gammaln(x + 1.0) - _gammaln(self.n)
        return ways + self.n * _log(self.p) + _times(x, _log1p(-self.p))

    def pdf(self, x: Expression) -> Expression:
        return apply("divide", self.n, self.n + x) * _binomial_mass(self.n, x, self.p)

    def cdf(self, x: Expression) -> Expression:
        return borrowed("betainc", self.n, x + 1.0, self.p)

    def sf(self, x: Expression) -> Expression:
        return borrowed("betaincc", self.n, x + 1.0, self.p)

    def logcdf(self, x: Expression) -> Expression:
        return _log_of_tail(self.cdf(x), self.sf(x))


class _Bernoulli(_Counts):
    high = 1.0

    def __init__(self, p: Expression) -> None:
        self.p, self.is_valid = p, _is_chance(p)

    def logpdf(self, x: Expression) -> Expression:
        return choose(x, _log(self.p), _log1p(-self.p))

    def pdf(self, x: Expression) -> Expression:
        return choose(x, self.p, 1.0 - self.p)

    def cdf(self, x: Expression) -> Expression:
        return 1.0 - self.p

    def sf(self, x: Expression) -> Expression:
        return self.p


def _binomial_mass(hits: Expression, misses: Expression, p: Expression) -> Expression:
    """Return the mass by C. Loader's saddle-point form, which keeps its digits at large counts."""
    n = hits + misses
    exponent = _stirling_error(n) - _stirling_error(hits) - _stirling_error(misses)
    exponent = exponent - _deviance(hits, n * p) - _deviance(misses, n * (1.0 - p))
    mass = _exp(exponent) * apply("sqrt", apply("divide", n, 2 * math.pi * hits * misses))
    at_an_end = _exp(_times(hits, _log(p)) + _times(misses, _log1p(-p)))
    return choose(hits, choose(misses, mass, at_an_end), at_an_end)


_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _stirling_error(n: Expression) -> Expression:
    inverse = apply("divide", 1.0, n)
    series: Expression = 0.0
    for coefficient in _STIRLING_SERIES:
        series = series * (inverse * inverse) + coefficient
    direct = _gammaln(n + 1.0) - (n + 0.5) * _log(n) + n - LOG_ROOT_TWO_PI
    return choose(_less(15.0, n), series * inverse, direct)


def _deviance(count: Expression, mean: Expression) -> Expression:
    ratio, excess = apply("divide", count, mean), count - mean
    log_ratio = choose(_less(ratio, 0.5), _log(ratio), _log1p(apply("divide", excess, mean)))
    return count * log_ratio - excess


#: By their names in scipy.stats.
FAMILIES: dict[str, type[Family]] = {
    **{"norm": _Normal, "lognorm": _LogNormal, "t": _Student, "laplace": _Laplace},
    **{"gamma": _Gamma, "expon": _Exponential, "beta": _Beta, "uniform": _Uniform},
    **{"vonmises": _VonMises, "poisson": _Poisson, "binom": _Binomial},
    **{"nbinom": _NegativeBinomial, "bernoulli": _Bernoulli},
}
