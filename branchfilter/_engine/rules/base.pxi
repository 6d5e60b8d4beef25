# What all rules share: the ensemble under way, and the means to resample and sweep it.

cdef struct Task:
    # One row to take in, and where its results go. What is NULL is not wanted.
    const double* row
    double* statistics
    double* moments
    double* predicted
    bint keeps_trail


cdef class BaseRule:
    """A subclass says how a measurement is taken in. Other rows only move the ensemble."""

    cdef object plan, options
    cdef Workspace workspace
    cdef Sweeper sweeper
    cdef PredictiveSample predictive
    cdef SystematicResampler systematic
    cdef Resampler sqmc  # None unless the sampling is quasi
    cdef Jitter jitter  # None unless it was asked for
    cdef AngleWrapper angles  # None unless there are angles
    cdef Ancestry ancestry
    cdef Schedule schedule
    cdef Storage storage
    cdef Scratch ancestor_memory
    cdef Runner likelihood  # None if the rule weighs nothing
    cdef Runner effect  # None unless the model's events have one
    cdef const int* accumulators
    cdef int n_accumulators
    # For an interval that ends with a measurement, and for one that does not.
    cdef Propagator sensing, prediction_only
    cdef Propagator walk  # None unless parameters walk, as in iterated filtering
    cdef const double[::1] walk_shared
    cdef Record record
    cdef double threshold, few_ancestors, max_step, step_hint
    cdef Cloud cloud
    # Where each trajectory was in the ensemble before the last row; NULL if in the same place.
    cdef const Index* parents

    def __init__(self, plan, options, int n_threads, bint weighs=True, int n_working_rows=0):
        self.plan, self.options = plan, options
        self.threshold, self.few_ancestors = options.threshold, options.few_ancestors
        self.max_step = plan.max_step
        self.storage, self.ancestor_memory = Storage(plan.record.size), Scratch()
        motion = plan.motion(True)
        # Any motion may have a check for each row of the record.
        n_rows = motion.step.n_outputs - motion.n_checks + n_working_rows + plan.record.size
        self.workspace = Workspace(plan.record, n_rows, plan.block, n_threads)
        self.record = self.workspace.record
        self.sensing = Propagator(motion, options, self.workspace)
        if not plan.integrals:
            self.prediction_only = self.sensing
        self.systematic = SystematicResampler(self.workspace)
        if weighs:
            self.likelihood = self.workspace.runner(plan.log_likelihood())
        self.accumulators = self.workspace.arena.integers(plan.accumulators)
        self.n_accumulators = len(plan.accumulators)
        if (program := plan.start_effect(EVENT)) is not None:
            self.effect = self.workspace.runner(program, moves=True)
        self.predictive = PredictiveSample(self.workspace, options.sampling == "quasi")
        self.sweeper = Sweeper(self.workspace, self.likelihood, self.predictive)
        self.schedule, self.ancestry = Schedule(), Ancestry(self.workspace)
        self.jitter = Jitter(self.workspace, plan) if options.jitters else None
        if (walk := plan.walk()) is not None:
            self.walk = Propagator(walk.motion, options, self.workspace)
            self.walk_shared = walk.shared
        self.angles = AngleWrapper(self.workspace, plan.angles) if plan.angles else None
        if options.sampling == "quasi":
            self.sqmc = SqmcResampler(self.workspace)

    cdef prepare_for(self, const double* row, bint predicts):
        """Build the tapes that this row is the first to need."""
        if predicts and not self.predictive.is_loaded:
            self.predictive.load(self.plan)
        if self.prediction_only is None and not row[MEASURED] and row[LENGTH]:
            self.prediction_only = Propagator(self.plan.motion(False), self.options, self.workspace)

    cdef load(self, ensemble, key):
        """Go on from an `Ensemble`, which is only ever read."""
        cdef Cloud* cloud = &self.cloud
        storage = ensemble.storage
        cloud.size = ensemble.size
        if storage.shape[0] != self.record.size + 1 or not 0 < cloud.size <= storage.shape[1]:
            raise ValueError("The ensemble does not fit the plan.")
        cloud.data, cloud.capacity = address_of(storage), storage.shape[1]
        cloud.log_weights = row_of(cloud, self.record.size)
        cloud.buffer = CALLERS_BUFFER
        cloud.peak, cloud.total, cloud.ess = ensemble.peak, ensemble.total, ensemble.ess
        cloud.has_dead = ensemble.has_dead
        cloud.is_unweighted = cloud.peak == 0 and cloud.total == cloud.size
        self.step_hint, self.workspace.n_passes = ensemble.step_hint, ensemble.n_passes
        self.workspace.key[0], self.workspace.key[1] = key
        self.ancestry.load(ensemble.lineages, cloud.size)

    cdef ensemble(self, moments):
        cdef const Cloud* cloud = &self.cloud
        # By position: keywords would cost a stream a microsecond a row.
        return Ensemble._make((
            self.storage.held[cloud.buffer], cloud.size, moments, cloud.peak, cloud.total,
            cloud.ess, cloud.has_dead, self.step_hint, self.workspace.n_passes,
            self.ancestry.lineages(cloud.size), self.record.size - self.workspace.n,
        ))

    cdef int apply_start_effects(self, const double* row) except -1 nogil:
        if <int>row[START_EFFECTS] & RESTART and self.n_accumulators:
            self.restart_accumulators()
        if <int>row[START_EFFECTS] & EVENT and self.effect is not None:
            self.effect.share(0, row[START], 0, row + SHARED)
            self.gather(NULL, self.cloud.size, NULL, <void*>self.effect)
        return 0

    cdef int wrap_angles(self, double* moments) except -1 nogil:
        if self.angles.wrap(&self.cloud):
            self.gather(NULL, self.cloud.size, moments)
        if moments != NULL:
            self.angles.centre_moments(moments)
        return 0

    cdef int restart_accumulators(self) except -1 nogil:
        cdef int k
        # This counts as one pass, whether or not it has to start by copying the caller's ensemble.
        if self.cloud.buffer == CALLERS_BUFFER:
            self.gather(NULL, self.cloud.size, NULL)
        else:
            self.workspace.n_passes += 1
        for k in range(self.n_accumulators):
            memset(row_of(&self.cloud, self.accumulators[k]), 0, self.cloud.size * sizeof(double))
        return 0

    cdef int count_ancestors(self, Task* task) except -1 nogil:
        if self.parents != NULL:
            self.ancestry.follow(self.parents, self.cloud.size)
        cdef bint was_uneven = task.row[MEASURED] != 0 and (
            min(self.cloud.ess, task.statistics[WEIGHED_ESS]) < 0.5 * self.cloud.size
        )
        task.statistics[N_ANCESTORS] = self.ancestry.review(&self.cloud, task.statistics[DEATHS],
                                                            was_uneven, self.few_ancestors)
        task.statistics[RUN_LENGTH] = self.ancestry.run_length
        return 0

    cdef int measure(self, Task* task) except -1 nogil:
        """Take in a row with a measurement. By default that is the weighted rule."""
        return weighted_row(self, self.sensing, task)

    cdef const Index* resample(self, const Cloud* cloud, bint sorts,
                               Task* task) except NULL nogil:
        """Return the ancestors of an ensemble of equal weights; by SQMC if `sorts`."""
        task.statistics[BIRTHS] = task.statistics[DEATHS] = (
            self.sqmc.pick(self.ancestor_memory, cloud) if sorts
            else self.systematic.pick(self.ancestor_memory, cloud)
        )
        return <Index*>self.ancestor_memory.data

    cdef int plan_steps(self, Propagator propagator, const double* row) except -1 nogil:
        if propagator.controller is None or row[LENGTH] == 0:
            return self.schedule.set_equal(row, equal_steps(row, self.max_step))
        return propagator.controller.plan(self.schedule, &self.cloud, self.parents, row,
                                          &self.workspace.spare_block().stream, &self.step_hint)

    cdef Sweep request_for(self, const Task* task) noexcept nogil:
        """Return the request to take `parents` through the row. It has no target yet."""
        cdef Sweep request = sweep_of(&self.cloud, self.parents, NULL, task.moments)
        request.row = task.row
        request.predicted, request.keeps_trail = task.predicted, task.keeps_trail
        return request

    cdef int propagate_and_weigh(self, Propagator propagator, Sweep* request,
                                 Task* task) except -1 nogil:
        """Sweep, and make the result the present ensemble."""
        cdef double total_before = self.cloud.total if self.parents == NULL else self.cloud.size
        if self.jitter is not None and self.parents != NULL:
            self.gather(NULL, self.cloud.size, self.jitter.moments)
            self.jitter.fit(&self.cloud)
            request.jitter = <void*>self.jitter
        if self.walk is not None and task.row[MEASURED]:
            self.walk.prepare(task.row[START], 0, 0, 1, &self.walk_shared[0])
            request.walk = <void*>self.walk
        cdef Cloud moved = self.cloud
        # Moving in place halves the traffic to memory, but leaves nothing to try again from.
        if (self.parents != NULL or propagator.controller is not None
                or self.cloud.buffer == CALLERS_BUFFER):
            self.storage.claim(&moved, self.cloud.buffer == 0, self.cloud.size)
        request.target = &moved
        self.sweeper.sweep(request, propagator, self.schedule)
        if moved.total == 0:
            with gil:
                raise UnexplainedError()
        self.cloud = moved
        task.statistics[STEP] = task.row[LENGTH] / max(self.schedule.n_steps, 1)
        if task.row[MEASURED]:
            task.statistics[LOG_LIKELIHOOD] = moved.peak + log(moved.total / total_before)
            task.statistics[WEIGHED_ESS] = moved.ess
            task.statistics[LEAST_LOG_WEIGHT] = moved.least
        return 0

    cdef int predict_aside(self, Propagator propagator, Task* task) except -1 nogil:
        """Predict the measurement from copies of some trajectories, moved by any propagator."""
        if task.predicted == NULL:
            return 0
        cdef Block* block = self.workspace.side_block(0)
        cdef Py_ssize_t stride = self.workspace.stride
        cdef int i, first = 0, n = self.record.size
        self.predictive.begin(self.cloud.size, 1, CHUNK)
        cdef const Index* places = self.predictive.places
        pick_values(self.predictive.count, self.predictive.log_weights, self.cloud.log_weights,
                    places)
        while first < self.predictive.count:
            block.count = min(CHUNK, self.predictive.count - first)
            load_lanes(block.rows, stride, n, block.count, &self.cloud, places, first)
            if propagator is not None:
                self.move_aside(propagator, block, task.row)
            for i in range(n):
                memcpy(self.predictive.at(first, i), block.rows + i * stride,
                       block.count * sizeof(double))
            first += block.count
        self.predictive.finish(task.row[END], task.row, task.predicted)
        task.predicted = NULL
        return 0

    cdef int move_aside(self, Propagator propagator, Block* block,
                        const double* row) except -1 nogil:
        """Take a side block through the planned steps. Return whether it stayed finite."""
        cdef Place place = self.schedule.first_batch(BATCH)
        while place.steps:
            propagator.prepare(self.schedule.start_of(&place),
                               self.schedule.segments[place.segment].h, place.done_in_row,
                               place.steps, row + SHARED)
            if not propagate(propagator, block, place.steps, False):
                return False
            if not self.schedule.next_batch(&place, BATCH):
                break
        return True

    cdef int gather(self, const Index* ancestors, Py_ssize_t size, double* moments,
                    void* effect=NULL) except -1 nogil:
        """Replace the ensemble by the listed trajectories, or by a copy if there is no list."""
        cdef Cloud gathered
        self.storage.claim(&gathered, self.cloud.buffer == 0, size)
        cdef Sweep request = sweep_of(&self.cloud, ancestors, &gathered, moments)
        request.effect = effect
        self.sweeper.gather(&request)
        self.cloud = gathered
        return 0
