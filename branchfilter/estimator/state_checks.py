"""What a state file may hold; see docs/state-format.md. Each check raises a ValueError."""

from __future__ import annotations

import re
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np

from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..data.timeline import Clock, blank_rows


class _Header(NamedTuple):
    """The header's types. A field with a default may be missing, here and in those within."""

    format: str
    version: int
    estimator: str
    shape: dict[str, Any]
    key: tuple[int, int]
    clock: Clock
    log_likelihood: Any  # a number, which unlike the others may be -inf
    columns: list[Any] | None
    warned: dict[str, tuple[int, int]] | None
    names: dict[str, list[str]] | None = None


def check_header(header: Mapping[str, Any]) -> None:
    """Refuse a header with a field that is missing, or not of its kind."""
    # Fields of a later release are passed over. One that mattered would raise the version.
    _check_type({k: v for k, v in header.items() if k in _Header._fields}, _Header, "header")
    clock, total, columns = header["clock"], header["log_likelihood"], header["columns"]
    is_sound = {
        "key": all(0 <= word < 2**64 for word in header["key"]),
        "log_likelihood": total == -np.inf or _is_of_type(total, float),
        "columns": columns is None or len(columns) == header["shape"].get("measurement size"),
        "warned": all(min(pair) >= 0 for pair in (header["warned"] or {}).values()),
        "clock": all(0 <= clock[count] < 2**62 for count in ("n_rows", "ticks"))
        and (clock["dt"] is None or clock["dt"] > 0),
    }
    for name in is_sound:
        if not is_sound[name]:
            raise ValueError(f"header.{name} cannot be {header[name]!r:.200}")


def check_clock(clock: Clock) -> None:
    """Refuse a clock whose calendar cannot tell the time."""
    if (calendar := clock.calendar) is None:
        return
    fault = ValueError(f"header.clock.calendar cannot be {calendar._asdict()}")
    if calendar.kind not in ("dates", "durations", "months", "integers") or calendar.unit <= 0:
        raise fault
    try:
        stamp = clock.stamp(clock.time)
    except ImportError:  # pandas is not needed until a date is
        return
    except Exception:  # whatever pandas makes of the origin and the zone
        raise fault from None
    if stamp != stamp:
        raise fault


def _check_type(value: Any, kind: Any, name: str) -> None:
    """Refuse a value from JSON that does not suit an annotation."""
    origin, inner = get_origin(kind), get_args(kind)
    parts: list[tuple[Any, Any, str]] = []
    if origin is types.UnionType:  # only ever `X | None`
        parts = [] if value is None else [(value, inner[0], name)]
    elif hasattr(kind, "_fields") and isinstance(value, dict):
        if missing := set(kind._fields) - set(kind._field_defaults) - set(value):
            raise ValueError(f"{name} lacks {min(missing)!r}")
        if unknown := set(value) - set(kind._fields):
            raise ValueError(f"{name} has the unknown field {min(unknown)!r}")
        kinds = get_type_hints(kind)
        parts = [(item, kinds[key], f"{name}.{key}") for key, item in value.items()]
    elif origin is dict and isinstance(value, dict):
        parts = [(item, inner[1], f"{name}.{key}") for key, item in value.items()]
    elif origin is list and isinstance(value, list):
        parts = [(item, inner[0], f"{name}[{k}]") for k, item in enumerate(value)]
    elif origin is tuple and isinstance(value, list) and len(value) == len(inner):
        parts = [(item, inner[k], f"{name}[{k}]") for k, item in enumerate(value)]
    elif not _is_of_type(value, kind):
        raise ValueError(f"{name} cannot be {value!r:.60}")
    for part in parts:
        _check_type(*part)


def _is_of_type(value: Any, kind: Any) -> bool:
    if kind is float:
        return type(value) in (int, float) and abs(value) <= sys.float_info.max
    return kind is Any or type(value) is kind


class _Values(NamedTuple):
    """The numbers that an array may hold."""

    wording: str
    dtype_kinds: str
    test: Callable[[Any], Any]


