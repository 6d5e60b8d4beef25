/* Exact Poisson, binomial and gamma draws, each a function of its parameters and one uniform.
 *
 * No lane's result depends on its neighbours. Every loop that rounds runs over whole vectors,
 * since a compiler may fuse multiplications and additions differently in a scalar remainder. */
#ifndef BF_SAMPLERS_H
#define BF_SAMPLERS_H

#include <float.h>

#include "elementary.h"
#include "kernels.h"
#include "random.h"

/* Lanes are drawn a batch at a time, so that the few retries still fill vectors. */
#define BATCH 256
/* So many lanes search together, until the last of them has found its count. */
#define GROUP 32
/* Counts with a smaller mean are found by inversion. The hat is checked from a mean of 20 up. */
#define LARGE_MEAN 32.0
/* With a mean below LARGE_MEAN, a greater count has a chance under 1e-30. */
#define LAST_COUNT 120
/* A sum of chances from zero is good to about 1e-14, which is too coarse for a smaller tail. */
#define FAR_TAIL 0x1p-16

INLINE int whole_vectors(int size) { return (size + BF_LANES - 1) & -BF_LANES; }

INLINE int is_size(double x) { return (x >= 0) & (x <= DBL_MAX); }

INLINE int is_uniform(double u) { return (u >= DBL_MIN) & (u < 1); }

/* x >= 0. Unlike floor, this vectorises on every instruction set. */
INLINE double whole_part(double x) {
    double nearest = (x + 0x1p52) - 0x1p52;
    return x >= 0x1p52 ? x : nearest > x ? nearest - 1 : nearest;
}

/* Output `index` of SplitMix64 (Steele, Lea and Flood, 2014), seeded with the bits of u. */
INLINE double derived_uniform(double u, uint64_t index) {
    uint64_t z = to_bits(u) + (index + 1) * 0x9e3779b97f4a7c15u;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return to_uniform(z ^ (z >> 31));
}

/* Copies one batch of an operand, and fills its last group with `padding`. */
static void load_batch(int size, double *restrict to, const double *restrict from, int first,
                       int is_shared, double padding) {
    if (is_shared)
        for (int i = 0; i < size; i++) to[i] = from[0];
    else
        memcpy(to, from + first, size * sizeof *to);
    for (int i = size; i % GROUP; i++) to[i] = padding;
}

/* Repeats the last of a list of lanes up to a whole vector, and returns the new length. */
INLINE int pad_list(int size, int *list) {
    for (int j = size; j < whole_vectors(size); j++) list[j] = list[size - 1];
    return whole_vectors(size);
}

/* A batch of binomial laws with p <= 1/2. A Poisson law is the limit with p = 0 and no n. */
typedef struct {
    double n[BATCH], p[BATCH], mean[BATCH], u[BATCH], count[BATCH];
} count_batch;

/* The quantile with `tail` above it, by a sum from the top. `term` is the chance of zero. */
static double upper_quantile(double term, double growth, double odds, double last, double tail) {
    double terms[LAST_COUNT + 1], above = 0;
    int k = 0;
    while (k < last && term > 1e-60) {
        k++;
        terms[k] = term *= growth / k - odds;
    }
    while (k > 0 && (above += terms[k]) <= tail) k--;
    return k;
}

/* Inversion by sequential search in one group, where the chance of k is that of k - 1 times
 * growth / k - odds. Lanes with a large mean get zero. */
