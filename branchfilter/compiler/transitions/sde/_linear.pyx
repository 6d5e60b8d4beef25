"""The exact step of dx = (A x + b) dt + noise of covariance Q dt.

A power series crosses a short step, and that step is doubled. Sums of products are as accurate
in one set of units as in another, which a matrix exponential that goes by norms is not. What is
kept from earlier steps saves time, and never changes a bit of a result.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.limits cimport INT_MAX, INT_MIN
from libc.math cimport NAN, fabs, frexp, isfinite, ldexp
from libc.string cimport memcmp, memcpy, memset

from branchfilter._engine.common cimport cholesky, inner_product
from branchfilter._kernels.runner cimport Arena, CompiledCall

include "../../../_engine/products.pxi"

cdef enum:
    # The most terms of a series: enough for a short step, and two more for each link of a chain.
    TERMS = 17
    LONGEST_CHAIN = 12
    MOST_TERMS = TERMS + 2 * LONGEST_CHAIN


@cython.final
cdef class LinearEquation:
    """Steps `size` components, whose rates depend on the first n. It serves one caller at a time.

    After a `step`, they are `flow` x + `push` + `factor` times standard normals.
    """

    def __init__(self, int size, int n):
        self.size, self.n = size, n
        self.most_terms = TERMS + 2 * min(size, <int>LONGEST_CHAIN)
        self.arena = Arena()
        self.push = self.arena.doubles(size + 5 * size * size)
        self.slopes = self.push + size
        self.covariance = self.slopes + size * size
        self.work = self.covariance + size * size  # three matrices
        self.is_finite, self.short_up_to, self.long_from = True, INT_MIN, INT_MAX

    cdef int step(self, double h, const double* slopes, const double* covariance,
                  const double* offsets) except -1 nogil:
        """Find the step for A, (size, n), Q and b. Return whether there is a finite one."""
        cdef int i, size = self.size
        cdef bint is_forced = False
        self._take(slopes, covariance)
        if not (self.is_finite and isfinite(h)):
            return False
        for i in range(size):
            is_forced |= offsets[i] != 0
        cdef Step* step = self._found(h, is_forced)
        self.flow, self.factor = step.matrices, step.matrices + size * size
        cdef const double* integral = step.matrices + 2 * size * size
        for i in range(size):
            self.push[i] = inner_product(integral + i * size, offsets, size) if is_forced else 0
        return step.is_finite

    cdef void _take(self, const double* slopes, const double* covariance) noexcept nogil:
        """Note A and Q, and forget what was worked out for others."""
        cdef int k, n_slopes = self.size * self.n, area = self.size * self.size
        cdef bint has_new_slopes = memcmp(self.slopes, slopes, n_slopes * sizeof(double)) != 0
        if not (has_new_slopes or memcmp(self.covariance, covariance, area * sizeof(double))):
            return
        memcpy(self.slopes, slopes, n_slopes * sizeof(double))
        memcpy(self.covariance, covariance, area * sizeof(double))
        self.is_finite = are_finite(slopes, n_slopes) and are_finite(covariance, area)
        self.n_steps = self.next_step = 0
        for k in range(KEPT_SERIES):
            self.noises[k].n_terms = 0
            if has_new_slopes:
                self.flows[k].n_terms = 0
        if has_new_slopes:
            self.short_up_to, self.long_from = INT_MIN, INT_MAX

    cdef Step* _found(self, double h, bint is_forced) except NULL nogil:
        """Return a recent step of this length, or work one out in the place of the oldest."""
        cdef int k
        for k in range(self.n_steps):
            if self.steps[k].h == h and self.steps[k].is_forced == is_forced:
                return &self.steps[k]
        cdef Step* step = &self.steps[self.next_step]
        if step.matrices == NULL:
            with gil:
                step.matrices = self.arena.doubles(3 * self.size * self.size)
        step.h, step.is_forced = NAN, is_forced  # it matches no step until it is whole
        self._discretise(step, h)
        step.h = h
        self.n_steps = max(self.n_steps, self.next_step + 1)
        self.next_step = (self.next_step + 1) % KEPT_STEPS
        return step

    cdef int _discretise(self, Step* step, double length) except -1 nogil:
        cdef int k, octave, size = self.size, area = size * size
        cdef double* flow = step.matrices
        cdef double* added = step.matrices + area
        cdef double* integral = step.matrices + 2 * area
        cdef double* product = self.work
        cdef double fraction = frexp(length, &octave)
        cdef int short_octave = self._short_octave(octave)
        cdef double h = ldexp(fraction, short_octave)
        self._sum(flow, False, False, h, short_octave)
        self._sum(added, True, True, h, short_octave)
        if step.is_forced:
            self._sum(integral, False, True, h, short_octave)
        for _ in range(octave - short_octave):
            sandwich(product, flow, added, self.work + area, size)
            for k in range(area):
                added[k] += product[k]
            if step.is_forced:
                multiply(product, size, flow, integral, size, size, size, size)
                for k in range(area):
                    integral[k] += product[k]
            multiply(product, size, flow, flow, size, size, size, size)
            memcpy(flow, product, area * sizeof(double))
        step.is_finite = are_finite(step.matrices, (2 + step.is_forced) * area)
        memcpy(product, added, area * sizeof(double))
        cholesky(added, product, size)
        return 0

    cdef int _short_octave(self, int octave) noexcept nogil:
        """Return the highest octave, up to this one, whose steps are short."""
        while octave > self.short_up_to:
            if octave < self.long_from and self._is_short(octave):
                self.short_up_to = octave
            else:
                self.long_from = min(self.long_from, octave)
                octave = self.long_from - 1
        return octave

    cdef bint _is_short(self, int octave) noexcept nogil:
        """Return whether, in the best units, the norm of 2 ** octave A is below a half.

        That norm is the spectral radius of the absolute values. A matrix B without negative
        entries has one below 1 just if eliminating in 1 - B meets only positive pivots.
        """
        cdef int i, j, k, n = self.n
        cdef double* b = self.work
        cdef double pivot, ratio, scale = ldexp(2, octave)
        for k in range(n * n):
            b[k] = scale * fabs(self.slopes[k])
        for j in range(n):
            pivot = 1 - b[j * n + j]
            if not pivot > 0:
                return False
            for i in range(j + 1, n):
                if b[i * n + j] != 0:
                    ratio = b[i * n + j] / pivot
                    for k in range(j + 1, n):
                        b[i * n + k] += ratio * b[j * n + k]
        return True

    cdef int _sum(self, double* out, bint of_noise, bint integrates, double h,
                  int octave) except -1 nogil:
        """Find exp(A h) or exp(A h) Q exp(A h)ᵀ, or its integral, for a short step."""
        cdef int k, count, area = self.size * self.size
        cdef int below = <unsigned int>-octave % OCTAVES, top = octave + below
        cdef int place = <unsigned int>(top // OCTAVES) % KEPT_SERIES
        cdef Series* series = &self.noises[place] if of_noise else &self.flows[place]
        cdef double weights[MOST_TERMS]
        cdef double power = 1, fraction = ldexp(h, -top)
        if series.terms == NULL:
            with gil:
                series.terms = self.arena.doubles(<Py_ssize_t>self.most_terms * area)
        if series.n_terms == 0 or series.octave != top:
            series.n_terms, series.octave = 0, top
            memset(series.needed, 0, sizeof(series.needed))
        if not series.needed[below]:
            series.needed[below] = self._count_terms(series, of_noise, below)
        count = series.needed[below]
        for k in range(count):
            weights[count - 1 - k] = power * (h / (k + 1)) if integrates else power
            power *= fraction
        multiply(out, area, weights, self._term(series, count - 1), area, 1, count, area)
        return 0

    cdef int _count_terms(self, Series* series, bint of_noise, int below) noexcept nogil:
        """Return how many terms change some entry, in steps so many octaves below the series'."""
        cdef int j, k, area = self.size * self.size
        cdef double* scaled = self.work + area
        cdef double* totals = self.work + 2 * area
        cdef const double* term
        cdef double weight = 1, ratio = ldexp(1, -below), length = ldexp(1, series.octave)
        cdef bint matters
        for j in range(self.size * self.n):
            scaled[j] = length * self.slopes[j]
        memset(totals, 0, area * sizeof(double))
        for k in range(self.most_terms):
            if k == series.n_terms:
                self._add_term(series, of_noise, scaled)
            term, matters = self._term(series, k), k == 0
            for j in range(area):
                if not weight * fabs(term[j]) < DBL_EPSILON / 4 * totals[j] and term[j] != 0:
                    matters = True
                    break
            if not matters:
                return k
            for j in range(area):
                totals[j] += weight * fabs(term[j])
            weight *= ratio
        return self.most_terms

    cdef void _add_term(self, Series* series, bint of_noise, const double* scaled) noexcept nogil:
        """Add term k: the last one T becomes A h T / k, plus the transpose of that for noise."""
        cdef int i, j, k = series.n_terms, size = self.size
        cdef double* term = self._term(series, k)
        cdef double share = 1.0 / max(k, 1)
        series.n_terms += 1
        if k == 0:
            for i in range(size):
                for j in range(size):
                    term[i * size + j] = self.covariance[i * size + j] if of_noise else i == j
            return
        multiply(term, size, scaled, self._term(series, k - 1), size, size, self.n, size)
        if of_noise:
            for i in range(size):
                for j in range(i + 1):
                    term[i * size + j] = term[j * size + i] = (
                        share * (term[i * size + j] + term[j * size + i])
                    )
        else:
            for i in range(size * size):
                term[i] *= share

    cdef inline double* _term(self, const Series* series, int k) noexcept nogil:
        return series.terms + <Py_ssize_t>(self.most_terms - 1 - k) * self.size * self.size


