# Taking the ensemble through one row: each block is loaded, moved, weighed, summed and stored
# while it is in the cache.

cdef enum:
    UNGUIDED_EVERY = 13  # as in model/guidance.py; odd, so as not to pick a corner of a Sobol net


@cython.final
cdef class Sweeper(Pass):
    cdef Program score
    cdef const double* zeros
    cdef double* ones
    cdef Scratch summary_memory, integral_memory, check_memory
    cdef double* kept_weights  # if set, receives the weights, each relative to its block's peak
    cdef bint has_kept_weights  # whether those are the weights of the last pass's ensemble
    cdef const double* foreseen  # if set, the scores that the ancestors were picked by
    cdef int unguided_offset
    cdef Sample sample  # made when it is first wanted
    cdef double* pit  # if set, receives the transform of the measurement
    cdef bint keeps_trail
    cdef object trail  # the states after each step of the last row, (steps, n, size)

    # The pass under way.
    cdef void* mover  # a Mover, or NULL to stand still; a plain pointer can be set without the GIL
    cdef void* scorer  # a Program: the mover's own score, or else `score`
    cdef const Cloud* source
    cdef const Py_ssize_t* ancestors
    cdef Cloud* target
    cdef double* summaries
    cdef double* integrals
    cdef double* batch_trail
    cdef double* checks  # for each block, the sums that check the automatic step
    cdef int steps, n_rows
    cdef bint starts_row, ends_row, weighs, sums_moments

    def __init__(self, Workshop shop, Program score):
        cdef int lane
        Pass.__init__(self, shop)
        self.score = score
        self.summary_memory = Scratch()
        self.integral_memory = Scratch()
        self.check_memory = Scratch()
        self.zeros = shop.arena.doubles(shop.stride)
        self.ones = shop.arena.doubles(shop.stride)
        for lane in range(shop.stride):
            self.ones[lane] = 1

    cdef int cross(self, Cloud* target, const Cloud* source, const Py_ssize_t* ancestors,
                   Mover mover, const double* row, int steps, double* moments,
                   bint must_succeed) except -1 nogil:
        """Take `source`, or the `ancestors` picked from it, through one row into `target`.

        If a value is not finite, raise or return False, as `must_succeed` says.
        """
        # A huge ensemble takes shorter batches, so that Ctrl-C is still heard.
        cdef int done = 0, batch = <int>min(max(4 * WORK_BETWEEN_SIGNALS // target.size, 1), BATCH)
        cdef double h = row[LENGTH] / steps if steps else 0
        self._begin(target, source, ancestors, mover.n_rows, moments)
        self.mover = <void*>mover
        if steps > batch:
            self.integrals = <double*>self.integral_memory.words(
                (self.n_rows - self.n) * target.size
            )
        cdef Py_ssize_t n_checks = self.shop.count_blocks(target.size) * mover.n_checks
        self.checks = <double*>self.check_memory.words(n_checks)
        memset(self.checks, 0, n_checks * sizeof(double))
        self.weighs = row[MEASURED] != 0 and self.score is not None
        self.scorer = <void*>self.score if mover.score is None else <void*>mover.score
        cdef bint calls_python = mover.calls_python or (self.weighs and self.score.calls_python)
        if self.weighs:
            (<Program>self.scorer).share(0, row[END], row[LENGTH], row + SHARED)
            if self.pit != NULL:
                self.sample.begin(target.size)
        self.ends_row = False
        self.batch_trail = self._new_trail(steps) if self.keeps_trail else NULL
        while not self.ends_row:
            self.steps = min(batch, steps - done)
            self.starts_row = done == 0
            self.ends_row = done + self.steps == steps
            mover.prepare(row[START] + done * h, h, done, self.steps, row + SHARED)
            mover.noise.uses_net = mover.noise.sampling == QUASI and self.starts_row and steps > 0
            if mover.noise.uses_net:
                mover.noise.scramble(&self.shop.lone_bench().stream, self.steps, target.size)
            if not self.run(target.size * max(self.steps, 1), target.size, calls_python,
                            must_succeed):
                return False
            done += self.steps
            if self.keeps_trail:
                self.batch_trail += self.steps * self.n * target.size
        self.has_kept_weights = self.weighs and self.kept_weights != NULL
        if self.weighs and self.pit != NULL:
            self.sample.finish(row[END], row, self.pit)
        self._end(moments)
        return True

    cdef int gather(self, Cloud* target, const Cloud* source, const Py_ssize_t* ancestors,
                    double* moments) except -1 nogil:
        """Do as `cross` does, in no time and with no measurement."""
        self._begin(target, source, ancestors, self.n, moments)
        self.steps = 0
        self.weighs = False
        self.starts_row = self.ends_row = True
        self.run(target.size // 2, target.size, False, True)
        self._end(moments)
        return 0

    cdef double* _new_trail(self, int steps) except NULL with gil:
        require_memory(steps * self.n * self.target.size, f"Keeping {steps:,} steps to smooth",
                       "Lower n_trajectories, or give a lag.")
        self.trail = np.empty((steps, self.n, self.target.size))
        return address_of(self.trail)

    cdef int _begin(self, Cloud* target, const Cloud* source, const Py_ssize_t* ancestors,
                    int n_rows, const double* moments) except -1 nogil:
        self.source, self.ancestors, self.target = source, ancestors, target
        self.n_rows = n_rows
        self.has_kept_weights = False
        self.sums_moments = moments != NULL
        self.summaries = <double*>self.summary_memory.words(
            self.shop.count_blocks(target.size) * summary_size(self.n)
        )
        return 0

    cdef void _end(self, double* moments) noexcept nogil:
        merge_summaries(self.target, moments, self.summaries,
                        self.shop.count_blocks(self.target.size), self.n)

    cdef inline double* summary_at(self, Py_ssize_t first) noexcept nogil:
        return self.summaries + first // self.stride * summary_size(self.n)

    cdef int work_on(self, Bench* bench, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef const double* weights
        cdef int i
        self._load(bench, first)
        if self.steps and self.starts_row and (<Mover>self.mover).score is not None:
            for i in range(bench.count):
                bench.rows[(self.n + 1) * self.stride + i] = (
                    (first + i + self.unguided_offset) % UNGUIDED_EVERY == 0
                )
        if self.steps:
            self.seed(bench, first)
            bench.trail = self.batch_trail + first if self.keeps_trail else NULL
            bench.trail_stride = self.size
            if not (<Mover>self.mover).move(bench, self.steps, find_fault):
                return False
            for i in range((<Mover>self.mover).n_checks):
                self.checks[first // self.stride * self.n + i] += self.kernels.sum(
                    bench.count, bench.rows + (self.n_rows + i) * self.stride
                )
        if self.ends_row:
            if not self._weigh(bench, first, &weights, find_fault):
                return False
            if self.sums_moments:
                summarise_states(self.kernels, self.summary_at(first), weights, bench,
                                 self.stride, self.n)
        self._store(bench, first)
        return True

    cdef int _weigh(self, Bench* bench, Py_ssize_t first, const double** weights,
                    bint find_fault) except -1 nogil:
        cdef double* log_weights = self.target.log_weights + first
        cdef double* summary = self.summary_at(first)
        cdef double* room = bench.weights
        cdef bint were_equal = self.ancestors != NULL or self.source.is_unweighted
        cdef double least
        cdef int lane
        if were_equal and not self.weighs:
            memset(log_weights, 0, bench.count * sizeof(double))
            summary[PEAK] = summary[HAS_DEAD] = 0
            weights[0] = self.ones
            return summarise_weights(self.kernels, summary, self.ones, bench)
        if self.weighs:
            (<Program>self.scorer).run(bench.thread, 0, bench.rows, bench.spare, bench.count, NULL)
            for lane in range(bench.count if find_fault else 0):
                if not bench.spare[lane] < INFINITY:
                    report_lane(<Program>self.scorer, 0, bench, lane)
        cdef const double* before = self.zeros
        if not were_equal:
            before = self.source.log_weights + first
        elif self.foreseen != NULL:
            before = bench.weights
            for lane in range(bench.count):
                bench.weights[lane] = -self.foreseen[self.ancestors[first + lane]]
        if self.weighs and self.pit != NULL:
            self.sample.take(bench, first, self.stride, before)
        self.kernels.reweigh(
            bench.count, log_weights, before, 0 if were_equal else self.source.peak,
            <const double*>bench.spare if self.weighs else self.zeros, &least, &summary[PEAK],
        )
        if self.kept_weights != NULL:
            room = self.kept_weights + first
        weights[0] = room
        summary[HAS_DEAD] = least == -INFINITY
        self.kernels.weights(bench.count, room, log_weights,
                             summary[PEAK] if summary[PEAK] > -INFINITY else 0)
        return summarise_weights(self.kernels, summary, room, bench)

    cdef void _load(self, Bench* bench, Py_ssize_t first) noexcept nogil:
        cdef size_t n_bytes = bench.count * sizeof(double)
        cdef const double* component
        cdef double* loaded
        cdef int i, lane
        for i in range(self.n_rows):
            loaded = bench.rows + i * self.stride
            if i >= self.n and self.starts_row:
                memset(loaded, 0, n_bytes)
            elif i >= self.n:
                memcpy(loaded, self.integrals + (i - self.n) * self.size + first, n_bytes)
            elif not self.starts_row:
                memcpy(loaded, row_of(self.target, i) + first, n_bytes)
            elif self.ancestors == NULL:
                memcpy(loaded, row_of(self.source, i) + first, n_bytes)
            else:
                component = row_of(self.source, i)
                for lane in range(bench.count):
                    loaded[lane] = component[self.ancestors[first + lane]]

    cdef void _store(self, const Bench* bench, Py_ssize_t first) noexcept nogil:
        cdef size_t n_bytes = bench.count * sizeof(double)
        cdef int i
        for i in range(self.n):
            memcpy(row_of(self.target, i) + first, bench.rows + i * self.stride, n_bytes)
        for i in range(self.n, self.n if self.ends_row else self.n_rows):
            memcpy(self.integrals + (i - self.n) * self.size + first,
                   bench.rows + i * self.stride, n_bytes)
