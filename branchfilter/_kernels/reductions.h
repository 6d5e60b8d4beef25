/* Sums and extremes over a block. The order of each sum is written out, never left to the
 * compiler, so it cannot depend on where the block lies in memory. */
#include "elementary.h"
#include "kernels.h"

#define PARTS (2 * BF_LANES)

/* Runs the statement for each i below count, with `part` naming one of `size` accumulators. */
#define IN_GROUPS(size, statement)                                    \
    int first = 0;                                                    \
    for (; first + size <= count; first += size) {                    \
        _Pragma("omp simd") for (int part = 0; part < size; part++) { \
            ptrdiff_t i = (ptrdiff_t)first + part;                    \
            statement;                                                \
        }                                                             \
    }                                                                 \
    for (int part = 0, i = first; i < count; part++, i++) {           \
        statement;                                                    \
    }
#define IN_PARTS(statement) IN_GROUPS(PARTS, statement)

/* Folding in halves keeps the chain of dependent results short. */
#define HALVE(x, half, combine) \
    _Pragma("omp simd") for (int k = 0; k < half; k++) x[k] = combine(x[k], x[k + half])
#define FOLD_EIGHT(x, combine) \
    HALVE(x, 4, combine);      \
    return combine(combine(x[0], x[2]), combine(x[1], x[3]))

INLINE double plus(double a, double b) { return a + b; }
INLINE double lower(double a, double b) { return a < b ? a : b; }
INLINE double higher(double a, double b) { return a > b ? a : b; }

INLINE double fold_eight(double *total) { FOLD_EIGHT(total, plus); }

INLINE double fold(double *total) {
    HALVE(total, 8, plus);
    return fold_eight(total);
}

INLINE double fold_lowest(double *low) {
    HALVE(low, 8, lower);
    FOLD_EIGHT(low, lower);
}

INLINE double fold_highest(double *high) {
    HALVE(high, 8, higher);
    FOLD_EIGHT(high, higher);
}

#define RETURN_SUM(term)          \
    double total[PARTS] = {0};    \
    IN_PARTS(total[part] += term) \
    return fold(total)

static double sum(int count, const double *x) { RETURN_SUM(x[i]); }

static double dot(int count, const double *x, const double *y) { RETURN_SUM(x[i] * y[i]); }

/* x - x is zero for a finite x, and NaN otherwise. */
static int all_finite(int count, const double *x) {
    uint64_t seen = 0;
    for (int i = 0; i < count; i++) seen |= to_bits(x[i] - x[i]);
    return seen == 0;
}

static double greatest(int count, const double *x) {
    double high[PARTS];
    for (int part = 0; part < PARTS; part++) high[part] = -INFINITY;
    IN_PARTS(high[part] = higher(high[part], x[i]))
    return fold_highest(high);
}

static void extend_range(int count, const double *x, double *lowest, double *highest) {
    double low[PARTS], high[PARTS];
    for (int part = 0; part < PARTS; part++) low[part] = *lowest, high[part] = *highest;
    IN_PARTS(low[part] = lower(low[part], x[i]); high[part] = higher(high[part], x[i]))
    *lowest = fold_lowest(low);
    *highest = fold_highest(high);
}

static void four_sums(int count, const double *w, const double *x, double origin, double *out) {
    double a[BF_LANES] = {0}, b[BF_LANES] = {0}, c[BF_LANES] = {0}, d[BF_LANES] = {0};
    IN_GROUPS(BF_LANES, double away = x[i] - origin; double pull = w[i] * away; a[part] += w[i];
              b[part] += w[i] * w[i]; c[part] += pull; d[part] += pull * away)
    out[0] = fold_eight(a), out[1] = fold_eight(b), out[2] = fold_eight(c), out[3] = fold_eight(d);
}

/* Adds the products of one row's slice with those of `n` rows to their running sums. */
INLINE void add_products(int n, double *restrict sums, const double *restrict weight,
                         const double *restrict own, const double *restrict others) {
    double pull[BF_SLICE];
    for (int i = 0; i < BF_SLICE; i++) pull[i] = weight[i] * own[i];
    for (int j = 0; j < n; j++, sums += BF_LANES, others += BF_SLICE) {
#pragma omp simd
        for (int i = 0; i < BF_LANES; i++)
            sums[i] = sums[i] + pull[i] * others[i] + pull[i + 8] * others[i + 8] +
                      pull[i + 16] * others[i + 16] + pull[i + 24] * others[i + 24];
    }
}

