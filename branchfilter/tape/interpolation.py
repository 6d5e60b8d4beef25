"""`np.interp` and SciPy's `RegularGridInterpolator` on a tape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator

from .cells import FLOAT, each
from .graph import Expression, apply, total
from .lookups import Search, Take
from .refusals import unlisted
from .tracers import as_plain, cells_of, typed, wrap
from .ufuncs import all_of, choose, is_nan, required, where

Table = NDArray[np.float64]


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Record `np.interp`. Only x, `left` and `right` may vary."""
    knots, values = (
        np.asarray(as_plain(table, "interpolates in a table that varies")) for table in (xp, fp)
    )
    if np.iscomplexobj(values):
        raise unlisted("interpolates complex numbers")
    knots, values, points = knots.astype(float), values.astype(float), typed(x).cells
    if period is not None:
        period = abs(float(period))
        points = each(lambda point: apply("remainder", point, period), points)
        order = np.argsort(knots % period)
        knots, values = (np.pad(a[order], 1, "wrap") for a in (knots % period, values))
        knots[[0, -1]] += -period, period
        left = right = None
    if not (np.isfinite(knots).all() and (np.diff(knots) >= 0).all()):
        raise unlisted("calls numpy.interp with points that are not finite and increasing")
    line = _polyline(knots, values)

    def at(point: Expression) -> Expression:
        value = line(point)
        if left is not None:
            value = choose(apply("less", point, knots[0]), cells_of(left).item(), value)
        if right is not None:
            value = choose(apply("less", knots[-1], point), cells_of(right).item(), value)
        return value

    return wrap(each(at, points), FLOAT)


def _polyline(knots: Table, values: Table) -> Callable[[Expression], Expression]:
    """Return the function that joins the points, and is constant beyond them."""
    if len(knots) == 1:
        return lambda x: float(values[0])
    # Drop the inner knots of flat stretches, so that step control looks only at real corners.
    is_flat = np.r_[False, (values[:-2] == values[1:-1]) & (values[1:-1] == values[2:]), False]
    knots, values = knots[~is_flat], values[~is_flat]
    with np.errstate(all="ignore"):
        slopes = np.where(np.diff(knots) > 0, np.diff(values) / np.diff(knots), 0.0)
    # There is a piece before the first knot, and one after each.
    search, slope = Search(knots), Take(np.pad(slopes, 1))
    start, base = (Take(np.r_[column[0], column]) for column in (knots, values))
    is_finite = np.isfinite(slopes).all()

    def at(x: Expression) -> Expression:
        piece = apply(search, x)
        held = apply("minimum", apply("maximum", x, knots[0]), knots[-1])  # 0 * inf is NaN
        offset, first = held - apply(start, piece), apply(base, piece)
        value = apply(slope, piece) * offset + first
        if is_finite:
            return value
        # Beside an infinite entry NumPy tries the piece's other end, and a knot keeps its value.
        last = apply(base, piece + 1.0)
        backward = apply(slope, piece) * (held - apply(start, piece + 1.0)) + last
        backward = where(all_of(is_nan(backward), apply("equal", first, last)), first, backward)
        return where(is_nan(x), x, where(offset, where(is_nan(value), backward, value), first))

    return at


def on_grid(interpolator: Any, xi: Any, method: str | None = None, *, nu: Any = None) -> Any:
    """Record a call of a `RegularGridInterpolator`."""
    method = interpolator.method if method is None else method
    if type(interpolator) is not RegularGridInterpolator:
        raise unlisted("calls a subclass of RegularGridInterpolator")
    if method not in ("linear", "nearest") or nu is not None:
        raise unlisted(f"interpolates on a grid by the method {method!r}")
    grid = _Grid(interpolator, method == "nearest")
    if isinstance(xi, tuple) and len(xi) > 1:
        points = np.stack(np.broadcast_arrays(*map(cells_of, xi)), axis=-1)
    else:
        points = cells_of(xi[0] if isinstance(xi, tuple) else xi)
        points = points.reshape(-1, len(grid.axes)) if points.ndim == 1 else points
    found = [grid.at(point) for point in points.reshape(-1, points.shape[-1])]
    return wrap(np.array(found, dtype=object).reshape(points.shape[:-1] + grid.shape), FLOAT)


class _Axis:
    """One dimension of a grid. Its outer cells reach to infinity."""

    def __init__(self, knots: Table, stride: int) -> None:
        self.low, self.high, self.stride = float(knots[0]), float(knots[-1]), float(stride)
        self._search = Search(knots[1:-1]) if len(knots) > 2 else None
        self._start, self._width = Take(knots), Take(np.diff(knots))

    def place(self, x: Expression) -> tuple[Expression, Expression]:
        """Return the cell that x is in, and the share of the way across it."""
        cell = 0.0 if self._search is None else apply(self._search, x)
        return cell, (x - apply(self._start, cell)) / apply(self._width, cell)

    def holds(self, x: Expression) -> Expression:
        """Return the truth of x being within the grid."""
        return all_of(apply("less_equal", self.low, x), apply("less_equal", x, self.high))


class _Grid:
    """A copy of an interpolator's tables. SciPy has already turned its axes to ascend."""

    def __init__(self, interpolator: Any, is_nearest: bool) -> None:
        knots = [np.asarray(axis, dtype=float) for axis in interpolator.grid]
        sizes, values = [len(axis) for axis in knots], interpolator.values
        if not isinstance(values, np.ndarray) or np.ma.isMA(values) or np.iscomplexobj(values):
            raise unlisted("interpolates in something other than an array of real numbers")
        if min(sizes) < 2 or not np.isfinite(np.concatenate(knots)).all():
            raise unlisted("interpolates along an axis that has one point or an infinite one")
        self.axes = [_Axis(axis, math.prod(sizes[k + 1 :])) for k, axis in enumerate(knots)]
        self.shape: tuple[int, ...] = values.shape[len(sizes) :]  # of the value at one point
        self._tables = [Take(column) for column in values.reshape(math.prod(sizes), -1).T]
        self._is_nearest, self._raises = is_nearest, interpolator.bounds_error
        self._fills: list[float] | None = None
        if interpolator.fill_value is not None:
            self._fills = np.full(self.shape, interpolator.fill_value, float).ravel().tolist()

    def at(self, point: Sequence[Expression]) -> list[Expression]:
        """Return the values at one point."""
        pairs = list(zip(self.axes, point, strict=True))
        cells, shares = zip(*(axis.place(x) for axis, x in pairs), strict=True)
        if self._is_nearest:
            cells = tuple(c + apply("less", 0.5, s) for c, s in zip(cells, shares, strict=True))
        corner = total(axis.stride * cell for axis, cell in zip(self.axes, cells, strict=True))
        values = [self._blend(t, corner, () if self._is_nearest else shares) for t in self._tables]
        is_inside = all_of(*(axis.holds(x) for axis, x in pairs))
        if self._raises:
            return [required(is_inside, value) for value in values]
        if self._fills is not None:
            values = list(map(partial(choose, is_inside), values, self._fills))
        is_known = all_of(*(apply("equal", x, x) for x in point))
        return [choose(is_known, value, math.nan) for value in values]

    def _blend(self, table: Take, corner: Expression, shares: Sequence[Expression]) -> Expression:
        if not shares:
            return apply(table, corner)
        *others, share = shares
        near = self._blend(table, corner, others)
        far = self._blend(table, corner + self.axes[len(others)].stride, others)
        return (1.0 - share) * near + share * far
