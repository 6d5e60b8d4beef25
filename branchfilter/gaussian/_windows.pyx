"""The Gaussian smoothers' loops over backward kernels. `windows.py` holds what they work on.

A *conditional* is a vector as mean + slopes u + noise, where u is the present's standardised
state. It lies as `ConditionalLayout` says. A *link* is a kernel without the belief after its row.
"""

cimport cython
from libc.string cimport memcpy, memset

from branchfilter._engine.common cimport check_signals, inner_product
from branchfilter._kernels.runner cimport Arena

from branchfilter.gaussian.layout import ConditionalLayout, KernelLayout

include "../_engine/products.pxi"

cdef enum:
    WORK_BETWEEN_SIGNALS = 1_000_000  # entries of matrices


@cython.final
cdef class Smoothing:
    """Working memory for a state of n components. It serves one caller.

    Estimates go to the rows of `means`, (K, n), and of `covariances`, (K, n²). `moves` is the table
    of a `smoothing.Moves`.
    """

    cdef Arena arena
    cdef int n, area
    cdef Py_ssize_t work_done
    cdef int kernel_size, link_at, link_size, shift, link_slopes, link_noise, shrink
    cdef int size, mean, slopes, noise  # of a conditional
    cdef double* work
    cdef double* product
    # The moments of a node's standardised state, and the shrinkage that came after that node.
    cdef double* centre
    cdef double* spread
    cdef double shrunk

    def __init__(self, int n):
        self.n, self.area = n, n * n
        kernel, conditional = KernelLayout.of(n), ConditionalLayout.of(n)
        self.kernel_size, self.link_at = kernel.link.stop, kernel.link.start
        self.link_size = self.kernel_size - self.link_at
        self.shift = kernel.shift.start - self.link_at
        self.link_slopes = kernel.slopes.start - self.link_at
        self.link_noise = kernel.covariance.start - self.link_at
        self.shrink = kernel.shrink.start - self.link_at
        self.mean, self.slopes = conditional.mean.start, conditional.slopes.start
        self.noise, self.size = conditional.covariance.start, conditional.covariance.stop
        self.arena = Arena()
        self.work = self.arena.doubles(3 * self.area + n)
        self.product = self.work + self.area
        self.spread = self.product + self.area
        self.centre = self.spread + self.area

    def read(self, const double[::1] node, const double[::1] belief, double[::1] mean,
             double[::1] covariance):
        """Find a conditional's moments. With a belief, it is that belief's standardised state."""
        require(node.shape[0] == self.size and mean.shape[0] == self.n
                and covariance.shape[0] == self.area
                and (belief is None or belief.shape[0] == self.n + self.area))
        if belief is None:
            self._moments(&node[0], &mean[0], &covariance[0])
        else:
            self._moments(&node[0], self.centre, self.spread)
            self._unstandardise(&belief[0], &belief[self.n], &mean[0], &covariance[0])

    def whole_interval(self, const double[:, ::1] links, double[:, ::1] means,
                       double[:, ::1] covariances):
        """Replace each row's filtered mean and factor by its moments given all the rows."""
        cdef Py_ssize_t k
        require(links.shape[1] == self.link_size)
        self._require_room(means, covariances, links.shape[0])
        with nogil:
            self._start_backwards()
            for k in reversed(range(links.shape[0])):
                self._unstandardise(&means[k, 0], &covariances[k, 0], &means[k, 0],
                                    &covariances[k, 0])
                self._step_backwards(&links[k, 0])

    def move_bank(self, double[:, ::1] nodes, const double[:, ::1] kernels,
                  const Py_ssize_t[:, ::1] moves, bint adds_nodes, double[:, ::1] means,
                  double[:, ::1] covariances):
        """Take conditionals through the kernels. The last `nodes` are room for those to add."""
        cdef Py_ssize_t j, k, done = 0, count = nodes.shape[0] - adds_nodes * kernels.shape[0]
        cdef int n = self.n
        require(nodes.shape[1] == self.size and kernels.shape[1] == self.kernel_size
                and kernels.shape[0] == moves.shape[0])
        self._require_room(means, covariances, checked_reads(moves, count, adds_nodes))
        with nogil:
            for k in range(kernels.shape[0]):
                for j in range(moves[k, 0], count):
                    self._through(&nodes[j, 0], &kernels[k, self.link_at])
                if adds_nodes:
                    memcpy(&nodes[count, self.mean], &kernels[k, 0], n * sizeof(double))
                    memcpy(&nodes[count, self.slopes], &kernels[k, n], self.area * sizeof(double))
                    memset(&nodes[count, self.noise], 0, self.area * sizeof(double))
                    count += 1
                for j in range(moves[k, 1], moves[k, 2]):
                    self._moments(&nodes[j, 0], &means[done, 0], &covariances[done, 0])
                    done += 1

    def move_equations(self, double[::1] standardised, double growth, double most_growth,
                       const double[::1] first_belief, const double[:, ::1] kernels,
                       const double[:, :, ::1] inverses, const double[::1] growths,
                       const Py_ssize_t[:, ::1] moves, double[:, ::1] means,
                       double[:, ::1] covariances):
        """Step the fixed-lag equations through the last kernels, and return the errors' growth.

        Kernel j follows node j. Those that are undone come with their slopes' `inverses`.
        """
        cdef Py_ssize_t j, k, done = 0, oldest = 0, newest = kernels.shape[0] - moves.shape[0]
        cdef Py_ssize_t first, last
        cdef double* node = &standardised[0]
        cdef const double* belief
        cdef int n = self.n
        self._require_room(means, covariances, checked_reads(moves, newest + 1, True))
        require(standardised.shape[0] == self.size and kernels.shape[1] == self.kernel_size
                and first_belief.shape[0] == n + self.area
                and inverses.shape[0] == growths.shape[0] == moves[moves.shape[0] - 1, 0]
                and inverses.shape[1] == inverses.shape[2] == n)
        with nogil:
            for k in range(moves.shape[0]):
                self._through(node, &kernels[newest, self.link_at])
                newest += 1
                for j in range(oldest, moves[k, 0]):
                    growth *= growths[j]
                    if growth > most_growth:
                        self._compose(node, kernels, moves[k, 0], newest)
                        growth = 1
                        break
                    self._undo(node, kernels, j, newest, &inverses[j, 0, 0])
                oldest, first, last = moves[k, 0], moves[k, 1], moves[k, 2]
                if first == last:
                    continue
                if first == oldest and last == oldest + 1:
                    self._moments(node, self.centre, self.spread)
                else:
                    self._start_backwards()
                    for j in reversed(range(last - 1, newest)):
                        self._step_backwards(&kernels[j, self.link_at])
                for j in reversed(range(first, last)):
                    belief = &kernels[j - 1, 0] if j else &first_belief[0]
                    self._unstandardise(belief, belief + n, &means[done + j - first, 0],
                                        &covariances[done + j - first, 0])
                    if j > first:
                        self._step_backwards(&kernels[j - 1, self.link_at])
                done += last - first
        return growth

    cdef int _require_room(self, double[:, ::1] means, double[:, ::1] covariances,
                           Py_ssize_t count) except -1:
        return require(means.shape[0] == covariances.shape[0] == count
                       and means.shape[1] == self.n and covariances.shape[1] == self.area)

    cdef inline int _count_work(self) except -1 nogil:
        self.work_done += self.area
        if self.work_done > WORK_BETWEEN_SIGNALS:
            self.work_done = 0
            check_signals()
        return 0

    cdef int _through(self, double* node, const double* link) except -1 nogil:
        """Move a conditional on a row: Demin's fixed-point equations over one interval."""
        cdef int i, n = self.n
        cdef double* slopes = node + self.slopes
        sandwich(self.product, slopes, link + self.link_noise, self.work, n)
        for i in range(self.area):
            node[self.noise + i] = link[self.shrink] * (node[self.noise + i] + self.product[i])
        for i in range(n):
            node[self.mean + i] += inner_product(slopes + i * n, link + self.shift, n)
        multiply(self.product, n, slopes, link + self.link_slopes, n, n, n, n)
        memcpy(slopes, self.product, self.area * sizeof(double))
        return self._count_work()

    cdef int _compose(self, double* node, const double[:, ::1] kernels, Py_ssize_t first,
                      Py_ssize_t last) except -1 nogil:
        """Find the conditional of the standardised state before some kernels afresh."""
        cdef Py_ssize_t j
        memset(node, 0, self.size * sizeof(double))
        for j in range(self.n):
            node[self.slopes + j * (self.n + 1)] = 1
        for j in range(first, last):
            self._through(node, &kernels[j, self.link_at])
        return 0

    cdef void _undo(self, double* node, const double[:, ::1] kernels, Py_ssize_t first,
                    Py_ssize_t last, const double* inverse) noexcept nogil:
        """Make the conditional that of the node after the first of its kernels."""
        cdef const double* link = &kernels[first, self.link_at]
        cdef double shrunk = 1
        cdef Py_ssize_t j
        cdef int i, n = self.n
        for j in range(first, last):
            shrunk *= kernels[j, self.link_at + self.shrink]
        for i in range(n):
            self.work[i] = node[self.mean + i] - link[self.shift + i]
        for i in range(n):
            node[self.mean + i] = inner_product(inverse + i * n, self.work, n)
        multiply(self.product, n, inverse, node + self.slopes, n, n, n, n)
        memcpy(node + self.slopes, self.product, self.area * sizeof(double))
        for i in range(self.area):
            node[self.noise + i] -= shrunk * link[self.link_noise + i]
        sandwich(node + self.noise, inverse, node + self.noise, self.work, n)

    cdef void _moments(self, const double* node, double* mean, double* covariance) noexcept nogil:
        cdef const double* slopes = node + self.slopes
        cdef int i, j, n = self.n
        memcpy(mean, node + self.mean, n * sizeof(double))
        for i in range(n):
            for j in range(i + 1):
                covariance[i * n + j] = covariance[j * n + i] = (
                    inner_product(slopes + i * n, slopes + j * n, n) + node[self.noise + i * n + j]
                )

    cdef void _start_backwards(self) noexcept nogil:
        """Begin at the present, whose standardised state is standard normal."""
        cdef int i
        memset(self.centre, 0, self.n * sizeof(double))
        for i in range(self.area):
            self.spread[i] = i % (self.n + 1) == 0
        self.shrunk = 1

    cdef int _step_backwards(self, const double* link) except -1 nogil:
        cdef const double* slopes = link + self.link_slopes
        cdef int i, n = self.n
        self.shrunk *= link[self.shrink]
        for i in range(n):
            self.work[i] = link[self.shift + i] + inner_product(slopes + i * n, self.centre, n)
        memcpy(self.centre, self.work, n * sizeof(double))
        sandwich(self.spread, slopes, self.spread, self.work, n)
        for i in range(self.area):
            self.spread[i] += self.shrunk * link[self.link_noise + i]
        return self._count_work()

    cdef void _unstandardise(self, const double* filtered, const double* factor, double* mean,
                             double* covariance) noexcept nogil:
        """Find the moments of filtered + factor u. They may take the places of those two."""
        cdef int i, n = self.n
        for i in range(n):
            mean[i] = filtered[i] + inner_product(factor + i * n, self.centre, n)
        sandwich(self.product, factor, self.spread, self.work, n)
        memcpy(covariance, self.product, self.area * sizeof(double))


cdef int require(bint fits) except -1:
    if not fits:
        raise ValueError("The smoother's window does not fit its rows.")
    return 0


cdef Py_ssize_t checked_reads(const Py_ssize_t[:, ::1] moves, Py_ssize_t count,
                              bint adds_nodes) except -1:
    """Return how many nodes the moves read, if they keep within a window of `count` at first."""
    cdef Py_ssize_t k, oldest = 0, total = 0
    require(moves.shape[0] > 0 and moves.shape[1] == 3 and count > 0)
    for k in range(moves.shape[0]):
        count += adds_nodes
        require(oldest <= moves[k, 0] < count)
        oldest = moves[k, 0]
        require(moves[k, 1] == moves[k, 2] or oldest <= moves[k, 1] < moves[k, 2] <= count)
        total += moves[k, 2] - moves[k, 1]
    return total
