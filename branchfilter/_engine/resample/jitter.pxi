# Kernel shrinkage (West, 1993; Liu and West, 2001): each offspring is drawn towards the mean and
# given normal noise, in such measure that the ensemble keeps its mean and covariance.
#
# Discrete components, such as regimes and counts, stay as they are. Trajectories that agree in them
# form a group, which has a mean and a covariance of its own. A component with too many values for
# that is regressed on instead, within each group, which keeps the joint moments too.

cdef enum:
    MOST_GROUPS = 64
    MOST_INSPECTED = 512  # trajectories, to tell whether a component is discrete
    SLOT_BITS = 11  # for a table with room for four times as many values


cdef struct JitterKernel:
    # One group's.
    double total, squares  # the sums of its weights, and of their squares
    double shrinkage
    double* mean
    double* covariance
    double* factor  # of the noise
    double* slopes  # of the regression


@cython.final
cdef class Jitter:
    cdef Workspace workspace
    cdef Scratch kernel_memory, group_memory
    cdef double* moments  # the whole ensemble's, for the rule to fill in before it calls `fit`
    cdef double* work
    cdef const double[::1] lows, highs
    cdef int* starts_continuous
    cdef int* is_discrete
    cdef JitterKernel[MOST_GROUPS] kernels
    cdef int* groups  # each trajectory's, if there are several
    cdef int n, n_groups

    def __init__(self, Workspace workspace, plan):
        cdef Arena arena = workspace.arena
        cdef int n = workspace.n
        self.workspace, self.n = workspace, n
        self.kernel_memory, self.group_memory = Scratch(), Scratch()
        self.moments, self.work = arena.doubles(n + n * n), arena.doubles(n)
        self.lows, self.highs = [np.array(ends, float) for ends in plan.limits]
        self.starts_continuous = arena.integers(plan.starts_continuous())
        self.is_discrete = arena.integers([0] * n)

    cdef int fit(self, const Cloud* cloud) except -1 nogil:
        """Find the groups of an ensemble, and their kernels, by Silverman's bandwidth."""
        cdef Py_ssize_t i, group, n = self.n, size = n + 3 * n * n
        cdef JitterKernel* kernel
        cdef double ess, bandwidth
        self._find_groups(cloud)
        cdef double* memory = <double*>self.kernel_memory.words(self.n_groups * size)
        memset(memory, 0, self.n_groups * size * sizeof(double))
        for group in range(self.n_groups):
            self.kernels[group] = JitterKernel(
                total=0, squares=0, shrinkage=0, mean=memory, covariance=memory + n,
                factor=memory + n + n * n, slopes=memory + n + 2 * n * n,
            )
            memory += size
        if self.n_groups == 1:
            memcpy(self.kernels[0].mean, self.moments, (n + n * n) * sizeof(double))
        else:
            self._sum_groups(cloud)
        for group in range(self.n_groups):
            kernel = &self.kernels[group]
            ess = cloud.ess if self.n_groups == 1 else kernel.total ** 2 / kernel.squares
            bandwidth = min(pow(4 / (ess * (n + 2)), 1. / (n + 4)), 0.9)
            kernel.shrinkage = sqrt(1 - bandwidth * bandwidth)
            self._regress(kernel)
            cholesky(kernel.factor, kernel.covariance, self.n)
            for i in range(n * n):
                kernel.factor[i] *= bandwidth
        return 0

    cdef int _find_groups(self, const Cloud* cloud) except -1 nogil:
        """Split the ensemble by each discrete component in turn, unless that makes too many."""
        cdef int* refined = self.group_memory.indices(2 * cloud.size)
        cdef int i, n_groups, n_discrete = 0
        for i in range(self.n):
            self.is_discrete[i] = is_discrete(cloud, i, self.starts_continuous[i])
            n_discrete += self.is_discrete[i]
        self.groups, self.n_groups = refined + cloud.size, 1
        if not 0 < n_discrete < self.n:
            return 0
        memset(refined, 0, 2 * cloud.size * sizeof(int))
        for i in range(self.n):
            n_groups = split_groups(refined, self.groups, cloud, i) if self.is_discrete[i] else 0
            if n_groups:
                self.groups, refined, self.n_groups = refined, self.groups, n_groups
        return 0

    cdef void _sum_groups(self, const Cloud* cloud) noexcept nogil:
        """Find each group's moments by a running update, in which nothing cancels."""
        cdef double* away = self.work
        cdef JitterKernel* kernel
        cdef double weight, share, kept
        cdef Py_ssize_t i, j, k, n = self.n
        for k in range(cloud.size):
            if cloud.log_weights[k] == -INFINITY:
                continue
            kernel = &self.kernels[self.groups[k]]
            weight = max(exp(cloud.log_weights[k] - cloud.peak), 1e-120)  # its square is not zero
            share, kept = weight / (kernel.total + weight), kernel.total / (kernel.total + weight)
            kernel.total += weight
            kernel.squares += weight * weight
            for i in range(n):
                away[i] = row_of(cloud, i)[k] - kernel.mean[i]
                kernel.mean[i] += share * away[i]
            for i in range(n):
                for j in range(n):
                    kernel.covariance[i * n + j] *= kept
                    kernel.covariance[i * n + j] += kept * share * away[i] * away[j]

    cdef void _regress(self, JitterKernel* kernel) noexcept nogil:
        """Eliminate the discrete components from the covariance, and find the slopes on them."""
        cdef int i, j, k, n = self.n
        cdef double* covariance = kernel.covariance
        cdef double* least_variances = self.work
        cdef double gain
        for j in range(n):  # less is only the rounding of a zero
            least_variances[j] = 1e-12 * covariance[j * n + j] + 1e-20 * kernel.mean[j] ** 2
        for j in range(n):
            if not self.is_discrete[j]:
                continue
            for i in range(n if covariance[j * n + j] > least_variances[j] else 0):
                if i != j:
                    gain = covariance[i * n + j] / covariance[j * n + j]
                    for k in range(n):
                        covariance[i * n + k] -= gain * covariance[j * n + k]
                        kernel.slopes[i * n + k] -= gain * kernel.slopes[j * n + k]
                    kernel.slopes[i * n + j] += gain
            for i in range(n):
                covariance[i * n + j] = covariance[j * n + i] = 0

    cdef void spread(self, Block* block, const Index* ancestors) noexcept nogil:
        """Jitter a block of offspring, each by the kernel of its ancestor's group."""
        cdef int i, lane
        for i in range(self.n):
            self.workspace.kernels.paired_normal(&block.stream, block.count,
                                                 block.spare + i * self.workspace.stride, NULL)
        if self.n_groups == 1:
            self._spread(&self.kernels[0], block.rows, block.spare, block.count)
        for lane in range(0 if self.n_groups == 1 else block.count):
            self._spread(&self.kernels[self.groups[ancestors[block.first + lane]]],
                         block.rows + lane, block.spare + lane, 1)

    cdef inline void _spread(self, const JitterKernel* kernel, double* rows, const double* normals,
                             int count) noexcept nogil:
        cdef Py_ssize_t stride = self.workspace.stride
        cdef const double* others
        cdef double* values
        cdef double mean, low, high, entry, held, shrinkage = kernel.shrinkage
        cdef int i, j, lane, n = self.n
        for i in range(n):
            if self.is_discrete[i]:
                continue
            values, mean, low, high = rows + i * stride, kernel.mean[i], self.lows[i], self.highs[i]
            for lane in range(count):
                values[lane] = mean + shrinkage * (values[lane] - mean)
            for j in range(n):
                entry, mean = (1 - shrinkage) * kernel.slopes[i * n + j], kernel.mean[j]
                others = rows + j * stride
                for lane in range(count if entry else 0):
                    values[lane] += entry * (others[lane] - mean)
            for j in range(i + 1):
                entry, others = kernel.factor[i * n + j], normals + j * stride
                for lane in range(count):
                    values[lane] += entry * others[lane]
            for lane in range(count if low > -INFINITY or high < INFINITY else 0):
                held = min(max(values[lane], low), high)
                values[lane] = min(max(2 * held - values[lane], low), high)


cdef int split_groups(int* refined, const int* groups, const Cloud* cloud,
                      int component) noexcept nogil:
    """Split groups by a component's values. Return how many that makes, or 0 if too many."""
    cdef const double* values = row_of(cloud, component)
    cdef Py_ssize_t[MOST_GROUPS] firsts  # each new group's first member
    cdef Py_ssize_t k
    cdef int group, n_groups = 0
    for k in range(cloud.size):
        if cloud.log_weights[k] == -INFINITY:
            continue
        for group in range(n_groups):
            if groups[firsts[group]] == groups[k] and values[firsts[group]] == values[k]:
                break
        else:
            if n_groups == MOST_GROUPS:
                return 0
            group, firsts[n_groups] = n_groups, k
            n_groups += 1
        refined[k] = group
    return n_groups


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
