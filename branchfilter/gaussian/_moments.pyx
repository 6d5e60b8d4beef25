"""The Gaussian filters' loop over rows, in square-root form.

Each row fills one matrix. Its rows are the measurement, the new state and, for a smoother, the
old standardised state u. Its columns are independent standard normals: the sensor's noise, u,
and the state's noise. Rotating it to a lower triangle conditions each row on those above, so
the covariance stays positive semi-definite, and smoothing needs no inverse.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, M_PI, NAN, ceil, copysign, erfc, fabs, hypot, log, pow, sqrt
from libc.string cimport memcpy, memset

from branchfilter._engine.common cimport address_of, check_signals, cholesky, inner_product, wrapped
from branchfilter._kernels.runner cimport Arena, Runner
from branchfilter.compiler.transitions.sde._linear cimport LinearEquation

import numpy as np

from branchfilter._engine import layout
from branchfilter._engine.errors import DivergedError, NotFiniteError, TooManyStepsError
from branchfilter.gaussian.errors import ContradictionError
from branchfilter.gaussian.layout import FieldRows, HistoryLayout, KernelLayout

include "../_engine/layout.pxi"
include "../_engine/propagate/scan.pxi"
include "../_engine/products.pxi"
include "../_engine/cusum.pxi"
include "matrices.pxi"
include "field.pxi"
include "features.pxi"
include "flow.pxi"
include "exact.pxi"
include "transient.pxi"


cdef struct KernelPlaces:
    Py_ssize_t after
    Py_ssize_t shift
    Py_ssize_t slopes
    Py_ssize_t covariance
    Py_ssize_t shrink
    Py_ssize_t end


@cython.final
cdef class MomentEngine:
    """The tapes and working memory for one Gaussian plan. It serves one caller at a time."""

    cdef readonly Py_ssize_t row  # the one under way, for error messages
    cdef object plan
    cdef Flow sensing, prediction_only
    cdef Field sensor, curvature
    cdef Field signal  # the sensor without its noise, once a forecast has asked for that
    cdef TransientCusum cusum  # None if the filter is exact
    cdef ExactReadings exact  # None unless `may_be_exact`
    cdef Arena arena
    cdef MomentColumns columns
    cdef KernelPlaces places
    cdef int n, m, width, n_inputs, n_angles
    cdef Py_ssize_t history_bytes  # 0 if there is nothing to remember
    cdef bint is_truncated, may_be_exact
    cdef int* angles
    cdef double* history
    cdef double step_hint
    cdef double* mean
    cdef double* factor
    cdef double* joint
    cdef double* innovation
    cdef double* known
    cdef double* scores  # each component's innovation in its own standard deviations
    cdef double* shares  # the part of each innovation's variance that comes from the state
    cdef double* predicted  # each component's mean, then its sd
    cdef double* whole_row  # a row's shared columns, with zeros for the measurement
    cdef bint predicts
    cdef double* square  # three matrices of scratch

    def __init__(self, plan):
        self.plan = plan
        cdef int n = plan.n_states, m = plan.n_measured
        self.n, self.m = n, m
        self.n_inputs = plan.n_known - m
        tape = plan.motion(True)
        self.sensing, is_linear = Flow(tape, plan), tape.is_exact or tape.is_linear
        if (tape := plan.sensor()) is not None:
            self.prediction_only, self.sensor = self.sensing, Field(tape, n)
            is_linear = is_linear and tape.is_linear and not tape.angles
        if (tape := plan.curvature()) is not None:
            self.curvature = Field(tape, n)
        self.columns = moment_columns(plan)
        parts = KernelLayout.of(n)
        self.places = KernelPlaces(
            after=parts.after.start, shift=parts.shift.start, slopes=parts.slopes.start,
            covariance=parts.covariance.start, shrink=parts.shrink.start, end=parts.shrink.stop,
        )
        self.is_truncated = plan.approximation == "truncated"
        self.width = m + n + self.sensing.d
        self.arena = Arena()
        self.mean = self.arena.doubles(n + n * n)
        self.factor = self.mean + n
        self.joint = self.arena.doubles((m + 2 * n + 1) * self.width)
        self.known = self.arena.doubles(1 + plan.n_known)
        self.innovation = self.known + 1 + self.n_inputs
        self.scores, self.shares = self.arena.doubles(m), self.arena.doubles(m)
        self.predicted = self.arena.doubles(2 * m)
        self.whole_row = self.arena.doubles(1 + plan.n_known)
        self.square = self.arena.doubles(3 * max(n, m) ** 2)

        space = plan.compiled.space
        self.n_angles, self.angles = len(space.angles), self.arena.integers(list(space.angles))

        remembered = HistoryLayout.of(n, m)
        self.history = self.arena.doubles(remembered.evidence.stop)
        self.may_be_exact = plan.may_be_exact
        if self.may_be_exact:
            self.exact = ExactReadings.over(self.history, self.sensor, self.sensing.is_exact)
        if space.limits or not is_linear:
            self.cusum = TransientCusum.over(self.history, n, m)
        if self.may_be_exact or self.cusum is not None:
            self.history_bytes = remembered.evidence.stop * sizeof(double)

    def run(self, belief, double step_hint, bytes history, rows, bint moments, bint kernels):
        """Return the first three arguments after the rows, the rows' statistics, and their kernels.

        A belief is a mean and then a lower-triangular factor. Each row's backward kernel is laid
        out as `KernelLayout` says. A history of another size than `HistoryLayout`'s starts afresh.
        """
        cdef Py_ssize_t j, k, n = self.n, n_rows = len(rows), size = n + n * n
        cdef Py_ssize_t stride = KNOWN + self.n_inputs + self.m
        cdef Py_ssize_t width = self.columns.end if moments else N_STATISTICS
        if len(belief) != size:
            raise ValueError("The belief does not fit the plan.")
        cdef const double* first = address_of(rows, stride)
        cdef const double* row
        for k in range(n_rows):
            self.row, row = k, first + k * stride
            if not self.sensing.is_automatic:
                equal_steps(row, self.sensing.max_step)  # to refuse an absurd gap at once
            if self.prediction_only is None and not row[MEASURED]:
                self.prediction_only = Flow(self.plan.motion(False), self.plan)
        table = np.zeros((n_rows, width))
        kernel_table = np.empty((n_rows, self.places.end)) if kernels else None
        cdef double* statistics = address_of(table)
        cdef double* kernel = address_of(kernel_table) if kernels else NULL
        memcpy(self.mean, address_of(belief), size * sizeof(double))
        self.step_hint, self.predicts = step_hint, moments
        if len(history) == self.history_bytes:
            memcpy(self.history, <const char*>history, self.history_bytes)
        else:
            memset(self.history, 0, self.history_bytes)
        if self.cusum is not None:
            self.cusum.resume()
        with nogil:
            for k in range(n_rows):
                self.row, row = k, first + k * stride
                if row[MEASURED]:
                    self._take_row(self.sensing, row, statistics, kernel)
                else:
                    self._take_row(self.prediction_only, row, statistics, kernel)
                if moments:
                    memcpy(statistics + self.columns.mean, self.mean, n * sizeof(double))
                    memcpy(statistics + self.columns.covariance, self.square,
                           n * n * sizeof(double))
                    memcpy(statistics + self.columns.predictive, self.predicted,
                           2 * self.m * sizeof(double))
                    for j in range(self.m):
                        statistics[self.columns.predictive + 2 * self.m + j] = (
                            erfc(-sqrt(0.5) * self.scores[j]) / 2 if row[MEASURED] else NAN
                        )
                statistics += width
                kernel = kernel + self.places.end if kernels else NULL
                if k % 256 == 255:
                    check_signals()
        after = np.empty(size)
        memcpy(address_of(after), self.mean, size * sizeof(double))
        history = (<char*>self.history)[:self.history_bytes]
        return (after, self.step_hint, history), table, kernel_table

    def predictive(self, belief, double step_hint, rows, bint has_noise):
        """Return the mean and a factor of the covariance of one row's measurement, or signal."""
        cdef int n = self.n, m = self.m
        if len(belief) != n + n * n or len(rows) != 1:
            raise ValueError("The belief does not fit the plan.")
        cdef const double* row = address_of(rows, KNOWN + self.n_inputs + m)
        cdef Field sensor = self.sensor
        if sensor is not None and not has_noise:
            if self.signal is None:
                self.signal = Field(self.plan.sensor(False), n)
            sensor = self.signal
        memcpy(self.mean, address_of(belief), (n + n * n) * sizeof(double))
        self.row, self.step_hint = 0, step_hint
        self.sensing.cross(self.mean, self.factor, row, &self.step_hint)
        self._begin_joint(self.sensing, m + n)
        if sensor is None:
            self._average_signal(self.sensing, row)
        else:
            triangularise(self.joint, m + n, self.width, m, m + n, 0)
            self._sample_signal(sensor, row)
        factor = np.array(<double[:m, :self.width]>self.joint)
        if sensor is None and not has_noise:
            factor[:, :m] = 0
        return np.array(<double[:m]>self.predicted), factor

    cdef inline double* _at(self, int row, int column) noexcept nogil:
        return self.joint + row * self.width + column

    cdef int _take_row(self, Flow flow, const double* row, double* statistics,
                       double* kernel) except -1 nogil:
        """Move the belief on, and leave its covariance in `square`."""
        cdef int i, n = self.n, m = self.m
        cdef int n_rows = m + n + (0 if kernel == NULL else n)
        cdef double* transient = NULL
        cdef double cancelled = CANCELLED if self.may_be_exact else 0
        cdef int steps = flow.cross(self.mean, self.factor, row, &self.step_hint)
        statistics[STEP] = row[LENGTH] / steps if steps else 0
        if self.may_be_exact:
            self.exact.note_prediction(self.mean, flow)
        self._begin_joint(flow, n_rows)
        for i in range(n_rows - m - n):
            self._at(m + n + i, m + i)[0] = 1
        if self.cusum is not None and self.cusum.has_transient:
            transient = self._at(n_rows, 0)
            memset(transient, 0, self.width * sizeof(double))
            memcpy(transient + m, self.cusum.transient, n * sizeof(double))
            n_rows += 1
        for i in range(2 * m if self.predicts else 0):
            self.predicted[i] = NAN
        if row[MEASURED] and self.sensor is None:
            self._average_signal(flow, row)
        else:
            triangularise(self.joint, n_rows, self.width, m, m + n, cancelled)
            if self.predicts and self.sensor is not None:
                self._predict_missing(row)
            if row[MEASURED]:
                self._sample_signal(self.sensor, row)
        if row[MEASURED]:
            self._condition(row, n_rows, cancelled, statistics)
        copy_block(self.factor, n, self._at(m, m), self.width, n, n)
        if transient != NULL:
            self.cusum.follow_transient(transient)
        if row[MEASURED] and self.cusum is not None:
            statistics[LOST_TRACK] = self._update_cusum()
        if kernel != NULL:
            self._write_kernel(kernel)
        if row[MEASURED] and self.curvature is not None:
            self._apply_curvature(row, kernel)
        gram(self.square, self.factor, n, n, n)
        if not (are_finite(self.mean, n) and are_finite(self.square, n * n)):
            with gil:
                raise DivergedError()
        if kernel != NULL:
            memcpy(kernel + self.places.after, self.mean, (n + n * n) * sizeof(double))
        return 0

    cdef inline void _begin_joint(self, Flow flow, int n_rows) noexcept nogil:
        """Take the mean from a flow that has crossed the row, and fill in the new state's rows."""
        cdef int n = self.n, m = self.m
        memcpy(self.mean, flow.state, n * sizeof(double))
        self._confine()
        memset(self.joint, 0, n_rows * self.width * sizeof(double))
        memset(self.innovation, 0, m * sizeof(double))
        copy_block(self._at(m, m), self.width, flow.state + flow.gain_at, n, n, n)
        copy_block(self._at(m, m + n), self.width, flow.noise_factor, flow.d, n, flow.d)

    cdef inline void _confine(self) noexcept nogil:
        """Bring the mean into the state space. Kernels are about deviations, and do not notice."""
        cdef int i
        for i in range(self.n_angles):
            self.mean[self.angles[i]] = wrapped(self.mean[self.angles[i]])
        self.sensing.clip(self.mean)

    cdef inline int _update_cusum(self) noexcept nogil:
        cdef bint is_lone_outlier
        cdef int i, alarm = self.cusum.update(self.scores, self.shares, &is_lone_outlier)
        if is_lone_outlier:
            for i in range(self.n):
                self.square[i] = inner_product(self._at(self.m + i, 0), self.innovation, self.m)
            self.cusum.add_transient(self.square, self.factor)
        return alarm

    cdef int _average_signal(self, Flow flow, const double* row) except -1 nogil:
        """Fill the measurement's rows from the integrals of a continuous sensor."""
        cdef int i, j, n = self.n, m = self.m, d = flow.d
        copy_block(self._at(0, m), self.width, flow.state + flow.gain_at + n * n, n, m, n)
        copy_block(self._at(0, m + n), self.width, flow.noise_factor + n * d, d, m, d)
        for i in range(m):
            self._set_innovation(i, row, flow.state[n + i] / row[LENGTH])
            for j in range(m, self.width):
                self._at(i, j)[0] /= row[LENGTH]
        for i in range(m * m):
            self.square[i] = flow.state[flow.sensor_at + i] / (row[LENGTH] * row[LENGTH])
        if not self._add_sensor_noise():
            flow.field.report()
        return 0

    cdef int _sample_signal(self, Field sensor, const double* row) except -1 nogil:
        """Fill the measurement's rows from a sensor that reads the predicted state."""
        cdef int i, j, m = self.m
        if not self._read(sensor, row + SHARED):
            sensor.report()
        memcpy(self.square, sensor.extras, m * m * sizeof(double))
        for i in range(m):
            self._set_innovation(i, row, sensor.values[i])
            if sensor.is_angle[i]:
                self.innovation[i] = wrapped(self.innovation[i])
            for j in range(m if sensor.is_cubature else 0):
                self.square[i * m + j] += sensor.missed_covariance(i, j)
        self._add_sensor_noise()
        return 0

    cdef inline int _read(self, Field sensor, const double* shared) except -1 nogil:
        """Run the sensor, and put its slopes in the joint matrix. Return whether all is finite."""
        cdef int n = self.n, m = self.m
        copy_block(self.factor, n, self._at(m, m), self.width, n, n)
        if sensor.is_cubature:
            if not sensor.at_points(shared[0], 0, shared, self.mean, self.factor):
                return False
            copy_block(self._at(0, m), self.width, sensor.slopes, n, m, n)
            return True
        if sensor.needs_steps or sensor.needs_covariance:
            gram(self.square, self.factor, n, n, n)
        if not sensor.at_mean(shared[0], 0, shared, self.mean, self.square):
            return False
        if self.may_be_exact:
            multiply_cleanly(self._at(0, m), self.width, sensor.slopes, self.factor, m, n)
        else:
            multiply(self._at(0, m), self.width, sensor.slopes, self.factor, n, m, n, n)
        return True

    cdef inline void _set_innovation(self, int i, const double* row, double mean) noexcept nogil:
        cdef double z = row[KNOWN + self.n_inputs + i]
        self.innovation[i] = z - mean
        if z == z:
            self.predicted[i] = mean

    cdef int _predict_missing(self, const double* row) except -1 nogil:
        """Predict the components that were not measured, which the sensor's tape would mask."""
        cdef int i, m = self.m
        cdef const double* slopes
        # A function that runs in Python might raise at a row that it never had to read.
        if are_finite(row + KNOWN + self.n_inputs, m) or self.sensor.runner.calls_python:
            return 0
        memcpy(self.whole_row, row + SHARED, (1 + self.n_inputs) * sizeof(double))
        for i in range(m if self._read(self.sensor, self.whole_row) else 0):
            slopes, self.predicted[i] = self._at(i, m), self.sensor.values[i]
            self.predicted[m + i] = sqrt(
                inner_product(slopes, slopes, self.n) + self.sensor.extras[i * m + i]
                + self.sensor.missed_covariance(i, i)
            )
        memset(self.joint, 0, m * self.width * sizeof(double))
        return 0

    cdef bint _add_sensor_noise(self) noexcept nogil:
        """Factor the covariance in `square` into the joint matrix. False if it is singular."""
        cdef int i, j, m = self.m
        for i in range(m):
            if self.innovation[i] != self.innovation[i]:  # missing: a unit normal tells nothing
                self.innovation[i] = 0
                memset(self._at(i, 0), 0, self.width * sizeof(double))
                for j in range(m):
                    self.square[i * m + j] = self.square[j * m + i] = i == j
        cdef int rank = cholesky(self.square + m * m, self.square, m)
        copy_block(self.joint, self.width, self.square + m * m, m, m, m)
        return rank == m

    cdef int _condition(self, const double* row, int n_rows, double cancelled,
                        double* statistics) except -1 nogil:
        """Standardise the innovation, score it, and move the mean."""
        cdef const double* z = row + KNOWN + self.n_inputs
        cdef double variance, std, distance = 0
        cdef int i, m = self.m
        if not self.may_be_exact:
            triangularise(self.joint, n_rows, self.width, 0, m + self.n, 0)
        for i in range(m):
            if self.may_be_exact:
                if z[i] == z[i] and self.exact.is_known(i, z[i], self.mean, self.joint, self.width,
                                                        self.innovation):
                    self.predicted[m + i] = sqrt(inner_product(self._at(i, 0), self._at(i, 0), i))
                    self._drop(i, n_rows)
                    continue
                triangularise(self.joint, n_rows, self.width, i, i + 1, cancelled)
            variance = inner_product(self._at(i, 0), self._at(i, 0), i + 1)
            std = sqrt(variance)
            self.scores[i] = NAN if z[i] != z[i] else self.innovation[i] / std
            self.shares[i] = 1 - self.square[i * m + i] / variance
            self.innovation[i] -= inner_product(self._at(i, 0), self.innovation, i)
            self.innovation[i] /= self._at(i, i)[0]
            distance += self.innovation[i] * self.innovation[i]
            if z[i] == z[i]:
                self.predicted[m + i] = std
                statistics[LOG_LIKELIHOOD] -= log(self._at(i, i)[0] * sqrt(2 * M_PI))
        statistics[DISTANCE] = distance
        statistics[LOG_LIKELIHOOD] -= 0.5 * min(distance, 1e200)
        if self.may_be_exact:
            triangularise(self.joint, n_rows, self.width, m, m + self.n, cancelled)
            self.exact.note_correction(self._at(m, 0), self.width, self.innovation)
        for i in range(self.n):
            self.mean[i] += inner_product(self._at(m + i, 0), self.innovation, m)
        self._confine()
        return 0

    cdef void _drop(self, int i, int n_rows) noexcept nogil:
        """Leave out a component that is already known."""
        cdef int k
        self.innovation[i], self.scores[i] = 0, NAN
        for k in range(i + 1, self.m):  # later components keep the noise that lay in its column
            if self._at(k, i)[0] != 0:
                rotate(self.joint, n_rows, self.width, k, i, CANCELLED)

    cdef void _write_kernel(self, double* kernel) noexcept nogil:
        cdef int i, n = self.n, m = self.m
        cdef double* shift = kernel + self.places.shift
        for i in range(n):
            shift[i] = inner_product(self._at(m + n + i, 0), self.innovation, m)
        copy_block(kernel + self.places.slopes, n, self._at(m + n, m), self.width, n, n)
        gram(kernel + self.places.covariance, self._at(m + n, m + n), self.width, n,
             self.width - m - n)
        kernel[self.places.shrink] = 1

    cdef int _apply_curvature(self, const double* row, double* kernel) except -1 nogil:
        """Apply the term D, by which a curved signal's innovation changes the covariance.

        With W the signal's Hessians weighted by R⁻¹ dν, and B = Lᵀ W L, the covariance becomes
        L (1 + B) Lᵀ, or shrinks by κ = tr B / 2 in the truncated filter. Either is held within a
        half, which matters only where the step is too long for these differential equations.
        """
        cdef int i, j, n = self.n, m = self.m
        cdef double* change = self.square
        cdef double* product = self.square + n * n
        cdef double* root = self.square + 2 * n * n
        cdef double size = 0, kept = 1
        for i in reversed(range(m)):
            for j in range(i + 1, m):
                self.innovation[i] -= self._at(j, i)[0] * self.innovation[j]
            self.innovation[i] /= self._at(i, i)[0]
        # The tape takes those weights in the place of the measurement.
        memcpy(self.known, row + SHARED, (1 + self.n_inputs) * sizeof(double))
        gram(change, self.factor, n, n, n)
        if not self.curvature.at_mean(row[END], 0, self.known, self.mean, change):
            self.curvature.report()
        if self.is_truncated:
            kept -= min(max(inner_product(self.curvature.extras, change, n * n) / 2, -0.5), 0.5)
            memset(change, 0, n * n * sizeof(double))
        else:
            multiply(product, n, self.curvature.extras, self.factor, n, n, n, n)
            for i in range(n * n):
                root[i] = self.factor[i % n * n + i // n]
            multiply(change, n, root, product, n, n, n, n)
            size = sqrt(inner_product(change, change, n * n))
        for i in range(n * n):
            change[i] = change[i] / max(2 * size, 1.0) + (kept if i % (n + 1) == 0 else 0)
        cholesky(root, change, n)
        multiply(product, n, self.factor, root, n, n, n, n)
        memcpy(self.factor, product, n * n * sizeof(double))
        if kernel != NULL:
            multiply(product, n, kernel + self.places.slopes, root, n, n, n, n)
            memcpy(kernel + self.places.slopes, product, n * n * sizeof(double))
            kernel[self.places.shrink] = kept
        return 0
