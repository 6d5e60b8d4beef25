"""Warnings about models that run, but seem not to say what was meant."""

from __future__ import annotations

from collections.abc import Sequence

from ..exceptions import ModelWarning, warn
from ..model.arguments import UserFunction
from ..model.base import BaseModel
from .binding.coefficient import Coefficient


def review_model(
    model: BaseModel, inputs: list[str], coefficients: Sequence[Coefficient], starts_random: bool
) -> None:
    """Warn of idle inputs, of a signal that ignores the state, and of an unclear unit of time."""
    read = {name for each in coefficients for name in each.reads}
    if inputs and callable(sample := getattr(model.sensor, "sample", None)):
        offered = ["t", "x", "rng", "random_state", "normal", "uniform", *inputs]
        read.update(UserFunction(sample, "sample", offered, model.params, inputs).asks)
    if idle := [name for name in inputs if name not in read]:
        warn(
            f"No function of the model uses the input{'s' * (len(idle) > 1)} "
            f"{', '.join(map(repr, idle))}. Ask for an input by name, as in lambda x, {idle[0]}: "
            "..., or take it off the model's inputs.",
            ModelWarning,
        )
    signal, noise = ({c.label: c for c in coefficients}.get(k) for k in ("signal", "noise"))
    ignores_state = signal and noise and "x" not in signal.asks + noise.asks
    # A zero signal is a placeholder, and a function with a known start is a curve to be fitted.
    is_odd = signal and any(signal.expressions) and (starts_random or not signal.is_function)
    if ignores_state and is_odd:
        warn(
            "The sensor's signal does not depend on the state, so measurements will say nothing "
            "about it. For a gain or a matrix H, write lambda x: H @ x. If it is meant, let "
            "signal be a function that asks for x all the same.",
            ModelWarning,
        )
    if isinstance(model.time_unit, str) and model.time_unit == "MS":
        warn(
            'time_unit="MS" is read as milliseconds, though pandas uses it for monthly dates. '
            'Write "month" or "ms".',
            ModelWarning,
        )


def review_linear_update(coefficients: Sequence[Coefficient], estimator: str) -> None:
    """Warn if the state shows only in a sensor's noise, which a linear update ignores."""
    signal, noise = coefficients
    if noise.varies_with_state() and not signal.varies_with_state():
        warn(
            f"Only the sensor's noise depends on the state, and {estimator} learns only from the "
            "signal, so its estimates will ignore the measurements. Use BranchingFilter.",
            ModelWarning,
        )
