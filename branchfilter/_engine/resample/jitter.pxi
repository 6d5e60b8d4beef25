# Kernel shrinkage (West, 1993; Liu and West, 2001): each offspring is drawn towards the mean and
# given normal noise, in such measure that the ensemble keeps its mean and covariance.

cdef enum:  # the kernel: its shrinkage, then n values of each of the next three, then its factor
    KERNEL_MEAN = 0
    KERNEL_LOW = 1
    KERNEL_HIGH = 2
    KERNEL_FACTOR = 3


@cython.final
cdef class Jitter:
    cdef Arena arena
    cdef double* moments  # for the rule to fill in, before it calls `fitted_kernel`
    cdef double* kernel
    cdef int n

    def __init__(self, plan):
        cdef int i, n = plan.n_states
        self.n, self.arena = n, Arena()
        self.moments = self.arena.doubles(n + n * n)
        self.kernel = self.arena.doubles(1 + KERNEL_FACTOR * n + n * n)
        for i, (low, high) in enumerate(zip(*plan.limits)):
            self.kernel[1 + KERNEL_LOW * n + i], self.kernel[1 + KERNEL_HIGH * n + i] = low, high

    cdef const double* fitted_kernel(self, double size) noexcept nogil:
        """Return the kernel for an ensemble of this effective size, by Silverman's bandwidth."""
        cdef int i, n = self.n
        cdef double bandwidth = min(pow(4 / (size * (n + 2)), 1. / (n + 4)), 0.9)
        cdef double* factor = self.kernel + 1 + KERNEL_FACTOR * n
        self.kernel[0] = sqrt(1 - bandwidth * bandwidth)
        memcpy(self.kernel + 1 + KERNEL_MEAN * n, self.moments, n * sizeof(double))
        cholesky(factor, self.moments + n, n)
        for i in range(n * n):
            factor[i] *= bandwidth
        return self.kernel


cdef void spread_offspring(const bf_kernels* kernels, const double* kernel, Block* block, int n,
                           Py_ssize_t stride) noexcept nogil:
    cdef const double* factor = kernel + 1 + KERNEL_FACTOR * n
    cdef const double* draws
    cdef double* values
    cdef double mean, low, high, entry, held, shrinkage = kernel[0]
    cdef int i, j, lane
    for i in range(n):
        kernels.paired_normal(&block.stream, block.count, block.spare + i * stride, NULL)
        values, mean = block.rows + i * stride, kernel[1 + KERNEL_MEAN * n + i]
        low, high = kernel[1 + KERNEL_LOW * n + i], kernel[1 + KERNEL_HIGH * n + i]
        for lane in range(block.count):
            values[lane] = mean + shrinkage * (values[lane] - mean)
        for j in range(i + 1):
            entry, draws = factor[i * n + j], block.spare + j * stride
            for lane in range(block.count):
                values[lane] += entry * draws[lane]
        for lane in range(block.count if low > -INFINITY or high < INFINITY else 0):
            held = min(max(values[lane], low), high)
            values[lane] = min(max(2 * held - values[lane], low), high)
