"""The loop over rows, and the collector and the policy that docs/internals.md adds to it."""

import re
from pathlib import Path

import numpy as np
import pytest

import branchfilter as bf
from branchfilter.branching.health import Collapse
from branchfilter.estimator.driver import Collector
from branchfilter.estimator.health import Outlier
from models import all_estimators, relaxing, small_filter

PAGE = (Path(__file__).parents[2] / "docs" / "internals.md").read_text(encoding="utf-8")
#: With no diffusion, a start of N(0, 1) and unit noise, the mean is the readings' sum over k + 1.
CONSTANT = bf.catalog.local_level(sigma=0.0, initial_std=1.0)


def example(name):
    (code,) = [each for each in re.findall(r"```python\n(.*?)```", PAGE, re.S) if name in each]
    assert len(code.splitlines()) < 30
    exec(code, made := {})
    return made[name](CONSTANT, dt=1.0)


def test_the_documented_collector_remembers_across_calls_and_a_save(tmp_path):
    example("FilterWithHighest").fit([2.0, 7.0, -1.0]).save_state(tmp_path / "state")
    online = example("FilterWithHighest").load_state(tmp_path / "state").partial_fit(2.0)
    assert (online.highest_, online.mean_) == pytest.approx((3, 2))
    assert online.partial_fit(14.0).highest_ == pytest.approx(4)


def test_the_documented_policy_goes_back():
    online, z = example("PositiveFilter"), [2.0, -5.0, 4.0, -9.0]
    assert online.transform(z)[:, 0] == pytest.approx([1, 1, 2, 2])
    assert online.fit(z).log_likelihood_ == bf.KalmanFilter(CONSTANT, dt=1.0).score([2.0, 4.0])
    assert online.predicted_ == pytest.approx(2)


def steps_of(estimator, call):
    """Return the steps that a collector sees during a call."""
    steps, others = [], estimator._collectors

    class Witness(Collector):
        collect = steps.append

    estimator._collectors = lambda *arguments: [Witness(), *others(*arguments)]
    call(estimator)
    return steps


def test_rows_go_to_the_engine_in_one_call_where_nothing_needs_less():
    z = np.zeros(50)
    for call, sizes in [(lambda e: e.estimate(z), [50]), (lambda e: e.fit(z), [49, 1])]:
        steps = steps_of(bf.KalmanFilter(CONSTANT, dt=1.0), call)
        assert [len(step.rows) for step in steps] == sizes


@pytest.mark.parametrize("estimator", all_estimators(relaxing(), dt=1.0, gate=1e-4), ids=type)
def test_a_collector_sees_each_row_once_as_the_gate_left_it(estimator):
    z = np.where(np.arange(20) % 9 == 8, 30.0, 0.5)
    steps = steps_of(estimator, lambda each: each.estimate(z))
    seen = np.concatenate([step.rows[:, -1] for step in steps])
    np.testing.assert_array_equal(seen, np.where(z > 1, np.nan, z))


def test_a_check_says_what_went_wrong_where_and_how_badly():
    online = small_filter(relaxing(), dt=1.0, proposal="prior")
    with pytest.warns(bf.BranchFilterWarning):
        (step,) = steps_of(online, lambda each: each.estimate([1.0, 0.0, 500.0]))
    solver = online._bind(online.model)
    outlier, collapse = solver.check(step.after.state, step.rows, step.statistics)
    assert (type(outlier), list(outlier.rows)) == (Outlier, [2])
    assert outlier.severity == pytest.approx(-(500**2) / 2, rel=0.05)
    assert (type(collapse), list(collapse.rows)) == (Collapse, [2])
    assert collapse.severity == pytest.approx(1, abs=0.1)