_FINITE = _Values("finite numbers", "f", np.isfinite)
_NUMBERS = _Values("numbers other than NaN", "fi", lambda values: ~np.isnan(values))
_POSITIVE = _Values("positive numbers", "fi", lambda values: values > 0)
_SUM = _Values("positive, finite numbers", "fi", lambda values: (values > 0) & (values < np.inf))
_COUNTS = _Values("counts", "iu", lambda values: values >= 0)
_TRUTH = _Values("True or False", "b", lambda values: True)
_ROW = _Values("finite numbers or NaN", "f", lambda values: ~np.isinf(values))

#: For each array: its values, and the shapes that it may have. M is the ensemble's size, K that of
#: the window, and * any.
_ARRAYS: dict[str, tuple[_Values, str]] = {
    "states": (_FINITE, "n M"),
    "log_weights": (_Values("finite numbers or -inf", "f", lambda values: values < np.inf), "M"),
    "extra_rows": (_FINITE, "* M"),
    "moments|window_oldest": (_NUMBERS, "n+n²"),
    "peak": (_FINITE, ""),
    "total|ess": (_SUM, ""),
    "step_hint|window_growth": (_POSITIVE, ""),
    "has_dead|is_rejected": (_TRUTH, ""),
    "sweeps|families_(n_names|n_spread|spell)": (_COUNTS, ""),
    "families_(n_effective|turnover)": (_NUMBERS, ""),
    "families_names": (_COUNTS, "M 2"),
    "mean|inflation|erosion": (_FINITE, "n"),
    "factor": (_FINITE, "n n"),
    "history": (_NUMBERS, "*"),
    "last_row": (_Values("numbers", "f", lambda values: True), "row"),
    "foreseen": (_Values("numbers", "f", lambda values: True), "3 *"),
    "streaks|excess_rejections": (_COUNTS, "*"),
    "first_rows": (_ROW, "* *"),
    "window_times": (_FINITE, "K"),
    "window_counts": (_COUNTS, "2"),
    "window_to_pivot": (_COUNTS, "M"),
    r"window_places_\d+": (_COUNTS, "*"),
    r"window_states_\d+": (_FINITE, "n *"),
    "window_mean": (_NUMBERS, "K n|n"),
    "window_(slopes|covariance)": (_NUMBERS, "K n n|n n"),
    "window_links": (_NUMBERS, "* *|0"),
}


def check_arrays(arrays: Mapping[str, Any], compiled: CompiledModel) -> None:
    """Refuse arrays of the wrong shape, or with values that no run could have left."""
    n, row = (
        compiled.n_states,
        blank_rows(compiled, 0).shape[1] - 1,
    )  # `Column.START_EFFECTS` is not saved
    sizes = {"n": n, "n+n²": n + n * n, "row": row, "3": 3, "2": 2, "0": 0}
    for pattern, (values, shapes) in _ARRAYS.items():
        for name in filter(re.compile(pattern).fullmatch, arrays):
            array = np.asarray(arrays[name])
            _check_values(name, array, values)
            if not any(_fits(array.shape, axes.split(), sizes) for axes in shapes.split("|")):
                raise ValueError(f"its array {name!r} cannot have the shape {array.shape}")
    if "last_row" in arrays:  # the measurement may be missing, and an input that was not needed
        _check_values("last_row", arrays["last_row"][: Column.KNOWN - 1], _FINITE)
    if "log_weights" in arrays and not np.isfinite(arrays["log_weights"]).any():
        raise ValueError("no trajectory in it has any weight")


def _check_values(name: str, array: Any, values: _Values) -> None:
    demand = f"its array {name!r} should hold {values.wording}"
    if array.dtype.kind not in values.dtype_kinds:
        raise ValueError(f"{demand}, and is of type {array.dtype}")
    if not np.all(is_sound := values.test(array)):
        raise ValueError(f"{demand}, and has {array.flat[np.argmin(is_sound)]}")


def _fits(shape: tuple[int, ...], axes: list[str], sizes: dict[str, int]) -> bool:
    """Return whether a shape has these axes, and note the sizes that it is the first to give."""
    return len(shape) == len(axes) and all(
        axis == "*" or sizes.setdefault(axis, size) == size
        for axis, size in zip(axes, shape, strict=True)
    )
