"""Big matrices as long sums, and sparse ones by their entries alone."""

import numpy as np
import pytest

from branchfilter._kernels.runner import Function, evaluate
from branchfilter.tape.affine import affine_parts
from branchfilter.tape.derivatives import jacobian
from branchfilter.tape.graph import Graph, dot, reachable, substitute
from branchfilter.tape.matrices import cholesky, gram, lower_gram, solve_lower, solve_transposed
from branchfilter.tape.program import make_program
from branchfilter.tape.tracing import trace

N = 21
A, B = np.random.default_rng(0).normal(size=(2, N, N))
BANDED = np.triu(np.tril(A, 1), -1)
POINTS = np.random.default_rng(1).normal(size=(N, 7))


def traced(function):
    draft = trace(function, lambda variables, f: f(variables["x"]), {"x": np.ones(N)})
    x = Graph().leaves("x", N)
    return draft, draft.copied(x), x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: A @ x,
        lambda x: x @ A[:, :15],
        lambda x: A.dot(x),
        lambda x: np.dot(A, np.tanh(B.dot(x))),
        lambda x: np.einsum("ij,j", A, x),
        lambda x: (A * x).sum(axis=1) + 1,
        lambda x: A @ np.stack([x, x * x], axis=1),
        lambda x: np.stack([x, x * x]) @ A,
        lambda x: A @ np.concatenate([x[:9], [2.0], x[10:]]),
        lambda x: A.dot(np.concatenate([x[:9], [2.0], x[10:]])),
        lambda x: np.where(A @ x > 0, x, 2.0),
        lambda x: BANDED @ x,
        lambda x: BANDED.dot(x),
    ],
)
def test_a_product_has_numpys_values_and_few_operations(function):
    draft, found, x = traced(function)
    wanted = np.transpose([function(point).ravel() for point in POINTS.T])
    np.testing.assert_allclose(evaluate(found, x, POINTS), wanted, atol=1e-13)
    np.testing.assert_allclose(draft.values(POINTS), wanted, atol=1e-13)
    assert sum(bool(node.operands) for node in reachable(found)) < 7 * N


def test_zeros_of_a_big_matrix_are_dropped_unless_the_result_is_tested():
    _, found, x = traced(lambda x: BANDED @ x)
    assert x[5] not in reachable(found[:2])
    _, found, x = traced(lambda x: np.isnan(BANDED @ x))
    found = substitute(found, {x[0]: 1.0})
    point = np.where(np.arange(N) == 5, np.inf, 1.0)
    assert np.flatnonzero(evaluate(found, x, point[:, None]) == 0).tolist() == [4, 5, 6]


@pytest.mark.parametrize("n_lanes", [1, 37])
def test_a_long_sum_of_constants_shared_numbers_and_rows(n_lanes, seed):
    rng, graph = np.random.default_rng(seed), Graph()
    shared, rows = graph.leaves("shared", 5), graph.leaves("row", 5)
    numbers, lanes = rng.normal(size=10), rng.normal(size=(5, n_lanes))
    terms = [*numbers[:5].tolist(), *shared, *rows]
    values = np.vstack([np.repeat(numbers[:, None], n_lanes, axis=1), lanes])
    left, right = np.repeat(rng.integers(3, size=(2, 60)), rng.integers(1, 7, 60), axis=1)
    left, right = (5 * kind + rng.integers(5, size=len(kind)) for kind in (left, right))
    found = dot([terms[k] for k in left], [terms[k] for k in right])
    (actual,) = Function(make_program([found], shared, rows))(lanes, numbers[5:])
    np.testing.assert_allclose(actual, (values[left] * values[right]).sum(axis=0), atol=1e-11)


def test_the_slopes_of_long_sums():
    _, found, x = traced(lambda x: A @ (B @ x + 1) / 2 - x)
    slopes, offsets = affine_parts(found, x)
    np.testing.assert_allclose(slopes, A @ B / 2 - np.eye(N), atol=1e-13)
    np.testing.assert_allclose(offsets, A.sum(axis=1) / 2, atol=1e-13)

    _, found, x = traced(lambda x: A @ np.sin(x))
    found, point = [*found, dot(found, x)], POINTS[:, 0]
    assert affine_parts([dot(x, x)], x) is None
    slopes = [entry for row in jacobian(found, x, [1e-4] * N) for entry in row]
    wanted = np.vstack([A * np.cos(point), A @ np.sin(point) + point @ A * np.cos(point)])
    np.testing.assert_allclose(evaluate(slopes, x, point[:, None])[:, 0], wanted.flat, atol=1e-13)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("root", [A, BANDED, np.roll(BANDED, 3, axis=0)[::-1]])
def test_factors_and_solutions_are_numpys(root, varies):
    (scale,) = Graph().leaves("scale", 1)
    root = np.hstack([root, np.eye(N)])
    given = [[entry * (scale if varies else 2.0) for entry in row] for row in root.tolist()]
    factor, right = cholesky(lower_gram(given)), POINTS[:, 0].tolist()
    wanted = np.linalg.cholesky(4 * root @ root.T)
    for found, expected in [
        ([entry for row in gram(given) for entry in row], (4 * root @ root.T).ravel()),
        ([entry for row in factor for entry in row], wanted[np.tril_indices(N)]),
        (solve_lower(factor, right), np.linalg.solve(wanted, right)),
        (solve_transposed(factor, right), np.linalg.solve(wanted.T, right)),
    ]:
        np.testing.assert_allclose(evaluate(found, [scale], [[2.0]])[:, 0], expected, atol=1e-12)
