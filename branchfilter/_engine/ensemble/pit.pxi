# The probability integral transform (PIT): where each measurement falls in the distribution that
# the ensemble predicted for it. A small sample of the trajectories is enough.

cdef enum:
    PIT_SAMPLE_SIZE = 256


@cython.final
cdef class PitSample:
    cdef Program program  # gives the probability of a lower measurement, for each component
    cdef double* rows
    cdef double* outputs
    cdef double* log_weights
    cdef double* weights
    cdef Index[PIT_SAMPLE_SIZE] places  # in the ensemble, in order
    cdef Py_ssize_t size
    cdef unsigned int spacing
    cdef int count, n_rows

    cdef load(self, listing):
        """Take the tape. That waits until a run asks for the transform."""
        self.program = Program(listing, PIT_SAMPLE_SIZE)
        self.n_rows = len(listing.rows)
        self.rows = self.program.arena.doubles(self.n_rows * PIT_SAMPLE_SIZE)
        self.outputs = self.program.arena.doubles(self.program.n_outputs * PIT_SAMPLE_SIZE)
        self.log_weights = self.program.arena.doubles(PIT_SAMPLE_SIZE)
        self.weights = self.program.arena.doubles(PIT_SAMPLE_SIZE)

    cdef void begin(self, Py_ssize_t size, bint takes_all=False) noexcept nogil:
        cdef int k, count = <int>min(size, size if takes_all else max(size // 16, 64),
                                     PIT_SAMPLE_SIZE)
        if size == self.size and count == self.count:
            return
        self.size, self.count, self.spacing = size, count, <unsigned int>(size // count)
        # Not evenly spaced: that would pick the same corner of the Sobol points each time.
        for k in range(count):
            self.places[k] = <Index>(k * self.spacing + hashed_index(k, self.spacing))

    cdef void take(self, const Block* block, Py_ssize_t first, Py_ssize_t stride,
                   const double* log_weights) noexcept nogil:
        """Copy those of a block's lanes that belong to the sample, before they are weighed."""
        cdef int i, start = self._count_before(first)
        cdef int count = self._count_before(first + block.count) - start
        cdef Index[PIT_SAMPLE_SIZE] lanes
        for i in range(count):
            lanes[i] = self.places[start + i] - <Index>first
        pick_values(count, self.log_weights + start, log_weights, lanes)
        for i in range(self.n_rows):
            pick_values(count, self.rows + i * PIT_SAMPLE_SIZE + start, block.rows + i * stride,
                        lanes)

    cdef inline int _count_before(self, Py_ssize_t place) noexcept nogil:
        cdef int k = <unsigned int>place // self.spacing
        return self.count if k >= self.count else k + (self.places[k] < place)

    cdef int finish(self, double t, const double* row, double* pit) except -1 nogil:
        cdef const bf_kernels* kernels = self.program.kernels
        cdef int j
        self.program.share(0, t, row[LENGTH], row + SHARED)
        self.program.run(0, 0, self.rows, self.outputs, self.count, NULL)
        kernels.weights(self.count, self.weights, self.log_weights,
                        kernels.greatest(self.count, self.log_weights), NULL)
        cdef double total = kernels.sum(self.count, self.weights)
        cdef double least = 0.5 / (
            1 + total * total / kernels.dot(self.count, self.weights, self.weights)
        )
        for j in range(self.program.n_outputs):
            pit[j] = kernels.dot(self.count, self.weights, self.outputs + j * PIT_SAMPLE_SIZE)
            pit[j] /= total
            # So small a sample cannot tell how far into a tail a measurement lies.
            if pit[j] < least or pit[j] > 1 - least:
                pit[j] = least if pit[j] < least else 1 - least
        return 0
