# Kernel shrinkage (West, 1993; Liu and West, 2001): each offspring is drawn towards the mean and
# given normal noise, in such measure that the ensemble keeps its mean and covariance.
#
# Discrete components, such as regimes and counts, stay as they are. The others then use the mean
# and the covariance of their linear regression on those, which keeps the joint moments too.

cdef enum:  # the kernel: its shrinkage, n values of each of four kinds, and two n by n matrices
    KERNEL_MEAN = 0
    KERNEL_LOW = 1
    KERNEL_HIGH = 2
    KERNEL_IS_DISCRETE = 3
    KERNEL_FACTOR = 4  # and after it, the slopes of the regression

cdef enum:
    MOST_INSPECTED = 512  # trajectories, to tell whether a component is discrete
    SLOT_BITS = 11  # for a table with room for four times as many values


@cython.final
cdef class Jitter:
    cdef Arena arena
    cdef double* moments  # for the rule to fill in, before it calls `fitted_kernel`
    cdef double* kernel
    cdef double* starts_continuous
    cdef double* least_variances
    cdef int n

    def __init__(self, plan):
        cdef int i, n = plan.n_states
        self.n, self.arena = n, Arena()
        self.moments = self.arena.doubles(n + n * n)
        self.kernel = self.arena.doubles(1 + KERNEL_FACTOR * n + 2 * n * n)
        self.starts_continuous, self.least_variances = self.arena.doubles(n), self.arena.doubles(n)
        for i, (low, high) in enumerate(zip(*plan.limits)):
            self.kernel[1 + KERNEL_LOW * n + i], self.kernel[1 + KERNEL_HIGH * n + i] = low, high
        for i, is_continuous in enumerate(plan.starts_continuous()):
            self.starts_continuous[i] = is_continuous

    cdef const double* fitted_kernel(self, const Cloud* cloud) noexcept nogil:
        """Return the kernel for an ensemble, by Silverman's bandwidth."""
        cdef int i, n = self.n
        cdef double bandwidth = min(pow(4 / (cloud.ess * (n + 2)), 1. / (n + 4)), 0.9)
        cdef double* factor = self.kernel + 1 + KERNEL_FACTOR * n
        self.kernel[0] = sqrt(1 - bandwidth * bandwidth)
        memcpy(self.kernel + 1 + KERNEL_MEAN * n, self.moments, n * sizeof(double))
        for i in range(n):
            self.kernel[1 + KERNEL_IS_DISCRETE * n + i] = is_discrete(
                cloud, i, self.starts_continuous[i] != 0
            )
        self._regress(factor + n * n)
        cholesky(factor, self.moments + n, n)
        for i in range(n * n):
            factor[i] *= bandwidth
        return self.kernel

    cdef void _regress(self, double* slopes) noexcept nogil:
        """Eliminate the discrete components from the covariance, and find the slopes on them."""
        cdef int i, j, k, n = self.n
        cdef double* covariance = self.moments + n
        cdef double gain
        memset(slopes, 0, n * n * sizeof(double))
        for j in range(n):  # less is only the rounding of a zero
            self.least_variances[j] = 1e-12 * covariance[j * n + j] + 1e-20 * self.moments[j] ** 2
        for j in range(n):
            if not self.kernel[1 + KERNEL_IS_DISCRETE * n + j]:
                continue
            for i in range(n if covariance[j * n + j] > self.least_variances[j] else 0):
                if i != j:
                    gain = covariance[i * n + j] / covariance[j * n + j]
                    for k in range(n):
                        covariance[i * n + k] -= gain * covariance[j * n + k]
                        slopes[i * n + k] -= gain * slopes[j * n + k]
                    slopes[i * n + j] += gain
            for i in range(n):
                covariance[i * n + j] = covariance[j * n + i] = 0


cdef bint is_discrete(const Cloud* cloud, int component, bint starts_continuous) noexcept nogil:
    """Return whether a component has only whole values, or mostly repeated ones.

    One that starts continuous owes its repeats to resampling, and needs jitter the most.
    """
    cdef double[1 << SLOT_BITS] seen  # a hash table, with NaN in its free slots
    cdef double value
    cdef uint64_t bits
    cdef bint is_whole = True
    cdef int k, slot, count = 0, n_distinct = 0
    cdef int n_inspected = min(cloud.size, <Py_ssize_t>MOST_INSPECTED)
    cdef Py_ssize_t place
    for slot in range(1 << SLOT_BITS):
        seen[slot] = NAN
    for k in range(n_inspected):
        place = k * cloud.size // n_inspected
        if cloud.has_dead and cloud.log_weights[place] == -INFINITY:
            continue
        value = cloud.data[component * cloud.capacity + place]
        # Every huge float is whole.
        is_whole = is_whole and value == rint(value) and fabs(value) < 1 / DBL_EPSILON
        if starts_continuous and not is_whole:
            return False
        memcpy(&bits, &value, sizeof(double))
        slot = (bits * 0x9E3779B97F4A7C15ULL) >> (64 - SLOT_BITS)  # Fibonacci hashing
        while isfinite(seen[slot]) and seen[slot] != value:
            slot = (slot + 1) % (1 << SLOT_BITS)
        count, n_distinct = count + 1, n_distinct + (seen[slot] != value)
        seen[slot] = value
    return is_whole or 2 * n_distinct < count


cdef void spread_offspring(const bf_kernels* kernels, const double* kernel, Block* block, int n,
                           Py_ssize_t stride) noexcept nogil:
    cdef const double* means = kernel + 1 + KERNEL_MEAN * n
    cdef const double* factor = kernel + 1 + KERNEL_FACTOR * n
    cdef const double* slopes = factor + n * n
    cdef const double* others
    cdef double* values
    cdef double mean, low, high, entry, held, shrinkage = kernel[0]
    cdef int i, j, lane
    for i in range(n):
        kernels.paired_normal(&block.stream, block.count, block.spare + i * stride, NULL)
        if kernel[1 + KERNEL_IS_DISCRETE * n + i]:
            continue
        values, mean = block.rows + i * stride, means[i]
        low, high = kernel[1 + KERNEL_LOW * n + i], kernel[1 + KERNEL_HIGH * n + i]
        for lane in range(block.count):
            values[lane] = mean + shrinkage * (values[lane] - mean)
        for j in range(n):
            entry, mean = (1 - shrinkage) * slopes[i * n + j], means[j]
            others = block.rows + j * stride
            for lane in range(block.count if entry else 0):
                values[lane] += entry * (others[lane] - mean)
        for j in range(i + 1):
            entry, others = factor[i * n + j], block.spare + j * stride
            for lane in range(block.count):
                values[lane] += entry * others[lane]
        for lane in range(block.count if low > -INFINITY or high < INFINITY else 0):
            held = min(max(values[lane], low), high)
            values[lane] = min(max(2 * held - values[lane], low), high)
