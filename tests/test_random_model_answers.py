"""The generator's answers are checked here, so that they can judge the filters."""

import pytest

from random_models import error, problem
from references import spread_error


@pytest.mark.parametrize("number", [2])
def test_a_finer_and_wider_grid_gives_the_same_answer(number):
    usual, finer = problem(number).exact, problem(number, refinement=2).exact
    assert max(error(usual.mean, finer), spread_error(usual.std, finer)) < 0.001
    assert usual.log_likelihood == pytest.approx(finer.log_likelihood, abs=0.01)
