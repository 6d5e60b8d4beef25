"""Run a tape on blocks of lanes, with the kernels of the chosen instruction set."""

from libc.math cimport INFINITY, isnan
from libc.stdint cimport uint64_t, uintptr_t
from libc.string cimport memcmp, memcpy

from branchfilter._kernels.kernels cimport bf_kernels, bf_stream, bf_supported_kernels

import os

import numpy as np

from branchfilter._kernels import fusion
from branchfilter.tape.program import Bank, make_program

cdef extern from *:
    "const uint64_t bf_no_bits = 0;  /* see operations.h */"

cdef int SHARED = Bank.SHARED
cdef int ROWS = Bank.ROWS
cdef int DRAWS = Bank.DRAWS
cdef int OUTPUTS = Bank.OUTPUTS
cdef int SCRATCH = Bank.SCRATCH
cdef int N_BANKS = len(Bank)

cdef enum:
    ROOM_FOR_BANKS = 8
    CACHE_LINE = 64

if N_BANKS > ROOM_FOR_BANKS:
    raise ImportError("The runner has no room for so many banks.")

cdef const bf_kernels* active = NULL


cdef const bf_kernels* active_kernels() noexcept nogil:
    return active


def supported_instruction_sets():
    """Return the names of the instruction sets this CPU can run, the best last."""
    names = []
    while bf_supported_kernels(len(names)) != NULL:
        names.append(bf_supported_kernels(len(names)).name.decode())
    return names


def instruction_set():
    """Return the name of the instruction set in use."""
    return active.name.decode()


def use_instruction_set(name):
    """Make runners built from now on use the named instruction set."""
    global active
    supported = supported_instruction_sets()
    if name not in supported:
        raise ValueError(
            f"BRANCHFILTER_SIMD={name!r} is not an instruction set this CPU can run. "
            f"Choose one of {supported}, or unset it to get the best."
        )
    active = bf_supported_kernels(supported.index(name))


use_instruction_set(
    os.environ.get("BRANCHFILTER_SIMD", "").strip().lower() or supported_instruction_sets().pop()
)


