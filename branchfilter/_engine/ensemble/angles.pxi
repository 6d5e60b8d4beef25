# Components on a circle. After each row the ensemble is laid out within its circular mean ± π, so
# that everything else can treat it as if it lay on a line.

@cython.final
cdef class Circles:
    cdef Workspace workspace
    cdef bf_operation sine, cosine
    cdef int* angles
    cdef double* centres
    cdef int n_angles

    def __init__(self, Workspace workspace, angles):
        self.workspace = workspace
        self.sine = workspace.kernels.operation("sin", 0)
        self.cosine = workspace.kernels.operation("cos", 0)
        self.angles, self.n_angles = workspace.arena.integers(angles), len(angles)
        self.centres = workspace.arena.doubles(self.n_angles)

    cdef bint lay_out(self, Cloud* cloud) noexcept nogil:
        """Shift the angles by whole turns, in place. Return whether any was shifted."""
        cdef bint has_changed = False
        cdef double* values
        cdef double centre
        cdef Py_ssize_t lane
        cdef int k
        for k in range(self.n_angles):
            values = row_of(cloud, self.angles[k])
            centre = self.centres[k] = self._circular_mean(cloud, values)
            for lane in range(cloud.size):
                if fabs(values[lane] - centre) > M_PI:
                    values[lane] -= 2 * M_PI * rint((values[lane] - centre) / (2 * M_PI))
                    has_changed = True
        return has_changed

    cdef void centre_moments(self, double* moments) noexcept nogil:
        """Make the mean circular, and take the second moments about it."""
        cdef int j, k, a, b, n = self.workspace.n
        for j in range(self.n_angles):
            for k in range(self.n_angles):
                a, b = self.angles[j], self.angles[k]
                moments[n + a * n + b] += (
                    (moments[a] - self.centres[j]) * (moments[b] - self.centres[k])
                )
        for k in range(self.n_angles):
            moments[self.angles[k]] = self.centres[k]

    cdef double _circular_mean(self, const Cloud* cloud, const double* values) noexcept nogil:
        cdef const bf_kernels* kernels = self.workspace.kernels
        cdef Block* block = self.workspace.blocks[0]
        cdef double* away = block.spare
        cdef double* part = block.spare + self.workspace.stride
        cdef double across = 0, along = 0, origin = values[0]
        cdef Py_ssize_t first = 0
        cdef int lane, count
        while first < cloud.size:
            count = <int>min(self.workspace.stride, cloud.size - first)
            kernels.weights(count, block.weights, cloud.log_weights + first, cloud.peak)
            for lane in range(count):  # from one of them, so that a known angle loses no digits
                away[lane] = values[first + lane] - origin
            self.sine(count, part, away, NULL, NULL)
            across += kernels.dot(count, block.weights, part)
            self.cosine(count, part, away, NULL, NULL)
            along += kernels.dot(count, block.weights, part)
            first += count
        return wrapped(origin + atan2(across, along))
