# A census of an ensemble's families: their effective number, and whether they are renewed, which
# means that most of the ensemble's variance lies within them, in every direction.

cdef struct Names:
    # A trajectory's ancestors at two moments, by their places in the ensemble then.
    unsigned int counted
    unsigned int successor  # the later one, which takes over once the counted families are renewed


cdef struct Family:
    double weight
    Py_ssize_t member  # the place of the last one that was met, plus 1


cdef enum:
    MOST_PAIRS = 256
    FEWEST_PAIRS = 16
    MOST_DIRECTIONS = 12  # with more components, too few pairs are left to judge mixtures of them

cdef double THIN = 0.02  # a direction with less of its components' variance does not count
cdef double FEW = 100    # below this many families, or effective draws, a sample will not do


@cython.final
cdef class Census:
    cdef Workspace workspace
    cdef Scratch family_memory
    cdef Py_ssize_t n_families  # that `family_memory` has room for, all zero between two calls
    cdef Py_ssize_t[3][MOST_PAIRS] pairs  # the places of a trajectory, a relative and a stranger
    cdef int n, n_pairs
    cdef int size, diagonal  # of `within` and `total`; the spacing of their diagonal entries
    cdef double* differences
    # The products of the differences from relatives and from strangers: matrices, or diagonals.
    cdef double* within
    cdef double* total
    cdef double* work

    def __init__(self, Workspace workspace):
        cdef int n = workspace.n, size = n * n if n <= MOST_DIRECTIONS else n
        self.workspace, self.n, self.family_memory = workspace, n, Scratch()
        self.size, self.diagonal = size, n + 1 if size > n else 1
        self.differences = workspace.arena.doubles(min(n, MOST_DIRECTIONS) * MOST_PAIRS)
        self.within, self.total = workspace.arena.doubles(size), workspace.arena.doubles(size)
        self.work = workspace.arena.doubles(2 * size)

    cdef double take(self, const Cloud* cloud, const Names* names, Py_ssize_t n_names,
                     bint of_successors) except -1 nogil:
        """Return the effective number of families, and make ready for `is_renewed`."""
        cdef const unsigned int* first = &names[0].successor if of_successors else &names[0].counted
        # So many draws hold some hundred pairs of relatives, whatever the ensemble's size.
        cdef Py_ssize_t n_draws = <Py_ssize_t>(12 * sqrt(cloud.size)) + 16
        if n_names > self.n_families:
            memset(self.family_memory.words(2 * n_names), 0, n_names * sizeof(Family))
            self.n_families = n_names
        cdef double count = self._count(cloud, first, n_draws, True)
        if not count >= FEW or cloud.ess * n_draws < FEW * cloud.size:
            count = self._count(cloud, first, cloud.size, False)
        self._sum_products(cloud, 1, self.within)
        self._sum_products(cloud, 2, self.total)
        return count

    cdef double _count(self, const Cloud* cloud, const unsigned int* names, Py_ssize_t n_draws,
                       bint is_sample) noexcept nogil:
        """Count by the chance that two trajectories are related. A sample also keeps its pairs."""
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef Family* families = <Family*>self.family_memory.data
        cdef Block* block = self.workspace.blocks[0]
        cdef const double* log_weights
        cdef Family* family
        cdef Py_ssize_t k, place, first = 0, spacing = sizeof(Names) // sizeof(unsigned int)
        cdef double related = 0, total = 0, squares = 0
        cdef int lane, count
        self.n_pairs *= not is_sample
        while first < n_draws:
            count = <int>min(self.workspace.stride, n_draws - first)
            log_weights = block.spare if is_sample else cloud.log_weights + first
            for lane in range(count if is_sample else 0):
                block.spare[lane] = cloud.log_weights[scattered_index(first + lane, cloud.size)]
            kernels.weights(count, block.weights, log_weights, cloud.peak)
            for lane in range(count):
                place = scattered_index(first + lane, cloud.size) if is_sample else first + lane
                family = families + names[spacing * place]
                related += family.weight * block.weights[lane]
                family.weight += block.weights[lane]
                if is_sample and self.n_pairs < MOST_PAIRS:
                    self.pairs[0][self.n_pairs] = place
                    self.pairs[1][self.n_pairs] = family.member - 1
                    self.n_pairs += (family.member != 0) & (family.member != place + 1)
                    family.member = place + 1
            total += kernels.sum(count, block.weights)
            squares += kernels.dot(count, block.weights, block.weights)
            first += count
        if not is_sample:
            memset(families, 0, self.n_families * sizeof(Family))
            return total * total / (2 * related + squares)
        for k in range(n_draws):
            families[names[spacing * scattered_index(k, cloud.size)]] = Family(weight=0, member=0)
        for k in range(self.n_pairs):
            self.pairs[2][k] = hashed_index(k + 1, cloud.size)
        return min((total * total - squares) / (2 * related), cloud.ess)

    cdef void _sum_products(self, const Cloud* cloud, int other, double* sums) noexcept nogil:
        cdef bint is_full = self.n <= MOST_DIRECTIONS
        cdef const double* values
        cdef double* own
        cdef int i, j, k
        for i in range(self.n):
            values, own = row_of(cloud, i), self.differences + i * is_full * MOST_PAIRS
            for k in range(self.n_pairs):
                own[k] = values[self.pairs[0][k]] - values[self.pairs[other][k]]
            for j in range(i + 1 if is_full else 1):
                sums[i * self.n + j if is_full else i] = self.workspace.kernels.dot(
                    self.n_pairs, own, self.differences + j * MOST_PAIRS
                )

    cdef int count_spread(self) noexcept nogil:
        """Return in how many components the strangers among the pairs differ."""
        cdef int i, found = 0
        for i in range(self.n):
            found += self.total[i * self.diagonal] > 0
        return found

    cdef bint is_renewed(self, double share) noexcept nogil:
        """Return whether that share of the variance lies within the families."""
        cdef int i, n = self.n, size = self.size, diagonal = self.diagonal
        cdef double* excess = self.work
        if self.n_pairs < FEWEST_PAIRS:
            return False
        # The least of several shares reads low by chance.
        share *= (1 - min(sqrt(min(n - 1, MOST_DIRECTIONS) / <double>self.n_pairs), 0.5)) ** 2
        for i in range(size):
            excess[i] = self.within[i] - share * self.total[i]
        for i in range(n):
            if self.total[i * diagonal] == 0:
                excess[i * diagonal] = 1
            elif excess[i * diagonal] < 0:
                return False
            excess[i * diagonal] += THIN * self.total[i * diagonal]
        return size == n or cholesky(excess + size, excess, n) == n


cdef inline Py_ssize_t scattered_index(Py_ssize_t k, Py_ssize_t size) noexcept nogil:
    """Do as `hashed_index` does, but as if at random, so that neighbours are drawn together too."""
    cdef unsigned int mixed = <unsigned int>(k + 1) * 2246822519u
    return hashed_index((mixed ^ mixed >> 15) * 3266489917u >> 3, size)


cdef int count_spread(const Cloud* cloud, int n) noexcept nogil:
    """Return in how many components some of the trajectories differ."""
    cdef const double* values
    cdef int i, k, found = 0
    for i in range(n):
        values = row_of(cloud, i)
        for k in range(1, 64):
            if fabs(values[hashed_index(k, cloud.size)] - values[0]) > 1e-13 * fabs(values[0]):
                found += 1
                break
    return found
