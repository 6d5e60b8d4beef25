# Exact readings. Without noise to hide it, rounding must be told from spread and from disagreement.

#: A difference that is this small beside its terms is what rounding has left of zero.
cdef double CANCELLED = 1e-12
#: The least spread of a reading, beside the spread of its terms and beside their means.
cdef double LEAST_SPREAD = 1e-10
cdef double RESOLUTION = 16 * DBL_EPSILON
#: The same beside process noise, whose factor is the square root of a rounded covariance.
cdef double LEAST_NOISE = 2e-6
#: How closely a reading must match a known value: after exact steps, and after integrated ones.
cdef double EXACT_AGREEMENT = 1e-9
cdef double INTEGRATED_AGREEMENT = 1e-5


@cython.final
cdef class ExactReadings:
    """Judges the readings of a sensor, in place on its parts of a history; see `HistoryLayout`."""

    cdef Field sensor
    cdef int n, m
    cdef double agreement
    cdef double* largest
    cdef double* noisiest

    @staticmethod
    cdef ExactReadings over(double* history, Field sensor, bint has_exact_steps):
        cdef ExactReadings self = ExactReadings()
        self.sensor, self.n, self.m = sensor, sensor.n, sensor.n_values
        self.agreement = EXACT_AGREEMENT if has_exact_steps else INTEGRATED_AGREEMENT
        parts = HistoryLayout.of(self.n, self.m)
        self.largest = history + <int>parts.largest.start
        self.noisiest = history + <int>parts.noisiest.start
        return self

    cdef void note_prediction(self, const double* mean, Flow flow) noexcept nogil:
        """Take in an interval that the flow has crossed from this mean."""
        cdef int i, d = flow.d
        for i in range(self.n):
            self.largest[i] = max(self.largest[i], fabs(mean[i]), fabs(flow.state[i]))
            self.noisiest[i] = max(self.noisiest[i], largest_entry(flow.noise_factor + i * d, d))

    cdef void note_correction(self, const double* gain, int stride,
                              const double* innovation) noexcept nogil:
        cdef int i
        for i in range(self.n):
            self.largest[i] = max(self.largest[i],
                                  size_of_terms(gain + i * stride, innovation, self.m))

    cdef int is_known(self, int i, double z, const double* mean, const double* joint, int width,
                      const double* innovation) except -1 nogil:
        """Return whether the state and the earlier components fix component i, and check it."""
        cdef int k, n = self.n, m = self.m
        cdef const double* own = joint + i * width
        cdef double signal = self.sensor.values[i]
        cdef const double* slopes = i * n + (
            self.sensor.extras + m * m if self.sensor.is_cubature else self.sensor.slopes
        )
        cdef double spread
        cdef double least = RESOLUTION * (fabs(signal) + size_of_terms(slopes, mean, n))
        if own[i] > least:  # noise of its own
            return False
        for k in range(n):
            spread = largest_entry(joint + (m + k) * width + m, n)
            least += fabs(slopes[k]) * max(LEAST_SPREAD * spread,
                                           LEAST_NOISE * min(spread, self.noisiest[k]))
        if largest_entry(own + m, n) > least:
            return False
        cdef double miss = innovation[i] - inner_product(own, innovation, i)
        cdef double terms = (fabs(signal) + size_of_terms(slopes, self.largest, n)
                             + size_of_terms(own, innovation, i))
        if self.sensor.is_angle[i]:
            miss = wrapped(miss)
        if fabs(miss) > terms * self.agreement:
            with gil:
                raise ContradictionError(i, z - miss)
        return True


cdef void multiply_cleanly(double* out, int out_stride, const double* a, const double* b, int rows,
                           int n) noexcept nogil:
    """Set out = a b for a lower triangle b, with zero where the terms cancel."""
    cdef int i, j, k
    cdef double total, size
    for i in range(rows):
        for j in range(n):
            total = size = 0
            for k in range(j, n):
                total += a[i * n + k] * b[k * n + j]
                size += fabs(a[i * n + k] * b[k * n + j])
            out[i * out_stride + j] = 0 if fabs(total) < CANCELLED * size else total


cdef inline double largest_entry(const double* values, int size) noexcept nogil:
    cdef double found = 0
    cdef int k
    for k in range(size):
        found = max(found, fabs(values[k]))
    return found


cdef inline double size_of_terms(const double* a, const double* b, int size) noexcept nogil:
    """Return the size against which the rounding of an inner product is judged."""
    cdef double total = 0
    cdef int k
    for k in range(size):
        total += fabs(a[k] * b[k])
    return total
