# The CUSUM test by which an approximate filter notices that it has lost track.
#
# On track, each component's standardised innovation is a fresh standard normal. Three cumulative
# sums (Page, 1954) gather the log-likelihood ratio for an alternative: that the signal is far above
# its estimate, far below it, or far more scattered. Such a sum passes h once in eʰ rows or less.

cdef double SHIFT = 5  # in the claimed sd of the signal, so the rows' spacing plays no part
cdef double SCATTER = 5
cdef double LOG_SCATTER = log(SCATTER)
cdef double SCATTER_WEIGHT = 0.5 - 0.5 / (SCATTER * SCATTER)
cdef double LARGEST_SCORE = 3  # so that it takes at least four rows to raise the alarm
cdef double OUTLYING_SCORE = 5
cdef double CALM_ROWS = 8  # before an outlier that counts as lone
cdef double DECAY = 0.9  # of the discount, a row: a nonlinear filter outlasts its linear transient
cdef double ROWS_PER_FALSE_ALARM = 3e6


cdef class Cusum:
    """Works in place on 2 + 3 m numbers, which start at zero. A lone outlier is discounted."""

    cdef int m
    cdef double threshold
    cdef double* discount  # how many sd of an innovation are put down to such outliers
    cdef double* cooldown  # the rows to go until an outlier counts as lone again
    cdef double* evidence  # for each measured component: above, below and scattered

    cdef void attach(self, double* memory, int m) noexcept nogil:
        self.m, self.threshold = m, log(3 * m * ROWS_PER_FALSE_ALARM)
        self.discount, self.cooldown, self.evidence = memory, memory + 1, memory + 2

    cdef inline int update(self, const double* scores, const double* shares,
                           bint* is_lone_outlier) noexcept nogil:
        """Take in standardised innovations. Return 1 + a component that gave an alarm, or 0.

        `shares` are the parts of the innovations' variances that come from the state.
        """
        cdef int i, alarm = 0
        cdef double score, size, offset, worst = 0, discount = self.discount[0]
        cdef double* sums
        for i in range(self.m):
            if scores[i] != scores[i]:
                continue
            sums, size = self.evidence + 3 * i, fabs(scores[i])
            worst = max(worst, size)
            score = copysign(min(positive_part(size - discount), LARGEST_SCORE), scores[i])
            offset = min(SHIFT * sqrt(positive_part(shares[i])), LARGEST_SCORE)
            sums[0] = positive_part(sums[0] + offset * (score - offset / 2))
            sums[1] = positive_part(sums[1] - offset * (score + offset / 2))
            sums[2] = positive_part(sums[2] + SCATTER_WEIGHT * score * score - LOG_SCATTER)
            if sums[0] > self.threshold or sums[1] > self.threshold or sums[2] > self.threshold:
                alarm = i + 1
        if alarm:
            memset(self.evidence, 0, 3 * self.m * sizeof(double))
        is_lone_outlier[0] = worst > OUTLYING_SCORE and self.cooldown[0] == 0
        self.cooldown[0] = CALM_ROWS if worst > OUTLYING_SCORE else max(self.cooldown[0] - 1, 0)
        discount = max(discount, worst) if is_lone_outlier[0] else DECAY * discount
        self.discount[0] = discount if 0.1 < discount < INFINITY else 0
        return alarm


cdef inline double positive_part(double value) noexcept nogil:
    return 0.5 * (value + fabs(value))  # a branch here would be mispredicted half the time
