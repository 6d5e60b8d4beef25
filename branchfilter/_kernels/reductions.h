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

INLINE double fold(double *total) {
    for (int part = 0; part < 8; part++) total[part] += total[part + 8];
    for (int part = 0; part < 4; part++) total[part] += total[part + 4];
    return (total[0] + total[2]) + (total[1] + total[3]);
}

#define RETURN_SUM(term)          \
    double total[PARTS] = {0};    \
    IN_PARTS(total[part] += term) \
    return fold(total)

static double sum(int count, const double *x) { RETURN_SUM(x[i]); }

static double dot(int count, const double *x, const double *y) { RETURN_SUM(x[i] * y[i]); }

static double comoment(int count, const double *weight, const double *x, double x_mean,
                       const double *y, double y_mean) {
    RETURN_SUM(weight[i] * (x[i] - x_mean) * (y[i] - y_mean));
}

/* x - x is zero for a finite x, and NaN otherwise. */
static int all_finite(int count, const double *x) {
    uint64_t seen = 0;
    for (int i = 0; i < count; i++) seen |= to_bits(x[i] - x[i]);
    return seen == 0;
}

#define RETURN_EXTREME(start, beats)                                                      \
    double best[PARTS];                                                                   \
    for (int part = 0; part < PARTS; part++) best[part] = start;                          \
    IN_PARTS(best[part] = best[part] beats x[i] ? best[part] : x[i])                      \
    for (int part = 1; part < PARTS; part++)                                              \
        best[0] = best[0] beats best[part] ? best[0] : best[part];                        \
    return best[0]

static double least(int count, const double *x) { RETURN_EXTREME(INFINITY, <); }

static double greatest(int count, const double *x) { RETURN_EXTREME(-INFINITY, >); }

#define FOUR_SUMS(statement)                                                                \
    double a[BF_LANES] = {0}, b[BF_LANES] = {0}, c[BF_LANES] = {0}, d[BF_LANES] = {0};      \
    IN_GROUPS(BF_LANES, statement)                                                          \
    out[0] = out[1] = out[2] = out[3] = 0;                                                  \
    for (int part = 0; part < BF_LANES; part++)                                             \
    out[0] += a[part], out[1] += b[part], out[2] += c[part], out[3] += d[part]

static void four_sums(int count, const double *w, const double *x, double origin, double *out) {
    FOUR_SUMS(double away = x[i] - origin; double pull = w[i] * away; a[part] += w[i];
              b[part] += w[i] * w[i]; c[part] += pull; d[part] += pull * away);
}

static void four_products(int count, const double *weight, const double *x, const double *y,
                          ptrdiff_t stride, double *out) {
    const double *y1 = y + stride, *y2 = y1 + stride, *y3 = y2 + stride;
    FOUR_SUMS(double w = weight[i] * x[i]; a[part] += w * y[i]; b[part] += w * y1[i];
              c[part] += w * y2[i]; d[part] += w * y3[i]);
}

static void append_cells(ptrdiff_t count, int *restrict cells, const double *restrict x, double low,
                         double scale, int bits) {
    double last = (1 << bits) - 1;
    for (ptrdiff_t i = 0; i < count; i++) {
        double place = (x[i] - low) * scale;
        place = place > 0 ? place : 0;
        cells[i] = cells[i] << bits | (int)(place < last ? place : last);
    }
}

static void reweigh(int count, double *out, const double *before, double peak_before,
                    const double *change, double *lowest, double *highest) {
    double low[PARTS], high[PARTS];
    for (int part = 0; part < PARTS; part++) low[part] = INFINITY, high[part] = -INFINITY;
    IN_PARTS(double value = (before[i] - peak_before) + change[i]; out[i] = value;
             low[part] = low[part] < value ? low[part] : value;
             high[part] = high[part] > value ? high[part] : value)
    for (int part = 1; part < PARTS; part++) {
        low[0] = low[0] < low[part] ? low[0] : low[part];
        high[0] = high[0] > high[part] ? high[0] : high[part];
    }
    *lowest = low[0];
    *highest = high[0];
}

/* (2^r - 1) / r, interpolated at the Chebyshev points of [-1/2, 1/2]: 2^r to 2e-12. */
static const double POWER_OF_TWO[] = {
    0.6931471805568328, 0.24022650695888528, 0.05550410906323894, 0.009618129135219533,
    0.0013333478475647809, 0.00015403475202901973, 1.5303700209301496e-05, 1.3250801202957518e-06};

/* Weights below e^-277 of the peak become zero: their squares would be subnormal, and slow. */
static void weights(int count, double *restrict out, const double *restrict log_weight,
                    double peak) {
    const double *c = POWER_OF_TWO;
    double fractions[CHUNK];
    assert(bf_apart(out, count, log_weight, count));
    for (; count > 0; count -= CHUNK, out += CHUNK, log_weight += CHUNK) {
        int size = count < CHUNK ? count : CHUNK;
        for (int i = 0; i < size; i++) {
            double below = log_weight[i] - peak, rounded = below * LOG2_E + ROUNDER;
            double scale = from_bits((to_bits(rounded) << 52) + ONE_BITS);
            double fraction = below * LOG2_E - (rounded - ROUNDER);
            fractions[i] = below < -277.0 ? 0.0 : fraction;
            out[i] = below < -277.0 ? 0.0 : scale;
        }
        for (int i = 0; i < size; i++) {
            double r = fractions[i], r2 = r * r, r4 = r2 * r2;
            double low = (1.0 + r * c[0]) + r2 * (c[1] + r * c[2]);
            out[i] *= low + r4 * ((c[3] + r * c[4]) + r2 * (c[5] + r * c[6]) + r4 * c[7]);
        }
    }
}
