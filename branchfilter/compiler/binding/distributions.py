"""Random vectors as users give them: scipy distributions, numbers, or lists of both."""

from __future__ import annotations

import math
from itertools import groupby
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.linalg import block_diag

from ..._checks import Array
from ..._kernels.sobol import sobol_points
from ..._linalg import principal_factor
from ..._threads import cached_property
from ...model.arguments import as_numbers
from ...tape.distributions import given_parameters

_QUICK_QUANTILES = ("norm", "uniform", "lognorm", "expon", "laplace", "logistic", "truncnorm", "t")


def is_distribution(value: Any) -> bool:
    """Return whether the value is a scipy.stats distribution, classic or new style."""
    return hasattr(value, "rvs") or (hasattr(value, "sample") and hasattr(value, "icdf"))


def family_name(part: Any) -> str | None:
    """Return the name of a frozen univariate distribution's family, such as "norm"."""
    return getattr(getattr(part, "dist", None), "name", None)


def is_multivariate_normal(part: Any) -> bool:
    """Return whether a part is a frozen ``multivariate_normal``."""
    return type(part).__name__ == "multivariate_normal_frozen"


def normal_parameters(part: Any) -> tuple[Array, Array]:
    """Return the means and the sds of a frozen ``norm``, as flat arrays of one length."""
    loc, scale = np.broadcast_arrays(*given_parameters(part).values())
    return loc.astype(float).ravel(), scale.astype(float).ravel()


def normal_factor(part: Any) -> Array:
    """Return a factor of a multivariate normal's covariance, with its longest axis first."""
    return principal_factor(np.asarray(part.cov, dtype=float))


def _is_multivariate_t(part: Any) -> bool:
    return type(part).__name__ == "multivariate_t_frozen"


def _without_columns(part: Any) -> Any:
    """Return a distribution whose parameters may be column vectors, with flat ones."""
    given = [*part.args, *part.kwds.values()] if hasattr(part, "kwds") else []
    if not any(np.shape(value)[1:] == (1,) for value in given):
        return part
    flat = [np.ravel(value) if np.shape(value)[1:] == (1,) else value for value in given]
    return part.dist(
        *flat[: len(part.args)], **dict(zip(part.kwds, flat[len(part.args) :], strict=True))
    )


def _joined(parts: list[Any]) -> list[Any]:
    """Return the parts with each long run of one family as one, since SciPy is slow to call."""

    def form(part: Any) -> Any:
        is_quick = family_name(part) in _QUICK_QUANTILES and hasattr(part, "kwds")
        if is_quick and not any(map(np.ndim, [*part.args, *part.kwds.values()])):
            return type(part.dist), len(part.args), [*part.kwds]
        return None

    found = []
    for shared, members in groupby(parts, form):
        run = list(members)
        if shared and len(run) > 8:
            args = np.array([part.args for part in run], dtype=float).T
            named = {name: np.array([part.kwds[name] for part in run]) for name in run[0].kwds}
            named = named if named or len(args) else {"loc": np.zeros(len(run))}
            run = [run[0].dist(*args, **named)]
        found += run
    return found


def _split_at_zero_scales(part: Any) -> list[Any]:
    """Return a distribution as parts, with known values where scipy would give NaN moments."""
    if not hasattr(part, "kwds"):
        return [part]
    given = given_parameters(part)
    if np.all(np.asarray(given["scale"]) != 0):
        return [part]
    flat = dict(zip(given, map(np.ravel, np.broadcast_arrays(*given.values())), strict=True))
    parts = []
    for is_known, run in groupby(range(len(flat["loc"])), lambda i: flat["scale"][i] == 0):
        places = list(run)
        own = {name: values[places] for name, values in flat.items()}
        parts.append(own["loc"].astype(float) if is_known else part.dist(**own))
    return parts


def _draw(part: Any, count: int, rng: np.random.Generator) -> Array:
    """Return draws from a distribution, (count, its size)."""
    if not hasattr(part, "rvs"):
        draws = part.sample(count, rng=rng)
    elif family_name(part) == "norm":  # scipy's checks of its arguments take far longer
        loc, scale = normal_parameters(part)
        if not (scale >= 0).all():
            raise ValueError(f"a normal's scale must not be negative or NaN; it is {scale}.")
        draws = loc + scale * rng.standard_normal((count, len(loc)))
    elif hasattr(part, "kwds"):  # univariate, perhaps with a vector of parameters
        shape = np.broadcast_shapes(*map(np.shape, [*part.args, *part.kwds.values()]))
        draws = part.rvs(size=(count, math.prod(shape)), random_state=rng)
    elif is_multivariate_normal(part):  # scipy's own draws lose a component in small units
        draws = part.mean + rng.standard_normal((count, part.dim)) @ normal_factor(part).T
    elif _is_multivariate_t(part):
        normals = rng.standard_normal((count, part.dim)) @ principal_factor(part.shape).T
        draws = part.loc + normals / np.sqrt(rng.chisquare(part.df, (count, 1)) / part.df)
    else:
        draws = part.rvs(size=count, random_state=rng)
    return np.asarray(draws, dtype=float).reshape(count, -1)


