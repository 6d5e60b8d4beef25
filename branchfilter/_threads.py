"""Threads and forks: load the engine's OpenMP, count its threads, and keep locks usable."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import joblib
from threadpoolctl import threadpool_info

from ._checks import positive_integer

_BINDING_SETTINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC, among the flags in /proc/self/stat


def _runtime_name() -> str:
    """Return the name by which the engine asks for OpenMP. A wheel's own copy has another."""
    bundled = Path(__file__).parent.with_suffix(".libs").glob("libgomp*")
    return next((path.name for path in bundled), "libgomp.so.1")


def _may_have_lost_threads() -> bool:
    """Return whether this is a forked child that already has the runtime our engine will use."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        if not hasattr(ctypes.CDLL(None), "GOMP_parallel"):
            ctypes.CDLL(_runtime_name(), os.RTLD_NOLOAD)  # raises unless it is loaded
    except (OSError, IndexError, ValueError):
        return False
    return True


def _places() -> set[int]:
    """Return the cores among which the loaded OpenMP runtimes bind their threads."""
    cores: set[int] = set()
    for library in threadpool_info():
        runtime = ctypes.CDLL(library["filepath"])
        if library["user_api"] == "openmp" and hasattr(runtime, "omp_get_num_places"):
            for place in range(runtime.omp_get_num_places()):
                numbers = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, numbers)
                cores.update(numbers)
    return cores


@contextlib.contextmanager
def _unbound() -> Iterator[None]:
    """Give this thread back, for a while, the cores that it had before OpenMP bound it.

    A runtime that is told to bind ties the thread that loads it to one core. scikit-learn brings
    its own, so ours and joblib would take that core for all there is.
    """
    if not (hasattr(os, "sched_setaffinity") and any(map(os.environ.get, _BINDING_SETTINGS))):
        yield
        return
    bound = os.sched_getaffinity(0)
    os.sched_setaffinity(0, bound | _places())
    try:
        yield
    finally:
        os.sched_setaffinity(0, bound)


# GNU OpenMP waits for ever on its threads in a forked child, where they no longer exist.
_was_forked = _may_have_lost_threads()
with _unbound():
    from ._engine.ensemble.passes import forbid_threads, openmp_threads

    openmp_threads()  # LLVM's runtime notes the cores at its first call, not as it is loaded
if _was_forked:
    forbid_threads()

#: A fork waits for this lock, so a child sees all or none of a brief change that is made under it.
between_forks = threading.RLock()
_locks: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()


class ForkSafeLock:
    """Holds a re-entrant `lock`. A forked child gets a free one, as it has no other threads."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        with between_forks:
            _locks.add(self)


def _after_fork_in_child() -> None:
    forbid_threads()
    for each in _locks:
        each.lock = threading.RLock()
    between_forks.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=between_forks.acquire,
        after_in_parent=between_forks.release,
        after_in_child=_after_fork_in_child,
    )

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """As from Python 3.12 on: with no lock, which a forked child might wait on for ever."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


@functools.cache
def _usable_cores() -> int:
    with _unbound():
        return int(joblib.cpu_count())


def default_threads() -> int:
    """Return how many threads a call would use now, if `n_threads` is not set."""
    return max(min(openmp_threads(), _usable_cores()), 1)


def thread_allowance(n_threads: Any) -> tuple[int, bool]:
    """Return the most threads to use, and whether OpenMP's limit at each call holds too.

    threadpoolctl and joblib's workers lower that limit.
    """
    if n_threads is None or n_threads == -1:
        return _usable_cores() if openmp_threads() else 1, True
    wanted = positive_integer(n_threads, "n_threads, unless it is None,")
    return min(wanted, max(_usable_cores(), 2)) if openmp_threads() else 1, False
