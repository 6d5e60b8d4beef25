# Tells the wake of an outlier from a Gaussian filter that has lost track.

@cython.final
cdef class EchoWatch(Watch):
    """Works in place on its parts of a history; see `HistoryLayout`.

    A lone outlier drags the mean away, and the rows after it miss while it comes back. That
    `echo` is followed through the filter's own rotations, and those misses are forgiven.
    """

    cdef int n
    cdef bint has_echo
    cdef double* echo

    @staticmethod
    cdef EchoWatch over(double* history, int n, int m):
        cdef EchoWatch self = EchoWatch()
        parts = HistoryLayout.of(n, m)
        self.n, self.echo = n, history + <int>parts.echo.start
        self.attach(history + <int>parts.forgiven.start, m)
        return self

    cdef inline void resume(self) noexcept nogil:
        self.has_echo = inner_product(self.echo, self.echo, self.n) != 0

    cdef inline void follow_echo(self, const double* rotated) noexcept nogil:
        """Take the echo's row of the joint matrix. Forgive twice the miss that it explains."""
        memcpy(self.echo, rotated + self.m, self.n * sizeof(double))
        if not 0.25 < inner_product(self.echo, self.echo, self.n) < INFINITY:
            memset(self.echo, 0, self.n * sizeof(double))
            self.has_echo = False
        self.forgiven[0] = max(self.forgiven[0], 2 * sqrt(inner_product(rotated, rotated, self.m)))

    cdef void add_echo(self, double* move, const double* factor) noexcept nogil:
        """Add a move of the mean, which is overwritten."""
        cdef int i, n = self.n
        for i in range(n):
            move[i] -= inner_product(factor + i * n, move, i)
            move[i] = move[i] / factor[i * n + i] if factor[i * n + i] else 0
            self.echo[i] += move[i]
        self.resume()
