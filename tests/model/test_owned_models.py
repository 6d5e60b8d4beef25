"""A model whose functions lead back to the object that holds it."""

import copy
import dataclasses
import functools
import pickle

import cloudpickle
import joblib
import numpy as np
import pytest
from sklearn.base import clone

import branchfilter as bf
from models import relaxing, sampled, snapshot

Z = [1.0, 2.0, 0.5]


class Plant:
    def __init__(self, way="method"):
        self.rate = 0.7
        changes = {
            "method": {"drift": self.pull},
            "closure": {"drift": lambda x: -self.rate * x},
            "partial": {"drift": functools.partial(Plant.pull, self)},
            "itself": {"drift": self},
            "sensor": {"drift": lambda x: -0.7 * x, "sensor": sampled(self.reading)},
        }
        self.model = relaxing(**changes[way])
        self.online = bf.KalmanFilter(self.model, dt=1.0).fit(Z)

    def pull(self, x):
        return -self.rate * x

    def __call__(self, x):
        return self.pull(x)

    def reading(self, x):
        return x * (self.rate / 0.7)


def filtered(model):
    return snapshot(bf.KalmanFilter(model, dt=1.0).fit(Z))


COPIERS = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "protocol 2": lambda value: pickle.loads(pickle.dumps(value, 2)),
    "cloudpickle": lambda value: pickle.loads(cloudpickle.dumps(value)),
    "deepcopy": copy.deepcopy,
}


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("way", ["method", "closure", "partial", "itself", "sensor"])
def test_a_copy_of_the_owner_drives_its_own_model(way, copier):
    plant, copied = Plant(way), COPIERS[copier]
    wanted, twin = filtered(plant.model), copied(plant)
    assert filtered(twin.model) == filtered(copied(plant.model)) == wanted
    assert snapshot(copied(clone(plant.online)).fit(Z)) == wanted
    later = snapshot(copied(plant.online).partial_fit(3.0))
    assert snapshot(twin.online.partial_fit(3.0)) == later
    assert snapshot(plant.online.partial_fit(3.0)) == later
    if (way, copier) != ("closure", "deepcopy"):  # which shares functions
        twin.rate = 0.1
        assert filtered(twin.model) != wanted == filtered(plant.model)


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copied_model_is_the_one_that_its_owner_holds(copier):
    model = COPIERS[copier](Plant().model)
    assert model.drift.__self__.model is model


def test_an_owner_that_only_cloudpickle_can_store():
    @dataclasses.dataclass
    class Local:
        model: bf.Model | None = None

        def pull(self, x):
            return -0.7 * x

    owner = Local()
    owner.model = relaxing(drift=owner.pull)
    model = COPIERS["pickle"](owner.model)
    assert model.drift.__self__.model is model
    assert filtered(model) == filtered(owner.model)
    assert "drift=<pull(x)>" in repr(model)


@pytest.mark.slow
def test_an_owned_model_goes_to_workers_and_to_joblib_files(tmp_path):
    plant = Plant()
    (found,) = bf.estimate_many(plant.online, [Z], n_jobs=2)
    np.testing.assert_array_equal(found.mean[-1], plant.online.mean_)
    joblib.dump(plant, tmp_path / "plant")
    twin = joblib.load(tmp_path / "plant")
    assert twin.model.drift.__self__ is twin
