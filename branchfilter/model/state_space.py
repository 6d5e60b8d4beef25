"""The shape of the state: its components' names, which are angles or accumulators, and limits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, abridged, is_number, list_of_names


class StateSpace(NamedTuple):
    """A model's checked `state_names`, `angles`, `limits` and `accumulators`, by position."""

    names: list[Any]
    angles: tuple[int, ...]
    limits: dict[int, tuple[float, float]]  # an open end is infinite
    accumulators: tuple[int, ...] = ()

    @classmethod
    def of(cls, n: int, names: Any, angles: Any, limits: Any, accumulators: Any = ()) -> StateSpace:
        """Return the space of a state with n components."""
        names = (
            [f"x{i}" for i in range(n)] if names is None else list_of_names(names, "state_names")
        )
        if len(names) != n:
            raise ValueError(
                f"state_names has {len(names)} names, and `initial` gives the state {n} components."
            )
        if not isinstance(limits, Mapping | None):
            raise ValueError(
                f"limits must be a dict such as {{{names[0]!r}: (0, None)}}; got "
                f"{abridged(limits)}."
            )
        places = positions(angles, names, n, "angles", "state")
        ranges = {
            positions([key], names, n, "limits", "state")[0]: _checked_range(key, pair)
            for key, pair in (limits or {}).items()
        }
        ranges = {i: pair for i, pair in ranges.items() if pair != (-math.inf, math.inf)}
        if both := sorted(set(places) & set(ranges)):
            raise ValueError(
                f"{names[both[0]]!r} is in both angles and limits. An angle goes round the whole "
                "circle; one that stays within limits needs only those."
            )
        restarting = sorted(set(positions(accumulators, names, n, "accumulators", "state")))
        for i in restarting:
            if i in ranges and not ranges[i][0] <= 0 <= ranges[i][1]:
                raise ValueError(
                    f"{names[i]!r} restarts from 0, as one of the accumulators, which is outside "
                    f"its limits {ranges[i]}. Change one of the two."
                )
        return cls(names, tuple(sorted(set(places))), ranges, tuple(restarting))

    def ends(self) -> tuple[Array, Array]:
        """Return the lowest and the highest value of each component, each (n,)."""
        pairs = [self.limits.get(i, (-math.inf, math.inf)) for i in range(len(self.names))]
        low, high = np.array(pairs).T
        return low, high


def positions(
    listed: Any, names: Sequence[Any] | None, size: int, argument: str, vector: str
) -> list[int]:
    """Return the positions of components of a `vector`, which are listed by name or position."""
    found = []
    for each in np.array(() if listed is None else listed, dtype=object).flat:
        if names is not None and each in names:
            found.append(list(names).index(each))
        elif (
            isinstance(each, Integral) and not isinstance(each, bool) and -size <= int(each) < size
        ):
            found.append(int(each) % size)
        else:
            by_name = "names" if names is None else f"one of {abridged(names)}"
            raise ValueError(
                f"{argument} lists {each!r}, which is no component of the {vector}. Use positions "
                f"from 0 to {size - 1}, or {by_name}."
            )
    return found


def wrap_angle(angle: Any) -> Any:
    """Return angles brought within ±π. Those that already are keep their bits."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def _checked_range(key: Any, pair: Any) -> tuple[float, float]:
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if is_pair and all(end is None or is_number(end) for end in pair):
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if low < high:
            return low, high
    raise ValueError(
        f"limits[{key!r}] must be (low, high) with low < high, either of them None; got "
        f"{abridged(pair)}."
    )
