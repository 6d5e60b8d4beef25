"""The branching method: how an ensemble of trajectories, or particles, takes in one row of data.

This file has the method, in the terms of Rybakov's papers; docs/method.md has the mathematics.
There λ is the rate at which a trajectory splits (or, where it is negative, dies), λ* is a bound on
|λ|, and the nodes are the ends of the time steps.

One step of the filter reads from the top: `take_row` has the stages of any row, `weighted_row`
those of the usual rule, and `advance_block` what is done to each block of trajectories. The papers'
own rules are `grid_row` and `thinning_row`. The machinery is in `_engine/`:

    layout.py    the rows of a trajectory's record, and the columns of the tables
    engine.pxi   the loop over rows, which does not hold the GIL
    rules/       each rule's options and working memory; the guided proposal
    resample/    systematic and SQMC resampling; the auxiliary look-ahead; jitter
    ensemble/    storage, blocks and threads; the sweep that hands out the blocks; the count of
                 ancestors; the first draws; the predictive distribution
    propagate/   random draws, jumps, and the step controller

The formulas of a model are not here: they come as tapes, which a `Runner` runs on a block.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport (
    INFINITY, M_PI, NAN, atan2, ceil, exp, fabs, isfinite, log, pow, rint, sqrt,
)
from libc.stdint cimport uint64_t, uintptr_t
from libc.string cimport memcpy, memmove, memset

from branchfilter._engine.common cimport address_of, check_signals, cholesky, wrapped
from branchfilter._engine.ensemble.ancestry cimport Ancestry
from branchfilter._engine.ensemble.block cimport (
    CACHED_WORDS, Block, allocate_block, fetch_nothing, fetch_rows, hashed_index, load_lanes,
    pick_values,
)
from branchfilter._engine.ensemble.passes cimport (
    PASSES_AT_START, PASSES_BEFORE_START, SIDE_LANES, WORK_BETWEEN_SIGNALS, Pass, Resampler,
    Workspace, may_go_on,
)
from branchfilter._engine.ensemble.storage cimport (
    CALLERS_BUFFER, Cloud, Index, Record, Scratch, Storage, require_indices, row_of,
)
from branchfilter._kernels.kernels cimport (
    BF_LANES, bf_fetch_ahead, bf_kernels, bf_operation, bf_stream,
)
from branchfilter._kernels.runner cimport Arena, Runner

import numpy as np

from branchfilter._checks import require_memory
from branchfilter._engine import layout
from branchfilter._engine.ensemble import Ensemble
from branchfilter._engine.errors import (
    ExtinctError, NotFiniteError, OvergrownError, TooManyCandidatesError, TooManyStepsError,
    UnexplainedError,
)
from branchfilter._engine.resample.sqmc import SqmcResampler
from branchfilter._kernels import sobol
from branchfilter.tape.program import Bank

# These parts are included as text, so that the C compiler can inline across them.
include "_engine/layout.pxi"
include "_engine/faults.pxi"
include "_engine/ensemble/moments.pxi"
include "_engine/ensemble/predictive.pxi"
include "_engine/propagate/noise.pxi"
include "_engine/propagate/jumps.pxi"
include "_engine/propagate/scan.pxi"
include "_engine/propagate/schedule.pxi"
include "_engine/propagate/trial.pxi"
include "_engine/propagate/step_control.pxi"
include "_engine/propagate/propagator.pxi"
include "_engine/resample/jitter.pxi"
include "_engine/ensemble/sweep.pxi"
include "_engine/resample/systematic.pxi"
include "_engine/resample/look_ahead.pxi"
include "_engine/ensemble/angles.pxi"
include "_engine/ensemble/start.pxi"
include "_engine/rules/base.pxi"
include "_engine/rules/guided.pxi"
include "_engine/rules/population.pxi"
include "_engine/rules/grid.pxi"
include "_engine/rules/thinning.pxi"
include "_engine/rules/simulation.pxi"
include "_engine/rules/unweighed.pxi"
include "_engine/engine.pxi"


cdef int take_row(BaseRule rule, Task* task) except -1 nogil:
    """Take the ensemble through one row of data."""
    rule.parents = NULL
    rule.apply_start_effects(task.row)
    if task.row[MEASURED]:
        rule.measure(task)  # by `weighted_row`, `grid_row` or `thinning_row`
    elif task.row[LENGTH]:
        weighted_row(rule, rule.prediction_only, task)
    else:  # nothing moves, and only the row's statistics are wanted
        rule.predict_aside(None, task)
        rule.gather(NULL, rule.cloud.size, task.moments)
    if rule.angles is not None:
        rule.wrap_angles(task.moments)
    return 0 if rule.likelihood is None else rule.count_ancestors(task)


cdef int weighted_row(BaseRule rule, Propagator propagator, Task* task,
                      bint is_planned=False) except -1 nogil:
    """Resample if that is due, then propagate and weigh. The steps may be planned already."""
    # Resampling waits until the next row, because the weighted ensemble is the better estimate.
    # The dead must go in any case: they may be where the model is undefined.
    # SQMC sorts and resamples before every move.
    cdef bint sorts = rule.sqmc is not None and task.row[LENGTH] > 0
    rule.parents = NULL
    if sorts or rule.cloud.ess < rule.threshold * rule.cloud.size or rule.cloud.has_dead:
        rule.parents = rule.resample(&rule.cloud, sorts, task)
    if not is_planned:
        rule.plan_steps(propagator, task.row)
    cdef Sweep request = rule.request_for(task)
    return rule.propagate_and_weigh(propagator, &request, task)  # by `advance_block`


cdef int advance_block(Sweeper sweeper, Block* block, bint find_fault) except -1 nogil:
    """Take one block through a batch of steps while it is in the cache. False if it fails."""
    cdef const Sweep* request = sweeper.request
    cdef const Batch* batch = &sweeper.batch
    sweeper.load(block)  # the ancestors' records, if the ensemble was resampled
    if request.effect != NULL:
        if not run_checked(<Runner>request.effect, 0, block, NULL, find_fault):
            return False
        block.rows, block.spare = block.spare, block.rows
    if batch.steps or request.jitter != NULL or request.walk != NULL:
        sweeper.seed(block)
    if batch.starts_row and request.jitter != NULL:
        (<Jitter>request.jitter).spread(block, request.ancestors)
    if batch.starts_row and request.walk != NULL:
        if not propagate(<Propagator>request.walk, block, 1, find_fault):
            return False
    if batch.steps and not sweeper.take_steps(<Propagator>batch.propagator, block, find_fault):
        return False
    if batch.ends_row and not sweeper.weigh_and_sum(block, find_fault):
        return False
    sweeper.store(block)
    return True


cdef int propagate(Propagator propagator, Block* block, int steps, bint find_fault,
                   int forced_jumps=0) except -1 nogil:
    """Take a block through the prepared steps of dX = f dt + σ dW + dJ.

    Return whether all is finite. What is not finite stays so, and one look at the end is enough.
    A block that fails is run again with `find_fault`, which raises at the step where it goes wrong.
    """
    cdef int k
    for k in range(propagator.n_rows, propagator.n_rows + propagator.n_checks):
        memset(block.rows + k * propagator.stride, 0, block.count * sizeof(double))
    # Half of a step's jumps come before it and half after, which keeps weak order 2.
    if not propagator.jump(block, 0, 0.5, forced_jumps, find_fault):
        return False
    for k in range(steps):
        propagator.noise.draw(block, k, steps)
        propagator.step.run(block.thread, k, block.rows, block.spare, block.count, NULL)
        if find_fault:
            require_finite(propagator.step, k, block, propagator.n_checks)
        block.rows, block.spare = block.spare, block.rows
        propagator.keep_trail(block, k)
        if not propagator.jump(block, k + 1, 1 if k + 1 < steps else 0.5, 0, find_fault):
            return False
    return rows_are_finite(propagator.step, block.rows, propagator.n_rows, block.count)


cdef int weigh(Runner likelihood, Block* block, int n_states, bint find_fault) except -1 nogil:
    """Put the log-likelihood, which is λ Δt up to a constant, in the block's first spare row.

    Any further outputs are the new extra rows. Return whether those are finite.
    """
    cdef const double* scores = block.spare
    cdef Py_ssize_t lane, k, stride = likelihood.stride, n_updated = likelihood.n_outputs - 1
    cdef double* old = block.rows + n_states * stride
    cdef double* new = block.spare + stride
    likelihood.run(block.thread, 0, block.rows, block.spare, block.count, NULL)
    for k in range(n_updated):
        for lane in range(block.count):
            if scores[lane] == -INFINITY:  # the dead keep their rows, for which no update exists
                new[k * stride + lane] = old[k * stride + lane]
    for lane in range(block.count if find_fault else 0):
        if not scores[lane] < INFINITY or not rows_are_finite(likelihood, new + lane, n_updated, 1):
            report_lane(likelihood, 0, block, lane)
    for k in range(n_updated):
        memcpy(old + k * stride, new + k * stride, block.count * sizeof(double))
    return rows_are_finite(likelihood, new, n_updated, block.count)


# The papers' rules, and their stages.

cdef int grid_row(GridRule rule, Task* task) except -1 nogil:
    """Propagate and weigh, then turn each weight into a whole number of offspring."""
    rule.equalise_weights(task)
    cdef Py_ssize_t size, size_before = rule.cloud.size
    cdef double* expected = <double*>rule.offspring_memory.words(size_before)
    rule.plan_steps(rule.sensing, task.row)
    cdef Sweep request = rule.request_for(task)
    request.weights, request.moments = expected, NULL
    rule.propagate_and_weigh(rule.sensing, &request, task)

    cdef double centre = rule.centre(task)
    cdef double total = rule.expected_offspring(expected, centre, task)
    cdef const Index* living = uniform_event_test(rule, expected, total, &size, task)
    task.statistics[LOG_LIKELIHOOD] = centre + log(<double>size / size_before)
    rule.parents = grow_or_shrink(rule, living, &size)
    return rule.gather(rule.parents, size, task.moments)


cdef int thinning_row(ThinningRule rule, Task* task) except -1 nogil:
    """Go from node to node, while each trajectory dies and splits at times of its own."""
    rule.equalise_weights(task)
    rule.plan_steps(rule.sensing, task.row)
    cdef Place step = rule.schedule.first_batch(1)
    cdef double left, taken, h
    cdef const Index* living
    cdef Py_ssize_t size
    rule.rounds = 0
    while True:
        left = h = rule.schedule.segments[step.segment].h
        while left > 0:
            taken = rule.start_span(task, rule.schedule.start_of(&step) + (h - left), left)
            # Each round is `draw_candidate_times`, `propagate` and `thinning_test`.
            living = rule.play_rounds(task, &size)
            task.statistics[LOG_LIKELIHOOD] += (
                rule.round.centre * taken + log(<double>size / rule.cloud.size)
            )
            living = grow_or_shrink(rule, living, &size)
            rule.close_records(living, size)
            left -= taken
        rule.rounds -= min(rule.rounds, 100)  # MAX_ROUNDS is for wild rates, not long gaps
        if not rule.schedule.next_batch(&step, 1):
            break
    task.statistics[STEP] = task.row[LENGTH] / rule.schedule.n_steps
    task.statistics[WEIGHED_ESS] = rule.cloud.size
    return rule.gather(NULL, rule.cloud.size, task.moments)


cdef const Index* uniform_event_test(GridRule rule, const double* expected, double total,
                                     Py_ssize_t* size, Task* task) except NULL nogil:
    """Give each trajectory floor(expected + α) offspring, with α uniform. Return their parents."""
    cdef Py_ssize_t first = 0, born = 0, deaths = 0, children, child
    cdef Index* living = rule.ancestor_memory.indices(
        <Py_ssize_t>total + rule.cloud.size + 3
    )
    cdef Block* block = rule.workspace.spare_block()
    cdef double* alpha = block.weights
    cdef int lane, count
    while first < rule.cloud.size:
        count = <int>min(rule.workspace.stride, rule.cloud.size - first)
        rule.workspace.kernels.uniform(&block.stream, count, alpha)
        for lane in range(count):
            children = <Py_ssize_t>(expected[first + lane] + alpha[lane])
            # Two are written whether born or not: more are rare, so the loop is predictable.
            living[born] = living[born + 1] = <Index>(first + lane)
            if children > 2:
                for child in range(2, children):
                    living[born + child] = <Index>(first + lane)
            born += children
            deaths += children == 0
        first += count
    task.statistics[DEATHS] = deaths
    task.statistics[BIRTHS] = born + deaths - rule.cloud.size
    size[0] = born
    return living


cdef void draw_candidate_times(Round round, Block* block, int* has_candidate) noexcept nogil:
    """Set each lane's next step to end at a candidate time, drawn at rate λ*, or at the node."""
    cdef const double* elapsed = block.rows + round.record.elapsed * round.stride
    cdef double* lengths = block.rows + round.record.step_length * round.stride
    cdef double* draws = block.weights
    cdef double left, wait, h = round.h, mean_wait = min(1 / round.bound, 1e300)
    cdef int lane
    round.kernels.exponential(&block.stream, block.count, draws)
    for lane in range(block.count):
        left = max(h - elapsed[lane], 0.0)
        wait = (draws[lane] + 1e-100) * mean_wait  # never zero, so λ* = 0 means no candidate
        lengths[lane] = min(wait, left)
        has_candidate[lane] = wait < left


