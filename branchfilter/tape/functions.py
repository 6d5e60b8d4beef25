"""The array functions that can be traced. Importing this lists them in `FUNCTIONS`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from . import cells, ufuncs
from .cells import BOOL, FLOAT
from .gathering import matrix_product
from .interpolation import interp
from .refusals import TracingError, unlisted
from .tracers import (
    FUNCTIONS,
    TracedArray,
    call_ufunc,
    cells_of,
    holds_tracer,
    typed,
    wrap,
    written,
)

#: These only move the elements of their first argument, or fill in zeros.
MOVING = (
    *("reshape", "ravel", "squeeze", "expand_dims", "transpose", "matrix_transpose", "swapaxes"),
    *("moveaxis", "rollaxis", "broadcast_to", "copy", "flip", "fliplr", "flipud", "roll", "rot90"),
    *("tile", "repeat", "take", "take_along_axis", "delete", "resize", "diag", "diagflat"),
    *("diagonal", "tril", "triu", "split", "array_split", "hsplit", "vsplit", "unstack"),
    *("linalg.diagonal", "fft.fftshift", "fft.ifftshift", "lib.stride_tricks.sliding_window_view"),
)
#: These move the elements of a list of arrays.
JOINING = ("concatenate", "stack", "hstack", "vstack", "dstack", "column_stack", "block")
#: These reshape each of their arguments.
SHAPING = ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid")
#: These ask only for the shape.
MEASURING = ("shape", "ndim", "size")
#: These are sums of products.
PRODUCTS = ("dot", "inner", "outer", "kron", "tensordot", "convolve")
#: NumPy's own code for these does the same arithmetic on objects as on floats.
ARITHMETIC = (
    *("cross", "einsum", "polyval", "trapezoid", "ediff1d", "vander", "vdot", "correlate"),
    *("insert", "pad", "linspace", "linalg.multi_dot", "linalg.matrix_power"),
    *("polyder", "polyadd", "polysub", "cumulative_sum", "cumulative_prod", "compress", "extract"),
    *("choose", "linalg.cross", "linalg.outer", "linalg.matmul", "linalg.trace"),
    *("linalg.tensordot", "linalg.vecdot"),
)


def _lifted(value: Any) -> Any:
    """Return a list or a plain array as a tracer, so that NumPy hands calls on it to us."""
    values = typed(value)
    return wrap(values.cells, np.dtype(values.dtype))


def _rewrapped(result: Any, dtype: Any) -> Any:
    if isinstance(result, list | tuple):
        return type(result)(_rewrapped(part, dtype) for part in result)
    return wrap(result, np.dtype(dtype))


def _move(function: Any, array: Any, *args: Any, **options: Any) -> Any:
    if holds_tracer([args, options]):
        raise TracingError("it needs a plain number, for an index or a count; use np.where")
    return _rewrapped(function(cells_of(array), *args, **options), typed(array).dtype)


def _join(function: Any, arrays: Any, *args: Any, dtype: Any = None, **options: Any) -> Any:
    found = []

    def unwrapped(part: Any) -> Any:
        if function is np.block and isinstance(part, list):
            return [unwrapped(inner) for inner in part]
        found.append(typed(part))
        return np.asarray(found[-1].cells, dtype=object)

    joined = function([unwrapped(part) for part in arrays], *args, **options)
    result = wrap(joined, np.result_type(*{value.dtype for value in found}))
    return result if dtype is None else result.astype(dtype)


def _shape_each(function: Any, *arrays: Any, **options: Any) -> Any:
    results = function(*map(cells_of, arrays), **options)
    if not isinstance(results, list | tuple):
        return _rewrapped(results, typed(arrays[0]).dtype)
    return tuple(_rewrapped(r, typed(a).dtype) for r, a in zip(results, arrays, strict=True))


def _product(function: Any, a: Any, b: Any, *args: Any, **options: Any) -> Any:
    function = partial(matrix_product, np.dot) if function is np.dot else function
    return wrap(*cells.product(lambda a, b: function(a, b, *args, **options), typed(a), typed(b)))


def _on_objects(function: Any, *args: Any, **options: Any) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        if not holds_tracer(value):
            return value
        return np.array(_lifted(value).astype(float) if promotes else value)

    numbers = [a for a in args if isinstance(a, np.ndarray) or holds_tracer(a)]
    promotes = function in (np.cross, np.einsum, np.vdot, np.correlate) and any(
        typed(a).dtype == FLOAT for a in numbers
    )
    if function in (np.insert, np.pad, np.ediff1d) and typed(args[0]).dtype != FLOAT:
        raise unlisted(f"calls numpy.{function.__name__} on integers or truth values")
    if function is np.pad and (args[2:] or (options.get("mode", "constant"),))[0] not in _PADS:
        raise unlisted("pads in a way")
    result = function._implementation(*plain(args), **{k: plain(v) for k, v in options.items()})
    return type(result)(map(_lifted, result)) if type(result) is tuple else _lifted(result)


_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")


def _fold(ufunc: np.ufunc, a: Any, axis: Any = None, *args: Any, **options: Any) -> Any:
    names = ("dtype",) * (ufunc in (np.add, np.multiply)) + ("out", "keepdims", "initial", "where")
    options |= zip(names, args, strict=False)
    return call_ufunc(ufunc, "reduce", a, axis=axis, out=(options.pop("out", None),), **options)


def _running(ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> Any:
    a = np.ravel(_lifted(a)) if axis is None or not cells_of(a).ndim else a
    return call_ufunc(ufunc, "accumulate", a, axis=axis or 0, dtype=dtype)


def _skipping_nan(function: Any, neutral: float, a: Any, *args: Any, **options: Any) -> Any:
    a = _lifted(a)
    return function(_where(np.isnan(a), neutral, a), *args, **options)


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    sums = _fold(np.add, a, axis, dtype or FLOAT, keepdims=keepdims)
    return sums / (cells_of(a).size // np.size(sums))


def _nan_mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    count = np.sum(~np.isnan(_lifted(a)), axis, keepdims=keepdims)
    return _skipping_nan(np.sum, 0, a, axis, keepdims=keepdims) / count


def _variance(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = np.sum(np.square(_lifted(a) - _mean(a, axis, keepdims=True)), axis, keepdims=keepdims)
    return squares / max(cells_of(a).size // np.size(squares) - ddof, 0)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = _lifted(a), _lifted(weights).astype(float)
    if a.shape != weights.shape:
        a, axis = np.moveaxis(a, axis, -1), -1
    return np.sum(a * weights, axis) / np.sum(weights, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = _lifted(a)
    edge = list(a.shape)
    edge[axis] = 1
    parts = [_lifted(part) for part in (prepend, a, append) if part is not None]
    if n:
        a = np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    a = np.moveaxis(a, axis, 0)
    for _ in range(n):
        a = a[1:] != a[:-1] if a.dtype == BOOL else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _append(arr: Any, values: Any, axis: Any = None) -> Any:
    return _join(np.concatenate, [arr, values], axis)


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    test, *choices = map(typed, (condition, if_true, if_false))
    chosen = cells.each(ufuncs.where, test.cells, choices[0].cells, choices[1].cells)
    return wrap(chosen, cells.common_type(*choices))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda otherwise, pair: _where(pair[0], pair[1], otherwise), pairs, default)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = _lifted(a).copy()
    for ufunc, limit in (
        (np.maximum, min if a_min is None else a_min),
        (np.minimum, max if a_max is None else a_max),
    ):
        a = a if limit is None else call_ufunc(ufunc, "__call__", a, limit)
    return a


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if not copy and type(x) is np.ndarray:  # an array of objects, which cannot be lifted in place
        return written(np.array(_nan_to_num(x, True, nan, posinf, neginf)), x)
    if not (copy or type(x) is TracedArray):
        raise TracingError("it passes copy=False to np.nan_to_num; leave that out")
    x = _lifted(x)
    if x.dtype != FLOAT:
        return x.astype(x.dtype, copy=copy)
    result = _where(np.isnan(x), nan, x)
    result = _where(x == np.inf, sys.float_info.max if posinf is None else posinf, result)
    result = _where(x == -np.inf, -sys.float_info.max if neginf is None else neginf, result)
    return written(result, None if copy else x)


def _is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = _lifted(a), _lifted(b).astype(float)
    close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return close | np.isnan(a) & np.isnan(b) if equal_nan else close


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _lifted(x).astype(float)
    if ord is None or ord == "fro":
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if (x.ndim > 1 and not isinstance(axis, int)) or ord <= 0:
        raise unlisted("takes a norm")
    if ord == np.inf:
        return np.max(np.abs(x), axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _sinc(x: Any) -> Any:
    x = _lifted(x)
    return _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


def _round(a: Any, decimals: int = 0) -> Any:
    a, scale = _lifted(a), 10.0 ** abs(decimals)
    if a.dtype != FLOAT:
        if a.dtype == BOOL or decimals < 0:
            raise unlisted(f"rounds {a.dtype}")
        return a.copy()
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    dtype = np.dtype(typed(a).dtype if dtype is None else dtype)
    filled = np.empty(cells_of(a).shape if shape is None else shape, dtype=object)
    filled[...] = cells.cast(typed(fill_value), FLOAT if dtype.kind == "O" else dtype).cells
    return wrap(filled, FLOAT if dtype.kind == "O" else dtype)


def _apply_along_axis(function: Any, axis: int, array: Any, *args: Any, **options: Any) -> Any:
    dtypes = []

    def on_cells(line: Any) -> Any:
        result = function(wrap(line, array.dtype), *args, **options)
        dtypes.append(np.dtype(typed(result).dtype))
        return cells_of(wrap(*cells.cast(typed(result), dtypes[0])))

    return wrap(np.apply_along_axis(on_cells, axis, cells_of(array)), dtypes[0])


def _fill_diagonal(a: Any, val: Any) -> None:
    np.fill_diagonal(a.cells, cells.cast(typed(val), a.dtype).cells)


def _of_type(function: Any, *values: Any) -> Any:
    """Answer a question that depends only on shapes and dtypes."""
    return function(*[np.zeros(v.shape, v.dtype)[()] if holds_tracer(v) else v for v in values])


_WRITTEN_OUT: dict[str, Callable[..., Any]] = {
    **{"sum": partial(_fold, np.add), "prod": partial(_fold, np.multiply)},
    **dict.fromkeys(("min", "amin"), partial(_fold, np.minimum)),
    **dict.fromkeys(("max", "amax"), partial(_fold, np.maximum)),
    **{"any": partial(_fold, np.logical_or), "all": partial(_fold, np.logical_and)},
    **{"cumsum": partial(_running, np.add), "cumprod": partial(_running, np.multiply)},
    **{"nanmin": partial(_fold, np.fmin), "nanmax": partial(_fold, np.fmax), "nanmean": _nan_mean},
    "nansum": partial(_skipping_nan, np.sum, 0),
    "nanprod": partial(_skipping_nan, np.prod, 1),
    **{"mean": _mean, "average": _average, "var": _variance, "diff": _diff, "append": _append},
    "std": lambda *args, **options: np.sqrt(_variance(*args, **options)),
    "ptp": lambda a, axis=None: _fold(np.maximum, a, axis) - _fold(np.minimum, a, axis),
    "count_nonzero": lambda a, axis=None: np.sum(_lifted(a) != 0, axis),
    "trace": lambda a, *args, **options: np.sum(np.diagonal(_lifted(a), *args, **options), -1),
    **{"where": _where, "select": _select, "clip": _clip, "nan_to_num": _nan_to_num},
    **{"isclose": _is_close, "linalg.norm": _norm, "sinc": _sinc, "round": _round},
    "linalg.vector_norm": lambda x, ord=None, axis=None, keepdims=False: _norm(
        np.ravel(_lifted(x)) if axis is None and not keepdims else x, ord, axis, keepdims
    ),
    "linalg.matrix_norm": lambda x: _norm(x, axis=(-2, -1)),
    "angle": lambda z: np.arctan2(0, _lifted(z)),
    "isposinf": lambda x: _lifted(x) == np.inf,
    "isneginf": lambda x: _lifted(x) == -np.inf,
    **{"around": _round, "fix": lambda x: np.trunc(_lifted(x)), "real": _lifted},
    **{"full_like": _full_like, "imag": lambda val: _full_like(val, False)},
    "ones_like": lambda a, *args, **options: _full_like(a, True, *args, **options),
    **dict.fromkeys(
        ("zeros_like", "empty_like"), lambda a, *args, **more: _full_like(a, False, *args, **more)
    ),
    **{"apply_along_axis": _apply_along_axis, "fill_diagonal": _fill_diagonal},
    "interp": interp,
    "astype": lambda x, dtype, copy=True: x.astype(dtype, copy),
}


def _list_all() -> None:
    def find(name: str) -> Any:  # None, if this version of NumPy lacks it
        found: Any = np
        for part in name.split("."):
            found = getattr(found, part, None)
        return found

    kinds: dict[tuple[str, ...], Callable[..., Any]] = {
        MOVING: _move,
        JOINING: _join,
        SHAPING: _shape_each,
        MEASURING: lambda function, a, *args, **more: function(cells_of(a), *args, **more),
        PRODUCTS: _product,
        ARITHMETIC: _on_objects,
        ("isreal", "iscomplex", "isrealobj", "iscomplexobj", "result_type"): _of_type,
    }
    for names, handler in kinds.items():
        FUNCTIONS.update({f: partial(handler, f) for f in map(find, names) if f})
    FUNCTIONS.update({find(name): handler for name, handler in _WRITTEN_OUT.items()})


_list_all()
