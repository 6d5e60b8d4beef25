# Notices when an approximate filter has lost track.
#
# On track, each component's standardised innovation is a fresh standard normal. Three cumulative
# sums (Page, 1954) gather the log-likelihood ratio for a rival: that the signal is far above its
# estimate, far below it, or far more scattered. Such a sum passes h once in eʰ rows or less.

cdef double RIVAL_OFFSET = 5  # in the claimed sd of the signal, so the rows' spacing plays no part
cdef double RIVAL_SCATTER = 5
cdef double SCATTER_PRICE = log(RIVAL_SCATTER)
cdef double SCATTER_WEIGHT = 0.5 - 0.5 / (RIVAL_SCATTER * RIVAL_SCATTER)
cdef double WILDEST_SCORE = 3  # so that it takes at least four rows to raise the alarm
cdef double OUTLYING_SCORE = 5
cdef double CALM_ROWS = 8  # before an outlier that counts as lone
cdef double FADING = 0.9  # of forgiveness, a row: a nonlinear filter is slower than its echo
cdef double ROWS_PER_FALSE_ALARM = 3e6


cdef class Watch:
    """Works in place on 2 + 3 m numbers, which start at zero. A lone outlier is forgiven."""

    cdef int m
    cdef double threshold
    cdef double* forgiven  # how many sd of a miss are put down to such outliers
    cdef double* unrest  # the rows to go until an outlier counts as lone again
    cdef double* evidence  # for each measured component: above, below and scattered

    cdef void attach(self, double* memory, int m) noexcept nogil:
        self.m, self.threshold = m, log(3 * m * ROWS_PER_FALSE_ALARM)
        self.forgiven, self.unrest, self.evidence = memory, memory + 1, memory + 2

    cdef inline int weigh(self, const double* scores, const double* shares,
                          bint* is_lone_outlier) noexcept nogil:
        """Take in a row. Return 1 + a component that shows the filter lost, or else 0.

        `shares` are the parts of the innovations' variances that come from the state.
        """
        cdef int i, alarm = 0
        cdef double score, size, offset, worst = 0, forgiven = self.forgiven[0]
        cdef double* sums
        for i in range(self.m):
            if scores[i] != scores[i]:
                continue
            sums, size = self.evidence + 3 * i, fabs(scores[i])
            worst = max(worst, size)
            score = copysign(min(positive_part(size - forgiven), WILDEST_SCORE), scores[i])
            offset = min(RIVAL_OFFSET * sqrt(positive_part(shares[i])), WILDEST_SCORE)
            sums[0] = positive_part(sums[0] + offset * (score - offset / 2))
            sums[1] = positive_part(sums[1] - offset * (score + offset / 2))
            sums[2] = positive_part(sums[2] + SCATTER_WEIGHT * score * score - SCATTER_PRICE)
            if sums[0] > self.threshold or sums[1] > self.threshold or sums[2] > self.threshold:
                alarm = i + 1
        if alarm:
            memset(self.evidence, 0, 3 * self.m * sizeof(double))
        is_lone_outlier[0] = worst > OUTLYING_SCORE and self.unrest[0] == 0
        self.unrest[0] = CALM_ROWS if worst > OUTLYING_SCORE else positive_part(self.unrest[0] - 1)
        forgiven = max(forgiven, worst) if is_lone_outlier[0] else FADING * forgiven
        self.forgiven[0] = forgiven if 0.1 < forgiven < INFINITY else 0
        return alarm


cdef inline double positive_part(double value) noexcept nogil:
    return 0.5 * (value + fabs(value))  # a branch here would be mispredicted half the time
