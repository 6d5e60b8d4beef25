"""Start-of-row effects on the state: accumulators restart, and an event is applied."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._engine.layout import StartEffect
from ..model.events import Events
from ..model.state_space import StateSpace
from ..tape.matrices import Vector
from .binding.coefficient import Coefficient, Scope
from .binding.domain import clipped
from .binding.evaluator import Evaluator
from .binding.probes import N_PROBES


def compiled_effect(events: Events | None, scope: Scope) -> Coefficient | None:
    """Return the effect of a model's events, if they have one."""
    if events is None or events.effect is None:
        return None
    if not callable(events.effect):
        raise TypeError(
            "effect must be a function that returns the new state, such as lambda x: x + 2.5; got "
            f"{events.effect!r:.60}."
        )
    times = np.ravel(events.times)
    if times.size and times.dtype.kind in "fiu":  # it need not be defined at other times
        scope = scope.offering("t", scope.symbols.t, np.resize(times.astype(float), N_PROBES))
    effect = Coefficient("effect", events.effect, replace(scope, may_turn=True))
    effect.as_state()
    return effect


def after_start_effects(
    kind: StartEffect, at: Evaluator, space: StateSpace, effect: Coefficient | None
) -> Vector | None:
    """Return the state after one kind of start-of-row effect, or None if the model lacks it."""
    if kind == StartEffect.RESTART and space.accumulators:
        return [0.0 if i in space.accumulators else x for i, x in enumerate(at.x)]
    if kind == StartEffect.EVENT and effect is not None:
        ends = zip(at.vector("effect", effect.as_state(), at.x, at.t), *space.ends(), strict=True)
        return [clipped(*each) for each in ends]
    return None
