# Resampling for sequential quasi-Monte Carlo (SQMC; Gerber and Chopin, 2015).

@cython.final
cdef class SqmcResampler:
    """Sorts the ensemble, and then draws one ancestor from each stratum of its weights.

    The sort is one counting pass into cells, far finer than the sampling error, which lie along
    a Hilbert curve if the state has several components.
    """

    cdef Workspace workspace
    cdef Scratch weight_memory
    cdef Scratch cell_memory, count_memory, order_memory, offset_memory
    cdef const int[::1] curve
    cdef int n_axes, bits

    def __init__(self, Workspace workspace, Scratch weight_memory):
        self.workspace, self.weight_memory = workspace, weight_memory
        self.cell_memory, self.count_memory = Scratch(), Scratch()
        self.order_memory, self.offset_memory = Scratch(), Scratch()
        self.n_axes = min(workspace.n, 8)

    cdef double pick(self, Py_ssize_t* ancestors, const Cloud* cloud) except -1 nogil:
        """Fill in the ancestors, in order, and return how many trajectories have no offspring."""
        cdef Py_ssize_t size = cloud.size, k, born = 0, now_born, whole, childless = 0
        cdef double* weights = <double*>self.weight_memory.words(size)
        cdef double position = 0, scale = size / self._weigh(weights, cloud)
        cdef const int* order = self._sort(cloud)
        # Each stratum has a uniform of its own: a shared one gives several times the error.
        cdef Block* block = self.workspace.spare_block()
        cdef unsigned int* offsets = <unsigned int*>self.offset_memory.words(size // 2 + 16)
        self.workspace.kernels.bits(&block.stream, <int>(size // 2 + 1), <uint64_t*>offsets)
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

    cdef double _weigh(self, double* weights, const Cloud* cloud) noexcept nogil:
        """Return the sum of the weights. Kept from the sweep or made anew, they have one value."""
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef Py_ssize_t first = 0
        cdef double scale, peak, total = 0
        cdef int lane, count
        while first < cloud.size:
            count = <int>min(self.workspace.stride, cloud.size - first)
            if cloud.kept_weights != NULL:  # in this very memory
                scale = block_scale(cloud, first // self.workspace.stride, self.workspace.n)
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
                    self.curve, self.bits = sobol.hilbert_places(self.n_axes, bits), bits
        last = (1 << bits) - 1
        memset(cells, 0, size * sizeof(int))
        for axis in range(self.n_axes):
            values = row_of(cloud, axis)
            # In one dimension the tails matter most. In more, cells are too few to spend on them.
            find_span(values, size, 1 if self.n_axes == 1 else size // 256 + 1, &low, &high)
            scale = last / (high - low) if high - low > 1e-300 else 0
            self.workspace.kernels.append_cells(size, cells, values, low, scale, bits)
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
