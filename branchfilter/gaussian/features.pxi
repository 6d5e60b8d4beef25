# The look inside a step for narrow features of the model; compiler/binding/features.py explains it.

cdef enum:
    FEATURE_LANES = 32

cdef double MISSED_FEATURE = 3e-3  # what may hide in one step, in standard deviations


@cython.final
cdef class FeatureScan:
    cdef Runner runner
    cdef int n
    cdef double* rows  # a step's start, its end, and a share of the way between them
    cdef double* outputs  # the excursions of the d rates, and then of their variances
    cdef double* sizes  # for each of the d, the most that it was seen to miss in this interval

    def __init__(self, program, int n):
        cdef int lane
        self.runner, self.n = Runner(program, FEATURE_LANES), n
        self.rows = self.runner.arena.doubles((2 * n + 1) * FEATURE_LANES)
        self.outputs = self.runner.arena.doubles(self.runner.n_outputs * FEATURE_LANES)
        self.sizes = self.runner.arena.doubles(self.runner.n_outputs // 2)
        for lane in range(FEATURE_LANES):
            self.rows[2 * n * FEATURE_LANES + lane] = (lane + 0.5) / FEATURE_LANES

    cdef void begin(self) noexcept nogil:
        memset(self.sizes, 0, self.runner.n_outputs // 2 * sizeof(double))

    cdef double excess(self, double t, double h, const double* row, const double* start,
                       const double* end, const double* scales) except -1 nogil:
        """Return what the step's ends do not show, over its allowance."""
        cdef int i, lane, d = self.runner.n_outputs // 2
        cdef double worst = 0, missed
        for i in range(self.n):
            for lane in range(FEATURE_LANES):
                self.rows[i * FEATURE_LANES + lane] = start[i]
                self.rows[(self.n + i) * FEATURE_LANES + lane] = end[i]
        self.runner.share(0, t, h, row + SHARED)
        self.runner.run(0, 0, self.rows, self.outputs, FEATURE_LANES, NULL)
        for i in range(2 * d):
            for lane in range(FEATURE_LANES):
                missed = h * self.outputs[i * FEATURE_LANES + lane]
                if not 0 < missed < INFINITY:  # the straight way may leave the model's domain
                    continue
                if i < d:
                    self.sizes[i] = max(self.sizes[i], missed)
                worst = max(worst, missed / scales[i % d] / (1 if i < d else scales[i - d]))
        return worst / MISSED_FEATURE
