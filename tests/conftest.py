import os

import matplotlib
import pytest
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

from branchfilter._kernels import runner

matplotlib.use("Agg")
# The matrices here are small, and idle BLAS threads would compete with the filter's own.
threadpool_limits(1, "blas")


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    pyplot.close("all")


@pytest.fixture
def seed():
    """Statistical tests should pass for any seed: try others with BRANCHFILTER_TEST_SEED."""
    return int(os.environ.get("BRANCHFILTER_TEST_SEED", "0"))


@pytest.fixture(params=runner.supported_instruction_sets())
def instruction_set(request):
    before = runner.instruction_set()
    runner.use_instruction_set(request.param)
    yield request.param
    runner.use_instruction_set(before)
