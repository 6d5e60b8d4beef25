# The draws that drive a step: independent, in ± pairs, or from scrambled Sobol points.

cdef enum:
    RANDOM = 0
    ANTITHETIC = 1
    QUASI = 2

cdef enum:
    SOBOL_BITS = 32  # those of an unsigned int


@cython.final
cdef class Noise:
    """Fills a step program's draws, whose last `n_driving` normals are the step's own.

    Under quasi sampling the trajectory at place k of the sorted ensemble gets Sobol point k. The
    point's first dimensions give each noise's sum over a batch of steps, which matters most, and
    a Brownian bridge deals that sum out to the steps. Only the first batch after a sort may use
    the points: a second one over the same places would depend on the first.
    """

    cdef Program program
    cdef const bf_kernels* kernels
    cdef bf_operation scaled, scaled_sum
    cdef int sampling, n_driving, n_dimensions
    cdef bint uses_sobol
    cdef Py_ssize_t stride
    cdef const unsigned int[:, ::1] directions
    cdef unsigned int* scrambled  # for each dimension, its directions and then a digital shift
    cdef double* sums

    def __init__(self, Program program, int n_driving, options, int n_threads):
        self.program, self.kernels, self.stride = program, program.kernels, program.stride
        self.sampling = ["random", "antithetic", "quasi"].index(options.sampling)
        self.n_driving = n_driving
        if self.sampling == QUASI:
            self.directions = sobol.sobol_directions(sobol.N_DIMENSIONS)
            self.n_dimensions = sobol.N_DIMENSIONS
            self.scrambled = <unsigned int*>program.arena.take(
                self.n_dimensions * (SOBOL_BITS + 1) * sizeof(unsigned int)
            )
            self.scaled = self.kernels.operation("multiply", 2)
            self.scaled_sum = self.kernels.operation("multiply_add", 2)
            self.sums = program.arena.doubles(n_threads * (n_driving + 2) * self.stride)

    cdef inline unsigned int* _scrambled(self, int dimension) noexcept nogil:
        return self.scrambled + dimension * (SOBOL_BITS + 1)

    cdef void use_sobol(self, bf_stream* stream, int steps, Py_ssize_t size) noexcept nogil:
        """Draw the prepared batch from Sobol points, scrambled afresh (Matoušek, 1998)."""
        cdef uint64_t[SOBOL_BITS + 8] words
        cdef unsigned int column, point
        cdef int dimension, k, digit
        self.uses_sobol = True
        for dimension in range(min(self.n_driving * steps, self.n_dimensions)):
            self.kernels.bits(stream, SOBOL_BITS + 1, words)
            self._scrambled(dimension)[SOBOL_BITS] = <unsigned int>words[SOBOL_BITS]
            k = 0
            while k < SOBOL_BITS and (size - 1) >> k or k < 14:
                point = 0
                for digit in range(k + 1):  # direction k has no lower digits
                    column = (<unsigned int>words[digit] | 0x80000000u) >> digit
                    point ^= column * (self.directions[dimension, k] >> (31 - digit) & 1)
                self._scrambled(dimension)[k] = point
                k += 1

    cdef void draw(self, Block* block, int step, int steps) noexcept nogil:
        cdef double* draws = self.program.draws(block.thread)
        cdef int k, n_others = self.program.n_normals - self.n_driving
        for k in range(self.program.n_draws):
            if k >= self.program.n_normals:
                self.kernels.uniform(&block.stream, block.count, draws)
            elif self.sampling == RANDOM:
                self.kernels.normal(&block.stream, block.count, draws)
            elif not self.uses_sobol or k < n_others:
                self.kernels.paired_normal(&block.stream, block.count, draws)
            elif steps == 1:
                self._from_sobol(block, k - n_others, draws)
            else:
                self._bridge(block, k - n_others, step, steps - step, draws)
            draws += self.stride

    cdef void _from_sobol(self, Block* block, int dimension, double* out) noexcept nogil:
        if dimension < self.n_dimensions:
            self.kernels.sobol_normal(self._scrambled(dimension), block.first, block.count, out)
        else:
            self.kernels.paired_normal(&block.stream, block.count, out)

    cdef void _bridge(self, Block* block, int noise, int step, int left,
                      double* out) noexcept nogil:
        """Draw one step's normal, given the standardised sum of the `left` that remain."""
        cdef double* fresh = self.sums + block.thread * (self.n_driving + 2) * self.stride
        cdef double* part = fresh + self.stride
        cdef double* remaining = part + (1 + noise) * self.stride
        cdef double share = sqrt(1. / left), rest = sqrt(1 - 1. / left), minus_share = -share
        cdef int count = block.count
        if step == 0:
            self._from_sobol(block, noise, remaining)
        if left == 1:
            memcpy(out, remaining, count * sizeof(double))
            return
        # A rotation of two independent normals into this step's, and the sum of the others.
        self._from_sobol(block, (step + 1) * self.n_driving + noise, fresh)
        self.scaled(count, part, remaining, &share, NULL)
        self.scaled_sum(count, out, fresh, &rest, part)
        self.scaled(count, part, remaining, &rest, NULL)
        self.scaled_sum(count, remaining, fresh, &minus_share, part)
