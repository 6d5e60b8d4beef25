"""The log-likelihood as a function of a model's unknown parameters, on unbounded coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import clone

from ..._checks import Array, is_number
from ...exceptions import holding_warnings
from ..parallel import is_random, seeds
from .search import climb, natural_length


class Range:
    """Maps the real line onto one parameter's bounds."""

    def __init__(self, name: str, bounds: Any, params: Mapping[str, Any]) -> None:
        if not is_number(params.get(name)):
            numbers = [key for key, value in params.items() if is_number(value)]
            raise ValueError(
                f"bounds names {name!r}, and the model's numeric params are {numbers}."
            )
        is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        if not (is_pair and all(end is None or is_number(end) for end in bounds)):
            raise ValueError(
                f"bounds[{name!r}] must be (low, high), either of them None; got {bounds!r}."
            )
        self.low = -math.inf if bounds[0] is None else float(bounds[0])
        self.high = math.inf if bounds[1] is None else float(bounds[1])
        start = float(params[name])
        if not (self.low <= start <= self.high and self.low < self.high):
            raise ValueError(
                f"The search for {name!r} starts at the model's value, {start:g}, which is not "
                f"within {bounds}. Change one of them."
            )
        width = self.high - self.low
        self.scale = min(abs(start) or (width if width < math.inf else 1.0), width)
        self.start = self.coordinate(self.moved_inside(start, 0.01 * self.scale))

    def moved_inside(self, value: float, distance: float) -> float:
        """Move a value off a bound, which lies infinitely far along the line."""
        return value + distance * ((value == self.low) - (value == self.high))

    def coordinate(self, value: float) -> float:
        """Return the place on the line of a value within the bounds."""
        above, below = value - self.low, self.high - value
        if min(above, below) == math.inf:
            return value / self.scale
        return (math.log(above) if above < math.inf else 0) - (
            math.log(below) if below < math.inf else 0
        )

    def value(self, coordinate: float) -> float:
        """Undo `coordinate`."""
        if math.isinf(self.low) and math.isinf(self.high):
            return float(coordinate * self.scale)
        coordinate = min(max(coordinate, -300), 300)
        if math.isinf(self.high):
            return self.low + math.exp(coordinate)
        if math.isinf(self.low):
            return self.high - math.exp(-coordinate)
        return self.low + (self.high - self.low) * float(special.expit(coordinate))


class Problem:
    """An estimator's score on one table, at any point. It travels to workers."""

    def __init__(self, estimator: Any, bounds: Any, X: Any, options: dict[str, Any]) -> None:
        if not (isinstance(bounds, Mapping) and bounds):
            raise ValueError(
                f"bounds must be a dict such as {{'sigma': (0, None)}}; got {bounds!r}."
            )
        self.estimator, self.X, self.options = estimator, X, options
        self.ranges = {
            name: Range(name, pair, estimator.model.params) for name, pair in bounds.items()
        }
        self.start = np.array([each.start for each in self.ranges.values()])
        self.is_noisy = is_random(estimator)
        self.rng = np.random.default_rng(seeds(getattr(estimator, "random_state", 0), 2))
        self.common_seed = self._new_seed()
        self.bar: Any = None

    def params(self, point: Array) -> dict[str, float]:
        """Return the parameters' values at a point."""
        return {
            name: each.value(u) for (name, each), u in zip(self.ranges.items(), point, strict=True)
        }

    def at(self, point: Array, **settings: Any) -> Any:
        """Return the estimator at a point. Only a random one takes the `settings`."""
        model = clone(self.estimator.model).set_params(**self.params(point))
        return clone(self.estimator).set_params(model=model, **settings if self.is_noisy else {})

    def exact(self, point: Array) -> float:
        """Score with the whole ensemble and fresh random numbers."""
        return self._score(point, random_state=self._new_seed())

    def rough(self, point: Array) -> float:
        """Score with a small ensemble and always the same random numbers."""
        size = getattr(self.estimator, "n_trajectories", 0)
        return self._score(
            point, random_state=self.common_seed, n_trajectories=min(size, max(size // 10, 1000))
        )

    def find_scales(self) -> None:
        """Measure by the likelihood each parameter whose start and bounds may not give its size."""
        for i, (name, each) in enumerate(self.ranges.items()):
            is_zero = self.estimator.model.params[name] == 0
            if math.isinf(each.low) and math.isinf(each.high):
                bend = partial(self._bend, i, self.rough(self.start))
                length = natural_length(bend, is_zero)
                each.scale *= length
                self.start[i] /= length
            elif is_zero and 0 in (each.low, each.high) and math.isinf(each.high - each.low):
                rise = partial(self._rise, i, self._off_zero(i, 1e-100))
                length = natural_length(rise, True)
                self.start[i] = each.coordinate(each.moved_inside(0.0, length))

    def _with(self, i: int, coordinate: float) -> float:
        return self.rough(np.where(np.arange(len(self.start)) == i, coordinate, self.start))

    def _bend(self, i: int, top: float, length: float) -> float:
        return top - sum(self._with(i, self.start[i] + d) for d in (length, -length)) / 2

    def _off_zero(self, i: int, distance: float) -> float:
        each = list(self.ranges.values())[i]
        return self._with(i, each.coordinate(each.moved_inside(0.0, distance)))

    def _rise(self, i: int, at_zero: float, distance: float) -> float:
        return self._off_zero(i, distance) - at_zero

    def search(self, start: Array) -> tuple[Array, float]:
        """Climb the rough score from a point."""
        return climb(self.rough, start, 0.1 if self.is_noisy else 1e-7)

    def _new_seed(self) -> int:
        return int(self.rng.integers(2**63))

    def _score(self, point: Array, **settings: Any) -> float:
        if self.bar is not None:
            self.bar.update()
        with holding_warnings(), np.errstate(all="ignore"):
            try:
                score = float(self.at(point, **settings).score(self.X, **self.options))
            except Exception:  # a trial value may break the model in any way
                return -math.inf
        return score if math.isfinite(score) else -math.inf
