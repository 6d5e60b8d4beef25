"""`SampledSensor`, compiled."""

from __future__ import annotations

from dataclasses import replace

from ..._checks import positive_number
from ...model.sensors import SampledSensor
from ...model.state_space import positions
from ...tape.affine import affine_parts
from ...tape.graph import Expression, leaves_read
from ...tape.matrices import Matrix, Vector
from ..binding.coefficient import Scope
from ..binding.evaluator import Evaluator
from .base import Reading, compile_sensor
from .noisy_signal import NoisySignal


class SampledSignal(NoisySignal):
    """The signal at one instant, plus noise."""

    def __init__(self, sensor: SampledSensor, scope: Scope) -> None:
        super().__init__(sensor, replace(scope, may_turn=True))
        self.df = None if sensor.df is None else positive_number(sensor.df, "df")
        listed = positions(sensor.angles, self.names, self.size, "angles", "measurement")
        self.angles = sorted({*listed, *self.coefficients[0].turning})
        self.can_guide = self.df is None
        self.other_noise = "" if self.df is None else "Student-t noise"

    def moments(self, at: Evaluator, reading: Reading) -> tuple[Vector, Matrix]:
        """Return the signal and the noise covariance at the reading's state."""
        x, t = reading.x, reading.t
        return at.vector("signal", self.signal, x, t), at.matrix("noise", self.covariance, x, t)

    def undeclared_angles(self) -> list[int]:
        """Return the components of the state that it reads as angles, though the model does not."""
        x, found = self.scope.symbols.x, set()
        signals = [self.signal[j] for j in self.angles]
        for signal, read in zip(signals, leaves_read(signals, x), strict=True):
            parts = {i: affine_parts([signal], [x[i]]) for i in read}
            found |= {i for i, part in parts.items() if part and part[0][0][0] in (1.0, -1.0)}
        return [i for i in sorted(found) if i not in self.scope.space.angles]

    def sampled_states(self) -> dict[int, int]:
        """Return, for each component of z that is a state component plus noise, which one."""
        places: dict[Expression, int] = {x: i for i, x in enumerate(self.scope.symbols.x)}
        return {j: places[signal] for j, signal in enumerate(self.signal) if signal in places}


compile_sensor.register(SampledSensor, SampledSignal)
