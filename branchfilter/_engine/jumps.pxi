# Jumps. Between two steps the state stands still but for its jumps, which are simulated exactly:
# in rounds over the lanes that jump, with the rate taken afresh after each jump.

cdef enum:
    PENDING_DRAWS = 16

cdef double FEW_JUMPS = 0.15  # expected jumps a lane below which skipping beats a draw for each


cdef struct Leapers:
    # One thread's lanes that jump in the present round, packed together.
    Bench bench
    int* lanes
    double* time_left
    double* exposure
    double* waits


@cython.final
cdef class Jumper:
    cdef Program rate, landing
    cdef const bf_kernels* kernels
    cdef bf_operation multiply
    cdef Leapers** leapers
    cdef int n, n_rows
    cdef Py_ssize_t stride
    cdef bint calls_python

    def __init__(self, jumps, Py_ssize_t stride, int n_threads, int n_tables):
        cdef Leapers* leapers
        cdef int thread
        self.rate = Program(jumps.rate, stride, n_threads, n_tables)
        self.landing = Program(jumps.landing, stride, n_threads, n_tables)
        self.kernels = self.rate.kernels
        self.multiply = self.kernels.operation("multiply", 0)
        self.n = self.landing.n_outputs
        self.n_rows = len(jumps.rate.rows)
        self.stride = stride
        self.calls_python = self.rate.calls_python or self.landing.calls_python
        cdef Arena arena = self.rate.arena
        self.leapers = <Leapers**>arena.take(n_threads * sizeof(Leapers*))
        for thread in range(n_threads):
            leapers = self.leapers[thread] = <Leapers*>arena.take(sizeof(Leapers))
            fill_bench(&leapers.bench, arena, self.n_rows, stride, thread)
            leapers.lanes = <int*>arena.take(stride * sizeof(int))
            leapers.time_left = arena.doubles(stride)
            leapers.exposure = arena.doubles(stride)
            leapers.waits = arena.doubles(stride + 2 * PENDING_DRAWS)

    cdef int share(self, int table, double t, double h, const double* known) except -1 nogil:
        self.rate.share(table, t, h, known)
        return self.landing.share(table, t, h, known)

    cdef int jump(self, Bench* bench, int table, double duration, const double* lengths,
                  int forced, bint find_fault) except -1 nogil:
        """Let the bench's lanes jump for `duration`, times their `lengths` unless those are NULL.

        The first `forced` lanes jump for certain, if they can. Return whether all went well.
        """
        cdef Leapers* leapers = self.leapers[bench.thread]
        cdef Bench* packed = &leapers.bench
        cdef int i, k
        if not self._run(self.rate, table, bench, &bench.stream, find_fault):
            return False
        if lengths != NULL:
            self.multiply(bench.count, leapers.exposure, bench.spare, lengths, leapers.exposure)
        packed.count = self._first_jumps(
            leapers, leapers.exposure if lengths != NULL else bench.spare, duration, forced,
            bench.count, &bench.stream,
        )
        for k in range(packed.count):
            leapers.time_left[k] *= duration * (1 if lengths == NULL else lengths[leapers.lanes[k]])
        while packed.count:
            for i in range(self.n_rows):
                for k in range(packed.count):
                    packed.rows[i * self.stride + k] = bench.rows[
                        i * self.stride + leapers.lanes[k]
                    ]
            if not self._run(self.landing, table, packed, &bench.stream, find_fault):
                return False
            for i in range(self.n):
                for k in range(packed.count):
                    bench.rows[i * self.stride + leapers.lanes[k]] = packed.rows[
                        i * self.stride + k
                    ] = packed.spare[i * self.stride + k]
            if not self._run(self.rate, table, packed, &bench.stream, find_fault):
                return False
            self._keep_those_that_jump_again(leapers, &bench.stream)
        return True

    cdef int _run(self, Program program, int table, Bench* bench, bf_stream* stream,
                  bint find_fault) except -1 nogil:
        program.run(bench.thread, table, bench.rows, bench.spare, bench.count, stream)
        if find_fault:
            require_finite(program, table, bench)
        return rows_are_finite(self.kernels, bench.spare, program.n_outputs, self.stride,
                               bench.count)

    cdef int _first_jumps(self, Leapers* leapers, const double* rates, double duration, int forced,
                          int count, bf_stream* stream) noexcept nogil:
        """List the lanes that jump, with the share of their time that is left after it."""
        cdef double most = self.kernels.greatest(count, rates), position = 0
        cdef double* waits = leapers.waits
        cdef int lane, found = 0, used = PENDING_DRAWS
        if forced or most * duration > FEW_JUMPS:
            self.kernels.exponential(stream, count, waits)
            memset(waits, 0, min(forced, count) * sizeof(double))
            for lane in range(count):
                leapers.lanes[found] = lane
                leapers.time_left[found] = 1 - waits[lane] / (rates[lane] * duration)
                found += waits[lane] < rates[lane] * duration
            return found
        # Lay the lanes' times end to end, and thin one stream of candidates at the greatest rate.
        while most * duration > 0:
            if used == PENDING_DRAWS:
                self.kernels.uniform(stream, 2 * PENDING_DRAWS, waits)
                used = 0
            position -= log(waits[used]) / (most * duration)
            if position >= count:
                break
            lane = <int>position
            if waits[PENDING_DRAWS + used] * most < rates[lane]:
                leapers.lanes[found] = lane
                leapers.time_left[found] = lane + 1 - position
                found += 1
                position = lane + 1
            used += 1
        return found

    cdef void _keep_those_that_jump_again(self, Leapers* leapers, bf_stream* stream) noexcept nogil:
        cdef const double* rates = leapers.bench.spare
        cdef int k, kept = 0
        self.kernels.exponential(stream, leapers.bench.count, leapers.waits)
        for k in range(leapers.bench.count):
            if leapers.waits[k] < rates[k] * leapers.time_left[k]:
                leapers.lanes[kept] = leapers.lanes[k]
                leapers.time_left[kept] = leapers.time_left[k] - leapers.waits[k] / rates[k]
                kept += 1
        leapers.bench.count = kept
