"""The square-root update of an ensemble, one measured component at a time.

This is the serial filter of Whitaker and Hamill (2002). The signals go along with the state as
further rows (Anderson and Collins, 2007), so the sensor is evaluated once and needs no slopes.
Every matrix has a row for each component and a column for each trajectory.
"""

from libc.math cimport INFINITY, M_PI, copysign, fabs, log, sqrt
from libc.string cimport memset

from branchfilter._engine.common cimport inner_product
from branchfilter._kernels.kernels cimport bf_kernels
from branchfilter._kernels.runner cimport active_kernels

import numpy as np

include "../_engine/cusum.pxi"

#: A component's own share of its noise variance, below which it counts as having none.
cdef double SINGULAR = 1e-14


def centre(double[:, ::1] rows):
    """Take each row's mean out of it, and return the means."""
    cdef const bf_kernels* kernels = active_kernels()
    cdef Py_ssize_t i, k, size = rows.shape[1]
    cdef double origin, shift
    means = np.empty(rows.shape[0])
    cdef double[::1] found = means
    with nogil:
        for i in range(rows.shape[0]):
            origin = rows[i, 0]  # so that a known value keeps its bits, and has no spread at all
            for k in range(size):
                rows[i, k] -= origin
            shift = kernels.sum(<int>size, &rows[i, 0]) / size
            for k in range(size):
                rows[i, k] -= shift
            found[i] = origin + shift
    return means


def whiten(double[:, ::1] spread, double[::1] means, double[::1] noise,
           const Py_ssize_t[::1] diagonal, const unsigned char[::1] is_measured):
    """Turn the signals into ones with independent noise of variance 1.

    `noise` has each row of the covariance from its first entry to its `diagonal`, end to end. A
    Cholesky factor fills no other places, and overwrites these. Return the log of its determinant,
    and the first component that has no noise of its own, or -1.
    """
    cdef Py_ssize_t i, j, k, first, overlap, singular = -1, size = spread.shape[1]
    cdef double pivot, log_scale = 0
    cdef double* row  # these two are indexed by column
    cdef double* other
    with nogil:
        for i in range(spread.shape[0]):
            if not is_measured[i]:
                continue
            row, first = &noise[diagonal[i] - i], first_column(&diagonal[0], i)
            for j in range(first, i):
                if not is_measured[j]:
                    row[j] = 0
                    continue
                other, overlap = &noise[diagonal[j] - j], max(first, first_column(&diagonal[0], j))
                row[j] -= inner_product(row + overlap, other + overlap, <int>(j - overlap))
                row[j] /= other[j]
                means[i] -= row[j] * means[j]
                for k in range(size):
                    spread[i, k] -= row[j] * spread[j, k]
            pivot = row[i] - inner_product(row + first, row + first, <int>(i - first))
            if not pivot > SINGULAR * row[i]:
                singular = i
                break
            pivot = row[i] = sqrt(pivot)
            log_scale += log(pivot)
            means[i] /= pivot
            for k in range(size):
                spread[i, k] /= pivot
    return log_scale, singular


cdef inline Py_ssize_t first_column(const Py_ssize_t* diagonal, Py_ssize_t i) noexcept nogil:
    return i + 1 - (diagonal[i] - diagonal[i - 1]) if i else 0


def condition(double[:, ::1] spread, double[::1] means, const unsigned char[::1] is_measured,
              reach, double relaxation):
    """Take in the measured components. Return their log-density and their innovations, (m,).

    The last m rows are whitened signals less their measurements. `reach` has a weight for each row
    and measured component, by compressed columns; None is 1 everywhere. Where a component takes a
    share g from the variance in its direction, what is left is multiplied by 1 + `relaxation` g.
    Each innovation is standardised, given the components before it.
    """
    cdef const bf_kernels* kernels = active_kernels()
    cdef bint is_local = reach is not None
    cdef const Py_ssize_t[::1] starts, targets
    cdef const double[::1] weights
    if is_local:
        starts, targets, weights = reach
    cdef Py_ssize_t i, j, k, place, n = spread.shape[0] - is_measured.shape[0]
    cdef int size = <int>spread.shape[1]
    cdef double[::1] signal = np.empty(size)
    innovations = np.zeros(is_measured.shape[0])
    cdef double[::1] scores = innovations
    cdef double squares, variance, gain, miss, narrowing, slope, log_density = 0
    with nogil:
        for j in range(is_measured.shape[0]):
            if not is_measured[j]:
                continue
            signal[:] = spread[n + j]
            squares = kernels.dot(size, &signal[0], &signal[0])
            variance, miss = squares / (size - 1), -means[n + j]
            scores[j] = miss / sqrt(1 + variance)
            log_density -= 0.5 * (log(2 * M_PI * (1 + variance)) + scores[j] * scores[j])
            if squares == 0:
                continue
            gain = variance / (1 + variance)
            # The root of the variance's share that is left, less 1, in a form that cannot cancel.
            narrowing = gain * (relaxation / (1 + variance) - 1) / (
                1 + sqrt((1 + relaxation * gain) / (1 + variance))
            )
            for place in range(starts[j] if is_local else 0,
                               starts[j + 1] if is_local else spread.shape[0]):
                i = targets[place] if is_local else place
                slope = kernels.dot(size, &spread[i, 0], &signal[0]) / squares
                if is_local:
                    slope *= weights[place]
                means[i] += slope * gain * miss
                slope *= narrowing
                for k in range(size):
                    spread[i, k] += slope * signal[k]
    return log_density, innovations


def mix(double[:, ::1] spread, const Py_ssize_t[::1] order):
    """Reflect each four trajectories, in this order, in their own mean. The covariance stays."""
    cdef Py_ssize_t i, k, four
    cdef double twice_mean
    with nogil:
        for i in range(spread.shape[0]):
            for four in range(order.shape[0] // 4):
                twice_mean = 0
                for k in range(4 * four, 4 * four + 4):
                    twice_mean += 0.5 * spread[i, order[k]]
                for k in range(4 * four, 4 * four + 4):
                    spread[i, order[k]] = twice_mean - spread[i, order[k]]


def update_cusum(double[::1] history, const double[::1] scores, const double[::1] shares):
    """Add a row to the evidence of lost track; see `Cusum`. Return 1 + a component, or else 0."""
    cdef Cusum cusum = Cusum()
    cdef bint is_lone_outlier
    cusum.attach(&history[0], <int>scores.shape[0])
    return cusum.update(&scores[0], &shares[0], &is_lone_outlier)
