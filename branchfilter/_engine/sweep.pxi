# One pass over the ensemble: each block is loaded, moved, weighed, summed and stored while it
# is in the cache. Random streams belong to (pass, block), so threads cannot change a result.

cdef enum:
    WORK_FOR_THREADS = 4096       # trajectory steps below which starting threads costs more
    WORK_BETWEEN_SIGNALS = 1 << 22


@cython.final
cdef class Sweeper:
    cdef const bf_kernels* kernels
    cdef const double* zeros
    cdef Arena arena
    cdef Bench** benches
    cdef Scratch summary_memory, integral_memory
    cdef int n, n_threads
    cdef Py_ssize_t stride, work
    cdef uint64_t key[2]
    cdef uint64_t sweeps

    # The pass under way.
    cdef void* mover  # a Mover of the engine's; a plain pointer can be set without the GIL
    cdef Program score
    cdef const Cloud* source
    cdef const Py_ssize_t* ancestors
    cdef Cloud* target
    cdef double* summaries
    cdef double* integrals
    cdef int steps
    cdef bint starts_row, ends_row, weighs, sums_moments

    def __init__(self, int n_states, int n_rows, Py_ssize_t stride, int n_threads):
        cdef Bench* bench
        cdef int thread
        self.kernels = active_kernels()
        self.n = n_states
        self.n_threads = n_threads
        self.stride = stride
        self.summary_memory = Scratch()
        self.integral_memory = Scratch()
        self.arena = Arena()
        self.zeros = self.arena.doubles(stride)
        self.benches = <Bench**>self.arena.take(n_threads * sizeof(Bench*))
        for thread in range(n_threads):
            bench = self.benches[thread] = <Bench*>self.arena.take(sizeof(Bench))
            bench.rows = self.arena.doubles(n_rows * stride)
            bench.spare = self.arena.doubles(n_rows * stride)
            bench.weights = self.arena.doubles(stride)
            bench.thread = thread

    cdef void next_stream(self, bf_stream* stream) noexcept nogil:
        """Start a stream for draws that belong to no block."""
        seed_stream(stream, self.key, self.sweeps, 0)
        self.sweeps += 1

    cdef int cross(self, Cloud* target, const Cloud* source, const Py_ssize_t* ancestors,
                   const double* row, int steps, double* moments,
                   bint must_succeed) except -1 nogil:
        """Take `source`, or the `ancestors` picked from it, through one row into `target`.

        If a value is not finite, raise or return False, as `must_succeed` says.
        """
        cdef Py_ssize_t n_blocks = (target.size + self.stride - 1) // self.stride
        # A huge ensemble takes shorter batches, so that Ctrl-C is still heard.
        cdef int batch = <int>min(max(4 * WORK_BETWEEN_SIGNALS // target.size, 1), BATCH)
        cdef int done = 0
        self.source, self.ancestors, self.target = source, ancestors, target
        self.summaries = <double*>self.summary_memory.words(n_blocks * summary_size(self.n))
        self.integrals = <double*>self.integral_memory.words(
            ((<Mover>self.mover).n_rows - self.n) * target.size
        )
        self.sums_moments = moments != NULL
        self.weighs = row[MEASURED] != 0 and self.score is not None
        if self.weighs:
            self.score.share(0, row[END], row[LENGTH], row + KNOWN)
        while True:
            self.steps = min(batch, steps - done)
            self.starts_row = done == 0
            self.ends_row = done + self.steps == steps
            (<Mover>self.mover).prepare(row, row[LENGTH] / steps, done, self.steps)
            if not self._sweep(n_blocks, must_succeed):
                return False
            done += self.steps
            if self.ends_row:
                break
        merge_summaries(target, moments, self.summaries, n_blocks, self.n)
        return True

    cdef int _sweep(self, Py_ssize_t n_blocks, bint must_succeed) except -1 nogil:
        cdef Py_ssize_t block, work = self.target.size * max(self.steps, 1)
        cdef int n_threads = <int>min(self.n_threads, n_blocks, work // WORK_FOR_THREADS + 1)
        if (
            n_threads == 1 or in_forked_child or (<Mover>self.mover).calls_python
            or (self.weighs and self.score.calls_python)
        ):
            for block in range(n_blocks):
                self._block(block, 0, False)
        else:
            for block in prange(n_blocks, num_threads=n_threads, schedule="static"):
                self._block_on_thread(block, threadid())
        for block in range(n_blocks):
            if self.summaries[block * summary_size(self.n) + FAILED]:
                if not must_succeed:
                    return False
                self._block(block, 0, True)
                with gil:
                    raise EngineError("a model function gave NaN once, and not when called again")
        self.sweeps += 1
        self.work += work + 1000
        if self.work > WORK_BETWEEN_SIGNALS:
            self.work = 0
            check_signals()
        return True

    cdef void _block_on_thread(self, Py_ssize_t block, int thread) noexcept nogil:
        # Nothing can raise here: only calls into Python and the search for a fault do.
        self._block(block, thread, False)

    cdef int _block(self, Py_ssize_t block, int thread, bint find_fault) except -1 nogil:
        cdef Bench* bench = self.benches[thread]
        cdef Py_ssize_t first = block * self.stride
        cdef double* summary = self.summaries + block * summary_size(self.n)
        bench.count = <int>min(self.stride, self.target.size - first)
        summary[FAILED] = True
        self._load(bench, first)
        if self.steps:
            seed_stream(&bench.stream, self.key, self.sweeps, block)
            if not (<Mover>self.mover).move(bench, self.steps, find_fault):
                return 0
        if self.ends_row:
            if not self._weigh(bench, first, summary, find_fault):
                return 0
            if self.sums_moments:
                summarise_states(self.kernels, summary, bench.weights, bench.rows, self.stride,
                                 self.n, bench.count)
        # Stored last, so that a block that failed can be run again from the same start.
        self._store(bench, first)
        summary[FAILED] = False
        return 0

    cdef int _weigh(self, Bench* bench, Py_ssize_t first, double* summary,
                    bint find_fault) except -1 nogil:
        cdef double* log_weights = row_of(self.target, self.n) + first
        cdef bint are_equal = self.ancestors != NULL
        cdef double least
        cdef int lane
        if self.weighs:
            self.score.run(bench.thread, 0, bench.rows, bench.spare, bench.count, NULL)
            for lane in range(bench.count if find_fault else 0):
                if not bench.spare[lane] < INFINITY:
                    report_lane(self.score, 0, bench, lane)
        self.kernels.reweigh(
            bench.count, log_weights,
            self.zeros if are_equal else row_of(self.source, self.n) + first,
            0 if are_equal else self.source.peak,
            <const double*>bench.spare if self.weighs else self.zeros, &least, &summary[PEAK],
        )
        return summarise_weights(self.kernels, summary, bench.weights, log_weights, least,
                                 bench.count)

    cdef void _load(self, Bench* bench, Py_ssize_t first) noexcept nogil:
        cdef size_t n_bytes = bench.count * sizeof(double)
        cdef const double* component
        cdef double* loaded
        cdef int i, lane
        for i in range((<Mover>self.mover).n_rows):
            loaded = bench.rows + i * self.stride
            if i >= self.n and self.starts_row:
                memset(loaded, 0, n_bytes)
            elif i >= self.n:
                memcpy(loaded, self.integrals + (i - self.n) * self.target.size + first, n_bytes)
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
        for i in range(self.n, self.n if self.ends_row else (<Mover>self.mover).n_rows):
            memcpy(self.integrals + (i - self.n) * self.target.size + first,
                   bench.rows + i * self.stride, n_bytes)
