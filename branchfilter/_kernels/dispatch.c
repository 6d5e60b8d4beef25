/* The choice of instruction set. */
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
