# The automatic step. A few pilot trajectories cross the interval first, taking each step both
# whole and in two parts; the differences say whether the steps are short enough.
# model/accuracy.py builds that tape, and docs/accuracy.md gives the reasoning.

cdef enum:
    PILOTS = 32
    FIRST_TRIAL_STEPS = 256  # at most: a hint from a hard interval must not slow an easy one
    FIRST_CHECKPOINT = 64

cdef enum:  # the trial's rows for each watched integral, which it carries from step to step
    VALUE = 0
    ERROR = 1
    OMITTED = 2
    FLOOR = 3

cdef enum:  # and for each state component, after those
    ROOT_ERROR = 0
    SQUARED_ERROR = 1
    OMITTED_VARIANCE = 2
    ADDED_VARIANCE = 3
    DRIFT_CHANGE = 4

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
cdef class Pilot:
    cdef Program trial
    cdef Jumper jumper
    cdef Scanner scanner
    cdef const bf_kernels* kernels
    cdef int n, n_watched
    cdef Bench bench
    cdef Tally* tallies
    cdef int steps_taken

    def __init__(self, trial, int n_states):
        self.trial = Program(trial.step, PILOTS)
        self.jumper = None if trial.jumps is None else Jumper(trial.jumps, PILOTS, 1, 1)
        self.scanner = None if trial.scan is None else Scanner(trial.scan, n_states)
        self.kernels = self.trial.kernels
        self.n = n_states
        self.n_watched = (len(trial.step.rows) - n_states) // 4
        fill_bench(&self.bench, self.trial.arena, self.trial.n_outputs, PILOTS, 0)
        self.bench.count = PILOTS
        self.tallies = <Tally*>self.trial.arena.take(n_states * sizeof(Tally))

    cdef int count_steps(self, const Cloud* cloud, const Py_ssize_t* ancestors, const double* row,
                         bf_stream* stream, double* hint) except -1 nogil:
        """Return how many steps the row's interval needs, and update the hint."""
        cdef double excess, growth, h
        cdef int steps = <int>min(max(ceil(row[LENGTH] / hint[0] - 1e-6), 1), FIRST_TRIAL_STEPS)
        cdef int sudden_failures = 0
        cdef Py_ssize_t index
        self.bench.stream = stream[0]
        if self.scanner is not None:
            index = cloud.size // 2 if ancestors == NULL else ancestors[cloud.size // 2]
            steps = max(steps, self.scanner.fewest_steps(cloud.data + index, cloud.capacity, row))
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

        So few pilots can miss a stiff region, such as a wall, that a small share runs into.
        """
        cdef double excess = 0, found, foreseen, scale, half_step = length / steps / 2
        cdef Py_ssize_t block
        cdef int i
        for i in range(self.n):
            found = 0
            for block in range(n_blocks):
                found += checks[block * self.n + i] / size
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
            if self.jumper is not None:
                # One pilot always jumps, to show the spread and the states that rare jumps bring.
                # A jump that fails is left for the trial step, or the ensemble, to find again.
                self.jumper.share(0, t, h, row + SHARED)
                self.jumper.jump(&self.bench, 0, h, NULL, self.steps_taken == 0, False)
            self.trial.share(0, t, h, row + SHARED)
            self.trial.run(0, 0, self.bench.rows, self.bench.spare, PILOTS, &self.bench.stream)
            if not self.kernels.all_finite(self.trial.n_outputs * PILOTS, self.bench.spare):
                return NAN
            self.bench.rows, self.bench.spare = self.bench.spare, self.bench.rows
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
        memset(self.bench.rows + self.n * PILOTS, 0, 4 * self.n_watched * PILOTS * sizeof(double))
        for lane in range(PILOTS):
            index = (2 * lane + 1) * cloud.size // (2 * PILOTS)
            if ancestors != NULL:
                index = ancestors[index]
            for i in range(self.n):
                self.bench.rows[i * PILOTS + lane] = row_of(cloud, i)[index]
        for i in range(self.n):
            self.tallies[i].origin = self._mean(i)

    cdef inline double _mean(self, int row) noexcept nogil:
        return self.kernels.sum(PILOTS, self.bench.rows + row * PILOTS) / PILOTS

    cdef double _variance(self, int row, double mean) noexcept nogil:
        cdef const double* values = self.bench.rows + row * PILOTS
        cdef double squares = 0
        cdef int lane
        for lane in range(PILOTS):
            squares += (values[lane] - mean) * (values[lane] - mean)
        return squares / PILOTS

    cdef void _tally(self) noexcept nogil:
        cdef Tally* tally
        cdef double mean, root
        cdef int i, first
        for i in range(self.n):
            tally = &self.tallies[i]
            first = self.n + 4 * self.n_watched + 5 * i
            mean = self._mean(i)
            root = self._mean(first + ROOT_ERROR)
            tally.reach = max(tally.reach, fabs(mean - tally.origin))
            tally.magnitude = max(tally.magnitude, fabs(mean))
            tally.variance += self._variance(i, mean)
            # Nearly a median: the few pilots that meet a discontinuity hardly count.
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
            first = self.n + 4 * j
            variance = self._variance(first + VALUE, self._mean(first + VALUE))
            floor = self._mean(first + FLOOR)
            errors = self.bench.rows + (first + ERROR) * PILOTS
            squared_error = self.kernels.dot(PILOTS, errors, errors) / PILOTS
            # An error that repeats does not average out, so it must be well below the noise.
            excess = max(
                excess,
                sqrt(ratio(squared_error, variance + 1e-2 * floor)) / INTEGRAL_ERROR,
                ratio(self._mean(first + OMITTED), variance + floor) / INTEGRAL_ERROR,
            )
        return excess

    cdef int _report_not_finite(self, bint step_may_be_too_long) except -1 with gil:
        cdef int lane = first_bad_lane(self.bench.spare, self.trial.n_outputs, PILOTS, PILOTS)
        values = self.trial.leaf_values(0, 0, self.bench.rows, lane)
        failure = NotFiniteError(self.trial.listing, values)
        raise TooManyStepsError(failure) if step_may_be_too_long else failure


cdef inline double ratio(double amount, double allowance) noexcept nogil:
    if amount == 0:
        return 0
    return amount / allowance if amount < INFINITY else INFINITY
