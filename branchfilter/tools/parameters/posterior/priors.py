"""The priors of the unknown parameters, as one density of their coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ...._checks import Array, abridged
from ..coordinates import FARTHEST, Coordinates


class _Family(NamedTuple):
    """The entries whose priors differ only in their arguments, which are (arguments, entries)."""

    distribution: Any
    places: Any
    arguments: Array


class Priors:
    """Independent priors for all entries of the named parameters.

    A call of SciPy's takes as long as a short likelihood, however few values it gets. So all the
    priors of one family share a call.
    """

    def __init__(self, priors: Any, params: Mapping[str, Any]) -> None:
        if not (isinstance(priors, Mapping) and priors):
            raise ValueError(
                "priors must be a dict from names in the model's params to distributions, such as "
                f'{{"sigma": stats.halfnorm(scale=1)}}; got {abridged(priors)}.'
            )
        shapes = Coordinates(dict.fromkeys(priors, (None, None)), params, "priors").shapes
        families: dict[Any, _Family] = {}
        first = 0
        for name, prior in priors.items():
            arguments = _arguments(name, prior, shapes[name])
            places = np.arange(first, first := first + arguments.shape[1])
            kind = type(prior.dist)
            # Distributions that users make, such as histograms, may hold more than arguments.
            key = kind if kind is type(getattr(stats, prior.dist.name, None)) else name
            if key in families:
                places = np.append(families[key].places, places)
                arguments = np.hstack([families[key].arguments, arguments])
            families[key] = _Family(prior.dist, places, arguments)
        self._families = list(families.values())
        self.supports = {name: tuple(prior.support()) for name, prior in priors.items()}
        self.coordinates = Coordinates(self.supports, params, "priors")

    def log_density(self, points: Array) -> Array:
        """Return the density of points, (..., p), the change of variables included."""
        coordinates = self.coordinates
        with np.errstate(all="ignore"):
            values, terms = coordinates.values(points), coordinates.log_derivatives(points)
            for distribution, places, arguments in self._families:
                terms[..., places] += distribution.logpdf(values[..., places], *arguments)
            terms[coordinates.is_bounded & (np.abs(points) > FARTHEST)] = -math.inf
            total = terms.sum(axis=-1)
        # A value that is rounded onto its bound may have an infinite density.
        return np.where(np.isfinite(total), total, -math.inf)

    def quantile(self, levels: float | Array) -> Array:
        """Return the points whose entries are at these levels of their priors, (..., p)."""
        values = levels + np.zeros(len(self.coordinates))
        with np.errstate(all="ignore"):
            for distribution, places, arguments in self._families:
                values[..., places] = distribution.ppf(values[..., places], *arguments)
        return self.coordinates.point(values)

    def spread(self) -> Array:
        """Return about a standard deviation of each coordinate, (p,), but at most a factor e."""
        spread = (self.quantile(0.84) - self.quantile(0.16)) / 2
        is_vague = self.coordinates.is_bounded & ~((spread > 0) & (spread < 1))
        return np.where(is_vague, 1.0, spread)


def _arguments(name: str, prior: Any, shape: tuple[int, ...]) -> Array:
    """Return a prior's shape arguments, location and scale, for each entry of its parameter."""
    family = getattr(prior, "dist", None)
    if not isinstance(family, stats.rv_continuous):
        fault = f"is {abridged(prior)}"
        if isinstance(prior, stats.rv_continuous):
            fault = "has no arguments yet"
        elif isinstance(family, stats.rv_discrete):
            fault = "is discrete"
        elif "multivariate" in type(prior).__module__:
            fault = "is multivariate, so write the model in terms of independent parameters"
        raise TypeError(
            f"priors[{name!r}] {fault}. Give a frozen scipy.stats distribution of one continuous "
            "variable, such as stats.norm(0, 1). For an array, its arguments may be arrays."
        )
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, prior.args, strict=False)) | prior.kwds
    try:
        arguments = np.array([np.broadcast_to(given[k], shape).ravel() for k in names], float)
    except ValueError:
        raise ValueError(
            f"priors[{name!r}] has arguments of shapes {[np.shape(given[k]) for k in names]}, and "
            f"the parameter has shape {shape}. Give each one number, or one for each entry."
        ) from None
    with np.errstate(all="ignore"):
        low, high = family.support(*arguments)
    if not ((low < high).all() and np.isfinite(arguments[-2:]).all()):
        raise ValueError(
            f"priors[{name!r}] has arguments that stats.{family.name} does not allow: "
            f"{abridged(given)}. Its scale must be positive, and its shape arguments within their "
            "ranges."
        )
    return arguments
