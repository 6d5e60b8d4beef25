/* The kernels for any CPU. */
#define BF_TABLE bf_baseline_kernels
#define BF_NAME "baseline"
#include "table.h"
