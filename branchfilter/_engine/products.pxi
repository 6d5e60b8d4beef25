# Products of matrices, which are stored by rows. Large, dense ones go to SciPy's BLAS.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

from scipy.linalg import cython_blas

ctypedef void (*Gemm)(const char*, const char*, int*, int*, int*, double*, const double*, int*,
                      const double*, int*, double*, double*, int*) noexcept nogil

cdef enum:
    LARGE = 500  # multiplications, from which a call into BLAS repays its cost
    BLAS_GAIN = 8  # in speed, over a plain loop
    SUMS_AT_ONCE = 4


cdef Gemm borrowed_gemm() except? NULL:
    """Return dgemm, or NULL if this SciPy's takes integers of another size."""
    capsule = cython_blas.__pyx_capi__["dgemm"]
    cdef bytes signature = PyCapsule_GetName(capsule)
    if not signature.startswith(b"void (char *, char *, int *, int *, int *,"):
        return NULL
    return <Gemm>PyCapsule_GetPointer(capsule, signature)


cdef Gemm gemm = borrowed_gemm()


cdef inline void multiply(double* out, int out_stride, const double* a, const double* b,
                          int b_stride, int rows, int inner, int columns) noexcept nogil:
    """Set out = a b."""
    if <Py_ssize_t>rows * inner * columns < LARGE:
        multiply_small(out, out_stride, a, b, b_stride, rows, inner, columns)
    else:
        multiply_large(out, out_stride, a, b, b_stride, rows, inner, columns)


cdef void multiply_small(double* out, int out_stride, const double* a, const double* b,
                         int b_stride, int rows, int inner, int columns) noexcept nogil:
    """Keep a few sums at a time in registers."""
    cdef double sums[SUMS_AT_ONCE]
    cdef Py_ssize_t i, j, k, c, group
    for i in range(rows):
        for group in range(columns // SUMS_AT_ONCE):
            j = group * SUMS_AT_ONCE
            for c in range(SUMS_AT_ONCE):
                sums[c] = 0
            for k in range(inner):
                for c in range(SUMS_AT_ONCE):
                    sums[c] += a[i * inner + k] * b[k * b_stride + j + c]
            for c in range(SUMS_AT_ONCE):
                out[i * out_stride + j + c] = sums[c]
        for j in range(columns - columns % SUMS_AT_ONCE, columns):
            sums[0] = 0
            for k in range(inner):
                sums[0] += a[i * inner + k] * b[k * b_stride + j]
            out[i * out_stride + j] = sums[0]


cdef void multiply_large(double* out, int out_stride, const double* a, const double* b,
                         int b_stride, int rows, int inner, int columns) noexcept nogil:
    """Use BLAS, unless more is gained by skipping the zeros of a."""
    cdef Py_ssize_t i, j, k, nonzero = 0
    cdef double entry, one = 1, zero = 0
    for k in range(rows * inner):
        nonzero += a[k] != 0
    if gemm != NULL and nonzero * BLAS_GAIN >= rows * inner:
        gemm("N", "N", &columns, &rows, &inner, &one, b, &b_stride, a, &inner, &zero, out,
             &out_stride)
        return
    for i in range(rows):
        memset(out + i * out_stride, 0, columns * sizeof(double))
        for k in range(inner):
            entry = a[i * inner + k]
            if entry != 0:
                for j in range(columns):
                    out[i * out_stride + j] += entry * b[k * b_stride + j]


cdef inline void sandwich(double* out, const double* a, const double* symmetric, double* work,
                          int n) noexcept nogil:
    """Set out = a S aᵀ, exactly symmetric. `out` may be S."""
    cdef int i, j
    multiply(work, n, a, symmetric, n, n, n, n)
    for i in range(n):
        for j in range(i):
            work[i * n + j], work[j * n + i] = work[j * n + i], work[i * n + j]
    multiply(out, n, a, work, n, n, n, n)
    for i in range(n):
        for j in range(i):
            out[i * n + j] = out[j * n + i] = (out[i * n + j] + out[j * n + i]) / 2


cdef inline bint are_finite(const double* values, int size) noexcept nogil:
    cdef double probe = 0
    cdef int k
    for k in range(size):
        probe += values[k] - values[k]
    return probe == 0
