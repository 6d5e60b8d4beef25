cimport cython

ctypedef int Index  # a place in an ensemble; short, since lists of them are much of the traffic

cdef enum:
    MOST_TRAJECTORIES = 2000000000  # an `Index` holds that, with room to spare


cdef struct Record:
    # Places in a `layout.RecordLayout`.
    int size
    int elapsed, step_length
    int log_ratio, is_unguided


cdef struct Cloud:
    double* data  # row i of the records starts at data + i * capacity
    double* log_weights
    Py_ssize_t capacity
    Py_ssize_t size
    int buffer
    double peak
    double least  # log-weight; known only after a sweep
    double total
    double ess
    bint has_dead
    bint is_unweighted  # all log-weights are zero
    const double* summaries  # the last sweep's, one for each block


cdef enum:
    CALLERS_BUFFER = -1
    N_BUFFERS = 2


@cython.final
cdef class Storage:
    cdef int n_rows
    cdef double headroom  # the share to add to a new buffer, for an ensemble that may grow
    cdef list pool
    cdef list held
    cdef double* data[N_BUFFERS]
    cdef Py_ssize_t capacity[N_BUFFERS]

    cdef int claim(self, Cloud* cloud, int buffer, Py_ssize_t size) except -1 nogil
    cdef int _take(self, int buffer, Py_ssize_t size) except -1 with gil
    cdef release(self)


@cython.final
cdef class Scratch:
    cdef object array
    cdef void* data
    cdef Py_ssize_t size

    cdef void* words(self, Py_ssize_t size) except NULL nogil
    cdef Index* indices(self, Py_ssize_t size) except NULL nogil
    cdef void* extend(self, Py_ssize_t size) except NULL nogil
    cdef hand_over(self)
    cdef void* _grow(self, Py_ssize_t size, Py_ssize_t n_kept) except NULL with gil


cdef require_indices(Py_ssize_t size)


cdef inline double* row_of(const Cloud* cloud, int row) noexcept nogil:
    return cloud.data + row * cloud.capacity
