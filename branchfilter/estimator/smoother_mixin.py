"""What a smoother's public face adds to its filter's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._checks import Key
from ..results.posterior import Posterior
from .smoothing import SmoothingSolver
from .windows import KIND, SmootherState, Window


class SmootherMixin:
    """What a smoother adds to its filter."""

    _fitted: Any
    _solver: Any
    #: The kinds of window that it may keep. The first serves a point too.
    _window_types: ClassVar[tuple[type[Window], ...]]

    def _state_from_arrays(
        self, arrays: Mapping[str, Any], key: Key, shape: Mapping[str, Any]
    ) -> Any:
        present = super()._state_from_arrays(arrays, key, shape)  # type: ignore[misc]
        own = {k.removeprefix("window_"): v for k, v in arrays.items() if k.startswith("window_")}
        kind, windows = shape[KIND], self._window_types
        window_type = next((each for each in windows if each.saved_name() in kind), windows[0])
        window = window_type.from_arrays(own) if own else None
        return SmootherState(present, window, own.get("times", np.empty(0)), kind)

    @property
    def smoothed_(self) -> Posterior:
        """The state at `point`, or at the last measurement that is at least `lag` old.

        Its ``time`` says which. With neither, it is the present state.
        """
        fit = self._fitted()
        solver: SmoothingSolver[Any] = self._solver(fit)
        smoothed = solver.dated(fit.clock.calendar).smoothed(
            fit.state, fit.clock.time, fit.last_row
        )
        smoothed.time = fit.clock.stamp(smoothed.time)
        return smoothed
