# Sharing blocks out among threads. Random streams belong to (pass, block), so the threads
# cannot change a result.

cdef enum:
    WORK_FOR_THREADS = 4096       # trajectory steps below which starting threads costs more
    WORK_BETWEEN_SIGNALS = 1 << 22


@cython.final
cdef class Workshop:
    """What all passes over one ensemble share: the benches, and the count that keys the streams."""

    cdef const bf_kernels* kernels
    cdef Arena arena
    cdef Bench** benches
    cdef Scratch outcome_memory
    cdef int n, n_threads
    cdef Py_ssize_t stride, work
    cdef uint64_t key[2]
    cdef uint64_t sweeps

    def __init__(self, int n_states, int n_rows, Py_ssize_t stride, int n_threads):
        cdef int thread
        self.kernels = active_kernels()
        self.n = n_states
        self.n_threads = n_threads
        self.stride = stride
        self.outcome_memory = Scratch()
        self.arena = Arena()
        self.benches = <Bench**>self.arena.take(n_threads * sizeof(Bench*))
        for thread in range(n_threads):
            self.benches[thread] = <Bench*>self.arena.take(sizeof(Bench))
            fill_bench(self.benches[thread], self.arena, n_rows, stride, thread)

    cdef inline Py_ssize_t count_blocks(self, Py_ssize_t size) noexcept nogil:
        return (size + self.stride - 1) // self.stride

    cdef Bench* lone_bench(self) noexcept nogil:
        """Return a bench with a fresh stream, for draws that belong to no block."""
        seed_stream(&self.benches[0].stream, self.key, self.sweeps, 0)
        self.sweeps += 1
        return self.benches[0]

    cdef double draw_uniform(self) noexcept nogil:
        cdef Bench* bench = self.lone_bench()
        self.kernels.uniform(&bench.stream, 1, bench.weights)
        return bench.weights[0]


cdef class Pass:
    """One pass over `size` trajectories. A subclass says what to do with a block."""

    cdef Workshop shop
    cdef const bf_kernels* kernels
    cdef int n
    cdef Py_ssize_t stride, size

    def __init__(self, Workshop shop):
        self.shop = shop
        self.kernels = shop.kernels
        self.n = shop.n
        self.stride = shop.stride

    cdef int work_on(self, Bench* bench, Py_ssize_t first, bint find_fault) except -1 nogil:
        """Return whether all went well. If not, change nothing that a second try would read."""
        return True

    cdef inline void seed(self, Bench* bench, Py_ssize_t first) noexcept nogil:
        seed_stream(&bench.stream, self.shop.key, self.shop.sweeps, first // self.stride)

    cdef int run(self, Py_ssize_t work, Py_ssize_t size, bint calls_python,
                 bint must_succeed) except -1 nogil:
        """Work on every block, at a cost like that of `work` trajectory steps.

        After a failure, raise or return False, as `must_succeed` says.
        """
        cdef Py_ssize_t block, n_blocks = self.shop.count_blocks(size)
        cdef int n_threads = <int>min(self.shop.n_threads, n_blocks, work // WORK_FOR_THREADS + 1)
        cdef double* went_well = <double*>self.shop.outcome_memory.words(n_blocks)
        self.size = size
        if n_threads <= 1 or in_forked_child or calls_python:
            for block in range(n_blocks):
                went_well[block] = self._block(block, 0, False)
        else:
            # Dealt out as they go, since a core that is shared with other work falls behind.
            for block in prange(n_blocks, num_threads=n_threads, schedule="guided"):
                went_well[block] = self._block_on_thread(block, threadid())
        for block in range(n_blocks):
            if not went_well[block]:
                if not must_succeed:
                    return False
                self._block(block, 0, True)
                with gil:
                    raise EngineError("a model function gave NaN once, and not when called again")
        self.shop.sweeps += 1
        self.shop.work += work + 1000
        if self.shop.work > WORK_BETWEEN_SIGNALS:
            self.shop.work = 0
            check_signals()
        return True

    cdef int _block(self, Py_ssize_t block, int thread, bint find_fault) except -1 nogil:
        cdef Bench* bench = self.shop.benches[thread]
        bench.first = block * self.stride
        bench.count = <int>min(self.stride, self.size - bench.first)
        return self.work_on(bench, bench.first, find_fault)

    cdef int _block_on_thread(self, Py_ssize_t block, int thread) noexcept nogil:
        # Nothing can raise here: only calls into Python and the search for a fault do.
        return self._block(block, thread, False)
