"""How much each measured component may say about each component of the state."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._checks import Array
from ..compiler.compiled_model import CompiledModel
from ..tape.graph import leaves_read


class Reach(NamedTuple):
    """The weights for the state and then for the signals, (n + m, m), by compressed columns."""

    starts: NDArray[np.intp]
    targets: NDArray[np.intp]
    weights: Array


class Localization:
    """The checked `localization`. Without one, every weight is 1 and none is stored."""

    def __init__(self, given: Any, compiled: CompiledModel) -> None:
        n, m = compiled.n_states, compiled.sensor.size
        self.reach: Reach | None = None
        #: For each component, about how many share its measurements. That many directions compete
        #: for the trajectories.
        self.dimensions = np.full(n, float(n))
        if given is None:
            return
        weights = _checked(given, n, m)
        _require_order(getattr(given, "index", None), compiled.state_names, "rows")
        _require_order(getattr(given, "columns", None), compiled.sensor.names, "columns")
        joint = sparse.vstack([weights, _homes(weights, compiled) @ weights], format="csc")
        self.reach = Reach(joint.indptr.astype(np.intp), joint.indices.astype(np.intp), joint.data)
        self._weights = weights.tocsr()
        total = self.summed(np.ones(m))
        self.dimensions = self.summed(weights.sum(axis=0)) / np.where(total > 0, total, 1)

    def summed(self, values: Array) -> Array:
        """Return, for each component of the state, the weighted sum of m values."""
        if self.reach is None:
            return np.full(len(self.dimensions), values.sum())
        return np.asarray(self._weights @ values)


def _checked(given: Any, n: int, m: int) -> Any:
    try:
        values = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:  # rows of different lengths
        values = None
    if values is None or values.dtype.kind not in "fiub" or values.shape != (n, m):
        is_matrix = values is not None and values.ndim > 0 and values.dtype.kind in "fiub"
        raise ValueError(
            f"localization must be an array or a sparse matrix of shape ({n}, {m}), with a row for "
            "each component of the state and a column for each of the measurement; got "
            + (
                f"the shape {values.shape}."
                if values is not None and is_matrix
                else f"{given!r:.60}."
            )
        )
    weights = sparse.csc_array(values.astype(float), copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    if not (is_valid := (weights.data > 0) & (weights.data <= 1)).all():
        entries, k = weights.tocoo(), is_valid.argmin()
        raise ValueError(
            f"localization must hold weights from 0 to 1, and has {entries.data[k]} at "
            f"[{entries.row[k]}, {entries.col[k]}]. If that is rounding, use np.clip."
        )
    return weights


def _require_order(labels: Any, names: Any, axis: str) -> None:
    """Refuse a table whose labels are the model's names in another order."""
    if names and np.iterable(labels) and set(labels) == set(names) and list(labels) != list(names):
        raise ValueError(
            f"localization is read by position, and its {axis} are {list(labels)!r:.80}. Put them "
            f"in the model's order, {list(names)!r:.80}."
        )


def _homes(weights: Any, compiled: CompiledModel) -> Any:
    """Return where each signal lies, (m, n): among the components it reads, where it weighs most.

    A signal is then corrected by the other measurements as much as those components are.
    """
    signals = [each[0] for each in compiled.sensor.by_component()]
    homes = []
    for j, read in enumerate(leaves_read(signals, compiled.x)):
        own = slice(*weights.indptr[j : j + 2])
        places = weights.indices[own]
        strengths = weights.data[own] * np.isin(places, read)
        homes.append(places[(strengths > 0) & (strengths == strengths.max(initial=0))])
    counts = np.array([len(each) for each in homes])
    parts = 1 / counts.repeat(counts), np.concatenate(homes), np.append(0, counts.cumsum())
    return sparse.csr_array(parts, shape=weights.shape[::-1])
