# Choosing the ancestors of the weighted rule's next ensemble. Each parent marks the place of its
# first child and a running maximum fills in the rest, so no branch of the code is mispredicted.

cdef void fill_between_marks(Py_ssize_t* ancestors, Py_ssize_t first,
                             Py_ssize_t last) noexcept nogil:
    cdef Py_ssize_t place, parent = 0
    for place in range(first, last):
        parent = max(parent, ancestors[place])
        ancestors[place] = parent


@cython.final
cdef class Comb(Pass):
    """Systematic resampling: weight w gets either floor(M w) or ceil(M w) offspring, M in all."""

    cdef Scratch weight_memory, block_memory
    cdef const Cloud* cloud
    cdef Py_ssize_t* ancestors
    cdef double* weights
    cdef double* positions  # where each block's offspring start
    cdef double* childless
    cdef double scale
    cdef bint is_weighing

    def __init__(self, Workshop shop):
        Pass.__init__(self, shop)
        self.weight_memory, self.block_memory = Scratch(), Scratch()

    cdef double weigh(self, const Cloud* cloud) except -1 nogil:
        """Fill in `weights`, and return their sum."""
        cdef Py_ssize_t block, n_blocks = self.shop.count_blocks(cloud.size)
        cdef double total = 0
        self.cloud = cloud
        self.weights = <double*>self.weight_memory.words(cloud.size)
        self.positions = <double*>self.block_memory.words(2 * n_blocks + 1)
        self.childless = self.positions + n_blocks + 1
        self.is_weighing = True
        self.run(cloud.size // 4, cloud.size, False, True)
        for block in range(n_blocks):
            total += self.positions[block + 1]
        return total

    cdef double pick(self, Py_ssize_t* ancestors, const Cloud* cloud) except -1 nogil:
        """Fill in the ancestors, and return how many trajectories have no offspring."""
        cdef Py_ssize_t block, n_blocks = self.shop.count_blocks(cloud.size)
        cdef double childless = 0
        self.scale = cloud.size / self.weigh(cloud)
        self.positions[0] = self.shop.draw_uniform()
        for block in range(n_blocks):
            self.positions[block + 1] *= self.scale
            self.positions[block + 1] += self.positions[block]
        self.ancestors = ancestors
        self.is_weighing = False
        self.run(cloud.size // 4, cloud.size, False, True)
        for block in range(n_blocks):
            childless += self.childless[block]
        # Rounding may leave the very last place open.
        for block in range(<Py_ssize_t>self.positions[n_blocks], cloud.size):
            ancestors[block] = ancestors[block - 1] if block else 0
        return childless

    cdef int work_on(self, Bench* bench, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef Py_ssize_t block = first // self.stride
        cdef double* weights = self.weights + first
        if self.is_weighing:
            self.kernels.weights(bench.count, weights, self.cloud.log_weights + first,
                                 self.cloud.peak)
            self.positions[block + 1] = self.kernels.sum(bench.count, weights)
            return True
        cdef double position = self.positions[block], scale = self.scale
        cdef Py_ssize_t start = min(<Py_ssize_t>position, self.size), born = start, now_born
        cdef Py_ssize_t end = min(<Py_ssize_t>self.positions[block + 1], self.size)
        cdef Py_ssize_t* ancestors = self.ancestors
        cdef int lane = 0, childless = 0
        memset(ancestors + start, 0, (end - start) * sizeof(Py_ssize_t))
        # A childless parent's mark is overwritten by the next parent's.
        while born < end and lane < bench.count:
            position += weights[lane] * scale
            now_born = <Py_ssize_t>position
            ancestors[born] = (first + lane) * (now_born > born)
            childless += now_born == born
            born = now_born
            lane += 1
        fill_between_marks(ancestors, start, end)
        self.childless[block] = childless + bench.count - lane
        return True


@cython.final
cdef class Strata:
    """Sorts the ensemble and resamples it by strata, for sequential quasi-Monte Carlo.

    The sort is one counting pass into cells, far finer than the sampling error, which lie along
    a Hilbert curve if the state has several components.
    """

    cdef Workshop shop
    cdef Sweeper sweeper
    cdef Scratch weight_memory
    cdef Scratch cell_memory, count_memory, order_memory, offset_memory
    cdef const int[::1] curve
    cdef int n_axes, bits

    def __init__(self, Workshop shop, Sweeper sweeper, Scratch weight_memory):
        self.shop, self.sweeper, self.weight_memory = shop, sweeper, weight_memory
        self.cell_memory, self.count_memory = Scratch(), Scratch()
        self.order_memory, self.offset_memory = Scratch(), Scratch()
        self.n_axes = min(shop.n, 8)

    cdef double pick(self, Py_ssize_t* ancestors, const Cloud* cloud,
                     bint is_last_swept) except -1 nogil:
        """Fill in the ancestors, in order, and return how many trajectories have no offspring."""
        cdef Py_ssize_t size = cloud.size, k, born = 0, now_born, whole, childless = 0
        cdef double* weights = <double*>self.weight_memory.words(size)
        cdef double position = 0, scale = size / self._weigh(
            weights, cloud, is_last_swept and self.sweeper.has_kept_weights
        )
        cdef const int* order = self._sort(cloud)
        # Each stratum has a uniform of its own: a shared one gives several times the error.
        cdef Bench* bench = self.shop.lone_bench()
        cdef unsigned int* offsets = <unsigned int*>self.offset_memory.words(size // 2 + 16)
        self.shop.kernels.bits(&bench.stream, <int>(size // 2 + 1), <uint64_t*>offsets)
        memset(ancestors, 0, (size + 1) * sizeof(Py_ssize_t))
        scale *= 4294967296.0
        for k in range(size):
            position += weights[order[k]] * scale
            whole = min(<Py_ssize_t>position, (size << 32) - 1)  # in fixed point
            now_born = (whole >> 32) + (offsets[whole >> 32] <= <unsigned int>whole)
            ancestors[born] = k * (now_born > born)
            childless += now_born == born
            born = now_born
        whole = 0
        for k in range(size):
            whole = max(whole, ancestors[k])
            ancestors[k] = order[whole]
        return childless

    cdef double _weigh(self, double* weights, const Cloud* cloud, bint are_kept) noexcept nogil:
        """Return the sum of the weights. Kept from the sweep or made anew, they have one value."""
        cdef const bf_kernels* kernels = self.shop.kernels
        cdef Py_ssize_t first = 0
        cdef double scale, peak, total = 0
        cdef int lane, count
        while first < cloud.size:
            count = <int>min(self.shop.stride, cloud.size - first)
            if are_kept:
                scale = self.sweeper.summary_at(first)[PEAK]
            else:
                peak = kernels.greatest(count, cloud.log_weights + first)
                kernels.weights(count, weights, cloud.log_weights + first,
                                peak if peak > -INFINITY else 0)
                scale = exp(peak - cloud.peak)
            for lane in range(count):
                weights[lane] *= scale
            total += kernels.sum(count, weights)
            weights += count
            first += count
        return total

    cdef const int* _sort(self, const Cloud* cloud) except NULL nogil:
        cdef Py_ssize_t size = cloud.size, k
        cdef int* cells = <int*>self.cell_memory.words(size // 2 + 1)
        cdef int* order = <int*>self.order_memory.words(size // 2 + 1)
        cdef int cell, count, start = 0, n_cells = self._find_cells(cloud, cells)
        cdef int* places = <int*>memset(self.count_memory.words(n_cells), 0, n_cells * sizeof(int))
        for k in range(size):
            places[cells[k]] += 1
        for cell in range(n_cells):
            count = places[cell]
            places[cell] = start
            start += count
        for k in range(size):
            order[places[cells[k]]] = <int>k
            places[cells[k]] += 1
        return order

    cdef int _find_cells(self, const Cloud* cloud, int* cells) except -1 nogil:
        cdef Py_ssize_t size = cloud.size, k
        cdef double log_size = log(size) / log(2), low, high, scale, last
        cdef int axis, bits = <int>(5 + log_size / 2)
        cdef const double* values
        if self.n_axes > 1:
            bits = max(<int>(min(log_size + 1, 18) / self.n_axes + 0.5), 1)
            if bits != self.bits:
                with gil:
                    self.curve, self.bits = hilbert_places(self.n_axes, bits), bits
        last = (1 << bits) - 1
        memset(cells, 0, size * sizeof(int))
        for axis in range(self.n_axes):
            values = row_of(cloud, axis)
            # In one dimension the tails matter most. In more, cells are too few to spend on them.
            find_span(values, size, 1 if self.n_axes == 1 else size // 256 + 1, &low, &high)
            scale = last / (high - low) if high - low > 1e-300 else 0
            self.shop.kernels.append_cells(size, cells, values, low, scale, bits)
        for k in range(size if self.n_axes > 1 else 0):
            cells[k] = self.curve[cells[k]]
        return 1 << bits * self.n_axes


cdef void find_span(const double* values, Py_ssize_t size, Py_ssize_t spacing, double* low,
                    double* high) noexcept nogil:
    cdef Py_ssize_t k
    low[0] = high[0] = values[0]
    if spacing == 1:
        low[0] = active_kernels().least(size, values)
        high[0] = active_kernels().greatest(size, values)
        return
    for k in range(size // spacing):
        low[0], high[0] = min(low[0], values[k * spacing]), max(high[0], values[k * spacing])
