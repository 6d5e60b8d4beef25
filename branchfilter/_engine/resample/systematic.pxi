# Systematic resampling. Each parent marks the place of its first child, and the rest are filled in
# from those, so no branch of the code is mispredicted.

@cython.final
cdef class SystematicResampler(Resampler):
    """A trajectory of weight w gets either floor(M w) or ceil(M w) offspring, M in all."""

    cdef Scratch weight_memory, block_memory
    cdef const Cloud* cloud
    cdef Index* ancestors
    cdef double* weights
    cdef double* positions  # where each block's offspring start
    cdef double* childless
    cdef double scale
    cdef bint is_weighing

    def __init__(self, Workspace workspace):
        self.weight_memory, self.block_memory = Scratch(), Scratch()

    cdef double weigh(self, const Cloud* cloud) except -1 nogil:
        """Fill in `weights`, and return their sum."""
        cdef Py_ssize_t index, n_blocks = self.count_blocks(cloud.size)
        cdef double total = 0
        self.cloud = cloud
        self.weights = <double*>self.weight_memory.words(cloud.size)
        self.positions = <double*>self.block_memory.words(2 * n_blocks + 1)
        self.childless = self.positions + n_blocks + 1
        self.is_weighing = True
        self.run(cloud.size // 4, cloud.size, False, True)
        for index in range(n_blocks):
            total += self.positions[index + 1]
        return total

    cdef double pick(self, Scratch memory, const Cloud* cloud) except -1 nogil:
        cdef Index* ancestors = memory.indices(cloud.size)
        cdef Py_ssize_t index, n_blocks = self.count_blocks(cloud.size)
        cdef double childless = 0
        self.scale = cloud.size / self.weigh(cloud)
        self.positions[0] = self.workspace.draw_uniform()
        for index in range(n_blocks):
            self.positions[index + 1] *= self.scale
            self.positions[index + 1] += self.positions[index]
        self.ancestors = ancestors
        self.is_weighing = False
        self.run(cloud.size // 4, cloud.size, False, True)
        for index in range(n_blocks):
            childless += self.childless[index]
        # Rounding may leave the very last place open.
        for index in range(<Py_ssize_t>self.positions[n_blocks], cloud.size):
            ancestors[index] = ancestors[index - 1] if index else 0
        return childless

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef Py_ssize_t index = block.index
        cdef double* weights = self.weights + first
        if self.is_weighing:
            self.kernels.weights(block.count, weights, self.cloud.log_weights + first,
                                 self.cloud.peak, NULL)
            self.positions[index + 1] = self.kernels.sum(block.count, weights)
            return True
        cdef double position = self.positions[index], scale = self.scale
        cdef Py_ssize_t start = min(<Py_ssize_t>position, self.size), born = start
        cdef Py_ssize_t end = min(<Py_ssize_t>self.positions[index + 1], self.size)
        cdef Index* ancestors = self.ancestors
        cdef int lane = 0, count = block.count
        memset(ancestors + start, -1, (end - start) * sizeof(Index))
        # A childless parent's mark is overwritten by the next parent's.
        while born < end and lane < count:
            ancestors[born] = <Index>(first + lane)
            position += weights[lane] * scale
            born = <Py_ssize_t>position
            lane += 1
        if born < end:  # by rounding, and no parent came to overwrite the mark
            ancestors[born] = -1
        self.childless[index] = count - self.kernels.repeat_marks(end - start, ancestors + start)
        return True
