# Tells the transient after an outlier from a Gaussian filter that has lost track.

@cython.final
cdef class TransientCusum(Cusum):
    """Works in place on its parts of a history; see `HistoryLayout`.

    A lone outlier drags the mean away, and the next innovations are large while it comes back.
    That transient is followed through the filter's own rotations, and the CUSUM discounts it.
    """

    cdef int n
    cdef bint has_transient
    cdef double* transient

    @staticmethod
    cdef TransientCusum over(double* history, int n, int m):
        cdef TransientCusum self = TransientCusum()
        parts = HistoryLayout.of(n, m)
        self.n, self.transient = n, history + <int>parts.transient.start
        self.attach(history + <int>parts.discount.start, m)
        return self

    cdef inline void resume(self) noexcept nogil:
        self.has_transient = inner_product(self.transient, self.transient, self.n) != 0

    cdef inline void follow_transient(self, const double* rotated) noexcept nogil:
        """Take the transient's row of the joint matrix. Discount twice what it explains."""
        memcpy(self.transient, rotated + self.m, self.n * sizeof(double))
        if not 0.25 < inner_product(self.transient, self.transient, self.n) < INFINITY:
            memset(self.transient, 0, self.n * sizeof(double))
            self.has_transient = False
        self.discount[0] = max(self.discount[0], 2 * sqrt(inner_product(rotated, rotated, self.m)))

    cdef void add_transient(self, double* move, const double* factor) noexcept nogil:
        """Add a move of the mean, which is overwritten."""
        cdef int i, n = self.n
        for i in range(n):
            move[i] -= inner_product(factor + i * n, move, i)
            move[i] = move[i] / factor[i * n + i] if factor[i * n + i] else 0
            self.transient[i] += move[i]
        self.resume()
