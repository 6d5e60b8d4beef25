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

/* `count` strata of weight, each 2^`bits` wide, with one random point in each. */
typedef struct {
    int count, bits;
    uint32_t key;
} bf_strata;

/* Memory that will soon be wanted: from `next` to `end`, and then `length` bytes of each row.
 * A routine that is given this, and not NULL, fetches a little between its loops. Asked for all at
 * once, the same lines would stall the processor for as long as they take to come. */
#define BF_ROWS_AHEAD 32
typedef struct {
    const char *next, *end, *rows[BF_ROWS_AHEAD];
    ptrdiff_t length;
    int n_rows;
} bf_ahead;

static inline void bf_fetch_ahead(bf_ahead *ahead) {
#ifdef __GNUC__
    if (ahead == NULL) return;
    if (ahead->next >= ahead->end) {
        if (ahead->n_rows == 0) return;
        ahead->next = ahead->rows[--ahead->n_rows];
        ahead->end = ahead->next + ahead->length;
    }
    for (int line = 0; line < 8; line++) __builtin_prefetch(ahead->next + 64 * line, 0, 2);
    ahead->next += 8 * 64;
#endif
}

#define BF_SLICE (4 * BF_LANES)
#define BF_COMOMENT_WORK(n) ((ptrdiff_t)(n) * (BF_SLICE + ((n) + 1) * BF_LANES / 2))

/* An entry holds, from its top bit down, a cell, a place and a weight. */
#define BF_PLACE_BITS 12
#define BF_WEIGHT_BITS 39

typedef struct {
    const char *name;
    /* Bit k of `shared` says that operand k is one number for all lanes. NULL if unknown. */
    bf_operation (*operation)(const char *name, int shared);
    /* Starts the stream that belongs to one block in one pass over the ensemble. */
    void (*seed)(bf_stream *stream, const uint64_t *key, uint64_t pass, uint64_t block);
    void (*bits)(bf_stream *stream, int count, uint64_t *out);
    bf_sampler uniform, normal, exponential;
    /* As `normal`, and the same in pairs of opposite sign. */
    void (*normal_ahead)(bf_stream *stream, int count, double *out, bf_ahead *ahead);
    void (*paired_normal)(bf_stream *stream, int count, double *out, bf_ahead *ahead);
    void (*sobol_normal)(const uint32_t *directions, ptrdiff_t first, int count, double *out);
    /* The normal quantiles of 1/2 + point / 2^32, with each point read as a signed number. */
    void (*quantiles)(int count, double *out, const uint32_t *points);
    /* x, y = cosine x + sine y, cosine y - sine x. */
    void (*turn)(int count, double *x, double *y, double cosine, double sine);
    /* Appends to each cell's number the `bits` of floor((x - low) * scale), held in range. */
    void (*append_cells)(ptrdiff_t count, int *cells, const double *x, double low, double scale,
                         int bits);
    /* Entries of cells & mask, of the places from `first` on, and of weight * unit, rounded. */
    void (*pack_entries)(int count, uint64_t *out, const int *cells, int mask, int first,
                         const double *weight, double unit);
    /* How many of the strata's points lie below each weight. */
    void (*count_points)(int count, int *out, const uint64_t *weight, const bf_strata *strata);
    /* For each entry, whose weight comes after `before`: the first point in it or else `none`,
     * and `first` plus its place. It may go on to the next multiple of 2 * BF_LANES. */
    void (*first_points)(int count, int *points, int *places, const uint64_t *entries,
                         const uint64_t *before, const bf_strata *strata, int none, int first);
    /* Replaces each -1 by the last mark before it, or by 0. Returns how many marks there were. */
    int (*repeat_marks)(ptrdiff_t count, int *marks);
    int (*all_finite)(int count, const double *x);
    /* before - peak_before + change, and its extremes, which mean nothing if there is a NaN.
     * `out` may be `before`. */
    void (*reweigh)(int count, double *out, const double *before, double peak_before,
                    const double *change, double *least, double *greatest);
    /* exp(log_weight - peak) to 11 digits, for log-weights no greater than the peak. */
    void (*weights)(int count, double *out, const double *log_weight, double peak, bf_ahead *ahead);
    /* Lowers `least` and raises `greatest` to take in all of x. */
    void (*extend_range)(int count, const double *x, double *least, double *greatest);
    double (*greatest)(int count, const double *x);
    double (*sum)(int count, const double *x);
    double (*dot)(int count, const double *x, const double *y);
    /* The sums of w, w^2, w d and w d^2, where d = x - origin. */
    void (*four_sums)(int count, const double *w, const double *x, double origin, double *out);
    /* Sums weight * (x - x_mean) * (y - y_mean) for each pair of n rows, into a lower triangle.
     * `work` has room for BF_COMOMENT_WORK(n) values. */
    void (*comoments)(int count, int n, const double *weight, const double *rows, ptrdiff_t stride,
                      const double *means, double *work, double *out, bf_ahead *ahead);
} bf_kernels;

/* The tables this CPU can run, from the portable one upwards; NULL past the last. */
const bf_kernels *bf_supported_kernels(int index);

#endif
