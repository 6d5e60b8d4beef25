# Components on a circle. After each row the ensemble is laid out within its circular mean ± π, so
# that everything else can treat it as if it lay on a line.

cdef struct Arc:
    # Some angles' weighted sums of sines and cosines, and their range.
    double across, along, least, greatest


@cython.final
cdef class AngleWrapper(Pass):
    cdef bf_operation sine, cosine
    cdef Scratch arc_memory
    cdef int* angles
    cdef double* centres
    cdef int n_angles
    # The angle under way.
    cdef const Cloud* cloud
    cdef double* values
    cdef Arc* arcs
    cdef double centre  # NaN until it is found

    def __init__(self, Workspace workspace, angles):
        self.sine = self.kernels.operation("sin", 0)
        self.cosine = self.kernels.operation("cos", 0)
        self.angles, self.n_angles = workspace.arena.integers(angles), len(angles)
        self.centres, self.arc_memory = workspace.arena.doubles(self.n_angles), Scratch()

    cdef int wrap(self, Cloud* cloud) except -1 nogil:
        """Shift the angles by whole turns, in place. Return whether any was shifted."""
        cdef int k, index, n_blocks = self.count_blocks(cloud.size)
        cdef bint has_changed = False
        cdef Arc whole
        self.cloud, self.arcs = cloud, <Arc*>self.arc_memory.words(n_blocks * sizeof(Arc) // 8)
        for k in range(self.n_angles):
            self.values, self.centre = row_of(cloud, self.angles[k]), NAN
            self.run_aside(cloud.size, cloud.size)
            whole = self.arcs[0]
            for index in range(1, n_blocks):
                whole.across += self.arcs[index].across
                whole.along += self.arcs[index].along
                whole.least = min(whole.least, self.arcs[index].least)
                whole.greatest = max(whole.greatest, self.arcs[index].greatest)
            self.centres[k] = self.centre = wrapped(
                self.values[0] + atan2(whole.across, whole.along)
            )
            if max(whole.greatest - self.centre, self.centre - whole.least) > M_PI:
                self.run_aside(cloud.size // 2, cloud.size)
                has_changed = True
        return has_changed

    cdef int work_on(self, Block* block, Py_ssize_t first, bint find_fault) except -1 nogil:
        cdef double* values = self.values + first
        cdef double centre = self.centre
        cdef int lane
        if centre != centre:
            self._measure(block, values, self.arcs + block.index)
            return True
        for lane in range(block.count):
            if fabs(values[lane] - centre) > M_PI:
                values[lane] -= 2 * M_PI * rint((values[lane] - centre) / (2 * M_PI))
        return True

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

    cdef void _measure(self, Block* block, const double* values, Arc* arc) noexcept nogil:
        cdef double* away = block.spare
        cdef double* part = block.spare + self.stride
        cdef double origin = self.values[0]
        cdef int lane, count = block.count
        self.kernels.weights(count, block.weights, self.cloud.log_weights + block.first,
                             self.cloud.peak, NULL)
        for lane in range(count):  # from one of them, so that a known angle loses no digits
            away[lane] = values[lane] - origin
        self.sine(count, part, away, NULL, NULL)
        arc.across = self.kernels.dot(count, block.weights, part)
        self.cosine(count, part, away, NULL, NULL)
        arc.along = self.kernels.dot(count, block.weights, part)
        arc.least, arc.greatest = INFINITY, -INFINITY
        self.kernels.extend_range(count, values, &arc.least, &arc.greatest)
