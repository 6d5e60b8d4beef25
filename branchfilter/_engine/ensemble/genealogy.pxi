# The genealogy of an ensemble. Trajectories with the same ancestor are relatives, and form a
# lineage. This finds the effective number of lineages, and whether they are renewed, which means
# that most of the ensemble's variance lies within them, in every direction.

cdef enum:  # the places of those two, in `Ancestors` read as an array
    COUNTED = 0
    LATER = 1

cdef enum:
    MOST_PAIRS = 256
    FEWEST_PAIRS = 16
    MOST_DIRECTIONS = 12  # with more components, too few pairs are left to judge mixtures of them

cdef double THIN = 0.02  # a direction with less of its components' variance does not count
cdef double FEW = 100    # below this many lineages, or effective draws, a sample will not do


@cython.final
cdef class Genealogy(Pass):
    """Its pass fetches the sample, which lies scattered over the ensemble."""

    cdef const Cloud* cloud
    cdef const Ancestors* ancestors
    cdef Scratch sample_memory
    cdef Py_ssize_t sampled_size, n_draws
    # For each draw of the sample. The places depend on the ensemble's size alone.
    cdef Index* places
    cdef Index* earlier
    cdef Ancestors* drawn
    cdef double* weights
    cdef double* lineage_weights  # of its relatives so far, and itself
    cdef bint is_sample_enough  # to try a count by
    cdef Index[MOST_PAIRS] paired  # the draws that have an earlier relative
    cdef Index[MOST_PAIRS] others
    cdef int n_pairs
    cdef int n_sums, diagonal  # of `within` and `total`; the spacing of their diagonal entries
    # For each component, the differences from relatives and then those from random others.
    cdef double* differences
    # Their products: diagonals or, once `is_renewed` has needed them, matrices.
    cdef double* within
    cdef double* total
    cdef double* work

    def __init__(self, Workspace workspace):
        cdef int n = workspace.n, size = n * n if n <= MOST_DIRECTIONS else n
        self.sample_memory = Scratch()
        self.n_sums, self.diagonal = size, n + 1 if size > n else 1
        self.differences = workspace.arena.doubles(min(n, MOST_DIRECTIONS) * 2 * MOST_PAIRS)
        self.within, self.total = workspace.arena.doubles(size), workspace.arena.doubles(size)
        self.work = workspace.arena.doubles(2 * size)

    cdef int begin(self, const Cloud* cloud, const Ancestors* ancestors) except -1 nogil:
        """Fetch the sample, for one or more calls of `take`."""
        self.cloud, self.ancestors = cloud, ancestors
        if cloud.size != self.sampled_size:
            self._choose_sample(cloud.size)
        # A small ensemble is as quickly counted in full.
        self.is_sample_enough = (
            cloud.ess * self.n_draws >= FEW * cloud.size and cloud.size > 2 * self.n_draws
        )
        return self.run_aside(4 * self.n_draws, self.n_draws)

    cdef int _choose_sample(self, Py_ssize_t size) except -1 nogil:
        # So many draws hold some hundred pairs of relatives, whatever the ensemble's size.
        cdef Py_ssize_t k, n_draws = <Py_ssize_t>(12 * sqrt(size)) + 16
        self.weights = <double*>self.sample_memory.words(4 * n_draws)
        self.lineage_weights = self.weights + n_draws
        self.drawn = <Ancestors*>(self.weights + 2 * n_draws)
        self.places = <Index*>(self.weights + 3 * n_draws)
        self.earlier = self.places + n_draws
        self.sampled_size, self.n_draws = size, n_draws
        for k in range(n_draws):
            self.places[k] = <Index>scattered_index(k, size)
        for k in range(MOST_PAIRS):
            self.others[k] = <Index>hashed_index(k + 1, size)
        return 0

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        pick_values(block.count, self.drawn + first, self.ancestors, self.places + first)
        if self.is_sample_enough:
            pick_values(block.count, block.weights, self.cloud.log_weights, self.places + first)
            self.kernels.weights(block.count, self.weights + first, block.weights, self.cloud.peak,
                                 NULL)
        return True

    cdef double take(self, int moment, Py_ssize_t index_bound, void* table) noexcept nogil:
        """Return the effective number of a moment's lineages, and make ready for `is_renewed`.

        `table` has a spare word for each ancestor index.
        """
        cdef double count = 0
        self._match_relatives(<unsigned int*>self.drawn + moment, <Index*>table)
        if self.is_sample_enough:
            count = self._count_sample(self.cloud)
        if not count >= FEW:
            count = self._count_all(self.cloud, <unsigned int*>self.ancestors + moment, index_bound,
                                    <double*>table)
        self._sum_squares()
        return count

    cdef void _match_relatives(self, const unsigned int* ancestors, Index* latest) noexcept nogil:
        """Find each draw's last relative before it, or itself if there is none. Keep the pairs."""
        cdef const Index* places = self.places
        cdef Index* earlier = self.earlier
        cdef Index* paired = self.paired
        cdef Py_ssize_t k, other, n_pairs = 0, n_draws = self.n_draws
        for k in range(n_draws):
            latest[ancestors[2 * k]] = <Index>n_draws
        for k in range(n_draws):
            other = min(latest[ancestors[2 * k]], k)
            latest[ancestors[2 * k]], earlier[k] = <Index>k, <Index>other
            if n_pairs < MOST_PAIRS:
                paired[n_pairs] = <Index>k
                n_pairs += places[k] != places[other]
        self.n_pairs = <int>n_pairs

    cdef double _count_sample(self, const Cloud* cloud) noexcept nogil:
        """Count by the chance that two draws are related."""
        cdef const bf_kernels* kernels = self.kernels
        cdef const double* weights = self.weights
        cdef double* sums = self.lineage_weights
        cdef int k, n_draws = <int>self.n_draws
        memset(sums, 0, n_draws * sizeof(double))
        for k in range(n_draws):
            sums[k] = sums[self.earlier[k]] + weights[k]
        cdef double squares = kernels.dot(n_draws, weights, weights)
        cdef double related = max(kernels.dot(n_draws, weights, sums) - squares, 0.0)
        return min((kernels.sum(n_draws, weights) ** 2 - squares) / (2 * related), cloud.ess)

    cdef double _count_all(self, const Cloud* cloud, const unsigned int* ancestors,
                           Py_ssize_t index_bound, double* sums) noexcept nogil:
        cdef const bf_kernels* kernels = self.kernels
        cdef double* weights = self.workspace.blocks[0].weights
        cdef const unsigned int* own
        cdef Py_ssize_t first = 0
        cdef int lane, count, part, quarter
        memset(sums, 0, index_bound * sizeof(double))
        while first < cloud.size:
            count = <int>min(self.workspace.stride, cloud.size - first)
            kernels.weights(count, weights, cloud.log_weights + first, cloud.peak, NULL)
            # Neighbours are mostly relatives, and would wait for each other's sums.
            own, quarter = ancestors + 2 * first, count // 4
            for lane in range(quarter):
                for part in range(4):
                    sums[own[2 * (lane + part * quarter)]] += weights[lane + part * quarter]
            for lane in range(4 * quarter, count):
                sums[own[2 * lane]] += weights[lane]
            first += count
        return kernels.sum(<int>index_bound, sums) ** 2 / kernels.dot(<int>index_bound, sums, sums)

    cdef void _sum_squares(self) noexcept nogil:
        cdef Index[MOST_PAIRS] own, relatives
        cdef const double* values
        cdef double* near
        cdef double* far
        cdef double value
        cdef int i, k, n_pairs = self.n_pairs
        for k in range(n_pairs):
            own[k] = self.places[self.paired[k]]
            relatives[k] = self.places[self.earlier[self.paired[k]]]
        for i in range(self.n):
            values = row_of(self.cloud, i)
            near = self.differences + (self.n <= MOST_DIRECTIONS) * 2 * i * MOST_PAIRS
            far = near + MOST_PAIRS
            for k in range(n_pairs):
                value = values[own[k]]
                near[k], far[k] = value - values[relatives[k]], value - values[self.others[k]]
            self.within[i * self.diagonal] = self.kernels.dot(n_pairs, near, near)
            self.total[i * self.diagonal] = self.kernels.dot(n_pairs, far, far)

    cdef void _sum_products(self, const double* differences, double* sums) noexcept nogil:
        cdef int i, j
        for i in range(self.n):
            for j in range(i):
                sums[i * self.n + j] = self.kernels.dot(
                    self.n_pairs, differences + 2 * i * MOST_PAIRS, differences + 2 * j * MOST_PAIRS
                )

    cdef int count_spread(self) noexcept nogil:
        """Return in how many components the paired draws differ from the random others."""
        cdef int i, found = 0
        for i in range(self.n):
            found += self.total[i * self.diagonal] > 0
        return found

    cdef bint is_renewed(self, double share) noexcept nogil:
        """Return whether that share of the variance lies within the lineages."""
        cdef int i, n = self.n, size = self.n_sums, diagonal = self.diagonal
        cdef double* excess = self.work
        if self.n_pairs < FEWEST_PAIRS:
            return False
        # The least of several shares reads low by chance.
        share *= (1 - min(sqrt(min(n - 1, MOST_DIRECTIONS) / <double>self.n_pairs), 0.5)) ** 2
        for i in range(n):
            if self.within[i * diagonal] < share * self.total[i * diagonal]:
                return False
        if size == n:
            return True
        self._sum_products(self.differences, self.within)
        self._sum_products(self.differences + MOST_PAIRS, self.total)
        for i in range(size):
            excess[i] = self.within[i] - share * self.total[i]
        for i in range(n):
            if self.total[i * diagonal] == 0:
                excess[i * diagonal] = 1
            excess[i * diagonal] += THIN * self.total[i * diagonal]
        return cholesky(excess + size, excess, n) == n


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
