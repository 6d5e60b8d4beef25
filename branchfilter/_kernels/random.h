/* Random bits (xoshiro256++ of Blackman and Vigna, 2021) and the distributions made of them. */
#ifndef BF_RANDOM_H
#define BF_RANDOM_H

#include "elementary.h"
#include "kernels.h"

INLINE uint64_t rotate(uint64_t x, int by) { return (x << by) | (x >> (64 - by)); }

/* The output function and increment of SplitMix64 (Steele, Lea and Flood, 2014). */
#define GOLDEN_GAMMA 0x9e3779b97f4a7c15u

INLINE uint64_t split_mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return z ^ (z >> 31);
}

static void seed(bf_stream *restrict stream, const uint64_t *key, uint64_t pass, uint64_t block) {
    /* Two 64-bit starts, so that streams stay distinct over any feasible number of blocks. */
    for (int half = 0; half < 2; half++) {
        uint64_t start = split_mix(split_mix(key[half] + GOLDEN_GAMMA * pass) + GOLDEN_GAMMA * block);
        for (int word = 0; word < 2; word++) {
#pragma omp simd
            for (uint64_t lane = 0; lane < BF_LANES; lane++)
                stream->word[2 * half + word][lane] =
                    split_mix(start + GOLDEN_GAMMA * (word * BF_LANES + lane + 1));
        }
    }
}

static void draw_bits(bf_stream *restrict stream, int count, uint64_t *restrict out) {
    uint64_t(*s)[BF_LANES] = stream->word;
    for (int first = 0; first < count; first += BF_LANES, out += BF_LANES) {
#pragma omp simd
        for (int lane = 0; lane < BF_LANES; lane++) {
            uint64_t s0 = s[0][lane], s1 = s[1][lane], s2 = s[2][lane], s3 = s[3][lane];
            out[lane] = rotate(s0 + s3, 23) + s0;
            s2 ^= s0;
            s3 ^= s1;
            s[0][lane] = s0 ^ s3;
            s[1][lane] = s1 ^ s2;
            s[2][lane] = s2 ^ (s1 << 17);
            s[3][lane] = rotate(s3, 45);
        }
    }
}

/* The top 52 bits as the midpoint of one of 2^52 cells of (0, 1): never 0 or 1. */
INLINE double to_uniform(uint64_t bits) {
    return from_bits((bits >> 12) | ONE_BITS) - (1.0 - 0x1p-53);
}

INLINE int next_chunk(bf_stream *stream, int wanted, uint64_t *bits) {
    int size = wanted < CHUNK ? (wanted + 2 * BF_LANES - 1) & -(2 * BF_LANES) : CHUNK;
    draw_bits(stream, size, bits);
    return size;
}

static void draw_uniform(bf_stream *stream, int count, double *restrict out) {
    uint64_t bits[CHUNK];
    for (; count > 0; count -= CHUNK, out += CHUNK) {
        int size = next_chunk(stream, count, bits);
        for (int i = 0; i < size; i++) out[i] = to_uniform(bits[i]);
    }
}

/* Normal and exponential draws are worked out in single precision, at twice the lanes to an
 * instruction. Their error, about 1e-7, would take some 1e14 draws to show. */
typedef union {
    uint64_t words[CHUNK];
    uint32_t halves[2 * CHUNK];
} chunk;

INLINE uint32_t float_bits(float x) {
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE float bits_float(uint32_t bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* -ln(scaled / 2^31); see quick_log. */
INLINE float negative_log(float scaled) {
    uint32_t exponent = (float_bits(scaled) + (0x3f800000u - 0x3f3504f3u)) >> 23;
    float m = bits_float(float_bits(scaled) - (exponent << 23) + 0x3f800000u);
    float s = (1.0f - m) / (1.0f + m), square = s * s;
    return (float)(127 + 31 - (int32_t)exponent) * 0.69314718f +
           s * (2.0f + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7))));
}

/* -ln u for the uniform u that has 31 bits of `coarse` and then 7 of `fine`. */
INLINE float exponential(uint32_t coarse, uint32_t fine) {
    float below = (float)(int32_t)((fine & 0xfe) | 1) * 0x1p-8f;
    return negative_log((float)(int32_t)(coarse >> 1) + below);
}

static void draw_exponential(bf_stream *stream, int count, double *restrict out) {
    chunk bits;
    for (; count > 0; count -= CHUNK, out += CHUNK) {
        int size = next_chunk(stream, count, bits.words);
        for (int i = 0; i < size; i++) out[i] = exponential(bits.halves[i], bits.halves[size + i]);
    }
}

/* Box-Muller from one word a pair, out to 7.3 sd. The angle is twice one within pi / 4 of zero,
 * which needs no range reduction; a spare bit signs the radius, for the rest of the circle.
 * Its sine and cosine are least-squares fits at Chebyshev points, good to 5e-8. */