@cython.final
cdef class StepCall(CompiledCall):
    """A tape's way to a `LinearEquation`.

    `constants` are A, Q and b, end to end. The operands are h, then the entries of those that
    `variables` lists. `results` lists entries of the flow, the factor and the push, end to end.
    """

    cdef tuple arguments
    cdef LinearEquation equation
    cdef int n_variables
    cdef double* given
    cdef int* variables
    cdef int* results

    def __init__(self, int size, int n, constants, variables, results):
        cdef const double[::1] entries = constants
        self.arguments = size, n, constants, variables, results
        self.equation = LinearEquation(size, n)
        cdef Arena arena = self.equation.arena
        self.given = arena.doubles(entries.shape[0])
        memcpy(self.given, &entries[0], entries.shape[0] * sizeof(double))
        self.n_variables, self.variables = len(variables), arena.integers(variables)
        self.n_results, self.results = len(results), arena.integers(results)

    cdef CompiledCall twin(self):
        return StepCall(*self.arguments)

    cdef int compute(self, const double* operands, double* results) except -1 nogil:
        cdef int k, place, size = self.equation.size, area = size * size
        cdef const double* covariance = self.given + size * self.equation.n
        for k in range(self.n_variables):
            self.given[self.variables[k]] = operands[1 + k]
        cdef bint is_finite = self.equation.step(operands[0], self.given, covariance,
                                                 covariance + area)
        for k in range(self.n_results):
            place = self.results[k]
            if not is_finite:
                results[k] = NAN
            elif place < area:
                results[k] = self.equation.flow[place]
            elif place < 2 * area:
                results[k] = self.equation.factor[place - area]
            else:
                results[k] = self.equation.push[place - 2 * area]
        return 0