INLINE void invert_group(count_batch *restrict batch, int first, int is_binomial) {
    const double *n = batch->n + first, *p = batch->p + first;
    const double *mean = batch->mean + first, *u = batch->u + first;
    double *count = batch->count + first;
    double zero[GROUP], growth[GROUP], odds[GROUP], term[GROUP], over[GROUP];
    uint64_t found[GROUP], searching = 0, any_far = 0;
    for (int i = 0; i < GROUP; i++) {
        double q = 1 - p[i], inverse = 1 / q;
        double log_zero = is_binomial ? n[i] * (quick_log(q) + ((1 - q) - p[i]) * inverse) : -mean[i];
        zero[i] = mean[i] < LARGE_MEAN ? log_zero : 0.0;
        odds[i] = is_binomial ? p[i] * inverse : 0.0;
        growth[i] = is_binomial ? (n[i] + 1) * odds[i] : mean[i];
    }
    /* A lane searches while its sum of chances less u is negative, which the sign bit tells. */
    for (int i = 0; i < GROUP; i++) {
        term[i] = zero[i] = quick_exp(zero[i]);
        over[i] = term[i] - (u[i] > 1 - FAR_TAIL ? 0.0 : u[i]);
        found[i] = to_bits(0x1p52);
    }
    for (int i = 0; i < GROUP; i++) {
        any_far |= to_bits((1 - FAR_TAIL) - u[i]);
        searching |= to_bits(over[i]);
    }
    for (int k = 1; searching & SIGN_BIT && k < LAST_COUNT; k += 4) {
        double by_0 = 1.0 / k, by_1 = 1.0 / (k + 1), by_2 = 1.0 / (k + 2), by_3 = 1.0 / (k + 3);
        searching = 0;
        for (int i = 0; i < GROUP; i++) {
            double g = growth[i], o = is_binomial ? odds[i] : 0.0, sum = over[i];
            /* A finished lane's terms would sink into the slow subnormal numbers. */
            double t = sum < 0 ? term[i] : 0.0;
            uint64_t steps = to_bits(sum) >> 63;
            steps += to_bits(sum += t *= g * by_0 - o) >> 63;
            steps += to_bits(sum += t *= g * by_1 - o) >> 63;
            steps += to_bits(sum += t *= g * by_2 - o) >> 63;
            searching |= to_bits(sum += t *= g * by_3 - o);
            found[i] += steps;
            term[i] = t;
            over[i] = sum;
        }
    }
    for (int i = 0; i < GROUP; i++) count[i] = from_bits(found[i]) - 0x1p52;
    for (int i = 0; any_far & SIGN_BIT && i < GROUP; i++) {
        if (u[i] <= 1 - FAR_TAIL || mean[i] >= LARGE_MEAN) continue;
        double last = is_binomial && n[i] < LAST_COUNT ? n[i] : LAST_COUNT;
        count[i] = upper_quantile(zero[i], growth[i], odds[i], last, 1 - u[i]);
    }
}

/* x (ln x! - ln(sqrt(2 pi x) (x / e)^x)) in powers of 1 / x^2, interpolated at x = 1, 2, 3, 4, 5,
 * 7, 12 and 36. It gives Stirling's error to 2e-14 at every whole x from 1 up. */
static const double STIRLING_AT_WHOLES[] = {
    0.08333333333330423,  -0.0027777777327102474, 0.0007936406946959383, -0.000594470628660772,
    0.000815664606717156, -0.0014671838679599183, 0.00205996113749466,   -0.0011017007475537864};

/* ln(sqrt(2 pi mean) times the Poisson chance of x - 1), for a whole x = mean + excess >= 1.
 * This is the saddle-point form of Loader (2000), in which nothing large cancels:
 * ln(x / mean) = j ln 2 + 2 atanh s, and its leading term is merged with the excess by algebra. */
INLINE double log_scaled_chance(double x, double mean, double excess) {
    uint64_t exponent = (to_bits(x) - to_bits(mean) + ONE_BITS + (UINT64_C(1) << 51)) >> 52;
    double octaves = (from_bits(exponent | to_bits(0x1p52)) - (0x1p52 + 1023)) * 0x1.62e42fefa39efp-1;
    double near = mean * from_bits(exponent << 52), gap = excess + (mean - near);
    double s = gap / (x + near), inverse = 1 / x;
    double higher = 2 * s * (s * s) * polynomial(s * s, ODD_RECIPROCALS, 10);
    double deviance = x * (octaves + higher) + (mean - near) + gap * s;
    return (0.5 * (octaves + higher) + s) - deviance -
           inverse * polynomial(inverse * inverse, STIRLING_AT_WHOLES, 8);
}

