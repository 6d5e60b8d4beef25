# The loop over rows, and its face to Python.

RULES = {
    "weighted": BaseRule, "grid": GridRule, "thinning": ThinningRule, "simulation": SimulationRule,
    "unweighed": UnweighedRule,
}


@cython.final
cdef class Engine:
    """The runners and working memory for one plan and rule. It serves one caller at a time."""

    cdef readonly Py_ssize_t row  # the one under way, for error messages
    cdef BaseRule rule
    cdef MomentColumns columns
    cdef int n, n_columns
    cdef bint reads_an_instant, sums_moments

    def __init__(self, plan, options, int n_threads=1, bint follows_openmp=False):
        self.n, self.n_columns = plan.n_states, KNOWN + plan.n_known
        self.columns = moment_columns(plan)
        self.reads_an_instant = not plan.integrals
        kind = RULES[options.name] if options.proposal == "prior" else GuidedRule
        self.rule = kind(plan, options, n_threads)
        self.rule.workspace.follows_openmp = follows_openmp
        self.sums_moments = options.sums_moments
        if self.sums_moments:
            self.rule.workspace.make_room_for_moments()

    def start(self, states):
        """Return the ensemble of the given states, (M, n), all of one weight."""
        storage = np.zeros((self.rule.record.size + 1, len(states)))
        storage[:self.n] = states.T
        return self._started(storage, len(states))

    def start_normal(self, mean, factor, Py_ssize_t size, key):
        """Return an ensemble of draws of mean + factor @ normals, spread as the sampling says."""
        cdef Workspace workspace = self.rule.workspace
        if mean.shape != (self.n,) or not factor.shape[1] <= factor.shape[0] == self.n:
            raise ValueError("The initial distribution does not fit the plan.")
        require_indices(size)
        storage = np.zeros((self.rule.record.size + 1, size))
        workspace.key[0], workspace.key[1] = key
        workspace.n_passes = <uint64_t>PASSES_BEFORE_START
        is_even = self.rule.options.sampling != "random"
        NormalStart(workspace, mean, factor, storage, size, is_even).draw()
        return self._started(storage, size)

    cdef _started(self, storage, Py_ssize_t size):
        storage[self.n:self.rule.record.size] = self.rule.plan.initial_extra(storage[:self.n])
        unsummed = Ensemble(storage, size, None, 0, size, size, False, INFINITY, 0)
        # A row of no length and with no measurement only sums the moments.
        summed = self.run(unsummed, (0, 0), np.zeros((1, self.n_columns)))[0]
        return summed._replace(n_passes=PASSES_AT_START)

    def run(self, ensemble, key, rows, bint moments=False, double[:, ::1] path=None):
        """Return the ensemble after the rows, and a table of statistics with a line for each.

        `path`, if given, receives the first trajectory's record and integrals at each row; it is
        for an ensemble of one block.
        """
        return self._run(ensemble, key, rows, moments, False, path)

    def run_with_lineage(self, ensemble, key, rows, bint moments, bint keeps_trail):
        """Do as `run` does for one row, and add each trajectory's parent and the trail.

        The parents, (M,), are places in the old ensemble, or None if nothing branched. The trail
        is each trajectory's state after each step, (steps, n, M), if `keeps_trail`. Last come the
        start and the length of each of those steps, (steps, 2).
        """
        cdef BaseRule rule = self.rule
        try:
            moved, table = self._run(ensemble, key, rows, moments, keeps_trail, None)
            trail = times = parents = None
            if rule.sweeper.trail is not None and rows[0, LENGTH]:
                trail, times = np.concatenate(rule.sweeper.trail), rule.schedule.step_times()
        finally:
            rule.sweeper.trail = None
        if rule.parents != NULL:
            parents = np.array(<Index[:moved.size]><Index*>rule.parents, np.intp)
            if trail is not None and isinstance(rule, PopulationRule) and rows[0, MEASURED]:
                trail = trail[..., parents]  # those rules branch after they move
        return moved, table, parents, trail, times

    def move(self, ensemble, key, rows):
        """Do as `run` does for one row under the unweighed rule, and add the sensor's integrals."""
        cdef UnweighedRule rule = self.rule
        rule.integrals = integrals = np.zeros((len(rule.plan.integrals), ensemble.size))
        return *self._run(ensemble, key, rows, False, False, None), integrals

    cdef _run(self, ensemble, key, const double[:, ::1] rows, bint moments, bint keeps_trail,
              double[:, ::1] path):
        cdef Py_ssize_t j, k, n_rows = rows.shape[0], n = self.n
        cdef Py_ssize_t width = self.columns.end if moments else N_STATISTICS
        cdef BaseRule rule = self.rule
        cdef Task task
        if n_rows == 0 or rows.shape[1] != self.n_columns or moments > self.sums_moments:
            raise ValueError("The table of rows does not fit the plan.")
        for k in range(n_rows):
            self.row = k
            equal_steps(&rows[k, 0], rule.max_step)  # to refuse an absurd gap before any work
            rule.prepare_for(&rows[k, 0], moments and self._is_read(&rows[k, 0]))
        table = np.zeros((n_rows, width))
        last_moments = np.empty(n + n * n if self.sums_moments else 0)
        cdef double* last = address_of(last_moments) if self.sums_moments else NULL
        task.statistics, task.keeps_trail = address_of(table), keeps_trail
        rule.load(ensemble, key)
        try:
            with nogil:
                for k in range(n_rows):
                    self.row = k
                    task.row = &rows[k, 0]
                    task.moments = last if moments or k == n_rows - 1 else NULL
                    self._run_row(rule, &task, moments)
                    for j in range(0 if path is None else path.shape[1]):
                        path[k, j] = rule.workspace.blocks[0].rows[j * rule.workspace.stride]
                    task.statistics += width
            return rule.ensemble(last_moments), table
        finally:
            rule.storage.release()

    cdef int _run_row(self, BaseRule rule, Task* task, bint moments) except -1 nogil:
        cdef double* statistics = task.statistics
        cdef Py_ssize_t j, n = self.n
        statistics[WEIGHED_ESS] = INFINITY
        for j in range(self.columns.predictive, self.columns.end if moments else 0):
            statistics[j] = NAN
        task.predicted = NULL
        # A function that runs in Python might raise at a row that it never had to read.
        if moments and self._is_read(task.row) and rule.predictive.reading is not None and (
            task.row[MEASURED] or not rule.predictive.reading.calls_python
        ):
            task.predicted = statistics + self.columns.predictive
            # The spread is widest at the start.
            rule.predictive.takes_all = rule.workspace.n_passes == PASSES_AT_START
        take_row(rule, task)
        statistics[ESS], statistics[N_ALIVE] = rule.cloud.ess, rule.cloud.size
        if moments:
            memcpy(statistics + self.columns.mean, task.moments, n * sizeof(double))
            memcpy(statistics + self.columns.covariance, task.moments + n, n * n * sizeof(double))
        return 0

    cdef inline bint _is_read(self, const double* row) noexcept nogil:
        """Return whether a row has a reading to predict, if only a NaN. A forecast's have zeros."""
        return row[MEASURED] != 0 or (self.reads_an_instant and row[self.n_columns - 1] != 0)
