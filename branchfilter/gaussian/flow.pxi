# Prediction across one interval. The state at its start is mean + factor u, with u standard
# normal. At its end, the state and a continuous sensor's integrals are y + G u + noise, and
#
#     y' = f,    G' = F G,    N' = F N + N Fᵀ + Q        (N is the covariance of that noise)
#
# Keeping G apart from N leaves a wide prior out of the sums that must hold a tiny noise.

cdef enum:
    STAGES = 7

# Dormand and Prince's pair of orders 5 and 4 (1980). The last stage is at the step's result.
cdef double[STAGES] NODES = [0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1]
cdef double[STAGES][STAGES] COUPLING = [
    [0, 0, 0, 0, 0, 0, 0],
    [1. / 5, 0, 0, 0, 0, 0, 0],
    [3. / 40, 9. / 40, 0, 0, 0, 0, 0],
    [44. / 45, -56. / 15, 32. / 9, 0, 0, 0, 0],
    [19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729, 0, 0, 0],
    [9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656, 0, 0],
    [35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84, 0],
]
cdef double[STAGES] ERROR_WEIGHTS = [
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40
]
cdef double[STAGES] EULER_ERROR_WEIGHTS = [-0.5, 0.5, 0, 0, 0, 0, 0]


@cython.final
cdef class Flow:
    cdef Field field
    cdef Field restart, effect  # None if the model has no such start-of-row effect
    cdef LinearEquation equation  # None unless the step is exact
    cdef TimeScan time_scan
    cdef FeatureScan feature_scan
    cdef int n, m, d, size
    cdef bint is_exact, is_map, is_euler, is_automatic
    cdef double max_step
    # y, G, N and the integral of the sensor's noise covariance lie end to end, in `state`.
    cdef int gain_at, noise_at, sensor_at
    cdef double* state
    cdef double* trial
    cdef double* rates
    cdef double* covariance
    cdef double* work
    cdef double* noise_factor
    cdef double* scales
    cdef double* limits  # the lowest and the highest value of each component, if any has one

    def __init__(self, tape, plan):
        cdef int n = plan.n_states, d = tape.n_values
        self.n, self.d = n, d
        self.field = Field(tape, n)
        if (effect := plan.start_effect(RESTART)) is not None:
            self.restart = Field(effect, n)
        if (effect := plan.start_effect(EVENT)) is not None:
            self.effect = Field(effect, n)
        self.time_scan = None if tape.scan is None else TimeScan(tape.scan)
        self.feature_scan = None if tape.features is None else FeatureScan(tape.features, n)
        self.m = d - n
        self.is_exact, self.is_map, self.is_euler = tape.is_exact, tape.is_map, plan.is_euler
        self.equation = LinearEquation(d, n) if tape.is_exact else None
        self.is_automatic = plan.is_step_automatic
        self.max_step = plan.max_step
        self.gain_at, self.noise_at, self.sensor_at = d, d + d * n, d + d * n + d * d
        self.size = self.sensor_at + self.m * self.m
        cdef Arena arena = self.field.runner.arena
        self.state, self.trial = arena.doubles(self.size), arena.doubles(self.size)
        self.rates = arena.doubles(STAGES * self.size)
        self.covariance, self.work = arena.doubles(n * n), arena.doubles(2 * d * d)
        self.noise_factor, self.scales = arena.doubles(d * d), arena.doubles(d)
        if plan.compiled.space.limits:
            self.limits = arena.doubles(2 * n)
            for i, (low, high) in enumerate(zip(*plan.compiled.space.ends())):
                self.limits[2 * i], self.limits[2 * i + 1] = low, high

    cdef int cross(self, const double* mean, const double* factor, const double* row,
                   double* hint) except -1 nogil:
        """Fill in `state` and `noise_factor`, and return the number of steps."""
        cdef int k, n = self.n, steps = equal_steps(row, self.max_step)
        cdef double h = row[LENGTH] / max(steps, 1)
        memset(self.state, 0, self.size * sizeof(double))
        memcpy(self.state, mean, n * sizeof(double))
        memcpy(self.state + self.gain_at, factor, n * n * sizeof(double))
        if <int>row[START_EFFECTS] & RESTART and self.restart is not None:
            self._map(self.restart, row[START], 0, row)
        if <int>row[START_EFFECTS] & EVENT and self.effect is not None:
            self._map(self.effect, row[START], 0, row)
        if steps and self.is_exact:
            self._exact_step(row)
            return 1
        if steps and self.is_automatic:
            steps = self._adapt(row, hint)
        else:
            for k in range(steps):
                if self.is_map:
                    self._map(self.field, row[START] + k * h, h, row)
                elif (self._rate(self.rates, row[START] + k * h, self.state, row)
                      and self._step(row[START] + k * h, h, row)):
                    self.state, self.trial = self.trial, self.state
                else:
                    self.field.report()
                if k % 4096 == 4095:
                    check_signals()
        cholesky(self.noise_factor, self.state + self.noise_at, self.d)
        return steps

    cdef inline void clip(self, double* mean) noexcept nogil:
        """Bring a mean within the limits."""
        cdef int i
        for i in range(0 if self.limits == NULL else self.n):
            if are_finite(mean + i, 1):  # an overflow is still reported
                mean[i] = min(max(mean[i], self.limits[2 * i]), self.limits[2 * i + 1])

    cdef int _exact_step(self, const double* row) except -1 nogil:
        """Take the exact step of a linear model, whose tape gives b, Q and A."""
        cdef int i, n = self.n, d = self.d
        if not self.field.at_mean(row[START], row[LENGTH], row + SHARED, self.state,
                                  self.covariance):
            self.field.report()
        if not self.equation.step(row[LENGTH], self.field.slopes, self.field.extras,
                                  self.field.values):
            with gil:
                raise DivergedError()
        memcpy(self.trial, self.state, self.noise_at * sizeof(double))
        for i in range(d):
            self.state[i] = (inner_product(self.equation.flow + i * d, self.trial, n)
                             + self.equation.push[i])
        multiply(self.state + self.gain_at, n, self.equation.flow, self.trial + self.gain_at, n,
                 d, d, n)
        memcpy(self.noise_factor, self.equation.factor, d * d * sizeof(double))
        memcpy(self.state + self.sensor_at, self.field.extras + d * d,
               self.m * self.m * sizeof(double))
        return 0

    cdef int _adapt(self, const double* row, double* hint) except -1 nogil:
        """Cross the interval in steps whose errors are a millionth of a standard deviation."""
        cdef double done = 0, done_lately = 0, h, excess, tolerance
        cdef double shortest = shortest_step(row)
        cdef int steps = 0, forced = 0, last_stage = 1 if self.is_euler else STAGES - 1
        cdef bint is_last = False
        cdef double longest = INFINITY
        if self.time_scan is not None:
            longest = (1 + 1e-9) * row[LENGTH] / self.time_scan.fewest_steps(self.state, 1, row)
        if self.feature_scan is not None:
            self.feature_scan.begin()
        if not self._rate(self.rates, row[START], self.state, row):
            self.field.report()
        while not is_last:
            h = min(max(hint[0], shortest), longest)
            is_last = h >= row[LENGTH] - done
            h = row[LENGTH] - done if is_last else min(h, (row[LENGTH] - done) / 2)
            # A mean that chatters along a discontinuity could never meet a fixed tolerance.
            tolerance = min((1e-4 if self.is_euler else 1e-6) * (1 + steps * (steps / 4e4)), 1e-3)
            excess = NAN
            if self._step(row[START] + done, h, row) and (not self.is_euler or self._rate(
                self.rates + self.size, row[START] + done + h, self.trial, row
            )):
                excess = self._error(h) / tolerance
            if excess <= 1 and self.feature_scan is not None:
                excess = max(excess, self.feature_scan.excess(
                    row[START] + done, h, row, self.state, self.trial, self.scales
                ))
            # The shortest step is taken whatever its error, which gets past a sudden change. If
            # that keeps happening, the interval is too long for the model.
            forced += h <= shortest and not excess <= 1
            if forced > MOST_FORCED or (h <= shortest and excess != excess):
                self.field.report(forced > 1 or steps == 0)
            if not (is_last and excess <= 1 and h < hint[0] < INFINITY):
                hint[0] = h * (0.2 if excess != excess else min(max(
                    0.9 * pow(excess, -0.5 if self.is_euler else -0.2), 0.2
                ), 5.0))
            if not (excess <= 1 or h <= shortest):
                is_last = False
                continue
            self.state, self.trial = self.trial, self.state
            memcpy(self.rates, self.rates + last_stage * self.size, self.size * sizeof(double))
            done += h
            steps += 1
            if steps % PACE_STEPS == 0:
                check_signals()
                if steps >= MAX_STEPS or is_hopeless(steps, done, &done_lately, row):
                    with gil:
                        raise TooManyStepsError()
        return steps

    cdef int _step(self, double t, double h, const double* row) except -1 nogil:
        """Step from `state`, whose rate is known, to `trial`. Return whether all is finite."""
        cdef int i, j, stage, d = self.d
        if self.is_euler:
            self._combine(h, NODES + STAGES - 1, 1)
            # The chain's noise is (1 + F h) N (1 + F h)ᵀ + Q h: one more term than the rate has.
            for i in range(d):
                for j in range(d):
                    self.trial[self.noise_at + i * d + j] += h * h * inner_product(
                        self.work + i * d, self.field.slopes + j * self.n, self.n
                    )
            return True
        for stage in range(1, STAGES):
            self._combine(h, COUPLING[stage], stage)
            if not self._rate(self.rates + stage * self.size, t + NODES[stage] * h, self.trial,
                              row):
                return False
        return True

    cdef void _combine(self, double h, const double* weights, int stages) noexcept nogil:
        cdef int k, stage, size = self.size
        cdef double* trial = self.trial
        cdef const double* rate
        cdef double weight
        memcpy(trial, self.state, size * sizeof(double))
        for stage in range(stages):
            weight, rate = h * weights[stage], self.rates + stage * size
            for k in range(size):
                trial[k] += weight * rate[k]

    cdef int _linearise(self, Field field, double t, double h, const double* state,
                        const double* row) except -1 nogil:
        """Find a field's values and its slopes in x at a state. Return whether all is finite."""
        cdef int i, j, n = self.n, d = self.d
        cdef const double* gain = state + self.gain_at
        for i in range(n):
            for j in range(0 if field.needs_covariance else i, i + 1):
                self.covariance[i * n + j] = self.covariance[j * n + i] = (
                    inner_product(gain + i * n, gain + j * n, n) + state[self.noise_at + i * d + j]
                )
        if not field.is_cubature:
            return field.at_mean(t, h, row + SHARED, state, self.covariance)
        cholesky(self.work, self.covariance, n)
        if not field.at_points(t, h, row + SHARED, state, self.work):
            return False
        divide_by_factor(field.slopes, self.work, field.n_values, n)
        return True

    cdef int _map(self, Field field, double t, double h, const double* row) except -1 nogil:
        """Replace the state by a function of it, with slopes F: G by F G, and N by F N Fᵀ + Q."""
        cdef int i, j, n = self.n, d = self.d
        cdef double* gain = self.state + self.gain_at
        cdef double* noise = self.state + self.noise_at
        if not self._linearise(field, t, h, self.state, row):
            field.report()
        memcpy(self.state, field.values, n * sizeof(double))
        memcpy(self.work, gain, n * n * sizeof(double))
        multiply(gain, n, field.slopes, self.work, n, n, n, n)
        multiply(self.work, n, field.slopes, noise, d, n, n, n)
        for i in range(n):
            for j in range(i + 1):
                noise[i * d + j] = noise[j * d + i] = (
                    inner_product(self.work + i * n, field.slopes + j * n, n)
                    + field.extras[i * n + j] + field.missed_covariance(i, j)
                )
        return 0

    cdef int _rate(self, double* rate, double t, const double* state,
                   const double* row) except -1 nogil:
        """Find the rates of change at a state, and leave F N in `work`."""
        cdef int i, j, n = self.n, d = self.d
        cdef const double* gain = state + self.gain_at
        if not self._linearise(self.field, t, 0, state, row):
            return False
        memcpy(rate, self.field.values, d * sizeof(double))
        for i in range(0 if self.limits == NULL else n):  # a limit stops the mean
            if (rate[i] < 0 and state[i] <= self.limits[2 * i]
                    or rate[i] > 0 and state[i] >= self.limits[2 * i + 1]):
                rate[i] = 0
        multiply(rate + self.gain_at, n, self.field.slopes, gain, n, d, n, n)
        multiply(self.work, d, self.field.slopes, state + self.noise_at, d, d, n, d)
        for i in range(d):
            for j in range(d):
                rate[self.noise_at + i * d + j] = (
                    self.work[i * d + j] + self.work[j * d + i] + self.field.extras[i * d + j]
                )
        memcpy(rate + self.sensor_at, self.field.extras + d * d, self.m * self.m * sizeof(double))
        return True

    cdef double _error(self, double h) noexcept nogil:
        """Return the trial step's greatest error, in standard deviations; NaN if it overflowed."""
        cdef const double* weights = &EULER_ERROR_WEIGHTS[0] if self.is_euler else &ERROR_WEIGHTS[0]
        cdef const double* gain = self.trial + self.gain_at
        cdef double worst = 0, error, variance, scale
        cdef int i, k, stage, n = self.n, d = self.d, m = self.m
        if not are_finite(self.trial, self.size):
            return NAN
        for i in range(d):
            variance = inner_product(gain + i * n, gain + i * n, n)
            variance += fabs(self.trial[self.noise_at + i * (d + 1)])
            variance += 0 if i < n else self.trial[self.sensor_at + (i - n) * (m + 1)]
            self.scales[i] = sqrt(variance) + 1e-9 * fabs(self.trial[i]) + 1e-300
            if self.feature_scan is not None:  # or a feature's far tail would be followed exactly
                self.scales[i] += 1e-9 * self.feature_scan.sizes[i]
            if variance == 0:  # a known component is judged by its motion
                self.scales[i] += 0.1 * fabs(self.trial[i] - self.state[i])
        for k in range(self.size):
            error = 0
            for stage in range(2 if self.is_euler else STAGES):
                error += weights[stage] * self.rates[stage * self.size + k]
            if error == 0:
                continue
            if k < self.noise_at:
                scale = self.scales[k if k < d else (k - d) // n]
            elif k < self.sensor_at:
                scale = self.scales[(k - self.noise_at) // d] * self.scales[(k - self.noise_at) % d]
            else:
                i = k - self.sensor_at
                scale = sqrt(self.trial[self.sensor_at + i // m * (m + 1)]
                             * self.trial[self.sensor_at + i % m * (m + 1)])
            worst = max(worst, h * fabs(error) / scale)
        return worst


cdef void divide_by_factor(double* slopes, const double* factor, int rows, int n) noexcept nogil:
    """Replace slopes by a matrix F with F factor = slopes. A zero column says nothing of F."""
    cdef int i, j, k
    for i in range(rows):
        for j in reversed(range(n)):
            for k in range(j + 1, n):
                slopes[i * n + j] -= slopes[i * n + k] * factor[k * n + j]
            slopes[i * n + j] = slopes[i * n + j] / factor[j * n + j] if factor[j * n + j] else 0