/* Transformed rejection with a squeeze (Hormann, 1993), for the listed lanes.
 *
 * The hat has the shape of his BTRS, for both laws. The target is scaled to be near 1 at its peak
 * without finding the mode, so the hat's height and the squeeze are not his: they bound, with a
 * margin, the extremes of target * slope over all counts of 60,000 laws with means from 20 up. */
INLINE void reject_counts(count_batch *restrict batch, int size, int *restrict pending,
                          int is_binomial) {
    double p[BATCH], mean[BATCH], u[BATCH], count[BATCH], excess[BATCH], bar[BATCH], margin[BATCH];
    struct {
        double n[BATCH], p[BATCH], mean[BATCH], count[BATCH], excess[BATCH], bar[BATCH];
    } test;
    int doubtful[BATCH];
    for (uint64_t used = 0; size > 0; used += 2) {
        int padded = pad_list(size, pending), doubts = 0;
        for (int j = 0; j < padded; j++) {
            p[j] = is_binomial ? batch->p[pending[j]] : 0.0;
            mean[j] = batch->mean[pending[j]];
            u[j] = batch->u[pending[j]];
        }
        for (int j = 0; j < padded; j++) {
            excess[j] = derived_uniform(u[j], used) - 0.5;
            bar[j] = derived_uniform(u[j], used + 1);
        }
        for (int j = 0; j < padded; j++) {
            double b = 1.15 + 2.53 * sqrt(mean[j] * (1 - p[j]));
            double a = -0.0873 + 0.0248 * b + 0.01 * p[j];
            double centred = excess[j], stretch = 1 / (0.5 - fabs(centred));
            /* Kept apart from the whole part of the mean, whose size would coarsen the rounding. */
            double whole = whole_part(mean[j]), fraction = mean[j] - whole;
            double step = (((2 * a * stretch + b) * centred + fraction) + ROUNDER) - ROUNDER;
            double height = bar[j] * (1.12 * b + 0.05);
            count[j] = whole + step;
            excess[j] = step - fraction;
            margin[j] = fabs(centred) <= 0.43 ? (1.03 * b - 4.4) - height : -1.0;
            bar[j] = height / (a * stretch * stretch + b);
        }
        for (int j = 0; j < size; j++) {
            batch->count[pending[j]] = count[j];
            doubtful[doubts] = j;
            doubts += (int)(to_bits(margin[j]) >> 63);
        }
        padded = pad_list(doubts, doubtful);
        for (int k = 0; k < padded; k++) {
            int j = doubtful[k];
            if (is_binomial) test.n[k] = batch->n[pending[j]], test.p[k] = p[j];
            test.mean[k] = mean[j];
            test.count[k] = count[j];
            test.excess[k] = excess[j];
            test.bar[k] = bar[j];
        }
        /* A binomial chance is in proportion to the product of two Poisson chances, of the
         * successes and of the failures, here with the means of n + 2 trials. */
        for (int k = 0; k < padded; k++) {
            double shift = is_binomial ? 2 * test.p[k] : 0.0;
            test.excess[k] += 1 - shift;
            margin[k] = log_scaled_chance(test.count[k] + 1, test.mean[k] + shift, test.excess[k]);
            margin[k] = test.count[k] >= 0 ? margin[k] : -INFINITY;
        }
        for (int k = 0; is_binomial && k < padded; k++) {
            double failures = test.n[k] - test.count[k], usual = (test.n[k] + 2) * (1 - test.p[k]);
            margin[k] += log_scaled_chance(failures + 1, usual, -test.excess[k]);
            margin[k] = failures >= 0 ? margin[k] : -INFINITY;
        }
        for (int k = 0; k < padded; k++)
            margin[k] = quick_exp(margin[k] > -600 ? margin[k] : -600) - test.bar[k];
        size = 0;
        for (int k = 0; k < doubts; k++) {
            pending[size] = pending[doubtful[k]];
            size += !(margin[k] >= 0);
        }
    }
}

