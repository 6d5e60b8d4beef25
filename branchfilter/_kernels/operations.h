/* The operations of a tape, each as one loop. Names and meanings are NumPy's and SciPy's. */
#include <float.h>

#include "elementary.h"
#include "kernels.h"
#include "samplers.h"
#include "special.h"

/* One loop for each way of sharing operands between lanes. Where `is_quick` is false,
 * a second pass replaces the result by `careful`. */
#define LOOP(name, operands, shared, quick, is_quick, careful)                                \
    static void name##_##shared(int count, double *restrict out, const double *restrict pa,   \
                                const double *restrict pb, const double *restrict pc) {       \
        uint64_t redo = 0;                                                                    \
        assert(bf_apart(out, count, pa, shared & 1 ? 1 : count));                             \
        assert(bf_apart(out, count, pb, shared & 2 ? 1 : count));                             \
        assert(bf_apart(out, count, pc, shared & 4 ? 1 : count));                             \
        for (int i = 0; i < count; i++) {                                                     \
            READ_##operands(shared);                                                          \
            out[i] = quick;                                                                   \
            redo |= to_bits((is_quick) ? 0.0 : a + INFINITY);                                 \
        }                                                                                     \
        for (int i = 0; redo && i < count; i++) {                                             \
            READ_##operands(shared);                                                          \
            if (!(is_quick)) out[i] = careful;                                                \
        }                                                                                     \
    }
#define READ_1(shared) double a = pa[shared & 1 ? 0 : i]; (void)a
#define READ_2(shared) READ_1(shared); double b = pb[shared & 2 ? 0 : i]; (void)b
#define READ_3(shared) READ_2(shared); double c = pc[shared & 4 ? 0 : i]; (void)c

/* Only `copy` may have all its operands shared: the prelude does the others' work once. */
#define DEFINE_1(name, ...) LOOP(name, 1, 0, __VA_ARGS__)
#define DEFINE_ANY_1(name, ...) LOOP(name, 1, 0, __VA_ARGS__) LOOP(name, 1, 1, __VA_ARGS__)
#define DEFINE_2(name, ...) \
    LOOP(name, 2, 0, __VA_ARGS__) LOOP(name, 2, 1, __VA_ARGS__) LOOP(name, 2, 2, __VA_ARGS__)
#define DEFINE_3(name, ...)                                                                   \
    LOOP(name, 3, 0, __VA_ARGS__) LOOP(name, 3, 1, __VA_ARGS__) LOOP(name, 3, 2, __VA_ARGS__) \
    LOOP(name, 3, 3, __VA_ARGS__) LOOP(name, 3, 4, __VA_ARGS__) LOOP(name, 3, 5, __VA_ARGS__) \
    LOOP(name, 3, 6, __VA_ARGS__)
#define LIST_1(name) name##_0
#define LIST_ANY_1(name) name##_0, name##_1
#define LIST_2(name) name##_0, name##_1, name##_2
#define LIST_3(name) LIST_2(name), name##_3, name##_4, name##_5, name##_6

#define TRUTH(condition) ((condition) ? 1.0 : 0.0)
#define WITHIN(x, low, high) (((x) >= (low)) & ((x) <= (high)))
#define MODERATE(a, b) WITHIN(fabs(a) + fabs(b), 1e-149, 1e149)

/* The result takes the sign of the divisor, as in Python. */
static double floored_remainder(double a, double b) {
    double rest = fmod(a, b);
    if (rest == 0) return copysign(0.0, b);
    return (rest < 0) != (b < 0) ? rest + b : rest;
}

static double floored_quotient(double a, double b) {
    if (b == 0) return a / b;
    double rest = fmod(a, b);
    return rint((a - rest) / b) - (rest != 0 && (rest < 0) != (b < 0));
}

/* Plain lgamma writes to a global, which threads would race for. */
static double log_gamma(double a) {
    if (a == -INFINITY) return a;
#ifdef __GLIBC__
    int sign;
    return lgamma_r(a, &sign);
#else
    return lgamma(a);
#endif
}

INLINE double unless_nan(double a, double result) { return a != a ? a : result; }

