# The trial trajectories of the automatic step. They take each step both whole and in two parts, and
# the differences say whether it is short enough. The transition builds that tape, and
# docs/accuracy.md gives the reasoning.

cdef enum:
    TRIAL_SIZE = 32

cdef int VALUE = layout.IntegralRow.VALUE
cdef int ERROR = layout.IntegralRow.ERROR
cdef int OMITTED = layout.IntegralRow.OMITTED
cdef int FLOOR = layout.IntegralRow.FLOOR
cdef int ROOT_ERROR = layout.ComponentRow.ROOT_ERROR
cdef int SQUARED_ERROR = layout.ComponentRow.SQUARED_ERROR
cdef int OMITTED_VARIANCE = layout.ComponentRow.OMITTED_VARIANCE
cdef int LOST_VARIANCE = layout.ComponentRow.LOST_VARIANCE
cdef int ADDED_VARIANCE = layout.ComponentRow.ADDED_VARIANCE
cdef int DRIFT_CHANGE = layout.ComponentRow.DRIFT_CHANGE

# Errors are allowed in units of the ensemble's standard deviation.
cdef double LASTING_ERROR = 0.02     # summed over the steps that a component remembers
cdef double MOST_PER_STEP = 1e-3     # ... which count as at least 20
cdef double LEAST_PER_STEP = 1e-6    # ... and at most 20,000
cdef double WORST_STEP = 1e-2
cdef double OMITTED_SHARE = 2e-3     # of the variance, per step
cdef double LOST_SHARE = 2e-4        # less, as a limit cuts the same trajectories step after step
cdef double INTEGRAL_ERROR = 1e-2
cdef double FINEST_SPREAD = 1e-4     # of how far a component moves: less would cost too many steps
cdef double PILOT_ERROR = 0.1     # per step, of a component's spread or of how far it has moved


cdef struct Component:
    int* sources
    int n_sources
    # Set for a crossing.
    double origin
    bint was_known  # whether it had no spread at the start
    double final_scale  # what its `scale` will be at the end, if known at the start; from the pilot
    double reach  # how far its mean has moved
    # Set for each step.
    double new_reach
    double variance
    double scale  # its spread or, where it has none, a share of its reach
    double renewal  # the share of its variance that its own noise has just supplied


