"""Share the blocks of a pass over the ensemble out among threads. Only this module has OpenMP.

A random stream belongs to a pair of a pass and a block, so the threads cannot change a result.
"""

from cython.parallel cimport parallel, threadid

from branchfilter._engine.common cimport check_signals
from branchfilter._engine.ensemble.block cimport allocate_block
from branchfilter._kernels.kernels cimport BF_COMOMENT_WORK
from branchfilter._kernels.runner cimport active_kernels

from branchfilter._engine.errors import EngineError
from branchfilter._engine.layout import GuidedRow, OwnTimeRow

cdef extern from * nogil:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define BF_OPENMP_THREADS omp_get_max_threads()
    #else
    #define BF_OPENMP_THREADS 0
    #endif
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
    int BF_OPENMP_THREADS
    int bf_take_next(int* next)

cdef bint are_threads_forbidden = False


def forbid_threads():
    """Keep every engine of this process to one thread."""
    global are_threads_forbidden
    are_threads_forbidden = True


def openmp_threads():
    """Return how many threads OpenMP would use now, or 0 in a build without it."""
    return min(BF_OPENMP_THREADS, 1) if are_threads_forbidden else BF_OPENMP_THREADS


cdef class Workspace:
    """What all passes over one ensemble share: a block for each thread, and the streams."""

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
        self.arena = Arena()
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

    cdef int threads_for(self, Py_ssize_t n_blocks, Py_ssize_t work) noexcept nogil:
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


cdef class Pass:
    """One pass over `size` trajectories. A subclass says what to do with a block."""

    def __cinit__(self, Workspace workspace, *others):
        self.workspace, self.kernels = workspace, workspace.kernels
        self.record, self.n = workspace.record, workspace.n
        self.span, self.stride = workspace.span, workspace.stride

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        """Return whether all went well. If not, change nothing that a second try would read."""
        return True

    cdef int count_blocks(self, Py_ssize_t size) noexcept nogil:
        return <unsigned int>(size + self.span - 1) // <unsigned int>self.span

    cdef void seed(self, Block* block) noexcept nogil:
        self.kernels.seed(&block.stream, self.workspace.key, self.workspace.n_passes, block.index)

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
        if self.workspace.is_interrupted:
            raise_interruption(self.workspace)
        for thread in range(n_threads):
            failed = min(failed, shares[thread].failed)
        return failed

    cdef void _work_through_shares(self, int thread, int n_threads) noexcept nogil:
        """Take this thread's own blocks, which its cache may still hold, then help the others."""
        # Nothing can raise here: only calls into Python and the search for a fault do.
        cdef Block* block = self.workspace.blocks[thread]
        cdef Share* shares = self.workspace.shares
        cdef Share* share
        cdef int k, index
        block.workspace = <void*>self.workspace
        for k in range(n_threads):
            share = shares + (thread + k) % n_threads
            while not self.workspace.is_interrupted:
                index = bf_take_next(&share.next)
                if index >= share.end:
                    break
                if not self._block(index, thread, False):
                    shares[thread].failed = min(shares[thread].failed, index)
        block.workspace = NULL

    cdef int _block(self, int index, int thread, bint find_fault) except -1 nogil:
        cdef Block* block = self.workspace.blocks[thread]
        block.index, block.first = index, index * self.span
        block.count = <int>min(self.span, self.size - block.first)
        return self.work_on(block, block.first, find_fault)


cdef class Resampler(Pass):
    cdef double pick(self, Scratch memory, const Cloud* cloud) except -1 nogil:
        """List the ancestors in `memory`, and return how many trajectories have no offspring."""
        with gil:
            raise NotImplementedError


cdef int may_go_on(const Block* block) except -1 nogil:
    """Look for Ctrl-C in the midst of a block. After one, raise or, on threads, return False."""
    if block.workspace == NULL:
        check_signals()
        return True
    if block.thread == 0:  # the caller's own, which alone can run a handler
        listen(<Workspace>block.workspace)
    return not (<Workspace>block.workspace).is_interrupted


cdef void listen(Workspace workspace) noexcept with gil:
    try:
        check_signals()
    except BaseException as error:
        workspace.signal_error, workspace.is_interrupted = error, True


cdef int raise_interruption(Workspace workspace) except -1 with gil:
    error, workspace.signal_error, workspace.is_interrupted = workspace.signal_error, None, False
    raise error
