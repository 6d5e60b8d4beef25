# Operations that need more than their operands: a table, or the address of a SciPy function.

from cpython.pycapsule cimport PyCapsule_GetPointer

from branchfilter.tape import borrowed
from branchfilter.tape.lookups import LongSum, Lookup, Search

ctypedef double (*of_one)(double, int) noexcept nogil
ctypedef double (*of_two)(double, double, int) noexcept nogil
ctypedef double (*of_three)(double, double, double, int) noexcept nogil

cdef enum:
    SEARCHES_AT_ONCE = 32


cdef bint find_routine(Instruction* step, operation) except -1:
    """Set up the step, if its operation is one of these. The program keeps a table alive."""
    cdef const double[::1] table
    if isinstance(operation, Lookup):
        table = operation.table
        step.table_size = table.shape[0]
        step.table = &table[0] if step.table_size else NULL
        step.routine = take_entries
        if isinstance(operation, LongSum):
            step.routine = sum_products
        elif isinstance(operation, Search):
            step.density = operation.density()
            step.routine = search_uneven
            if step.density:
                step.routine = search_even
    elif operation in borrowed.BORROWED:
        step.function = PyCapsule_GetPointer(borrowed.capsule(operation),
                                             borrowed.signature(operation).encode())
        step.routine = call_borrowed
    return step.routine != NULL


cdef inline Py_ssize_t held(double position, double last) noexcept nogil:
    position = position if position > 0 else 0  # NaN too
    return <Py_ssize_t>(position if position < last else last)


cdef void take_entries(const Instruction* step, double** banks, int count) noexcept nogil:
    cdef double* out = locate(banks, step.places[0])
    cdef const double* position = locate(banks, step.places[1])
    cdef const double* table = step.table
    cdef double last = step.table_size - 1
    cdef int lane
    for lane in range(count):
        out[lane] = table[held(position[lane], last)]


cdef void search_even(const Instruction* step, double** banks, int count) noexcept nogil:
    cdef double* out = locate(banks, step.places[0])
    cdef const double* x = locate(banks, step.places[1])
    cdef const double* table = step.table
    cdef double first = table[0], density = step.density, last = step.table_size - 1
    cdef Py_ssize_t nearest
    cdef int lane
    for lane in range(count):
        # Only the nearest entry is in doubt, and comparing with it makes the count exact.
        nearest = held((x[lane] - first) * density + 0.5, last)
        out[lane] = nearest + (table[nearest] <= x[lane])


cdef void search_uneven(const Instruction* step, double** banks, int count) noexcept nogil:
    """Bisect for several lanes in turn and without branches, so that their loads overlap."""
    cdef double* out = locate(banks, step.places[0])
    cdef const double* x = locate(banks, step.places[1])
    cdef const double* table = step.table
    cdef Py_ssize_t low[SEARCHES_AT_ONCE]
    cdef Py_ssize_t span, half
    cdef int lane, width
    while count > 0:
        width = min(count, <int>SEARCHES_AT_ONCE)
        for lane in range(width):
            low[lane] = 0
        span = step.table_size
        while span > 1:
            half = span // 2
            for lane in range(width):
                low[lane] += half * (table[low[lane] + half] <= x[lane])
            span -= half
        for lane in range(width):
            out[lane] = low[lane] + (table[low[lane]] <= x[lane])
        x += width
        out += width
        count -= width


cdef struct Term:  # of a long sum: a factor times a row, if one of the two is shared
    const double* factor
    const double* row
    int n_shared


cdef inline Term term_of(const Instruction* step, double** banks, Py_ssize_t k) noexcept nogil:
    cdef const Address* place = step.places + 1 + k
    if k < step.table_size:
        return Term(step.table + k, locate(banks, place[0]), 1 + (place.bank == SHARED))
    place += k - step.table_size
    cdef int swaps = place[1].bank == SHARED
    return Term(locate(banks, place[swaps]), locate(banks, place[1 - swaps]),
                swaps + (place.bank == SHARED))


cdef void sum_products(const Instruction* step, double** banks, int count) noexcept nogil:
    """Add four like terms in a pass, which spares most loads and stores of the sum."""
    cdef double* out = locate(banks, step.places[0])
    cdef Py_ssize_t k = 0, n_terms = (step.n_operands + step.table_size) // 2
    cdef Term[4] terms
    cdef double total = -0.0
    cdef int lane, alike
    if count == 1:
        for k in range(n_terms):
            terms[0] = term_of(step, banks, k)
            total += terms[0].factor[0] * terms[0].row[0]
        out[0] = total
        return
    for lane in range(count):
        out[lane] = total
    while k < n_terms:
        alike = 0
        while alike < min(4, n_terms - k):
            terms[alike] = term_of(step, banks, k + alike)
            if terms[alike].n_shared != terms[0].n_shared:
                break
            alike += 1
        if alike == 4 and terms[0].n_shared < 2:
            add_four_terms(out, terms[0], terms[1], terms[2], terms[3], count)
            k += 4
        else:
            add_term(out, terms[0], count)
            k += 1


cdef inline void add_term(double* out, Term term, int count) noexcept nogil:
    cdef double factor = term.factor[0], product = factor * term.row[0]
    cdef int lane
    if term.n_shared == 0:
        for lane in range(count):
            out[lane] += term.factor[lane] * term.row[lane]
    elif term.n_shared == 1:
        for lane in range(count):
            out[lane] += factor * term.row[lane]
    else:
        for lane in range(count):
            out[lane] += product


cdef inline void add_four_terms(double* out, Term a, Term b, Term c, Term d,
                                int count) noexcept nogil:
    cdef double p = a.factor[0], q = b.factor[0], r = c.factor[0], s = d.factor[0]
    cdef int k
    if a.n_shared:
        for k in range(count):
            out[k] = out[k] + p * a.row[k] + q * b.row[k] + r * c.row[k] + s * d.row[k]
    else:
        for k in range(count):
            out[k] = (out[k] + a.factor[k] * a.row[k] + b.factor[k] * b.row[k]
                      + c.factor[k] * c.row[k] + d.factor[k] * d.row[k])


cdef void call_borrowed(const Instruction* step, double** banks, int count) noexcept nogil:
    cdef double* out = locate(banks, step.places[0])
    cdef double given[3]
    cdef Address place
    cdef int k, lane
    for lane in range(count):
        for k in range(step.n_operands):
            place = step.places[1 + k]
            given[k] = locate(banks, place)[0 if place.bank == SHARED else lane]
        if step.n_operands == 1:
            out[lane] = (<of_one>step.function)(given[0], 0)
        elif step.n_operands == 2:
            out[lane] = (<of_two>step.function)(given[0], given[1], 0)
        else:
            out[lane] = (<of_three>step.function)(given[0], given[1], given[2], 0)
