# What both engines share: the columns of their tables, as layout.py has them, and step limits.

cdef int START = layout.Column.START
cdef int LENGTH = layout.Column.LENGTH
cdef int MEASURED = layout.Column.MEASURED
cdef int START_EFFECTS = layout.Column.START_EFFECTS
cdef int END = layout.Column.END
cdef int KNOWN = layout.Column.KNOWN
cdef int SHARED = END  # where the columns that tapes share begin

cdef int RESTART = layout.StartEffect.RESTART
cdef int EVENT = layout.StartEffect.EVENT

cdef int LOG_LIKELIHOOD = layout.Statistic.LOG_LIKELIHOOD
cdef int ESS = layout.Statistic.ESS
cdef int N_ALIVE = layout.Statistic.N_ALIVE
cdef int STEP = layout.Statistic.STEP
cdef int WEIGHED_ESS = layout.Statistic.WEIGHED_ESS
cdef int LEAST_LOG_WEIGHT = layout.Statistic.LEAST_LOG_WEIGHT
cdef int N_ANCESTORS = layout.Statistic.N_ANCESTORS
cdef int RUN_LENGTH = layout.Statistic.RUN_LENGTH
cdef int BIRTHS = layout.Statistic.BIRTHS
cdef int DEATHS = layout.Statistic.DEATHS
cdef int EXCEEDED = layout.Statistic.EXCEEDED
cdef int LOST_TRACK = layout.Statistic.LOST_TRACK
cdef int DISTANCE = layout.Statistic.DISTANCE
cdef int N_STATISTICS = len(layout.Statistic)

cdef int MAX_STEPS = layout.MAX_STEPS

cdef enum:
    PACE_STEPS = 8192  # between two looks at how an automatic step is getting on
    MOST_FORCED = 200  # steps of the shortest length that fail, before giving up


cdef struct MomentColumns:
    Py_ssize_t mean
    Py_ssize_t covariance
    Py_ssize_t predictive  # each measured component's mean, then its sd, then its PIT
    Py_ssize_t end


cdef MomentColumns moment_columns(plan) except *:
    places = layout.MomentColumns.of(plan.n_states, plan.n_measured)
    return MomentColumns(mean=places.mean.start, covariance=places.covariance.start,
                         predictive=places.predicted.start, end=places.pit.stop)


cdef int equal_steps(const double* row, double max_step) except -1 nogil:
    """Return how many steps of at most `max_step` a row's interval takes."""
    # Rounding in the time stamps must not add a step.
    cdef double slack = 1e-9 * row[LENGTH] + 2 * DBL_EPSILON * fabs(row[END])
    cdef double steps = max(ceil((row[LENGTH] - slack) / max_step), 1)
    if steps > MAX_STEPS:
        with gil:
            raise TooManyStepsError()
    return <int>steps if row[LENGTH] else 0


cdef inline double shortest_step(const double* row) noexcept nogil:
    """Return the shortest automatic step, which is about what the times can resolve."""
    return max(1e-14 * row[LENGTH], 4 * DBL_EPSILON * max(fabs(row[START]), fabs(row[END])))


cdef bint is_hopeless(int steps, double done, double* done_before,
                      const double* row) noexcept nogil:
    """Return whether the last steps were far too short for the interval, and are not growing."""
    cdef double pace = (done - done_before[0]) / PACE_STEPS
    done_before[0] = done
    # Steps that are much shorter than the earlier ones may be passing a narrow feature.
    cdef bint is_steady = steps > PACE_STEPS and 0.5 < pace * steps / done < 1.5
    return is_steady and row[LENGTH] - done > 3 * MAX_STEPS * pace
