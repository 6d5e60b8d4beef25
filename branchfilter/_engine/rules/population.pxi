# What the grid and thinning rules share: an ensemble of equal weights that grows and shrinks.

cdef class PopulationRule(BaseRule):
    cdef Runner reference  # the log-likelihood of a zero signal; None if λ is centred
    cdef Scratch control_memory
    cdef Py_ssize_t usual_size, largest_size
    cdef double fewest, most

    def __init__(self, plan, options, int n_threads):
        BaseRule.__init__(self, plan, options, n_threads)
        self.reference = None if options.center else Runner(plan.reference(), 16)
        self.control_memory = Scratch()
        self.usual_size = options.usual_size
        self.largest_size = options.largest_size
        self.fewest, self.most = options.population
        self.storage.headroom = 0.25

    cdef int equalise_weights(self, Task* task) except -1 nogil:
        """Resample an ensemble that another rule left weighted."""
        if not self.cloud.is_unweighted:
            self.parents = self.resample(&self.cloud, False, task)
            self.ancestry.follow(self.parents, self.cloud.size)
            self.gather(self.parents, self.cloud.size, NULL)
        self.parents = NULL
        return 0

    cdef double reference_score(self, const double* row) except? -1 nogil:
        """Return the log-likelihood of a zero signal. The papers' λ Δt is measured from it."""
        cdef double[16] score
        self.reference.share(0, row[END] - row[LENGTH] / 2, row[LENGTH], row + SHARED)
        self.reference.run(0, 0, NULL, score, 1, NULL)
        return score[0]

    cdef int require_room(self, double size) except -1 nogil:
        if not size <= self.largest_size:
            with gil:
                raise OvergrownError(size, self.largest_size)
        return 0
