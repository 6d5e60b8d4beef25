# Sharing blocks out among threads. Random streams belong to (pass, block), so the threads
# cannot change a result.

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define BF_OPENMP_THREADS omp_get_max_threads()
    #else
    #define BF_OPENMP_THREADS 0
    #endif
    """
    int BF_OPENMP_THREADS

cdef bint are_threads_forbidden = False


def forbid_threads():
    """Keep every engine of this process to one thread."""
    global are_threads_forbidden
    are_threads_forbidden = True


def openmp_threads():
    """Return how many threads OpenMP would use now, or 0 in a build without it."""
    return min(BF_OPENMP_THREADS, 1) if are_threads_forbidden else BF_OPENMP_THREADS


cdef enum:
    PASSES_AT_START = 1           # an ensemble's count until it has taken in a row
    WORK_FOR_THREADS = 4096       # trajectory steps below which starting threads costs more


@cython.final
cdef class Workspace:
    """What all passes over one ensemble share: a block for each thread, and the streams."""

    cdef const bf_kernels* kernels
    cdef Arena arena
    cdef Block** blocks
    cdef const double* zeros
    cdef double* ones
    cdef Scratch outcome_memory
    cdef Interruption interruption
    cdef int n, n_threads
    cdef bint follows_openmp  # whether its limit of the moment holds, beside `n_threads`
    cdef Py_ssize_t stride, work
    cdef uint64_t key[2]
    cdef uint64_t n_passes

    def __init__(self, int n_states, int n_rows, Py_ssize_t stride, int n_threads):
        cdef int thread, lane
        self.kernels = active_kernels()
        self.n = n_states
        self.n_threads = n_threads
        self.stride = stride
        self.outcome_memory, self.interruption = Scratch(), Interruption()
        self.arena = Arena()
        self.blocks = <Block**>self.arena.take(n_threads * sizeof(Block*))
        for thread in range(n_threads):
            self.blocks[thread] = <Block*>self.arena.take(sizeof(Block))
            allocate_block(self.blocks[thread], self.arena, n_rows, stride, thread)
        self.zeros, self.ones = self.arena.doubles(stride), self.arena.doubles(stride)
        for lane in range(stride):
            self.ones[lane] = 1

    cdef inline bint is_at_start(self) noexcept nogil:
        return self.n_passes == PASSES_AT_START

    cdef inline Py_ssize_t count_blocks(self, Py_ssize_t size) noexcept nogil:
        return (size + self.stride - 1) // self.stride

    cdef inline int threads_for(self, Py_ssize_t n_blocks, Py_ssize_t work) noexcept nogil:
        cdef int wanted = <int>min(self.n_threads, n_blocks, work // WORK_FOR_THREADS + 1)
        if wanted <= 1 or are_threads_forbidden:
            return 1
        return min(wanted, BF_OPENMP_THREADS) if self.follows_openmp else wanted

    cdef Block* spare_block(self) noexcept nogil:
        """Return a block for draws that serve the whole ensemble. They count as a pass."""
        seed_stream(&self.blocks[0].stream, self.key, self.n_passes, 0)
        self.n_passes += 1
        return self.blocks[0]

    cdef Block* side_block(self, int count) noexcept nogil:
        """Return a block whose draws leave the streams of the run itself as they are."""
        cdef Block* block = self.blocks[0]
        seed_stream(&block.stream, self.key, self.n_passes, <uint64_t>-1)
        block.count, block.trail = count, NULL
        return block

    cdef double draw_uniform(self) noexcept nogil:
        cdef Block* block = self.spare_block()
        self.kernels.uniform(&block.stream, 1, block.weights)
        return block.weights[0]


cdef class Pass:
    """One pass over `size` trajectories. A subclass says what to do with a block."""

    cdef Workspace workspace
    cdef const bf_kernels* kernels
    cdef int n
    cdef Py_ssize_t stride, size

    def __init__(self, Workspace workspace):
        self.workspace = workspace
        self.kernels = workspace.kernels
        self.n = workspace.n
        self.stride = workspace.stride

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        """Return whether all went well. If not, change nothing that a second try would read."""
        return True

    cdef inline void seed(self, Block* block, Py_ssize_t first) noexcept nogil:
        seed_stream(&block.stream, self.workspace.key, self.workspace.n_passes,
                    first // self.stride)

    cdef int run(self, Py_ssize_t work, Py_ssize_t size, bint calls_python,
                 bint must_succeed) except -1 nogil:
        """Work on every block, at a cost like that of `work` trajectory steps.

        After a failure, raise or return False, as `must_succeed` says.
        """
        cdef Py_ssize_t index, n_blocks = self.workspace.count_blocks(size)
        cdef int n_threads = 1 if calls_python else self.workspace.threads_for(n_blocks, work)
        cdef double* went_well = <double*>self.workspace.outcome_memory.words(n_blocks)
        self.size = size
        if n_threads <= 1:
            for index in range(n_blocks):
                went_well[index] = self._block(index, 0, False)
        else:
            # Dealt out as they go, since a core that is shared with other work falls behind.
            for index in prange(n_blocks, num_threads=n_threads, schedule="guided"):
                went_well[index] = self._block_on_thread(index, threadid())
            if self.workspace.interruption.has_come:
                self.workspace.interruption.deliver()
        for index in range(n_blocks):
            if not went_well[index]:
                if not must_succeed:
                    return False
                self._block(index, 0, True)
                with gil:
                    raise EngineError("a model function gave NaN once, and not when called again")
        self.workspace.n_passes += 1
        self.workspace.work += work + 1000
        if self.workspace.work > WORK_BETWEEN_SIGNALS:
            self.workspace.work = 0
            check_signals()
        return True

    cdef int _block(self, Py_ssize_t index, int thread, bint find_fault) except -1 nogil:
        cdef Block* block = self.workspace.blocks[thread]
        block.first = index * self.stride
        block.count = <int>min(self.stride, self.size - block.first)
        return self.work_on(block, block.first, find_fault)

    cdef int _block_on_thread(self, Py_ssize_t index, int thread) noexcept nogil:
        # Nothing can raise here: only calls into Python and the search for a fault do.
        cdef Block* block = self.workspace.blocks[thread]
        if self.workspace.interruption.has_come:
            return False
        block.interruption = <void*>self.workspace.interruption
        cdef int went_well = self._block(index, thread, False)
        block.interruption = NULL
        return went_well