@cython.final
cdef class Trial:
    cdef Runner step
    cdef JumpSampler jumps
    cdef const bf_kernels* kernels
    cdef int n, n_integrals, n_carried
    cdef int* integral_rows  # the first row about each
    cdef int* component_rows
    cdef Block block  # `rows` hold the trajectories, and `spare` the step that is being judged
    cdef double* before_jumps
    cdef Component* components

    def __init__(self, tapes):
        cdef int n_states = len(tapes.sources)
        self.step = Runner(tapes.step, TRIAL_SIZE)
        self.jumps = None if tapes.jumps is None else JumpSampler(tapes.jumps, TRIAL_SIZE, 1, 1)
        self.kernels = self.step.kernels
        self.n, self.n_integrals = n_states, tapes.n_integrals
        self.n_carried = len(tapes.step.rows) - n_states
        cdef Arena arena = self.step.arena
        rows = layout.TrialLayout(n_states, tapes.n_integrals)
        self.integral_rows = arena.integers(map(rows.integral, range(self.n_integrals)))
        self.component_rows = arena.integers(map(rows.component, range(n_states)))
        allocate_block(&self.block, arena, self.step.n_outputs, TRIAL_SIZE, 0)
        self.block.count = TRIAL_SIZE
        self.before_jumps = arena.doubles(n_states * TRIAL_SIZE)
        self.components = <Component*>arena.take(n_states * sizeof(Component))
        for i, sources in enumerate(tapes.sources):
            self.components[i].sources = arena.integers(sources)
            self.components[i].n_sources = len(sources)

    cdef void begin(self, const Cloud* cloud, const Index* ancestors) noexcept nogil:
        cdef Component* each
        cdef Index[TRIAL_SIZE] places
        cdef int i, lane
        memset(self.block.rows + self.n * TRIAL_SIZE, 0,
               self.n_carried * TRIAL_SIZE * sizeof(double))
        for lane in range(TRIAL_SIZE):
            i = <int>((2 * lane + 1) * cloud.size // (2 * TRIAL_SIZE))
            places[lane] = i if ancestors == NULL else ancestors[i]
        load_lanes(self.block.rows, TRIAL_SIZE, self.n, TRIAL_SIZE, cloud, places, 0)
        for i in range(self.n):
            each = &self.components[i]
            each.origin, each.reach = self._mean(self.block.rows, i), 0
            each.was_known = is_rounding(self._variance(self.block.rows, i), each.origin)

    cdef int attempt(self, double t, double h, const double* row, bint is_first) except -1 nogil:
        """Take a step, to be judged and then accepted or undone. Return whether all is finite."""
        cdef Component* each
        cdef double mean
        cdef int i
        if self.jumps is not None:
            # One lane always jumps, to show the spread and the states that rare jumps bring.
            # A jump that fails is left for the trial step, or the ensemble, to find again.
            memcpy(self.before_jumps, self.block.rows, self.n * TRIAL_SIZE * sizeof(double))
            self.jumps.share(0, t, h, row + SHARED)
            self.jumps.jump(&self.block, 0, h, NULL, is_first, False)
        self.step.share(0, t, h, row + SHARED)
        self.step.run(0, 0, self.block.rows, self.block.spare, TRIAL_SIZE, &self.block.stream)
        for i in range(self.n):
            each = &self.components[i]
            mean = self._mean(self.block.spare, i)
            each.new_reach = max(each.reach, fabs(mean - each.origin))
            each.variance = self._variance(self.block.spare, i)
            each.scale = max(sqrt(each.variance), FINEST_SPREAD * each.new_reach)
            if is_rounding(each.variance, mean):
                each.variance, each.scale = 0, 5e-2 * each.new_reach
            each.renewal = min(ratio(self.report(i, ADDED_VARIANCE), each.variance), 1.0)
        return self.kernels.all_finite(self.step.n_outputs * TRIAL_SIZE, self.block.spare)

    cdef void accept(self) noexcept nogil:
        cdef int i
        self.block.rows, self.block.spare = self.block.spare, self.block.rows
        for i in range(self.n):
            self.components[i].reach = self.components[i].new_reach

    cdef void undo(self) noexcept nogil:
        if self.jumps is not None:
            memcpy(self.block.rows, self.before_jumps, self.n * TRIAL_SIZE * sizeof(double))

    cdef inline double report(self, int i, int kind) noexcept nogil:
        """Return the mean of a `ComponentRow` over the lanes."""
        return self._mean(self.block.spare, self.component_rows[i] + kind)

    cdef double excess(self, int i, double scale, double final_scale) noexcept nogil:
        """Return a component's error in the step, over its allowance."""
        # Nearly a median: the few trajectories that meet a discontinuity hardly count.
        cdef double typical = self.report(i, ROOT_ERROR) ** 2
        cdef double allowance = LASTING_ERROR * self._forgetting(i)
        allowance = min(max(allowance, LEAST_PER_STEP), MOST_PER_STEP)
        return max(
            ratio(typical, allowance * scale),
            ratio(sqrt(self.report(i, SQUARED_ERROR)), WORST_STEP * scale),
            ratio(self.report(i, OMITTED_VARIANCE), OMITTED_SHARE * max(scale, final_scale) ** 2),
            ratio(self.report(i, LOST_VARIANCE), LOST_SHARE * scale * scale),
        )

    cdef double pilot_excess(self, int i) noexcept nogil:
        """Do as `excess` does, for a step that need only show how large a component will get."""
        cdef const Component* each = &self.components[i]
        return ratio(sqrt(self.report(i, SQUARED_ERROR)),
                     PILOT_ERROR * max(sqrt(each.variance), each.new_reach))

    cdef double _forgetting(self, int i) noexcept nogil:
        """Return the share of a component's variance, and old errors, that noise replaces a step.

        Noise that comes through another component first grows as the cube of time, and later, if
        that one is quick, as a random walk. It renews nothing faster than it does its source.
        """
        cdef const Component* each = &self.components[i]
        cdef double renewal, slowest = 1, quickest = 0
        cdef int k
        for k in range(each.n_sources):
            renewal = self.components[each.sources[k]].renewal
            if renewal > 0:
                slowest, quickest = min(slowest, renewal), max(quickest, renewal)
        if quickest == 0 or each.variance == 0:
            return each.renewal
        cdef double passed_on = 4 * self.report(i, OMITTED_VARIANCE) / each.variance
        return max(each.renewal, min(slowest, passed_on / (quickest * quickest)))

    cdef double integral_step_error(self, int j) noexcept nogil:
        cdef Py_ssize_t first = (self.integral_rows[j] + ERROR) * TRIAL_SIZE
        cdef double squares = 0
        cdef int lane
        for lane in range(first, first + TRIAL_SIZE):
            squares += (self.block.spare[lane] - self.block.rows[lane]) ** 2
        return sqrt(squares / TRIAL_SIZE)

    cdef double integral_excess(self, int j, int kind) noexcept nogil:
        """Return the ERROR or the OMITTED variance of all accepted steps, over its allowance."""
        cdef int first = self.integral_rows[j]
        cdef const double* rows = self.block.rows
        cdef const double* errors = rows + (first + ERROR) * TRIAL_SIZE
        cdef double variance = self._variance(rows, first + VALUE)
        cdef double floor = self._mean(rows, first + FLOOR)
        if kind == OMITTED:
            return ratio(self._mean(rows, first + OMITTED), variance + floor) / INTEGRAL_ERROR
        # An error that repeats does not average out, so it must be well below the noise.
        cdef double squared_error = self.kernels.dot(TRIAL_SIZE, errors, errors) / TRIAL_SIZE
        return sqrt(ratio(squared_error, variance + 1e-2 * floor)) / INTEGRAL_ERROR

    cdef inline double _mean(self, const double* rows, int row) noexcept nogil:
        return self.kernels.sum(TRIAL_SIZE, rows + row * TRIAL_SIZE) / TRIAL_SIZE

    cdef double _variance(self, const double* rows, int row) noexcept nogil:
        cdef const double* values = rows + row * TRIAL_SIZE
        cdef double squares = 0, mean = self._mean(rows, row)
        cdef int lane
        for lane in range(TRIAL_SIZE):
            squares += (values[lane] - mean) * (values[lane] - mean)
        return squares / TRIAL_SIZE


cdef inline bint is_rounding(double variance, double mean) noexcept nogil:
    return sqrt(variance) <= 1e-14 * fabs(mean)


cdef inline double ratio(double amount, double allowance) noexcept nogil:
    if amount == 0:
        return 0
    return amount / allowance if amount < INFINITY else INFINITY
