# The thinning rule's bookkeeping. `thinning_row` in _core.pyx has the rule itself. The work goes in
# rounds over the trajectories that still have a candidate time, each at a time of its own.

cdef enum:  # fates; a candidate at which |λ| > λ* adds OVER_THE_BOUND
    DIES = 0
    GOES_ON = 1
    SPLITS = 2
    ARRIVES = 3
    OVER_THE_BOUND = 4

cdef enum:
    MAX_ROUNDS = 10000  # in one row


cdef struct Spread:
    double least
    double greatest
    double mean
    double variance


@cython.final
cdef class Round(Pass):
    """Takes each listed record to its next candidate time, or to the node, and decides its fate."""

    cdef Propagator propagator
    cdef Runner rate
    cdef double* records  # end to end, each followed by its elapsed time and its parent
    cdef Py_ssize_t width
    cdef const Index* listed
    cdef int* fates
    cdef double h, bound, centre

    def __init__(self, Workspace workspace, Propagator propagator, Runner rate):
        self.propagator, self.rate, self.width = propagator, rate, self.record.elapsed + 2

    cdef int rates(self, Block* block, bint find_fault) except -1 nogil:
        """Put λ, up to a constant, in the block's spare row. Return whether it is finite."""
        return run_checked(self.rate, 0, block, NULL, find_fault)

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef Py_ssize_t width = self.width
        cdef const Index* listed = self.listed + first
        cdef double* records = self.records
        cdef double* row
        cdef int i, lane, count = block.count
        self.seed(block)
        for i in range(width - 1):
            row = block.rows + i * self.stride
            for lane in range(count):
                row[lane] = records[listed[lane] * width + i]
        draw_candidate_times(self, block, self.fates + first)
        if not (propagate(self.propagator, block, 1, find_fault) and self.rates(block, find_fault)):
            return False
        thinning_test(self, block, self.fates + first)
        for i in range(width - 1):
            row = block.rows + i * self.stride
            for lane in range(count):
                records[listed[lane] * width + i] = row[lane]
        return True


