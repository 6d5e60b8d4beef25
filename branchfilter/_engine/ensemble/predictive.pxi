# Each measurement's predictive distribution: its mean and sd, and the probability integral
# transform (PIT) of what was measured. They come from a sample of the trajectories, one from
# each of some equal strata, since all of them would add an eighth to the time of a row.

cdef enum:
    CHUNK = 256  # the lanes of a tape, and the most that the PIT takes
    FEWEST_SAMPLED = 64
    # The sample has one trajectory for so many of the row's trajectory steps, and then costs
    # about a fiftieth of the row. Sorting for SQMC costs about as much as three steps.
    STEPS_FOR_ONE = 64
    STEPS_IN_SORT = 3
    MOST_SAMPLED = 16384


@cython.final
cdef class PredictiveSample:
    cdef Workspace workspace
    cdef Runner reading  # see `TapeSource.predictive`; None if the sensor has none
    cdef Runner below  # the probability of a lower measurement; None if that is not known
    cdef Scratch place_memory, row_memory, weight_memory
    cdef Index* places  # in the ensemble, in order
    cdef double* rows  # chunk by chunk, and then a spare chunk
    cdef double* log_weights
    cdef double* outputs
    cdef double* sums  # for each output: an origin, and two weighted sums about it
    cdef const int* angles
    cdef Py_ssize_t size
    cdef double density
    cdef int count, n_rows, m, n_angles
    cdef bint is_loaded, takes_all, sorts

    def __init__(self, Workspace workspace, bint sorts):
        self.workspace, self.sorts = workspace, sorts
        self.place_memory, self.row_memory, self.weight_memory = Scratch(), Scratch(), Scratch()

    cdef load(self, plan):
        """Take the tapes. That waits until a run asks for moments."""
        cdef Arena arena = self.workspace.arena
        if (program := plan.predictive()) is not None:
            self.m, self.n_rows = plan.n_measured, len(program.rows)
            self.angles = arena.integers(plan.measured_angles)
            self.n_angles = len(plan.measured_angles)
            self.outputs = arena.doubles(program.n_outputs * CHUNK)
            self.sums = arena.doubles(3 * program.n_outputs)
            if plan.has_pit:
                self.below = Runner(plan.record.checked(plan.probability_below()), CHUNK)
            self.reading = Runner(plan.record.checked(program), CHUNK)
        self.is_loaded = True

    cdef int begin(self, Py_ssize_t size, int steps, int fewest=0) except -1 nogil:
        """Choose the sample, for a row of so many steps."""
        cdef int work = 1
        while 2 * work <= min(steps + self.sorts * STEPS_IN_SORT, STEPS_FOR_ONE):
            work *= 2  # so that the places seldom change
        fewest = <int>max(fewest, FEWEST_SAMPLED, min(size // 16, CHUNK))
        cdef Py_ssize_t wanted = size if self.takes_all else size * work // STEPS_FOR_ONE
        cdef int count = <int>min(size, max(wanted, fewest), MOST_SAMPLED)
        if size == self.size and count == self.count:
            return 0
        self.size = 0
        self.places = self.place_memory.indices(count)
        cdef Py_ssize_t words = <Py_ssize_t>(count // CHUNK + 2) * CHUNK * self.n_rows
        self.rows = <double*>self.row_memory.words(words + 8)
        self.rows += -<uintptr_t>self.rows % 64 // sizeof(double)  # to a cache line, as in a block
        memset(self.rows, 0, words * sizeof(double))
        self.log_weights = <double*>self.weight_memory.words(2 * count + 4 * CHUNK)
        stratified(self.places, count, size)
        self.size, self.count, self.density = size, count, <double>count / size
        return 0

    cdef void take(self, const Block* block, Py_ssize_t first, Py_ssize_t stride,
                   const double* log_weights) noexcept nogil:
        """Copy those of a block's lanes that belong to the sample, before they are weighed."""
        cdef int i, count, start = self._count_before(first)
        cdef int end = self._count_before(first + block.count)
        cdef Index[CHUNK] lanes
        while start < end:
            count = min(end - start, CHUNK - start % CHUNK)
            for i in range(count):
                lanes[i] = self.places[start + i] - <Index>first
            pick_values(count, self.log_weights + start, log_weights, lanes)
            for i in range(self.n_rows):
                pick_values(count, self.at(start, i), block.rows + i * stride, lanes)
            start += count

    cdef inline double* at(self, int k, int row) noexcept nogil:
        """Return where one row of the sample's kth trajectory is kept."""
        return self.rows + (<Py_ssize_t>(k // CHUNK) * self.n_rows + row) * CHUNK + k % CHUNK

    cdef inline int _count_before(self, Py_ssize_t place) noexcept nogil:
        cdef int k = max(<int>(place * self.density) - 1, 0)
        while k < self.count and self.places[k] < place:
            k += 1
        return k

    cdef int finish(self, double t, const double* row, double* predicted) except -1 nogil:
        """Write each component's mean, then its sd, then its PIT."""
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef double* weights = self.log_weights + self.count + CHUNK
        kernels.weights(self.count, weights, self.log_weights,
                        kernels.greatest(self.count, self.log_weights), NULL)
        self.reading.share(0, t, row[LENGTH], row + SHARED)
        self._write_moments(self._sum_readings(weights), predicted, predicted + self.m)
        if self.below is not None and row[MEASURED]:
            self.below.share(0, t, row[LENGTH], row + SHARED)
            self._write_pit(weights, predicted + 2 * self.m)
        return 0

    cdef double _sum_readings(self, const double* weights) except -1 nogil:
        """Fill in `sums`, and return the total weight."""
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef int j, count, first = 0
        cdef double total = 0
        cdef double[4] found
        cdef double* sums
        cdef bf_stream stream
        if self.reading.n_draws:
            kernels.seed(&stream, self.workspace.key, self.workspace.n_passes, <uint64_t>-2)
        while first < self.count:
            count = min(CHUNK, self.count - first)
            self.reading.run(0, 0, self.at(first, 0), self.outputs, count, &stream)
            for j in range(self.reading.n_outputs):
                sums = self.sums + 3 * j
                if first == 0:
                    sums[0], sums[1], sums[2] = self.outputs[j * CHUNK], 0, 0
                kernels.four_sums(count, weights + first, self.outputs + j * CHUNK, sums[0], found)
                sums[1] += found[2]
                sums[2] += found[3]
            total += found[0]
            first += count
        return total if total > 0 else NAN

    cdef void _write_moments(self, double total, double* mean, double* std) noexcept nogil:
        cdef int j, k, m = self.m
        cdef double shift, cosine
        cdef double* sums
        for j in range(self.reading.n_outputs):
            sums = self.sums + 3 * j
            shift = sums[1] / total
            sums[0], sums[1] = sums[0] + shift, fabs(sums[2] / total - shift * shift)
        for k in range(self.n_angles):  # as a wrapped normal, which is at most uniform
            sums, cosine = self.sums + 3 * self.angles[k], self.sums[3 * (2 * m + k)]
            sums[1] = min(fabs(log(sums[0] * sums[0] + cosine * cosine)), M_PI * M_PI / 3)
            sums[0] = atan2(sums[0], cosine)
        for j in range(m):
            mean[j], std[j] = self.sums[3 * j], sqrt(self.sums[3 * j + 1] + self.sums[3 * (m + j)])

    cdef int _write_pit(self, double* weights, double* pit) except -1 nogil:
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef int i, j, count = min(self.count, CHUNK)
        cdef int first = 0 if self.count == count else (self.count // CHUNK + 1) * CHUNK
        cdef Index[CHUNK] lanes
        if first:
            stratified(lanes, count, self.count)
            for j in range(count):
                weights[j] = weights[lanes[j]]
                for i in range(self.n_rows):
                    self.at(first + j, i)[0] = self.at(lanes[j], i)[0]
        self.below.run(0, 0, self.at(first, 0), self.outputs, count, NULL)
        cdef double total = kernels.sum(count, weights)
        cdef double least = 0.5 / (1 + total * total / kernels.dot(count, weights, weights))
        for j in range(self.m):
            pit[j] = kernels.dot(count, weights, self.outputs + j * CHUNK) / total
            # So small a sample cannot tell how far into a tail a measurement lies.
            if pit[j] < least or pit[j] > 1 - least:
                pit[j] = least if pit[j] < least else 1 - least
        return 0


cdef void stratified(Index* places, int count, Py_ssize_t size) noexcept nogil:
    """List a place in each of `count` equal parts of those below `size`."""
    cdef double width = <double>size / count
    cdef int k
    # Not evenly spaced: that would pick the same corner of the Sobol points each time.
    for k in range(count):
        places[k] = <Index>((k + hashed_index(k, 65536) / 65536.) * width)
