"""Open the pickles of format version 1, which name private classes that have since moved or gone.

Each such name gets a stand-in here. Those for a fit turn it into the saved format, which is what
pickles now hold, so they never have to follow a later change of the package.
"""

from __future__ import annotations

import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import numpy as np

from ._engine.ensemble import Lineages
from .simulation import Simulation
from .tools.parameters.likelihood import MaximumLikelihood

_Arrays = dict[str, Any]


def _built_by(build: Any) -> type:
    """Return a class that pickle can call with a named tuple's values, to get `build`'s result."""
    return type("StandIn", (), {"__new__": lambda cls, *values: build(*values)})


def _as_dict(names: str) -> type:
    return _built_by(lambda *values: dict(zip(names.split(), values, strict=True)))


class _Fields(dict[str, Any]):
    """An object's attributes, as a dict."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(state)


_NUMBERS = ("peak", "total", "ess", "has_dead", "step_hint", "n_passes")
_Ensemble = namedtuple("_Ensemble", ("storage", "size", "moments", *_NUMBERS))  # type: ignore[misc]


def _ensemble_state(ensemble: Any, key: Any) -> _Arrays:
    arrays = {name: np.asarray(getattr(ensemble, name)) for name in ("moments", *_NUMBERS)}
    arrays["sweeps"] = arrays.pop("n_passes")
    stored = ensemble.storage[:, : ensemble.size]
    return arrays | {"states": stored[:-1], "log_weights": stored[-1]}


def _belief(packed: Any, step_hint: float) -> _Arrays:
    n = int(len(packed) ** 0.5)
    factor = packed[n:].reshape(n, n)
    return {"mean": packed[:n], "factor": factor, "step_hint": np.asarray(step_hint)}


def _packed(belief: _Arrays) -> Any:
    return np.append(belief["mean"], belief["factor"])


def _link(after: _Arrays, *parts: Any) -> Any:
    return np.concatenate([_packed(after), *map(np.ravel, parts)])


def _differential(oldest: _Arrays, links: Any, relation: _Arrays, growth: float) -> _Arrays:
    own = {"oldest": _packed(oldest), "links": np.array(links), "growth": np.asarray(growth)}
    return relation | own


def _ancestry(settled: Any, recent: Any, to_pivot: Any) -> _Arrays:
    arrays = {"counts": np.array([len(settled), len(recent)]), "to_pivot": to_pivot}
    for k, node in enumerate([*settled, *recent]):
        arrays |= {f"states_{k}": node["states"], f"places_{k}": node["places"]}
    return {name: array for name, array in arrays.items() if array is not None}


_Smoothing = namedtuple("_Smoothing", "present window times kind")


class _Fit(dict[str, Any]):
    """A fit, in the form of `state_file.packed`."""

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        fit = state[1]
        origin, arrays, shape = fit["origin"], fit["state"], {}
        if isinstance(arrays, _Smoothing):
            present, window, times, shape["kind of smoothing"] = arrays
            window = {} if window is None else window | {"times": times}
            arrays = present | {f"window_{name}": array for name, array in window.items()}
        if fit["last_row"] is not None:
            arrays = arrays | {"last_row": fit["last_row"]}
        header = {name: fit[name] for name in ("clock", "log_likelihood", "columns", "warned")}
        header |= {"version": 1, "key": origin["key"], "shape": shape}
        self.update(origin, header=header, arrays=arrays)


_STAND_INS: dict[str, dict[str, type]] = {
    "_engine.ensemble": {"Families": Lineages},
    "_engine.records": {"Ensemble": _Ensemble},
    "branching.ancestry": {
        "Ancestry": _built_by(_ancestry),
        "Generation": _as_dict("states places"),
    },
    "branching.solver": {"EnsembleState": _built_by(_ensemble_state)},
    "fit": {
        "Fit": _Fit,
        "Origin": _as_dict("model is_constructors_model seed key n_states solver"),
    },
    "gaussian.solver": {"Belief": _built_by(_belief), "Link": _built_by(_link)},
    "gaussian.windows": {
        "Bank": _built_by(dict),
        "Differential": _built_by(_differential),
        "Relation": _as_dict("mean slopes covariance"),
    },
    "model.calendar": {"Calendar": _as_dict("kind origin zone unit")},
    "model.simulation": {"Simulation": Simulation},
    "model.timeline": {"Clock": _as_dict("time is_set n_rows anchor dt ticks calendar")},
    "smoothing": {"Remembering": _Smoothing},
    "tools.likelihood": {
        "MaximumLikelihood": MaximumLikelihood,
        "_Problem": _Fields,
        "_Range": _Fields,
    },
    "tools.search": {"Peak": _as_dict("centre axes is_settled noise flat")},
}


def register() -> None:
    """Put the stand-ins where pickle looks for them. Call it once the package is imported."""
    for place, stand_ins in _STAND_INS.items():
        name = f"{__package__}.{place}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(stand_ins)