cdef void thinning_test(Round round, Block* block, int* fates) noexcept nogil:
    """At its candidate time, let a lane split (λ > 0) or die (λ < 0) with probability |λ| / λ*.

    `fates` come in as whether the lane has a candidate. This is arithmetic on truth values,
    because as branches of the code they could not be predicted.
    """
    cdef const double* rates = block.spare
    cdef double* alpha = block.weights
    cdef double rate, level, bound = round.bound, centre = round.centre
    cdef int lane, fate
    round.kernels.uniform(&block.stream, block.count, alpha)
    for lane in range(block.count):
        rate, level = rates[lane] - centre, alpha[lane] * bound
        fate = GOES_ON + (level < rate) - (level < -rate)
        fate += OVER_THE_BOUND * (fabs(rate) > bound)
        fates[lane] = ARRIVES + fates[lane] * (fate - ARRIVES)


cdef const Index* grow_or_shrink(PopulationRule rule, const Index* living,
                                 Py_ssize_t* size) except NULL nogil:
    """Return the list of the living, duplicated or thinned if it has left its range.

    This is systematic resampling of equal weights. It gives every trajectory the same expected
    number of copies, so neither the estimate nor the likelihood is biased.
    """
    if size[0] == 0:
        with gil:
            raise ExtinctError()
    if rule.fewest * rule.usual_size <= size[0] <= rule.most * rule.usual_size:
        return living
    cdef Index* kept = rule.control_memory.indices(rule.usual_size)
    cdef double offset = rule.workspace.draw_uniform(), spacing = <double>size[0] / rule.usual_size
    cdef Py_ssize_t k
    for k in range(rule.usual_size):
        kept[k] = living[min(<Py_ssize_t>((k + offset) * spacing), size[0] - 1)]
    size[0] = rule.usual_size
    return kept
