"""Saved states: a versioned header and arrays, in a file or a pickle. See docs/state-format.md."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._checks import abridged
from .._engine.layout import Column
from ..compiler.compiled_model import CompiledModel
from ..compiler.plan import EnsemblePlan
from ..data.calendar import Calendar
from ..data.timeline import Clock
from ..exceptions import holding_warnings
from ..model.time_units import unit_text
from .atomic_file import replacing
from .fit import Fit, Origin
from .protocol import Solver, State
from .state_checks import check_arrays, check_clock, check_header

FORMAT, VERSION = "branchfilter state", 2

#: Takes the arrays that are not the fit's own, and returns the solver's state and the memory.
StateReader: TypeAlias = Callable[[Mapping[str, Any], Origin[State]], tuple[State, dict[str, Any]]]


def packed(fit: Fit[State]) -> dict[str, Any]:
    """Return a fit for a pickle: the saved format, with the model and the seed beside it."""
    origin = fit.origin
    return {
        "header": _header(fit) | {"shape": dict(origin.fixed)},
        "arrays": _arrays(fit),
        "model": origin.model,
        "is_constructors_model": origin.is_constructors_model,
        "seed": origin.seed,
        "n_states": origin.n_states,
    }


def unpacked(saved: Mapping[str, Any], read_state: StateReader[State]) -> Fit[State]:
    """Return the fit that `packed` was given, by this release or an earlier one."""
    _require_known_version(saved["header"]["version"], "The pickle")
    origin: Origin[State] = Origin(
        model=saved["model"],
        is_constructors_model=saved["is_constructors_model"],
        seed=saved["seed"],
        key=saved["header"]["key"],
        n_states=saved["n_states"],
        fixed=saved["header"]["shape"],
        solver=None,
    )
    return _fit_from(saved["header"], saved["arrays"], origin, read_state)


def write(
    path: str | os.PathLike[str], estimator: str, fit: Fit[State], solver: Solver[State]
) -> None:
    """Save a fit, so that the path holds either the old file or the whole new one."""
    header = _header(fit) | {"estimator": estimator, "shape": _shape(solver, fit.origin)}
    header["names"] = _names(solver.compiled)
    arrays: dict[str, Any] = _arrays(fit) | {"header": np.array(json.dumps(header))}
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(
    path: str | os.PathLike[str],
    estimator: str,
    origin: Origin[State],
    read_state: StateReader[State],
) -> Fit[State]:
    """Return the saved fit, if it suits this estimator and its model."""
    header, arrays = _contents(path)
    if header["estimator"] != estimator:
        raise ValueError(
            f"{path} holds the state of a {header['estimator']}, and this is a {estimator}."
        )
    assert origin.solver is not None
    for name, value in _shape(origin.solver, origin).items():
        saved = header["shape"].get(name)
        if name == "time_unit" and saved != value:  # version 1 kept one like "15min" as a label
            saved = unit_text(saved)
        if saved != value:
            raise ValueError(
                f"{path} holds a state of another shape: its {name} is {saved!r}, and this "
                f"estimator's is {value!r}. Load it with the model and settings that saved it."
            )
    compiled = origin.solver.compiled
    _require_same_order(path, header.get("names") or {}, _names(compiled))
    try:
        check_arrays(arrays, compiled)
        fit = _fit_from(header, arrays, origin, read_state)
        check_clock(fit.clock)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None
    return fit


def _shape(solver: Solver[State], origin: Origin[State]) -> dict[str, Any]:
    """Return what must be the same for a saved state to suit an estimator."""
    compiled, plan = solver.compiled, solver.plan
    n_extra = plan.record.n_extra if isinstance(plan, EnsemblePlan) else 0
    return {
        "state size": compiled.n_states,
        "measurement size": compiled.sensor.size,
        "number of inputs": len(compiled.inputs),
        "time_unit": unit_text(compiled.model.time_unit),
        **({"n_trajectories": solver.size} if solver.size else {}),
        **({"number of extra rows": n_extra} if n_extra else {}),
        **origin.fixed,
    }


def _names(compiled: CompiledModel) -> dict[str, list[str]]:
    """Return the names of what the arrays hold by position, under the model's arguments."""
    return {
        "state_names": [str(name) for name in compiled.state_names],
        "inputs": [str(name) for name in compiled.input_names],
    }


