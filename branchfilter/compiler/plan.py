"""The tapes that the engine runs, for one model and way of stepping."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from .._checks import Array, positive_number
from .._engine.layout import OwnTimeRow, RecordLayout, StartEffect
from .._engine.tapes import GuidedTapes, JumpTapes, Motion, TrialTapes, Walk
from .._linalg import semidefinite_cholesky
from .._threads import cached_property
from ..tape.graph import Expression, Node, dependents, depends_on, dot, reachable
from ..tape.matrices import Vector
from ..tape.program import Program, make_program
from .binding.evaluator import Evaluator, no_integrands
from .compiled_model import CompiledModel
from .guided import GuidedProposal, most_guided_rows
from .reuse import TapeStore
from .scan import scan_tape
from .sensors.base import Reading
from .sensors.noisy_signal import NoisySignal
from .start_effects import after_start_effects
from .transitions.base import Stepper

#: Trajectories in a block: few enough for the L1 cache, or enough to pay for a Python call.
_BLOCK, _BLOCK_WITH_CALLS = 512, 8192
_Builder = TypeVar("_Builder", bound=Callable[..., Any])


def kept(build: _Builder) -> _Builder:
    """Make a plan's method build its tape once for all models that differ only in constants.

    It may read only what `reuse.py` compares, and may call no other such method for a program.
    """

    @wraps(build)
    def method(plan: Tapes, *arguments: Any) -> Any:
        return plan._tapes.get((build.__name__, *arguments), partial(build, plan, *arguments))

    return cast(_Builder, method)


class Tapes:
    """The checked step settings, and a record of how each tape was built."""

    def __init__(self, compiled: CompiledModel, max_step: Any) -> None:
        self.compiled = compiled
        max_step = compiled.transition.step_length or compiled.length(max_step)
        self.is_step_automatic = isinstance(max_step, str) and max_step == "auto"
        self.max_step = math.inf
        if not self.is_step_automatic and max_step != math.inf:
            self.max_step = positive_number(max_step, 'max_step, unless it is "auto",')
        self.n_states = compiled.n_states
        self.n_measured = compiled.sensor.size
        self.n_known = len(compiled.inputs) + len(compiled.parameters) + compiled.sensor.size
        self.evaluators: dict[int, Evaluator] = {}  # by the id of each program

    @property
    def step_setting(self) -> Any:
        """The `max_step` that gives another plan the same steps."""
        return "auto" if self.is_step_automatic else self.max_step

    @cached_property
    def _tapes(self) -> TapeStore:
        return TapeStore(self, self.compiled.graph)

    def evaluator_of(self, program: Program) -> Evaluator:
        """Return what built a program, to explain its failure."""
        return self.evaluators[id(self._tapes.rebuilt(program))]

    def program(
        self,
        at: Evaluator,
        outputs: Vector,
        rows: Sequence[Node],
        more_shared: Sequence[Node] = (),
        inexact: Vector = (),
    ) -> Program:
        """Return the program of outputs that `at` has built."""
        program = make_program(outputs, [*self.compiled.shared, *more_shared], rows, inexact)
        self.evaluators[id(program)] = at
        return program

    def scan(self, measured: bool) -> Program | None:
        """Return the tape of all that depends on time, if anything does."""
        timed, rows = scan_tape(self.compiled, measured)
        return make_program(timed, self.compiled.shared, rows) if timed else None


class EnsemblePlan(Tapes):
    """Builds each tape when the engine first needs it. See `_engine.tapes.TapeSource`.

    With `own_times`, each trajectory crosses a measured interval in steps of its own.
    """

    #: Whether its steps have one. A smoother then needs the state after each, to go back by it.
    has_density = False

    def __init__(
        self, compiled: CompiledModel, stepper: Stepper, max_step: Any, own_times: bool = False
    ) -> None:
        super().__init__(compiled, max_step)
        self.stepper, self.own_times = stepper, own_times
        self.record = RecordLayout(self.n_states)
        self.block = _BLOCK * (2 if compiled.n_states == 1 else 1)
        if compiled.takes_arrays(own_times):
            self.block = _BLOCK_WITH_CALLS
        n_integrals = len(compiled.sensor.integrands(compiled.evaluator(), compiled.x, compiled.t))
        self.integrals = compiled.graph.leaves("integral", n_integrals)
        self._own_time_rows = compiled.graph.leaves("own time", len(OwnTimeRow))
        self.n_guided_rows = most_guided_rows(compiled)
        self.has_pit, self.measured_angles = compiled.sensor.has_pit, list(compiled.sensor.angles)
        self.starts_normal = compiled.initial.is_normal() and not compiled.space.limits
        self.angles, self.limits = compiled.space.angles, compiled.space.ends()
        self.accumulators = compiled.space.accumulators

    def initial_extra(self, states: Array) -> Array:
        """Return no rows: these trajectories carry only their states."""
        return states[:0]

    def starts_continuous(self) -> list[bool]:
        """Return, for each component, whether draws from the initial distribution all differ."""
        draws = self.compiled.initial.sample(64, np.random.default_rng(0))
        return [len(np.unique(values)) == len(values) for values in draws.T]

    @kept
    def motion(self, measured: bool) -> Motion:
        """Return the tapes for an interval that ends with a measurement, or without."""
        return self._own_motion() if measured and self.own_times else self._motion(measured)

    @kept
    def start_effect(self, effect: StartEffect) -> Program | None:
        """Return the tape of one kind of start-of-row effect, if the model has it."""
        at = self.compiled.evaluator()
        state = after_start_effects(effect, at, self.compiled.space, self.compiled.effect)
        return None if state is None else self.program(at, state, at.x)

    @kept
    def log_likelihood(self) -> Program:
        """Return the tape that scores a measurement from the state and the integrals.

        With `own_times` it gives the rate λ, up to a constant, from the state and its time.
        """
        compiled, at = self.compiled, self.compiled.evaluator()
        rows, reading = self._at_measurement(at)
        score = compiled.sensor.log_likelihood(at, reading)
        score = score * (1 / compiled.h) if self.own_times else score
        return self.program(at, [score], rows, inexact=[score])

    def predictive(self) -> Program | None:
        """Return the tape of a measurement's means and variances, if the sensor has one."""
        if isinstance(self.compiled.sensor, NoisySignal):
            return self._moments_of_signal()
        rows = self._at_measurement(self.compiled.evaluator())[0]
        return self.compiled.sensor.sample_tape(self.compiled.shared, rows)

    @kept
    def _moments_of_signal(self) -> Program:
        sensor, at = self.compiled.sensor, self.compiled.evaluator()
        assert isinstance(sensor, NoisySignal)
        rows, reading = self._at_measurement(at)
        return self.program(at, sensor.predictive(at, reading), rows)

    @kept
    def probability_below(self) -> Program:
        """Return the tape that gives each component's chance of being below the measurement."""
        compiled, at = self.compiled, self.compiled.evaluator()
        rows, reading = self._at_measurement(at)
        return self.program(at, compiled.sensor.probability_below(at, reading), rows)

    def _at_measurement(self, at: Evaluator) -> tuple[list[Node], Reading]:
        """Return the rows that a sensor's tape takes, and what the sensor sees in them."""
        if not self.own_times:
            return [*at.x, *self.integrals], Reading(at.x, self.integrals, at.t, at.h)
        now = at.t + self._own_time_rows[OwnTimeRow.ELAPSED]
        held = [value * at.h for value in self.compiled.sensor.integrands(at, at.x, now)]
        rows = [*at.x, *self._own_time_rows[: OwnTimeRow.ELAPSED + 1]]
        return rows, Reading(at.x, held, now, at.h)

    @kept
    def reference(self) -> Program:
        """Return the tape that scores a continuous measurement against a signal of zero."""
        compiled, at = self.compiled, self.compiled.evaluator()
        held = [
            value * compiled.h for value in compiled.sensor.integrands(at, compiled.x, compiled.t)
        ]
        held[: compiled.sensor.size] = [0.0] * compiled.sensor.size
        score = compiled.sensor.log_likelihood(at, Reading(at.x, held, at.t, at.h))
        if depends_on([score], compiled.x):
            raise ValueError("center=False needs noise that does not depend on the state.")
        return self.program(at, [score], [])

    def walk(self) -> Walk | None:
        """Return nothing: only iterated filtering perturbs parameters."""
        return None

    def takes_steps(self) -> bool:
        """Return whether a measured interval may take more than one step."""
        return self.motion(True).trial is not None or self.max_step != math.inf

    def guided(self, opens: bool) -> GuidedTapes:
        """Return the guided step or, if `opens`, the guided draw of the initial state."""
        # The initial distribution's numbers are no constants, so its tapes serve no other model.
        return self._guided(True) if opens else self._guided_step()

    @kept
    def _guided_step(self) -> GuidedTapes:
        return self._guided(False)

    def _guided(self, opens: bool) -> GuidedTapes:
        compiled, at, n = self.compiled, self.compiled.evaluator(), self.n_states
        if opens:
            mean, covariance = compiled.initial.moments()
            normals, factor = (
                compiled.graph.leaves("step", n, "normal"),
                semidefinite_cholesky(covariance),
            )
            end: Vector = [
                dot([1.0, *normals], [a, *row]) for a, row in zip(mean, factor, strict=True)
            ]
        else:
            end = self.stepper.step(at, no_integrands).end
        is_one_step = opens or not self.takes_steps()
        to_come = [] if is_one_step else compiled.graph.leaves("to come", 3 * n * n)
        proposal = GuidedProposal(compiled, end, to_come or None)
        rows, scoring = proposal.rows, compiled.evaluator()
        step = self.program(at, proposal.step(), rows, to_come)
        # Not used, but the proposal reads the sensor too, and a message should say if that fails.
        compiled.sensor.log_likelihood(at, Reading(at.x, [], at.end, at.h))
        return GuidedTapes(
            Motion(
                step, None if opens else self._jumps(compiled.t, compiled.h, []), None, False, 0
            ),
            self.program(scoring, [proposal.log_weight(scoring)], rows),
            self.program(at, [proposal.look_ahead()], compiled.x, to_come),
            self.program(at, proposal.step_matrices(), compiled.x) if to_come else None,
            proposal.is_exact,
            proposal.is_signal_linear,
            depends_on(end, [at.t]),
            proposal.is_direct,
        )

    def _motion(self, measured: bool) -> Motion:
        compiled, at = self.compiled, self.compiled.evaluator()
        integrals = self.integrals if measured else []
        stepped = self.stepper.step(at, compiled.sensor.integrands if measured else no_integrands)
        jumps = self._jumps(at.t, at.h, [])
        trial = None if stepped.is_exact and jumps is None else self._trial(measured)
        changes = [] if trial is None else self.stepper.drift_change(at)
        checks = at.graph.leaves("check", len(changes))
        outputs = [
            *stepped.end,
            *(a + b for a, b in zip(integrals, stepped.integrals, strict=True)),
            *(total + change * change for total, change in zip(checks, changes, strict=True)),
        ]
        inexact = outputs
        if compiled.transition.step_length is not None:  # what no normal draw blurs may be a count
            nodes = reachable(outputs)
            blurred = dependents(nodes, (node for node in nodes if node.operation == "normal"))
            inexact = [output for output in outputs if output in blurred]
        step = self.program(at, outputs, [*at.x, *integrals, *checks], inexact=inexact)
        return Motion(step, jumps, trial, False, len(checks))

    def _own_motion(self) -> Motion:
        at, times = self.compiled.evaluator(), self._own_time_rows
        elapsed, length = times[OwnTimeRow.ELAPSED], times[OwnTimeRow.STEP_LENGTH]
        end = self.stepper.own_step(at, at.t + elapsed, length)
        after = {OwnTimeRow.ELAPSED: elapsed + length, OwnTimeRow.STEP_LENGTH: length}
        step = self.program(at, [*end, *(after[row] for row in OwnTimeRow)], [*at.x, *times])
        return Motion(step, self._jumps(at.t + elapsed, length, times), self._trial(True), True, 0)

    def _trial(self, measured: bool) -> TrialTapes | None:
        at, sensor = self.compiled.evaluator(), self.compiled.sensor if measured else None
        trial = self.stepper.trial(at, sensor) if self.is_step_automatic else None
        if trial is None:
            return None
        step = self.program(at, trial.outputs, trial.rows)
        return TrialTapes(
            step, trial.n_integrals, trial.sources, self._jumps(at.t, at.h, []), self.scan(measured)
        )

    def _jumps(self, t: Expression, h: Expression, times: list[Node]) -> JumpTapes | None:
        jumps, at = self.compiled.transition.jumps, self.compiled.evaluator()
        if jumps is None:
            return None
        rows = [*at.x, *times]
        rate = self.program(at, [jumps.checked_rate(at, at.x, t, h)], rows)
        at = self.compiled.evaluator()
        return JumpTapes(rate, self.program(at, jumps.landing(at, at.x, t), rows))
