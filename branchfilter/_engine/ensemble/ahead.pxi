# Asking for the next block's memory, which the kernels then fetch while they work on this one.

cdef enum:
    CACHED_WORDS = 1 << 15  # an ensemble of no more stays in a core's own cache


cdef void fetch_nothing(bf_ahead* ahead) noexcept nogil:
    ahead.n_rows = 0
    ahead.next = ahead.end = NULL


cdef void fetch_rows(bf_ahead* ahead, const double* first_row, int n_rows, Py_ssize_t stride,
                     Py_ssize_t count) noexcept nogil:
    """Add the first `count` values of some rows to the list. The last one added comes first."""
    cdef int i
    ahead.length = count * sizeof(double)
    for i in range(min(n_rows, BF_ROWS_AHEAD - ahead.n_rows)):
        ahead.rows[ahead.n_rows] = <const char*>(first_row + i * stride)
        ahead.n_rows += 1
