"""Fused loops give the bits of the kernels, and come only when they pay."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import branchfilter as bf
from branchfilter._kernels import fusion, loops, runner
from branchfilter.tape.graph import Graph, apply, apply_exactly
from branchfilter.tape.program import make_program

pytest.importorskip("llvmlite")

ODD = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, np.inf, -np.inf, np.nan, 5e-324, 1e308]
UNARY = ["negative", "absolute", "sqrt", "floor", "ceil", "rint", "sign", "exp"]
BINARY = ["add", "subtract", "multiply", "minimum", "maximum", "divide"]
TESTS = ["less", "less_equal", "equal", "not_equal", "copysign"]


@pytest.fixture
def compiler(monkeypatch):
    """Return a fresh compiler, and let it note all that it compiles."""
    monkeypatch.delenv("BRANCHFILTER_FUSED", raising=False)
    monkeypatch.setattr(fusion, "_compiler", fresh := fusion._Compiler())
    fusion._account.cache_clear()
    fresh.made, compiled = [], fresh.compiled
    fresh.compiled = lambda *given: fresh.made.append(compiled(*given)) or fresh.made[-1]
    yield fresh
    fusion._account.cache_clear()


@pytest.fixture
def eager(compiler):
    compiler.cost = lambda n_instructions: 0.0
    return compiler


def every_operation():
    """Return a program with each plain operation, alone and in pairs, and values to try it on."""
    graph = Graph()
    rows, shared = graph.leaves("row", 3), graph.leaves("shared", 3)
    a, b, c = rows
    outputs = [apply(name, a) for name in UNARY] + [apply(name, b, c) for name in TESTS]
    outputs += [apply("where", a, b, c), a, shared[2], apply("log", apply("absolute", c) + 1.0) * b]
    for k, (first, second, turn) in enumerate(itertools.product(BINARY, BINARY, (1, -1))):
        for make in (apply, apply_exactly):
            own = apply("copysign", k + 1.0 + 0.1 * (make is apply), b)
            outputs.append(make(second, *(make(first, a, own), c)[::turn]))
    outputs.append(c * c * shared[2] + a)
    grid = np.transpose(list(itertools.product(ODD, repeat=3)))
    values = np.hstack([np.random.default_rng(0).normal(size=(3, 3000)), grid])
    return make_program(outputs, shared, rows), values


def bits(values):
    return np.where(np.isnan(values), 1.0, values).view(np.uint64), np.isnan(values)


@pytest.mark.usefixtures("instruction_set")
def test_every_operation_gives_the_same_bits(eager):
    program, values = every_operation()
    assert loops._FORMULAS.keys() <= {
        name for step in program.body for name in step.operation.split("_then_")
    }
    function = runner.Function(program)
    plain = function(values, [0, 0, 0.3])
    assert not eager.made
    for _ in range(3):  # compiled, tried, and in use
        np.testing.assert_array_equal(bits(function(values, [0, 0, 0.3])), bits(plain))
    assert sum(address != 0 for _, address in eager.made[0].steps) >= 2


def test_a_wrong_loop_is_caught_on_its_first_block(eager, monkeypatch):
    monkeypatch.setitem(loops._FORMULAS, "floor", loops._FORMULAS["ceil"])
    program, values = every_operation()
    function = runner.Function(program)
    results = [function(values, [0, 0, 0.3]) for _ in range(2)]
    with pytest.warns(bf.SlowFunctionWarning, match="other bits"):
        results.append(function(values, [0, 0, 0.3]))
    results.append(function(values, [0, 0, 0.3]))
    for result in results:
        np.testing.assert_array_equal(result[UNARY.index("floor")], np.floor(values[0]))
    assert fusion.status().startswith("no")


def test_a_loop_that_has_passed_is_the_one_that_runs(eager, monkeypatch):
    # Wrong only at zero, which the trial's block does not have.
    monkeypatch.setitem(loops._FORMULAS, "less", loops._FORMULAS["less_equal"])
    x = Graph().leaves("x", 1)
    function = runner.Function(make_program([apply("less", x[0], 0.0) + 2.0], [], x))
    for _ in range(3):
        function(np.ones((1, 200_000)))
    np.testing.assert_array_equal(function(np.zeros((1, 20)))[0], [3.0] * 16 + [2.0] * 4)


@pytest.mark.parametrize("name", ["lorenz63", "coordinated_turn", "jump_diffusion", "sir"])
def test_a_filter_gives_the_same_bits(name, eager):
    model, dt = getattr(bf.catalog, name)(), 1.0 if name == "sir" else 0.05
    z = model.simulate(12, dt=dt, random_state=0).measurements
    found = []
    for eager.hindrance, n_threads in (("off", 1), ("", 1), ("", 2)):
        online = bf.BranchingFilter(
            model, n_trajectories=20_003, dt=dt, n_threads=n_threads, random_state=0
        )
        found.append(np.append(online.fit(z).ensemble_, online.log_likelihood_))
    assert eager.made
    assert all(eager.made)
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)


def test_small_runs_compile_nothing_until_they_add_up(compiler):
    def score(k):
        model = bf.catalog.lorenz63().set_params(
            initial=stats.norm([1, 2, 20], 1), diffusion=2.1 + k / 1000
        )
        online = bf.BranchingFilter(model, n_trajectories=2000, max_step=0.001, random_state=0)
        return online.score([np.nan], t=[0.0]) + online.score([1.0, np.nan], t=[0, 1])

    score(0)
    assert not compiler.made
    for k in range(60):
        if not compiler.made:
            score(k)
    assert len(compiler.made) == 1


def test_a_failing_llvmlite_costs_only_speed(eager, monkeypatch):
    monkeypatch.setattr(fusion, "module_of", lambda *given: ("no module", []))
    program, values = every_operation()
    function = runner.Function(program)
    for _ in range(3):
        np.testing.assert_array_equal(function(values, [0, 0, 0])[0], -values[0])
    assert "llvmlite failed" in fusion.status()


@pytest.mark.slow
def test_the_environment_turns_it_off():
    script = "import sys, branchfilter as bf; bf.show_versions(); print('llvmlite' in sys.modules)"
    environment = os.environ | {"BRANCHFILTER_FUSED": "0"}
    shown = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert "fused loops: no: BRANCHFILTER_FUSED" in shown
    assert shown.endswith("False\n")
