"""Notice where a write in place means one thing for a number and another for an array.

On whole arrays, a trajectory's number is an array of lanes, often a view of ``x``. So ``a -= 1``
also changes ``x`` and every other name for ``a``, and ``x[0] = 1`` changes an earlier ``x[0]``.
That is harmless unless the function goes on to read what a number would have kept.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from .refusals import TracingError

ALIASED = (
    "on whole arrays an assignment in place could also change a value that it reads later; "
    "write a = a - b for a -= b, and assign to a copy of x"
)


class _Write(NamedTuple):
    order: int
    region: Any  # a view, which also keeps the memory from being used again
    is_of_number: bool


class Writes:
    """The writes of one trial call. `count` serves as the clock by which arrays are dated."""

    def __init__(self) -> None:
        self.count = 0
        self._by_owner: dict[int, dict[Any, _Write]] = defaultdict(dict)

    def note(self, region: Any, is_of_number: bool) -> None:
        """Record a write. It supersedes one to the same elements, as in ``x[0] += 1``."""
        self.count += 1
        place = region.ctypes.data, region.shape, region.strides
        self._by_owner[_owner(region)][place] = _Write(self.count, region, is_of_number)

    def check(self, region: Any, is_number: bool, since: int) -> None:
        """Refuse to read elements that changed after `since`, if a number was involved."""
        for write in self._by_owner.get(_owner(region), {}).values():
            is_suspect = write.order > since and (is_number or write.is_of_number)
            if is_suspect and np.shares_memory(write.region, region):
                raise TracingError(ALIASED)


def _owner(array: Any) -> int:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return id(array)
