/* Compiled once per instruction set, under the names BF_TABLE and BF_NAME. */
#include "kernels.h"
#include "operations.h"
#include "random.h"
#include "reductions.h"
#include "strata.h"

const bf_kernels BF_TABLE = {
    .name = BF_NAME,
    .operation = find_operation,
    .seed = seed,
    .bits = draw_bits,
    .uniform = draw_uniform,
    .normal = draw_normal,
    .normal_ahead = draw_normal_ahead,
    .exponential = draw_exponential,
    .all_finite = all_finite,
    .reweigh = reweigh,
    .weights = weights,
    .greatest = greatest,
    .extend_range = extend_range,
    .paired_normal = draw_paired_normal,
    .sobol_normal = sobol_normal,
    .quantiles = quantiles,
    .turn = turn,
    .append_cells = append_cells,
    .pack_entries = pack_entries,
    .count_points = count_points,
    .first_points = first_points,
    .repeat_marks = repeat_marks,
    .four_sums = four_sums,
    .comoments = comoments,
    .sum = sum,
    .dot = dot,
};
