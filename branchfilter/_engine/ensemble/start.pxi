# Drawing the first ensemble, where the initial distribution is a normal one.

cdef enum:
    SHUFFLE_ROUNDS = 3


@cython.final
cdef class NormalStart(Pass):
    """Draws mean + factor @ normals. If `is_even`, the first normals come from Sobol points."""

    cdef const double[::1] mean
    cdef const double[:, ::1] factor
    cdef double[:, ::1] storage
    cdef bf_operation scaled_sum
    cdef int n_even, index_bits
    # For each dimension and byte of a point's index, what each of its values adds to the point.
    cdef unsigned int[:, :, ::1] tables
    cdef uint64_t[BF_LANES] shuffle_keys

    def __init__(self, Workspace workspace, mean, factor, storage, Py_ssize_t size, bint is_even):
        self.mean, self.factor, self.storage, self.size = mean, factor, storage, size
        self.scaled_sum = self.kernels.operation("multiply_add", 2)
        self.n_even = min(factor.shape[1], sobol.N_DIMENSIONS) if is_even else 0
        self.index_bits = int(size - 1).bit_length()

    cdef int draw(self) except -1:
        cdef const unsigned int[:, ::1] directions = sobol.sobol_directions(sobol.N_DIMENSIONS)
        cdef unsigned int[SOBOL_BITS + 1] scrambled
        cdef bf_stream* stream = &self.workspace.spare_block().stream
        cdef unsigned int* table
        cdef int dimension, bit, k
        self.kernels.bits(stream, SHUFFLE_ROUNDS, self.shuffle_keys)
        self.tables = np.zeros((self.n_even, 4, 256), np.uint32)
        for dimension in range(self.n_even):
            scramble(self.kernels, stream, &directions[dimension, 0], self.size, scrambled)
            self.tables[dimension, 0, 0] = scrambled[SOBOL_BITS]
            for bit in range(self.index_bits):
                table = &self.tables[dimension, bit // 8, 0]
                for k in range(1 << bit % 8):
                    table[(1 << bit % 8) + k] = table[k] ^ scrambled[bit]
        with nogil:
            self.run(self.size * self.n, self.size, False, True)
        return 0

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef unsigned int* indices = <unsigned int*>block.weights
        cdef double* total = block.spare
        cdef double* other = block.spare + self.stride
        cdef int i, j, lane, count = block.count
        self.seed(block)
        for lane in range(count if self.n_even else 0):
            indices[lane] = self._shuffled(<unsigned int>(first + lane))
        for j in range(self.factor.shape[1]):
            if j < self.n_even:
                self._find_points(j, indices, count, indices + self.stride)
                self.kernels.quantiles(count, block.rows + j * self.stride, indices + self.stride)
            else:
                self.kernels.normal(&block.stream, count, block.rows + j * self.stride)
        for i in range(self.n):
            for lane in range(count):
                total[lane] = self.mean[i]
            for j in range(self.factor.shape[1]):
                if self.factor[i, j] != 0:
                    self.scaled_sum(count, other, block.rows + j * self.stride, &self.factor[i, j],
                                    total)
                    total, other = other, total
            memcpy(&self.storage[i, first], total, count * sizeof(double))
        return True

    cdef inline unsigned int _shuffled(self, unsigned int index) noexcept nogil:
        """Map the places in the ensemble onto themselves.

        In their own order the points alternate, and systematic resampling would fall in step.
        """
        cdef unsigned int mask = (1u << self.index_bits) - 1
        cdef int k
        while True:  # each round maps the numbers up to `mask` one to one, so this comes back
            for k in range(SHUFFLE_ROUNDS):
                index = (index + <unsigned int>self.shuffle_keys[k]) * 2654435761u & mask
                index ^= index >> self.index_bits // 2 + 1
            if index < self.size:
                return index

    cdef void _find_points(self, int dimension, const unsigned int* indices, int count,
                           unsigned int* points) noexcept nogil:
        cdef const unsigned int* table = &self.tables[dimension, 0, 0]
        cdef unsigned int index
        cdef int lane
        for lane in range(count):
            index = indices[lane]
            points[lane] = (table[index & 255] ^ table[256 + (index >> 8 & 255)]
                            ^ table[512 + (index >> 16 & 255)] ^ table[768 + (index >> 24)])
