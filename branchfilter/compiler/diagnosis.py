"""Find out why the engine failed, and say it in the user's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from .._engine.errors import (
    EngineError,
    ExtinctError,
    NotFiniteError,
    OvergrownError,
    TooManyCandidatesError,
    TooManyStepsError,
    UnexplainedError,
)
from .._engine.layout import MAX_STEPS, Column
from .._kernels.runner import evaluate
from ..model.arguments import describe
from ..tape.graph import Expression, Node, reachable, substitute
from ..tape.matrices import Vector
from .binding.coefficient import Coefficient, FailedCall
from .binding.evaluator import no_integrands
from .guided import guided_rows
from .plan import EnsemblePlan, Tapes

#: A function that fails at a state this large is not to blame: the state has exploded.
_OVERFLOWING = 1e75


def _shorter_steps(plan: Tapes) -> str:
    is_free = plan.compiled.transition.step_length is None
    return " If the steps are too long for the model, lower max_step." * is_free


def explained(error: EngineError, plan: Tapes, row: Array, place: str) -> ValueError:
    """Return the error to show for a failure at `row`, which the text `place` names."""
    if isinstance(error, UnexplainedError):
        z = describe({"z": row[-plan.compiled.sensor.size :]})
        return ValueError(
            f"No trajectory can explain {place}: {z} has likelihood zero for all of them. Check "
            "the value and replace it by NaN if it is wrong; else widen the sensor's density "
            "or raise n_trajectories."
            + " No time has passed in this row, so the accumulators have counted nothing: give the "
            "model a t0 before the first row, and the rows their times."
            * (bool(plan.compiled.space.accumulators) and not row[Column.LENGTH])
        )
    if isinstance(error, TooManyStepsError):
        # The shortest steps may have failed for a reason that no step length would cure.
        cause = culprit(error.args[0], plan, place, only_nan=True) if error.args else None
        return ValueError(cause or _too_many_steps(plan, row[Column.LENGTH], place))
    if isinstance(error, NotFiniteError):
        state = {
            "t": error.values[plan.compiled.t],
            "x": [error.values[x] for x in plan.compiled.x],
        }
        return ValueError(
            culprit(error, plan, place)
            or _proposal_trouble(error, plan, place)
            or f"The state overflowed at {place}, in a step from {describe(state)}: drift or "
            f"diffusion make it grow without bound.{_shorter_steps(plan)}"
        )
    return ValueError(_population_trouble(error, place))


def _proposal_trouble(error: NotFiniteError, plan: Tapes, place: str) -> str | None:
    """Return the message for a guided step that failed where an unguided one would not."""
    if not (isinstance(plan, EnsemblePlan) and guided_rows(plan.compiled)[0] in error.values):
        return None
    end = plan.stepper.step(plan.compiled.evaluator(), no_integrands).end
    if not (np.abs(_in_failed_lane(error, end)) < _OVERFLOWING).all():
        return None
    return (
        f"The guided proposal lost its precision at {place}: the sensor's noise is too small "
        "beside the process noise, as when one noise drives several components that are all "
        "measured almost exactly. Raise the sensor's noise, or use KalmanFilter."
    )


def _population_trouble(error: EngineError, place: str) -> str:
    cure = (
        "If the measurement is an outlier, replace it by NaN. Otherwise keep center=True and a "
        'population range, or use method="weighted".'
    )
    if isinstance(error, ExtinctError):
        return f"The ensemble died out at {place}. {cure} More trajectories help too."
    if isinstance(error, OvergrownError):
        size, limit = error.args
        return (
            f"The population would grow to {size:.3g} at {place}, past the limit of {limit:,} "
            f"trajectories. {cure}"
        )
    if isinstance(error, TooManyCandidatesError):
        bound, limit = error.args
        return (
            f"Thinning at {place}, with the bound {bound:.3g} on |λ|, would pass the limit of "
            f"{limit:,} candidate times a trajectory. {cure}"
        )
    return f"At {place}, {error}."


def _too_many_steps(plan: Tapes, length: float, place: str) -> str:
    gap, limit = f"The gap of {length:.6g} time units before {place}", f"the limit of {MAX_STEPS:,}"
    units = "times are in the model's unit (seconds given as nanoseconds?)"
    if step := plan.compiled.transition.step_length:
        name, cure = "dt", "raise the model's dt"
    elif plan.is_step_automatic:
        return (
            f"{gap} would take more steps than {limit} for one interval. The model is too "
            "stiff, or it explodes or meets a pole on the way: check the drift, or set "
            f"max_step. If the gap looks wrong, check that {units}, or split it with rows of NaN."
        )
    else:
        step, name, cure = plan.max_step, "max_step", "raise max_step"
    return (
        f"{gap} would take {length / step:.3g} steps of {name}={step:g}, more than {limit} for one "
        f"interval. Check that {units}. If they are, {cure}, or split the gap with rows of NaN."
    )


def _in_failed_lane(error: NotFiniteError, expressions: Vector) -> Array:
    leaves = [node for node in reachable(expressions) if not node.operands]
    leaves = [leaf for leaf in leaves if leaf.operation not in ("call", "constant")]
    given = np.array([error.values.get(leaf, 0.0) for leaf in leaves])
    return evaluate(expressions, leaves, given[:, None])[:, 0]


def culprit(error: NotFiniteError, plan: Tapes, place: str, only_nan: bool = False) -> str | None:
    """Repeat the failed lane's calls in order, and describe the first that went wrong."""
    values = partial(_in_failed_lane, error)

    def values_at(replacements: Mapping[Node, Expression], expressions: Vector) -> Array:
        return values(substitute(expressions, replacements))

    compiled, jumps = plan.compiled, plan.compiled.transition.jumps
    coefficients = {coefficient.label: coefficient for coefficient in compiled.coefficients}
    for label, replacements in plan.evaluator_of(error.program).visits:
        coefficient = coefficients[label]
        arguments = _arguments(coefficient, replacements, values)
        if not np.isfinite(arguments["x"]).all():
            continue
        here = partial(values_at, replacements)
        at = f"at {place}, for {describe(arguments)}"
        result = here(coefficient.expressions)
        call = FailedCall(coefficient, arguments, result, error.values[compiled.h], here, at)
        message = compiled.sensor.fault(call) or compiled.transition.fault(call)
        if message := message or (jumps.fault(call, not only_nan) if jumps else None):
            return message
        if not np.isfinite(result).all() and np.abs(arguments["x"]).max() > _OVERFLOWING:
            return None
        if np.isnan(result).any():
            return (
                f"{label} returned NaN {at}. Guard it where it is undefined, as in "
                f"np.sqrt(np.maximum(x, 0)), and keep it on any interpolator's grid."
                f"{_shorter_steps(plan)}"
            )
        if np.isinf(result).any() and not only_nan:
            return f"{label} returned infinity {at}.{_shorter_steps(plan)}"
    return None


def _arguments(
    coefficient: Coefficient,
    replacements: Mapping[Node, Expression],
    values: Callable[[Vector], Array],
) -> dict[str, Any]:
    arguments = {}
    for name in dict.fromkeys(["t", "x", *coefficient.asks]):
        found = values(substitute(coefficient.scope.leaves([name]), replacements))
        is_vector = isinstance(coefficient.scope.variables[name], list)
        arguments[name] = found if is_vector else found[0]
    return arguments
