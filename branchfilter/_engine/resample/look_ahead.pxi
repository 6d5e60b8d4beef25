# The look-ahead of an auxiliary particle filter (Pitt and Shephard, 1999).

@cython.final
cdef class LookAhead(Pass):
    """Scores each trajectory by the coming measurement before it moves, to resample by."""

    cdef Runner runner
    cdef Scratch memory
    cdef const Cloud* cloud
    cdef double* scores
    cdef double* tilted  # the log-weights plus the scores

    def __init__(self, Workspace workspace, program):
        self.runner, self.memory = workspace.runner(program), Scratch()

    cdef int look(self, const Cloud* cloud) except -1 nogil:
        self.cloud = cloud
        self.scores = <double*>self.memory.words(2 * cloud.size)
        self.tilted = self.scores + cloud.size
        return self.run(cloud.size, cloud.size, self.runner.calls_python, True)

    cdef void raise_to(self, double floor) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.cloud.size):
            self.scores[k] = max(self.scores[k], floor)
            self.tilted[k] = self.cloud.log_weights[k] - self.cloud.peak + self.scores[k]

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef double least, greatest
        load_lanes(block.rows, self.stride, self.record.size, block.count, self.cloud, NULL, first)
        if not run_checked(self.runner, 0, block, NULL, find_fault):
            return False
        memcpy(self.scores + first, block.spare, block.count * sizeof(double))
        self.kernels.reweigh(block.count, self.tilted + first, self.cloud.log_weights + first,
                             self.cloud.peak, block.spare, &least, &greatest)
        return True
