"""`ContinuousSensor`, compiled."""

from __future__ import annotations

from ...model.sensors import ContinuousSensor
from ...tape.graph import Expression, depends_on
from ...tape.matrices import Matrix, Vector, held_entries, refilled
from ...tape.sparse import mapped
from ..binding.coefficient import Coefficient, Scope
from ..binding.evaluator import Evaluator
from .base import Reading, compile_sensor
from .noisy_signal import NoisySignal


class AveragedSignal(NoisySignal):
    """The signal's average over an interval, plus noise that averages out with its length."""

    covers_interval = True

    def __init__(self, sensor: ContinuousSensor, scope: Scope) -> None:
        super().__init__(sensor, scope)
        noise = self.coefficients[1].expressions
        self._averages_noise = depends_on(noise, scope.leaves(["t", "x"]))

    def integrated_coefficients(self) -> list[Coefficient]:
        """Return the signal and the noise."""
        return self.coefficients

    def integrands(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return the signal, then the noise covariance if that changes within an interval."""
        noise = (
            at.vector("noise", held_entries(self.covariance), x, t) if self._averages_noise else []
        )
        return [*at.vector("signal", self.signal, x, t), *noise]

    def tolerated_variances(self, at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
        """Return the noise variance of each component of the signal."""
        return at.vector("noise", [row[-1] for row in self.covariance], x, t)

    def moments(self, at: Evaluator, reading: Reading) -> tuple[Vector, Matrix]:
        """Return the average signal, and the covariance of the average noise."""
        rate = 1.0 / reading.length
        averages = iter([integral * rate for integral in reading.integrals])
        mean = [next(averages) for _ in self.signal]
        if self._averages_noise:
            covariance: Matrix = refilled(self.covariance, averages)
        else:
            covariance = at.matrix("noise", self.covariance, reading.x, reading.t)
        return mean, [mapped(lambda entry: entry * rate, row) for row in covariance]


compile_sensor.register(ContinuousSensor, AveragedSignal)
