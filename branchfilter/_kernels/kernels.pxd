from libc.stdint cimport uint64_t


cdef extern from "kernels.h" nogil:
    ctypedef void (*bf_operation)(int, double*, const double*, const double*,
                                  const double*) noexcept nogil

    ctypedef struct bf_stream:
        uint64_t word[4][8]

    ctypedef void (*bf_sampler)(bf_stream*, int, double*) noexcept nogil

    enum:
        BF_LANES
        BF_ROWS_AHEAD
        BF_PLACE_BITS
        BF_WEIGHT_BITS

    ctypedef struct bf_strata:
        int count
        int bits
        unsigned int key

    ctypedef struct bf_ahead:
        const char* next
        const char* end
        const char* rows[32]
        Py_ssize_t length
        int n_rows

    ctypedef struct bf_kernels:
        const char* name
        bf_operation (*operation)(const char*, int) noexcept nogil
        void (*seed)(bf_stream*, const uint64_t*, uint64_t, uint64_t) noexcept nogil
        void (*bits)(bf_stream*, int, uint64_t*) noexcept nogil
        bf_sampler uniform
        bf_sampler normal
        void (*normal_ahead)(bf_stream*, int, double*, bf_ahead*) noexcept nogil
        void (*paired_normal)(bf_stream*, int, double*, bf_ahead*) noexcept nogil
        bf_sampler exponential
        void (*sobol_normal)(const unsigned int*, Py_ssize_t, int, double*) noexcept nogil
        void (*append_cells)(Py_ssize_t, int*, const double*, double, double, int) noexcept nogil
        void (*four_sums)(int, const double*, const double*, double, double*) noexcept nogil
        void (*comoments)(int, int, const double*, const double*, Py_ssize_t, const double*,
                          double*, double*, bf_ahead*) noexcept nogil
        void (*quantiles)(int, double*, const unsigned int*) noexcept nogil
        void (*turn)(int, double*, double*, double, double) noexcept nogil
        void (*pack_entries)(int, uint64_t*, const int*, int, int, const double*,
                             double) noexcept nogil
        void (*count_points)(int, int*, const uint64_t*, const bf_strata*) noexcept nogil
        void (*first_points)(int, int*, int*, const uint64_t*, const uint64_t*, const bf_strata*,
                             int, int) noexcept nogil
        int (*repeat_marks)(Py_ssize_t, int*) noexcept nogil
        void (*extend_range)(int, const double*, double*, double*) noexcept nogil
        int (*all_finite)(int, const double*) noexcept nogil
        void (*reweigh)(int, double*, const double*, double, const double*, double*,
                        double*) noexcept nogil
        void (*weights)(int, double*, const double*, double, bf_ahead*) noexcept nogil
        double (*greatest)(int, const double*) noexcept nogil
        double (*sum)(int, const double*) noexcept nogil
        double (*dot)(int, const double*, const double*) noexcept nogil

    const bf_kernels* bf_supported_kernels(int)
    Py_ssize_t BF_COMOMENT_WORK(int)
    void bf_fetch_ahead(bf_ahead*)
