"""Saved states: a versioned .npz with no pickle in it. docs/state-files.md gives the format."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .fit import Fit, Origin
from .model.calendar import Calendar
from .model.timeline import Clock
from .solver import Solver, State

FORMAT, VERSION = "branchfilter state", 1


def write(
    path: str | os.PathLike[str], estimator: str, fit: Fit[State], solver: Solver[State]
) -> None:
    """Save a fit, so that the path holds either the old file or the whole new one."""
    clock = fit.clock._asdict() | {"calendar": fit.clock.calendar and fit.clock.calendar._asdict()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "estimator": estimator,
        "shape": solver.shape(),
        "key": fit.origin.key,
        "clock": clock,
        "log_likelihood": fit.log_likelihood,
        "columns": fit.columns,
        "warned": fit.warned,
    }
    arrays: dict[str, Any] = solver.to_arrays(fit.state) | {"header": np.array(json.dumps(header))}
    if fit.last_row is not None:
        arrays["last_row"] = fit.last_row
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be saved: there is no folder {target.parent}.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(
    path: str | os.PathLike[str], estimator: str, origin: Origin[State], solver: Solver[State]
) -> Fit[State]:
    """Return the saved fit, if it suits this estimator and its model."""
    header, arrays = _contents(path)
    if header["estimator"] != estimator:
        raise ValueError(
            f"{path} holds the state of a {header['estimator']}, and this is a {estimator}."
        )
    for name, value in solver.shape().items():
        if (saved := header["shape"].get(name)) != value:
            raise ValueError(
                f"{path} holds a state of another shape: its {name} is {saved!r}, and this "
                f"estimator's is {value!r}. Load it with the model and settings that saved it."
            )
    try:
        origin.key = (int(header["key"][0]), int(header["key"][1]))
        calendar = header["clock"]["calendar"] and Calendar(**header["clock"]["calendar"])
        return Fit(
            origin,
            solver.from_arrays(arrays, origin.key),
            Clock(**header["clock"] | {"calendar": calendar}),
            header["log_likelihood"],
            arrays.get("last_row"),
            header["columns"] and tuple(header["columns"]),
            header["warned"],
        )
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _contents(path: str | os.PathLike[str]) -> tuple[Mapping[str, Any], dict[str, Any]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            version = header["version"] if header["format"] == FORMAT else None
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, TypeError, ValueError) as error:
            raise _damaged(path, error) from None
    if not isinstance(version, int):
        raise _damaged(path, ValueError("another format"))
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this branchfilter's "
            f"{VERSION}. Upgrade branchfilter to load it."
        )
    return header, arrays


def _damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged, or not from save_state ({type(error).__name__}: {error}). "
        "Load an earlier copy, or start afresh with fit."
    )
