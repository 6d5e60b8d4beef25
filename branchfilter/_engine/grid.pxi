# The grid rule: at each node, one uniform test decides a trajectory's offspring.

@cython.final
cdef class GridRule(PopulationRule):
    cdef Scratch offspring_memory
    cdef bint is_linear

    def __init__(self, plan, options, int n_threads):
        PopulationRule.__init__(self, plan, options, n_threads)
        self.offspring_memory = Scratch()
        self.is_linear = options.is_linear

    cdef int measure(self, const double* row, double* moments) except -1 nogil:
        self.level_weights()
        cdef Py_ssize_t size, size_before = self.cloud.size
        cdef double* expected = <double*>self.offspring_memory.words(size_before)
        self.sweeper.kept_weights = expected
        try:
            self.advance(self.sensing, row, 0, NULL)
        finally:
            self.sweeper.kept_weights = NULL
        cdef double centre = self._centre(row)
        cdef Py_ssize_t* living = self._test(expected, self._expect(expected, centre), &size)
        self.figures[LOG_LIKELIHOOD] = centre + log(<double>size / size_before)
        self.parents = self.controlled(living, &size)
        return self.regather(self.parents, size, moments)

    cdef double _centre(self, const double* row) except? -1 nogil:
        """Return the log-likelihood at which a trajectory expects one offspring."""
        cdef const double* scores = self.cloud.log_weights
        cdef double total = 0
        cdef Py_ssize_t k, count = 0
        if self.reference is not None:
            return self.reference_score(row)
        if not self.is_linear:
            return self.figures[LOG_LIKELIHOOD]
        for k in range(self.cloud.size):
            if scores[k] > -INFINITY:
                total += scores[k]
                count += 1
        return total / count

    cdef double _expect(self, double* expected, double centre) except -1 nogil:
        """Turn the weights into expected numbers of offspring, and return their sum."""
        cdef const double* scores = self.cloud.log_weights
        cdef double growth = exp(self.cloud.peak - centre), scale
        cdef Py_ssize_t k, first = 0
        if not self.is_linear:
            self.require_room(growth * self.cloud.total)
            while first < self.cloud.size:
                scale = growth * self.sweeper.summary_at(first)[PEAK]
                for k in range(first, min(first + self.shop.stride, self.cloud.size)):
                    expected[k] *= scale
                first += self.shop.stride
            return growth * self.cloud.total
        # The printed test, α ≤ |λ| h, has one event at most: 1 + λ h offspring, from 0 to 2.
        growth = 0
        for k in range(self.cloud.size):
            self.figures[EXCEEDED] += fabs(scores[k] - centre) > 1
            expected[k] = 1 + min(max(scores[k] - centre, -1.0), 1.0)
            growth += expected[k]
        self.require_room(growth)
        return growth

    cdef Py_ssize_t* _test(self, const double* expected, double total,
                           Py_ssize_t* size) except NULL nogil:
        """Return the parent of each of the floor(expected + α) offspring."""
        cdef Py_ssize_t first = 0, born = 0, deaths = 0, children, child
        cdef Py_ssize_t* living = <Py_ssize_t*>self.ancestor_memory.words(
            <Py_ssize_t>total + self.cloud.size + 3
        )
        cdef Bench* bench = self.shop.lone_bench()
        cdef int lane, count
        while first < self.cloud.size:
            count = <int>min(self.shop.stride, self.cloud.size - first)
            self.shop.kernels.uniform(&bench.stream, count, bench.weights)
            for lane in range(count):
                children = <Py_ssize_t>(expected[first + lane] + bench.weights[lane])
                # Two are written whether born or not: more are rare, so the loop is predictable.
                living[born] = living[born + 1] = first + lane
                if children > 2:
                    for child in range(2, children):
                        living[born + child] = first + lane
                born += children
                deaths += children == 0
            first += count
        self.figures[DEATHS] = deaths
        self.figures[BIRTHS] = born + deaths - self.cloud.size
        size[0] = born
        return living
