# The grid rule's options and sums. `grid_row` in _core.pyx has the rule itself.

@cython.final
cdef class GridRule(PopulationRule):
    cdef Scratch offspring_memory
    cdef bint is_linear

    def __init__(self, plan, options, int n_threads):
        PopulationRule.__init__(self, plan, options, n_threads)
        self.offspring_memory = Scratch()
        self.is_linear = options.is_linear

    cdef int measure(self, Task* task) except -1 nogil:
        return grid_row(self, task)

    cdef double centre(self, const Task* task) except? -1 nogil:
        """Return the log-likelihood at which a trajectory expects one offspring."""
        cdef const double* scores = self.cloud.log_weights
        cdef double total = 0
        cdef Py_ssize_t k, count = 0
        if self.reference is not None:
            return self.reference_score(task.row)
        if not self.is_linear:
            return task.statistics[LOG_LIKELIHOOD]
        for k in range(self.cloud.size):
            if scores[k] > -INFINITY:
                total += scores[k]
                count += 1
        return total / count

    cdef double expected_offspring(self, double* expected, double centre,
                                   Task* task) except -1 nogil:
        """Turn the weights into expected numbers of offspring, and return their sum."""
        cdef const double* scores = self.cloud.log_weights
        cdef double growth = exp(self.cloud.peak - centre), scale
        cdef Py_ssize_t k, first = 0, span = self.workspace.span
        if not self.is_linear:
            self.require_room(growth * self.cloud.total)
            while first < self.cloud.size:
                scale = growth * block_scale(&self.cloud, first // span, self.workspace.n)
                for k in range(first, min(first + span, self.cloud.size)):
                    expected[k] *= scale
                first += span
            return growth * self.cloud.total
        # The papers' test, α ≤ |λ| h, has one event at most: 1 + λ h offspring, from 0 to 2.
        growth = 0
        for k in range(self.cloud.size):
            task.statistics[EXCEEDED] += fabs(scores[k] - centre) > 1
            expected[k] = 1 + min(max(scores[k] - centre, -1.0), 1.0)
            growth += expected[k]
        self.require_room(growth)
        return growth
