# What the grid and thinning rules share: an ensemble of equal weights that grows and shrinks.

cdef class PopulationRule(WeightedRule):
    cdef Program reference  # the log-likelihood of a zero signal; None if λ is centred
    cdef Scratch control_memory
    cdef Py_ssize_t usual_size, largest_size
    cdef double fewest, most

    def __init__(self, plan, options, int n_threads):
        WeightedRule.__init__(self, plan, options, n_threads)
        self.reference = None if options.center else Program(plan.reference(), 16)
        self.control_memory = Scratch()
        self.usual_size = options.usual_size
        self.largest_size = options.largest_size
        self.fewest, self.most = options.population
        self.storage.headroom = 0.25

    cdef int level_weights(self) except -1 nogil:
        """Branch an ensemble that another rule left weighted."""
        if not self.cloud.is_unweighted:
            self.regather(self.branch(&self.cloud, False), self.cloud.size, NULL)
        return 0

    cdef double reference_score(self, const double* row) except? -1 nogil:
        """Return what parts the log-likelihood from the papers' λ Δt, which is 0 for no signal."""
        cdef double[16] score
        self.reference.share(0, row[END] - row[LENGTH] / 2, row[LENGTH], row + SHARED)
        self.reference.run(0, 0, NULL, score, 1, NULL)
        return score[0]

    cdef int require_room(self, double size) except -1 nogil:
        if not size <= self.largest_size:
            with gil:
                raise OvergrownError(size, self.largest_size)
        return 0

    cdef const Py_ssize_t* controlled(self, const Py_ssize_t* living,
                                      Py_ssize_t* size) except NULL nogil:
        """Return the list of the living, duplicated or thinned if it has left its range.

        An even comb at a random offset gives every trajectory the same expected number of
        copies, so neither the estimate nor the likelihood is biased.
        """
        if size[0] == 0:
            with gil:
                raise ExtinctError()
        if self.fewest * self.usual_size <= size[0] <= self.most * self.usual_size:
            return living
        cdef Py_ssize_t* kept = <Py_ssize_t*>self.control_memory.words(self.usual_size)
        cdef double offset = self.shop.draw_uniform(), spacing = <double>size[0] / self.usual_size
        cdef Py_ssize_t k
        for k in range(self.usual_size):
            kept[k] = living[min(<Py_ssize_t>((k + offset) * spacing), size[0] - 1)]
        size[0] = self.usual_size
        return kept
