import os

import matplotlib
import pytest
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

from branchfilter._kernels import runner

matplotlib.use("Agg")
# The matrices here are small, and idle BLAS threads would compete with the filter's own.
threadpool_limits(1, "blas")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        firsts = {item.nodeid.partition("[")[0]: item for item in reversed(items)}.values()
        items[:] = [item for item in reversed(firsts) if not item.get_closest_marker("slow")]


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
