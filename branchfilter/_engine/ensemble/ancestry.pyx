"""The effective number of ancestors.

Resampling resets the effective sample size, but only noise makes the copies differ again. So each
trajectory carries the index of its ancestor at an earlier moment, and the count is the effective
number of those lineages. The moment moves on once they are renewed; see genealogy.pxi.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from branchfilter._engine.common cimport address_of, cholesky
from branchfilter._engine.ensemble.block cimport Block, hashed_index, pick_values
from branchfilter._engine.ensemble.passes cimport Workspace
from branchfilter._engine.ensemble.storage cimport row_of
from branchfilter._kernels.kernels cimport bf_kernels

import numpy as np

from branchfilter._engine.ensemble import Lineages

include "genealogy.pxi"

# Shares of the variance that lie within lineages.
cdef double RENEWED = 0.85
cdef double HALF_RENEWED = 0.55

cdef double LOW_COUNT = 100  # below this count, it is taken afresh at every row


cdef class Ancestry(Pass):
    def __init__(self, Workspace workspace):
        self.genealogy = Genealogy(workspace)
        self.first_memory, self.second_memory = Scratch(), Scratch()

    cdef load(self, lineages, Py_ssize_t size):
        self.relabelling, self.has_changed = KEEP, False
        self.loaded, ancestors = lineages, lineages.ancestors
        if ancestors is not None and len(ancestors) != size:
            raise ValueError("The ancestors do not fit the ensemble.")
        self.ancestors = NULL if ancestors is None else <Ancestors*>address_of(ancestors)
        self.index_bound = max(<Py_ssize_t>lineages.index_bound, size)
        self.count, self.turnover = lineages.n_effective, lineages.turnover
        self.n_spread, self.run_length = lineages.n_spread, lineages.run_length

    cdef lineages(self, Py_ssize_t size):
        cdef Scratch memory
        if not self.has_changed:
            return self.loaded
        ancestors = None
        if self.ancestors != NULL:
            self._relabel(size)
            ancestors = self.loaded.ancestors
            for memory in (self.first_memory, self.second_memory):
                if <const void*>self.ancestors == memory.data:
                    ancestors = np.ndarray((size, 2), np.uint32, memory.hand_over())
        return Lineages._make((ancestors, self.index_bound, self.n_spread, self.count,
                               self.turnover, self.run_length))

    cdef int follow(self, const Index* parents, Py_ssize_t size) except -1 nogil:
        """Hand the indices down to the next generation or, with no parents, to the same."""
        self.parents, self.inherited = parents, self._other_buffer(size)
        self.run_aside(size // 4, size)
        self.ancestors, self.index_bound = self.inherited, max(self.index_bound, size)
        self.relabelling, self.has_changed = KEEP, True
        return 0

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef const Ancestors* old = self.ancestors
        cdef Ancestors* new = self.inherited + first
        cdef const Index* parents = self.parents
        cdef Relabelling relabelling = self.relabelling
        cdef Py_ssize_t k, count = block.count
        if parents == NULL:
            for k in range(count):
                new[k] = relabelled(old[first + k], first + k, relabelling)
        elif old == NULL:
            for k in range(count):
                new[k].counted = new[k].later = parents[first + k]
        else:
            pick_values(block.count, new, old, parents + first)
            for k in range(0 if relabelling == KEEP else count):
                new[k] = relabelled(new[k], parents[first + k], relabelling)
        return True

    cdef double review(self, const Cloud* cloud, double deaths, bint was_uneven,
                       double few) except -1 nogil:
        """Return the row's count. A recount waits until that may have changed much, or is low."""
        cdef double count = self.count
        self.turnover += deaths / cloud.size
        if was_uneven or self.turnover > 1 or count < LOW_COUNT:
            count = recount(self, <Genealogy>self.genealogy, cloud)
        count = min(count, cloud.ess)
        self.has_changed |= self.run_length > 0 or count < few
        self.run_length = self.run_length + 1 if count < few else 0
        return count

    cdef int _relabel(self, Py_ssize_t size) except -1 nogil:
        return 0 if self.relabelling == KEEP else self.follow(NULL, size)

    cdef Ancestors* _other_buffer(self, Py_ssize_t size) except NULL nogil:
        if <const void*>self.ancestors == self.first_memory.data and self.ancestors != NULL:
            return <Ancestors*>self.second_memory.words(size)
        return <Ancestors*>self.first_memory.words(size)


cdef double recount(Ancestry self, Genealogy genealogy, const Cloud* cloud) except -1 nogil:
    """Return the count for this row, and move the counted moment on for the next."""
    cdef int n_spread = count_spread(cloud, self.n)
    self.n_spread, self.turnover, self.has_changed = max(self.n_spread, n_spread), 0, True
    if self.ancestors == NULL:
        return INFINITY
    self._relabel(cloud.size)
    genealogy.begin(cloud, self.ancestors)
    cdef void* table = self._other_buffer(self.index_bound)
    cdef double count = genealogy.take(COUNTED, self.index_bound, table)
    self.count = count
    if min(n_spread, genealogy.count_spread()) < self.n_spread and count < 8:
        return count  # a component has shrunk to a point, and is not thereby known
    if not genealogy.is_renewed(RENEWED):
        self.relabelling = KEEP if genealogy.is_renewed(HALF_RENEWED) else RESTART_LATER
        return count
    self.n_spread, self.relabelling = n_spread, PROMOTE
    self.count = genealogy.take(LATER, self.index_bound, table)
    if genealogy.is_renewed(RENEWED):
        self.ancestors, self.relabelling, self.count = NULL, KEEP, INFINITY
    return count


cdef inline Ancestors relabelled(Ancestors old, Py_ssize_t place, Relabelling how) noexcept nogil:
    return Ancestors(counted=old.later if how == PROMOTE else old.counted,
                     later=<unsigned int>place)
