"""Keep a row's covariance as the ensemble's own spread, where that is the smaller."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from .._engine.layout import Statistic
from ..compiler.compiled_model import CompiledModel
from ..estimator.recording import Recording
from ..results.estimates import Estimates, FactoredEstimates
from ..results.posterior import Posterior
from ..results.sample import SamplePosterior


class SampleRecording(Recording):
    """With M ≤ n trajectories, `covariance` holds a factor of each row's, (K, n, M)."""

    def __init__(
        self, compiled: CompiledModel, n_rows: int, levels: Array | None, size: int
    ) -> None:
        super().__init__(compiled, n_rows, levels, min(size, compiled.n_states))
        self._is_factored = size <= compiled.n_states

    def needs_posteriors(self) -> bool:
        """Return True, since the solver sums no moments."""
        return True

    def _spread(self, posterior: Posterior) -> Array:
        assert isinstance(posterior, SamplePosterior)
        return posterior._factor if self._is_factored else posterior.covariance

    def _result(self, statistics: Array, **fields: Any) -> Estimates:
        fields["_is_astray"] = np.asarray(statistics[:, Statistic.LOST_TRACK] > 0)
        if self._is_factored:
            return FactoredEstimates(_factors=self.covariance, **fields)
        return super()._result(statistics, **fields)
