/* The kernels for AVX-512. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#ifdef BF_HAS_X86_VARIANTS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512vl,fma,prefer-vector-width=512")
#endif

#define BF_TABLE bf_avx512_kernels
#define BF_NAME "avx512"
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
