/* Compiled once per instruction set, under the names BF_TABLE and BF_NAME. */
#include "kernels.h"
#include "operations.h"
#include "random.h"
#include "reductions.h"

const bf_kernels BF_TABLE = {
    .name = BF_NAME,
    .operation = find_operation,
    .bits = draw_bits,
    .uniform = draw_uniform,
    .normal = draw_normal,
    .exponential = draw_exponential,
    .all_finite = all_finite,
    .reweigh = reweigh,
    .weights = weights,
    .greatest = greatest,
    .least = least,
    .paired_normal = draw_paired_normal,
    .sobol_normal = sobol_normal,
    .append_cells = append_cells,
    .four_sums = four_sums,
    .four_products = four_products,
    .sum = sum,
    .dot = dot,
    .comoment = comoment,
};
