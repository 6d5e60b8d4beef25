# The weighted rule with the guided proposal; model/guidance.py builds its tapes.

cdef enum:
    PROBES = 32
    TRIAL_LANES = 512
    GUIDED_STEPS = 4096  # the last so many of an interval; before them the measurement is too far

# The spread of log-likelihoods among one trajectory's descendants above which guiding pays.
cdef double SHARP = 6


@cython.final
cdef class Foresight(Pass):
    """Finds each trajectory's likelihood before it moves, to branch by."""

    cdef Program program
    cdef Scratch memory
    cdef const Cloud* cloud
    cdef double* scores
    cdef double* tilted  # the log-weights plus the scores

    def __init__(self, Workshop shop, listing):
        Pass.__init__(self, shop)
        self.program = Program(listing, shop.stride, shop.n_threads)
        self.memory = Scratch()

    cdef int look(self, const Cloud* cloud) except -1 nogil:
        self.cloud = cloud
        self.scores = <double*>self.memory.words(2 * cloud.size)
        self.tilted = self.scores + cloud.size
        return self.run(cloud.size, cloud.size, self.program.calls_python, True)

    cdef void raise_to(self, double floor) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.cloud.size):
            self.scores[k] = max(self.scores[k], floor)
            self.tilted[k] = self.cloud.log_weights[k] - self.cloud.peak + self.scores[k]

    cdef int work_on(self, Bench* bench, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef double least, greatest
        cdef int i
        for i in range(self.n):
            memcpy(bench.rows + i * self.stride, row_of(self.cloud, i) + first,
                   bench.count * sizeof(double))
        self.program.run(bench.thread, 0, bench.rows, bench.spare, bench.count, NULL)
        if find_fault:
            require_finite(self.program, 0, bench)
        memcpy(self.scores + first, bench.spare, bench.count * sizeof(double))
        self.kernels.reweigh(bench.count, self.tilted + first, self.cloud.log_weights + first,
                             self.cloud.peak, bench.spare, &least, &greatest)
        return self.kernels.all_finite(bench.count, bench.spare)


@cython.final
cdef class GuidedRule(WeightedRule):
    """Guides every row or, if `is_choosy`, those where a probe finds the sensor sharp.

    The guided tapes take a while to build, so that waits until a row needs them.
    """

    cdef object plan, options
    cdef Mover guided, opening
    cdef Foresight foresight
    cdef Program matrices
    cdef Scratch table_memory
    cdef bint is_choosy, has_opening, is_exact, is_signal_linear
    cdef int n_shared

    def __init__(self, plan, options, int n_threads):
        WeightedRule.__init__(self, plan, options, n_threads)
        self.plan, self.options = plan, options
        self.is_choosy = options.proposal == "auto"
        self.has_opening = plan.bound.initial.is_normal()
        self.n_shared = 1 + plan.n_known
        self.table_memory = Scratch()

    cdef int measure(self, const double* row, double* moments) except -1 nogil:
        # Until the first row, the ensemble is only a sample of a normal that can be drawn anew.
        cdef bint opens = row[LENGTH] == 0 and self.has_opening and self.shop.sweeps == 1
        cdef double* pit = self.sweeper.pit
        self.parents = NULL
        if row[LENGTH] == 0 and (not opens or self.sweeper.keeps_trail):
            return WeightedRule.measure(self, row, moments)
        if self.cloud.has_dead:  # they may lie where the model is undefined
            return WeightedRule.measure(self, row, moments)
        cdef int steps = self.count_steps(self.sensing, row)
        cdef bint guides = not self.is_choosy or self._is_sharp(row, steps)
        if guides and ((self.opening is None) if opens else (self.guided is None)):
            self._build(opens)
        if guides and not opens:
            self._fill_tables(row, steps)
        if guides and self.is_choosy and not self.is_signal_linear:
            if opens:
                guides = self._passes_trial(self.opening, row, 1)
            else:
                guides = self._passes_trial(self.guided, row, steps)
        if not guides:
            return self.advance(self.sensing, row, self.threshold, moments, steps)
        if pit != NULL:
            self._find_pit(row, steps, pit)
            self.sweeper.pit = NULL
        self.figures[STEP] = row[LENGTH] / max(steps, 1)
        if opens:
            return self._move(self.opening, row, 1, self.cloud.total, moments)
        self.foresight.program.share(0, row[START], row[LENGTH] / steps,
                                     self.guided.shared_at(0, row + SHARED))
        self.foresight.look(&self.cloud)
        return self._branch_and_move(row, steps, moments)

    cdef int _build(self, bint opens) except -1 with gil:
        tapes = self.plan.guided(opens)
        cdef Mover mover = Mover(tapes.motion, self.options, self.n, self.shop.stride,
                                 self.shop.n_threads)
        mover.score = Program(tapes.score, self.shop.stride, self.shop.n_threads)
        self.is_signal_linear = tapes.is_signal_linear
        if opens:
            self.opening = mover
            return 0
        self.foresight = Foresight(self.shop, tapes.foresight)
        self.matrices = None if tapes.matrices is None else Program(tapes.matrices, PROBES)
        self.guided, self.is_exact = mover, tapes.is_exact
        return 0

    cdef int _branch_and_move(self, const double* row, int steps, double* moments) except -1 nogil:
        cdef const bf_kernels* kernels = self.shop.kernels
        cdef int size = <int>self.cloud.size
        cdef Cloud tilted = self.cloud
        tilted.log_weights = self.foresight.tilted
        tilted.peak = kernels.greatest(size, tilted.log_weights)
        cdef double total = self.comb.weigh(&tilted)
        if not self.is_exact:
            # A rough score must not rule a trajectory out, so none counts as far below the mean.
            self.foresight.raise_to(tilted.peak + log(total / self.cloud.total) - 1)
            tilted.peak = kernels.greatest(size, tilted.log_weights)
            total = self.comb.weigh(&tilted)
        cdef double ess = total * total / kernels.dot(size, self.comb.weights, self.comb.weights)
        if self.strata is None and ess >= self.threshold * size:
            return self._move(self.guided, row, steps, self.cloud.total, moments)
        cdef double foreseen = tilted.peak + log(total / self.cloud.total)
        self.parents = self.branch(&tilted, self.strata is not None)
        self.sweeper.foreseen = self.foresight.scores
        try:
            self._move(self.guided, row, steps, size, moments)
        finally:
            self.sweeper.foreseen = NULL
        self.figures[LOG_LIKELIHOOD] += foreseen
        self.figures[WEIGHED_ESS] = min(self.figures[WEIGHED_ESS], ess)
        return 0

    cdef int _move(self, Mover mover, const double* row, int steps, double total_before,
                   double* moments) except -1 nogil:
        cdef Cloud moved
        self.storage.claim(&moved, self.cloud.buffer == 0, self.cloud.size)
        self.sweeper.kept_weights = NULL
        self.sweeper.unguided_offset = <int>(UNGUIDED_EVERY * self.shop.draw_uniform())
        self.sweeper.cross(&moved, &self.cloud, self.parents, mover, row, steps, moments, True)
        return self.accept(&moved, row, total_before)

    cdef Bench* _side_bench(self, int count) noexcept nogil:
        """Return a bench whose draws leave the streams of the run itself as they are."""
        cdef Bench* bench = self.shop.benches[0]
        seed_stream(&bench.stream, self.shop.key, self.shop.sweeps, <uint64_t>-1)
        bench.count, bench.trail = count, NULL
        return bench

    cdef void _pick(self, double* rows, Py_ssize_t stride, int count, bint spread) noexcept nogil:
        cdef Py_ssize_t index = self.cloud.size // 2
        cdef int i, lane
        for lane in range(count):
            if spread:
                index = (<unsigned int>lane * 2654435761u) * <uint64_t>self.cloud.size >> 32
            self.shop.benches[0].weights[lane] = self.cloud.log_weights[index]
            for i in range(self.n):
                rows[i * stride + lane] = row_of(&self.cloud, i)[index]

    cdef int _move_aside(self, Mover mover, Bench* bench, const double* row,
                         int steps) except -1 nogil:
        cdef double h = row[LENGTH] / max(steps, 1)
        cdef int batch, done = 0
        mover.noise.uses_net = False
        while done < steps:
            batch = min(BATCH, steps - done)
            mover.prepare(row[START] + done * h, h, done, batch, row + SHARED)
            if not mover.move(bench, batch, False):
                return False
            done += batch
        return True

    cdef int _passes_trial(self, Mover mover, const double* row, int steps) except -1 nogil:
        """Try a curved signal's proposal on half of some lanes, and move the others unguided.

        It fails if it does little better than those, or if one of those comes far nearer the
        measurement than the proposal thinks: then the signal has another solution.
        """
        cdef Bench* bench = self._side_bench(TRIAL_LANES)
        cdef Py_ssize_t stride = self.shop.stride
        cdef int lane, half = TRIAL_LANES // 2
        self._pick(bench.rows, stride, TRIAL_LANES, True)
        for lane in range(TRIAL_LANES):
            bench.rows[self.n * stride + lane] = 0
            bench.rows[(self.n + 1) * stride + lane] = lane >= half
        if not self._move_aside(mover, bench, row, steps):
            return False
        self.sweeper.score.share(0, row[END], row[LENGTH], row + SHARED)
        self.sweeper.score.run(0, 0, bench.rows, bench.spare, TRIAL_LANES, NULL)
        cdef const double* scores = bench.spare
        cdef double* corrected = bench.rows + self.n * stride
        for lane in range(TRIAL_LANES):
            corrected[lane] += scores[lane]
        cdef double best_score = self.shop.kernels.greatest(half, scores)
        cdef double best_corrected = self.shop.kernels.greatest(half, corrected)
        for lane in range(half, TRIAL_LANES):
            if corrected[lane] - best_corrected > 8 * (best_score - scores[lane]) + 12:
                return False
        cdef double guided_size = self._effective_size(corrected, half, bench.weights)
        return guided_size > max(
            3 * self._effective_size(scores + half, half, bench.weights), half / 8.
        )

    cdef double _effective_size(self, const double* log_weights, int count,
                                double* weights) noexcept nogil:
        cdef const bf_kernels* kernels = self.shop.kernels
        kernels.weights(count, weights, log_weights, kernels.greatest(count, log_weights))
        return kernels.sum(count, weights) ** 2 / kernels.dot(count, weights, weights)

    cdef int _is_sharp(self, const double* row, int steps) except -1 nogil:
        cdef Bench* bench = self._side_bench(PROBES)
        self._pick(bench.rows, self.shop.stride, PROBES, steps == 0)
        if not self._move_aside(self.sensing, bench, row, steps):
            return False
        self.sweeper.score.share(0, row[END], row[LENGTH], row + SHARED)
        self.sweeper.score.run(0, 0, bench.rows, bench.spare, PROBES, NULL)
        cdef double mean = self.shop.kernels.sum(PROBES, bench.spare) / PROBES
        cdef double squares = self.shop.kernels.comoment(PROBES, self.sweeper.ones, bench.spare,
                                                         mean, bench.spare, mean)
        # Guiding would follow a wild measurement wherever it leads, and hide that it was one.
        return squares > SHARP * SHARP * PROBES and mean * mean < 1e4 * squares / PROBES

    cdef int _find_pit(self, const double* row, int steps, double* pit) except -1 nogil:
        self.sweeper.sample.begin(min(self.cloud.size, SAMPLE_SIZE), True)
        cdef Bench* bench = self._side_bench(self.sweeper.sample.count)
        self._pick(bench.rows, self.shop.stride, bench.count, True)
        self._move_aside(self.sensing, bench, row, steps)
        self.sweeper.sample.take(bench, 0, self.shop.stride, bench.weights)
        return self.sweeper.sample.finish(row[END], row, pit)

    cdef int _fill_tables(self, const double* row, int steps) except -1 nogil:
        """Find Φ, Ψ and Q for 0, 1, 2, ... steps to come, from the mean matrices of one step."""
        if self.matrices is None:
            return 0
        cdef int j, k, n = self.n, size = n * n, width = self.n_shared + 3 * size
        cdef int n_tables = min(steps, GUIDED_STEPS + 1)
        cdef double* tables = <double*>self.table_memory.words(
            n_tables * width + 3 * size + (n + 2 * size) * PROBES
        )
        cdef double* slopes = tables + n_tables * width
        cdef double* noise = slopes + size
        cdef double* product = noise + size
        cdef double* states = product + size
        cdef double* now
        self._pick(states, PROBES, PROBES, True)
        self.matrices.share(0, row[END] - row[LENGTH] / steps, row[LENGTH] / steps, row + SHARED)
        self.matrices.run(0, 0, states, states + n * PROBES, PROBES, NULL)
        for k in range(2 * size):
            slopes[k] = self.shop.kernels.sum(PROBES, states + (n + k) * PROBES) / PROBES
        for j in range(n_tables):
            memcpy(tables + j * width, row + SHARED, self.n_shared * sizeof(double))
            now = tables + j * width + self.n_shared
            memset(now, 0, 3 * size * sizeof(double))
            if j == 0:
                for k in range(n):
                    now[k * (n + 1)] = 1
            elif j < GUIDED_STEPS:
                one_more_step(now, now - width, slopes, noise, product, n)
                if not self.shop.kernels.dot(3 * size, now, now) < 1e100:
                    memset(now, 0, 3 * size * sizeof(double))  # Φ = 0 guides nothing
        self.guided.tables, self.guided.table_width = tables, width
        self.guided.last_table, self.guided.last_step = n_tables - 1, steps - 1
        return 0


cdef void one_more_step(double* now, const double* before, const double* slopes,
                        const double* noise, double* product, int n) noexcept nogil:
    """Φ ← Φ A, Ψ ← Ψ + Φ A and Q ← Q + Φ N Φᵀ, for a step of slopes A and noise N."""
    cdef int i, j, k, size = n * n
    for i in range(n):
        for j in range(n):
            product[i * n + j] = 0
            for k in range(n):
                now[i * n + j] += before[i * n + k] * slopes[k * n + j]
                product[i * n + j] += before[i * n + k] * noise[k * n + j]
    for i in range(n):
        for j in range(n):
            now[size + i * n + j] = before[size + i * n + j] + now[i * n + j]
            now[2 * size + i * n + j] = before[2 * size + i * n + j]
            for k in range(n):
                now[2 * size + i * n + j] += product[i * n + k] * before[j * n + k]
