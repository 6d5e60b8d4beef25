"""Resampling for sequential quasi-Monte Carlo (SQMC; Gerber and Chopin, 2015).

The ensemble is sorted into cells, far finer than the sampling error, which lie along a Hilbert
curve if the state has several components. Then one ancestor is drawn from each stratum of the
weights. Each part of the ensemble is first sorted into buckets, which are runs of cells. The
resampler then takes each bucket by itself, so its cells and offspring stay in one core's cache.
Weights are whole numbers here, and so add up to the same in any order.
"""

cimport cython
from libc.math cimport INFINITY, fabs, log
from libc.stdint cimport uint64_t
from libc.string cimport memset

from branchfilter._engine.ensemble.block cimport CACHED_WORDS, Block, fetch_nothing, fetch_rows
from branchfilter._engine.ensemble.passes cimport Pass, Resampler, Workspace
from branchfilter._engine.ensemble.storage cimport Cloud, Index, Scratch, row_of
from branchfilter._kernels.kernels cimport (
    BF_LANES, BF_PLACE_BITS, BF_WEIGHT_BITS, bf_ahead, bf_strata,
)

from branchfilter._kernels import sobol

cdef enum:
    PART = 4096  # trajectories, whose places fill an entry's BF_PLACE_BITS
    CELL_BITS = 13  # the most that are left in an entry
    USUAL_BUCKET_BITS = 6
    MOST_BUCKETS = 256  # the finest curve has 2^21 cells
    MOST_AXES = 8
    AT_ONCE = 512  # entries whose offspring are counted together
    LINE = 16  # indices in a cache line


cdef struct Buffers:
    # One thread's working memory.
    double least, greatest
    uint64_t[MOST_BUCKETS] masses
    int[MOST_BUCKETS] cursors
    int[PART] cells
    unsigned char[PART] buckets
    double[AT_ONCE] weights
    uint64_t[AT_ONCE] words
    Index[AT_ONCE] parents, children


cdef inline uint64_t weight_in(uint64_t entry) noexcept nogil:
    return entry & (<uint64_t>1 << BF_WEIGHT_BITS) - 1


cdef inline uint64_t cell_in(uint64_t entry) noexcept nogil:
    return entry >> BF_WEIGHT_BITS + BF_PLACE_BITS


