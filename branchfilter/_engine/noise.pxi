# The draws that drive a step: independent, in ± pairs, or from a scrambled Sobol net.

cdef enum:
    RANDOM = 0
    ANTITHETIC = 1
    QUASI = 2

cdef enum:
    NET_DIMENSIONS = 8
    NET_BITS = 32


@cython.final
cdef class Noise:
    """Fills a step program's draws, whose last `n_driving` are the step's own normals.

    Under quasi sampling a trajectory's place in the sorted ensemble is its point in the net. The
    net's first dimensions give each noise's sum over a batch of steps, which matters most, and
    a Brownian bridge deals that sum out to the steps. Only the first batch after a sort may use the
    net: a second one over the same places would depend on the first.
    """

    cdef Program program
    cdef const bf_kernels* kernels
    cdef bf_operation scaled, scaled_sum
    cdef int sampling, n_driving
    cdef bint uses_net
    cdef Py_ssize_t stride
    cdef const unsigned int[:, ::1] directions
    cdef unsigned int scrambled[NET_DIMENSIONS][NET_BITS + 1]  # the last is the digital shift
    cdef double* sums

    def __init__(self, Program program, int n_driving, options, int n_threads):
        self.program, self.kernels, self.stride = program, program.kernels, program.stride
        self.sampling = ["random", "antithetic", "quasi"].index(options.sampling)
        self.n_driving = n_driving
        if self.sampling == QUASI:
            self.directions = sobol_directions(NET_DIMENSIONS)
            self.scaled = self.kernels.operation("multiply", 2)
            self.scaled_sum = self.kernels.operation("multiply_add", 2)
            self.sums = program.arena.doubles(n_threads * (n_driving + 2) * self.stride)

    cdef void scramble(self, bf_stream* stream, int steps, Py_ssize_t size) noexcept nogil:
        """Randomise the net afresh: a lower-triangular matrix and a shift (Matoušek, 1998)."""
        cdef uint64_t[NET_BITS + 8] words
        cdef unsigned int column, point
        cdef int dimension, k, digit
        for dimension in range(min(self.n_driving * steps, NET_DIMENSIONS)):
            self.kernels.bits(stream, NET_BITS + 1, words)
            self.scrambled[dimension][NET_BITS] = <unsigned int>words[NET_BITS]
            k = 0
            while k < NET_BITS and (size - 1) >> k or k < 14:
                point = 0
                for digit in range(k + 1):  # direction k has no lower digits
                    column = (<unsigned int>words[digit] | 0x80000000u) >> digit
                    point ^= column * (self.directions[dimension, k] >> (31 - digit) & 1)
                self.scrambled[dimension][k] = point
                k += 1

    cdef void draw(self, Bench* bench, int step, int steps) noexcept nogil:
        cdef double* draws = self.program.draws(bench.thread)
        cdef int k, n_others = self.program.n_draws - self.n_driving
        for k in range(self.program.n_draws):
            if self.sampling == RANDOM:
                self.kernels.normal(&bench.stream, bench.count, draws)
            elif not self.uses_net or k < n_others:
                self.kernels.paired_normal(&bench.stream, bench.count, draws)
            elif steps == 1:
                self._from_net(bench, k - n_others, draws)
            else:
                self._bridge(bench, k - n_others, step, steps - step, draws)
            draws += self.stride

    cdef void _from_net(self, Bench* bench, int dimension, double* out) noexcept nogil:
        if dimension < NET_DIMENSIONS:
            self.kernels.net_normal(self.scrambled[dimension], bench.first, bench.count, out)
        else:
            self.kernels.paired_normal(&bench.stream, bench.count, out)

    cdef void _bridge(self, Bench* bench, int noise, int step, int left,
                      double* out) noexcept nogil:
        """Draw one step's normal, given the standardised sum of the `left` that remain."""
        cdef double* fresh = self.sums + bench.thread * (self.n_driving + 2) * self.stride
        cdef double* part = fresh + self.stride
        cdef double* remaining = part + (1 + noise) * self.stride
        cdef double share = sqrt(1. / left), rest = sqrt(1 - 1. / left), minus_share = -share
        cdef int count = bench.count
        if step == 0:
            self._from_net(bench, noise, remaining)
        if left == 1:
            memcpy(out, remaining, count * sizeof(double))
            return
        # A rotation of two independent normals into this step's, and the sum of the others.
        self._from_net(bench, (step + 1) * self.n_driving + noise, fresh)
        self.scaled(count, part, remaining, &share, part)
        self.scaled_sum(count, out, fresh, &rest, part)
        self.scaled(count, part, remaining, &rest, part)
        self.scaled_sum(count, remaining, fresh, &minus_share, part)
