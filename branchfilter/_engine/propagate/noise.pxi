# The draws that drive a step: independent, in ± pairs, or from scrambled Sobol points.

cdef enum:
    RANDOM = 0
    ANTITHETIC = 1
    QUASI = 2

cdef enum:
    SOBOL_BITS = 32  # those of an unsigned int


cdef void scramble(const bf_kernels* kernels, bf_stream* stream, const unsigned int* directions,
                   Py_ssize_t size, unsigned int* out) noexcept nogil:
    """Scramble the directions that `size` Sobol points need (Matoušek, 1998), and add a shift."""
    cdef uint64_t[SOBOL_BITS + BF_LANES] words
    cdef unsigned int point
    cdef int k, digit, n_used = 7  # the kernel makes 2^7 points at a time
    while (size - 1) >> n_used:
        n_used += 1
    kernels.bits(stream, n_used + 1, words)
    out[SOBOL_BITS] = <unsigned int>words[n_used]
    for k in range(n_used):
        words[k] = (<unsigned int>words[k] | 0x80000000u) >> k
        point = 0
        for digit in range(k + 1):  # direction k has no lower digits
            point ^= <unsigned int>words[digit] * (directions[k] >> (31 - digit) & 1)
        out[k] = point


@cython.final
cdef class Noise:
    """Fills a step runner's draws, whose last `n_driving` normals are the step's own.

    Under quasi sampling the trajectory at place k of the sorted ensemble gets Sobol point k. The
    point's first dimensions give each noise's sum over a batch of steps, which matters most, and
    a Brownian bridge deals that sum out to the steps. Only the first batch after a sort may use
    the points: a second one over the same places would depend on the first.
    """

    cdef Runner runner
    cdef const bf_kernels* kernels
    cdef int sampling, n_driving, n_dimensions
    cdef bint uses_sobol
    cdef Py_ssize_t stride
    cdef const unsigned int[:, ::1] directions
    cdef unsigned int* scrambled  # for each dimension, its directions and then a digital shift
    cdef double* sums

    def __init__(self, Runner runner, int n_driving, options, int n_threads):
        self.runner, self.kernels, self.stride = runner, runner.kernels, runner.stride
        self.sampling = ["random", "antithetic", "quasi"].index(options.sampling)
        self.n_driving = n_driving
        if self.sampling == QUASI:
            self.n_dimensions = sobol.N_DIMENSIONS
            self.directions = sobol.sobol_directions(self.n_dimensions)
            self.scrambled = <unsigned int*>runner.arena.take(
                self.n_dimensions * (SOBOL_BITS + 1) * sizeof(unsigned int)
            )
            self.sums = runner.arena.doubles(n_threads * n_driving * self.stride)

    cdef inline unsigned int* _scrambled(self, int dimension) noexcept nogil:
        return self.scrambled + dimension * (SOBOL_BITS + 1)

    cdef void use_sobol(self, bf_stream* stream, int steps, Py_ssize_t size) noexcept nogil:
        """Draw the prepared batch from Sobol points, scrambled afresh."""
        cdef int dimension
        self.uses_sobol = True
        for dimension in range(min(self.n_driving * steps, self.n_dimensions)):
            scramble(self.kernels, stream, &self.directions[dimension, 0], size,
                     self._scrambled(dimension))

    cdef void draw(self, Block* block, int step, int steps) noexcept nogil:
        cdef double* draws = self.runner.draws(block.thread)
        cdef int k, n_others = self.runner.n_normals - self.n_driving
        for k in range(self.runner.n_draws):
            if k >= self.runner.n_normals:
                self.kernels.uniform(&block.stream, block.count, draws)
            elif self.sampling == RANDOM:
                self.kernels.normal_ahead(&block.stream, block.count, draws, &block.ahead)
            elif not self.uses_sobol or k < n_others:
                self.kernels.paired_normal(&block.stream, block.count, draws, &block.ahead)
            elif steps == 1:
                self._from_sobol(block, k - n_others, draws)
            else:
                self._bridge(block, k - n_others, step, steps - step, draws)
            draws += self.stride

    cdef void _from_sobol(self, Block* block, int dimension, double* out) noexcept nogil:
        if dimension < self.n_dimensions:
            self.kernels.sobol_normal(self._scrambled(dimension), block.first, block.count, out)
        else:
            self.kernels.paired_normal(&block.stream, block.count, out, &block.ahead)

    cdef void _bridge(self, Block* block, int noise, int step, int left,
                      double* out) noexcept nogil:
        """Draw one step's normal, given the standardised sum of the `left` that remain."""
        cdef double* remaining = self.sums + (block.thread * self.n_driving + noise) * self.stride
        cdef int count = block.count
        if step == 0:
            self._from_sobol(block, noise, remaining)
        if left == 1:
            memcpy(out, remaining, count * sizeof(double))
            return
        # A rotation of two independent normals into this step's, and the sum of the others.
        self._from_sobol(block, (step + 1) * self.n_driving + noise, out)
        self.kernels.turn(count, out, remaining, sqrt(1 - 1. / left), sqrt(1. / left))