def _require_same_order(
    path: str | os.PathLike[str], saved: Mapping[str, list[str]], own: Mapping[str, list[str]]
) -> None:
    """Refuse a name that has moved. One that has only been changed does no harm."""
    for argument, names in own.items():
        before = saved.get(argument, [])
        if any(old != new and new in before for old, new in zip(before, names, strict=False)):
            raise ValueError(
                f"{path} was saved with {argument}={abridged(before)}, and this model has "
                f"{abridged(names)}, so their values would be mixed up. Give the model the saved "
                "order, or start afresh with fit."
            )


def _header(fit: Fit[State]) -> dict[str, Any]:
    calendar = fit.clock.calendar and fit.clock.calendar._asdict()
    return {
        "format": FORMAT,
        "version": VERSION,
        "key": fit.origin.key,
        "clock": fit.clock._asdict() | {"calendar": calendar},
        "log_likelihood": fit.log_likelihood,
        "columns": fit.columns,
        "warned": fit.warned,
    }


def _arrays(fit: Fit[State]) -> dict[str, Any]:
    rows = {"last_row": fit.last_row, "first_rows": fit.first_rows}
    for name, kept in (fit.memory or {}).items():
        rows |= kept.to_arrays() if hasattr(kept, "to_arrays") else {name: kept}
    if fit.last_prediction is not None:
        with holding_warnings():
            rows |= {"foreseen": fit.prediction(), "is_rejected": np.asarray(fit.is_rejected)}
    if fit.last_row is not None:  # a past row's start effects are no part of the format
        rows["last_row"] = np.delete(fit.last_row, Column.START_EFFECTS)
    return fit.state.to_arrays() | {name: each for name, each in rows.items() if each is not None}


def _fit_from(
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    origin: Origin[State],
    read_state: StateReader[State],
) -> Fit[State]:
    origin.key = (int(header["key"][0]), int(header["key"][1]))
    calendar = header["clock"]["calendar"] and Calendar(**header["clock"]["calendar"])
    others = dict(arrays)
    last_row, first_rows, prediction, is_rejected = (
        others.pop(name, None) for name in ("last_row", "first_rows", "foreseen", "is_rejected")
    )
    state, memory = read_state(others, origin)
    return Fit(
        origin,
        state,
        Clock(**header["clock"] | {"calendar": calendar}),
        header["log_likelihood"],
        None if last_row is None else np.insert(last_row, Column.START_EFFECTS, 0),
        header["columns"] and tuple(header["columns"]),
        header["warned"],
        first_rows,
        last_prediction=prediction,
        is_rejected=bool(is_rejected),
        memory=memory,
    )


def _contents(path: str | os.PathLike[str]) -> tuple[Mapping[str, Any], dict[str, Any]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            version = header["version"] if header["format"] == FORMAT else None
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have kinds of their own
            raise _damaged(path, error) from None
    if type(version) is not int or version < 1:
        raise _damaged(path, ValueError("its header has another format, or no valid version"))
    _require_known_version(version, str(path))
    try:
        check_header(header)
    except ValueError as error:
        raise _damaged(path, error) from None
    return header, arrays


def _require_known_version(version: int, source: str) -> None:
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this branchfilter's "
            f"{VERSION}. Upgrade branchfilter to load it."
        )


def _damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or repr(error)
    return ValueError(
        f"{path} is truncated, damaged, or not from save_state ({cause}). "
        "Load an earlier copy, or start afresh with fit."
    )
