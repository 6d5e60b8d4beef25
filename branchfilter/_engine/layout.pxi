# What both engines share: the columns of their tables, as layout.py defines them, and small tools.

cdef int START = layout.Column.START
cdef int LENGTH = layout.Column.LENGTH
cdef int MEASURED = layout.Column.MEASURED
cdef int END = layout.Column.END
cdef int KNOWN = layout.Column.KNOWN
cdef int SHARED = END  # where the columns that tapes share begin

cdef int LOG_LIKELIHOOD = layout.Statistic.LOG_LIKELIHOOD
cdef int ESS = layout.Statistic.ESS
cdef int N_ALIVE = layout.Statistic.N_ALIVE
cdef int STEP = layout.Statistic.STEP
cdef int WEIGHED_ESS = layout.Statistic.WEIGHED_ESS
cdef int N_ANCESTORS = layout.Statistic.N_ANCESTORS
cdef int BIRTHS = layout.Statistic.BIRTHS
cdef int DEATHS = layout.Statistic.DEATHS
cdef int EXCEEDED = layout.Statistic.EXCEEDED
cdef int N_STATISTICS = len(layout.Statistic)

cdef int MAX_STEPS = layout.MAX_STEPS


cdef struct MomentColumns:
    Py_ssize_t mean
    Py_ssize_t covariance
    Py_ssize_t pit
    Py_ssize_t end


cdef MomentColumns moment_columns(plan) except *:
    places = layout.MomentColumns.of(plan.n_states, plan.n_measured)
    return MomentColumns(mean=places.mean.start, covariance=places.covariance.start,
                         pit=places.pit.start, end=places.pit.stop)


cdef int check_signals() except -1 with gil:
    return PyErr_CheckSignals()


cdef double* address_of(array) except NULL:
    """Return where a contiguous float64 array starts; quicker than taking a memoryview."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef double* data = <double*>view.buf
    PyBuffer_Release(&view)
    return data


cdef int equal_steps(const double* row, double max_step) except -1 nogil:
    """Return how many steps of at most `max_step` a row's interval takes."""
    # Rounding in the time stamps must not add a step.
    cdef double slack = 1e-9 * row[LENGTH] + 2 * DBL_EPSILON * fabs(row[END])
    cdef double steps = max(ceil((row[LENGTH] - slack) / max_step), 1)
    if steps > MAX_STEPS:
        with gil:
            raise TooManyStepsError()
    return <int>steps if row[LENGTH] else 0
