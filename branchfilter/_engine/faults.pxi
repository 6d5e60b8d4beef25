# Values that are not finite. A block that has any is run again with `find_fault`, which raises.

cdef int run_checked(Runner runner, int table, Block* block, bf_stream* stream,
                     bint find_fault) except -1 nogil:
    """Run a tape from the block's rows into its spare. Return whether all that is finite."""
    runner.run(block.thread, table, block.rows, block.spare, block.count, stream)
    if find_fault:
        require_finite(runner, table, block, 0)
    return rows_are_finite(runner, block.spare, runner.n_outputs, block.count)


cdef bint rows_are_finite(Runner runner, const double* rows, int n_rows, int count) noexcept nogil:
    cdef int k
    for k in range(n_rows):
        if not runner.kernels.all_finite(count, rows + k * runner.stride):
            return False
    return True


cdef int require_finite(Runner runner, int table, const Block* block,
                        int n_ignored) except -1 nogil:
    """Raise if the runner, just run from the block's rows into its spare, gave a bad value."""
    cdef int lane
    for lane in range(block.count):
        if not rows_are_finite(runner, block.spare + lane, runner.n_outputs - n_ignored, 1):
            report_lane(runner, table, block, lane)
    return 0


cdef int report_lane(Runner runner, int table, const Block* block, int lane) except -1 with gil:
    values = runner.leaf_values(block.thread, table, block.rows, lane)
    raise NotFiniteError(runner.program, values)
