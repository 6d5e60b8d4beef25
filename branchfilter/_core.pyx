"""The engine: takes an ensemble through rows of data, in one loop that does not hold the GIL.

Python validates and words the errors; the parts in `_engine/` only compute.
"""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.list cimport PyList_GET_ITEM
from cython.parallel cimport prange, threadid
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, ceil, exp, fabs, isfinite, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from branchfilter._kernels.runner cimport (
    Arena, Program, active_kernels, bf_kernels, bf_operation, bf_stream, seed_stream,
)

import os

import numpy as np

from branchfilter._checks import require_memory
from branchfilter._engine import records
from branchfilter._engine.records import (
    EngineError, Ensemble, ExtinctError, NotFiniteError, OvergrownError, TooManyCandidatesError,
    TooManyStepsError, UnexplainedError,
)
from branchfilter._kernels.nets import hilbert_places, sobol_directions

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define BF_OPENMP_THREADS omp_get_max_threads()
    #else
    #define BF_OPENMP_THREADS 0
    #endif
    """
    int BF_OPENMP_THREADS

# GNU OpenMP waits for ever on its threads in a forked child, where they no longer exist.
cdef bint in_forked_child = False


def _note_fork():
    global in_forked_child
    in_forked_child = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def openmp_threads():
    """Return how many threads OpenMP would use, or 0 in a build without it."""
    return BF_OPENMP_THREADS


include "_engine/layout.pxi"
include "_engine/storage.pxi"
include "_engine/bench.pxi"
include "_engine/moments.pxi"
include "_engine/noise.pxi"
include "_engine/jumps.pxi"
include "_engine/scan.pxi"
include "_engine/pilot.pxi"
include "_engine/motion.pxi"
include "_engine/blocks.pxi"
include "_engine/sample.pxi"
include "_engine/sweep.pxi"
include "_engine/branching.pxi"
include "_engine/weighted.pxi"
include "_engine/guide.pxi"
include "_engine/population.pxi"
include "_engine/grid.pxi"
include "_engine/thinning.pxi"


@cython.final
cdef class Engine:
    """The programs and working memory for one plan and rule. It serves one caller at a time."""

    cdef readonly Py_ssize_t row  # the one under way, for error messages
    cdef object plan, options
    cdef WeightedRule rule
    cdef int n, m, n_columns
    cdef bint has_pit

    def __init__(self, plan, options, int n_threads=1):
        rules = {
            "weighted": WeightedRule, "grid": GridRule, "thinning": ThinningRule,
            "simulation": SimulationRule,
        }
        self.plan, self.options = plan, options
        self.n, self.m = plan.n_states, plan.bound.sensor.size
        self.n_columns = KNOWN + plan.n_known
        self.has_pit = plan.has_pit
        kind = rules[options.name] if options.proposal == "prior" else GuidedRule
        self.rule = kind(plan, options, n_threads)

    def start(self, states):
        """Return the ensemble of the given states, (M, n), all of one weight."""
        cdef Py_ssize_t size = len(states)
        storage = np.zeros((self.n + 1, size))
        storage[:self.n] = states.T
        # A row of no length and with no measurement only sums the moments.
        unsummed = Ensemble(storage, size, None, 0, size, size, False, INFINITY, 0)
        return self.run(unsummed, (0, 0), np.zeros((1, self.n_columns)))[0]

    def run(self, ensemble, key, const double[:, ::1] rows, bint moments=False,
            double[:, ::1] path=None):
        """Return the ensemble after the rows, and a table of figures with a line for each.

        `path`, if given, receives the first trajectory's state and integrals at each row; it is
        for an ensemble of one block.
        """
        cdef Py_ssize_t k, n_rows = rows.shape[0], n_moments = self.n + self.n * self.n
        cdef Py_ssize_t width = MOMENTS + (n_moments + self.m if moments else 0)
        cdef WeightedRule rule = self.rule
        cdef Cloud* cloud = &rule.cloud
        cdef int j
        if n_rows == 0 or rows.shape[1] != self.n_columns:
            raise ValueError("The table of rows does not fit the plan.")
        table = np.zeros((n_rows, width))
        last_moments = np.empty(n_moments)
        cdef double* last = address_of(last_moments)
        rule.figures = address_of(table)
        self._prepare(ensemble, key, rows, moments and self.has_pit)
        try:
            with nogil:
                for k in range(n_rows):
                    self.row = k
                    rule.figures[WEIGHED_ESS] = INFINITY
                    rule.sweeper.pit = NULL
                    for j in range(self.m if moments else 0):
                        rule.figures[MOMENTS + n_moments + j] = NAN
                    if moments and self.has_pit:
                        rule.sweeper.pit = rule.figures + MOMENTS + n_moments
                    rule.take_row(&rows[k, 0], last if moments or k == n_rows - 1 else NULL)
                    rule.figures[ESS] = cloud.ess
                    rule.figures[N_ALIVE] = cloud.size
                    if moments:
                        memcpy(rule.figures + MOMENTS, last, n_moments * sizeof(double))
                    for j in range(0 if path is None else path.shape[1]):
                        path[k, j] = rule.shop.benches[0].rows[j * rule.shop.stride]
                    rule.figures += width
            return Ensemble(
                rule.storage.held[cloud.buffer], cloud.size, last_moments, cloud.peak, cloud.total,
                cloud.ess, cloud.has_dead, rule.step_hint, rule.shop.sweeps,
            ), table
        finally:
            rule.storage.release()

    def run_with_lineage(self, ensemble, key, rows, bint moments, bint keeps_trail):
        """Do as `run` does for one row, and add each trajectory's parent and the trail.

        The parents, (M,), are places in the old ensemble, or None if nothing branched. The trail
        is each trajectory's state after each step, (steps, n, M), if `keeps_trail`.
        """
        cdef Sweeper sweeper = self.rule.sweeper
        sweeper.keeps_trail, sweeper.trail = keeps_trail, None
        try:
            moved, table = self.run(ensemble, key, rows, moments)
            trail, parents = sweeper.trail, None
        finally:
            sweeper.keeps_trail, sweeper.trail = False, None
        if self.rule.parents != NULL:
            parents = np.array(<Py_ssize_t[:moved.size]><Py_ssize_t*>self.rule.parents)
            if trail is not None and isinstance(self.rule, PopulationRule) and rows[0, MEASURED]:
                trail = trail[..., parents]  # these rules branch after the move
        return moved, table, parents, trail

    cdef _prepare(self, ensemble, key, const double[:, ::1] rows, bint wants_pit):
        cdef WeightedRule rule = self.rule
        cdef Cloud* cloud = &rule.cloud
        cdef Py_ssize_t k
        for k in range(rows.shape[0]):
            self.row = k
            equal_steps(&rows[k, 0], rule.max_step)  # to refuse an absurd gap before any work
            if wants_pit and rows[k, MEASURED] and rule.sweeper.sample is None:
                rule.sweeper.sample = Sample(self.plan.probability_below())
            if rule.coasting is None and not rows[k, MEASURED] and rows[k, LENGTH]:
                rule.coasting = Mover(self.plan.motion(False), self.options, self.n,
                                      rule.shop.stride, rule.shop.n_threads)
        (storage, cloud.size, _, cloud.peak, cloud.total, cloud.ess, cloud.has_dead,
         rule.step_hint, rule.shop.sweeps) = ensemble
        if storage.shape[0] != self.n + 1 or not 0 < cloud.size <= storage.shape[1]:
            raise ValueError("The ensemble does not fit the plan.")
        cloud.data = address_of(storage)
        cloud.capacity = storage.shape[1]
        cloud.log_weights = row_of(cloud, self.n)
        cloud.buffer = CALLERS_BUFFER
        rule.sweeper.has_kept_weights = False
        cloud.is_unweighted = cloud.peak == 0 and cloud.total == cloud.size
        rule.shop.key[0], rule.shop.key[1] = key
