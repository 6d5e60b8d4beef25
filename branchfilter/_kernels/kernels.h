/* The leaf vector routines: one table of them per instruction set. */
#ifndef BF_KERNELS_H
#define BF_KERNELS_H

#include <assert.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define BF_HAS_X86_VARIANTS 1
#endif

/* The same on every instruction set, so that raw streams and the order of sums are too. */
#define BF_LANES 8

/* For the checked build, which asserts what `restrict` promises. */
static inline int bf_apart(const double *a, int n_a, const double *b, int n_b) {
    return b == NULL || (uintptr_t)(a + n_a) <= (uintptr_t)b || (uintptr_t)(b + n_b) <= (uintptr_t)a;
}

/* `out` never overlaps an operand. Those that the operation does not take are NULL. */
typedef void (*bf_operation)(int count, double *out, const double *a, const double *b,
                             const double *c);

/* BF_LANES xoshiro256++ generators side by side. */
typedef struct {
    uint64_t word[4][BF_LANES];
} bf_stream;

/* Fills `count` values, and may write on to the next multiple of 2 * BF_LANES. */
typedef void (*bf_sampler)(bf_stream *stream, int count, double *out);

typedef struct {
    const char *name;
    /* Bit k of `shared` says that operand k is one number for all lanes. NULL if unknown. */
    bf_operation (*operation)(const char *name, int shared);
    void (*bits)(bf_stream *stream, int count, uint64_t *out);
    bf_sampler uniform, normal, paired_normal, exponential;
    void (*sobol_normal)(const uint32_t *directions, ptrdiff_t first, int count, double *out);
    /* Appends to each cell's number the `bits` of floor((x - low) * scale), held in range. */
    void (*append_cells)(ptrdiff_t count, int *cells, const double *x, double low, double scale,
                         int bits);
    int (*all_finite)(int count, const double *x);
    /* before - peak_before + change, and its extremes, which mean nothing if there is a NaN.
     * `out` may be `before`. */
    void (*reweigh)(int count, double *out, const double *before, double peak_before,
                    const double *change, double *least, double *greatest);
    /* exp(log_weight - peak) to 11 digits, for log-weights no greater than the peak. */
    void (*weights)(int count, double *out, const double *log_weight, double peak);
    double (*least)(int count, const double *x);
    double (*greatest)(int count, const double *x);
    double (*sum)(int count, const double *x);
    double (*dot)(int count, const double *x, const double *y);
    /* The sum of weight * (x - x_mean) * (y - y_mean). */
    double (*comoment)(int count, const double *weight, const double *x, double x_mean,
                       const double *y, double y_mean);
    /* The sums of w, w^2, w d and w d^2, where d = x - origin. */
    void (*four_sums)(int count, const double *w, const double *x, double origin, double *out);
    /* The sums of weight * x * y for four rows y that lie `stride` apart. */
    void (*four_products)(int count, const double *weight, const double *x, const double *y,
                          ptrdiff_t stride, double *out);
} bf_kernels;

/* The tables this CPU can run, from the portable one upwards; NULL past the last. */
const bf_kernels *bf_supported_kernels(int index);

/* Starts the stream that belongs to one block in one pass over the ensemble. */
void bf_seed(bf_stream *stream, const uint64_t *key, uint64_t pass, uint64_t block);

#endif