def _moments(part: Any) -> tuple[Array, Array]:
    """Return the mean and the covariance of a distribution, or of known values."""
    if not is_distribution(part):
        return part, np.zeros((len(part), len(part)))
    if hasattr(part, "kwds") or hasattr(part, "variance"):
        variance = part.var() if hasattr(part, "kwds") else part.variance()
        return np.ravel(part.mean()), np.diag(np.ravel(variance))
    if hasattr(part, "cov"):
        mean, covariance = (m() if callable(m) else m for m in (part.mean, part.cov))
        return np.ravel(mean), np.atleast_2d(covariance)
    if _is_multivariate_t(part):
        return part.loc, part.shape / (1 - 2 / part.df if part.df > 2 else np.nan)
    draws = _draw(part, 200_000, np.random.default_rng(0))
    return draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))


class RandomVector:
    """Independent parts side by side; each is a distribution or an array of known values."""

    def __init__(self, value: Any, label: str) -> None:
        self.label = label
        is_list = isinstance(value, list | tuple) and any(map(is_distribution, value))
        given = [self._checked(part) for part in (value if is_list else [value])]
        self.parts = [piece for part in _joined(given) for piece in _split_at_zero_scales(part)]
        self.size = self.sample(2, np.random.default_rng(0)).shape[1]

    def _checked(self, part: Any) -> Any:
        if is_distribution(part):
            if isinstance(part, stats.rv_histogram) or hasattr(part, "xk"):  # made from a table
                return part()
            if callable(part):
                raise ValueError(
                    f"{self.label} needs a frozen distribution: write stats.norm(0, 1), "
                    "not stats.norm."
                )
            return _without_columns(part)
        known = as_numbers(part, f"{self.label} is not a scipy.stats distribution but")
        if known.ndim > 1 or known.size == 0:
            raise ValueError(f"{self.label} has shape {known.shape}, and (n,) was expected.")
        return known.reshape(-1)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, (count, size)."""
        try:
            columns = [
                _draw(part, count, rng) if is_distribution(part) else np.tile(part, (count, 1))
                for part in self.parts
            ]
        except ValueError as error:
            raise ValueError(f"{self.label} cannot be sampled: {error}") from error
        draws = columns[0] if len(columns) == 1 else np.hstack(columns)
        if not np.isfinite(draws).all():
            # These discard all their parameters when one is out of range, the known value too.
            is_new_style = any(hasattr(part, "icdf") for part in self.parts)
            hint = " For a known value, stats.norm takes a scale of 0, and stats.Normal does not."
            raise ValueError(
                f"{self.label} gives NaN or infinity. Check its values.{hint * is_new_style}"
            )
        return draws

    def spread_evenly(self, count: int, rng: np.random.Generator) -> Array:
        """Do as `sample` does, but by Sobol points for the parts that have quick quantiles."""
        # In their own order the points alternate, and systematic resampling would fall in step.
        uniforms, columns = sobol_points(count, self.size, rng)[rng.permutation(count)], []
        for part in self.parts:
            size = RandomVector(part, self.label).size if len(self.parts) > 1 else self.size
            own, uniforms = uniforms[:, :size], uniforms[:, size:]
            if family_name(part) in _QUICK_QUANTILES:
                columns.append(part.ppf(own))
            elif is_multivariate_normal(part):
                columns.append(part.mean + special.ndtri(own) @ normal_factor(part).T)
            else:
                columns.append(RandomVector(part, self.label).sample(count, rng))
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def is_normal(self) -> bool:
        """Return whether it is a normal distribution, perhaps with known components."""
        random = [part for part in self.parts if is_distribution(part)]
        return bool(random) and all(
            family_name(part) == "norm" or is_multivariate_normal(part) for part in random
        )

    @cached_property
    def _moments_of_parts(self) -> list[tuple[Any, Any]]:
        return [*map(_moments, self.parts)]  # SciPy takes longer than a short Kalman run

    def moments(self) -> tuple[Array, Array]:
        """Return the mean, (size,), and the covariance, (size, size)."""
        means, covariances = zip(*self._moments_of_parts, strict=True)
        mean = np.concatenate(means).astype(float)
        covariance = block_diag(*covariances) if len(means) > 1 else np.atleast_2d(covariances[0])
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise ValueError(
                f"{self.label} has no finite mean and variance, which a Gaussian approximation "
                "needs. Use a lighter tail, or BranchingFilter."
            )
        return mean, covariance.astype(float)
