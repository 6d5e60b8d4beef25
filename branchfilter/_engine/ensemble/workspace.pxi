# Each thread's block, and the random streams. Those belong to (pass, block), so the threads cannot
# change a result.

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


cdef uint64_t PASSES_BEFORE_START = <uint64_t>-2  # so that the first draws have streams apart

cdef enum:
    PASSES_AT_START = 1           # an ensemble's count until it has taken in a row
    WORK_FOR_THREADS = 4096       # trajectory steps below which starting threads costs more
    SIDE_LANES = 512              # the most that a trial beside the ensemble takes


cdef struct Share:
    # The blocks of a pass that one thread starts on. It fills two cache lines, which go together.
    int next
    int end
    int failed  # the first block on which this thread failed, or the number of blocks
    char[116] padding


@cython.final
cdef class Workspace:
    """What all passes over one ensemble share: a block for each thread, and the streams."""

    cdef const bf_kernels* kernels
    cdef Arena arena
    cdef Block** blocks
    cdef const double* zeros
    cdef double* ones
    cdef Share* shares
    cdef Interruption interruption
    cdef object record_layout
    cdef Record record
    cdef int n, n_threads
    cdef int n_summed  # the components that a block's summary has room for
    cdef bint follows_openmp  # whether its limit of the moment holds, beside `n_threads`
    cdef Py_ssize_t span  # the trajectories in a full block
    cdef Py_ssize_t stride  # between the rows of a block
    cdef Py_ssize_t work
    cdef uint64_t key[2]
    cdef uint64_t n_passes

    def __init__(self, record, int n_rows, Py_ssize_t span, int n_threads):
        # The cache's sets repeat every SIDE_LANES doubles.
        cdef Py_ssize_t stride = span if span >= SIDE_LANES else span + SIDE_LANES
        cdef int thread, lane, size = record.size
        self.record_layout = record
        self.record = Record(
            size=size, elapsed=size + OwnTimeRow.ELAPSED, step_length=size + OwnTimeRow.STEP_LENGTH,
            log_ratio=size + GuidedRow.LOG_RATIO, is_unguided=size + GuidedRow.IS_UNGUIDED,
        )
        self.kernels = active_kernels()
        self.n, self.n_summed, self.n_threads = record.n_states, 1, n_threads
        self.span, self.stride = span, stride
        self.interruption, self.arena = Interruption(), Arena()
        self.shares = <Share*>self.arena.take(n_threads * sizeof(Share))
        self.blocks = <Block**>self.arena.take(n_threads * sizeof(Block*))
        for thread in range(n_threads):
            self.blocks[thread] = <Block*>self.arena.take(sizeof(Block))
            allocate_block(self.blocks[thread], self.arena, n_rows, stride, thread)
        self.zeros, self.ones = self.arena.doubles(stride), self.arena.doubles(stride)
        for lane in range(stride):
            self.ones[lane] = 1

    cdef Runner runner(self, program, bint moves=False, int n_tables=1):
        """Return the runner of a tape that reads the blocks' records."""
        program = self.record_layout.checked(program, moves)
        return Runner(program, self.stride, self.n_threads, n_tables)

    cdef make_room_for_moments(self):
        """Allow sweeps to sum the mean and the covariance, whose memory grows as n²."""
        self.n_summed = self.n
        for thread in range(self.n_threads):
            self.blocks[thread].products = self.arena.doubles(BF_COMOMENT_WORK(self.n))

    cdef inline bint is_at_start(self) noexcept nogil:
        return self.n_passes == PASSES_AT_START

    cdef inline int threads_for(self, Py_ssize_t n_blocks, Py_ssize_t work) noexcept nogil:
        cdef int wanted = <int>min(self.n_threads, n_blocks, work // WORK_FOR_THREADS + 1)
        if wanted <= 1 or are_threads_forbidden:
            return 1
        return min(wanted, BF_OPENMP_THREADS) if self.follows_openmp else wanted

    cdef Block* spare_block(self) noexcept nogil:
        """Return a block for draws that serve the whole ensemble. They count as a pass."""
        self.kernels.seed(&self.blocks[0].stream, self.key, self.n_passes, 0)
        self.n_passes += 1
        return self.blocks[0]

    cdef Block* side_block(self, int count) noexcept nogil:
        """Return a block whose draws leave the streams of the run itself as they are."""
        cdef Block* block = self.blocks[0]
        self.kernels.seed(&block.stream, self.key, self.n_passes, <uint64_t>-1)
        block.count, block.trail = count, NULL
        return block

    cdef double draw_uniform(self) noexcept nogil:
        cdef Block* block = self.spare_block()
        self.kernels.uniform(&block.stream, 1, block.weights)
        return block.weights[0]

    cdef unsigned int draw_key(self) noexcept nogil:
        return <unsigned int>(self.draw_uniform() * 4294967296.0)
