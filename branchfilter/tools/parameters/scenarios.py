"""Let a fitted tool follow `set_params`, as a fitted estimator does."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

from sklearn.base import clone

from ..._sklearn import BaseEstimator
from ..parallel import unfitted

#: A fitted estimator keeps its size and seed until its next fit, and a tool has its own bar.
_NOT_FOLLOWED = ("n_trajectories", "random_state", "progress")


class ScenarioMixin(BaseEstimator):
    """Notes the changes to its `estimator` since `fit`, which must reset `_scenario`."""

    estimator: Any
    #: Plain values, for a pickle: a copy of the estimator, and the names that were set on it.
    _scenario: dict[str, Any] | None = None

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return this object.

        After `fit`, forecasts go on from the fitted rows with the estimator's new model and
        settings. The fitted parameters keep their values, except for those that are set by name.
        """
        super().set_params(**params)
        names = [name for name in params if name.partition("__")[0] == "estimator"]
        if not (names and any(name.endswith("_") for name in vars(self))):
            return self
        earlier = self._scenario["names"] if self._scenario else []
        if {"estimator", "estimator__model", "estimator__model__params"} & {*names}:
            earlier = [name for name in earlier if not name.startswith("estimator__model__")]
        try:
            later = unfitted(self.estimator).set_params(start=self.estimator.start)
        except (TypeError, ValueError):  # it is for `fit` to refuse
            later = clone(self.estimator, safe=False)
        self._scenario = {"estimator": later, "names": sorted({*earlier, *names})}
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def in_scenario(estimator: Any, scenario: Mapping[str, Any] | None, learnt: Iterable[str]) -> Any:
    """Return a copy of an estimator with the scenario's changes, but its own `learnt` values."""
    if scenario is None:
        return estimator
    later, names = scenario["estimator"], scenario["names"]
    if type(later) is not type(estimator):
        raise ValueError(
            f"The estimator is now a {type(later).__name__}, which cannot go on from the fitted "
            f"{type(estimator).__name__}. Call fit again."
        )
    changed = {part for name in names for part in name.split("__")[1:2]}
    changes = {
        name: value
        for name, value in later.get_params(deep=False).items()
        if (name in changed or "estimator" in names) and name not in _NOT_FOLLOWED
    }
    if (model := changes.pop("model", None)) is not None:
        kept = {
            name: estimator.model.params[name]
            for name in learnt
            if name in model.params and f"estimator__model__{name}" not in names
        }
        changes["model"] = clone(model).set_params(**kept)
    return copy.copy(estimator).set_params(**changes)
