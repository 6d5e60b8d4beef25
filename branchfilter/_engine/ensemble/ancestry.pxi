# The effective number of ancestors. Resampling resets the effective sample size, but only noise
# makes the copies differ again. So each trajectory carries the name of its ancestor at an earlier
# moment, and the count is the effective number of those families. The moment moves on when a census
# finds them renewed.

# Shares of the variance that lie within families.
cdef double RENEWED = 0.85
cdef double HALF_RENEWED = 0.55

cdef double WATCHED = 100  # below this count, every row has a census

cdef enum Renaming:  # it waits for the next resampling, which has to copy the names anyway
    KEEP
    RESTART_SUCCESSOR  # the present becomes the successor
    PROMOTE            # the same, after the successor has become the counted moment


@cython.final
cdef class Ancestry(Pass):
    cdef Census census
    cdef Scratch first_memory, second_memory
    cdef const Names* names  # NULL while each trajectory is its own ancestor
    cdef Renaming renaming
    # While the names are handed down.
    cdef const Index* parents
    cdef Names* heirs
    cdef object loaded  # the `Families` that a call started with
    cdef bint has_changed
    cdef Py_ssize_t n_names, run_length
    cdef int n_spread
    cdef double count, turnover

    def __init__(self, Workspace workspace):
        Pass.__init__(self, workspace)
        self.census = Census(workspace)
        self.first_memory, self.second_memory = Scratch(), Scratch()

    cdef load(self, families, Py_ssize_t size):
        self.renaming, self.has_changed = KEEP, False
        self.loaded, names = families, families.names
        if names is not None and len(names) != size:
            raise ValueError("The ancestors do not fit the ensemble.")
        self.names = NULL if names is None else <Names*>address_of(names)
        self.n_names = max(<Py_ssize_t>families.n_names, size)
        self.count, self.turnover = families.n_effective, families.turnover
        self.n_spread, self.run_length = families.n_spread, families.run_length

    cdef families(self, Py_ssize_t size):
        cdef Scratch memory
        if not self.has_changed:
            return self.loaded
        names = None
        if self.names != NULL:
            self._rename(size)
            names = self.loaded.names
            for memory in (self.first_memory, self.second_memory):
                if <const void*>self.names == memory.data:
                    names = np.ndarray((size, 2), np.uint32, memory.hand_over())
        return Families._make((names, self.n_names, self.n_spread, self.count, self.turnover,
                               self.run_length))

    cdef int follow(self, const Index* parents, Py_ssize_t size) except -1 nogil:
        """Hand the names down to the next generation or, with no parents, to the same."""
        self.parents, self.heirs = parents, self._other_buffer(size)
        self.run_aside(size // 4, size)
        self.names, self.renaming, self.n_names = self.heirs, KEEP, max(self.n_names, size)
        self.has_changed = True
        return 0

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef const Names* old = self.names
        cdef Names* new = self.heirs + first
        cdef const Index* parents = self.parents
        cdef Renaming renaming = self.renaming
        cdef Py_ssize_t k, count = block.count
        if parents == NULL:
            for k in range(count):
                new[k] = renamed(old[first + k], first + k, renaming)
        elif old == NULL:
            for k in range(count):
                new[k].counted = new[k].successor = parents[first + k]
        else:
            pick_values(block.count, new, old, parents + first)
            for k in range(0 if renaming == KEEP else count):
                new[k] = renamed(new[k], parents[first + k], renaming)
        return True

    cdef int review(self, const Cloud* cloud, bint was_uneven, double few,
                    double* statistics) except -1 nogil:
        """Write the row's count. A census waits until that may have changed much, or is low."""
        cdef double count = self.count
        self.turnover += statistics[DEATHS] / cloud.size
        if was_uneven or self.turnover > 1 or count < WATCHED:
            count = self._take_census(cloud)
        count = statistics[N_ANCESTORS] = min(count, cloud.ess)
        self.has_changed |= self.run_length > 0 or count < few
        self.run_length = self.run_length + 1 if count < few else 0
        statistics[RUN_LENGTH] = self.run_length
        return 0

    cdef double _take_census(self, const Cloud* cloud) except -1 nogil:
        """Return the count for this row, and move the counted moment on for the next."""
        cdef int n_spread = count_spread(cloud, self.census.n)
        self.n_spread, self.turnover, self.has_changed = max(self.n_spread, n_spread), 0, True
        if self.names == NULL:
            return INFINITY
        self._rename(cloud.size)
        self.census.begin(cloud, self.names)
        cdef void* table = self._other_buffer(self.n_names)
        cdef double count = self.census.take(COUNTED, self.n_names, table)
        self.count = count
        if min(n_spread, self.census.count_spread()) < self.n_spread and count < 8:
            return count  # a component has shrunk to a point, and is not thereby known
        if not self.census.is_renewed(RENEWED):
            self.renaming = KEEP if self.census.is_renewed(HALF_RENEWED) else RESTART_SUCCESSOR
            return count
        self.n_spread, self.renaming = n_spread, PROMOTE
        self.count = self.census.take(SUCCESSOR, self.n_names, table)
        if self.census.is_renewed(RENEWED):
            self.names, self.renaming, self.count = NULL, KEEP, INFINITY
        return count

    cdef int _rename(self, Py_ssize_t size) except -1 nogil:
        return 0 if self.renaming == KEEP else self.follow(NULL, size)

    cdef Names* _other_buffer(self, Py_ssize_t size) except NULL nogil:
        if <const void*>self.names == self.first_memory.data and self.names != NULL:
            return <Names*>self.second_memory.words(size)
        return <Names*>self.first_memory.words(size)


cdef inline Names renamed(Names old, Py_ssize_t place, Renaming renaming) noexcept nogil:
    return Names(counted=old.successor if renaming == PROMOTE else old.counted,
                 successor=<unsigned int>place)
