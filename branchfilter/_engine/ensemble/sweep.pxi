# A sweep takes the ensemble through one row. Each block is loaded, propagated, weighed, summed and
# stored while it is in the cache.

cdef struct Sweep:
    # A request to the sweeper. What is left at zero is not asked for.
    const Cloud* source
    const Py_ssize_t* ancestors  # whom to take from the source; NULL takes everyone
    Cloud* target
    const double* row
    int steps
    bint may_fail  # return False, and do not raise, if a value is not finite
    const double* look_ahead  # the scores by which the ancestors were resampled
    int defensive_offset  # under the guided proposal, shifts which trajectories move unguided
    # Where to put the results that are wanted.
    double* moments
    double* weights
    double* pit
    bint keeps_trail


cdef inline Sweep sweep_of(const Cloud* source, const Py_ssize_t* ancestors, Cloud* target,
                           double* moments) noexcept nogil:
    cdef Sweep request
    memset(&request, 0, sizeof(Sweep))
    request.source, request.ancestors, request.target = source, ancestors, target
    request.moments = moments
    return request


cdef struct Batch:
    # The steps that each block takes in the pass under way.
    void* propagator  # plain pointers, since they are set without the GIL
    void* likelihood  # a Program, or NULL if nothing is weighed
    int steps
    int n_rows  # of a block: the state, and what the propagator carries with it
    bint starts_row
    bint ends_row
    double* carried  # holds the rows after the state from one batch to the next
    double* trail