cdef class Arena:
    """Zeroed, cache-aligned memory that lives as long as the arena."""

    def __cinit__(self):
        self.arrays = []

    cdef void* take(self, Py_ssize_t n_bytes) except NULL:
        # A spare line at each end keeps threads off each other's lines.
        raw = bytearray(n_bytes + 2 * CACHE_LINE)
        self.arrays.append(raw)
        return <void*>((<uintptr_t><char*>raw // CACHE_LINE + 1) * CACHE_LINE)

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.take(count * sizeof(double))

    cdef int* integers(self, values) except NULL:
        values = list(values)
        cdef int* copy = <int*>self.take(len(values) * sizeof(int))
        for k, value in enumerate(values):
            copy[k] = value
        return copy


cdef class CompiledCall:
    """A callback that a prelude runs without Python. Its results depend only on its operands."""

    cdef CompiledCall twin(self):
        """Return the same function with working memory of its own, for one runner."""
        raise NotImplementedError

    cdef int compute(self, const double* operands, double* results) except -1 nogil:
        """Fill in the results of one lane."""
        with gil:
            raise NotImplementedError

    def __call__(self, operands):
        """Map (operands, lanes) to (results, lanes), as any callback does."""
        cdef const double[:, ::1] lanes = np.ascontiguousarray(operands.T, dtype=float)
        cdef double[:, ::1] results = np.empty((lanes.shape[0], self.n_results))
        for lane in range(lanes.shape[0]):
            self.compute(&lanes[lane, 0], &results[lane, 0])
        return np.asarray(results).T


cdef class Runner:
    """A program with its kernels and working memory.

    Rows and outputs are `stride` lanes apart, a multiple of 16. Each of the `n_tables` sets
    of shared slots serves one time step, so that a block can take many steps in a row.
    """

    def __init__(self, program, Py_ssize_t stride, int n_threads=1, int n_tables=1):
        cdef int k, table
        self.program = program
        self.kernels = active
        self.arena = Arena()
        self.calls = []
        self.stride = stride
        self.n_shared = len(program.shared)
        self.n_slots = len(program.slots)
        self.n_outputs = program.n_outputs
        self.n_draws = len(program.draws)
        self.n_normals = sum([draw.operation == "normal" for draw in program.draws])
        self.thread_size = (self.n_draws + program.n_scratch) * stride
        self.workspace = self.arena.doubles(n_threads * self.thread_size)
        self.tables = self.arena.doubles(n_tables * self.n_slots)
        for k, value in enumerate(program.slots):
            self.tables[k] = value
        for table in range(1, n_tables):
            memcpy(self.tables + table * self.n_slots, self.tables, self.n_slots * sizeof(double))

        instructions = program.prelude + program.body
        cdef Instruction* steps = <Instruction*>self.arena.take(
            len(instructions) * sizeof(Instruction)
        )
        self.prelude = Steps(steps, len(program.prelude))
        self.body = Steps(steps + self.prelude.size, len(program.body))
        n_places = sum([len(each.operands) + len(each.results) for each in instructions])
        cdef Address* places = <Address*>self.arena.take(n_places * sizeof(Address))
        for k, instruction in enumerate(instructions):
            steps[k].places = places
            self._assemble(&steps[k], instruction, k >= self.prelude.size)
            places += steps[k].n_results + steps[k].n_operands
        self.fusion = Fusion(self)

    cdef _assemble(self, Instruction* target, instruction, bint in_body):
        cdef int k, shared = 0
        operation, operands, results = instruction
        target.n_operands = len(operands)
        target.n_results = len(results)
        for k, (bank, index) in enumerate(results + operands):
            target.places[k].bank = bank
            target.places[k].offset = index if bank == SHARED else index * self.stride
        if isinstance(operation, str):
            if find_routine(target, operation):
                return
            for k in range(target.n_operands):
                shared |= (in_body and target.places[1 + k].bank == SHARED) << k
            target.loop = self.kernels.operation(operation.encode(), shared)
            if target.loop == NULL:
                raise LookupError(f"There is no kernel for {operation!r}.")
        else:
            if isinstance(operation, CompiledCall):
                operation = (<CompiledCall>operation).twin()
                target.compiled = <void*>operation
            target.call = len(self.calls)
            self.calls.append(operation)
            if in_body:
                self.calls_python = True
            else:
                target.remembered = self.arena.doubles(target.n_results + target.n_operands)

    cdef int share(self, int table, double t, double h, const double* known) except -1 nogil:
        """Compute one table from the shared variables, which are t, h and then `known`."""
        cdef double* slots = self.tables + table * self.n_slots
        if self.n_shared:
            slots[0] = t
            slots[1] = h
            memcpy(slots + 2, known, (self.n_shared - 2) * sizeof(double))
        cdef double* banks[ROOM_FOR_BANKS]
        banks[SHARED] = slots
        if self.fusion.work[0] > self.fusion.due:
            self.fusion.review(self)
        return self._execute(self.prelude, banks, 1)

    cdef int run(self, int thread, int table, const double* rows, double* outputs, int count,
                 bf_stream* stream) except -1 nogil:
        """Compute the outputs on `count` lanes. With no stream, the caller has filled `draws`."""
        cdef double* banks[ROOM_FOR_BANKS]
        cdef int k
        banks[SHARED] = self.tables + table * self.n_slots
        banks[ROWS] = <double*>rows
        banks[DRAWS] = self.draws(thread)
        banks[OUTPUTS] = outputs
        banks[SCRATCH] = banks[DRAWS] + self.n_draws * self.stride
        for k in range(0 if stream == NULL else self.n_draws):
            if k < self.n_normals:
                self.kernels.normal(stream, count, banks[DRAWS] + k * self.stride)
            else:
                self.kernels.uniform(stream, count, banks[DRAWS] + k * self.stride)
        if thread == 0 and self.fusion.stage < ON:
            self.fusion.work[0] = self.fusion.work[0] + count
            if self.fusion.stage == ON_TRIAL and count >= FUSED_LANES:
                return self.fusion.try_out(self, banks, count)
        if self.fusion.stage == ON:
            return self.fusion.run(self, banks, count)
        return self._execute(self.body, banks, count)

    cdef double* draws(self, int thread) noexcept nogil:
        return self.workspace + thread * self.thread_size

    cdef int _execute(self, Steps steps, double** banks, int count) except -1 nogil:
        cdef Instruction* step
        cdef int k
        for k in range(steps.size):
            step = steps.first + k
            if step.loop != NULL:
                step.loop(count, locate(banks, step.places[0]), locate(banks, step.places[1]),
                          locate(banks, step.places[2]) if step.n_operands > 1 else NULL,
                          locate(banks, step.places[3]) if step.n_operands > 2 else NULL)
            elif step.routine != NULL:
                step.routine(step, banks, count)
            elif step.remembered != NULL:
                self._call_remembering(step, banks)
            else:
                self._call(step, banks, count)
        return 0

    cdef int _call_remembering(self, Instruction* call, double** banks) except -1 nogil:
        """Skip a call whose operands are those of last time: callbacks are pure."""
        cdef int k, size = call.n_results + call.n_operands
        cdef bint same = call.has_remembered
        for k in range(call.n_results, size):
            if memcmp(call.remembered + k, locate(banks, call.places[k]), sizeof(double)):
                same = False
        if not same:
            call.has_remembered = False
            for k in range(call.n_results, size):
                call.remembered[k] = locate(banks, call.places[k])[0]
            if call.compiled != NULL:
                (<CompiledCall>call.compiled).compute(call.remembered + call.n_results,
                                                      call.remembered)
            else:
                self._call(call, banks, 1)
                for k in range(call.n_results):
                    call.remembered[k] = locate(banks, call.places[k])[0]
            call.has_remembered = True
        for k in range(call.n_results):
            locate(banks, call.places[k])[0] = call.remembered[k]
        return 0

    cdef int _call(self, Instruction* call, double** banks, int count) except -1 with gil:
        cdef Address place
        cdef int k, lane
        array = np.empty((call.n_operands, count))
        cdef double[:, ::1] operands = array
        for k in range(call.n_operands):
            place = call.places[call.n_results + k]
            for lane in range(count):
                operands[k, lane] = locate(banks, place)[0 if place.bank == SHARED else lane]
        cdef const double[:, ::1] results = np.ascontiguousarray(
            self.calls[call.call](array), dtype=float
        ).reshape(call.n_results, count)
        for k in range(call.n_results):
            memcpy(locate(banks, call.places[k]), &results[k, 0], count * sizeof(double))
        return 0

    cdef dict leaf_values(self, int thread, int table, const double* rows, int lane):
        """Return what one lane saw in the last run, to find out why it failed."""
        cdef const double* slots = self.tables + table * self.n_slots
        cdef const double* draws = self.draws(thread)
        cdef int k
        values = {}
        for k, leaf in enumerate(self.program.shared):
            values[leaf] = slots[k]
        for k, leaf in enumerate(self.program.rows):
            values[leaf] = rows[k * self.stride + lane]
        for k, leaf in enumerate(self.program.draws):
            values[leaf] = draws[k * self.stride + lane]
        return values


cdef inline double* locate(double** banks, Address place) noexcept nogil:
    return banks[place.bank] + place.offset


include "routines.pxi"
include "fusion.pxi"


cdef class Function:
    """A program without draws, to be called from Python on any number of lanes."""

    cdef Runner runner
    cdef double* rows
    cdef double* outputs

    def __init__(self, program, Py_ssize_t stride=512):
        if program.draws:
            raise ValueError("Every leaf needs a value.")
        self.runner = Runner(program, stride)
        self.rows = self.runner.arena.doubles(len(program.rows) * stride)
        self.outputs = self.runner.arena.doubles(program.n_outputs * stride)

    def __call__(self, rows, shared=()):
        """Return the outputs, (E, N), for the program's rows, (L, N), and shared variables."""
        cdef const double[:, ::1] given = np.ascontiguousarray(rows, dtype=float)
        cdef const double[::1] common = np.array([*shared, 0, 0, 0], dtype=float)
        cdef Py_ssize_t first = 0, k, count, stride = self.runner.stride
        if given.shape[0] != len(self.runner.program.rows) or len(shared) != self.runner.n_shared:
            raise ValueError("Every leaf needs a value.")
        result = np.empty((self.runner.n_outputs, given.shape[1]))
        cdef double[:, ::1] out = result
        self.runner.share(0, common[0], common[1], &common[2])
        while first < given.shape[1]:
            count = min(stride, given.shape[1] - first)
            for k in range(given.shape[0]):
                memcpy(self.rows + k * stride, &given[k, first], count * sizeof(double))
            self.runner.run(0, 0, self.rows, self.outputs, count, NULL)
            for k in range(self.runner.n_outputs):
                memcpy(&out[k, first], self.outputs + k * stride, count * sizeof(double))
            first += count
        return result


def evaluate(expressions, leaves, values):
    """Return expressions, (E, N), at N values of their leaves, given as (L, N)."""
    stride = min(4096, 16 * (np.shape(values)[1] // 16 + 1))
    return Function(make_program(expressions, (), leaves), stride)(values)


def draw(kind, int count, key, uint64_t sweep=0, uint64_t block=0):
    """Return a stream's first state, (4, 8), and its first `count` draws of one kind."""
    cdef uint64_t[2] words = key
    cdef bf_stream stream
    active.seed(&stream, words, sweep, block)
    state = np.array(stream.word, dtype=np.uint64)
    result = np.empty(count + 16)
    cdef double[::1] out = result
    if kind == "bits":
        active.bits(&stream, count, <uint64_t*>&out[0])
        result = result.view(np.uint64)
    elif kind == "uniform":
        active.uniform(&stream, count, &out[0])
    elif kind == "exponential":
        active.exponential(&stream, count, &out[0])
    else:
        active.normal(&stream, count, &out[0])
    return state, result[:count]


def sobol_normals(const unsigned int[::1] directions, Py_ssize_t first, int count):
    """Return the normal quantiles of Sobol points, from 32 direction numbers and then a shift."""
    cdef double[::1] out = np.empty(count)
    active.sobol_normal(&directions[0], first, count, &out[0])
    return np.asarray(out)
