"""A model's numbers, kept apart from its formulas so that a tape can serve other values too.

A multiple of a half, or a value that is not finite, can change a tape's form: a zero drops a term,
and an exponent of 2 makes a product. Those stay plain floats. Every other number is a `Constant`,
which remembers how it was computed from the numbers that the model gave.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: A bigger function or model keeps its numbers in its tapes, and those are not kept for others.
MOST_NODES = 2000


def shapes_tapes(value: float) -> bool:
    """Return whether a tape's form may depend on this very value."""
    return not math.isfinite(value) or value % 0.5 == 0


@dataclass(eq=False, slots=True)
class Constant:
    """A number that was given, as the one at `place`, or else is a function of others."""

    value: float
    place: int = -1
    function: Callable[..., Any] | None = None
    operands: Sequence[Constant | float] = ()
    is_pinned: bool = False  # whether a tape holds the value itself


class Constants:
    """Those of one graph, each after its operands."""

    def __init__(self) -> None:
        self.given: list[float] = []
        self._all: dict[Hashable, Constant] = {}

    def of(self, value: float) -> Constant:
        """Return a number that the model gave. Equal ones are the same."""
        if value not in self._all:
            self._all[value] = Constant(value, len(self.given))
            self.given.append(value)
        return self._all[value]

    def computed(
        self, function: Callable[..., Any], operands: Sequence[Constant | float]
    ) -> Constant:
        """Return the result of a function."""
        key = (function, *[e.hex() if isinstance(e, float) else e for e in operands])
        if (found := self._all.get(key)) is None:
            with np.errstate(all="ignore"):
                value = float(function(*[getattr(e, "value", e) for e in operands]))
            made = Constant(value, -1, function, operands, shapes_tapes(value))
            found = self._all.setdefault(key, made)
        return found

    def for_others(self, given: Sequence[float]) -> dict[Any, float] | None:
        """Return the values for other given numbers, unless those would lead to other tapes."""
        values: dict[Any, float] = {}
        with np.errstate(all="ignore"):
            for each in list(self._all.values()):
                if each.function is None:
                    value = given[each.place]
                else:
                    value = float(each.function(*[values.get(e, e) for e in each.operands]))
                if value.hex() != each.value.hex() and (each.is_pinned or shapes_tapes(value)):
                    return None
                values[each] = value
        return values
