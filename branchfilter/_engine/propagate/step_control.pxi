# The automatic step. A few trial trajectories cross the interval first, taking each step both
# whole and in two parts; the differences say whether the steps are short enough. The transition
# builds that tape, and docs/accuracy.md gives the reasoning.

cdef enum:
    TRIAL_SIZE = 32
    FIRST_TRIAL_STEPS = 256  # at most: a hint from a hard interval must not slow an easy one
    FIRST_CHECKPOINT = 64

cdef int VALUE = layout.IntegralRow.VALUE
cdef int ERROR = layout.IntegralRow.ERROR
cdef int OMITTED = layout.IntegralRow.OMITTED
cdef int FLOOR = layout.IntegralRow.FLOOR
cdef int ROOT_ERROR = layout.ComponentRow.ROOT_ERROR
cdef int SQUARED_ERROR = layout.ComponentRow.SQUARED_ERROR
cdef int OMITTED_VARIANCE = layout.ComponentRow.OMITTED_VARIANCE
cdef int ADDED_VARIANCE = layout.ComponentRow.ADDED_VARIANCE
cdef int DRIFT_CHANGE = layout.ComponentRow.DRIFT_CHANGE

# Errors are allowed in units of the ensemble's standard deviation.
cdef double LASTING_ERROR = 0.02     # summed over the steps that the ensemble remembers
cdef double MOST_PER_STEP = 1e-3     # ... which count as at least 20
cdef double LEAST_PER_STEP = 4e-6    # ... and at most 5000
cdef double WORST_STEP = 1e-2
cdef double OMITTED_SHARE = 2e-3     # of the variance, per step
cdef double INTEGRAL_ERROR = 1e-2
cdef double UNFORESEEN = 5e-3        # of the variance: see `unforeseen`
cdef double HOPELESS = 5             # times WORST_STEP: no need to finish the trial


cdef struct Tally:
    double origin
    double reach
    double magnitude
    double variance
    double typical_error
    double worst_squared_error
    double omitted
    double added
    double drift_change


