# A sweep takes the ensemble through one row. Each block is loaded, propagated, weighed, summed and
# stored while it is in the cache.

cdef struct Sweep:
    # A request to the sweeper. What is left at zero is not asked for.
    const Cloud* source
    const Index* ancestors  # whom to take from the source; NULL takes everyone
    Cloud* target
    const double* row
    void* effect  # a prepared Runner that changes the state before all else
    void* jitter  # a fitted Jitter, which spreads the ancestors' offspring
    void* walk  # a prepared Propagator, whose one step perturbs each trajectory's parameters
    const double* look_ahead  # the scores by which the ancestors were resampled
    # Under the guided proposal, these choose which trajectories move unguided.
    int defensive_offset
    unsigned int defensive_key  # 0 takes the same place in each group
    # Where to put the results that are wanted.
    double* moments
    double* weights
    double* predicted
    double* integrals  # the working rows, as the row ends
    bint keeps_trail


cdef inline Sweep sweep_of(const Cloud* source, const Index* ancestors, Cloud* target,
                           double* moments) noexcept nogil:
    cdef Sweep request
    memset(&request, 0, sizeof(Sweep))
    request.source, request.ancestors, request.target = source, ancestors, target
    request.moments = moments
    return request


cdef double variance_of(const double* values, const Index* picks, Py_ssize_t size) noexcept nogil:
    """Return the variance of the picked values, or of the first ones if `picks` is NULL."""
    cdef double mean = 0, squares = 0, deviation
    cdef Py_ssize_t k
    for k in range(size):
        mean += values[k if picks == NULL else picks[k]]
    mean /= size
    for k in range(size):
        deviation = values[k if picks == NULL else picks[k]] - mean
        squares += deviation * deviation
    return squares / size


cdef struct Store:
    # Where the ensemble waits between two batches.
    double* records
    Py_ssize_t stride
    double* working_rows


cdef enum:
    MOST_REFINEMENT = 8000   # of the planned step, for what only the ensemble meets
    LOCAL_BREAKDOWNS = 8     # batches of a row that are not finite, and are tried again
    MOST_BREAKDOWNS_IN_A_ROW = 11  # past those, all later steps get shorter too


cdef struct Batch:
    # The steps that each block takes in the pass under way.
    void* propagator  # plain pointers, since they are set without the GIL
    void* likelihood  # a Runner, or NULL if nothing is weighed
    int steps
    int n_rows  # of a block: the record, and the propagator's working rows
    bint starts_row
    bint ends_row
    Store source  # unless it starts the row
    Store target
    double* trail


