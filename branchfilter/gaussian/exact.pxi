# Exact readings. Without noise to hide it, rounding must be told from spread and from disagreement.

#: A difference that is this small beside its terms is what rounding has left of zero.
cdef double CANCELLED = 1e-12
#: The least spread of a reading, beside the spread of its terms and beside their means.
cdef double LEAST_SPREAD = 1e-10
cdef double RESOLUTION = 16 * DBL_EPSILON
#: The same beside process noise, whose factor is the square root of a rounded covariance.
cdef double LEAST_NOISE = 2e-6
#: How closely a reading must match a known value: after exact steps, and after integrated ones.
cdef double EXACT_AGREEMENT = 1e-9
cdef double INTEGRATED_AGREEMENT = 1e-5


cdef void multiply_cleanly(double* out, int out_stride, const double* a, const double* b, int rows,
                           int n) noexcept nogil:
    """Set out = a b for a lower triangle b, with zero where the terms cancel."""
    cdef int i, j, k
    cdef double total, size
    for i in range(rows):
        for j in range(n):
            total = size = 0
            for k in range(j, n):
                total += a[i * n + k] * b[k * n + j]
                size += fabs(a[i * n + k] * b[k * n + j])
            out[i * out_stride + j] = 0 if fabs(total) < CANCELLED * size else total


cdef inline double largest_entry(const double* values, int size) noexcept nogil:
    cdef double found = 0
    cdef int k
    for k in range(size):
        found = max(found, fabs(values[k]))
    return found


cdef inline double size_of_terms(const double* a, const double* b, int size) noexcept nogil:
    """Return the size against which the rounding of an inner product is judged."""
    cdef double total = 0
    cdef int k
    for k in range(size):
        total += fabs(a[k] * b[k])
    return total
