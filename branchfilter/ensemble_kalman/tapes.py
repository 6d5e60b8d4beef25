"""The ensemble's tapes, with the sensor's signal and noise in place of its likelihood."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.fusion import LANES
from ..compiler.compiled_model import CompiledModel
from ..compiler.plan import EnsemblePlan, kept
from ..compiler.review import review_linear_update
from ..compiler.sensors.noisy_signal import NoisySignal
from ..tape.graph import depends_on
from ..tape.matrices import held_entries
from ..tape.program import Program
from ..tape.sparse import nonzero


class SensorTapes(NamedTuple):
    """Both tapes read the state, then the sensor's integrals."""

    signal: Program
    noise: Program  # the covariance's entries that are not zero, in its lower triangle
    noise_varies: bool  # from one trajectory to the next
    components: NDArray[np.intp]  # (2, entries): the row and the column of each
    diagonal: NDArray[np.intp]  # as `whiten` takes it


class EnsembleKalmanPlan(EnsemblePlan):
    """Builds the tapes for `size` trajectories, or says why the model has to go elsewhere."""

    def __init__(self, compiled: CompiledModel, scheme: Any, max_step: Any, size: int) -> None:
        sensor = compiled.sensor
        if sensor.other_noise:
            raise ValueError(
                "EnsembleKalmanFilter needs a signal with normal noise, and cannot treat "
                f"{sensor.other_noise}. Use BranchingFilter."
            )
        if other_draws := compiled.transition.other_draws:
            raise ValueError(
                "EnsembleKalmanFilter needs a step whose draws are all normal, since it shifts "
                f"the state by fractions, and this one uses {other_draws}. Use BranchingFilter."
            )
        if sensor.is_singular:
            raise ValueError(
                "noise is singular, so some of the measurement is exact, which "
                "EnsembleKalmanFilter cannot meet. Give every component of the measurement some "
                "noise of its own, or use KalmanFilter."
            )
        review_linear_update(sensor.coefficients, "EnsembleKalmanFilter")
        super().__init__(compiled, compiled.transition.stepper(scheme), max_step)
        self.block = min(self.block, -(-size // LANES) * LANES)

    @kept
    def sensor(self) -> SensorTapes:
        """Return the tapes of the mean and the covariance of a measurement."""
        sensor, at = self.compiled.sensor, self.compiled.evaluator()
        assert isinstance(sensor, NoisySignal)
        rows, reading = self._at_measurement(at)
        signal, covariance = sensor.moments(at, reading)
        entries, columns = held_entries(covariance), [nonzero(row) for row in covariance]
        widths = [i + 1 - min(own, default=i) for i, own in enumerate(columns)]
        return SensorTapes(
            self.program(at, signal, rows),
            self.program(at, entries, rows),
            depends_on(entries, rows),
            np.array([(i, j) for i, own in enumerate(columns) for j in own], np.intp).T,
            np.cumsum(widths, dtype=np.intp) - 1,
        )
