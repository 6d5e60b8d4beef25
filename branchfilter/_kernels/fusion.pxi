# A runner's way from kernels to fused loops; fusion.py decides when they are worth compiling.

cdef int FUSED_LANES = fusion.LANES

cdef enum:  # the stages
    WAITING
    ON_TRIAL
    PASSED
    FAILED
    ON
    OFF

cdef double FIRST_REVIEW = 5e5  # lanes times instructions


cdef class Fusion:
    """Only `review` turns fused loops on, and it is never called while threads are at work."""

    def __init__(self, Runner runner):
        self.arena = Arena()
        self.work = self.arena.doubles(1)  # in lanes; on a cache line that only thread 0 uses
        self.stage, self.due = WAITING, FIRST_REVIEW / (runner.body.size + 1)
        if runner.calls_python or runner.body.size < 2:
            self.stage, self.due = OFF, INFINITY

    cdef int review(self, Runner runner) except -1 with gil:
        if self.stage == FAILED:
            self.stage, self.due = OFF, INFINITY
            fusion.give_up()
        elif self.stage == PASSED:
            self.stage, self.due = ON, INFINITY
        elif self.stage == WAITING:
            if self.request is None:
                self.request = fusion.Request(
                    runner.program, runner.stride, runner.kernels.name.decode(),
                    rounds_once(runner.kernels),
                )
            lanes, self.work[0] = self.work[0], 0
            self.due = min(2 * self.due, 16 * FIRST_REVIEW / runner.body.size)
            if (code := self.request.after(lanes)) is not None:
                self._adopt(runner, code)
        return 0

    cdef _adopt(self, Runner runner, code):
        cdef Instruction* steps = <Instruction*>self.arena.take(
            len(code.steps) * sizeof(Instruction)
        )
        cdef int k
        for k, (place, address) in enumerate(code.steps):
            if address:
                steps[k].routine = <Routine><uintptr_t>address
            else:
                steps[k] = runner.body.first[<int>place]
        self.fused_outputs = self.arena.doubles(runner.n_outputs * runner.stride)
        self.code, self.steps = code, Steps(steps, len(code.steps))
        self.stage, self.due = ON_TRIAL, INFINITY

    cdef int run(self, Runner runner, double** banks, int count) except -1 nogil:
        """Run the body by fused loops, which leave the last few lanes to the kernels."""
        cdef double* rest[ROOM_FOR_BANKS]
        cdef int bank, n_fused = count - count % FUSED_LANES
        if n_fused:
            runner._execute(self.steps, banks, n_fused)
        if n_fused == count:
            return 0
        for bank in range(N_BANKS):
            rest[bank] = banks[bank] + (0 if bank == SHARED else n_fused)
        return runner._execute(runner.body, rest, count - n_fused)

    cdef int try_out(self, Runner runner, double** banks, int count) except -1 nogil:
        """Run a block in both ways and compare the bits. The kernels' results are the ones kept."""
        cdef double* outputs = banks[OUTPUTS]
        cdef Py_ssize_t k, lane
        banks[OUTPUTS] = self.fused_outputs
        self.run(runner, banks, count)
        banks[OUTPUTS] = outputs
        runner._execute(runner.body, banks, count)
        self.stage, self.due = PASSED, -1
        for k in range(runner.n_outputs):
            for lane in range(k * runner.stride, k * runner.stride + count):
                if memcmp(outputs + lane, self.fused_outputs + lane, sizeof(double)) and not (
                    isnan(outputs[lane]) and isnan(self.fused_outputs[lane])
                ):
                    self.stage = FAILED
        return 0


cdef bint rounds_once(const bf_kernels* kernels) noexcept:
    """Return whether these kernels round a * b + c only once."""
    cdef double result, factor = 1 + 2.0 ** -30, term = -(1 + 2.0 ** -29)
    kernels.operation("multiply_add", 0)(1, &result, &factor, &factor, &term)
    return result != 0
