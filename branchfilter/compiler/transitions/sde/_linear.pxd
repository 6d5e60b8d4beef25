from branchfilter._kernels.runner cimport Arena

cdef enum:
    OCTAVES = 8  # of step lengths, that one series serves
    KEPT_SERIES = 4
    KEPT_STEPS = 8


cdef struct Series:
    double* terms  # the last first, so that sums begin with the smallest
    int n_terms
    int octave  # the terms are those for a step of 2 ** octave
    int needed[OCTAVES]  # by the steps in that octave and in each lower one; 0 if not yet known


cdef struct Step:
    double h
    bint is_forced, is_finite
    double* matrices  # the flow, the factor, and the flow's integral if `is_forced`


cdef class LinearEquation:
    cdef const double* flow
    cdef const double* factor
    cdef double* push

    cdef Arena arena
    cdef int size, n, most_terms, n_steps, next_step, short_up_to, long_from
    cdef bint is_finite
    cdef double* slopes
    cdef double* covariance
    cdef double* work
    cdef Series flows[KEPT_SERIES]
    cdef Series noises[KEPT_SERIES]
    cdef Step steps[KEPT_STEPS]

    cdef int step(self, double h, const double* slopes, const double* covariance,
                  const double* offsets) except -1 nogil
    cdef void _take(self, const double* slopes, const double* covariance) noexcept nogil
    cdef Step* _found(self, double h, bint is_forced) except NULL nogil
    cdef int _discretise(self, Step* step, double length) except -1 nogil
    cdef int _short_octave(self, int octave) noexcept nogil
    cdef bint _is_short(self, int octave) noexcept nogil
    cdef int _sum(self, double* out, bint of_noise, bint integrates, double h,
                  int octave) except -1 nogil
    cdef int _count_terms(self, Series* series, bint of_noise, int below) noexcept nogil
    cdef void _add_term(self, Series* series, bint of_noise, const double* scaled) noexcept nogil
    cdef double* _term(self, const Series* series, int k) noexcept nogil
