# `Model.simulate`, as a rule that weighs nothing.

@cython.final
cdef class SimulationRule(BaseRule):
    """Follows the first trajectory. Any others start each row from it, to check the step."""

    def __init__(self, plan, options, int n_threads):
        BaseRule.__init__(self, plan, options, n_threads, weighs=False)
        self.threshold = INFINITY  # so that every row resamples
        self.angles = None  # the caller wraps the angles

    cdef const Index* resample(self, const Cloud* cloud, bint sorts,
                               Task* task) except NULL nogil:
        return <Index*>memset(self.ancestor_memory.indices(cloud.size), 0,
                              cloud.size * sizeof(Index))
