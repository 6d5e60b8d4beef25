"""The tapes that the engine runs, for one model, scheme and step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .._checks import one_of, positive_number
from .._engine.records import GuidedTapes, JumpTapes, Motion, TrialTapes
from ..tape.graph import Expression, Node, depends_on, dot
from ..tape.listing import Listing, make_listing
from .accuracy import scan_tape, trial_tape
from .bound import BoundModel
from .evaluator import Evaluator, Vector
from .guidance import Guidance
from .linear import (
    exact_transition,
    has_exact_step,
    linear_parts,
    noise_covariance,
    semidefinite_cholesky,
)
from .observation import NoisySignal
from .schemes import SCHEMES, Integrands, Step, drift_change, integrate

#: Trajectories in a block: few enough for the L1 cache, or enough to pay for a Python call.
_BLOCK, _BLOCK_WITH_CALLS = 512, 8192


def _nothing(at: Evaluator, x: Vector, t: Expression) -> list[Expression]:
    return []


class Tapes:
    """The checked step settings, and a record of how each tape was built."""

    def __init__(self, bound: BoundModel, scheme: Any, max_step: Any, is_linear: bool) -> None:
        self.bound = bound
        self.scheme = one_of(scheme, "scheme", ("auto", *SCHEMES, "exact"))
        if scheme == "exact" and not is_linear:
            raise ValueError(
                'scheme="exact" needs a traced drift that is linear in x, a diffusion free of x, '
                'and neither depending on t. Use scheme="auto".'
            )
        if scheme == "auto":
            self.scheme = "exact" if is_linear else "weak2"
        max_step = bound.length(max_step)
        self.is_step_automatic = isinstance(max_step, str) and max_step == "auto"
        self.max_step = math.inf
        if not self.is_step_automatic and max_step != math.inf:
            self.max_step = positive_number(max_step, 'max_step, unless it is "auto",')
        self.n_states = bound.n_states
        self.n_known = len(bound.inputs) + bound.sensor.size
        #: By the id of each listing, to explain a failure.
        self.evaluators: dict[int, Evaluator] = {}

    def listing(
        self, at: Evaluator, outputs: Vector, rows: Sequence[Node], more_shared: Sequence[Node] = ()
    ) -> Listing:
        """Return the listing of outputs that `at` has built."""
        listing = make_listing(outputs, [*self.bound.shared, *more_shared], rows)
        self.evaluators[id(listing)] = at
        return listing

    def scan(self, measured: bool) -> Listing | None:
        """Return the tape of all that depends on time, if anything does."""
        watched, rows = scan_tape(self.bound, measured)
        return make_listing(watched, self.bound.shared, rows) if watched else None


class Plan(Tapes):
    """Builds each tape when the engine first needs it. See `_engine.records.Plan`.

    With `own_times`, each trajectory crosses a measured interval in steps of its own.
    """

    def __init__(
        self, bound: BoundModel, scheme: Any, max_step: Any, own_times: bool = False
    ) -> None:
        super().__init__(
            bound, scheme, max_step, has_exact_step(bound, bound.drift, bound.diffusion)
        )
        self.own_times = own_times
        if own_times and scheme == "exact":
            raise ValueError(
                'Thinning gives each trajectory steps of its own, which scheme="exact" cannot '
                'take. Use scheme="auto".'
            )
        self.block = _BLOCK * (2 if bound.n_states == 1 else 1)
        if bound.takes_arrays(own_times):
            self.block = _BLOCK_WITH_CALLS
        n_integrals = len(bound.sensor.integrands(Evaluator(bound), bound.x, bound.t))
        self.integrals = bound.graph.leaves("integral", n_integrals)
        self._elapsed, self._length = bound.graph.leaves("own time", 2)
        self.has_pit = isinstance(bound.sensor, NoisySignal)
        self._motions: dict[bool, Motion] = {}
        self._log_likelihood: Listing | None = None

    @property
    def stepwise_scheme(self) -> str:
        """The scheme for steps that are driven by Brownian increments, unlike exact ones."""
        return "euler" if self.scheme == "euler" else "weak2"

    def motion(self, measured: bool) -> Motion:
        """Return the tapes for an interval that ends with a measurement, or without."""
        if measured not in self._motions:
            own_times = measured and self.own_times
            self._motions[measured] = self._own_motion() if own_times else self._motion(measured)
        return self._motions[measured]

    def log_likelihood(self) -> Listing:
        """Return the tape that scores a measurement from the state and the integrals.

        With `own_times` it gives the rate λ, up to a constant, from the state and its time.
        """
        if self._log_likelihood is None:
            bound, at = self.bound, Evaluator(self.bound)
            rows, integrals, now = self._at_measurement(at)
            score = bound.sensor.log_likelihood(at, bound.x, integrals, now, bound.h)
            score = score * (1 / bound.h) if self.own_times else score
            self._log_likelihood = self.listing(at, [score], rows)
        return self._log_likelihood

    def probability_below(self) -> Listing:
        """Return the tape that gives each component's chance of being below the measurement."""
        bound, at = self.bound, Evaluator(self.bound)
        assert isinstance(bound.sensor, NoisySignal)
        rows, integrals, now = self._at_measurement(at)
        moments = bound.sensor.moments(at, bound.x, integrals, now, bound.h)
        return self.listing(at, bound.sensor.probability_below(*moments), rows)

    def _at_measurement(self, at: Evaluator) -> tuple[list[Node], Vector, Expression]:
        """Return a sensor's rows, its integrals and its time."""
        bound = self.bound
        if not self.own_times:
            return [*bound.x, *self.integrals], self.integrals, bound.t
        now = bound.t + self._elapsed
        held = [value * bound.h for value in bound.sensor.integrands(at, bound.x, now)]
        return [*bound.x, self._elapsed], held, now

    def reference(self) -> Listing:
        """Return the tape that scores a continuous measurement against a signal of zero."""
        bound, at = self.bound, Evaluator(self.bound)
        held = [value * bound.h for value in bound.sensor.integrands(at, bound.x, bound.t)]
        held[: bound.sensor.size] = [0.0] * bound.sensor.size
        score = bound.sensor.log_likelihood(at, bound.x, held, bound.t, bound.h)
        if depends_on([score], bound.x):
            raise ValueError("center=False needs noise that does not depend on the state.")
        return self.listing(at, [score], [])

    def guided(self, opens: bool) -> GuidedTapes:
        """Return the guided step or, if `opens`, the guided draw of the initial state."""
        bound, at, n = self.bound, Evaluator(self.bound), self.n_states
        if opens:
            mean, covariance = bound.initial.moments()
            normals, factor = (
                bound.graph.leaves("step", n, "normal"),
                semidefinite_cholesky(covariance),
            )
            end: Vector = [
                dot([1.0, *normals], [a, *row]) for a, row in zip(mean, factor, strict=True)
            ]
        else:
            end = self._step(at, _nothing)[0]
        is_one_step = opens or (self.motion(True).trial is None and self.max_step == math.inf)
        to_come = [] if is_one_step else bound.graph.leaves("to come", 3 * n * n)
        guidance = Guidance(at, end, to_come or None)
        log_ratio, is_unguided = carried = bound.graph.leaves("guided", 2)
        moved, added = guidance.step(is_unguided)
        rows = [*bound.x, *carried]
        step = self.listing(at, [*moved, log_ratio + added, is_unguided], rows, to_come)
        scoring = Evaluator(bound)
        score = bound.sensor.log_likelihood(scoring, bound.x, [], bound.t, bound.h)
        return GuidedTapes(
            Motion(step, None if opens else self._jumps(bound.t, bound.h, []), None, False, 0),
            self.listing(scoring, [score + guidance.correction(log_ratio)], rows),
            self.listing(at, [guidance.foresight()], bound.x, to_come),
            self.listing(at, guidance.step_matrices(), bound.x) if to_come else None,
            guidance.is_exact,
            guidance.is_signal_linear,
        )

    def _motion(self, measured: bool) -> Motion:
        bound, at = self.bound, Evaluator(self.bound)
        integrals = self.integrals if measured else []
        end, added, is_exact = self._step(at, bound.sensor.integrands if measured else _nothing)
        outputs = [*end, *(a + b for a, b in zip(integrals, added, strict=True))]
        trial = None if is_exact and bound.jumps is None else self._trial(measured)
        checks = []
        if trial is not None and self.scheme != "exact":
            checks = bound.graph.leaves("check", bound.n_states)
            changes = drift_change(at, self.drawn_step(bound.t, bound.h))
            outputs += [
                total + change * change for total, change in zip(checks, changes, strict=True)
            ]
        step = self.listing(at, outputs, [*bound.x, *integrals, *checks])
        return Motion(step, self._jumps(bound.t, bound.h, []), trial, False, len(checks))

    def _own_motion(self) -> Motion:
        bound, at = self.bound, Evaluator(self.bound)
        now, times = bound.t + self._elapsed, [self._elapsed, self._length]
        end = SCHEMES[self.stepwise_scheme](at, self.drawn_step(now, self._length))
        outputs = [*end, self._elapsed + self._length, self._length]
        step = self.listing(at, outputs, [*bound.x, *times])
        return Motion(step, self._jumps(now, self._length, times), self._trial(True), True, 0)

    def _trial(self, measured: bool) -> TrialTapes | None:
        if not self.is_step_automatic:
            return None
        bound, at = self.bound, Evaluator(self.bound)
        step = self.listing(at, *trial_tape(at, self.stepwise_scheme, measured))
        return TrialTapes(step, self._jumps(bound.t, bound.h, []), self.scan(measured))

    def _jumps(self, t: Expression, h: Expression, times: list[Node]) -> JumpTapes | None:
        bound, at = self.bound, Evaluator(self.bound)
        if bound.jumps is None:
            return None
        rows = [*bound.x, *times]
        rate = self.listing(at, [bound.jumps.checked_rate(at, bound.x, t, h)], rows)
        at = Evaluator(bound)
        return JumpTapes(rate, self.listing(at, bound.jumps.landing(at, bound.x, t), rows))

    def drawn_step(self, t: Expression, h: Expression) -> Step:
        """Return a step from the state, driven by fresh draws."""
        graph, s = self.bound.graph, len(self.bound.diffusion[0])
        areas = graph.leaves("area", s * (s - 1) // 2, "normal")
        return Step(self.bound.x, t, h, graph.leaves("step", s, "normal"), areas)

    def _step(self, at: Evaluator, integrands: Integrands) -> tuple[Vector, Vector, bool]:
        """Return the state after one step, the integrals over it, and whether both are exact."""
        bound = self.bound
        step = self.drawn_step(bound.t, bound.h)
        if self.scheme != "exact":
            end = SCHEMES[self.scheme](at, step)
            return end, integrate(at, self.scheme, integrands, step, end), False
        # Not used, but an input may make them NaN, and the message should say which.
        at.drift(bound.x, bound.t), at.diffusion(bound.x, bound.t)
        integrated = integrands(at, bound.x, bound.t)
        is_joint = linear_parts(bound, integrated) is not None
        rates = [*bound.drift, *(integrated if is_joint else [])]
        mean, _, factor = exact_transition(bound, rates, noise_covariance(bound.diffusion))
        normals = bound.graph.leaves("step", len(mean), "normal")
        end = [value + dot(row, normals) for value, row in zip(mean, factor, strict=True)]
        if is_joint:
            return end[: bound.n_states], end[bound.n_states :], True
        return end, integrate(at, self.scheme, integrands, step, end), False
