# Small routines that the compiled modules inline. Matrices are stored by rows.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, fabs, rint, sqrt
from libc.string cimport memset


cdef inline int check_signals() except -1 with gil:
    return PyErr_CheckSignals()


cdef inline double* address_of(array, Py_ssize_t width=-1) except NULL:
    """Return where a contiguous array starts, and check any width. A memoryview is slower."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef double* data = <double*>view.buf
    cdef bint fits = width < 0 or (view.ndim == 2 and view.shape[1] == width and view.itemsize == 8)
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError("The table of rows does not fit the plan.")
    return data


cdef inline double inner_product(const double* a, const double* b, int size) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(size):
        total += a[k] * b[k]
    return total


cdef inline int cholesky(double* factor, const double* matrix, int n) noexcept nogil:
    """Factor a semi-definite matrix, with a zero column for each dependent row. Return the rank."""
    cdef int i, j, rank = 0
    cdef double pivot
    memset(factor, 0, n * n * sizeof(double))
    for j in range(n):
        pivot = matrix[j * n + j] - inner_product(factor + j * n, factor + j * n, j)
        if pivot <= 1e-14 * fabs(matrix[j * n + j]):
            continue
        rank += 1
        pivot = factor[j * n + j] = sqrt(pivot)
        for i in range(j + 1, n):
            factor[i * n + j] = (
                matrix[i * n + j] - inner_product(factor + i * n, factor + j * n, j)
            ) / pivot
    return rank


cdef inline double wrapped(double angle) noexcept nogil:
    return angle - 2 * M_PI * rint(angle / (2 * M_PI))
