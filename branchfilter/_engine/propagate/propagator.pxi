# The runners and draws with which `propagate` takes a block through a batch of steps.

cdef int DEFENSIVE_EVERY = layout.DEFENSIVE_EVERY

cdef enum:
    BATCH = 32  # steps that a block takes while it sits in the cache


@cython.final
cdef class Propagator:
    """A `tapes.Motion`, ready to run."""

    cdef Runner step
    cdef Noise noise
    cdef JumpSampler jumps
    cdef StepController controller
    cdef Record record
    cdef int n, n_rows, n_checks
    cdef Py_ssize_t stride
    cdef bint calls_python, own_times
    cdef double h
    # Only a guided propagator has these: the likelihood with the proposal's correction, and tables
    # of shared variables that depend on how many steps are still to come.
    cdef Runner corrected_likelihood
    cdef const double* tables
    cdef int table_width, last_table, last_step

    def __init__(self, motion, options, Workspace workspace):
        self.record, self.n, self.stride = workspace.record, workspace.n, workspace.stride
        self.step = workspace.runner(motion.step, moves=True, n_tables=BATCH)
        self.noise = Noise(self.step, motion.n_driving, options, workspace.n_threads)
        self.calls_python = self.step.calls_python
        if motion.jumps is not None:
            workspace.record_layout.checked(motion.jumps.landing)
            self.jumps = JumpSampler(motion.jumps, self.stride, workspace.n_threads, BATCH + 1)
            self.calls_python |= self.jumps.calls_python
        if motion.trial is not None:
            self.controller = StepController(motion.trial)
        self.n_checks, self.own_times = motion.n_checks, motion.own_times
        self.n_rows = self.step.n_outputs - self.n_checks

    cdef inline bint is_guided(self) noexcept nogil:
        return self.corrected_likelihood is not None

    cdef inline const double* shared_at(self, int step, const double* known) noexcept nogil:
        if self.tables == NULL:
            return known
        return self.tables + min(self.last_step - step, self.last_table) * self.table_width

    cdef int prepare(self, double start, double h, int first, int steps,
                     const double* known) except -1 nogil:
        """Compute what all trajectories share in a batch of steps, from step `first` on."""
        cdef int k
        self.h = h
        self.noise.uses_sobol = False
        for k in range(steps):
            self.step.share(k, start + k * h, h, self.shared_at(first + k, known))
        for k in range(steps + 1 if steps and self.jumps is not None else 0):
            self.jumps.share(k, start + (0 if self.own_times else k * h), h, known)
        return 0

    cdef int jump(self, Block* block, int k, double share, int forced,
                  bint find_fault) except -1 nogil:
        """Let the lanes jump before step k, for a share of a step. Return whether all went well."""
        if self.jumps is None:
            return True
        cdef const double* lengths = block.rows + self.record.step_length * self.stride
        if self.own_times:
            return self.jumps.jump(block, k, share, lengths, forced, find_fault)
        return self.jumps.jump(block, k, share * self.h, NULL, forced, find_fault)

    cdef void keep_trail(self, const Block* block, int k) noexcept nogil:
        cdef int i
        for i in range(0 if block.trail == NULL else self.n):
            memcpy(block.trail + (k * self.n + i) * block.trail_stride,
                   block.rows + i * self.stride, block.count * sizeof(double))
