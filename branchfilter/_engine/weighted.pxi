# The weighted rule. The other rules build on it, and leave rows without a measurement to it.

cdef class WeightedRule:
    """Holds the ensemble under way, and takes it through one row at a time."""

    cdef Workshop shop
    cdef Sweeper sweeper
    cdef Comb comb
    cdef Strata strata  # None unless the sampling is quasi
    cdef Storage storage
    cdef Scratch ancestor_memory
    cdef Mover sensing, coasting
    cdef int n
    cdef double threshold, max_step, step_hint
    cdef Cloud cloud
    cdef double* figures
    # Where each trajectory was in the ensemble before the last row; NULL if in the same place.
    cdef const Py_ssize_t* parents

    def __init__(self, plan, options, int n_threads):
        self.n = plan.n_states
        self.threshold = options.threshold
        self.max_step = plan.max_step
        self.storage = Storage(self.n)
        self.ancestor_memory = Scratch()
        self.sensing = Mover(plan.motion(True), options, self.n, plan.block, n_threads)
        if not plan.integrals:
            self.coasting = self.sensing
        self.shop = Workshop(self.n, self.sensing.n_rows + self.n + 2, plan.block, n_threads)
        self.comb = Comb(self.shop)
        score = None
        if options.name != "simulation":
            score = Program(plan.log_likelihood(), plan.block, n_threads)
        self.sweeper = Sweeper(self.shop, score)
        if options.sampling == "quasi":
            self.strata = Strata(self.shop, self.sweeper, self.comb.weight_memory)

    cdef int take_row(self, const double* row, double* moments) except -1 nogil:
        """Take in a row and write its figures; and the moments, unless that is NULL."""
        if row[MEASURED]:
            return self.measure(row, moments)
        if row[LENGTH]:
            return self.advance(self.coasting, row, self.threshold, moments)
        self.parents = NULL
        return self.regather(NULL, self.cloud.size, moments)

    cdef int measure(self, const double* row, double* moments) except -1 nogil:
        return self.advance(self.sensing, row, self.threshold, moments)

    cdef int advance(self, Mover mover, const double* row, double threshold, double* moments,
                     int steps=-1) except -1 nogil:
        """Branch if that is due, then move and weigh; in so many steps, if they are counted."""
        cdef double total_before = self.cloud.total
        cdef Cloud moved
        # Branching waits until now, because the weighted ensemble is the better estimate.
        # The dead must go in any case: they may be where the model is undefined.
        self.parents = NULL
        cdef bint sorts = self.strata is not None and row[LENGTH] > 0
        if sorts or self.cloud.ess < threshold * self.cloud.size or self.cloud.has_dead:
            self.parents = self.branch(&self.cloud, sorts)
            total_before = self.cloud.size
        if self.parents == NULL and mover.pilot is None and self.cloud.buffer != CALLERS_BUFFER:
            moved = self.cloud  # in place, which halves the traffic to memory
        else:
            self.storage.claim(&moved, self.cloud.buffer == 0, self.cloud.size)
        if self.strata is not None:  # the next row will want the weights
            self.sweeper.kept_weights = <double*>self.strata.weight_memory.words(moved.size)
        self._cross(&moved, mover, row, steps if steps >= 0 else self.count_steps(mover, row),
                    moments)
        return self.accept(&moved, row, total_before)

    cdef int accept(self, const Cloud* moved, const double* row,
                    double total_before) except -1 nogil:
        if moved.total == 0:
            with gil:
                raise UnexplainedError()
        self.cloud = moved[0]
        if row[MEASURED]:
            self.figures[LOG_LIKELIHOOD] = moved.peak + log(moved.total / total_before)
            self.figures[WEIGHED_ESS] = moved.ess
        return 0

    cdef int regather(self, const Py_ssize_t* ancestors, Py_ssize_t size,
                      double* moments) except -1 nogil:
        """Replace the ensemble by the listed trajectories, or by a copy if there is no list."""
        cdef Cloud gathered
        self.storage.claim(&gathered, self.cloud.buffer == 0, size)
        self.sweeper.kept_weights = NULL
        self.sweeper.gather(&gathered, &self.cloud, ancestors, moments)
        self.cloud = gathered
        return 0

    cdef const Py_ssize_t* branch(self, const Cloud* cloud, bint sorts) except NULL nogil:
        cdef Py_ssize_t* ancestors = <Py_ssize_t*>self.ancestor_memory.words(self.cloud.size + 1)
        self.figures[BIRTHS] = self.figures[DEATHS] = (
            self.strata.pick(ancestors, cloud, cloud == &self.cloud) if sorts
            else self.comb.pick(ancestors, cloud)
        )
        return ancestors

    cdef int _cross(self, Cloud* moved, Mover mover, const double* row, int steps,
                    double* moments) except -1 nogil:
        cdef int spare_tries = 5 if mover.pilot is not None and steps else 0
        cdef double excess
        while True:
            excess = INFINITY
            if self.sweeper.cross(moved, &self.cloud, self.parents, mover, row, steps, moments,
                                  spare_tries == 0):
                if spare_tries == 0 or mover.n_checks == 0:
                    break
                excess = mover.pilot.unforeseen(
                    self.sweeper.checks, self.shop.count_blocks(moved.size), moved.size,
                    row[LENGTH], steps,
                )
                if excess <= 1:
                    break
            steps = <int>min(steps * min(ceil(1.5 * sqrt(excess)), 6), MAX_STEPS)
            self.step_hint = row[LENGTH] / steps
            spare_tries -= 1
        self.figures[STEP] = row[LENGTH] / steps if steps else 0
        return 0

    cdef int count_steps(self, Mover mover, const double* row) except -1 nogil:
        if mover.pilot is None or row[LENGTH] == 0:
            return equal_steps(row, self.max_step)
        return mover.pilot.count_steps(&self.cloud, self.parents, row,
                                       &self.shop.lone_bench().stream, &self.step_hint)


@cython.final
cdef class SimulationRule(WeightedRule):
    """Follows the first trajectory. Any others start each row from it, to check the step."""

    cdef int measure(self, const double* row, double* moments) except -1 nogil:
        return self.advance(self.sensing, row, 2, moments)

    cdef const Py_ssize_t* branch(self, const Cloud* cloud, bint sorts) except NULL nogil:
        return <Py_ssize_t*>memset(self.ancestor_memory.words(self.cloud.size), 0,
                                   self.cloud.size * sizeof(Py_ssize_t))
