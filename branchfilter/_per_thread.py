"""Values that hold within a block of code, and only in the thread that runs it."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

Value = TypeVar("Value")


class PerThread(threading.local, Generic[Value]):
    """Unlike a context variable, it is never inherited by a thread that starts in the block."""

    def __init__(self, default: Value) -> None:
        self.value = default

    @contextmanager
    def set_to(self, value: Value) -> Iterator[Value]:
        """Hold another value within a block."""
        before, self.value = self.value, value
        try:
            yield value
        finally:
            self.value = before
