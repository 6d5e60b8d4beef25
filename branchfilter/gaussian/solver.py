"""Drive the compiled Gaussian filter, and word its failures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Key
from .._engine.records import DivergedError, EngineError, NotFiniteError
from ..model.arguments import describe
from ..model.diagnosis import culprit, explained
from ..model.linear import semidefinite_cholesky
from ..results.gaussian import GaussianPosterior
from ..solver import EnginePool, RowNamer, Solver
from ._moments import MomentEngine
from .tapes import GaussianPlan


class Belief(NamedTuple):
    """The state is `mean` + `factor` u, with u standard normal."""

    packed: Array  # the mean, then the lower-triangular factor
    step_hint: float

    @property
    def mean(self) -> Array:
        """The mean, (n,)."""
        return self.packed[: math.isqrt(len(self.packed))]

    @property
    def factor(self) -> Array:
        """The factor, (n, n)."""
        n = math.isqrt(len(self.packed))
        return self.packed[n:].reshape(n, n)


class Link(NamedTuple):
    """One row, backwards: u before it is `shift` + `slopes` u after it + independent noise.

    The truncated filter also multiplies the covariance of this and all older noise by `shrink`.
    """

    after: Belief
    shift: Array
    slopes: Array
    covariance: Array
    shrink: float

    @classmethod
    def unpacked(cls, row: Array, n: int) -> Link:
        """Return the link whose parts lie end to end in `row`."""
        size = n + n * n
        slopes, covariance = row[size + n : -1].reshape(2, n, n)
        return cls(Belief(row[:size], math.inf), row[size : size + n], slopes, covariance, row[-1])

    def packed(self) -> Array:
        """Return the parts end to end."""
        return np.concatenate([self.after.packed, *(np.ravel(part) for part in self[1:])])


class GaussianSolver(Solver[Belief]):
    """A Gaussian approximation, bound to a model."""

    def __init__(self, plan: GaussianPlan) -> None:
        self.bound = plan.bound
        self.plan = plan
        self._engines = EnginePool(lambda: MomentEngine(plan), self._explained)

    def start(self, key: Key) -> Belief:
        """Return the initial distribution's first two moments."""
        mean, covariance = self.bound.initial.moments()
        return Belief(np.append(mean, semidefinite_cholesky(covariance)), math.inf)

    def advance(
        self, state: Belief, rows: Array, name_row: RowNamer, moments: bool
    ) -> tuple[Belief, Array]:
        """Return the belief after the rows, and their figures."""
        packed, hint, figures, _ = self._engines.call(
            MomentEngine.run, (*state, rows, moments, False), rows, name_row
        )
        return Belief(packed, hint), figures

    def advance_linked(
        self, state: Belief, rows: Array, name_row: RowNamer, moments: bool
    ) -> tuple[Belief, Array, list[Link]]:
        """Do as `advance` does, and add each row's link."""
        packed, hint, figures, table = self._engines.call(
            MomentEngine.run, (*state, rows, moments, True), rows, name_row
        )
        return (
            Belief(packed, hint),
            figures,
            [Link.unpacked(row, self.bound.n_states) for row in table],
        )

    def coast(self, state: Belief, rows: Array, name_row: RowNamer) -> tuple[Belief, Array]:
        """Follow the moment equations."""
        return self.advance(state, rows, name_row, True)

    def posterior(self, state: Belief, time: Any) -> GaussianPosterior:
        """Return the normal distribution."""
        # Summed in the engine's order, so that this is the very row that `estimate` gives.
        covariance = sum(np.outer(column, column) for column in state.factor.T)
        return GaussianPosterior(time, state.mean, np.asarray(covariance), self.bound.state_names)

    def mean(self, state: Belief) -> Array:
        """Return the mean alone."""
        return state.mean.copy()

    def to_arrays(self, state: Belief) -> dict[str, Any]:
        """Return the belief as named arrays."""
        return {
            "mean": state.mean,
            "factor": state.factor,
            "step_hint": np.asarray(state.step_hint),
        }

    def from_arrays(self, arrays: Mapping[str, Any], key: Key) -> Belief:
        """Return the belief that `to_arrays` was given."""
        return Belief(np.append(arrays["mean"], arrays["factor"]), arrays["step_hint"].item())

    def _explained(self, error: EngineError, row: Array, place: str) -> ValueError:
        cure = 'Try approximation="cubature", a lower max_step, or BranchingFilter.'
        name = f"The {self.plan.approximation} approximation"
        if isinstance(error, DivergedError):
            return ValueError(f"{name} diverged at {place}: its moments overflowed. {cure}")
        if isinstance(error, NotFiniteError):
            state = {"t": error.values[self.bound.t], "x": [error.values[x] for x in self.bound.x]}
            return ValueError(
                culprit(error, self.plan, place, only_nan=True)
                or f"{name} diverged at {place}: at {describe(state)}, the model's functions or "
                f"their derivatives are not finite. {cure}"
            )
        return explained(error, self.plan, row, place)