INLINE void centre(int size, double *restrict out, const double *restrict x, double mean) {
    if (size >= BF_SLICE) {
        for (int i = 0; i < BF_SLICE; i++) out[i] = x[i] - mean;
    } else {
        for (int i = 0; i < BF_SLICE; i++) out[i] = i < size ? x[i] - mean : 0;
    }
}

/* A slice of the lanes at a time, so that each row is read once and the rest stays in the cache. */
static void comoments(int count, int n, const double *weight, const double *rows, ptrdiff_t stride,
                      const double *means, double *work, double *out, bf_ahead *ahead) {
    ptrdiff_t n_pairs = (ptrdiff_t)n * (n + 1) / 2;
    double own_weight[BF_SLICE], *all_sums = work + n * BF_SLICE;
    memset(all_sums, 0, n_pairs * BF_LANES * sizeof(double));
    for (int first = 0; first < count; first += BF_SLICE) {
        double *sums = all_sums;
        centre(count - first, own_weight, weight + first, 0);
        for (int i = 0; i < n; i++) {
            if (i % 4 == 2) bf_fetch_ahead(ahead);
            centre(count - first, work + i * BF_SLICE, rows + i * stride + first, means[i]);
        }
        for (int i = 0; i < n; i++, sums += i * BF_LANES)
            add_products(i + 1, sums, own_weight, work + i * BF_SLICE, work);
    }
    for (ptrdiff_t k = 0; k < n_pairs; k++) out[k] = fold_eight(all_sums + k * BF_LANES);
}

static void reweigh(int count, double *out, const double *before, double peak_before,
                    const double *change, double *lowest, double *highest) {
    double low[PARTS], high[PARTS];
    for (int part = 0; part < PARTS; part++) low[part] = INFINITY, high[part] = -INFINITY;
    IN_PARTS(double value = (before[i] - peak_before) + change[i]; out[i] = value;
             low[part] = lower(low[part], value); high[part] = higher(high[part], value))
    *lowest = fold_lowest(low);
    *highest = fold_highest(high);
}

/* (2^r - 1) / r, interpolated at the Chebyshev points of [-1/2, 1/2]: 2^r to 2e-12. */
static const double POWER_OF_TWO[] = {
    0.6931471805568328, 0.24022650695888528, 0.05550410906323894, 0.009618129135219533,
    0.0013333478475647809, 0.00015403475202901973, 1.5303700209301496e-05, 1.3250801202957518e-06};

/* Weights below e^-277 of the peak become zero: their squares would be subnormal, and slow. */
static void weights(int count, double *restrict out, const double *restrict log_weight,
                    double peak, bf_ahead *ahead) {
    const double *c = POWER_OF_TWO;
    double fractions[CHUNK];
    assert(bf_apart(out, count, log_weight, count));
    for (; count > 0; count -= CHUNK, out += CHUNK, log_weight += CHUNK) {
        int size = count < CHUNK ? count : CHUNK;
        bf_fetch_ahead(ahead);
        for (int i = 0; i < size; i++) {
            double below = log_weight[i] - peak, rounded = below * LOG2_E + ROUNDER;
            double scale = from_bits((to_bits(rounded) << 52) + ONE_BITS);
            double fraction = below * LOG2_E - (rounded - ROUNDER);
            fractions[i] = below < -277.0 ? 0.0 : fraction;
            out[i] = below < -277.0 ? 0.0 : scale;
        }
        bf_fetch_ahead(ahead);
        for (int i = 0; i < size; i++) {
            double r = fractions[i], r2 = r * r, r4 = r2 * r2;
            double low = (1.0 + r * c[0]) + r2 * (c[1] + r * c[2]);
            out[i] *= low + r4 * ((c[3] + r * c[4]) + r2 * (c[5] + r * c[6]) + r4 * c[7]);
        }
    }
}
