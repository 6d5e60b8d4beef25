/* The choice of instruction set, and the seeding that all of them share. */
#include "kernels.h"

extern const bf_kernels bf_baseline_kernels;
#ifdef BF_HAS_X86_VARIANTS
extern const bf_kernels bf_avx2_kernels, bf_avx512_kernels;
#endif

const bf_kernels *bf_supported_kernels(int index) {
    if (index == 0) return &bf_baseline_kernels;
#ifdef BF_HAS_X86_VARIANTS
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NULL;
    if (index == 1) return &bf_avx2_kernels;
    if (index == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        return &bf_avx512_kernels;
#endif
    return NULL;
}

/* The output function and increment of SplitMix64 (Steele, Lea and Flood, 2014). */
#define GOLDEN_GAMMA 0x9e3779b97f4a7c15u

static uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return z ^ (z >> 31);
}

void bf_seed(bf_stream *stream, const uint64_t *key, uint64_t pass, uint64_t block) {
    /* Two 64-bit starts, so that streams stay distinct over any feasible number of blocks. */
    for (int half = 0; half < 2; half++) {
        uint64_t counter = mix(mix(key[half] + GOLDEN_GAMMA * pass) + GOLDEN_GAMMA * block);
        for (int word = 2 * half; word < 2 * half + 2; word++)
            for (int lane = 0; lane < BF_LANES; lane++)
                stream->word[word][lane] = mix(counter += GOLDEN_GAMMA);
    }
}