@cython.final
cdef class Sweeper(Pass):
    cdef Runner likelihood
    cdef PredictiveSample predictive
    cdef Scratch summary_memory, working_memory, record_memory, check_memory
    cdef const Sweep* request
    cdef Batch batch
    cdef double* summaries
    cdef double* checks  # for each block, the sums that check the automatic step
    cdef list trail  # if asked for, the states after each step of each batch, (steps, n, size)

    def __init__(self, Workspace workspace, Runner likelihood, PredictiveSample predictive):
        self.likelihood, self.predictive = likelihood, predictive
        self.summary_memory, self.working_memory = Scratch(), Scratch()
        self.record_memory, self.check_memory = Scratch(), Scratch()

    cdef int sweep(self, const Sweep* request, Propagator propagator,
                   Schedule schedule) except -1 nogil:
        """Propagate and weigh the source into the target. This may refine the schedule."""
        cdef Batch* batch = &self.batch
        cdef const double* row = request.row
        cdef Py_ssize_t size = request.target.size
        # A huge ensemble takes shorter batches, so that Ctrl-C is still heard.
        cdef int parts, longest = <int>min(max(4 * WORK_BETWEEN_SIGNALS // size, 1), BATCH)
        cdef int i, breakdowns = 0
        cdef bint is_checked = propagator.controller is not None and schedule.n_steps > 0
        cdef Place place = schedule.first_batch(longest)
        cdef const Segment* segment
        cdef double excess
        self._begin(request, propagator.n_rows)
        batch.propagator = <void*>propagator
        if row[MEASURED] != 0 and self.likelihood is not None:
            batch.likelihood = <void*>self.likelihood
            if propagator.is_guided():
                batch.likelihood = <void*>propagator.corrected_likelihood
            (<Runner>batch.likelihood).share(0, row[END], row[LENGTH], row + SHARED)
        if request.predicted != NULL:
            self.predictive.begin(size, schedule.n_steps)
        while True:
            segment = &schedule.segments[place.segment]
            if not self._take_batch(propagator, schedule, &place, is_checked,
                                    is_checked and breakdowns < MOST_BREAKDOWNS_IN_A_ROW):
                breakdowns += 1
                self._drop_trail()
                schedule.refine(&place, 4, breakdowns > LOCAL_BREAKDOWNS, longest)
                continue
            if is_checked and propagator.n_checks and segment.refinement < MOST_REFINEMENT:
                excess = self._excess(propagator.controller, segment)
                if excess > 1:
                    parts = <int>min(ceil(1.5 * sqrt(excess)), 6)
                    self._drop_trail()
                    schedule.refine(&place, parts, False, longest)
                    continue
            if not schedule.next_batch(&place, longest):
                break
            batch.source = batch.target
        if batch.target.records != request.target.data:
            for i in range(self.record.size):
                memcpy(row_of(request.target, i), batch.target.records + i * size,
                       size * sizeof(double))
        if request.predicted != NULL:
            self.predictive.finish(row[END], row, request.predicted)
        self._end()
        return 0

    cdef double _excess(self, StepController controller, const Segment* segment) noexcept nogil:
        """Return the greatest change of drift in the last batch, over its allowance."""
        cdef Py_ssize_t index, size = self.request.target.size
        cdef double worst = 0, found, excess, length = self.request.row[LENGTH]
        cdef int i, steps = self.batch.steps, n_checks = controller.n
        for i in range(n_checks):
            found = 0
            for index in range(self.count_blocks(size)):
                found += self.checks[index * n_checks + i] / size
            excess = controller.drift_excess(i, found, 0, size, segment, steps, length)
            if excess > 1:  # the trial may see almost none of a heavy-tailed component's variance
                excess = controller.drift_excess(i, found, self._variance(i), size, segment, steps,
                                                 length)
            worst = max(worst, excess)
        return worst

    cdef double _variance(self, int i) noexcept nogil:
        """Return the lesser of a component's variances before and after the last batch.

        So neither a vague start nor a trajectory that has blown up can excuse an error.
        """
        cdef const Batch* batch = &self.batch
        cdef Py_ssize_t size = self.request.target.size
        cdef double before
        if batch.starts_row:
            before = variance_of(row_of(self.request.source, i), self.request.ancestors, size)
        else:
            before = variance_of(batch.source.records + i * batch.source.stride, NULL, size)
        cdef double after = variance_of(batch.target.records + i * batch.target.stride, NULL, size)
        return after if after < before else before

    cdef int _take_batch(self, Propagator propagator, Schedule schedule, const Place* place,
                         bint keeps_source, bint may_fail) except -1 nogil:
        """Make one pass. If a value is not finite, return False or, unless it `may_fail`, raise."""
        cdef Batch* batch = &self.batch
        cdef Py_ssize_t size = self.request.target.size
        cdef Py_ssize_t n_checks = self.count_blocks(size) * propagator.n_checks
        batch.steps = place.steps
        batch.starts_row, batch.ends_row = place.done_in_row == 0, schedule.is_last(place)
        self._choose_target(keeps_source)
        self.checks = <double*>self.check_memory.words(n_checks)
        memset(self.checks, 0, n_checks * sizeof(double))
        if self.request.keeps_trail:
            batch.trail = self._extend_trail(schedule.n_steps)
        propagator.prepare(schedule.start_of(place), schedule.segments[place.segment].h,
                           place.done_in_row, batch.steps, self.request.row + SHARED)
        if propagator.noise.sampling == QUASI and batch.starts_row and batch.steps:
            propagator.noise.use_sobol(&self.workspace.spare_block().stream, batch.steps, size)
        cdef bint calls_python = propagator.calls_python or (
            batch.likelihood != NULL and self.likelihood.calls_python
        )
        return self.run(size * max(batch.steps, 1), size, calls_python, not may_fail)

    cdef int _choose_target(self, bint keeps_source) except -1 nogil:
        """Write to the request's target or, if the batch reads that and must keep it, elsewhere."""
        cdef Batch* batch = &self.batch
        cdef Cloud* cloud = self.request.target
        cdef Py_ssize_t n_words = (batch.n_rows - self.record.size) * cloud.size
        batch.target = Store(records=cloud.data, stride=cloud.capacity, working_rows=NULL)
        if batch.starts_row and batch.ends_row:
            return 0
        batch.target.working_rows = <double*>self.working_memory.words((1 + keeps_source) * n_words)
        if keeps_source and not batch.starts_row and batch.source.records == cloud.data:
            batch.target.records = <double*>self.record_memory.words(self.record.size * cloud.size)
            batch.target.stride = cloud.size
            batch.target.working_rows += n_words
        return 0

    cdef int gather(self, const Sweep* request) except -1 nogil:
        """Do as `sweep` does, in no time and with no measurement."""
        self._begin(request, self.record.size)
        self.batch.starts_row = self.batch.ends_row = True
        self._choose_target(False)
        self.run(request.target.size // 2, request.target.size,
                 request.effect != NULL and (<Runner>request.effect).calls_python, True)
        self._end()
        return 0

    cdef int _begin(self, const Sweep* request, int n_rows) except -1 nogil:
        self.request = request
        memset(&self.batch, 0, sizeof(Batch))
        self.batch.n_rows = n_rows
        self.summaries = <double*>self.summary_memory.words(
            self.count_blocks(request.target.size) * summary_size(self.workspace.n_summed)
        )
        return 0

    cdef void _end(self) noexcept nogil:
        cdef Cloud* target = self.request.target
        merge_summaries(target, self.request.moments, self.summaries,
                        self.count_blocks(target.size), self.workspace.n_summed)

    cdef double* _extend_trail(self, Py_ssize_t steps_in_row) except NULL with gil:
        cdef Py_ssize_t size = self.request.target.size
        require_memory(2 * steps_in_row * self.n * size,
                       f"Keeping {steps_in_row:,} steps to smooth",
                       "Lower n_trajectories, or give a lag.")
        if self.batch.starts_row:
            self.trail = []
        self.trail.append(np.empty((self.batch.steps, self.n, size)))
        return address_of(self.trail[len(self.trail) - 1])

    cdef int _drop_trail(self) except -1 nogil:
        if self.request.keeps_trail:
            with gil:
                self.trail.pop()
        return 0

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        return advance_block(self, block, find_fault)

    cdef int take_steps(self, Propagator propagator, Block* block, bint find_fault) except -1 nogil:
        cdef int i
        if self.batch.starts_row and propagator.is_guided():
            self._mark_unguided(block, block.first)
        block.trail = self.batch.trail + block.first if self.request.keeps_trail else NULL
        block.trail_stride = self.size
        if not propagate(propagator, block, self.batch.steps, find_fault):
            return False
        for i in range(propagator.n_checks):
            self.checks[block.index * propagator.n_checks + i] += self.kernels.sum(
                block.count, block.rows + (self.batch.n_rows + i) * self.stride
            )
        return True

    cdef void _mark_unguided(self, Block* block, Py_ssize_t first) noexcept nogil:
        """Choose one trajectory in each group of `DEFENSIVE_EVERY` neighbours."""
        cdef double* is_unguided = block.rows + self.record.is_unguided * self.stride
        cdef Py_ssize_t group, place, lane, last = first + block.count - 1
        for group in range(first // DEFENSIVE_EVERY, last // DEFENSIVE_EVERY + 1):
            place = hashed_index(<unsigned int>group * self.request.defensive_key, DEFENSIVE_EVERY)
            place = (place + DEFENSIVE_EVERY - self.request.defensive_offset) % DEFENSIVE_EVERY
            lane = group * DEFENSIVE_EVERY + place - first
            if 0 <= lane < block.count:
                is_unguided[lane] = 1

    cdef int weigh_and_sum(self, Block* block, bint find_fault) except -1 nogil:
        """Write the block's log-weights and its summary. Return whether all is finite."""
        cdef const Sweep* request = self.request
        cdef Py_ssize_t first = block.first
        cdef double* summary = self.summaries + block.index * summary_size(self.workspace.n_summed)
        cdef double* log_weights = request.target.log_weights + first
        cdef double* weights = block.weights if request.weights == NULL else request.weights + first
        cdef bint were_equal = request.ancestors != NULL or request.source.is_unweighted
        cdef const double* before = self.workspace.zeros
        cdef const double* scores = self.workspace.zeros
        cdef double peak_before = 0
        cdef int lane
        if not were_equal:
            before = request.source.log_weights + first
        if request.predicted != NULL:
            self.predictive.take(block, first, self.stride, before)
        if request.look_ahead != NULL:
            before = block.weights
            for lane in range(block.count):
                block.weights[lane] = -request.look_ahead[request.ancestors[first + lane]]
        # Without a measurement the peak stays in, so that a row in which nothing happens changes
        # no bit.
        if self.batch.likelihood != NULL:
            if not weigh(<Runner>self.batch.likelihood, block, self.n, find_fault):
                return False
            scores, peak_before = block.spare, 0 if were_equal else request.source.peak
        if were_equal and self.batch.likelihood == NULL:
            memset(log_weights, 0, block.count * sizeof(double))
            summary[PEAK], summary[LEAST], weights = 0, 0, self.workspace.ones
        else:
            self.kernels.reweigh(block.count, log_weights, before, peak_before, scores,
                                 &summary[LEAST], &summary[PEAK])
            self.kernels.weights(block.count, weights, log_weights,
                                 summary[PEAK] if summary[PEAK] > -INFINITY else 0, &block.ahead)
        if not summarise_weights(self.kernels, summary, weights, block):
            return False
        if request.moments != NULL:
            summarise_states(self.kernels, summary, weights, block, self.stride, self.n)
        return True

    cdef void load(self, Block* block) noexcept nogil:
        cdef int i, n = self.record.size
        if self.batch.starts_row:
            load_lanes(block.rows, self.stride, n, block.count, self.request.source,
                       self.request.ancestors, block.first)
        for i in range(n if self.batch.starts_row else 0, self.batch.n_rows):
            if self.batch.starts_row:
                memset(block.rows + i * self.stride, 0, block.count * sizeof(double))
            else:
                memcpy(block.rows + i * self.stride, self._row(&self.batch.source, i) + block.first,
                       block.count * sizeof(double))
        self._ask_for_next(block)

    cdef void _ask_for_next(self, Block* block) noexcept nogil:
        """List what the next block will read and write."""
        cdef const Cloud* source = self.request.source
        cdef const Cloud* target = self.request.target
        cdef const Index* ancestors = self.request.ancestors
        cdef Py_ssize_t first = block.first + self.span, count = min(self.span, self.size - first)
        cdef int n = self.record.size
        fetch_nothing(&block.ahead)
        if count <= 0 or self.size * (n + 1) <= CACHED_WORDS or not (
            self.batch.starts_row and self.batch.ends_row
        ):
            return
        if target.data != source.data:
            fetch_rows(&block.ahead, target.data + first, n + 1, target.capacity, count)
        if ancestors == NULL:
            fetch_rows(&block.ahead, source.data + first, n + 1, source.capacity, count)
        elif 0 <= ancestors[first + count - 1] - ancestors[first] < 2 * count:  # they lie together
            fetch_rows(&block.ahead, source.data + ancestors[first], n, source.capacity, count)

    cdef void store(self, const Block* block) noexcept nogil:
        cdef Store target = self.batch.target
        cdef int i
        if self.batch.ends_row:
            target.working_rows = self.request.integrals
        for i in range(self.record.size if target.working_rows == NULL else self.batch.n_rows):
            memcpy(self._row(&target, i) + block.first, block.rows + i * self.stride,
                   block.count * sizeof(double))

    cdef inline double* _row(self, const Store* store, int i) noexcept nogil:
        if i < self.record.size:
            return store.records + i * store.stride
        return store.working_rows + (i - self.record.size) * self.size
