# A dense look at how a model depends on time, so that no step passes over a pulse.

cdef enum:
    SCAN_STRIDE = 144
    DENSE_SCAN = 128  # gaps between the times looked at
    SPARSE_SCAN = 8   # the same before a measurement, if each time costs a call into Python


@cython.final
cdef class TimeScan:
    cdef Runner runner
    cdef int n
    cdef double* rows
    cdef double* outputs

    def __init__(self, program):
        self.runner, self.n = Runner(program, SCAN_STRIDE), len(program.rows) - 1
        self.rows = self.runner.arena.doubles((self.n + 1) * SCAN_STRIDE)
        self.outputs = self.runner.arena.doubles(self.runner.n_outputs * SCAN_STRIDE)

    cdef int fewest_steps(self, const double* state, Py_ssize_t spacing,
                          const double* row) except -1 nogil:
        """Return the steps it takes to see the shape of each function of time, at one state."""
        cdef int gaps = SPARSE_SCAN if self.runner.calls_python and row[MEASURED] else DENSE_SCAN
        cdef int i, lane, steps = 1
        for lane in range(gaps + 1):
            for i in range(self.n):
                self.rows[i * SCAN_STRIDE + lane] = state[i * spacing]
            self.rows[self.n * SCAN_STRIDE + lane] = row[START] + row[LENGTH] * lane / gaps
        self.runner.share(0, row[START], row[LENGTH], row + SHARED)
        self.runner.run(0, 0, self.rows, self.outputs, gaps + 1, NULL)
        for i in range(self.runner.n_outputs):
            while steps < gaps and hides_shape(self.outputs + i * SCAN_STRIDE, gaps, gaps // steps):
                steps *= 2
        return steps


cdef bint hides_shape(const double* values, int gaps, int spacing) noexcept nogil:
    """Return whether straight lines through every `spacing`-th value miss much of the range."""
    cdef double low = values[gaps], high = values[gaps], miss = 0, slope
    cdef int piece, k
    cdef const double* part
    for piece in range(gaps // spacing):
        part = values + piece * spacing
        slope = (part[spacing] - part[0]) / spacing
        for k in range(spacing):
            low, high = min(low, part[k]), max(high, part[k])
            miss = max(miss, fabs(part[k] - part[0] - k * slope))
    return miss > 0.25 * (high - low) and miss > 1e-3 * max(fabs(low), fabs(high))
