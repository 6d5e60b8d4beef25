"""Unknown parameters, of any shapes and within bounds, as one vector with no bounds."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ..._checks import Array, abridged

#: Past this, a coordinate's exponential would overflow when it is squared.
FARTHEST = 300.0


class Coordinates:
    """Maps p real numbers onto the entries of the named parameters.

    An entry with one bound has the logarithm of its distance from that as its coordinate, one with
    two has the log-odds of its place between them, and one with none is its own. An entry whose
    bounds are equal is held, and has no coordinate.
    """

    def __init__(
        self, bounds: Mapping[str, Any], params: Mapping[str, Any], argument: str = "bounds"
    ) -> None:
        numeric = {name: v for name, value in params.items() if (v := _numbers(value)) is not None}
        if unknown := [name for name in bounds if name not in numeric]:
            raise ValueError(
                f"{argument} names {abridged(unknown[0])}, and the model's numeric params are "
                f"{abridged([*numeric])}."
            )
        self.shapes = {name: numeric[name].shape for name in bounds}
        ends = [_ends(name, bounds[name], shape) for name, shape in self.shapes.items()]
        low, high = np.hstack(ends)
        #: The model's own values of all entries, held ones too.
        self.given = flattened({name: numeric[name] for name in bounds})
        #: The places of the p entries that are not held.
        self.free = np.flatnonzero(low < high)
        if not len(self.free):
            raise ValueError(f"{argument} leaves nothing free: each low must be below its high.")
        self.low, self.high = low[self.free], high[self.free]
        #: Which coordinates have a bound on either side, (p,).
        self.is_bounded = np.isfinite(self.low) | np.isfinite(self.high)
        self._all_ends = low, high
        self._all_labels = [
            f"{name}{[*place]}" if place else name
            for name, shape in self.shapes.items()
            for place in np.ndindex(shape)
        ]
        #: A name for each coordinate, such as "sigma" or "b[0, 2]".
        self.labels = [self._all_labels[k] for k in self.free]

    def __len__(self) -> int:
        return len(self.free)

    def start(self) -> Array:
        """Return the point of the model's own values. One on its bound moves a little inside."""
        low, high = self._all_ends
        for k in np.flatnonzero(~((low <= self.given) & (self.given <= high)))[:1]:
            raise ValueError(
                f"The search for {self._all_labels[k]!r} starts at the model's value, "
                f"{self.given[k]:g}, which is not within ({low[k]:g}, {high[k]:g}). Change one of "
                "them."
            )
        values, width = self.given[self.free], self.high - self.low
        size = np.where(values != 0, np.abs(values), np.where(width < math.inf, width, 1.0))
        inwards = (values == self.low) * 1.0 - (values == self.high)
        return self.point(values + 0.01 * np.minimum(size, width) * inwards)

    def point(self, values: Array) -> Array:
        """Return the coordinates of the free entries' values, both (..., p)."""
        with np.errstate(divide="ignore"):
            above = np.log(np.where(np.isfinite(self.low), values - self.low, 1.0))
            below = np.log(np.where(np.isfinite(self.high), self.high - values, 1.0))
        return np.where(self.is_bounded, (above - below).clip(-FARTHEST, FARTHEST), values)

    def values(self, point: Array) -> Array:
        """Undo `point`."""
        low, high, near = self.low, self.high, point.clip(-FARTHEST, FARTHEST)
        with np.errstate(invalid="ignore"):
            between = low + (high - low) * special.expit(near)
            if_low = np.where(np.isfinite(high), between, low + np.exp(near))
            otherwise = np.where(np.isfinite(high), high - np.exp(-near), point)
        return np.where(np.isfinite(low), if_low, otherwise)

    def log_derivatives(self, point: Array) -> Array:
        """Return the logarithm of each value's derivative by its coordinate, (..., p)."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        between = (
            np.log(self.high - self.low) + special.log_expit(point) + special.log_expit(-point)
        )
        return np.where(has_low & has_high, between, point * (has_low * 1.0 - has_high))

    def entries(self, values: Array, held: float | None = None) -> Array:
        """Return the free entries, (..., p), with the held ones put in, or `held` for those."""
        others = self.given if held is None else np.full(len(self.given), held)
        entries = np.tile(others, (*values.shape[:-1], 1))
        entries[..., self.free] = values
        return entries

    def named(self, entries: Array) -> dict[str, Any]:
        """Return each parameter, (..., *its shape), from all entries. A single one is a float."""
        named, first = {}, 0
        for name, shape in self.shapes.items():
            own = entries[..., first : (first := first + math.prod(shape))]
            own = own.reshape(entries.shape[:-1] + shape)
            named[name] = own if own.ndim else float(own)
        return named

    def params(self, point: Array) -> dict[str, Any]:
        """Return the parameters at a point, or at each of many, (..., p)."""
        return self.named(self.entries(self.values(point)))


def flattened(named: Mapping[str, Any]) -> Array:
    """Return the entries of all parameters in one vector."""
    return np.concatenate([np.ravel(value) for value in named.values()])


def _numbers(value: Any) -> Array | None:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "fiub" and array.size else None


def _ends(name: str, pair: Any, shape: tuple[int, ...]) -> Array:
    """Return the lowest and the highest value of each of a parameter's entries, (2, size)."""
    ends = np.full((2, *shape), np.nan)
    if isinstance(pair, tuple | list) and len(pair) == 2:
        for k, (end, open_end) in enumerate(zip(pair, (-math.inf, math.inf), strict=True)):
            cells = np.array(end, dtype=object)
            given = _numbers(np.where(cells == np.array(None), open_end, cells).tolist())
            with contextlib.suppress(ValueError):  # another shape
                ends[k] = np.nan if given is None else np.broadcast_to(given, shape)
    if not (ends[0] <= ends[1]).all():
        each = f" Each may also be an array of shape {shape}." * bool(shape)
        raise ValueError(
            f"bounds[{name!r}] must be (low, high), in that order and either of them None; got "
            f"{abridged(pair)}.{each}"
        )
    return ends.reshape(2, -1)
