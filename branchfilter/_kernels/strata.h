/* The vector parts of sorting an ensemble and resampling it by strata; see sqmc.pyx. */
#include "elementary.h"
#include "kernels.h"

#define WEIGHT_MASK (((uint64_t)1 << BF_WEIGHT_BITS) - 1)

static void append_cells(ptrdiff_t count, int *restrict cells, const double *restrict x, double low,
                         double scale, int bits) {
    double last = (1 << bits) - 1;
    for (ptrdiff_t i = 0; i < count; i++) {
        double place = (x[i] - low) * scale;
        place = place > 0 ? place : 0;
        cells[i] = cells[i] << bits | (int)(place < last ? place : last);
    }
}

static void pack_entries(int count, uint64_t *restrict out, const int *restrict cells, int mask,
                         int first, const double *restrict weight, double unit) {
    for (int i = 0; i < count; i++) {
        uint32_t label = (uint32_t)(cells[i] & mask) << BF_PLACE_BITS | (uint32_t)(first + i);
        uint64_t whole = to_bits(weight[i] * unit + 0x1p52) & WEIGHT_MASK;
        out[i] = (uint64_t)label << BF_WEIGHT_BITS | whole;
    }
}

/* A stratum's point is a hash of its number, with MurmurHash3's multipliers, that maps keys one to
 * one. So it is uniform, and any thread can find it. */
INLINE int points_below(uint64_t weight, bf_strata strata) {
    int stratum = (int)(weight >> strata.bits);
    uint32_t point = (uint32_t)stratum * 0x9e3779b9u + strata.key;
    point = (point ^ point >> 16) * 0x85ebca6bu;
    point = (point ^ point >> 13) * 0xc2b2ae35u;
    int below = stratum + (point < (uint32_t)(weight << (32 - strata.bits)));
    return below < strata.count ? below : strata.count;
}

static void count_points(int count, int *restrict out, const uint64_t *restrict weight,
                         const bf_strata *strata) {
    bf_strata own = *strata;
    for (int i = 0; i < count; i++) out[i] = points_below(weight[i], own);
}

static void first_points(int count, int *restrict points, int *restrict places,
                         const uint64_t *restrict entries, const uint64_t *restrict before,
                         const bf_strata *strata, int none, int first) {
    bf_strata own = *strata;
    count = (count + 2 * BF_LANES - 1) & -(2 * BF_LANES);
    for (int i = 0; i < count; i++) {
        int point = points_below(before[i], own);
        points[i] = points_below(before[i] + (entries[i] & WEIGHT_MASK), own) > point ? point : none;
        places[i] = first + ((int)(entries[i] >> BF_WEIGHT_BITS) & ((1 << BF_PLACE_BITS) - 1));
    }
}

/* Returns a negative number if a gap is left. */
INLINE int spread_marks(int *restrict out, const int *restrict own, const int *restrict earlier) {
    int gaps = 0;
    for (int i = 0; i < CHUNK; i++) {
        int mark = own[i], other = earlier[i];
        gaps |= out[i] = mark < 0 ? other : mark;
    }
    return gaps;
}

/* Each round doubles how far a mark reaches, until no gap is left. */
static int repeat_marks(ptrdiff_t count, int *marks) {
    int rounds[2][2 * CHUNK], last = 0, n_marks = 0;
    for (; count > 0; count -= CHUNK, marks += CHUNK) {
        int size = count < CHUNK ? (int)count : CHUNK, gaps = -1;
        int *from = rounds[0] + CHUNK, *to = rounds[1] + CHUNK;
        for (int i = 0; i < CHUNK; i++) from[i - CHUNK] = to[i - CHUNK] = last, from[i] = 0;
        for (int i = 0; i < size; i++) from[i] = marks[i], n_marks += marks[i] >= 0;
        for (int reach = 1; gaps < 0; reach *= 2) {
            int *next = from;
            gaps = spread_marks(to, from, from - reach);
            from = to, to = next;
        }
        for (int i = 0; i < size; i++) marks[i] = from[i];
        last = from[size - 1];
    }
    return n_marks;
}
