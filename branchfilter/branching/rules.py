"""The rules that decide which trajectories die and which branch."""

from __future__ import annotations

from typing import Any

from .._checks import is_number, one_of
from ..model.component import Component


class WeightedBranching(Component):
    """Carry a weight per trajectory, and branch only when the weights have spread.

    A trajectory of normalised weight w then gets floor(M w) or ceil(M w) offspring, the choice
    of least variance, and the population stays at M. It works with any sensor, and its error
    does not grow as the time step shrinks.

    Parameters
    ----------
    threshold : float from 0 to 1
        Branch when the effective sample size falls below this share of the population.
    """

    def __init__(self, threshold: float = 0.5) -> None:
        self.threshold = threshold


def checked_rule(method: Any) -> WeightedBranching:
    """Return the rule that an estimator's `method` stands for."""
    if not isinstance(method, WeightedBranching):
        one_of(method, "method, unless it is a WeightedBranching,", ("weighted",))
        return WeightedBranching()
    if not (is_number(method.threshold) and 0 <= method.threshold <= 1):
        raise ValueError(f"threshold must be a number from 0 to 1; got {method.threshold!r}.")
    return method
