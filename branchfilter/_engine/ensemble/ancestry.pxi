# The effective number of ancestors. Resampling resets the effective sample size, but only noise
# makes the copies differ again. So each trajectory carries the name of its ancestor at an earlier
# moment, and the count is the effective size of those families. That moment moves on when the
# families are renewed: when most of the ensemble's variance lies within them, in every direction.

cdef struct Names:
    # A trajectory's ancestors at two moments, by their places in the ensemble then.
    unsigned int counted
    unsigned int successor  # the later one, which takes over once the counted families are renewed


cdef struct Family:
    double weight
    uint64_t member  # the place of one of them, in the low half; the high half is its hash


cdef enum:
    CENSUS_PAIRS = 512
    MOST_DIRECTIONS = 12  # with more components, too few pairs are left to judge mixtures of them

# Shares of the variance that lie within families.
cdef double RENEWED = 0.85
cdef double HALF_RENEWED = 0.55
cdef double THIN = 0.02  # a direction with less of its components' variance does not count


@cython.final
cdef class Ancestry:
    cdef Workspace workspace
    cdef Scratch first_memory, second_memory, family_memory
    cdef const Names* names  # NULL while each trajectory is its own ancestor
    cdef object given  # the array that `names` points into, until they change
    cdef Py_ssize_t n_names  # the bound on them
    cdef double count, turnover
    cdef double count_in_row  # unlike `count`, that of families which this row has found renewed
    cdef int n_pairs, n_spread
    cdef Py_ssize_t spell
    cdef double* within
    cdef double* total
    cdef double* work

    def __init__(self, Workspace workspace):
        cdef int n = workspace.n, size = n * n if n <= MOST_DIRECTIONS else n
        self.workspace = workspace
        self.first_memory, self.second_memory, self.family_memory = Scratch(), Scratch(), Scratch()
        self.within, self.total = workspace.arena.doubles(size), workspace.arena.doubles(size)
        self.work = workspace.arena.doubles(2 * size + 3 * n)

    cdef load(self, families, Py_ssize_t size):
        self.given, self.count, self.turnover = families.names, families.n_effective, families.turnover
        self.n_spread, self.spell = families.n_spread, families.spell
        self.n_names = max(families.n_names, size)
        self.names = NULL
        if self.given is not None:
            if self.given.shape != (size, 2):
                raise ValueError("The ancestors do not fit the ensemble.")
            self.names = <const Names*>address_of(self.given)

    cdef families(self, Py_ssize_t size):
        names = self.given
        if self.names == NULL:
            names = None
        elif names is None or self.names != <const Names*>address_of(names):
            names = np.empty((size, 2), dtype=np.uint32)
            memcpy(address_of(names), self.names, size * sizeof(Names))
        self.given = None
        return Families(names=names, n_names=self.n_names, n_spread=self.n_spread,
                        n_effective=self.count, turnover=self.turnover, spell=self.spell)

    cdef int follow(self, const Py_ssize_t* parents, Py_ssize_t size) except -1 nogil:
        """Hand the names down to the next generation."""
        cdef const Names* old = self.names
        cdef Names* new = self._other_buffer(size)
        cdef Py_ssize_t k
        if old == NULL:
            for k in range(size):
                new[k].counted = new[k].successor = <unsigned int>parents[k]
        else:
            for k in range(size):
                new[k] = old[parents[k]]
        self.names, self.n_names = new, max(self.n_names, size)
        return 0

    cdef int census(self, const Cloud* cloud) except -1 nogil:
        """Update the count, and move the counted moment on if its families are renewed."""
        cdef Family* families
        cdef int attempt, n_spread = count_spread(cloud, self.workspace.n)
        self.n_spread, self.turnover = max(self.n_spread, n_spread), 0
        for attempt in range(2):
            if self.names == NULL:
                break
            families = self._weigh_families(cloud)
            if attempt == 0:
                self.count_in_row = self.count
            if n_spread < self.n_spread and self.count < 8:
                return 0  # a component has shrunk to a point, and is not thereby known
            self._compare_relatives(cloud, families)
            if not self._is_renewed(RENEWED):
                if attempt == 0 and not self._is_renewed(HALF_RENEWED):
                    self._rename(cloud.size, False)
                return 0
            self.n_spread = n_spread
            if attempt == 0:
                self._rename(cloud.size, True)
        self.names, self.count, self.n_names = NULL, INFINITY, cloud.size
        return 0

    cdef int _rename(self, Py_ssize_t size, bint promotes) except -1 nogil:
        """Make the present the successor, after promoting the old one if `promotes`."""
        cdef const Names* old = self.names
        cdef Names* new = self._other_buffer(size)
        cdef Py_ssize_t k
        for k in range(size):
            new[k].counted = old[k].successor if promotes else old[k].counted
            new[k].successor = <unsigned int>k
        self.names = new
        return 0

    cdef Names* _other_buffer(self, Py_ssize_t size) except NULL nogil:
        if <const void*>self.names == self.first_memory.data and self.names != NULL:
            return <Names*>self.second_memory.words(size)
        return <Names*>self.first_memory.words(size)

    cdef Family* _weigh_families(self, const Cloud* cloud) except NULL nogil:
        cdef Family* families = <Family*>self.family_memory.words(2 * self.n_names)
        cdef double* weights = self.workspace.blocks[0].weights
        cdef const Names* names = self.names
        cdef Family* family
        cdef Py_ssize_t k, first = 0
        cdef uint64_t place
        cdef double total = 0, squares = 0
        cdef int lane, count
        memset(families, 0, self.n_names * sizeof(Family))
        while first < cloud.size:
            count = <int>min(self.workspace.stride, cloud.size - first)
            self.workspace.kernels.weights(count, weights, cloud.log_weights + first, cloud.peak)
            total += self.workspace.kernels.sum(count, weights)
            for lane in range(count):
                family = families + names[first + lane].counted
                family.weight += weights[lane]
                # Not simply the last: in a sorted ensemble that is the most extreme one.
                place = first + lane
                family.member = max(family.member, (place * 2654435761u) << 32 | place)
            first += count
        for k in range(self.n_names):
            squares += families[k].weight * families[k].weight
        self.count = total * total / squares
        return families

    cdef void _compare_relatives(self, const Cloud* cloud, Family* families) noexcept nogil:
        """Sum squared differences between some relatives, and between as many strangers."""
        cdef Py_ssize_t one, relative, stranger
        cdef int i, j, k, n = self.workspace.n, size = n * n if n <= MOST_DIRECTIONS else n
        cdef double* near = self.work
        cdef double* far = self.work + n
        memset(self.within, 0, size * sizeof(double))
        memset(self.total, 0, size * sizeof(double))
        self.n_pairs = 0
        for k in range(min(CENSUS_PAIRS, cloud.size)):
            one = hashed_index(k, cloud.size)
            relative = families[self.names[one].counted].member & 0xffffffffu
            families[self.names[one].counted].member = one  # the next is compared with this one
            if relative == one:
                continue
            stranger = hashed_index(k * k + 7 * k + 1, cloud.size)
            self.n_pairs += 1
            for i in range(n):
                near[i] = row_of(cloud, i)[one] - row_of(cloud, i)[relative]
                far[i] = row_of(cloud, i)[one] - row_of(cloud, i)[stranger]
            for i in range(n):
                for j in range(0 if size > n else i, i + 1):
                    self.within[i * n + j if size > n else i] += near[i] * near[j]
                    self.total[i * n + j if size > n else i] += far[i] * far[j]

    cdef bint _is_renewed(self, double share) noexcept nogil:
        cdef int i, n = self.workspace.n, size = n * n if n <= MOST_DIRECTIONS else n
        cdef int diagonal = n + 1 if size > n else 1
        cdef double* excess = self.work
        if self.n_pairs == 0:
            return self.count >= 0.5 * self.n_names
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
