"""Sobol points, the Hilbert curve and the inverse normal."""

import numpy as np
import pytest
from scipy import special, stats

from branchfilter._kernels import runner, sobol


def test_direction_numbers_are_scipys():
    theirs = stats.qmc.Sobol(8, scramble=False, bits=32).random_base2(14)
    # It counts in Gray code, so point 2^(k+1) - 1 is direction k alone.
    np.testing.assert_array_equal(
        sobol.sobol_directions(8).T[:14] / 2**32, theirs[2 ** np.arange(1, 15) - 1]
    )


@pytest.mark.parametrize(("n_axes", "bits"), [(2, 1), (2, 6), (3, 4), (7, 2)])
def test_the_hilbert_curve_visits_each_cell_from_a_neighbour(n_axes, bits):
    places = sobol.hilbert_places(n_axes, bits)
    np.testing.assert_array_equal(np.sort(places), np.arange(2 ** (n_axes * bits)))
    cells = np.transpose(np.unravel_index(places.argsort(), [2**bits] * n_axes))
    assert np.all(np.abs(np.diff(cells, axis=0)).sum(axis=1) == 1)


@pytest.mark.parametrize("shift", [0, 0x80000000, 0x7FFFFFFF, 0x12345678])
@pytest.mark.parametrize("scale", [0, 15])
def test_the_vector_inverse_normal(shift, scale, instruction_set):
    directions = np.append(sobol.sobol_directions(2)[1] >> scale, np.uint32(shift))
    index = np.arange(2**17)
    points = (
        np.bitwise_xor.reduce(directions[:17] * (index[:, None] >> np.arange(17) & 1), axis=1)
        ^ shift
    )
    wanted = special.ndtri(0.5 + (points.astype(np.uint32) | 1).view(np.int32) / 2**32)
    found = [
        runner.sobol_normals(directions, first, count)
        for first, count in [(0, 1024), (1024, 2**17 - 1024)]
    ]
    np.testing.assert_allclose(np.concatenate(found), wanted, rtol=3e-6)
