# Small numerical routines that both engines use. Matrices are stored by rows.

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