@cython.final
cdef class ThinningRule(PopulationRule):
    cdef Round round
    cdef Scratch record_memory, parent_memory, split_memory, listed_memory, fate_memory
    cdef double fixed_bound  # 0 to follow the ensemble
    cdef int max_events, rounds
    cdef bint may_add_nodes

    def __init__(self, plan, options, int n_threads):
        PopulationRule.__init__(self, plan, options, n_threads)
        if self.likelihood.n_outputs > 1:
            raise ValueError('Thinning never weighs, so it cannot update the trajectories\' extra '
                             'rows by a measurement. Use method="weighted".')
        # With times of their own, the plan's log-likelihood is that of an instant, over Δt.
        self.round = Round(self.workspace, self.sensing, self.likelihood)
        self.record_memory, self.parent_memory = Scratch(), Scratch()
        self.split_memory, self.listed_memory, self.fate_memory = Scratch(), Scratch(), Scratch()
        self.fixed_bound = options.rate_bound
        self.max_events = options.max_events or MAX_ROUNDS
        follows_the_papers = options.rate_bound or options.max_events
        self.may_add_nodes = options.center and self.most < INFINITY and not follows_the_papers

    cdef int measure(self, Task* task) except -1 nogil:
        return thinning_row(self, task)

    cdef double start_span(self, Task* task, double start, double h) except -1 nogil:
        """Choose the centre of λ, its bound λ* and the next node. Return the time to that node."""
        cdef const double* row = task.row
        cdef Spread rates
        self.round.rate.share(0, start, row[LENGTH], row + SHARED)
        if task.predicted != NULL:
            self.predictive.begin(self.cloud.size, self.schedule.n_steps)
        self._open_records(&rates, task.predicted != NULL)
        if task.predicted != NULL:  # from the signal at the first node alone
            self.predictive.finish(start, row, task.predicted)
            task.predicted = NULL
        # A telling measurement would multiply the population many times before it is centred
        # and thinned again.
        if self.may_add_nodes and (rates.greatest - rates.mean) * h > 2:
            h = 1 / (rates.greatest - rates.mean)
        if self.reference is not None:
            self.round.centre = self.reference_score(row) / row[LENGTH]
        else:  # to second order, the rate that keeps the population level
            self.round.centre = rates.mean + 0.5 * min(rates.variance * h,
                                                       rates.greatest - rates.mean)
        self.round.h = h
        self.sensing.prepare(start, h, 0, 1, row + SHARED)
        cdef double extreme = max(rates.greatest - self.round.centre,
                                  self.round.centre - rates.least)
        self.round.bound = self.fixed_bound or 1.25 * extreme + 2 * self._greatest_change(h)
        task.statistics[EXCEEDED] += extreme > self.round.bound
        return h

    cdef int _open_records(self, Spread* rates, bint predicts) except -1 nogil:
        """Lay the records end to end, and find the spread of λ."""
        cdef Py_ssize_t first = 0, width = self.round.width, stride = self.workspace.stride
        cdef double* records = <double*>self.record_memory.words(self.cloud.size * width)
        cdef Block* block = self.workspace.blocks[0]
        cdef double origin = 0, total = 0, squares = 0, low, high
        cdef int i, lane, count
        self.round.records = records
        rates.least, rates.greatest = INFINITY, -INFINITY
        memset(block.rows + self.record.elapsed * stride, 0, stride * sizeof(double))
        while first < self.cloud.size:
            block.count = count = <int>min(stride, self.cloud.size - first)
            load_lanes(block.rows, stride, self.record.size, count, &self.cloud, NULL, first)
            for i in range(width - 1):
                for lane in range(count):
                    records[lane * width + i] = block.rows[i * stride + lane]
            for lane in range(count):
                records[lane * width + width - 1] = (
                    first + lane if self.parents == NULL else self.parents[first + lane]
                )
            if not self.round.rates(block, False):
                self.round.rates(block, True)
            if predicts:
                self.predictive.take(block, first, stride, self.workspace.zeros)
            origin = origin if first else block.spare[0]
            self.workspace.kernels.reweigh(count, block.weights, block.spare, origin,
                                           self.workspace.zeros, &low, &high)
            rates.least = min(rates.least, origin + low)
            rates.greatest = max(rates.greatest, origin + high)
            total += self.workspace.kernels.sum(count, block.weights)
            squares += self.workspace.kernels.dot(count, block.weights, block.weights)
            records += count * width
            first += count
        rates.mean = origin + total / self.cloud.size
        rates.variance = (squares - total * total / self.cloud.size) / self.cloud.size
        return 0

    cdef double _greatest_change(self, double h) except -1 nogil:
        """Return how far λ moves in a step, at most, among a few trial trajectories."""
        cdef Block* block = self.workspace.spare_block()
        cdef Py_ssize_t stride = self.workspace.stride
        cdef double change = 0
        cdef Index[256] places
        cdef int lane
        block.count = 256
        for lane in range(block.count):
            places[lane] = lane * self.cloud.size // block.count
            block.rows[self.record.elapsed * stride + lane] = 0
            block.rows[self.record.step_length * stride + lane] = h
        load_lanes(block.rows, stride, self.record.size, block.count, &self.cloud, places, 0)
        self.round.rates(block, True)
        memcpy(block.weights, block.spare, block.count * sizeof(double))
        # They all jump, if the model has jumps: those are rare, and change λ the most.
        propagate(self.sensing, block, 1, True, block.count)
        self.round.rates(block, True)
        for lane in range(block.count):
            change = max(change, fabs(block.spare[lane] - block.weights[lane]))
        return change

    cdef const Index* play_rounds(self, Task* task, Py_ssize_t* n_arrived) except NULL nogil:
        """Return the records that reach the node."""
        cdef Py_ssize_t k, n_listed = self.cloud.size, n_records = self.cloud.size
        cdef Index* listed = self.listed_memory.indices(n_listed)
        cdef bint calls_python = self.sensing.calls_python or self.round.rate.calls_python
        cdef int events = 0
        for k in range(n_listed):
            listed[k] = <Index>k
        n_arrived[0] = 0
        while n_listed:
            if events == self.max_events:
                self.round.bound = 0
            self.rounds += 1
            if self.rounds > MAX_ROUNDS or (
                self.max_events == MAX_ROUNDS and not self.round.bound * self.round.h < MAX_ROUNDS
            ):
                with gil:
                    raise TooManyCandidatesError(self.round.bound, MAX_ROUNDS)
            self.round.listed = <Index*>self.listed_memory.data
            self.round.fates = <int*>self.fate_memory.words(n_listed // 2 + 1)
            self.round.run(n_listed, n_listed, calls_python, True)
            n_listed = self._settle(task, n_listed, &n_records, n_arrived)
            self.require_room(n_listed + n_arrived[0])
            events += 1
        return <Index*>self.ancestor_memory.data

    cdef Py_ssize_t _settle(self, Task* task, Py_ssize_t n_listed, Py_ssize_t* n_records,
                            Py_ssize_t* n_arrived) except -1 nogil:
        """Act on a round's fates: list those who go on, their new branches too, and count them."""
        cdef Py_ssize_t width = self.round.width, k, index, going = 0, splits = 0, deaths = 0
        cdef Py_ssize_t exceeded = 0, arrived = n_arrived[0]
        cdef Index* listed = <Index*>self.listed_memory.data
        cdef Index* splitting = self.split_memory.indices(n_listed)
        cdef Index* living = <Index*>self.ancestor_memory.extend((arrived + n_listed) // 2 + 1)
        cdef const int* fates = self.round.fates
        cdef int fate
        for k in range(n_listed):
            index = listed[k]
            fate = fates[k]
            exceeded += fate >= OVER_THE_BOUND
            fate &= OVER_THE_BOUND - 1
            # Written to all three lists, and kept in those whose count moves on.
            listed[going] = splitting[splits] = living[arrived] = index
            going += (fate == GOES_ON) | (fate == SPLITS)
            splits += fate == SPLITS
            arrived += fate == ARRIVES
            deaths += fate == DIES
        listed = <Index*>self.listed_memory.extend((going + splits) // 2 + 1)
        self.round.records = <double*>self.record_memory.extend((n_records[0] + splits) * width)
        for k in range(splits):
            listed[going + k] = n_records[0] + k
            memcpy(self.round.records + (n_records[0] + k) * width,
                   self.round.records + splitting[k] * width, width * sizeof(double))
        n_records[0] += splits
        n_arrived[0] = arrived
        task.statistics[BIRTHS] += splits
        task.statistics[DEATHS] += deaths
        task.statistics[EXCEEDED] += exceeded
        return going + splits

    cdef int close_records(self, const Index* living, Py_ssize_t size) except -1 nogil:
        cdef Index* parents = self.parent_memory.indices(size)
        cdef const double* records = self.round.records
        cdef double* component
        cdef Py_ssize_t k, width = self.round.width
        cdef int i
        self.storage.claim(&self.cloud, self.cloud.buffer == 0, size)
        for i in range(self.record.size):
            component = row_of(&self.cloud, i)
            for k in range(size):
                component[k] = records[living[k] * width + i]
        for k in range(size):
            parents[k] = <Index>records[living[k] * width + width - 1]
        self.parents = parents
        return 0
