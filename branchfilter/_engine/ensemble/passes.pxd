cimport cython
from libc.stdint cimport uint64_t

from branchfilter._engine.ensemble.block cimport Block
from branchfilter._engine.ensemble.storage cimport Cloud, Record, Scratch
from branchfilter._kernels.kernels cimport bf_kernels
from branchfilter._kernels.runner cimport Arena, Runner

cdef enum:
    PASSES_AT_START = 1           # an ensemble's count until it has taken in a row
    PASSES_BEFORE_START = -2      # so that the first draws have streams apart
    WORK_BETWEEN_SIGNALS = 1 << 22  # in trajectory steps, or jumps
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
    cdef const bf_kernels* kernels
    cdef Arena arena
    cdef Block** blocks
    cdef const double* zeros
    cdef double* ones
    cdef Share* shares
    cdef object signal_error  # what a signal's handler raised; it waits here for the threads
    cdef volatile bint is_interrupted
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

    cdef Runner runner(self, program, bint moves=*, int n_tables=*)
    cdef make_room_for_moments(self)
    cdef int threads_for(self, Py_ssize_t n_blocks, Py_ssize_t work) noexcept nogil
    cdef Block* spare_block(self) noexcept nogil
    cdef Block* side_block(self, int count) noexcept nogil
    cdef double draw_uniform(self) noexcept nogil


cdef class Pass:
    cdef Workspace workspace
    cdef const bf_kernels* kernels
    cdef Record record
    cdef int n
    cdef Py_ssize_t span, stride, size

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil
    cdef int count_blocks(self, Py_ssize_t size) noexcept nogil
    cdef void seed(self, Block* block) noexcept nogil
    cdef int run(self, Py_ssize_t work, Py_ssize_t size, bint calls_python,
                 bint must_succeed) except -1 nogil
    cdef int run_aside(self, Py_ssize_t work, Py_ssize_t size) except -1 nogil
    cdef void _work_through_shares(self, int thread, int n_threads) noexcept nogil
    cdef int _block(self, int index, int thread, bint find_fault) except -1 nogil


cdef class Resampler(Pass):
    cdef double pick(self, Scratch memory, const Cloud* cloud) except -1 nogil


cdef int may_go_on(const Block* block) except -1 nogil
