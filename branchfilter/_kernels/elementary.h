/* Elementary functions without branches or calls, so that loops over them vectorise.
 *
 * Each holds to a few units in the last place on the domain it states; operations.h hands
 * the other arguments to libm. All polynomials are Taylor series after a range reduction. */
#ifndef BF_ELEMENTARY_H
#define BF_ELEMENTARY_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static __forceinline
#endif

/* A long chain of dependent results stalls a processor, so the hottest routines work in two
 * short loops, this many values at a time. */
#define CHUNK 128

#define PI 3.14159265358979323846
#define LOG2_E 0x1.71547652b82fep0
#define SIGN_BIT 0x8000000000000000u
#define ONE_BITS 0x3ff0000000000000u
/* Adding 1.5 * 2^52 rounds to a whole number and leaves it in the low bits. */
#define ROUNDER 0x1.8p52
/* ln 2 in two parts; the first has few enough bits that its multiples are exact. */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33

INLINE uint64_t to_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* Even and odd powers form two chains, which halves the latency of Horner's rule. Written
 * without a loop, which clang would not unroll in time to vectorise. At most 12 terms. */
#define LINK(k, rest) ((k) + 2 >= terms ? c[(k) < terms ? (k) : 0] : c[k] + square * (rest))
#define CHAIN(k) LINK(k, LINK(k + 2, LINK(k + 4, LINK(k + 6, LINK(k + 8, LINK(k + 10, 0))))))

INLINE double polynomial(double x, const double *c, int terms) {
    double square = x * x;
    return CHAIN(0) + x * CHAIN(1);
}

/* (e^r - 1 - r) / r^2 */
static const double EXP_SERIES[] = {
    1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
    1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
/* (atanh(s) / s - 1) / s^2 in powers of s^2, and the same for -atan in powers of -s^2 */
static const double ODD_RECIPROCALS[] = {1. / 3,  1. / 5,  1. / 7,  1. / 9,  1. / 11,
                                         1. / 13, 1. / 15, 1. / 17, 1. / 19, 1. / 21};
/* (sin(r) / r - 1) / r^2 and (cos(r) - 1) / r^2, in powers of r^2 */
static const double SIN_SERIES[] = {
    -1. / 6,        1. / 120,        -1. / 5040,          1. / 362880,
    -1. / 39916800, 1. / 6227020800, -1. / 1307674368000, 1. / 355687428096000};
static const double COS_SERIES[] = {
    -1. / 2,       1. / 24,        -1. / 720,         1. / 40320,
    -1. / 3628800, 1. / 479001600, -1. / 87178291200, 1. / 20922789888000};

/* Writes e^x as scale * (1 + result), with scale a power of two. |x| <= 708. */
INLINE double exp_parts(double x, double *scale) {
    double rounded = x * LOG2_E + ROUNDER, k = rounded - ROUNDER;
    double r = (x - k * LN2_HIGH) - k * LN2_LOW;
    *scale = from_bits((to_bits(rounded) << 52) + ONE_BITS);
    return r + r * r * polynomial(r, EXP_SERIES, 12);
}

INLINE double quick_exp(double x) {
    double scale, rest = exp_parts(x, &scale);
    return scale * rest + scale;
}

INLINE double quick_expm1(double x) {
    double scale, rest = exp_parts(x, &scale);
    return scale * rest + (scale - 1.0);
}

/* Writes x as 2^k times a result in [1/sqrt 2, sqrt 2). x is positive, normal and finite. */
INLINE double log_parts(double x, double *k) {
    uint64_t exponent = (to_bits(x) + (ONE_BITS - 0x3fe6a09e667f3bcdu)) >> 52;
    *k = from_bits(exponent | to_bits(0x1p52)) - (0x1p52 + 1023);
    return from_bits(to_bits(x) - (exponent << 52) + ONE_BITS);
}

/* ln m = 2 atanh((m - 1) / (m + 1)). x is positive, normal and finite. */
INLINE double quick_log(double x) {
    double k, m = log_parts(x, &k);
    double s = (m - 1.0) / (m + 1.0), square = s * s, twice = s + s;
    return k * 0x1.62e42fefa39efp-1 +
           (twice + twice * square * polynomial(square, ODD_RECIPROCALS, 10));
}

/* The second term restores what rounding 1 + x lost. */
INLINE double quick_log1p(double x) {
    double sum = 1.0 + x;
    return quick_log(sum) + (x - (sum - 1.0)) / sum;
}

/* sin(x + quarter_turns * pi / 2) for |x| <= 1e6, where k has at most 20 bits and so its
 * products with the first two 33-bit parts of pi / 2 are exact. */
INLINE double shifted_sin(double x, uint64_t quarter_turns) {
    double rounded = x * (2 / PI) + ROUNDER, k = rounded - ROUNDER;
    double r = ((x - k * 0x1.921fb544p0) - k * 0x1.0b4611a6p-34) - k * 0x1.3198a2e037073p-69;
    double sine = r + r * (r * r) * polynomial(r * r, SIN_SERIES, 8);
    double cosine = 1.0 + r * r * polynomial(r * r, COS_SERIES, 8);
    uint64_t quadrant = to_bits(rounded) + quarter_turns, odd = 0 - (quadrant & 1);
    uint64_t value = (to_bits(cosine) & odd) | (to_bits(sine) & ~odd);
    return from_bits(value ^ ((quadrant << 62) & SIGN_BIT));
}

/* The angle is measured from the nearest of 0, pi / 8 and pi / 4 within its octant.
 * The larger of |x| and |y| is between 1e-150 and 1e150. */
INLINE double quick_atan2(double y, double x) {
    double ax = fabs(x), ay = fabs(y), low = ay < ax ? ay : ax, high = ay < ax ? ax : ay;
    double slope = low > 0.198912367379658 * high ? 0.41421356237309503 : 0.0;
    double angle = low > 0.198912367379658 * high ? PI / 8 : 0.0;
    slope = low > 0.668178637919299 * high ? 1.0 : slope;
    angle = low > 0.668178637919299 * high ? PI / 4 : angle;
    double s = (low - slope * high) / (high + slope * low);
    angle += s - s * (s * s) * polynomial(-s * s, ODD_RECIPROCALS, 10);
    angle = ay > ax ? PI / 2 - angle : angle;
    return copysign(x < 0 ? PI - angle : angle, y);
}

/* |x| <= 708 */
INLINE double quick_sinh(double x) {
    double grown = quick_expm1(fabs(x));
    return copysign(0.5 * (grown + grown / (grown + 1.0)), x);
}

INLINE double quick_cosh(double x) {
    double grown = quick_exp(fabs(x));
    return 0.5 * grown + 0.5 / grown;
}

/* Any x: beyond 20 the result rounds to 1. */
INLINE double quick_tanh(double x) {
    double grown = quick_expm1(fabs(x) > 20.0 ? 40.0 : 2.0 * fabs(x));
    return copysign(grown / (grown + 2.0), x);
}

#endif
