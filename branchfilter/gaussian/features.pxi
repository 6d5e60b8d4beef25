# The look inside a step for narrow features of the model; compiler/binding/features.py explains it.

cdef enum:
    FEATURE_LANES = 32

cdef double MISSED_FEATURE = 3e-3  # what may hide in one step, in standard deviations


@cython.final
cdef class FeatureScan:
    cdef Program program
    cdef int n
    cdef double* rows  # a step's start, its end, and a share of the way between them
    cdef double* outputs  # the excursions of the d rates, and then of their variances

    def __init__(self, listing, int n):
        cdef int lane
        self.program, self.n = Program(listing, FEATURE_LANES), n
        self.rows = self.program.arena.doubles((2 * n + 1) * FEATURE_LANES)
        self.outputs = self.program.arena.doubles(self.program.n_outputs * FEATURE_LANES)
        for lane in range(FEATURE_LANES):
            self.rows[2 * n * FEATURE_LANES + lane] = (lane + 0.5) / FEATURE_LANES

    cdef double excess(self, double t, double h, const double* row, const double* start,
                       const double* end, const double* scales) except -1 nogil:
        """Return what the step's ends do not show, over its allowance."""
        cdef int i, lane, d = self.program.n_outputs // 2
        cdef double worst = 0, missed
        for i in range(self.n):
            for lane in range(FEATURE_LANES):
                self.rows[i * FEATURE_LANES + lane] = start[i]
                self.rows[(self.n + i) * FEATURE_LANES + lane] = end[i]
        self.program.share(0, t, h, row + SHARED)
        self.program.run(0, 0, self.rows, self.outputs, FEATURE_LANES, NULL)
        for i in range(2 * d):
            for lane in range(FEATURE_LANES):
                missed = h * self.outputs[i * FEATURE_LANES + lane] / scales[i % d]
                if missed > 0:  # and not NaN: the straight way may leave the model's domain
                    worst = max(worst, missed if i < d else missed / scales[i - d])
        return worst / MISSED_FEATURE
