# One thread's block of trajectories, and the checks for values that are not finite.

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
    void* interruption  # an `Interruption` while the block is one of several on threads
    int thread
    int count
    bf_stream stream
    bf_ahead ahead


cdef allocate_block(Block* block, Arena arena, int n_rows, Py_ssize_t stride, int thread):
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


cdef bint rows_are_finite(const bf_kernels* kernels, const double* rows, int n_rows,
                          Py_ssize_t stride, int count) noexcept nogil:
    cdef int k
    for k in range(n_rows):
        if not kernels.all_finite(count, rows + k * stride):
            return False
    return True


cdef int first_bad_lane(const double* rows, int n_rows, Py_ssize_t stride,
                        int count) noexcept nogil:
    cdef int lane, k
    for lane in range(count):
        for k in range(n_rows):
            if not isfinite(rows[k * stride + lane]):
                return lane
    return -1


cdef int require_finite(Runner runner, int table, const Block* block,
                        int n_ignored=0) except -1 nogil:
    """Raise if the runner, just run from the block's rows into its spare, gave a bad value."""
    cdef int lane = first_bad_lane(block.spare, runner.n_outputs - n_ignored, runner.stride,
                                   block.count)
    return 0 if lane < 0 else report_lane(runner, table, block, lane)


cdef int report_lane(Runner runner, int table, const Block* block, int lane) except -1 with gil:
    values = runner.leaf_values(block.thread, table, block.rows, lane)
    raise NotFiniteError(runner.program, values)


cdef inline Py_ssize_t hashed_index(unsigned int k, Py_ssize_t size) noexcept nogil:
    """Return the kth of a sequence of places below `size` that has no period (Knuth's hash)."""
    return (k * 2654435761u) * <uint64_t>size >> 32
