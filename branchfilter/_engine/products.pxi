# Products of matrices, which are stored by rows. Large, dense ones go to SciPy's BLAS.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

from scipy.linalg import cython_blas

ctypedef void (*Gemm)(const char*, const char*, int*, int*, int*, double*, const double*, int*,
                      const double*, int*, double*, double*, int*) noexcept nogil

cdef enum:
    FEWEST_FOR_BLAS = 500  # multiplications
    BLAS_GAIN = 8  # in speed over a plain loop, which can skip zeros


cdef Gemm borrowed_gemm() except? NULL:
    """Return dgemm, or NULL if this SciPy's takes integers of another size."""
    capsule = cython_blas.__pyx_capi__["dgemm"]
    cdef bytes signature = PyCapsule_GetName(capsule)
    if not signature.startswith(b"void (char *, char *, int *, int *, int *,"):
        return NULL
    return <Gemm>PyCapsule_GetPointer(capsule, signature)


cdef Gemm gemm = borrowed_gemm()


cdef void multiply(double* out, int out_stride, const double* a, const double* b, int b_stride,
                   int rows, int inner, int columns) noexcept nogil:
    """Set out = a b."""
    cdef int i, j, k
    cdef double entry, one = 1, zero = 0
    if is_worth_blas(a, rows * inner, columns):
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


cdef inline bint is_worth_blas(const double* a, int size, Py_ssize_t columns) noexcept nogil:
    cdef int k, nonzero = 0
    if size * columns < FEWEST_FOR_BLAS or gemm == NULL:
        return False
    for k in range(size):
        nonzero += a[k] != 0
    return nonzero * BLAS_GAIN >= size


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


cdef bint are_finite(const double* values, int size) noexcept nogil:
    cdef double probe = 0
    cdef int k
    for k in range(size):
        probe += values[k] - values[k]
    return probe == 0