INLINE void draw_counts(count_batch *restrict batch, int size, int is_binomial) {
    int pending[BATCH], waiting = 0;
    for (int first = 0; first < size; first += GROUP) {
        uint64_t any_small = 0, any_large = 0;
        for (int i = first; i < first + GROUP; i++) {
            any_small |= to_bits(batch->mean[i] < LARGE_MEAN ? 1.0 : 0.0);
            any_large |= to_bits(batch->mean[i] < LARGE_MEAN ? 0.0 : 1.0);
        }
        if (any_small) invert_group(batch, first, is_binomial);
        for (int i = first; any_large && i < first + GROUP; i++) {
            pending[waiting] = i;
            waiting += batch->mean[i] >= LARGE_MEAN;
        }
    }
    reject_counts(batch, waiting, pending, is_binomial);
}

static void poisson(int count, double *out, const double *lam, const double *u, const double *unused,
                    int shared) {
    count_batch batch;
    double origin[BATCH];
    (void)unused;
    for (int first = 0; first < count; first += BATCH) {
        int size = count - first < BATCH ? count - first : BATCH, padded = (size + GROUP - 1) & -GROUP;
        load_batch(size, batch.mean, lam, first, shared & 1, 0);
        load_batch(size, batch.u, u, first, shared & 2, 0.5);
        for (int i = 0; i < padded; i++) {
            double mean = is_uniform(batch.u[i]) ? batch.mean[i] : NAN;
            origin[i] = is_size(mean) ? 0.0 : NAN;
            batch.mean[i] = is_size(mean) ? mean : 0.0;
            batch.u[i] = is_size(mean) ? batch.u[i] : 0.5;
            batch.p[i] = 0;
        }
        draw_counts(&batch, size, 0);
        for (int i = 0; i < size; i++) out[first + i] = origin[i] + batch.count[i];
    }
}

/* Where p > 1/2 the failures are drawn, from 1 - u so that inversion still gives the quantile. */
static void binomial(int count, double *out, const double *n, const double *p, const double *u,
                     int shared) {
    count_batch batch;
    double origin[BATCH], direction[BATCH];
    for (int first = 0; first < count; first += BATCH) {
        int size = count - first < BATCH ? count - first : BATCH, padded = (size + GROUP - 1) & -GROUP;
        load_batch(size, batch.n, n, first, shared & 1, 0);
        load_batch(size, batch.p, p, first, shared & 2, 0);
        load_batch(size, batch.u, u, first, shared & 4, 0.5);
        for (int i = 0; i < padded; i++) {
            int is_valid = is_size(batch.n[i]) & (batch.p[i] >= 0) & (batch.p[i] <= 1) & is_uniform(batch.u[i]);
            origin[i] = is_valid ? 0.0 : NAN;
        }
        for (int i = 0; i < padded; i++) {
            double trials = whole_part(origin[i] == 0 ? batch.n[i] : 0.0);
            double chance = origin[i] == 0 ? batch.p[i] : 0.0, level = origin[i] == 0 ? batch.u[i] : 0.5;
            origin[i] += chance > 0.5 ? trials : 0.0;
            direction[i] = chance > 0.5 ? -1.0 : 1.0;
            batch.u[i] = chance > 0.5 ? 1 - level : level;
            batch.p[i] = chance > 0.5 ? 1 - chance : chance;
            batch.n[i] = trials;
            batch.mean[i] = trials * batch.p[i];
        }
        draw_counts(&batch, size, 1);
        for (int i = 0; i < size; i++) out[first + i] = origin[i] + direction[i] * batch.count[i];
    }
}

/* (ln(1 + t) - t + t^2 / 2 - t^3 / 3) / t^4 */
static const double LOG_TAIL_SERIES[] = {-1. / 4, 1. / 5, -1. / 6, 1. / 7, -1. / 8, 1. / 9};

