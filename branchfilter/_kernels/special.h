/* Powers, error functions and the log-gamma function, without branches or calls.
 *
 * As in elementary.h, each states its domain. Each table interpolates the function that is named
 * above it at the Chebyshev points of its range, worked out with 60 digits. */
#ifndef BF_SPECIAL_H
#define BF_SPECIAL_H

#include "elementary.h"

/* The leading 26 bits. A product of two such numbers is exact, fused or not (Dekker, 1971). */
INLINE double head(double x) { return from_bits(to_bits(x) & 0xfffffffff8000000u); }

/* 27 terms. The largest come last and one by one, for the least rounding error. */
INLINE double long_polynomial(double x, const double *c) {
    double fourth = (x * x) * (x * x);
    double rest = polynomial(x, c + 3, 12) + fourth * fourth * fourth * polynomial(x, c + 15, 12);
    return c[0] + x * (c[1] + x * (c[2] + x * rest));
}

/* e^(high + low), for |high| <= 708 and |low| < 1e-3, with little error but the last rounding. */
INLINE double exp_of_sum(double high, double low) {
    double rounded = high * LOG2_E + ROUNDER, k = rounded - ROUNDER;
    double r_high = high - k * LN2_HIGH, r_low = low - k * LN2_LOW, r = r_high + r_low;
    double sum = 1.0 + r, lost = ((1.0 - sum) + r) + ((r_high - r) + r_low) * sum;
    double value = sum + (lost + r * r * (0.5 + r * polynomial(r, EXP_SERIES + 1, 11)));
    return value * from_bits((to_bits(rounded) << 52) + ONE_BITS);
}

/* ln x as a head and the rest, to about 58 bits; see quick_log. */
INLINE double log_as_sum(double x, double *low) {
    double k, f = log_parts(x, &k) - 1.0, inverse = 1.0 / (f + 2.0), s_high = head(f * inverse);
    double s_low = (((f - 2 * s_high) - s_high * head(f)) - s_high * (f - head(f))) * inverse;
    double s = s_high + s_low, square = s * s;
    double tail = 2 * s * square * polynomial(square, ODD_RECIPROCALS, 10);
    double high = head(k * LN2_HIGH + (2 * s + tail));
    *low = (((k * LN2_HIGH - high) + 2 * s_high) + tail) + (2 * s_low + k * LN2_LOW);
    return high;
}

/* Whether x^y is far from overflow, and y does not magnify the error of ln x too much. Zero,
 * negative, subnormal and non-finite x all have an extreme k. */
INLINE int is_tame_power(double x, double y) {
    double k, spread = 14 * fabs(log_parts(x, &k) - 1.0);
    return fabs(y) * (spread > fabs(k) ? spread : fabs(k)) + (fabs(k) <= 1021 ? 0 : 1e3) <= 900;
}

/* Where is_tame_power. A power that is itself a double, such as 10^2, comes out exactly. */
INLINE double quick_power(double x, double y) {
    double low, high = log_as_sum(x, &low);
    return exp_of_sum(head(y) * high, (y - head(y)) * high + y * low);
}

/* (e^(-x^2) / erfc x - 1) / x - 1 in powers of (x - 3) / (x + 3), for x from 0 to 26.5 */
static const double ERFC_TABLE[] = {
    0.5288520835389392, 0.3361699728199941, -0.09969972202015463, -0.009239989996915183,
    0.025206521374430732, -0.007796684707621626, -0.0041049174509763834, 0.003862571035464131,
    -9.603925939483377e-05, -0.0011810471575999498, 0.0004047853913145354, 0.00025080924564805014,
    -0.0001986633673152733, -2.3186858794611452e-05, 6.67304207890386e-05, -1.0182580019872448e-05,
    -1.7098480792313725e-05, 7.259858742754546e-06, 3.106135827040868e-06, -2.8877580250902897e-06,
    -2.366214072017864e-07, 8.970988075500595e-07, -4.8095053047241385e-08, -2.225416326559428e-07,
    1.9085492018626128e-09, 3.350951026072873e-08, 5.588314308925178e-09};
