"""Keep a Kalman estimator's moments, from which any quantiles follow."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from ..estimator.recording import Recording
from ..results.estimates import Estimates
from ..results.gaussian import normal_quantiles
from .solver import confined


class NormalRecording(Recording):
    """Brings the means into the state space, and adds the quantiles, as its last act."""

    def needs_posteriors(self) -> bool:
        """Return False, since the moments say all."""
        return False

    def _result(self, statistics: Array, **fields: Any) -> Estimates:
        space = self.compiled.space
        self.mean[:] = confined(self.mean, space)
        if self.quantiles is not None and self.levels is not None:
            std = np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))
            found = normal_quantiles(self.mean, std, self.levels, space.angles)
            self.quantiles[:] = found.swapaxes(0, 1)
        return super()._result(statistics, **fields)