@cython.final
cdef class BucketSort(Pass):
    """Packs each trajectory's cell, place and weight in an entry, and sorts them part by part."""

    cdef Scratch entry_memory, start_memory
    cdef const Cloud* cloud
    cdef Buffers** buffers
    cdef const int[::1] curve
    cdef int n_axes, bits, cell_bits, n_buckets
    cdef double[MOST_AXES] lows, scales
    cdef int stratum_bits
    cdef double unit  # the weight of the heaviest
    cdef bint finds_range
    cdef uint64_t* entries
    cdef Index* starts  # for each part, where each bucket's entries start and the last one's end
    cdef uint64_t[MOST_BUCKETS + 1] reached  # the weight of all earlier buckets

    def __init__(self, Workspace workspace):
        self.span, self.n_axes = PART, min(workspace.n, MOST_AXES)
        self.entry_memory, self.start_memory = Scratch(), Scratch()
        self.buffers = <Buffers**>workspace.arena.take(workspace.n_threads * sizeof(Buffers*))
        for thread in range(workspace.n_threads):
            self.buffers[thread] = <Buffers*>workspace.arena.take(sizeof(Buffers))

    cdef int sort(self, const Cloud* cloud) except -1 nogil:
        cdef int bucket, thread
        self.cloud = cloud
        if cloud.size != self.size:
            self._choose_cells(cloud.size)
        self._choose_buckets(cloud.size)
        # The weights add up to one stratum for each trajectory, as wide as an entry allows.
        self.unit, self.stratum_bits = cloud.size / cloud.total * 2. ** 32, 32
        while self.unit > 2. ** (BF_WEIGHT_BITS - 1) and self.stratum_bits:
            self.unit, self.stratum_bits = self.unit / 2, self.stratum_bits - 1
        self._find_ranges()
        self.run_aside(cloud.size, cloud.size)
        for bucket in range(self.n_buckets):
            self.reached[bucket + 1] = self.reached[bucket]
            for thread in range(self.workspace.n_threads):
                self.reached[bucket + 1] += self.buffers[thread].masses[bucket]
        return 0

    cdef int _choose_cells(self, Py_ssize_t size) except -1 with gil:
        cdef double log_size = log(size) / log(2)
        self.size = 0  # until a pass has run, in case memory runs out below
        self.bits = <int>(5 + log_size / 2)
        if self.n_axes > 1:
            self.bits = max(<int>(min(log_size + 1, 18) / self.n_axes + 0.5), 1)
            self.curve = sobol.hilbert_places(self.n_axes, self.bits)
        self.entries = <uint64_t*>self.entry_memory.words(size + 2 * BF_LANES)
        return 0

    cdef int _choose_buckets(self, Py_ssize_t size) except -1 nogil:
        """One bucket saves sorting twice, where one core does all and the cells are few."""
        cdef int bucket_bits = 0, all_bits = self.bits * self.n_axes
        if all_bits > CELL_BITS or self.workspace.threads_for(self.count_blocks(size), size) > 1:
            while bucket_bits < USUAL_BUCKET_BITS and size >> bucket_bits > 2 * AT_ONCE:
                bucket_bits += 1
        self.cell_bits = min(all_bits - bucket_bits, CELL_BITS)
        self.n_buckets = 1 << all_bits - self.cell_bits
        self.starts = self.start_memory.indices(self.count_blocks(size) * (self.n_buckets + 1))
        return 0

    cdef int _find_ranges(self) except -1 nogil:
        # In one dimension the tails matter most. In more, cells are too few to spend on them.
        cdef Py_ssize_t k, size = self.cloud.size, spacing = size // 256 + 1
        cdef const double* values
        cdef double low, high
        cdef int axis, thread
        for thread in range(self.workspace.n_threads):
            self.buffers[thread].least, self.buffers[thread].greatest = INFINITY, -INFINITY
            memset(self.buffers[thread].masses, 0, self.n_buckets * sizeof(uint64_t))
        for axis in range(self.n_axes):
            values = row_of(self.cloud, axis)
            low = high = values[0]
            if self.n_axes == 1:
                self.finds_range = True
                self.run_aside(size // 4, size)
                for thread in range(self.workspace.n_threads):
                    low = min(low, self.buffers[thread].least)
                    high = max(high, self.buffers[thread].greatest)
            else:
                for k in range(size // spacing):
                    low, high = min(low, values[k * spacing]), max(high, values[k * spacing])
            self.lows[axis] = low
            self.scales[axis] = ((1 << self.bits) - 1) / (high - low) if high - low > 1e-300 else 0
        self.finds_range = False
        return 0

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef Buffers* own = self.buffers[block.thread]
        if self.finds_range:
            self.kernels.extend_range(block.count, self.cloud.data + first, &own.least,
                                      &own.greatest)
            return True
        cdef Index* starts = self.starts + block.index * (self.n_buckets + 1)
        cdef const uint64_t* entries = self.entries + first
        cdef uint64_t mass
        cdef int k, bucket
        self._find_cells(own.cells, first, block.count)
        self._ask_for_next(block)
        self._count_buckets(own, starts, block.count)
        self._write_entries(own, first, block.count, &block.ahead)
        for bucket in range(self.n_buckets):
            mass = 0
            for k in range(starts[bucket], starts[bucket + 1]):
                mass += weight_in(entries[k])
            own.masses[bucket] += mass
        return True

    cdef void _ask_for_next(self, Block* block) noexcept nogil:
        cdef Py_ssize_t first = block.first + PART, count = min(PART, self.size - first)
        fetch_nothing(&block.ahead)
        if count > 0 and 2 * self.size > CACHED_WORDS:
            fetch_rows(&block.ahead, self.cloud.log_weights + first, 1, 0, count)

    cdef void _find_cells(self, int* cells, Py_ssize_t first, int count) noexcept nogil:
        cdef const int* curve = &self.curve[0] if self.n_axes > 1 else NULL
        cdef int axis, k
        memset(cells, 0, count * sizeof(int))
        for axis in range(self.n_axes):
            self.kernels.append_cells(count, cells, row_of(self.cloud, axis) + first,
                                      self.lows[axis], self.scales[axis], self.bits)
        for k in range(0 if curve == NULL else count):
            cells[k] = curve[cells[k]]

    cdef void _count_buckets(self, Buffers* own, Index* starts, int count) noexcept nogil:
        cdef int k, bucket, start = 0, n_buckets = self.n_buckets, cell_bits = self.cell_bits
        memset(own.cursors, 0, n_buckets * sizeof(int))
        if n_buckets > 1:
            for k in range(count):
                own.buckets[k] = <unsigned char>(own.cells[k] >> cell_bits)
            for k in range(count):
                own.cursors[own.buckets[k]] += 1
        for bucket in range(n_buckets):
            starts[bucket] = start
            start += own.cursors[bucket]
            own.cursors[bucket] = starts[bucket]
        starts[n_buckets] = count

    cdef void _write_entries(self, Buffers* own, Py_ssize_t first, int count,
                             bf_ahead* ahead) noexcept nogil:
        cdef uint64_t* entries = self.entries + first
        cdef Py_ssize_t k, bucket, place
        cdef int size, done = 0
        while done < count:
            size = min(count - done, AT_ONCE)
            self.kernels.weights(size, own.weights, self.cloud.log_weights + first + done,
                                 self.cloud.peak, ahead)
            self.kernels.pack_entries(
                size, &own.words[0] if self.n_buckets > 1 else entries + done, own.cells + done,
                (1 << self.cell_bits) - 1, done, own.weights, self.unit,
            )
            for k in range(size if self.n_buckets > 1 else 0):
                bucket = own.buckets[done + k]
                place = own.cursors[bucket]
                own.cursors[bucket] = <int>place + 1
                entries[place] = own.words[k]
            done += size


@cython.final
cdef class SqmcResampler(Resampler):
    """A block of this pass takes the buckets whose offspring start in it."""

    cdef BucketSort sorter
    cdef Scratch cell_memory, count_memory
    cdef bf_strata strata
    cdef Index* ancestors
    cdef Index[MOST_BUCKETS + 1] born  # the offspring of all earlier buckets

    def __init__(self, Workspace workspace):
        self.sorter = BucketSort(workspace)
        self.cell_memory, self.count_memory = Scratch(), Scratch()

    cdef double pick(self, Scratch memory, const Cloud* cloud) except -1 nogil:
        # Past the ancestors, each thread has a spare line for the marks of the childless.
        cdef Index* ancestors = memory.indices(cloud.size + LINE * (self.workspace.n_threads + 1))
        cdef int k, bucket, n_buckets
        cdef double childless = cloud.size
        self.sorter.sort(cloud)
        n_buckets = self.sorter.n_buckets
        cdef double n_strata = self.sorter.reached[n_buckets] >> self.sorter.stratum_bits
        if not fabs(n_strata - cloud.size) <= 1 + 0.01 * cloud.size:
            with gil:
                raise ValueError("The ensemble's weights do not add up to its total.")
        # Each stratum has a uniform of its own: a shared one gives several times the error.
        self.strata = bf_strata(count=<int>cloud.size, bits=self.sorter.stratum_bits,
                                key=<unsigned int>(self.workspace.draw_uniform() * 2. ** 32))
        self.kernels.count_points(n_buckets + 1, self.born, self.sorter.reached, &self.strata)
        self.cell_memory.words(self.workspace.n_threads * (LINE + (1 << self.sorter.cell_bits)))
        memset(self.count_memory.indices(n_buckets), 0, n_buckets * sizeof(Index))
        self.ancestors = ancestors
        self.run_aside(cloud.size if n_buckets > 1 else 0, cloud.size)
        for k in range(self.born[n_buckets], cloud.size):  # rounding may leave the last place open
            ancestors[k] = ancestors[k - 1] if k else 0
        for bucket in range(n_buckets):
            childless -= (<Index*>self.count_memory.data)[bucket]
        return childless

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef Index* n_parents = <Index*>self.count_memory.data
        cdef uint64_t* reached = <uint64_t*>self.cell_memory.data + block.thread * (
            LINE + (1 << self.sorter.cell_bits)
        )
        cdef int bucket, start, end
        for bucket in range(self._first_bucket_from(first), self.sorter.n_buckets):
            start, end = self.born[bucket], self.born[bucket + 1]
            if start >= first + block.count:
                break
            if start < end:
                self._sum_cells(bucket, reached)
                memset(self.ancestors + start, -1, (end - start) * sizeof(Index))
                self._mark_first_children(bucket, reached, block.thread)
                n_parents[bucket] = self.kernels.repeat_marks(end - start, self.ancestors + start)
        return True

    cdef int _first_bucket_from(self, Py_ssize_t first) noexcept nogil:
        cdef int k, found = 0
        for k in range(self.sorter.n_buckets):
            found += self.born[k] < <Index>first
        return found

    cdef void _sum_cells(self, int bucket, uint64_t* reached) noexcept nogil:
        """Find the weight that comes before each of a bucket's cells."""
        cdef const Index* starts = self.sorter.starts + bucket
        cdef const uint64_t* entries = self.sorter.entries
        cdef uint64_t entry, mass, total = self.sorter.reached[bucket]
        cdef int k, _, n_cells = 1 << self.sorter.cell_bits
        memset(reached, 0, n_cells * sizeof(uint64_t))
        for _ in range(self.sorter.count_blocks(self.size)):
            for k in range(starts[0], starts[1]):
                entry = entries[k]
                reached[cell_in(entry)] += weight_in(entry)
            starts += self.sorter.n_buckets + 1
            entries += PART
        for k in range(n_cells):
            mass = reached[k]
            reached[k] = total
            total += mass

    cdef void _mark_first_children(self, int bucket, uint64_t* reached, int thread) noexcept nogil:
        """Write each parent at the place of its first child."""
        cdef const Index* starts = self.sorter.starts + bucket
        cdef int part, start
        for part in range(self.sorter.count_blocks(self.size)):
            start = starts[0]
            while start < starts[1]:
                self._mark(part * PART, start, min(starts[1] - start, AT_ONCE), reached, thread)
                start += AT_ONCE
            starts += self.sorter.n_buckets + 1

    cdef void _mark(self, Index first, int start, int count, uint64_t* reached,
                    int thread) noexcept nogil:
        cdef const uint64_t* entries = self.sorter.entries + first + start
        cdef Buffers* own = self.sorter.buffers[thread]
        cdef Index* ancestors = self.ancestors
        cdef uint64_t entry, before
        cdef Py_ssize_t k
        for k in range(count):
            entry = entries[k]
            before = reached[cell_in(entry)]
            reached[cell_in(entry)] = before + weight_in(entry)
            own.words[k] = before
        self.kernels.first_points(count, own.children, own.parents, entries, own.words,
                                  &self.strata, <int>self.size + LINE * (thread + 1), first)
        for k in range(count):
            ancestors[own.children[k]] = own.parents[k]
