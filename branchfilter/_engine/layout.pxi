# The tables that go in and come out, as in records.py.

cdef enum:  # Column
    START = 0
    LENGTH = 1
    MEASURED = 2
    END = 3
    SHARED = END
    KNOWN = 4

cdef enum:  # Figure
    LOG_LIKELIHOOD = 0
    ESS = 1
    N_ALIVE = 2
    STEP = 3
    WEIGHED_ESS = 4
    BIRTHS = 5
    DEATHS = 6
    EXCEEDED = 7
    MOMENTS = 8

cdef int MAX_STEPS = records.MAX_STEPS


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
