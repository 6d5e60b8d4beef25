# The automatic step. The step controller takes the trial trajectories across an interval, with
# steps that shrink where they must and grow gradually, and that is the ensemble's schedule.

cdef enum:
    FIRST_STEPS = 256      # the first step is at least 1 / this of the interval, whatever the hint
    CAUTIOUS_STEPS = 1024  # only steps below 1 / this of the interval may rely on a final scale
    LEAST_PATIENCE = 3     # steps of one length before that length may grow
    MOST_PATIENCE = 48
    MOST_CROSSINGS = 40
    MOST_BREAKDOWNS = 300  # steps that are not finite

cdef double TOLERATED = 1.5    # times the allowance, so that chance does not change the step
cdef double MOST_GROWTH = 3
cdef double DRIFT_ALLOWANCE = 5e-3  # of the variance: see `drift_excess`


cdef struct Expectation:
    # What the trial saw of one component in one segment, summed over its steps.
    double drift_change
    double variance
    double steps
    double h


cdef struct Crossing:
    const double* row
    double longest
    double shortest
    bint is_pilot  # the first crossing, which finds the scale of components that start known
    bint was_lenient  # whether that let a step through which would not have passed
    double next_h


@cython.final
cdef class StepController:
    cdef Trial trial
    cdef TimeScan time_scan
    cdef Scratch expectation_memory
    cdef Expectation* expectations
    cdef int n
    # For each integral: the error that one step may add, and the most that one did.
    cdef double* integral_allowances
    cdef double* integral_errors

    def __init__(self, tapes):
        self.trial, self.n = Trial(tapes), len(tapes.sources)
        self.time_scan = None if tapes.scan is None else TimeScan(tapes.scan)
        self.expectation_memory = Scratch()
        self.integral_allowances = self.trial.step.arena.doubles(tapes.n_integrals)
        self.integral_errors = self.trial.step.arena.doubles(tapes.n_integrals)

    cdef int plan(self, Schedule schedule, const Cloud* cloud, const Index* ancestors,
                  const double* row, const bf_stream* stream, double* hint) except -1 nogil:
        """Fill in the schedule for a row's interval, and update the hint at a step's length."""
        cdef Crossing crossing
        cdef Py_ssize_t index
        cdef int i, _
        cdef double excess
        crossing.row, crossing.longest, crossing.is_pilot = row, INFINITY, True
        crossing.shortest = shortest_step(row)
        if self.time_scan is not None:
            index = cloud.size // 2 if ancestors == NULL else ancestors[cloud.size // 2]
            i = self.time_scan.fewest_steps(cloud.data + index, cloud.capacity, row)
            crossing.longest = INFINITY if i == 1 else row[LENGTH] / i
        self.trial.block.stream = stream[0]
        for i in range(self.n):
            self.trial.components[i].final_scale = 0
        for i in range(self.trial.n_integrals):
            self.integral_allowances[i] = INFINITY
        for _ in range(MOST_CROSSINGS):
            self.trial.begin(cloud, ancestors)
            self._cross(schedule, &crossing, max(hint[0], row[LENGTH] / FIRST_STEPS))
            for i in range(self.n):
                if self.trial.components[i].was_known:
                    self.trial.components[i].final_scale = self.trial.components[i].scale
            crossing.is_pilot = False
            excess = self._tighten_for_integrals(schedule, &crossing)
            if excess <= 1 and not crossing.was_lenient:
                crossing.next_h = min(crossing.next_h, longest_step(schedule) * growth_at(excess))
                # One step says only that the interval is no longer than a step may be.
                hint[0] = max(hint[0] if schedule.n_steps == 1 else 0, crossing.next_h)
                return 0
        with gil:
            raise TooManyStepsError()

    cdef int _cross(self, Schedule schedule, Crossing* crossing, double h) except -1 nogil:
        cdef const double* row = crossing.row
        cdef double excess, worst = 0, done = 0, done_lately = 0
        cdef int left = 0, calm = 0, patience = LEAST_PATIENCE, forced = 0, breakdowns = 0
        cdef bint is_finite, is_lenient, has_just_grown = False, is_stuck = False
        cdef Segment* segment
        schedule.clear()
        crossing.was_lenient = False
        memset(self.integral_errors, 0, self.trial.n_integrals * sizeof(double))
        while True:
            if left == 0:  # a new length, made to fit a whole number of times into what is left
                h = max(min(h, crossing.longest), crossing.shortest)
                excess = max(ceil((row[LENGTH] - done) / h - 1e-6), 1)
                h, left = (row[LENGTH] - done) / excess, <int>min(excess, 2 * MAX_STEPS)
                self._open_segment(schedule, row[START] + done, h)
                segment, calm, worst = schedule.last(), 0, 0
            is_finite = self.trial.attempt(segment.start + segment.steps * h, h, row,
                                           schedule.n_steps == 0)
            excess = self._excess(crossing, h, &is_lenient) if is_finite else INFINITY
            breakdowns += not is_finite
            if not is_finite and (h <= crossing.shortest or breakdowns > MOST_BREAKDOWNS):
                self._give_up(schedule.n_steps == 0 or forced > 2)
            if excess > TOLERATED and h > crossing.shortest:
                self.trial.undo()
                h /= min(1.1 * sqrt(excess), 8)
                patience = min(patience * (1 + has_just_grown), MOST_PATIENCE)
                left, has_just_grown = 0, False
                continue

            # The shortest step is taken whatever its error, which gets past a sudden change.
            forced += excess > TOLERATED
            crossing.was_lenient |= is_lenient
            self._accept(schedule)
            done = segment.start - row[START] + segment.steps * h
            left, calm, worst = left - 1, calm + 1, max(worst, excess)
            if left == 0:
                crossing.next_h = h * (growth_at(worst) if worst <= 1 else 1 / sqrt(worst))
                return 0
            if calm >= patience:
                if has_just_grown:
                    patience = LEAST_PATIENCE
                has_just_grown = left > 2 and min(h * growth_at(worst), crossing.longest) > 1.5 * h
                if has_just_grown:
                    h, left = h * growth_at(worst), 0
                calm, worst = 0, 0
            if schedule.n_steps % PACE_STEPS == 0:
                check_signals()
                is_stuck = is_hopeless(schedule.n_steps, done, &done_lately, row)
            if is_stuck or forced > MOST_FORCED or schedule.n_steps >= MAX_STEPS:
                with gil:
                    raise TooManyStepsError()

    cdef double _excess(self, const Crossing* crossing, double h, bint* is_lenient) noexcept nogil:
        """Return the attempt's greatest error, over its allowance."""
        cdef const Component* each
        cdef double worst = 0, excess, cautious = h * CAUTIOUS_STEPS / crossing.row[LENGTH]
        cdef int i
        is_lenient[0] = False
        for i in range(self.n):
            each = &self.trial.components[i]
            excess = self.trial.excess(i, each.scale, each.final_scale)
            if each.was_known and excess > 1 and crossing.is_pilot:
                is_lenient[0] |= excess > TOLERATED
                excess = min(excess, max(self.trial.pilot_excess(i), 0.3))
            elif each.was_known and excess > cautious * cautious:
                # An error that is small beside the final scale may still be amplified with the
                # component, as in an epidemic's first days. So that scale excuses only short steps.
                excess = max(
                    self.trial.excess(i, max(each.scale, each.final_scale), each.final_scale),
                    cautious * cautious,
                )
            worst = max(worst, excess)
        for i in range(self.trial.n_integrals):
            error = self.trial.integral_step_error(i)
            worst = max(worst, ratio(error, self.integral_allowances[i]))
        return worst

    cdef int _open_segment(self, Schedule schedule, double start, double h) except -1 nogil:
        if schedule.n_segments and schedule.last().steps == 0:
            schedule.n_segments -= 1
        schedule.open_segment(start, h)
        self.expectations = <Expectation*>self.expectation_memory.extend(
            schedule.n_segments * self.n * sizeof(Expectation) // 8
        )
        memset(self.expectations + (schedule.n_segments - 1) * self.n, 0,
               self.n * sizeof(Expectation))
        return 0

    cdef void _accept(self, Schedule schedule) noexcept nogil:
        cdef Expectation* seen = self.expectations + (schedule.n_segments - 1) * self.n
        cdef const Component* each
        cdef int i
        for i in range(self.n):
            each = &self.trial.components[i]
            seen[i].drift_change += self.trial.report(i, DRIFT_CHANGE)
            seen[i].variance += max(each.scale, each.final_scale) ** 2
            seen[i].steps += 1
            seen[i].h = schedule.last().h
        for i in range(self.trial.n_integrals):
            error = self.trial.integral_step_error(i)
            self.integral_errors[i] = max(self.integral_errors[i], error)
        self.trial.accept()
        schedule.last().steps += 1
        schedule.n_steps += 1

    cdef double _tighten_for_integrals(self, Schedule schedule, Crossing* crossing) noexcept nogil:
        """Return the integrals' error over its allowance, and make the next crossing lower it."""
        cdef double worst = 0, everywhere = 0, error, omitted
        cdef int j
        for j in range(self.trial.n_integrals):
            error = self.trial.integral_excess(j, ERROR)
            omitted = self.trial.integral_excess(j, OMITTED)
            worst = max(worst, error, omitted)
            # What many steps have not cured lies in a few of them, so only those get shorter.
            if error > 1 and schedule.n_steps >= 100:
                self.integral_allowances[j] = self.integral_errors[j] / min(3 * error, 30)
                error = 0
            everywhere = max(everywhere, error, omitted)
        if everywhere > 1:
            crossing.longest = longest_step(schedule) / min(1.1 * sqrt(everywhere), 16)
        return worst

    cdef int _give_up(self, bint step_may_be_too_long) except -1 with gil:
        try:
            require_finite(self.trial.step, 0, &self.trial.block, 0)
        except NotFiniteError as failure:
            raise TooManyStepsError(failure) if step_may_be_too_long else failure from None

    cdef double drift_excess(self, int i, double found, double variance, Py_ssize_t size,
                             const Segment* segment, int steps, double length) noexcept nogil:
        """Return, over its allowance, how much more a component's drift changed in the ensemble.

        The trial can miss a stiff region, such as a wall, that a small share runs into. `found`
        is the mean squared change, summed over the steps. The allowance is a share of the trial's
        variance, or of `variance` if that is larger.
        """
        cdef const Expectation* seen = self.expectations + segment.planned * self.n + i
        cdef double duration = steps * segment.h
        cdef double expected = seen.drift_change / seen.steps * seen.h * duration / 4
        variance = max(variance, seen.variance / seen.steps)
        cdef double spare = DRIFT_ALLOWANCE * variance * max(duration / length, 0.02)
        # The last factor keeps one unusual draw in a small ensemble from being thrown away.
        return ratio(found * segment.h * segment.h / 4, (4 * expected + spare) * (1 + 50. / size))


cdef inline double growth_at(double excess) noexcept nogil:
    """Return by how much a step with this excess may grow. Errors go as its square, or cube."""
    return min(max(0.9 * pow(excess, -0.4), 1), MOST_GROWTH)


cdef double longest_step(Schedule schedule) noexcept nogil:
    cdef double longest = 0
    cdef int k
    for k in range(schedule.n_segments):
        longest = max(longest, schedule.segments[k].h)
    return longest
