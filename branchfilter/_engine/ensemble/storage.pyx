"""Where an ensemble, or particle cloud, lives while the engine works on it."""

from cpython.list cimport PyList_GET_ITEM
from cpython.ref cimport _Py_REFCNT
from libc.stdint cimport uintptr_t
from libc.string cimport memcpy

from branchfilter._engine.common cimport address_of

import numpy as np


cdef class Storage:
    """Work buffers that are used again once nobody else refers to them.

    The caller's ensemble is only ever read, so a run that fails has changed nothing.
    """

    def __init__(self, int record_size):
        self.n_rows = record_size + 1
        self.pool = []
        self.release()

    cdef int claim(self, Cloud* cloud, int buffer, Py_ssize_t size) except -1 nogil:
        """Point `cloud` at a buffer with room for `size`. The contents are undefined."""
        if self.capacity[buffer] < size:
            self._take(buffer, size)
        cloud.data = self.data[buffer]
        cloud.capacity = self.capacity[buffer]
        cloud.log_weights = row_of(cloud, self.n_rows - 1)
        cloud.size = size
        cloud.buffer = buffer
        return 0

    cdef int _take(self, int buffer, Py_ssize_t size) except -1 with gil:
        cdef Py_ssize_t k
        require_indices(size)
        self.held[buffer] = None
        for k in reversed(range(len(self.pool))):
            if _Py_REFCNT(PyList_GET_ITEM(self.pool, k)) == 1:
                if len(self.pool[k]) >= words_for(self.n_rows, size):
                    memory = self.pool[k]
                    break
                del self.pool[k]
        else:
            memory = np.empty(words_for(self.n_rows, size + int(self.headroom * size)))
            # Room for the work buffers, the caller's ensemble and the one before that.
            self.pool = self.pool[max(len(self.pool) - N_BUFFERS - 1, 0):] + [memory]
        # Rows start on cache lines, so that no vector straddles two and no two threads share one.
        shape = self.n_rows, (<Py_ssize_t>len(memory) - 8) // self.n_rows
        self.held[buffer] = np.ndarray(shape, float, memory, -<uintptr_t>address_of(memory) % 64)
        self.data[buffer] = address_of(self.held[buffer])
        self.capacity[buffer] = self.held[buffer].shape[1]
        return 0

    cdef release(self):
        cdef int buffer
        self.held = [None] * N_BUFFERS
        for buffer in range(N_BUFFERS):
            self.capacity[buffer] = 0


cdef class Scratch:
    """Memory that grows on demand, by half at least, and is then kept."""

    cdef void* words(self, Py_ssize_t size) except NULL nogil:
        """Return room for `size` doubles. What was there may be lost."""
        return self.data if 0 < self.size >= size else self._grow(size, 0)

    cdef Index* indices(self, Py_ssize_t size) except NULL nogil:
        return <Index*>self.words(size // 2 + 1)

    cdef void* extend(self, Py_ssize_t size) except NULL nogil:
        """Do as `words` does, and keep what was there."""
        return self.data if 0 < self.size >= size else self._grow(size, self.size)

    cdef hand_over(self):
        """Return the array, and never write to it again."""
        array, self.array, self.data, self.size = self.array, None, NULL, 0
        return array

    cdef void* _grow(self, Py_ssize_t size, Py_ssize_t n_kept) except NULL with gil:
        array = np.empty(max(size, self.size + self.size // 2, 1))
        if n_kept:
            memcpy(address_of(array), self.data, n_kept * sizeof(double))
        self.array, self.data, self.size = array, address_of(array), len(array)
        return self.data


cdef inline Py_ssize_t words_for(int n_rows, Py_ssize_t size) noexcept:
    return n_rows * ((size + 7) // 8 * 8) + 8


cdef require_indices(Py_ssize_t size):
    if size > MOST_TRAJECTORIES:
        raise ValueError(
            f"An ensemble holds at most {MOST_TRAJECTORIES:,} trajectories, not {size:,}. "
            "Lower n_trajectories."
        )
