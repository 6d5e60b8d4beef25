"""What an ensemble smoother remembers of earlier nodes. See `collectors.windows.Window`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, require_memory
from .solver import KeyedEnsemble, Lineage

#: For each trajectory, its ancestor's place in an earlier ensemble; None if it is the same.
Places: TypeAlias = NDArray[np.intp] | None


class Generation(NamedTuple):
    """A node's states, (n, M), and the places that lead into them or out of them."""

    states: Array
    places: Places


def _followed(places: Places, earlier: Places) -> Places:
    if places is None or earlier is None:
        return earlier if places is None else places
    return earlier[places]


class Genealogy(NamedTuple):
    """Each trajectory's ancestors at the nodes, at a cost per row that does not grow with the lag.

    It is a queue of two stacks, which meet at a pivot. A `settled` node has the places in it of
    the pivot's trajectories, and a `recent` node has those of its own parents.
    """

    settled: tuple[Generation, ...]
    recent: tuple[Generation, ...]
    to_pivot: Places

    @staticmethod
    def saved_name() -> str:
        """Return what saved states call this kind of window."""
        return "ancestry"

    @classmethod
    def of_present(cls, state: KeyedEnsemble) -> Genealogy:
        """Return the window whose one node is the present."""
        return cls((Generation(state.ensemble.states.T, None),), (), None)

    def moved(self, lineage: Lineage, adds_node: bool, n_dropped: int) -> Genealogy:
        """Return the window one row later."""
        window = self._replace(to_pivot=_followed(lineage.parents, self.to_pivot))
        if adds_node:
            states = lineage.after.ensemble.states.T
            n_nodes = len(self.settled) + len(self.recent) + 1
            require_memory(
                n_nodes * (states.size + 3 * states.shape[1]),
                f"Keeping the ancestors at {n_nodes:,} measurements",
                "Lower the lag or n_trajectories.",
            )
            window = window._replace(recent=(*self.recent, Generation(states, lineage.parents)))
        if n_dropped + 1 >= len(self.settled) and window.recent:
            window = window._resettled()
        return window._replace(settled=window.settled[n_dropped:])

    def read(self, first: int, last: int) -> Iterator[Generation]:
        """Yield some nodes, each with the places in it of the present trajectories."""
        window = self._resettled() if last > len(self.settled) else self
        for states, places in window.settled[first:last]:
            yield Generation(states, _followed(window.to_pivot, places))

    def to_arrays(self) -> dict[str, Any]:
        """Return the window as named arrays. Places that are None are left out."""
        arrays = {
            "counts": np.array([len(self.settled), len(self.recent)]),
            "to_pivot": self.to_pivot,
        }
        for k, (states, places) in enumerate([*self.settled, *self.recent]):
            arrays |= {f"states_{k}": states, f"places_{k}": places}
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Genealogy:
        """Return the window that gave the arrays."""
        n_settled, n_recent = arrays["counts"]
        nodes = tuple(
            Generation(arrays[f"states_{k}"], arrays.get(f"places_{k}"))
            for k in range(n_settled + n_recent)
        )
        return cls(nodes[:n_settled], nodes[n_settled:], arrays.get("to_pivot"))

    def _resettled(self) -> Genealogy:
        """Return the same window with its pivot at the present."""
        places: Places = None
        newest_first = []
        for states, parents in reversed(self.recent):
            newest_first.append(Generation(states, places))
            places = _followed(places, parents)
        older = [Generation(states, _followed(self.to_pivot, own)) for states, own in self.settled]
        return Genealogy((*older, *reversed(newest_first)), (), None)
