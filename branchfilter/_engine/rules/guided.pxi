# The weighted rule with the guided proposal; compiler/guided.py builds its tapes.

cdef enum:
    PROBES = 32
    TRIAL_LANES = SIDE_LANES
    GUIDED_STEPS = 4096  # the last so many of an interval; before them the measurement is too far

# The spread of log-likelihoods among one trajectory's descendants above which guiding pays.
cdef double SHARP = 6


@cython.final
cdef class GuidedRule(BaseRule):
    """Guides every row or, with `is_automatic`, those where a probe finds the sensor sharp.

    The guided tapes take a while to build, so that waits until a row needs them.
    """

    cdef Propagator guided, initial
    cdef LookAhead look_ahead
    cdef Runner matrices
    cdef Scratch table_memory
    cdef bint is_automatic, starts_normal, is_exact, is_signal_linear, is_timed
    cdef int n_shared

    def __init__(self, plan, options, int n_threads):
        BaseRule.__init__(self, plan, options, n_threads, n_working_rows=plan.n_guided_rows)
        self.is_automatic = options.proposal == "auto"
        self.starts_normal = plan.starts_normal
        self.n_shared = 1 + plan.n_known
        self.table_memory = Scratch()

    cdef int measure(self, Task* task) except -1 nogil:
        cdef const double* row = task.row
        # Until the first row, the ensemble is only a sample of a normal that can be drawn anew.
        cdef bint is_initial = row[LENGTH] == 0
        cdef bint may_redraw = self.starts_normal and self.workspace.n_passes == PASSES_AT_START
        # The dead may lie where the model is undefined.
        if (is_initial and not may_redraw) or self.cloud.has_dead:
            return weighted_row(self, self.sensing, task)
        self.plan_steps(self.sensing, row)
        cdef bint guides = not self.is_automatic or self._is_sharp(row)
        if guides and ((self.initial is None) if is_initial else (self.guided is None)):
            self._build(is_initial)
        if guides:
            self.predict_aside(self.sensing, task)
        if guides and is_initial:
            self.schedule.set_equal(row, 1)  # the draw itself is a step
        elif guides:
            self._fill_tables(row)
            self.look_ahead.runner.share(0, row[START], self.schedule.segments[0].h,
                                         self.guided.shared_at(0, row + SHARED))
        if guides and self.is_automatic and not self.is_signal_linear:
            guides = (self._passes_trial(self.initial, row) if is_initial
                      else self._passes_trial(self.guided, row))
        if not guides:
            return weighted_row(self, self.sensing, task, not is_initial)
        if is_initial:
            return self._move(self.initial, task, NULL)
        self.look_ahead.look(&self.cloud)
        return self._resample_and_move(task)

    cdef int _build(self, bint is_initial) except -1 with gil:
        tapes = self.plan.guided(is_initial)
        cdef Propagator propagator = Propagator(tapes.motion, self.options, self.workspace)
        propagator.corrected_likelihood = self.workspace.runner(tapes.score)
        self.is_signal_linear = tapes.is_signal_linear
        if is_initial:
            self.initial = propagator
            return 0
        self.look_ahead = LookAhead(self.workspace, tapes.look_ahead)
        self.matrices = None if tapes.matrices is None else Runner(tapes.matrices, PROBES)
        self.guided, self.is_exact, self.is_timed = propagator, tapes.is_exact, tapes.is_timed
        return 0

    cdef int _resample_and_move(self, Task* task) except -1 nogil:
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef int size = <int>self.cloud.size
        cdef Cloud tilted = self.cloud
        tilted.log_weights = self.look_ahead.tilted
        tilted.peak = kernels.greatest(size, tilted.log_weights)
        cdef double total = self.systematic.weigh(&tilted)
        if not self.is_exact:
            # A rough score must not rule a trajectory out, so none counts as far below the mean.
            self.look_ahead.raise_to(tilted.peak + log(total / self.cloud.total) - 1)
            tilted.peak = kernels.greatest(size, tilted.log_weights)
            total = self.systematic.weigh(&tilted)
        cdef const double* weights = self.systematic.weights
        cdef double ess = total * total / kernels.dot(size, weights, weights)
        if self.sqmc is None and ess >= self.threshold * size:
            return self._move(self.guided, task, NULL)
        tilted.total = total
        cdef double first_stage = tilted.peak + log(total / self.cloud.total)
        self.parents = self.resample(&tilted, self.sqmc is not None, task)
        self._move(self.guided, task, self.look_ahead.scores)
        task.statistics[LOG_LIKELIHOOD] += first_stage
        task.statistics[WEIGHED_ESS] = min(task.statistics[WEIGHED_ESS], ess)
        return 0

    cdef int _move(self, Propagator propagator, Task* task,
                   const double* look_ahead) except -1 nogil:
        cdef Sweep request = self.request_for(task)
        request.look_ahead = look_ahead
        cdef double draw = DEFENSIVE_EVERY * self.workspace.draw_uniform()
        request.defensive_offset = <int>draw
        # Trajectories that were not resampled keep their places and weights. If the same places
        # went unguided together at every row, the error would not fall as the ensemble grows.
        if self.parents == NULL and propagator is self.guided:
            request.defensive_key = <unsigned int>((draw - <int>draw) * 4294967296.0)
        return self.propagate_and_weigh(propagator, &request, task)

    cdef void _pick(self, double* rows, Py_ssize_t stride, int n_rows, int count,
                    bint spread) noexcept nogil:
        """Load lanes from all over the ensemble or, unless `spread`, from one trajectory."""
        cdef Index[TRIAL_LANES] places
        cdef int lane
        for lane in range(count):
            places[lane] = hashed_index(lane, self.cloud.size) if spread else self.cloud.size // 2
        load_lanes(rows, stride, n_rows, count, &self.cloud, places, 0)

    cdef int _passes_trial(self, Propagator propagator, const double* row) except -1 nogil:
        """Try a curved signal's proposal on half of some lanes, and move the others unguided.

        It fails if it does little better than those, or if one of those comes far nearer the
        measurement than the proposal thinks: then the signal has another solution.
        """
        cdef Block* block = self.workspace.side_block(TRIAL_LANES)
        cdef Py_ssize_t stride = self.workspace.stride
        cdef int lane, half = TRIAL_LANES // 2
        cdef double[TRIAL_LANES] look_ahead
        self._pick(block.rows, stride, self.record.size, TRIAL_LANES, True)
        memset(look_ahead, 0, sizeof(look_ahead))
        if propagator is self.guided:
            self.look_ahead.runner.run(0, 0, block.rows, block.spare, half, NULL)
            memcpy(look_ahead, block.spare, half * sizeof(double))
        memset(block.rows + self.record.size * stride, 0,
               (propagator.n_rows - self.record.size) * stride * sizeof(double))
        for lane in range(TRIAL_LANES):
            block.rows[self.record.is_unguided * stride + lane] = lane >= half
        if not self.move_aside(propagator, block, row):
            return False
        self.likelihood.share(0, row[END], row[LENGTH], row + SHARED)
        self.likelihood.run(0, 0, block.rows, block.spare, TRIAL_LANES, NULL)
        cdef const double* scores = block.spare
        cdef double* corrected = block.rows + self.record.log_ratio * stride
        for lane in range(TRIAL_LANES):
            corrected[lane] += scores[lane]
        cdef double best_score = self.workspace.kernels.greatest(half, scores)
        cdef double best_corrected = self.workspace.kernels.greatest(half, corrected)
        for lane in range(half, TRIAL_LANES):
            if corrected[lane] - best_corrected > 8 * (best_score - scores[lane]) + 12:
                return False
        cdef double unguided_size = self._effective_size(scores + half, look_ahead + half, half,
                                                         block.weights)
        return self._effective_size(corrected, look_ahead, half, block.weights) > max(
            3 * unguided_size, half / 8.
        )

    cdef double _effective_size(self, const double* log_weights, double* look_ahead, int count,
                                double* work) noexcept nogil:
        """Return the effective size that lanes would keep if first resampled by a look-ahead.

        With weights w and look-ahead a, its share is (Σ w)² / (Σ a Σ w² / a). This spoils a.
        """
        cdef int lane
        cdef double floor = self._log_sum(look_ahead, count, work) - log(count) - 1
        for lane in range(count):
            look_ahead[lane] = max(look_ahead[lane], floor)  # as in `_resample_and_move`
        cdef double log_share = 2 * self._log_sum(log_weights, count, work)
        log_share -= self._log_sum(look_ahead, count, work)
        for lane in range(count):
            look_ahead[lane] = 2 * log_weights[lane] - look_ahead[lane]
        return count * exp(log_share - self._log_sum(look_ahead, count, work))

    cdef double _log_sum(self, const double* logs, int count, double* work) noexcept nogil:
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef double peak = kernels.greatest(count, logs)
        kernels.weights(count, work, logs, peak, NULL)
        return peak + log(kernels.sum(count, work))

    cdef int _is_sharp(self, const double* row) except -1 nogil:
        cdef Block* block = self.workspace.side_block(PROBES)
        self._pick(block.rows, self.workspace.stride, self.record.size, PROBES, row[LENGTH] == 0)
        if not self.move_aside(self.sensing, block, row):
            return False
        self.likelihood.share(0, row[END], row[LENGTH], row + SHARED)
        self.likelihood.run(0, 0, block.rows, block.spare, PROBES, NULL)
        cdef double mean = self.workspace.kernels.sum(PROBES, block.spare) / PROBES
        cdef double variance = 0  # over the squared mean, since the squares could overflow
        cdef int lane
        if not fabs(mean) < INFINITY:  # the measurement is exact, or nearly so
            return True
        for lane in range(PROBES):
            variance += (block.spare[lane] / mean - 1) ** 2 / PROBES
        # Guiding would follow a wild measurement wherever it leads, and hide that it was one.
        return sqrt(variance) * fabs(mean) > SHARP and variance > 1e-4

    cdef int _fill_tables(self, const double* row) except -1 nogil:
        """Find Φ, Ψ and Q for 0, 1, 2, ... steps to come, from the steps' mean matrices."""
        if self.matrices is None:
            return 0
        cdef int j, k, n = self.workspace.n, size = n * n, width = self.n_shared + 3 * size
        cdef int steps = self.schedule.n_steps, n_tables = min(steps, GUIDED_STEPS + 1)
        cdef double* tables = <double*>self.table_memory.words(
            n_tables * width + 3 * size + (n + 2 * size) * PROBES
        )
        cdef double* slopes = tables + n_tables * width
        cdef double* noise = slopes + size
        cdef double* product = noise + size
        cdef double* states = product + size
        cdef double* now
        self._pick(states, PROBES, n, PROBES, True)
        cdef const Segment* segment = self.schedule.last()
        cdef int left = segment.steps  # of the segment, going backwards
        for j in range(n_tables):
            memcpy(tables + j * width, row + SHARED, self.n_shared * sizeof(double))
            now = tables + j * width + self.n_shared
            memset(now, 0, 3 * size * sizeof(double))
            if j == 0:
                for k in range(n):
                    now[k * (n + 1)] = 1
            elif j < GUIDED_STEPS:
                if left == 0:
                    segment -= 1
                    left = segment.steps
                left -= 1
                if left == segment.steps - 1 or self.is_timed:
                    self.matrices.share(0, segment.start + left * segment.h, segment.h,
                                        row + SHARED)
                    self.matrices.run(0, 0, states, states + n * PROBES, PROBES, NULL)
                    for k in range(2 * size):
                        slopes[k] = self.workspace.kernels.sum(PROBES, states + (n + k) * PROBES)
                        slopes[k] /= PROBES
                one_more_step(now, now - width, slopes, noise, product, n)
                if not self.workspace.kernels.dot(3 * size, now, now) < 1e100:
                    memset(now, 0, 3 * size * sizeof(double))  # Φ = 0 guides nothing
        self.guided.tables, self.guided.table_width = tables, width
        self.guided.last_table, self.guided.last_step = n_tables - 1, steps - 1
        return 0


cdef void one_more_step(double* now, const double* before, const double* slopes,
                        const double* noise, double* product, int n) noexcept nogil:
    """Φ ← Φ A, Ψ ← Ψ + Φ A and Q ← Q + Φ N Φᵀ, for a step of slopes A and noise N."""
    cdef int i, j, k, size = n * n
    cdef double entry, total
    memset(product, 0, size * sizeof(double))
    for i in range(n):
        for k in range(n):
            entry = before[i * n + k]
            for j in range(n):  # along rows, so that it vectorises
                now[i * n + j] += entry * slopes[k * n + j]
                product[i * n + j] += entry * noise[k * n + j]
    for i in range(n):
        for j in range(n):
            now[size + i * n + j] = before[size + i * n + j] + now[i * n + j]
        for j in range(i + 1):
            total = before[2 * size + i * n + j]
            for k in range(n):
                total += product[i * n + k] * before[j * n + k]
            now[2 * size + i * n + j] = now[2 * size + j * n + i] = total
