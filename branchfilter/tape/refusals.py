"""The error that ends a trace. It is noted when it is made, so no `except` can hide it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._per_thread import PerThread

_noted: PerThread[list[TracingError] | None] = PerThread(None)


class TracingError(TypeError):
    """The function did something that a tape cannot hold. The message says what to change."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        if _noted.value is not None:
            _noted.value.append(self)


class SciPyError(TracingError):
    """The function handed a tracer to a part of SciPy that does not record it."""

    def __init__(self, name: str) -> None:
        cure = "write the formula with NumPy and scipy.special"
        if name == "scipy.special":
            name, cure = "a part of scipy.special that is no ufunc", "use np.logaddexp and the like"
        super().__init__(f"it calls {name}; {cure}")


def unlisted(what: str) -> TracingError:
    """Return the refusal of something that a tape has no operation for."""
    return TracingError(f"it {what}, which has no compiled form")


@contextmanager
def first_refusal_raised() -> Iterator[None]:
    """Raise the first refusal made in the block, whatever became of it there."""
    refusals: list[TracingError] = []
    try:
        with _noted.set_to(refusals):
            yield
    except Exception:
        if not refusals:
            raise
    if refusals:
        raise refusals[0]
