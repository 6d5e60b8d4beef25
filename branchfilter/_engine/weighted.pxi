# The weighted rule's branching.

cdef void pick_ancestors(const bf_kernels* kernels, Py_ssize_t* ancestors, const Cloud* cloud,
                         int n, double offset, double* weights,
                         Py_ssize_t stride) noexcept nogil:
    """Give a trajectory of weight w either floor(M w) or ceil(M w) offspring, M in all.

    This is systematic resampling; `offset` is uniform on (0, 1). Each parent marks the place
    of its first child and a running maximum fills in the rest, so no branch is mispredicted.
    """
    cdef Py_ssize_t size = cloud.size, first = 0, born = 0, now_born, place, parent = 0
    cdef double position = offset, scale = size / cloud.total
    cdef int lane, count
    memset(ancestors, 0, (size + 1) * sizeof(Py_ssize_t))
    while first < size:
        count = <int>min(stride, size - first)
        kernels.weights(count, weights, row_of(cloud, n) + first, cloud.peak)
        for lane in range(count):
            position += weights[lane] * scale
            now_born = min(<Py_ssize_t>position, size)
            # The childless write to the spare place at the end.
            ancestors[born if now_born > born else size] = first + lane
            born = now_born
        first += count
    for place in range(size):
        parent = max(parent, ancestors[place])
        ancestors[place] = parent