/* One attempt of Marsaglia and Tsang (2000) at a gamma draw d (1 + t)^3 of shape d + 1/3.
 * Gives its logarithm, or NaN if it is rejected. It takes three derived uniforms after `used`. */
static void attempt_log_gamma(int size, double *restrict out, const double *restrict d,
                              const double *restrict u, uint64_t used) {
    double t[BATCH], angle[BATCH], bar[BATCH];
    size = whole_vectors(size);
    for (int i = 0; i < size; i++) {
        t[i] = derived_uniform(u[i], used);
        angle[i] = derived_uniform(u[i], used + 1);
        bar[i] = derived_uniform(u[i], used + 2);
    }
    /* Box-Muller in double precision, with the sine of an angle within pi / 2 from its half. */
    for (int i = 0; i < size; i++) t[i] = sqrt(-2. / 9 * quick_log(t[i]) / d[i]);
    for (int i = 0; i < size; i++) {
        double r = PI / 2 * (angle[i] - 0.5), square = r * r;
        double sine = r + r * square * polynomial(square, SIN_SERIES, 8);
        t[i] *= 2 * sine * (1 + square * polynomial(square, COS_SERIES, 8));
    }
    for (int i = 0; i < size; i++) out[i] = quick_log1p(t[i] > -1 ? t[i] : 0.0);
    for (int i = 0; i < size; i++) {
        double square = t[i] * t[i], direct = (out[i] - t[i]) + square * (0.5 - t[i] * (1. / 3));
        /* Large shapes would magnify what cancels in the direct form. */
        double series = square * square * polynomial(t[i], LOG_TAIL_SERIES, 6);
        double log_ratio = d[i] * (3 * (fabs(t[i]) < 0x1p-7 ? series : direct));
        angle[i] = ((t[i] > -1) & (log_ratio > -600)) ? log_ratio : -600;
    }
    for (int i = 0; i < size; i++) angle[i] = quick_exp(angle[i]);
    for (int i = 0; i < size; i++) {
        double draw = quick_log(d[i]) + 3 * out[i];
        out[i] = bar[i] < angle[i] ? draw : NAN;
    }
}

/* Below a shape of 1, a draw of shape + 1 is multiplied by u^(1 / shape) (Stuart, 1962). */
static void log_gamma_draw(int count, double *out, const double *shapes, const double *uniforms,
                           const double *unused, int shared) {
    double shape[BATCH], u[BATCH], d[BATCH], boost[BATCH], draw[BATCH];
    int pending[BATCH];
    (void)unused;
    for (int first = 0; first < count; first += BATCH) {
        int size = count - first < BATCH ? count - first : BATCH, padded = whole_vectors(size);
        uint64_t any_small = 0;
        load_batch(size, shape, shapes, first, shared & 1, 1);
        load_batch(size, u, uniforms, first, shared & 2, 0.5);
        for (int i = 0; i < padded; i++) {
            double given = is_uniform(u[i]) ? shape[i] : NAN;
            boost[i] = is_size(given) ? 0.0 : NAN;
            shape[i] = is_size(given) ? fabs(given) : 1.0;
            d[i] = shape[i] + (shape[i] < 1 ? 2. / 3 : -1. / 3);
            any_small |= to_bits(shape[i] < 1 ? 1.0 : 0.0);
        }
        for (int i = 0; any_small && i < padded; i++) {
            double log_factor = quick_log(u[i]) / shape[i];
            boost[i] = shape[i] < 1 ? log_factor : boost[i];
        }
        for (int i = 0; i < size; i++) pending[i] = i;
        for (uint64_t used = 0; size > 0; used += 3) {
            int waiting = 0;
            attempt_log_gamma(size, draw, d, u, used);
            for (int j = 0; j < size; j++) {
                out[first + pending[j]] = draw[j] + boost[pending[j]];
                if (draw[j] == draw[j]) continue;
                d[waiting] = d[j];
                u[waiting] = u[j];
                pending[waiting++] = pending[j];
            }
            size = waiting;
        }
    }
}

#endif
