# Dense matrices, stored by rows, and the rotations that make them triangular.

cdef void gram(double* out, const double* a, int stride, int rows, int columns) noexcept nogil:
    """Set out = a aᵀ, exactly symmetric."""
    cdef int i, j
    for i in range(rows):
        for j in range(i + 1):
            out[i * rows + j] = out[j * rows + i] = inner_product(a + i * stride, a + j * stride,
                                                                  columns)


cdef void copy_block(double* out, int out_stride, const double* a, int stride, int rows,
                     int columns) noexcept nogil:
    cdef int i
    for i in range(rows):
        memcpy(out + i * out_stride, a + i * stride, columns * sizeof(double))


cdef void triangularise(double* a, int rows, int columns, int first, int last,
                        double cancelled) noexcept nogil:
    """Rotate columns, which keeps a aᵀ, until rows first to last - 1 end at the diagonal.

    Givens rotations keep a small result exact beside a huge entry, as a wide prior needs.
    """
    cdef int i, j
    for i in range(first, last):
        for j in range(i + 1, columns):
            if a[i * columns + j] != 0:
                rotate(a, rows, columns, i, j, cancelled)


cdef inline void rotate(double* a, int rows, int columns, int i, int j,
                        double cancelled) noexcept nogil:
    """Move entry j of row i onto the diagonal. A result below `cancelled` of its terms is 0."""
    cdef double left = a[i * columns + i], right = a[i * columns + j]
    cdef double length = sqrt(left * left + right * right)
    if not 1e-150 < length < 1e150:
        length = hypot(left, right)
    cdef double cosine = left / length, sine = right / length
    cdef int k
    a[i * columns + i], a[i * columns + j] = length, 0
    for k in range(i + 1, rows):
        left, right = a[k * columns + i], a[k * columns + j]
        a[k * columns + i] = cosine * left + sine * right
        a[k * columns + j] = cosine * right - sine * left
        if cancelled:
            if fabs(a[k * columns + i]) < cancelled * fabs(cosine * left):
                a[k * columns + i] = 0
            if fabs(a[k * columns + j]) < cancelled * fabs(cosine * right):
                a[k * columns + j] = 0
