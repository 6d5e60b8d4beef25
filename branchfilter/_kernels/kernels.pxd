from libc.stdint cimport uint64_t


cdef extern from "kernels.h" nogil:
    ctypedef void (*bf_operation)(int, double*, const double*, const double*,
                                  const double*) noexcept nogil

    ctypedef struct bf_stream:
        uint64_t word[4][8]

    ctypedef void (*bf_sampler)(bf_stream*, int, double*) noexcept nogil

    ctypedef struct bf_kernels:
        const char* name
        bf_operation (*operation)(const char*, int) noexcept nogil
        void (*bits)(bf_stream*, int, uint64_t*) noexcept nogil
        bf_sampler uniform
        bf_sampler normal
        bf_sampler paired_normal
        bf_sampler exponential
        void (*sobol_normal)(const unsigned int*, Py_ssize_t, int, double*) noexcept nogil
        void (*append_cells)(Py_ssize_t, int*, const double*, double, double, int) noexcept nogil
        void (*four_sums)(int, const double*, const double*, double, double*) noexcept nogil
        void (*four_products)(int, const double*, const double*, const double*, Py_ssize_t,
                              double*) noexcept nogil
        double (*least)(int, const double*) noexcept nogil
        int (*all_finite)(int, const double*) noexcept nogil
        void (*reweigh)(int, double*, const double*, double, const double*, double*,
                        double*) noexcept nogil
        void (*weights)(int, double*, const double*, double) noexcept nogil
        double (*greatest)(int, const double*) noexcept nogil
        double (*sum)(int, const double*) noexcept nogil
        double (*dot)(int, const double*, const double*) noexcept nogil
        double (*comoment)(int, const double*, const double*, double, const double*,
                           double) noexcept nogil

    const bf_kernels* bf_supported_kernels(int)
    void bf_seed(bf_stream*, const uint64_t*, uint64_t, uint64_t)
