"""An estimator's settings and fit: binding the model, starting afresh, saving and pickling."""

from __future__ import annotations

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, Generic, Self

from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from .._checks import Key, Length, Seed, draw_key, one_of
from .._sklearn import BaseEstimator
from .._threads import ForkSafeLock, between_forks
from ..compiler.compiled_model import CompiledModel
from ..model.base import BaseModel
from . import state_file
from .fit import Fit, Origin
from .policies.gate import require_gate
from .protocol import Solver, State


class Lifecycle(BaseEstimator, ABC, Generic[State]):
    """Holds the `Fit`, and makes the solver that it needs."""

    model: BaseModel | None
    dt: Length | None
    start: str
    gate: float | None = None  # pickles of format version 1 have none
    _fit: Fit[State]

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the estimator.

        A fitted estimator goes on from its present estimate with the new model and settings.
        What only shapes the start, such as `random_state`, waits for the next `fit`. After
        ``fit(model)``, names such as ``model__noise`` change that model.
        """
        with self._lock(), between_forks:
            self._set_params(params)
        return self

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Save all that is needed to go on, bit for bit, given the same model and settings.

        The file is a versioned ``.npz`` with no pickle in it, which later releases will read. It
        is written atomically: a crash leaves the previous file whole.

        Parameters
        ----------
        path : str or Path
            Used as it is; no ending is added.
        """
        fit = self._fitted()
        self._require_fixed_settings(fit)
        state_file.write(path, self._public_name(), fit, self._solver(fit))

    def load_state(self, path: str | os.PathLike[str]) -> Self:
        """Go on from a state that `save_state` wrote. If that fails, nothing has changed.

        The estimator needs the model and the settings that saved it. The model comes from the
        constructor, or from an earlier ``fit(model)``.

        Parameters
        ----------
        path : str or Path

        Returns
        -------
        self
        """
        origin: Origin[State] = self._origin_for_a_rerun()
        with self._lock():
            self._fit = state_file.read(path, self._public_name(), origin, self._restored)
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k != "_turns"}
        if "_fit" in state:
            state["_fit"] = state_file.packed(state["_fit"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fit" in state:
            state = state | {"_fit": state_file.unpacked(state["_fit"], self._restored)}
        super().__setstate__(state)

    def __copy__(self) -> Self:
        # Not through `__getstate__`: a fit is never changed, so the copy can share its solver.
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.__dict__.pop("_turns", None)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    @property
    def model_(self) -> BaseModel:
        """A copy of the model that the estimate follows."""
        return copy.copy(self._fitted().origin.model)

    @classmethod
    @lru_cache(maxsize=64)
    def _get_param_names(cls) -> list[str]:
        # scikit-learn reads the signature anew at each call, which a fit makes thousands of.
        return [*super()._get_param_names()]  # type: ignore[misc]

    @abstractmethod
    def _filtering_solver(self, compiled: CompiledModel) -> Solver[State]:
        """Check the method's own settings, and set it up to find a model's likelihood."""

    def _make_solver(self, compiled: CompiledModel) -> Solver[State]:
        """Return the solver for the estimator's own calls, which may have further needs."""
        return self._filtering_solver(compiled)

    @abstractmethod
    def _state_from_arrays(self, arrays: Mapping[str, Any], key: Key) -> State:
        """Return the state whose `to_arrays` are among these."""

    def _restored(
        self, arrays: Mapping[str, Any], origin: Origin[State]
    ) -> tuple[State, dict[str, Any]]:
        """Return a saved solver's state, and the other arrays as the fit's `memory`."""
        state = self._state_from_arrays(arrays, origin.key)
        return state, {name: arrays[name] for name in arrays.keys() - state.to_arrays().keys()}

    def _fixed_settings(self, solver: Solver[State]) -> dict[str, Any]:
        """Return `Origin.fixed`."""
        return {}

    def _require_fixed_settings(self, fit: Fit[State]) -> None:
        """Refuse to go on from a fit if they have changed."""

    def _set_params(self, params: dict[str, Any]) -> None:
        if (
            self.__sklearn_is_fitted__()
            and (self.model is None or not self._fit.origin.is_constructors_model)
            and any(k.startswith("model__") for k in params)
        ):
            params = {"model": self.model_} | params
        BaseEstimator.set_params(clone(self), **params)  # one bad name must change nothing
        super().set_params(**params)
        if params and self.__sklearn_is_fitted__():
            origin = replace(self._fit.origin, solver=None)
            if isinstance(self.model, BaseModel) and any(
                k.partition("__")[0] == "model" for k in params
            ):
                origin.model, origin.is_constructors_model = copy.copy(self.model), True
            self._fit = replace(self._fit, origin=origin)

    def _lock(self) -> Any:
        """Return the lock that makes threads take turns to change the estimator."""
        own = self.__dict__
        return (own.get("_turns") or own.setdefault("_turns", ForkSafeLock())).lock

    def _public_name(self) -> str:
        """Return the name of the nearest class that is branchfilter's own."""
        return next(
            c.__name__ for c in type(self).__mro__ if c.__module__.startswith("branchfilter.")
        )

    def _fitted(self) -> Fit[State]:
        if "_fit" not in self.__dict__:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(model) first."
            )
        return self._fit

    def _seed(self) -> Seed:
        return getattr(self, "random_state", 0)

    def _bind(self, model: Any) -> Solver[State]:
        if not isinstance(model, BaseModel):
            raise (NotFittedError if model is None else ValueError)(
                f"{type(self).__name__} needs a Model, and has {model!r:.60}. Give it one in the "
                "constructor, or call fit(model) first."
            )
        one_of(self.start, "start", ("auto", "initial", "fitted"))
        compiled = CompiledModel(model)
        compiled.spacing(self.dt)
        if self.gate is not None:
            require_gate(self.gate, compiled)
        return self._make_solver(compiled)

    def _solver(self, fit: Fit[State]) -> Solver[State]:
        origin = fit.origin
        if origin.solver is None:
            solver = self._bind(origin.model)
            if solver.compiled.n_states != origin.n_states:
                raise ValueError(
                    f"The new model has {solver.compiled.n_states} state components, and the "
                    f"estimate has {origin.n_states}. Call fit to start afresh."
                )
            origin.solver = solver
        return origin.solver

    def _origin(self, model: Any, is_constructors_model: bool) -> Origin[State]:
        solver, seed = self._bind(model), self._seed()
        key, compiled = draw_key(seed, advance=False), solver.compiled
        n, fixed = compiled.n_states, self._fixed_settings(solver)
        return Origin(compiled.model, is_constructors_model, seed, key, n, fixed, solver)

    def _origin_for_a_rerun(self) -> Origin[State]:
        """Bind the model that was last fitted, or else the constructor's."""
        last = self._fit.origin if "_fit" in self.__dict__ else None
        if last is None or last.is_constructors_model:
            origin = self._origin(self.model, True)
        else:
            origin = self._origin(last.model, False)
        if last is not None and last.seed is origin.seed:
            origin.key = last.key  # so that a fitted estimator repeats itself even with no seed
        return origin

    def _fresh(self, model: BaseModel | None = None) -> Fit[State]:
        """Return a new start, with the given model, else the constructor's, else the last."""
        if model is None and self.model is None and "_fit" in self.__dict__:
            model = self._fit.origin.model
        return self._origin(self.model if model is None else model, model is None).started()

    def _restart(self, fit: Fit[State]) -> None:
        draw_key(self._seed())  # only a fit that succeeded uses up a generator's numbers
        with self._lock():
            self._fit = fit