@cython.final
cdef class Sweeper(Pass):
    cdef Program likelihood
    cdef PitSample pit_sample
    cdef Scratch summary_memory, carried_memory, check_memory
    cdef const Sweep* request
    cdef Batch batch
    cdef double* summaries
    # What the last sweep leaves for its caller.
    cdef double* checks  # for each block, the sums that check the automatic step
    cdef object trail  # the states after each step, (steps, n, size), if they were asked for

    def __init__(self, Workspace workspace, Program likelihood, PitSample pit_sample):
        Pass.__init__(self, workspace)
        self.likelihood, self.pit_sample = likelihood, pit_sample
        self.summary_memory, self.carried_memory = Scratch(), Scratch()
        self.check_memory = Scratch()

    cdef int sweep(self, const Sweep* request, Propagator propagator) except -1 nogil:
        """Propagate and weigh the source into the target. Return whether all is finite."""
        cdef Batch* batch = &self.batch
        cdef const double* row = request.row
        cdef Py_ssize_t size = request.target.size
        # A huge ensemble takes shorter batches, so that Ctrl-C is still heard.
        cdef int done = 0, longest = <int>min(max(4 * WORK_BETWEEN_SIGNALS // size, 1), BATCH)
        cdef double h = row[LENGTH] / request.steps if request.steps else 0
        self._begin(request, propagator.n_rows)
        batch.propagator = <void*>propagator
        if request.steps > longest:
            batch.carried = <double*>self.carried_memory.words((batch.n_rows - self.n) * size)
        cdef Py_ssize_t n_checks = self.workspace.count_blocks(size) * propagator.n_checks
        self.checks = <double*>self.check_memory.words(n_checks)
        memset(self.checks, 0, n_checks * sizeof(double))
        cdef bint weighs = row[MEASURED] != 0 and self.likelihood is not None
        cdef bint calls_python = propagator.calls_python
        if weighs:
            calls_python |= self.likelihood.calls_python
            batch.likelihood = <void*>self.likelihood
            if propagator.is_guided():
                batch.likelihood = <void*>propagator.corrected_likelihood
            (<Program>batch.likelihood).share(0, row[END], row[LENGTH], row + SHARED)
            if request.pit != NULL:
                self.pit_sample.begin(size)
        if request.keeps_trail:
            batch.trail = self._new_trail()
        while not batch.ends_row:
            batch.steps = min(longest, request.steps - done)
            batch.starts_row = done == 0
            batch.ends_row = done + batch.steps == request.steps
            propagator.prepare(row[START] + done * h, h, done, batch.steps, row + SHARED)
            if propagator.noise.sampling == QUASI and batch.starts_row and batch.steps:
                propagator.noise.use_sobol(&self.workspace.spare_block().stream, batch.steps, size)
            if not self.run(size * max(batch.steps, 1), size, calls_python, not request.may_fail):
                return False
            done += batch.steps
            if request.keeps_trail:
                batch.trail += batch.steps * self.n * size
        if weighs and request.pit != NULL:
            self.pit_sample.finish(row[END], row, request.pit)
        self._end()
        return True

    cdef int gather(self, const Sweep* request) except -1 nogil:
        """Do as `sweep` does, in no time and with no measurement."""
        self._begin(request, self.n)
        self.batch.starts_row = self.batch.ends_row = True
        self.run(request.target.size // 2, request.target.size, False, True)
        self._end()
        return 0

    cdef int _begin(self, const Sweep* request, int n_rows) except -1 nogil:
        self.request = request
        memset(&self.batch, 0, sizeof(Batch))
        self.batch.n_rows = n_rows
        self.summaries = <double*>self.summary_memory.words(
            self.workspace.count_blocks(request.target.size) * summary_size(self.n)
        )
        return 0

    cdef void _end(self) noexcept nogil:
        cdef Cloud* target = self.request.target
        target.kept_weights = NULL if self.batch.likelihood == NULL else self.request.weights
        merge_summaries(target, self.request.moments, self.summaries,
                        self.workspace.count_blocks(target.size), self.n)

    cdef double* _new_trail(self) except NULL with gil:
        cdef Py_ssize_t steps = self.request.steps, size = self.request.target.size
        require_memory(steps * self.n * size, f"Keeping {steps:,} steps to smooth",
                       "Lower n_trajectories, or give a lag.")
        self.trail = np.empty((steps, self.n, size))
        return address_of(self.trail)

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef double* summary = self.summaries + first // self.stride * summary_size(self.n)
        cdef const double* weights
        self._load(block, first)
        if self.batch.steps and not self._propagate(
            <Propagator>self.batch.propagator, block, first, find_fault
        ):
            return False
        if self.batch.ends_row:
            weights = self._weigh(block, first, summary, find_fault)
            if not summarise_weights(self.kernels, summary, weights, block):
                return False
            if self.request.moments != NULL:
                summarise_states(self.kernels, summary, weights, block, self.stride, self.n)
        self._store(block, first)
        return True

    cdef int _propagate(self, Propagator propagator, Block* block, Py_ssize_t first,
                        bint find_fault) except -1 nogil:
        cdef double* is_unguided = block.rows + (self.n + IS_UNGUIDED) * self.stride
        cdef Py_ssize_t offset = first + self.request.defensive_offset
        cdef int i
        if self.batch.starts_row and propagator.is_guided():
            i = (DEFENSIVE_EVERY - offset % DEFENSIVE_EVERY) % DEFENSIVE_EVERY
            while i < block.count:
                is_unguided[i] = 1
                i += DEFENSIVE_EVERY
        self.seed(block, first)
        block.trail = self.batch.trail + first if self.request.keeps_trail else NULL
        block.trail_stride = self.size
        if not propagate(propagator, block, self.batch.steps, find_fault):
            return False
        for i in range(propagator.n_checks):
            self.checks[first // self.stride * self.n + i] += self.kernels.sum(
                block.count, block.rows + (self.batch.n_rows + i) * self.stride
            )
        return True

    cdef const double* _weigh(self, Block* block, Py_ssize_t first, double* summary,
                              bint find_fault) except NULL nogil:
        """Write the block's log-weights, and return its weights, relative to their peak."""
        cdef const Sweep* request = self.request
        cdef double* log_weights = request.target.log_weights + first
        cdef double* weights = block.weights if request.weights == NULL else request.weights + first
        cdef bint were_equal = request.ancestors != NULL or request.source.is_unweighted
        cdef const double* before = self.workspace.zeros
        cdef double least, peak_before = 0
        cdef int lane
        if were_equal and self.batch.likelihood == NULL:
            memset(log_weights, 0, block.count * sizeof(double))
            summary[PEAK] = summary[HAS_DEAD] = 0
            return self.workspace.ones
        if not were_equal:
            before, peak_before = request.source.log_weights + first, request.source.peak
        elif request.look_ahead != NULL:
            before = block.weights
            for lane in range(block.count):
                block.weights[lane] = -request.look_ahead[request.ancestors[first + lane]]
        if self.batch.likelihood == NULL:
            # Copied as they are, so that a row in which nothing happens changes no bit.
            self.kernels.reweigh(block.count, log_weights, before, 0, self.workspace.zeros, &least,
                                 &summary[PEAK])
        else:
            if request.pit != NULL:
                self.pit_sample.take(block, first, self.stride, before)
            weigh(<Program>self.batch.likelihood, block, before, peak_before, log_weights, &least,
                  &summary[PEAK], find_fault)
        summary[HAS_DEAD] = least == -INFINITY
        self.kernels.weights(block.count, weights, log_weights,
                             summary[PEAK] if summary[PEAK] > -INFINITY else 0)
        return weights

    cdef void _load(self, Block* block, Py_ssize_t first) noexcept nogil:
        cdef size_t n_bytes = block.count * sizeof(double)
        cdef const Py_ssize_t* ancestors = self.request.ancestors
        cdef const double* component
        cdef double* loaded
        cdef int i, lane
        for i in range(self.batch.n_rows):
            loaded = block.rows + i * self.stride
            if i >= self.n and self.batch.starts_row:
                memset(loaded, 0, n_bytes)
            elif i >= self.n:
                memcpy(loaded, self.batch.carried + (i - self.n) * self.size + first, n_bytes)
            elif not self.batch.starts_row:
                memcpy(loaded, row_of(self.request.target, i) + first, n_bytes)
            elif ancestors == NULL:
                memcpy(loaded, row_of(self.request.source, i) + first, n_bytes)
            else:
                component = row_of(self.request.source, i)
                for lane in range(block.count):
                    loaded[lane] = component[ancestors[first + lane]]

    cdef void _store(self, const Block* block, Py_ssize_t first) noexcept nogil:
        cdef size_t n_bytes = block.count * sizeof(double)
        cdef int i
        for i in range(self.n):
            memcpy(row_of(self.request.target, i) + first, block.rows + i * self.stride, n_bytes)
        for i in range(self.n, self.n if self.batch.ends_row else self.batch.n_rows):
            memcpy(self.batch.carried + (i - self.n) * self.size + first,
                   block.rows + i * self.stride, n_bytes)
