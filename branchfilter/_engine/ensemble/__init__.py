"""The ensemble between two calls of the engine. The Cython files beside this one work on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Lineages(NamedTuple):
    """Who descends from whom, for the effective number of ancestors; see ancestry.pyx."""

    ancestors: NDArray[np.uint32] | None = None  # indices, (M, 2); None if each is its own
    index_bound: int = 0  # every index is less
    n_spread: int = 0  # the most components that had any spread, since the counted moment
    n_effective: float = math.inf  # how many lineages there were at the last count
    turnover: float = 0.0  # the deaths since then, as a share of the ensemble
    run_length: int = 0  # as in `Statistic.RUN_LENGTH`


class Ensemble(NamedTuple):
    """The trajectories at one moment. Nothing in it is ever written to again."""

    storage: NDArray[np.float64]  # a column each: the rows of the record, then the log-weight
    size: int
    moments: NDArray[np.float64]  # the mean, then the covariance; empty if they were not summed
    peak: float  # the greatest log-weight
    total: float  # the sum of exp(log-weight - peak)
    ess: float
    has_dead: bool  # whether a log-weight is -inf
    step_hint: float  # where the search for a step length starts
    n_passes: int  # over the ensemble so far: each has random streams of its own
    lineages: Lineages = Lineages()
    n_extra: int = 0  # as in `layout.RecordLayout`

    @classmethod
    def of(
        cls, states: NDArray[np.float64], weights: NDArray[np.float64], angles: Sequence[int] = ()
    ) -> Ensemble:
        """Return the ensemble of states, (n, M), with weights that add up to one."""
        states, weights = np.ascontiguousarray(states[:, weights > 0]), weights[weights > 0]
        mean = states @ weights
        for i in angles:
            mean[i] = np.angle(np.exp(1j * states[i]) @ weights)
            states[i] -= 2 * np.pi * np.rint((states[i] - mean[i]) / (2 * np.pi))
        spread = (states - mean[:, None]) * np.sqrt(weights)
        moments, ess = np.append(mean, spread @ spread.T), 1 / float(weights @ weights)
        storage = np.vstack([states, np.log(weights)])
        return cls(storage, len(weights), moments, 0.0, 1.0, ess, False, math.inf, 0)

    @classmethod
    def unweighted(
        cls, states: NDArray[np.float64], step_hint: float = math.inf, n_passes: int = 0
    ) -> Ensemble:
        """Return the ensemble of a copy of states, (n, M), with equal weights and no moments."""
        n, size = states.shape
        storage = np.zeros((n + 1, size))
        storage[:n] = states
        return cls(storage, size, np.empty(0), 0.0, size, size, False, step_hint, n_passes)

    @property
    def states(self) -> NDArray[np.float64]:
        """A read-only view of the states, (M, n)."""
        view = self.storage[: -1 - self.n_extra, : self.size].T
        view.flags.writeable = False
        return view

    @property
    def extra(self) -> NDArray[np.float64]:
        """The extra rows, (n_extra, M)."""
        return self.storage[-1 - self.n_extra : -1, : self.size]

    @property
    def weights(self) -> NDArray[np.float64]:
        """The normalised weights, (M,)."""
        return np.exp(self.storage[-1, : self.size] - self.peak) / self.total