/* erf(x) / x - 1 in powers of x^2, for x from 0 to 1 */
static const double ERF_TABLE[] = {
    0.12837916709551256, -0.37612638903183543, 0.11283791670945006, -0.02686617064323777,
    0.0052239776071164225, -0.0008548325975389692, 0.00012055294904839707, -1.492473690741966e-05,
    1.6447424703317362e-06, -1.6208483801871705e-07, 1.3720064546777686e-08, -7.795898827002142e-10};

/* 0 <= x <= 26.5. The square is taken in two parts, since its rounding would cost x^2 units. */
INLINE double upper_erfc(double x) {
    double slope = long_polynomial((x - 3.0) / (x + 3.0), ERFC_TABLE), high = head(x);
    return exp_of_sum(-high * high, (high - x) * (high + x)) / (x + (1.0 + x * slope));
}

/* x <= 26.5 */
INLINE double quick_erfc(double x) {
    double tail = upper_erfc(x < -6.0 ? 6.0 : fabs(x));
    return x < 0 ? 2.0 - tail : tail;
}

/* Any x: beyond 6 the result rounds to 1. */
INLINE double quick_erf(double x) {
    double size = fabs(x) > 6.0 ? 6.0 : fabs(x);
    double near = size + size * polynomial(size * size, ERF_TABLE, 12), far = 1.0 - upper_erfc(size);
    return copysign(size < 1.0 ? near : far, x);
}

/* ln Gamma(x) / ((x - 1) (x - 2)) in powers of (x - 2) / (x + 2), for x from 0.75 to 6 */
static const double GAMMALN_TABLE[] = {
    0.42278433509846713, -0.4012692066974157, 0.1261708032410753, -0.13897748719617645,
    0.08293806015387155, -0.08715639052128774, 0.06232322449525727, -0.06410725831557273,
    0.049933396936632915, -0.050833848960780026, 0.04164044581213952, -0.042155469977384404,
    0.03570562749114099, -0.036031409044931975, 0.03122020390048266, -0.03138697203978541,
    0.027999459447007307, -0.02858897533506145, 0.02372301037670806, -0.02103186537706575,
    0.027232999979087173, -0.039515587181840034, 0.012901098172706755, 0.021613546060802045,
    0.018353228038399325, -0.07581704597276724, 0.04229869103699329};
/* x (ln Gamma(x) - (x - 1/2) ln x + x - ln sqrt(2 pi)) in powers of 1 / x^2, for x from 6 up */
static const double STIRLING_TABLE[] = {
    0.0833333333333333, -0.0027777777776807643, 0.0007936507373369848, -0.0005952257418022643,
    0.0008404447851602169, -0.0018449995052567591, 0.004298394281325464};

/* About 1e-301 <= x <= 1e301, as one comparison: with two, GCC would not vectorise for SSE2. */
INLINE int is_tame_positive(double x) {
    double k;
    log_parts(x, &k);
    return fabs(k) <= 1000;
}

/* Where is_tame_positive. The zeros at 1 and 2 are factors, so the error stays small beside the
 * result there. Below 0.75, Gamma(x) = Gamma(x + 1) / x. */
INLINE double quick_gammaln(double x) {
    double log_x = quick_log(x), less_1 = x < 0.75 ? x : x - 1.0, less_2 = x - (x < 0.75 ? 1.0 : 2.0);
    double t = (x < 6.0 ? less_2 : 1.0) / (x < 6.0 ? less_2 + 4.0 : x);
    double small = less_1 * less_2 * long_polynomial(t, GAMMALN_TABLE) + (x < 0.75 ? -log_x : 0.0);
    double large = (x - 0.5) * (log_x - 1.0) +
                   (0.4189385332046727 + t * polynomial(t * t, STIRLING_TABLE, 7));
    return x < 6.0 ? small : large;
}

#endif
