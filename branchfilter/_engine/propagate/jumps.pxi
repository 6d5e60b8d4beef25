# Jumps. Between two steps the state stands still but for its jumps, which are simulated exactly:
# in rounds over the lanes that jump, with the rate taken afresh after each jump.

cdef enum:
    PENDING_DRAWS = 16
    ROUND_WORK = 32  # what a round costs beside its jumps

cdef double FEW_JUMPS = 0.15  # expected jumps a lane below which skipping beats a draw for each


cdef struct JumpingLanes:
    # One thread's lanes that jump in the present round, packed together.
    Block block
    int* lanes
    double* time_left
    double* exposure
    double* waits
    Py_ssize_t work  # since the last look for signals


@cython.final
cdef class JumpSampler:
    cdef Runner rate, landing
    cdef const bf_kernels* kernels
    cdef bf_operation multiply
    cdef JumpingLanes** jumping
    cdef int n, n_rows
    cdef Py_ssize_t stride
    cdef bint calls_python
    cdef bint is_rate_shared  # by all lanes, so that one lane is enough to find it

    def __init__(self, jumps, Py_ssize_t stride, int n_threads, int n_tables):
        cdef JumpingLanes* jumping
        cdef int thread
        self.rate = Runner(jumps.rate, stride, n_threads, n_tables)
        self.landing = Runner(jumps.landing, stride, n_threads, n_tables)
        self.kernels = self.rate.kernels
        self.multiply = self.kernels.operation("multiply", 0)
        self.n = self.landing.n_outputs
        self.n_rows = len(jumps.rate.rows)
        self.stride = stride
        self.calls_python = self.rate.calls_python or self.landing.calls_python
        self.is_rate_shared = not any([
            bank in (Bank.ROWS, Bank.DRAWS) for each in jumps.rate.body for bank, _ in each.operands
        ])
        cdef Arena arena = self.rate.arena
        self.jumping = <JumpingLanes**>arena.take(n_threads * sizeof(JumpingLanes*))
        for thread in range(n_threads):
            jumping = self.jumping[thread] = <JumpingLanes*>arena.take(sizeof(JumpingLanes))
            allocate_block(&jumping.block, arena, self.n_rows, stride, thread)
            jumping.lanes = <int*>arena.take(stride * sizeof(int))
            jumping.time_left = arena.doubles(stride)
            jumping.exposure = arena.doubles(stride)
            jumping.waits = arena.doubles(stride + 2 * PENDING_DRAWS)

    cdef int share(self, int table, double t, double h, const double* known) except -1 nogil:
        self.rate.share(table, t, h, known)
        return self.landing.share(table, t, h, known)

    cdef int jump(self, Block* block, int table, double duration, const double* lengths,
                  int forced, bint find_fault) except -1 nogil:
        """Let the block's lanes jump for `duration`, times their `lengths` unless those are NULL.

        The first `forced` lanes jump for certain, if they can. Return whether all went well.
        """
        cdef JumpingLanes* jumping = self.jumping[block.thread]
        cdef Block* packed = &jumping.block
        cdef int i, k, count = block.count
        cdef bint is_shared = self.is_rate_shared and lengths == NULL
        block.count = 1 if is_shared else count
        cdef bint is_finite = run_checked(self.rate, table, block, &block.stream, find_fault)
        block.count = count
        if not is_finite:
            return False
        if lengths != NULL:
            self.multiply(block.count, jumping.exposure, block.spare, lengths, NULL)
        packed.count = self._first_jumps(
            jumping, jumping.exposure if lengths != NULL else block.spare, not is_shared, duration,
            forced, count, &block.stream,
        )
        for k in range(packed.count):
            jumping.time_left[k] *= duration * (1 if lengths == NULL else lengths[jumping.lanes[k]])
        while packed.count:
            # One step may hold thousands of jumps, so the end of the pass is too late for Ctrl-C.
            jumping.work += packed.count + ROUND_WORK
            if jumping.work > WORK_BETWEEN_SIGNALS:
                jumping.work = 0
                if not may_go_on(block):
                    return False
            for i in range(self.n_rows):
                pick_values(packed.count, packed.rows + i * self.stride,
                            block.rows + i * self.stride, jumping.lanes)
            if not run_checked(self.landing, table, packed, &block.stream, find_fault):
                return False
            for i in range(self.n):
                for k in range(packed.count):
                    block.rows[i * self.stride + jumping.lanes[k]] = packed.rows[
                        i * self.stride + k
                    ] = packed.spare[i * self.stride + k]
            if not run_checked(self.rate, table, packed, &block.stream, find_fault):
                return False
            self._keep_those_that_jump_again(jumping, &block.stream)
        return True

    cdef int _first_jumps(self, JumpingLanes* jumping, const double* rates, int spacing,
                          double duration, int forced, int count, bf_stream* stream) noexcept nogil:
        """List the lanes that jump, with the share of their time that is left after it.

        Their rates lie `spacing` apart, which is 1 or 0.
        """
        cdef double most = self.kernels.greatest(count, rates) if spacing else rates[0]
        cdef double expected, position = 0
        cdef double* waits = jumping.waits
        cdef int lane, found = 0, used = PENDING_DRAWS
        if forced or most * duration > FEW_JUMPS:
            self.kernels.exponential(stream, count, waits)
            memset(waits, 0, min(forced, count) * sizeof(double))
            for lane in range(count):
                expected = rates[lane * spacing] * duration
                jumping.lanes[found] = lane
                jumping.time_left[found] = 1 - waits[lane] / expected
                found += waits[lane] < expected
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
            if waits[PENDING_DRAWS + used] * most < rates[lane * spacing]:
                jumping.lanes[found] = lane
                jumping.time_left[found] = lane + 1 - position
                found += 1
                position = lane + 1
            used += 1
        return found

    cdef void _keep_those_that_jump_again(self, JumpingLanes* jumping,
                                          bf_stream* stream) noexcept nogil:
        cdef const double* rates = jumping.block.spare
        cdef int k, kept = 0
        self.kernels.exponential(stream, jumping.block.count, jumping.waits)
        for k in range(jumping.block.count):
            if jumping.waits[k] < rates[k] * jumping.time_left[k]:
                jumping.lanes[kept] = jumping.lanes[k]
                jumping.time_left[kept] = jumping.time_left[k] - jumping.waits[k] / rates[k]
                kept += 1
        jumping.block.count = kept
