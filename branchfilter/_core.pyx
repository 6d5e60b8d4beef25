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
    Arena, Program, active_kernels, bf_kernels, bf_stream, seed_stream,
)

import os

import numpy as np

from branchfilter._engine import records
from branchfilter._engine.records import (
    EngineError, Ensemble, NotFiniteError, TooManyStepsError, UnexplainedError,
)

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

cdef enum:  # as in records.Column
    START = 0
    LENGTH = 1
    END = 2
    MEASURED = 3
    KNOWN = 4

cdef enum:  # as in records.Figure
    LOG_LIKELIHOOD = 0
    ESS = 1
    N_ALIVE = 2
    STEP = 3
    MOMENTS = 4

cdef int MAX_STEPS = records.MAX_STEPS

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


cdef int check_signals() except -1 with gil:
    return PyErr_CheckSignals()


include "_engine/storage.pxi"
include "_engine/moments.pxi"
include "_engine/motion.pxi"
include "_engine/pilot.pxi"
include "_engine/sweep.pxi"
include "_engine/weighted.pxi"


@cython.final
cdef class Engine:
    """The programs and working memory for one plan. It serves one caller at a time.

    The ensemble branches when its effective size falls below `threshold` times its size.
    """

    cdef readonly Py_ssize_t row  # the one under way, for error messages
    cdef object plan
    cdef Storage storage
    cdef Sweeper sweeper
    cdef Scratch ancestor_memory
    cdef Mover sensing, coasting
    cdef int n, n_threads, n_integrals
    cdef double threshold, max_step, step_hint
    cdef Cloud cloud

    def __init__(self, plan, int n_threads=1, double threshold=0, bint weighs=True):
        self.plan = plan
        self.n = plan.n_states
        self.n_threads = n_threads
        self.threshold = threshold
        self.max_step = plan.max_step
        self.storage = Storage(self.n)
        self.ancestor_memory = Scratch()
        self.sensing = Mover(plan.motion(True), self.n, plan.block, n_threads)
        self.n_integrals = self.sensing.n_rows - self.n
        if self.n_integrals == 0:
            self.coasting = self.sensing
        self.sweeper = Sweeper(self.n, self.sensing.n_rows, plan.block, n_threads)
        if weighs:
            self.sweeper.score = Program(plan.log_likelihood(), plan.block, n_threads)

    def start(self, states):
        """Return the ensemble of the given states, (M, n), all of one weight."""
        cdef Py_ssize_t size = len(states)
        storage = np.zeros((self.n + 1, size))
        storage[:self.n] = states.T
        # A row of no length and with no measurement only sums the moments.
        unsummed = Ensemble(storage, size, None, 0, size, size, False, INFINITY, 0)
        return self.run(unsummed, (0, 0), np.zeros((1, KNOWN + self.plan.n_known)))[0]

    def run(self, ensemble, key, const double[:, ::1] rows, bint moments=False,
            double[:, ::1] integrals=None):
        """Return the ensemble after the rows, and a table of figures with a line for each.

        `integrals`, if given, receives each row's integrals; it is for an ensemble of one.
        """
        cdef Py_ssize_t k, n_rows = rows.shape[0], n_moments = self.n + self.n * self.n
        cdef Py_ssize_t width = MOMENTS + (n_moments if moments else 0)
        cdef int j
        if n_rows == 0 or rows.shape[1] != KNOWN + self.plan.n_known:
            raise ValueError("The table of rows does not fit the plan.")
        table = np.empty((n_rows, width))
        last_moments = np.empty(n_moments)
        cdef double* figures = address_of(table)
        cdef double* last = address_of(last_moments)
        self._prepare(ensemble, key, rows)
        try:
            with nogil:
                for k in range(n_rows):
                    self.row = k
                    self._take_row(&rows[k, 0], figures,
                                   last if moments or k == n_rows - 1 else NULL)
                    if moments:
                        memcpy(figures + MOMENTS, last, n_moments * sizeof(double))
                    for j in range(0 if integrals is None else self.n_integrals):
                        integrals[k, j] = self.sweeper.benches[0].rows[
                            (self.n + j) * self.sweeper.stride
                        ]
                    figures += width
            return Ensemble(
                self.storage.held[self.cloud.buffer], self.cloud.size, last_moments,
                self.cloud.peak, self.cloud.total, self.cloud.ess, self.cloud.has_dead,
                self.step_hint, self.sweeper.sweeps,
            ), table
        finally:
            self.storage.release()

    cdef _prepare(self, ensemble, key, const double[:, ::1] rows):
        cdef Py_ssize_t k
        for k in range(rows.shape[0]):
            self.row = k
            if rows[k, LENGTH] > MAX_STEPS * self.max_step:
                raise TooManyStepsError()
            if self.coasting is None and not rows[k, MEASURED] and rows[k, LENGTH]:
                self.coasting = Mover(self.plan.motion(False), self.n, self.plan.block,
                                      self.n_threads)
        (storage, self.cloud.size, _, self.cloud.peak, self.cloud.total, self.cloud.ess,
         self.cloud.has_dead, self.step_hint, self.sweeper.sweeps) = ensemble
        if storage.shape[0] != self.n + 1 or not 0 < self.cloud.size <= storage.shape[1]:
            raise ValueError("The ensemble does not fit the plan.")
        self.cloud.data = address_of(storage)
        self.cloud.capacity = storage.shape[1]
        self.cloud.buffer = CALLERS_BUFFER
        self.sweeper.key[0], self.sweeper.key[1] = key

    cdef int _take_row(self, const double* row, double* figures, double* moments) except -1 nogil:
        cdef const Py_ssize_t* ancestors = NULL
        cdef double total_before = self.cloud.total
        cdef Cloud moved
        cdef int steps
        self.sweeper.mover = (
            <void*>self.sensing if row[MEASURED] or row[LENGTH] == 0 else <void*>self.coasting
        )
        # Branching waits until now, because the weighted ensemble is the better estimate.
        # The dead must go in any case: they may be where the model is undefined.
        if (row[MEASURED] or row[LENGTH]) and (
            self.cloud.ess < self.threshold * self.cloud.size or self.cloud.has_dead
        ):
            ancestors = self._branch()
            total_before = self.cloud.size
        self.storage.claim(&moved, self.cloud.buffer == 0, self.cloud.size)
        steps = self._cross(&moved, ancestors, row, moments)
        if moved.total == 0:
            with gil:
                raise UnexplainedError()
        self.cloud = moved
        figures[LOG_LIKELIHOOD] = 0
        if row[MEASURED]:
            figures[LOG_LIKELIHOOD] = moved.peak + log(moved.total / total_before)
        figures[ESS] = moved.ess
        figures[N_ALIVE] = moved.size
        figures[STEP] = row[LENGTH] / steps if steps else 0
        return 0

    cdef const Py_ssize_t* _branch(self) except NULL nogil:
        cdef Py_ssize_t* ancestors = <Py_ssize_t*>self.ancestor_memory.words(self.cloud.size + 1)
        cdef Bench* bench = self.sweeper.benches[0]
        self.sweeper.next_stream(&bench.stream)
        self.sweeper.kernels.uniform(&bench.stream, 1, bench.weights)
        pick_ancestors(self.sweeper.kernels, ancestors, &self.cloud, self.n, bench.weights[0],
                       bench.weights, self.sweeper.stride)
        return ancestors

    cdef int _cross(self, Cloud* moved, const Py_ssize_t* ancestors, const double* row,
                    double* moments) except -1 nogil:
        """Move and weigh the ensemble, and return how many steps that took."""
        cdef int steps = self._count_steps(ancestors, row), _attempt
        if (<Mover>self.sweeper.mover).pilot is not None and steps:
            # An outlier may sit where the model is stiffer than any pilot found it.
            for _attempt in range(2):
                if self.sweeper.cross(moved, &self.cloud, ancestors, row, steps, moments, False):
                    return steps
                steps = min(4 * steps, MAX_STEPS)
        self.sweeper.cross(moved, &self.cloud, ancestors, row, steps, moments, True)
        return steps

    cdef int _count_steps(self, const Py_ssize_t* ancestors, const double* row) except -1 nogil:
        cdef bf_stream stream
        if row[LENGTH] == 0:
            return 0
        if (<Mover>self.sweeper.mover).pilot is not None:
            self.sweeper.next_stream(&stream)
            return (<Mover>self.sweeper.mover).pilot.count_steps(
                &self.cloud, ancestors, row, &stream, &self.step_hint
            )
        # Rounding in the time stamps must not add a step.
        cdef double slack = 1e-9 * row[LENGTH] + 2 * DBL_EPSILON * fabs(row[END])
        return <int>max(ceil((row[LENGTH] - slack) / self.max_step), 1)