INLINE double lesser(double a, double b) { return unless_nan(a, a < b ? a : b); }

INLINE double greater(double a, double b) { return unless_nan(a, a > b ? a : b); }

/* Hides how x came about, by a zero that no compiler can know. So a product keeps its rounding, and
 * two choices in a row do not become a tangle of branches. */
extern const uint64_t bf_no_bits;
INLINE double sealed(double x) { return from_bits(to_bits(x) | bf_no_bits); }

/* Two operations in one loop, each with its own rounding. */
#define THEN_ARITHMETIC(PLAIN, name, first)       \
    PLAIN(3, name##_then_add, first + c)           \
    PLAIN(3, name##_then_subtract, first - c)      \
    PLAIN(3, name##_then_subtract_from, c - first) \
    PLAIN(3, name##_then_multiply, first * c)
#define THEN_EXTREME(PLAIN, name, first)            \
    PLAIN(3, name##_then_minimum, lesser(first, c)) \
    PLAIN(3, name##_then_maximum, greater(first, c))

/* PLAIN(operands, name, formula) holds everywhere.
 * SPLIT(operands, name, quick formula, where it holds, formula for the rest). */
#define OPERATIONS(PLAIN, SPLIT)                                                              \
    PLAIN(ANY_1, copy, a)                                                                     \
    PLAIN(2, add, a + b)                                                                      \
    PLAIN(2, subtract, a - b)                                                                 \
    PLAIN(2, multiply, a * b)                                                                 \
    PLAIN(2, divide, a / b)                                                                   \
    PLAIN(3, multiply_add, a * b + c)                                                         \
    PLAIN(3, multiply_subtract, a * b - c)                                                    \
    PLAIN(3, subtract_product, c - a * b)                                                     \
    PLAIN(3, square_multiply_add, a * a * b + c)                                              \
    PLAIN(1, negative, -a)                                                                    \
    PLAIN(1, absolute, fabs(a))                                                               \
    PLAIN(1, sqrt, sqrt(a))                                                                   \
    PLAIN(1, sign, a > 0 ? 1.0 : a < 0 ? -1.0 : a)                                            \
    PLAIN(2, copysign, copysign(a, b))                                                        \
    PLAIN(2, minimum, lesser(a, b))                                                           \
    PLAIN(2, maximum, greater(a, b))                                                          \
    THEN_ARITHMETIC(PLAIN, add, (a + b))                                                      \
    THEN_ARITHMETIC(PLAIN, subtract, (a - b))                                                 \
    THEN_ARITHMETIC(PLAIN, multiply, sealed(a * b))                                           \
    THEN_EXTREME(PLAIN, minimum, sealed(lesser(a, b)))                                        \
    THEN_EXTREME(PLAIN, maximum, sealed(greater(a, b)))                                       \
    PLAIN(2, less, TRUTH(a < b))                                                              \
    PLAIN(2, less_equal, TRUTH(a <= b))                                                       \
    PLAIN(2, equal, TRUTH(a == b))                                                            \
    PLAIN(2, not_equal, TRUTH(a != b))                                                        \
    PLAIN(3, where, a != 0 ? b : c)                                                           \
    PLAIN(1, floor, floor(a))                                                                 \
    PLAIN(1, ceil, ceil(a))                                                                   \
    PLAIN(1, rint, rint(a))                                                                   \
    PLAIN(1, tanh, quick_tanh(a))                                                             \
    SPLIT(1, exp, quick_exp(a), fabs(a) <= 708, exp(a))                                       \
    SPLIT(1, expm1, quick_expm1(a), fabs(a) <= 708, expm1(a))                                 \
    SPLIT(1, expit, 1 / (1 + quick_exp(-a)), fabs(a) <= 708, 1 / (1 + exp(-a)))               \
    SPLIT(1, sinh, quick_sinh(a), fabs(a) <= 708, sinh(a))                                    \
    SPLIT(1, cosh, quick_cosh(a), fabs(a) <= 708, cosh(a))                                    \
    SPLIT(1, log, quick_log(a), WITHIN(a, DBL_MIN, DBL_MAX), log(a))                          \
    SPLIT(1, log1p, quick_log1p(a), WITHIN(1 + a, DBL_MIN, DBL_MAX), log1p(a))                \
    SPLIT(1, sin, shifted_sin(a, 0), fabs(a) <= 1e6, sin(a))                                  \
    SPLIT(1, cos, shifted_sin(a, 1), fabs(a) <= 1e6, cos(a))                                  \
    SPLIT(1, tan, shifted_sin(a, 0) / shifted_sin(a, 1), fabs(a) <= 1e6, tan(a))              \
    SPLIT(1, arctan, quick_atan2(a, 1.0), fabs(a) <= 1e149, atan(a))                          \
    SPLIT(2, arctan2, quick_atan2(a, b), MODERATE(a, b), atan2(a, b))                         \
    SPLIT(2, hypot, sqrt(a * a + b * b), MODERATE(a, b), hypot(a, b))                         \
    SPLIT(2, power, quick_power(a, b), is_tame_power(a, b), pow(a, b))                        \
    PLAIN(1, erf, quick_erf(a))                                                               \
    SPLIT(1, erfc, quick_erfc(a), a <= 26.5, erfc(a))                                         \
    SPLIT(1, gammaln, quick_gammaln(a), is_tame_positive(a), log_gamma(a))                    \
    PLAIN(2, remainder, floored_remainder(a, b))                                              \
    PLAIN(2, floor_divide, floored_quotient(a, b))                                            \
    PLAIN(2, fmod, fmod(a, b))                                                                \
    PLAIN(1, cbrt, cbrt(a))                                                                   \
    PLAIN(1, log2, log2(a))                                                                   \
    PLAIN(1, log10, log10(a))                                                                 \
    PLAIN(1, arcsin, asin(a))                                                                 \
    PLAIN(1, arccos, acos(a))                                                                 \
    PLAIN(1, arcsinh, asinh(a))                                                               \
    PLAIN(1, arccosh, acosh(a))                                                               \
    PLAIN(1, arctanh, atanh(a))

#define DEFINE_PLAIN(operands, name, formula) DEFINE_##operands(name, formula, 1, 0)
#define DEFINE_SPLIT(operands, name, ...) DEFINE_##operands(name, __VA_ARGS__)
OPERATIONS(DEFINE_PLAIN, DEFINE_SPLIT)

/* A sampler is one routine, which is told what is shared. */
#define SAMPLERS(EACH) EACH(2, poisson) EACH(3, binomial) EACH(2, log_gamma_draw)
#define SHARING(name, shared)                                                                 \
    static void name##_##shared(int count, double *out, const double *a, const double *b,     \
                                const double *c) {                                            \
        assert(bf_apart(out, count, a, shared & 1 ? 1 : count));                              \
        assert(bf_apart(out, count, b, shared & 2 ? 1 : count));                              \
        assert(bf_apart(out, count, c, shared & 4 ? 1 : count));                              \
        name(count, out, a, b, c, shared);                                                    \
    }
#define SHARINGS_2(name) SHARING(name, 0) SHARING(name, 1) SHARING(name, 2)
#define SHARINGS_3(name) \
    SHARINGS_2(name) SHARING(name, 3) SHARING(name, 4) SHARING(name, 5) SHARING(name, 6)
#define DEFINE_SAMPLER(operands, name) SHARINGS_##operands(name)
SAMPLERS(DEFINE_SAMPLER)

#define SAMPLER_ENTRY(operands, name) {#name, {LIST_##operands(name)}},
#define ENTRY(operands, name, ...) {#name, {LIST_##operands(name)}},
static const struct {
    const char *name;
    bf_operation loops[8];
} OPERATION_TABLE[] = {OPERATIONS(ENTRY, ENTRY) SAMPLERS(SAMPLER_ENTRY)};

static bf_operation find_operation(const char *name, int shared) {
    for (size_t k = 0; k < sizeof OPERATION_TABLE / sizeof OPERATION_TABLE[0]; k++)
        if (strcmp(OPERATION_TABLE[k].name, name) == 0) return OPERATION_TABLE[k].loops[shared & 7];
    return NULL;
}
