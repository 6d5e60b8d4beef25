"""Vectors of expressions that hold only what is not zero, so that a diagonal costs its length."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any


class Sparse(Sequence[Any]):
    """A vector that reads like a list. `entries` has those that are not zero, in order of place."""

    __slots__ = ("entries", "size")

    def __init__(self, size: int, entries: Iterable[tuple[int, Any]] = ()) -> None:
        self.size = size
        self.entries = {place: entry for place, entry in entries if entry != 0}

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Any]:
        full = [0.0] * self.size
        for place, entry in self.entries.items():
            full[place] = entry
        return iter(full)

    def __getitem__(self, index: Any) -> Any:
        found = range(self.size)[index]
        if isinstance(found, range):
            return [self.entries.get(place, 0.0) for place in found]
        return self.entries.get(found, 0.0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return repr(list(self))


def nonzero(vector: Sequence[Any]) -> dict[int, Any]:
    """Return the entries of any vector that are not zero, by their places. Do not change them."""
    if type(vector) is Sparse:
        return vector.entries
    return {place: entry for place, entry in enumerate(vector) if entry != 0}


def mapped(function: Callable[[Any], Any], vector: Sequence[Any]) -> Sparse:
    """Return the vector with a function applied to all but its zeros."""
    return Sparse(len(vector), ((k, function(entry)) for k, entry in nonzero(vector).items()))


def paired(function: Callable[[Any, Any], Any], a: Sequence[Any], b: Sequence[Any]) -> Sparse:
    """Return a function of two vectors' entries, and zero where both are zero."""
    left, right = nonzero(a), nonzero(b)
    places = sorted({*left, *right})
    return Sparse(len(a), ((k, function(left.get(k, 0.0), right.get(k, 0.0))) for k in places))
