"""Programs do less for each lane, and keep the digits that matter."""

import numpy as np

import branchfilter as bf
from branchfilter._kernels.runner import Function
from branchfilter.tape.graph import Graph, apply
from branchfilter.tape.program import make_program
from branchfilter.tape.ufuncs import LOGICAL, where

READ = bf.SampledSensor(lambda x: x[0], 1.0)


def listed(make, is_inexact=True):
    graph = Graph()
    (x,), shared = graph.leaves("x", 1), graph.leaves("shared", 3)
    outputs = [make(x, shared[2])]
    program = make_program(outputs, shared, [x], outputs if is_inexact else ())
    return [step.operation for step in program.body], Function(program)


def test_division_by_a_shared_number_becomes_a_product():
    operations, function = listed(lambda x, a: -(3.0 * x) / a / 7.0)
    assert operations == ["multiply"]
    np.testing.assert_allclose(function([[14.0]], [0, 0, 5.0]), -1.2, rtol=1e-15)
    assert listed(lambda x, a: apply("exp", x / a))[0] == ["multiply", "exp"]
    assert listed(lambda x, a: x / 8.0, False)[0] == ["multiply"]


def test_a_whole_quotient_stays_whole_where_that_can_show():
    assert 49 * (1 / 49) < 1
    for make, is_inexact in [
        (lambda x, a: x / a, False),
        (lambda x, a: apply("floor", apply("sqrt", x / a)), True),
        (lambda x, a: where(x / a - 1.0, 5.0, 1.0), True),
    ]:
        assert listed(make, is_inexact)[1]([[49.0]], [0, 0, 49.0]) == 1


def test_a_count_in_a_discrete_step_stays_whole():
    step = lambda x, rng: [x[0] + rng.normal() / 49, x[1] / 49]
    run = bf.DiscreteModel(step, [0, 49**2], READ).simulate(3, random_state=0)
    assert run.states[:, 1].tolist() == [49**2, 49, 1]


def test_truth_values_are_not_tested_again():
    def band(x, a):
        inside = LOGICAL["logical_and"](apply("less", 0.0, x), apply("less", x, a))
        return where(LOGICAL["logical_not"](inside), a, x)

    operations, function = listed(band)
    assert sorted(operations) == ["less", "less", "multiply", "where"]
    assert function([[-1.0, 1.0, 3.0, np.nan]], [0, 0, 2.0]).tolist() == [[2, 1, 2, 2]]


def test_tested_arithmetic_keeps_each_rounding():
    # With one rounding for the product and the difference, 0.1 * 5 - 0.5 is above zero.
    model = bf.DiscreteModel(lambda x: 1.0 * (0.1 * x - 0.5 > 0), 5.0, READ)
    assert model.simulate(2).states[1, 0] == 0
