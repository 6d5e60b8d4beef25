# Propagation: taking one block of trajectories through a batch of steps.

cdef enum:
    BATCH = 32  # steps that a block takes while it sits in the cache


@cython.final
cdef class Mover:
    """With `own_times`, two rows follow the state: each lane's time since the shared one, and
    the length of its step.
    """

    cdef Program step
    cdef Noise noise
    cdef Jumper jumper
    cdef Pilot pilot
    cdef const bf_kernels* kernels
    cdef int n, n_rows, n_checks
    cdef Py_ssize_t stride
    cdef bint calls_python, own_times
    cdef double h
    # Only a guided mover has these: its own score, and its shared variables by the steps to come.
    cdef Program score
    cdef const double* tables
    cdef int table_width, last_table, last_step

    def __init__(self, motion, options, int n_states, Py_ssize_t stride, int n_threads):
        self.step = Program(motion.step, stride, n_threads, BATCH)
        self.noise = Noise(self.step, motion.n_driving, options, n_threads)
        self.calls_python = self.step.calls_python
        if motion.jumps is not None:
            self.jumper = Jumper(motion.jumps, stride, n_threads, BATCH + 1)
            self.calls_python |= self.jumper.calls_python
        self.pilot = None if motion.trial is None else Pilot(motion.trial, n_states)
        self.kernels = self.step.kernels
        self.n = n_states
        self.n_checks = motion.n_checks
        self.n_rows = self.step.n_outputs - self.n_checks
        self.own_times = motion.own_times
        self.stride = stride

    cdef inline const double* shared_at(self, int step, const double* known) noexcept nogil:
        if self.tables == NULL:
            return known
        return self.tables + min(self.last_step - step, self.last_table) * self.table_width

    cdef int prepare(self, double start, double h, int first, int steps,
                     const double* known) except -1 nogil:
        """Compute what all trajectories share in a batch of steps, from step `first` on."""
        cdef int k
        self.h = h
        for k in range(steps):
            self.step.share(k, start + k * h, h, self.shared_at(first + k, known))
        for k in range(steps + 1 if steps and self.jumper is not None else 0):
            self.jumper.share(k, start + (0 if self.own_times else k * h), h, known)
        return 0

    cdef int move(self, Bench* bench, int steps, bint find_fault, int forced=0) except -1 nogil:
        """Take the prepared steps. Return whether all went well.

        What is not finite stays so, and one look at the end is enough. A block that fails is
        run again with `find_fault`, which raises at the step where it goes wrong.
        """
        cdef int i, k
        memset(bench.rows + self.n_rows * self.stride, 0,
               self.n_checks * self.stride * sizeof(double))
        for k in range(steps + 1):
            # Half of a step's jumps come before it and half after, which keeps weak order 2.
            if self.jumper is not None and not self.jumper.jump(
                bench, k, (1 if 0 < k < steps else 0.5) * (1 if self.own_times else self.h),
                bench.rows + (self.n + 1) * self.stride if self.own_times else NULL,
                0 if k else forced, find_fault,
            ):
                return False
            if k < steps:
                self.noise.draw(bench, k, steps)
                self.step.run(bench.thread, k, bench.rows, bench.spare, bench.count, NULL)
                if find_fault:
                    require_finite(self.step, k, bench, self.n_checks)
                bench.rows, bench.spare = bench.spare, bench.rows
                for i in range(0 if bench.trail == NULL else self.n):
                    memcpy(bench.trail + (k * self.n + i) * bench.trail_stride,
                           bench.rows + i * self.stride, bench.count * sizeof(double))
        return rows_are_finite(self.kernels, bench.rows, self.n_rows, self.stride, bench.count)
