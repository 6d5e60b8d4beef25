# One thread's block of trajectories, and the inline routines that fill it.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from branchfilter._engine.ensemble.storage cimport Cloud, Index, row_of
from branchfilter._kernels.kernels cimport BF_ROWS_AHEAD, bf_ahead, bf_stream
from branchfilter._kernels.runner cimport Arena

cdef enum:
    CACHED_WORDS = 1 << 15  # an ensemble of no more stays in a core's own cache


cdef struct Block:
    # Runners read `rows` and write `spare`.
    double* rows
    double* spare
    double* weights
    double* products  # working memory for the co-moments
    double* trail  # if set, receives the states after each step, in rows `trail_stride` apart
    Py_ssize_t trail_stride
    Py_ssize_t index  # the block's place among the blocks
    Py_ssize_t first  # and in the ensemble
    void* workspace  # set while the block is one of several on threads
    int thread
    int count
    bf_stream stream
    bf_ahead ahead


cdef inline allocate_block(Block* block, Arena arena, int n_rows, Py_ssize_t stride, int thread):
    block.rows = arena.doubles(n_rows * stride)
    block.spare = arena.doubles(n_rows * stride)
    block.weights = arena.doubles(stride)
    block.thread = thread


cdef inline void pick_values(int count, void* out, const void* values,
                             const Index* places) noexcept nogil:
    """Copy the listed values, each of eight bytes."""
    cdef Py_ssize_t k
    for k in range(count):
        memcpy(<uint64_t*>out + k, <const uint64_t*>values + places[k], 8)


cdef inline void load_lanes(double* rows, Py_ssize_t stride, int n_rows, int count,
                            const Cloud* cloud, const Index* places,
                            Py_ssize_t first) noexcept nogil:
    """Copy the leading rows of the trajectories from `first` on, in the cloud or in a list."""
    cdef int i
    for i in range(n_rows):
        if places == NULL:
            memcpy(rows + i * stride, row_of(cloud, i) + first, count * sizeof(double))
        else:
            pick_values(count, rows + i * stride, row_of(cloud, i), places + first)


cdef inline Py_ssize_t hashed_index(unsigned int k, Py_ssize_t size) noexcept nogil:
    """Return the kth of a sequence of places below `size` that has no period (Knuth's hash)."""
    return (k * 2654435761u) * <uint64_t>size >> 32


cdef inline void fetch_nothing(bf_ahead* ahead) noexcept nogil:
    ahead.n_rows = 0
    ahead.next = ahead.end = NULL


cdef inline void fetch_rows(bf_ahead* ahead, const double* first_row, int n_rows,
                            Py_ssize_t stride, Py_ssize_t count) noexcept nogil:
    """Ask the kernels to fetch some rows' first values while they work. The last come first."""
    cdef int i
    ahead.length = count * sizeof(double)
    for i in range(min(n_rows, BF_ROWS_AHEAD - ahead.n_rows)):
        ahead.rows[ahead.n_rows] = <const char*>(first_row + i * stride)
        ahead.n_rows += 1
