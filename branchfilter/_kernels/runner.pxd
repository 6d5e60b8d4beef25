from branchfilter._kernels.kernels cimport bf_kernels, bf_operation, bf_stream


cdef struct Address:
    int bank
    Py_ssize_t offset


cdef struct Instruction

ctypedef void (*Routine)(const Instruction*, double** banks, int count) noexcept nogil


cdef struct Instruction:
    bf_operation loop       # NULL for a routine, or a call into Python
    Routine routine
    const double* table     # of a lookup
    Py_ssize_t table_size
    double density          # of an even table's entries
    void* function          # borrowed from SciPy
    int call                # index into Runner.calls
    int n_operands
    int n_results
    Address* places         # the results, then the operands
    double* remembered      # a prelude call's last results and operands
    bint has_remembered
    void* compiled          # a prelude call's `CompiledCall`, if it is one


cdef const bf_kernels* active_kernels() noexcept nogil


cdef class Runner


cdef class Arena:
    cdef list arrays
    cdef void* take(self, Py_ssize_t n_bytes) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL
    cdef int* integers(self, values) except NULL


cdef class CompiledCall:
    cdef int n_results
    cdef CompiledCall twin(self)
    cdef int compute(self, const double* operands, double* results) except -1 nogil


cdef struct Steps:
    Instruction* first
    int size


cdef class Fusion:
    cdef Arena arena
    cdef object request, code
    cdef Steps steps
    cdef int stage
    cdef double* work
    cdef double due
    cdef double* fused_outputs

    cdef int review(self, Runner runner) except -1 with gil
    cdef _adopt(self, Runner runner, code)
    cdef int run(self, Runner runner, double** banks, int count) except -1 nogil
    cdef int try_out(self, Runner runner, double** banks, int count) except -1 nogil


cdef class Runner:
    cdef readonly object program
    cdef readonly bint calls_python
    cdef const bf_kernels* kernels
    cdef Arena arena
    cdef list calls
    cdef Steps prelude, body
    cdef Fusion fusion
    cdef int n_shared, n_slots, n_normals, n_draws, n_outputs
    cdef Py_ssize_t stride, thread_size
    cdef double* tables
    cdef double* workspace

    cdef _assemble(self, Instruction* target, instruction, bint in_body)
    cdef int share(self, int table, double t, double h, const double* known) except -1 nogil
    cdef int run(self, int thread, int table, const double* rows, double* outputs, int count,
                 bf_stream* stream) except -1 nogil
    cdef double* draws(self, int thread) noexcept nogil
    cdef int _execute(self, Steps steps, double** banks, int count) except -1 nogil
    cdef int _call_remembering(self, Instruction* call, double** banks) except -1 nogil
    cdef int _call(self, Instruction* call, double** banks, int count) except -1 with gil
    cdef dict leaf_values(self, int thread, int table, const double* rows, int lane)
