# A model function made linear about a normal distribution: by derivatives, or by cubature.

@cython.final
cdef class Field:
    """Runs a `tapes.FieldTape`, and leaves `values`, `extras` and `slopes` for the caller."""

    cdef Runner runner
    cdef int n, n_values, n_extras, n_places, lanes, steps_at, covariance_at
    cdef bint is_cubature, needs_covariance, needs_steps
    cdef int* places
    cdef int* is_angle
    cdef double* rows
    cdef double* outputs
    cdef double* constants
    cdef double* values
    cdef double* extras
    cdef double* slopes
    cdef double* points  # cubature: the values at the 2 n points, a row for each value

    def __init__(self, tape, int n):
        cdef int k
        self.n, self.n_values, self.n_extras = n, tape.n_values, tape.n_extras
        self.is_cubature, self.needs_covariance = tape.is_cubature, tape.needs_covariance
        self.needs_steps = tape.needs_steps
        rows = FieldRows.of(n)
        self.steps_at, self.covariance_at = rows.difference_steps.start, rows.covariance.start
        self.lanes = 2 * n if tape.is_cubature else 1
        self.runner = Runner(tape.program, 16 * (self.lanes // 16 + 1))
        cdef Arena arena = self.runner.arena
        self.rows = arena.doubles(len(tape.program.rows) * self.runner.stride)
        self.outputs = arena.doubles(self.runner.n_outputs * self.runner.stride)
        self.values = arena.doubles(self.n_values * (n + 1) + self.n_extras)
        self.extras = self.values + self.n_values
        self.slopes = self.extras + self.n_extras
        self.constants = arena.doubles(len(tape.constants))
        for k, value in enumerate(tape.constants):
            self.values[k] = self.constants[k] = value
        self.points = arena.doubles(self.n_values * self.lanes)
        self.n_places = len(tape.places)
        self.places = arena.integers(tape.places)
        self.is_angle = <int*>arena.take(self.n_values * sizeof(int))
        for k in tape.angles:
            self.is_angle[k] = True

    cdef int at_mean(self, double t, double h, const double* known, const double* mean,
                     const double* covariance) except -1 nogil:
        """Use derivatives. Return whether all is finite."""
        cdef Py_ssize_t stride = self.runner.stride
        cdef int i, n = self.n
        for i in range(n):
            self.rows[i * stride] = mean[i]
        for i in range(n if self.needs_steps else 0):
            self.rows[(self.steps_at + i) * stride] = difference_step(
                mean[i], covariance[i * n + i], self.needs_covariance
            )
        for i in range(n * n if self.needs_covariance else 0):
            self.rows[(self.covariance_at + i) * stride] = covariance[i]
        if not self._run(t, h, known):
            return False
        for i in range(self.n_places):
            self.values[self.places[i]] = self.outputs[i * stride]
        return True

    cdef int at_points(self, double t, double h, const double* known, const double* mean,
                       const double* factor) except -1 nogil:
        """Average over the points mean ± √n factor[:, j]. Return whether all is finite.

        `slopes` are then per column of the factor, and `points` hold deviations from `values`.
        """
        cdef Py_ssize_t stride = self.runner.stride
        cdef double reach = sqrt(self.n), origin, offset
        cdef double* points
        cdef int i, j, n = self.n
        for i in range(n):
            for j in range(n):
                self.rows[i * stride + j] = mean[i] + reach * factor[i * n + j]
                self.rows[i * stride + n + j] = mean[i] - reach * factor[i * n + j]
        if not self._run(t, h, known):
            return False
        for i in range(self.n_places):
            origin, offset = self.outputs[i * stride], 0
            points = self.outputs + i * stride
            for j in range(2 * n):
                points[j] -= origin
                if self.places[i] < self.n_values and self.is_angle[self.places[i]]:
                    points[j] = wrapped(points[j])
                offset += points[j] / (2 * n)
            self.values[self.places[i]] = origin + offset
            if self.places[i] < self.n_values:
                for j in range(2 * n):
                    self.points[self.places[i] * 2 * n + j] = points[j] - offset
        for i in range(self.n_values):
            for j in range(n):
                points = self.points + i * 2 * n
                self.slopes[i * n + j] = (points[j] - points[n + j]) / (2 * reach)
        return True

    cdef inline double missed_covariance(self, int i, int j) noexcept nogil:
        """Return what a straight line misses at the cubature points. It counts as noise."""
        cdef const double* a = self.points + 2 * self.n * i
        cdef const double* b = self.points + 2 * self.n * j
        cdef double missed = 0
        cdef int k, n = self.n
        for k in range(n if self.is_cubature else 0):
            missed += (a[k] + a[n + k]) * (b[k] + b[n + k]) / (4 * n)
        return missed

    cdef int _run(self, double t, double h, const double* known) except -1 nogil:
        cdef int k
        self.runner.share(0, t, h, known)
        self.runner.run(0, 0, self.rows, self.outputs, self.lanes, NULL)
        for k in range(self.n_places):
            if not are_finite(self.outputs + k * self.runner.stride, self.lanes):
                return False
        return True

    cdef int report(self, bint step_may_be_too_long=False) except -1 with gil:
        """Raise for the lane in which the last run gave something that is not finite."""
        cdef int k, lane, bad_lane = 0
        for lane in range(self.lanes):
            for k in range(self.n_places):
                if not are_finite(self.outputs + k * self.runner.stride + lane, 1):
                    bad_lane = lane
        values = self.runner.leaf_values(0, 0, self.rows, bad_lane)
        failure = NotFiniteError(self.runner.program, values)
        raise TooManyStepsError(failure) if step_may_be_too_long else failure


cdef inline double difference_step(double mean, double variance, bint is_nested) noexcept nogil:
    """Return a step that is small beside the spread, yet not lost in the mean's rounding.

    Under a wide prior it is small beside the mean too, unless second differences need the digits.
    """
    cdef double std = sqrt(fabs(variance)), step = 1e-4 * std
    if not is_nested:
        step = min(step, max(1e-3 * fabs(mean), 1e-6 * std))
    # With no spread the slope is multiplied by zero, and need only be finite.
    return max(step, 1e-8 * fabs(mean), 1e-100)
