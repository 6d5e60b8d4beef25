# The thinning ("maximal section") rule. Each trajectory draws candidate times at the rate
# λ* ≥ |λ|, is stepped to the next, and there dies or splits with probability |λ| / λ*. The work
# goes in rounds over the trajectories that still have a candidate, each at a time of its own.

cdef enum:  # what a trajectory's record holds after its n components
    ELAPSED = 0
    PARENT = 1
    RECORD_EXTRAS = 2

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

    cdef Mover mover
    cdef Program rate
    cdef double* records
    cdef const Py_ssize_t* listed
    cdef int* fates
    cdef double h, bound, centre

    def __init__(self, Workshop shop, Mover mover, Program rate):
        Pass.__init__(self, shop)
        self.mover = mover
        self.rate = rate

    cdef int rates(self, Bench* bench, bint find_fault) except -1 nogil:
        """Put λ, up to a constant, in the bench's spare row. Return whether it is finite."""
        self.rate.run(bench.thread, 0, bench.rows, bench.spare, bench.count, NULL)
        if find_fault:
            require_finite(self.rate, 0, bench)
        return self.kernels.all_finite(bench.count, bench.spare)

    cdef int work_on(self, Bench* bench, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef Py_ssize_t width = self.n + RECORD_EXTRAS
        cdef const Py_ssize_t* listed = self.listed + first
        cdef int* fates = self.fates + first
        cdef double* records = self.records
        cdef double* row
        cdef int i, lane, count = bench.count
        self.seed(bench, first)
        for i in range(self.n + 1):
            row = bench.rows + i * self.stride
            for lane in range(count):
                row[lane] = records[listed[lane] * width + i]
        self._draw_waits(bench, fates)
        if not self.mover.move(bench, 1, find_fault) or not self.rates(bench, find_fault):
            return False
        self._draw_events(bench, fates)
        for i in range(self.n + 1):
            row = bench.rows + i * self.stride
            for lane in range(count):
                records[listed[lane] * width + i] = row[lane]
        return True

    # The two loops below are arithmetic on truth values: as branches they would be coin tosses.

    cdef void _draw_waits(self, Bench* bench, int* has_candidate) noexcept nogil:
        cdef const double* elapsed = bench.rows + self.n * self.stride
        cdef double* lengths = bench.rows + (self.n + 1) * self.stride
        cdef double* draws = bench.weights
        cdef double left, wait, h = self.h, mean_wait = min(1 / self.bound, 1e300)
        cdef int lane
        self.kernels.exponential(&bench.stream, bench.count, draws)
        for lane in range(bench.count):
            left = max(h - elapsed[lane], 0.0)
            wait = (draws[lane] + 1e-100) * mean_wait  # never zero, so no bound means no candidate
            lengths[lane] = min(wait, left)
            has_candidate[lane] = wait < left

    cdef void _draw_events(self, Bench* bench, int* fates) noexcept nogil:
        cdef const double* rates = bench.spare
        cdef double* draws = bench.weights
        cdef double excess, level, bound = self.bound, centre = self.centre
        cdef int lane, fate
        self.kernels.uniform(&bench.stream, bench.count, draws)
        for lane in range(bench.count):
            excess, level = rates[lane] - centre, draws[lane] * bound
            fate = GOES_ON + (level < excess) - (level < -excess)
            fate += OVER_THE_BOUND * (fabs(excess) > bound)
            fates[lane] = ARRIVES + fates[lane] * (fate - ARRIVES)


@cython.final
cdef class ThinningRule(PopulationRule):
    cdef Round round
    cdef Scratch record_memory, parent_memory, split_memory, listed_memory, fate_memory
    cdef double fixed_bound  # 0 to follow the ensemble
    cdef int max_events, rounds
    cdef bint may_add_nodes

    def __init__(self, plan, options, int n_threads):
        PopulationRule.__init__(self, plan, options, n_threads)
        # With times of their own, the plan's log-likelihood is that of an instant, over Δt.
        self.round = Round(self.shop, self.sensing, self.sweeper.score)
        self.record_memory, self.parent_memory = Scratch(), Scratch()
        self.split_memory, self.listed_memory, self.fate_memory = Scratch(), Scratch(), Scratch()
        self.fixed_bound = options.bound
        self.max_events = options.max_events or MAX_ROUNDS
        self.may_add_nodes = (
            options.center and self.most < INFINITY and not (options.bound or options.max_events)
        )

    cdef int measure(self, const double* row, double* moments) except -1 nogil:
        self.level_weights()
        self.parents = NULL
        cdef int step, steps = self.count_steps(self.sensing, row)
        cdef double left, h = row[LENGTH] / steps
        self.figures[STEP] = h
        self.rounds = 0
        for step in range(steps):
            left = h
            while left > 0:
                left -= self._to_next_node(row, row[START] + (step + 1) * h - left, left)
            self.rounds -= min(self.rounds, 100)  # the limit is on wild rates, not on long gaps
        self.figures[WEIGHED_ESS] = self.cloud.size
        return self.regather(NULL, self.cloud.size, moments)

    cdef double _to_next_node(self, const double* row, double start, double h) except -1 nogil:
        """Take the ensemble on by h at most, and return by how much."""
        cdef Spread rates
        cdef Py_ssize_t size
        self.round.rate.share(0, start, row[LENGTH], row + SHARED)
        if self.sweeper.pit != NULL:
            self.sweeper.sample.begin(self.cloud.size)
        self._open_records(&rates)
        if self.sweeper.pit != NULL:  # from the signal at the first node alone
            self.sweeper.sample.finish(start, row, self.sweeper.pit)
            self.sweeper.pit = NULL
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
        self.figures[EXCEEDED] += extreme > self.round.bound

        cdef const Py_ssize_t* living = self._play_rounds(&size)
        self.figures[LOG_LIKELIHOOD] += self.round.centre * h + log(<double>size / self.cloud.size)
        living = self.controlled(living, &size)
        self._close_records(living, size)
        return h

    cdef int _open_records(self, Spread* rates) except -1 nogil:
        """Give each trajectory a record, and find the spread of λ."""
        cdef Py_ssize_t first = 0, width = self.n + RECORD_EXTRAS
        cdef double* records = <double*>self.record_memory.words(self.cloud.size * width)
        cdef Bench* bench = self.shop.benches[0]
        cdef const double* component
        cdef double origin = 0, total = 0, squares = 0, low, high
        cdef int i, lane, count
        self.round.records = records
        rates.least, rates.greatest = INFINITY, -INFINITY
        memset(bench.rows + self.n * self.shop.stride, 0, self.shop.stride * sizeof(double))
        while first < self.cloud.size:
            bench.count = count = <int>min(self.shop.stride, self.cloud.size - first)
            for i in range(self.n):
                component = row_of(&self.cloud, i) + first
                memcpy(bench.rows + i * self.shop.stride, component, count * sizeof(double))
                for lane in range(count):
                    records[lane * width + i] = component[lane]
            for lane in range(count):
                records[lane * width + self.n + ELAPSED] = 0
                records[lane * width + self.n + PARENT] = (
                    first + lane if self.parents == NULL else self.parents[first + lane]
                )
            if not self.round.rates(bench, False):
                self.round.rates(bench, True)
            if self.sweeper.pit != NULL:
                self.sweeper.sample.take(bench, first, self.shop.stride, self.sweeper.zeros)
            origin = origin if first else bench.spare[0]
            self.shop.kernels.reweigh(count, bench.weights, bench.spare, origin, self.sweeper.zeros,
                                      &low, &high)
            rates.least = min(rates.least, origin + low)
            rates.greatest = max(rates.greatest, origin + high)
            total += self.shop.kernels.sum(count, bench.weights)
            squares += self.shop.kernels.dot(count, bench.weights, bench.weights)
            records += count * width
            first += count
        rates.mean = origin + total / self.cloud.size
        rates.variance = (squares - total * total / self.cloud.size) / self.cloud.size
        return 0

    cdef double _greatest_change(self, double h) except -1 nogil:
        """Return how far λ moves in a step, at most, among a few trial trajectories."""
        cdef Bench* bench = self.shop.lone_bench()
        cdef Py_ssize_t stride = self.shop.stride
        cdef double change = 0
        cdef int i, lane
        bench.count = 256
        for lane in range(bench.count):
            for i in range(self.n):
                bench.rows[i * stride + lane] = row_of(&self.cloud, i)[
                    lane * self.cloud.size // bench.count
                ]
            bench.rows[self.n * stride + lane] = 0
            bench.rows[(self.n + 1) * stride + lane] = h
        self.round.rates(bench, True)
        memcpy(bench.weights, bench.spare, bench.count * sizeof(double))
        # They all jump, if the model has jumps: those are rare, and change λ the most.
        self.sensing.move(bench, 1, True, bench.count)
        self.round.rates(bench, True)
        for lane in range(bench.count):
            change = max(change, fabs(bench.spare[lane] - bench.weights[lane]))
        return change

    cdef const Py_ssize_t* _play_rounds(self, Py_ssize_t* n_arrived) except NULL nogil:
        """Return the records that reach the node."""
        cdef Py_ssize_t k, n_listed = self.cloud.size, n_records = self.cloud.size
        cdef Py_ssize_t* listed = <Py_ssize_t*>self.listed_memory.words(n_listed)
        cdef bint calls_python = self.sensing.calls_python or self.round.rate.calls_python
        cdef int events = 0
        for k in range(n_listed):
            listed[k] = k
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
            self.round.listed = <Py_ssize_t*>self.listed_memory.data
            self.round.fates = <int*>self.fate_memory.words(n_listed // 2 + 1)
            self.round.run(n_listed, n_listed, calls_python, True)
            n_listed = self._settle(n_listed, &n_records, n_arrived)
            self.require_room(n_listed + n_arrived[0])
            events += 1
        return <Py_ssize_t*>self.ancestor_memory.data

    cdef Py_ssize_t _settle(self, Py_ssize_t n_listed, Py_ssize_t* n_records,
                            Py_ssize_t* n_arrived) except -1 nogil:
        """Act on a round's fates: list those who go on, their new branches too, and count them."""
        cdef Py_ssize_t width = self.n + RECORD_EXTRAS, k, index, going = 0, splits = 0, deaths = 0
        cdef Py_ssize_t exceeded = 0, arrived = n_arrived[0]
        cdef Py_ssize_t* listed = <Py_ssize_t*>self.listed_memory.data
        cdef Py_ssize_t* splitting = <Py_ssize_t*>self.split_memory.words(n_listed)
        cdef Py_ssize_t* living = <Py_ssize_t*>self.ancestor_memory.extend(arrived + n_listed)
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
        listed = <Py_ssize_t*>self.listed_memory.extend(going + splits)
        self.round.records = <double*>self.record_memory.extend((n_records[0] + splits) * width)
        for k in range(splits):
            listed[going + k] = n_records[0] + k
            memcpy(self.round.records + (n_records[0] + k) * width,
                   self.round.records + splitting[k] * width, width * sizeof(double))
        n_records[0] += splits
        n_arrived[0] = arrived
        self.figures[BIRTHS] += splits
        self.figures[DEATHS] += deaths
        self.figures[EXCEEDED] += exceeded
        return going + splits

    cdef int _close_records(self, const Py_ssize_t* living, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t* parents = <Py_ssize_t*>self.parent_memory.words(size)
        cdef const double* records = self.round.records
        cdef double* component
        cdef Py_ssize_t k, width = self.n + RECORD_EXTRAS
        cdef int i
        self.storage.claim(&self.cloud, self.cloud.buffer == 0, size)
        for i in range(self.n):
            component = row_of(&self.cloud, i)
            for k in range(size):
                component[k] = records[living[k] * width + i]
        for k in range(size):
            parents[k] = <Py_ssize_t>records[living[k] * width + self.n + PARENT]
        self.parents = parents
        return 0