static void draw_normal_ahead(bf_stream *stream, int count, double *restrict out, bf_ahead *ahead) {
    chunk bits;
    float radii[CHUNK];
    for (; count > 0; count -= 2 * CHUNK, out += 2 * CHUNK) {
        int pairs = count < 2 * CHUNK ? (count + 2 * BF_LANES - 1) / (2 * BF_LANES) * BF_LANES : CHUNK;
        double *restrict partner = out + pairs;
        bf_fetch_ahead(ahead);
        draw_bits(stream, pairs, bits.words);
        bf_fetch_ahead(ahead);
        for (int i = 0; i < pairs; i++)
            radii[i] = 2.0f * exponential(bits.halves[i], bits.halves[pairs + i]);
        bf_fetch_ahead(ahead);
        bf_fetch_ahead(ahead);
        for (int i = 0; i < pairs; i++) {
            uint32_t spare = bits.halves[pairs + i];
            float radius = bits_float(float_bits(sqrtf(radii[i])) | (spare << 31));
            float half = (float)(int32_t)((spare & 0xffffff00u) | 0x80) * (float)(PI * 0x1p-33);
            float square = half * half;
            float sine = half * (1.0f + square * (-1.66666547e-01f +
                                                  square * (8.33216576e-03f + square * -1.95159528e-04f)));
            float cosine = 1.0f + square * (-4.99998924e-01f +
                                            square * (4.16561825e-02f + square * -1.35966043e-03f));
            float chord = (radius + radius) * sine;
            out[i] = chord * cosine;
            partner[i] = radius - chord * sine;
        }
    }
}

static void draw_normal(bf_stream *stream, int count, double *out) {
    draw_normal_ahead(stream, count, out, NULL);
}

/* Neighbours get opposite draws: after a branching they are often siblings. */
static void draw_paired_normal(bf_stream *stream, int count, double *restrict out, bf_ahead *ahead) {
    double half[2 * CHUNK];
    for (; count > 0; count -= 4 * CHUNK, out += 4 * CHUNK) {
        int pairs = count < 4 * CHUNK ? (count + 1) / 2 : 2 * CHUNK;
        draw_normal_ahead(stream, pairs, half, ahead);
        for (int i = 0; i < pairs; i++) out[2 * i] = half[i], out[2 * i + 1] = -half[i];
    }
}

/* With y = 2 u - 1 and w = -ln(1 - y^2), the normal quantile of u over y, as a polynomial in
 * (sqrt(w + 2) - 3.11542570) / 1.70121213: a least-squares fit at Chebyshev points, good to 1e-6. */
static const float QUANTILE[] = {
    3.68985763e+00f, 2.68925454e+00f, -1.04056686e-01f, -2.71795012e-02f, 1.45031217e-01f,
    -2.14879978e-01f, 1.78451507e-01f, 1.01400841e-02f, -2.15775975e-01f, 1.43861272e-01f,
    9.66159489e-02f, -1.08155681e-01f, -1.67203385e-02f, 2.70489071e-02f};

/* Out to 6.2 sd, for at most CHUNK points, each changed by exclusive or with `shift`. */
INLINE void chunk_of_quantiles(int size, double *restrict out, const uint32_t *points, uint32_t shift) {
    const float *c = QUANTILE;
    float centred[CHUNK], scaled[CHUNK];
    for (int i = 0; i < size; i++) {
        int32_t point = (int32_t)((shift ^ points[i]) | 1);
        /* The distance to the nearer end is exact, which 1 - y^2 would not be. */
        float tail = (float)(INT32_MAX - (point < 0 ? -point : point) + 1);
        centred[i] = (float)point * 0x1p-31f;
        scaled[i] = negative_log(tail * (2.0f - tail * 0x1p-31f));
    }
    for (int i = 0; i < size; i++) {
        float v = (sqrtf(scaled[i] + 2.0f) - 3.11542570f) * (1 / 1.70121213f), v2 = v * v, v4 = v2 * v2;
        float low = (c[0] + v * c[1]) + v2 * (c[2] + v * c[3]);
        float middle = (c[4] + v * c[5]) + v2 * (c[6] + v * c[7]);
        float high = (c[8] + v * c[9]) + v2 * (c[10] + v * c[11]) + v4 * (c[12] + v * c[13]);
        out[i] = centred[i] * (low + v4 * (middle + v4 * high));
    }
}

static void quantiles(int count, double *restrict out, const uint32_t *points) {
    for (; count > 0; count -= CHUNK, out += CHUNK, points += CHUNK)
        chunk_of_quantiles(count < CHUNK ? count : CHUNK, out, points, 0);
}

/* The normal quantiles of the points `first` to `first + count - 1` of a Sobol sequence.
 * `directions` has 32 numbers and then a shift. `first` is a multiple of CHUNK. */
static void sobol_normal(const uint32_t *directions, ptrdiff_t first, int count, double *restrict out) {
    uint32_t within[CHUNK], start = directions[32];
    for (uint32_t i = 0; i < 16; i++)
        within[i] = (directions[0] & (0 - (i & 1))) ^ (directions[1] & (0 - (i >> 1 & 1))) ^
                    (directions[2] & (0 - (i >> 2 & 1))) ^ (directions[3] & (0 - (i >> 3)));
    for (int bit = 4; 1 << bit < CHUNK; bit++)
        for (int i = 0; i < 1 << bit; i++) within[(1 << bit) + i] = within[i] ^ directions[bit];
    for (ptrdiff_t last = 0; count > 0; count -= CHUNK, out += CHUNK, last = first, first += CHUNK) {
        for (int bit = 7; (first ^ last) >> bit; bit++)
            start ^= directions[bit] & (0 - (uint32_t)((first ^ last) >> bit & 1));
        chunk_of_quantiles(count < CHUNK ? count : CHUNK, out, within, start);
    }
}

static void turn(int count, double *restrict x, double *restrict y, double cosine, double sine) {
    for (int i = 0; i < count; i++) {
        double old = x[i];
        x[i] = cosine * old + sine * y[i];
        y[i] = cosine * y[i] - sine * old;
    }
}

#endif
