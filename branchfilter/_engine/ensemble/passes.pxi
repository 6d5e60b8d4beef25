# Sharing the blocks of a pass out among threads.

cdef extern from * nogil:
    """
    static inline int bf_take_next(int *next) {
        int taken;
    #if defined(_OPENMP) && _OPENMP >= 201107
    #pragma omp atomic capture
    #elif defined(_OPENMP)
    #pragma omp critical(bf_take_next)
    #endif
        taken = (*next)++;
        return taken;
    }
    """
    int bf_take_next(int* next)


cdef class Pass:
    """One pass over `size` trajectories. A subclass says what to do with a block."""

    cdef Workspace workspace
    cdef const bf_kernels* kernels
    cdef Record record
    cdef int n
    cdef Py_ssize_t span, stride, size

    def __init__(self, Workspace workspace):
        self.workspace, self.kernels = workspace, workspace.kernels
        self.record, self.n = workspace.record, workspace.n
        self.span, self.stride = workspace.span, workspace.stride

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        """Return whether all went well. If not, change nothing that a second try would read."""
        return True

    @cython.final
    cdef inline int count_blocks(self, Py_ssize_t size) noexcept nogil:
        return <unsigned int>(size + self.span - 1) // <unsigned int>self.span

    @cython.final
    cdef inline void seed(self, Block* block) noexcept nogil:
        self.kernels.seed(&block.stream, self.workspace.key, self.workspace.n_passes, block.index)

    @cython.final
    cdef int run(self, Py_ssize_t work, Py_ssize_t size, bint calls_python,
                 bint must_succeed) except -1 nogil:
        """Work on every block, at a cost like that of `work` trajectory steps.

        After a failure, raise or return False, as `must_succeed` says.
        """
        cdef int failed = self.run_aside(0 if calls_python else work, size)
        if failed < self.count_blocks(size):
            if not must_succeed:
                return False
            self._block(failed, 0, True)
            with gil:
                raise EngineError("a model function gave NaN once, and not when called again")
        self.workspace.n_passes += 1
        self.workspace.work += work + 1000
        if self.workspace.work > WORK_BETWEEN_SIGNALS:
            self.workspace.work = 0
            check_signals()
        return True

    @cython.final
    cdef int run_aside(self, Py_ssize_t work, Py_ssize_t size) except -1 nogil:
        """Work on every block, and leave the random streams as they are.

        Return the first block that failed, or the number of blocks.
        """
        cdef int index, thread, n_blocks = self.count_blocks(size), failed = n_blocks
        cdef int n_threads = self.workspace.threads_for(n_blocks, work)
        cdef Share* shares = self.workspace.shares
        self.size = size
        if n_threads <= 1:
            for index in range(n_blocks):
                if not self._block(index, 0, False):
                    failed = min(failed, index)
            return failed
        for thread in range(n_threads):
            shares[thread].next = <int>(<Py_ssize_t>n_blocks * thread // n_threads)
            shares[thread].end = <int>(<Py_ssize_t>n_blocks * (thread + 1) // n_threads)
            shares[thread].failed = n_blocks
        with parallel(num_threads=n_threads):
            self._work_through_shares(threadid(), n_threads)
        if self.workspace.interruption.has_come:
            self.workspace.interruption.deliver()
        for thread in range(n_threads):
            failed = min(failed, shares[thread].failed)
        return failed

    @cython.final
    cdef void _work_through_shares(self, int thread, int n_threads) noexcept nogil:
        """Take this thread's own blocks, which its cache may still hold, then help the others."""
        # Nothing can raise here: only calls into Python and the search for a fault do.
        cdef Block* block = self.workspace.blocks[thread]
        cdef Share* shares = self.workspace.shares
        cdef Share* share
        cdef int k, index
        block.interruption = <void*>self.workspace.interruption
        for k in range(n_threads):
            share = shares + (thread + k) % n_threads
            while not self.workspace.interruption.has_come:
                index = bf_take_next(&share.next)
                if index >= share.end:
                    break
                if not self._block(index, thread, False):
                    shares[thread].failed = min(shares[thread].failed, index)
        block.interruption = NULL

    @cython.final
    cdef int _block(self, int index, int thread, bint find_fault) except -1 nogil:
        cdef Block* block = self.workspace.blocks[thread]
        block.index, block.first = index, index * self.span
        block.count = <int>min(self.span, self.size - block.first)
        return self.work_on(block, block.first, find_fault)
