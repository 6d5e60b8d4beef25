"""A few of the random models with exact answers. benchmarks/random_models.py runs hundreds."""

import warnings

import pytest

import branchfilter as bf
from random_models import error, problem


@pytest.mark.parametrize("case", range(16))
def test_the_default_filter_is_right_or_says_so(case, seed):
    _, model, times, z, exact = problem(16 * seed + case)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = bf.BranchingFilter(model, random_state=seed).estimate(z, t=times)
    off = error(found.mean, exact)
    # A warning is a fault too where the answer is plainly right.
    assert off > 0.015 if caught else off < 0.1
