cimport cython

from branchfilter._engine.ensemble.passes cimport Pass
from branchfilter._engine.ensemble.storage cimport Cloud, Index, Scratch


cdef struct Ancestors:
    # A trajectory's ancestors at two moments, by their places in the ensemble then.
    unsigned int counted
    unsigned int later  # it takes over once the counted lineages are renewed


cdef enum Relabelling:  # it waits for the next resampling, which copies the indices anyway
    KEEP
    RESTART_LATER  # the present becomes the later of the two moments
    PROMOTE        # the same, after the later one has become the counted moment


@cython.final
cdef class Ancestry(Pass):
    cdef Pass genealogy  # a `Genealogy`, which is private to the module
    cdef Scratch first_memory, second_memory
    cdef const Ancestors* ancestors  # NULL while each trajectory is its own ancestor
    cdef Relabelling relabelling
    # While the indices are handed down.
    cdef const Index* parents
    cdef Ancestors* inherited
    cdef object loaded  # the `Lineages` that a call started with
    cdef bint has_changed
    cdef Py_ssize_t index_bound, run_length
    cdef int n_spread
    cdef double count, turnover

    cdef load(self, lineages, Py_ssize_t size)
    cdef lineages(self, Py_ssize_t size)
    cdef int follow(self, const Index* parents, Py_ssize_t size) except -1 nogil
    cdef double review(self, const Cloud* cloud, double deaths, bint was_uneven,
                       double few) except -1 nogil
    cdef int _relabel(self, Py_ssize_t size) except -1 nogil
    cdef Ancestors* _other_buffer(self, Py_ssize_t size) except NULL nogil
