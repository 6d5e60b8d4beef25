/* The kernels for AVX2 with fused multiply-add. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#ifdef BF_HAS_X86_VARIANTS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define BF_TABLE bf_avx2_kernels
#define BF_NAME "avx2"
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
