# The motion alone, for an estimator that takes in the measurements by itself.

@cython.final
cdef class UnweighedRule(BaseRule):
    """Moves every trajectory, and keeps what a continuous sensor has integrated along each."""

    cdef double[:, ::1] integrals  # (how many, M), for the caller to set

    def __init__(self, plan, options, int n_threads):
        BaseRule.__init__(self, plan, options, n_threads, weighs=False)

    cdef int measure(self, Task* task) except -1 nogil:
        self.plan_steps(self.sensing, task.row)
        cdef Sweep request = self.request_for(task)
        if self.integrals.shape[0]:
            request.integrals = &self.integrals[0, 0]
        return self.propagate_and_weigh(self.sensing, &request, task)
