"""A threshold that was given is obeyed, even if it is the default's number."""

import copy
import pickle

import pytest
from sklearn.base import clone

import branchfilter as bf
from branchfilter.model.component import _restore
from models import double_well, small_filter

Z = double_well().simulate(40, dt=0.01, random_state=0).measurements


def births(method):
    return small_filter(double_well(), dt=0.01, method=method).estimate(Z).births.tolist()


@pytest.mark.parametrize(
    "copied",
    [
        lambda rule: rule,
        clone,
        copy.deepcopy,
        lambda rule: pickle.loads(pickle.dumps(rule)),
        lambda rule: bf.WeightedBranching(0.1).set_params(**rule.get_params()),
    ],
)
def test_a_half_is_a_threshold_like_any_other(copied):
    given, left_out = births(copied(bf.WeightedBranching(0.5))), births("weighted")
    assert given == births(bf.WeightedBranching(0.5 + 1e-12))
    assert births(copied(bf.WeightedBranching())) == left_out
    assert given.count(0) > 30 > left_out.count(0)


def test_the_two_read_alike_and_print_apart():
    assert bf.WeightedBranching().threshold == 0.5
    assert repr(bf.WeightedBranching()) == "WeightedBranching()"
    assert repr(bf.WeightedBranching(0.5)) == "WeightedBranching(threshold=0.5)"


@pytest.mark.parametrize(("saved", "meant"), [(0.5, "weighted"), (0.3, bf.WeightedBranching(0.3))])
def test_a_released_pickle_keeps_its_meaning(saved, meant):
    rule = _restore(bf.WeightedBranching, pickle.dumps({"threshold": saved}))
    assert births(rule) == births(meant)
