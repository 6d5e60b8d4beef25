# Propagation: taking one block of trajectories through a batch of steps.

cdef enum:
    BATCH = 32  # steps that a block takes while it sits in the cache


cdef struct Bench:
    # One thread's block. Steps go back and forth between `rows` and `spare`.
    double* rows
    double* spare
    double* weights
    int thread
    int count
    bf_stream stream


@cython.final
cdef class Mover:
    cdef Program step
    cdef Pilot pilot
    cdef const bf_kernels* kernels
    cdef int n_rows
    cdef Py_ssize_t stride
    cdef bint calls_python

    def __init__(self, motion, int n_states, Py_ssize_t stride, int n_threads):
        self.step = Program(motion.step, stride, n_threads, BATCH)
        self.pilot = None if motion.trial is None else Pilot(motion, n_states)
        self.kernels = self.step.kernels
        self.n_rows = n_states + motion.n_integrals
        self.stride = stride
        self.calls_python = self.step.calls_python

    cdef int prepare(self, const double* row, double h, int first, int steps) except -1 nogil:
        """Compute what all trajectories share in a batch of steps, from step `first` on."""
        cdef int k
        for k in range(steps):
            self.step.share(k, row[START] + (first + k) * h, h, row + KNOWN)
        return 0

    cdef int move(self, Bench* bench, int steps, bint find_fault) except -1 nogil:
        """Take the prepared steps. Return whether all went well.

        What is not finite stays so, and one look at the end is enough. A block that fails is
        run again with `find_fault`, which raises at the step where it goes wrong.
        """
        cdef int k
        for k in range(steps):
            self.step.run(bench.thread, k, bench.rows, bench.spare, bench.count, &bench.stream)
            if find_fault:
                require_finite(self.step, k, bench)
            bench.rows, bench.spare = bench.spare, bench.rows
        for k in range(self.n_rows):
            if not self.kernels.all_finite(bench.count, bench.rows + k * self.stride):
                return False
        return True


cdef int first_bad_lane(const double* rows, int n_rows, Py_ssize_t stride,
                        int count) noexcept nogil:
    cdef int lane, k
    for lane in range(count):
        for k in range(n_rows):
            if not isfinite(rows[k * stride + lane]):
                return lane
    return -1


cdef int require_finite(Program program, int table, const Bench* bench) except -1 nogil:
    """Raise if the program, just run from the bench's rows into its spare, gave a bad value."""
    cdef int lane = first_bad_lane(bench.spare, program.n_outputs, program.stride, bench.count)
    return 0 if lane < 0 else report_lane(program, table, bench, lane)


cdef int report_lane(Program program, int table, const Bench* bench, int lane) except -1 with gil:
    values = program.leaf_values(bench.thread, table, bench.rows, lane)
    raise NotFiniteError(program.listing, values)