@cython.final
cdef class StepController:
    cdef Program trial
    cdef JumpSampler jumps
    cdef TimeScan time_scan
    cdef const bf_kernels* kernels
    cdef int n, n_watched, n_carried
    cdef int* integral_rows  # the first row about each
    cdef int* component_rows
    cdef Block block
    cdef Tally* tallies
    cdef int steps_taken

    def __init__(self, trial, int n_states):
        self.trial = Program(trial.step, TRIAL_SIZE)
        self.jumps = None if trial.jumps is None else JumpSampler(trial.jumps, TRIAL_SIZE, 1, 1)
        self.time_scan = None if trial.scan is None else TimeScan(trial.scan, n_states)
        self.kernels = self.trial.kernels
        self.n = n_states
        self.n_watched = trial.n_watched
        self.n_carried = len(trial.step.rows) - n_states
        rows = layout.TrialLayout(n_states, trial.n_watched)
        self.integral_rows = self.trial.arena.integers(map(rows.integral, range(self.n_watched)))
        self.component_rows = self.trial.arena.integers(map(rows.component, range(n_states)))
        allocate_block(&self.block, self.trial.arena, self.trial.n_outputs, TRIAL_SIZE, 0)
        self.block.count = TRIAL_SIZE
        self.tallies = <Tally*>self.trial.arena.take(n_states * sizeof(Tally))

    cdef int count_steps(self, const Cloud* cloud, const Py_ssize_t* ancestors, const double* row,
                         bf_stream* stream, double* hint) except -1 nogil:
        """Return how many steps the row's interval needs, and update the hint."""
        cdef double excess, growth, h
        cdef int steps = <int>min(max(ceil(row[LENGTH] / hint[0] - 1e-6), 1), FIRST_TRIAL_STEPS)
        cdef int sudden_failures = 0
        cdef Py_ssize_t index
        self.block.stream = stream[0]
        if self.time_scan is not None:
            index = cloud.size // 2 if ancestors == NULL else ancestors[cloud.size // 2]
            steps = max(steps, self.time_scan.fewest_steps(cloud.data + index, cloud.capacity, row))
        while True:
            excess = self._try(cloud, ancestors, row, steps)
            if excess <= 1:
                h = row[LENGTH] / steps * min(max(0.9 / sqrt(excess), 1), 4)
                hint[0] = max(hint[0], h) if steps == 1 else h
                return steps
            growth = min(1.1 * sqrt(excess), 16)
            if excess != excess:
                # Instability shows as growing errors first. A NaN out of the blue is the model's.
                sudden_failures += self.steps_taken > 0 and self._worst_step() < HOPELESS
                growth = 8
                if sudden_failures > 2 or (steps == MAX_STEPS and self.steps_taken == 0):
                    self._report_not_finite(steps == MAX_STEPS)
            if steps == MAX_STEPS:
                with gil:
                    raise TooManyStepsError()
            steps = <int>min(ceil(steps * growth), MAX_STEPS)

    cdef double unforeseen(self, const double* checks, Py_ssize_t n_blocks, Py_ssize_t size,
                           double length, int steps) noexcept nogil:
        """Return, over its allowance, how much more the ensemble's drift changed within steps.

        The trial can miss a stiff region, such as a wall, that a small share runs into.
        """
        cdef double excess = 0, found, foreseen, scale, half_step = length / steps / 2
        cdef Py_ssize_t index
        cdef int i
        for i in range(self.n):
            found = 0
            for index in range(n_blocks):
                found += checks[index * self.n + i] / size
            scale = self._scale(&self.tallies[i])
            foreseen = self.tallies[i].drift_change * (length / self.steps_taken / 2) ** 2
            # The last factor keeps one unusual draw in a small ensemble from being thrown away.
            excess = max(excess, ratio(
                found * half_step * half_step,
                (4 * foreseen + UNFORESEEN * scale * scale) * (1 + 50. / size),
            ))
        return excess

    cdef double _try(self, const Cloud* cloud, const Py_ssize_t* ancestors, const double* row,
                     int steps) except -1 nogil:
        """Return the error over its allowance with so many steps, or NaN on a breakdown."""
        cdef double t, h = row[LENGTH] / steps
        cdef int checkpoint = FIRST_CHECKPOINT
        self._pick(cloud, ancestors)
        self.steps_taken = 0
        while self.steps_taken < steps:
            t = row[START] + self.steps_taken * h
            if self.jumps is not None:
                # One lane always jumps, to show the spread and the states that rare jumps bring.
                # A jump that fails is left for the trial step, or the ensemble, to find again.
                self.jumps.share(0, t, h, row + SHARED)
                self.jumps.jump(&self.block, 0, h, NULL, self.steps_taken == 0, False)
            self.trial.share(0, t, h, row + SHARED)
            self.trial.run(0, 0, self.block.rows, self.block.spare, TRIAL_SIZE, &self.block.stream)
            if not self.kernels.all_finite(self.trial.n_outputs * TRIAL_SIZE, self.block.spare):
                return NAN
            self.block.rows, self.block.spare = self.block.spare, self.block.rows
            self._tally()
            self.steps_taken += 1
            if self.steps_taken == checkpoint:
                checkpoint *= 4
                if self._worst_step() > HOPELESS:
                    return self._state_excess()
            if self.steps_taken % 4096 == 0:
                check_signals()
        return max(self._state_excess(), self._integral_excess())

    cdef void _pick(self, const Cloud* cloud, const Py_ssize_t* ancestors) noexcept nogil:
        cdef Py_ssize_t index
        cdef int i, lane
        memset(self.tallies, 0, self.n * sizeof(Tally))
        memset(self.block.rows + self.n * TRIAL_SIZE, 0,
               self.n_carried * TRIAL_SIZE * sizeof(double))
        for lane in range(TRIAL_SIZE):
            index = (2 * lane + 1) * cloud.size // (2 * TRIAL_SIZE)
            if ancestors != NULL:
                index = ancestors[index]
            for i in range(self.n):
                self.block.rows[i * TRIAL_SIZE + lane] = row_of(cloud, i)[index]
        for i in range(self.n):
            self.tallies[i].origin = self._mean(i)

    cdef inline double _mean(self, int row) noexcept nogil:
        return self.kernels.sum(TRIAL_SIZE, self.block.rows + row * TRIAL_SIZE) / TRIAL_SIZE

    cdef double _variance(self, int row, double mean) noexcept nogil:
        cdef const double* values = self.block.rows + row * TRIAL_SIZE
        cdef double squares = 0
        cdef int lane
        for lane in range(TRIAL_SIZE):
            squares += (values[lane] - mean) * (values[lane] - mean)
        return squares / TRIAL_SIZE

    cdef void _tally(self) noexcept nogil:
        cdef Tally* tally
        cdef double mean, root
        cdef int i, first
        for i in range(self.n):
            tally = &self.tallies[i]
            first = self.component_rows[i]
            mean = self._mean(i)
            root = self._mean(first + ROOT_ERROR)
            tally.reach = max(tally.reach, fabs(mean - tally.origin))
            tally.magnitude = max(tally.magnitude, fabs(mean))
            tally.variance += self._variance(i, mean)
            # Nearly a median: the few trajectories that meet a discontinuity hardly count.
            tally.typical_error += root * root
            tally.worst_squared_error = max(tally.worst_squared_error,
                                            self._mean(first + SQUARED_ERROR))
            tally.omitted += self._mean(first + OMITTED_VARIANCE)
            tally.added += self._mean(first + ADDED_VARIANCE)
            tally.drift_change += self._mean(first + DRIFT_CHANGE)

    cdef double _scale(self, const Tally* tally) noexcept nogil:
        """Return a component's spread or, where it has none, a share of how far it moves."""
        cdef double spread = sqrt(tally.variance / self.steps_taken)
        if spread <= 1e-14 * tally.magnitude:
            return 5e-2 * tally.reach
        return max(spread, 1e-5 * tally.reach)

    cdef double _worst_step(self) noexcept nogil:
        cdef double excess = 0
        cdef int i
        for i in range(self.n):
            excess = max(excess, ratio(sqrt(self.tallies[i].worst_squared_error),
                                       WORST_STEP * self._scale(&self.tallies[i])))
        return excess

    cdef double _state_excess(self) noexcept nogil:
        cdef double excess = self._worst_step(), renewal = 0, allowance, scale
        cdef int i
        # Noise replaces a share `renewal` of the variance at each step, and old errors with it.
        for i in range(self.n):
            renewal = max(renewal, ratio(self.tallies[i].added, self.tallies[i].variance))
        allowance = min(max(LASTING_ERROR * renewal, LEAST_PER_STEP), MOST_PER_STEP)
        for i in range(self.n):
            scale = self._scale(&self.tallies[i])
            excess = max(
                excess,
                ratio(self.tallies[i].typical_error / self.steps_taken, allowance * scale),
                ratio(self.tallies[i].omitted / self.steps_taken, OMITTED_SHARE * scale * scale),
            )
        return excess

    cdef double _integral_excess(self) noexcept nogil:
        cdef double excess = 0, variance, floor, squared_error
        cdef const double* errors
        cdef int j, first
        for j in range(self.n_watched):
            first = self.integral_rows[j]
            variance = self._variance(first + VALUE, self._mean(first + VALUE))
            floor = self._mean(first + FLOOR)
            errors = self.block.rows + (first + ERROR) * TRIAL_SIZE
            squared_error = self.kernels.dot(TRIAL_SIZE, errors, errors) / TRIAL_SIZE
            # An error that repeats does not average out, so it must be well below the noise.
            excess = max(
                excess,
                sqrt(ratio(squared_error, variance + 1e-2 * floor)) / INTEGRAL_ERROR,
                ratio(self._mean(first + OMITTED), variance + floor) / INTEGRAL_ERROR,
            )
        return excess

    cdef int _report_not_finite(self, bint step_may_be_too_long) except -1 with gil:
        cdef int lane = first_bad_lane(self.block.spare, self.trial.n_outputs, TRIAL_SIZE,
                                       TRIAL_SIZE)
        values = self.trial.leaf_values(0, 0, self.block.rows, lane)
        failure = NotFiniteError(self.trial.listing, values)
        raise TooManyStepsError(failure) if step_may_be_too_long else failure


cdef inline double ratio(double amount, double allowance) noexcept nogil:
    if amount == 0:
        return 0
    return amount / allowance if amount < INFINITY else INFINITY
