"""The density that the chains draw from."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from ...._checks import Array
from ...parallel import with_params
from ..coordinates import Coordinates
from ..surface import BROKEN, Surface, new_seed
from .priors import Priors


@dataclass(frozen=True)
class Target:
    """The prior times the likelihood, which an ensemble of `size` trajectories estimates."""

    surface: Surface
    priors: Priors
    size: int | None  # None if the likelihood is exact

    def for_job(self) -> Target:
        """Return a copy for another thread or process."""
        return replace(self, surface=copy.copy(self.surface))

    def with_model_at(self, values: Array) -> Target:
        """Return the same density, from a model that has these values, (p,), as its own."""
        estimator = with_params(self.surface.estimator, self.priors.coordinates.named(values))
        coordinates = Coordinates(self.priors.supports, estimator.model.params)
        return replace(self, surface=Surface(estimator, coordinates, self.surface.series))

    def log_density(self, point: Array, seed: int, log_prior: float | None = None) -> float:
        """Return the log-density but for a constant, or -inf where the model breaks."""
        if log_prior is None:
            log_prior = float(self.priors.log_density(point))
        if log_prior == -math.inf:
            return log_prior
        return log_prior + self.surface.score(point, seed, self.size)

    def terms(self, point: Array, rng: np.random.Generator) -> Array:
        """Return each row's part of `log_density` from a fresh run, and the prior's as one more."""
        if (log_prior := float(self.priors.log_density(point))) == -math.inf:
            return BROKEN
        terms = self.surface.terms(point, new_seed(rng), self.size)
        return terms if terms is BROKEN else np.append(terms, log_prior)
