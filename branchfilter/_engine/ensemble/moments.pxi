# Weighted sums of each block, and their merger in block order, whichever thread made them.

cdef enum:  # the layout of one block's summary
    PEAK = 0
    TOTAL = 1
    SQUARES = 2
    LEAST = 3
    FIRST_COMOMENT = 4  # NaN if it has yet to be found
    MEAN = 5  # n values, then the lower triangle of the co-moments


cdef inline Py_ssize_t summary_size(int n) noexcept nogil:
    return MEAN + n + <Py_ssize_t>n * (n + 1) // 2


cdef inline double block_scale(const Cloud* cloud, Py_ssize_t index, int n) noexcept nogil:
    """Return what makes a block's kept weights relative to the peak of the whole cloud."""
    return cloud.summaries[index * summary_size(n) + PEAK]


cdef bint summarise_weights(const bf_kernels* kernels, double* summary, const double* weights,
                            const Block* block) noexcept nogil:
    """Sum the weights and, in the same pass, the first component. False if they are not finite."""
    cdef double[4] sums
    cdef double origin = block.rows[0]
    kernels.four_sums(block.count, weights, block.rows, origin, sums)
    summary[TOTAL], summary[SQUARES] = sums[0], sums[1]
    summary[MEAN] = origin + sums[2] / sums[0]
    # Taking the mean out afterwards is safe unless that cancels most of the digits.
    summary[FIRST_COMOMENT] = sums[3] - sums[2] * sums[2] / sums[0]
    if not summary[FIRST_COMOMENT] >= 1e-3 * sums[3]:
        summary[FIRST_COMOMENT] = NAN
    return isfinite(summary[TOTAL])


cdef void summarise_states(const bf_kernels* kernels, double* summary, const double* weights,
                           Block* block, Py_ssize_t stride, int n) noexcept nogil:
    # About the block's own mean, so that a state far from zero loses no digits.
    cdef double* mean = summary + MEAN
    cdef double* comoments = mean + n
    cdef const double* rows = block.rows
    cdef int i, count = block.count
    if summary[TOTAL] == 0:
        return
    if n == 1 and summary[FIRST_COMOMENT] >= 0:
        comoments[0] = summary[FIRST_COMOMENT]
        return
    for i in range(1 if summary[FIRST_COMOMENT] >= 0 else 0, n):
        bf_fetch_ahead(&block.ahead)
        mean[i] = kernels.dot(count, weights, rows + i * stride) / summary[TOTAL]
    kernels.comoments(count, n, weights, rows, stride, mean, block.products, comoments,
                      &block.ahead)


cdef void merge_summaries(Cloud* cloud, double* moments, double* summaries, Py_ssize_t n_blocks,
                          int n) noexcept nogil:
    """Set the cloud's weight sums, and its mean and covariance unless `moments` is NULL."""
    cdef Py_ssize_t index, size = summary_size(n)
    cdef double* summary
    cdef double squares = 0
    cloud.summaries = summaries
    cloud.peak = -INFINITY
    cloud.total = 0
    cloud.least = INFINITY
    for index in range(n_blocks):
        cloud.peak = max(cloud.peak, summaries[index * size + PEAK])
    if cloud.peak == -INFINITY:
        return
    for index in range(n_blocks):
        summary = summaries + index * size
        summary[PEAK] = exp(summary[PEAK] - cloud.peak)  # from here on, the block's scale
        cloud.total += summary[PEAK] * summary[TOTAL]
        squares += summary[PEAK] * summary[PEAK] * summary[SQUARES]
        cloud.least = min(cloud.least, summary[LEAST])
    cloud.has_dead = cloud.least == -INFINITY
    cloud.ess = cloud.total * cloud.total / squares
    cloud.is_unweighted = cloud.peak == 0 and cloud.total == cloud.size
    if moments != NULL:
        merge_moments(moments, summaries, n_blocks, n, cloud.total)


cdef void merge_moments(double* mean, const double* summaries, Py_ssize_t n_blocks, int n,
                        double total) noexcept nogil:
    cdef double* covariance = mean + n
    cdef const double* summary
    cdef const double* comoments
    cdef Py_ssize_t index, size = summary_size(n)
    cdef double scale
    cdef int i, j
    memset(mean, 0, (n + n * n) * sizeof(double))
    for index in range(n_blocks):
        summary = summaries + index * size
        scale = summary[PEAK] / total
        if scale > 0:
            for i in range(n):
                mean[i] += scale * summary[TOTAL] * summary[MEAN + i]
    for index in range(n_blocks):
        summary = summaries + index * size
        scale = summary[PEAK] / total
        if scale > 0:
            comoments = summary + MEAN + n
            for i in range(n):
                for j in range(i + 1):
                    covariance[i * n + j] += scale * (
                        comoments[j] + summary[TOTAL] * (summary[MEAN + i] - mean[i])
                        * (summary[MEAN + j] - mean[j])
                    )
                comoments += i + 1
    for i in range(n):
        for j in range(i):
            covariance[j * n + i] = covariance[i * n + j]
