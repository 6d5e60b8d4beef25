"""The ready models."""

import numpy as np
import pytest

import branchfilter as bf


@pytest.mark.parametrize("name", bf.catalog.__all__)
def test_catalog_model_is_compiled_and_its_filter_is_calibrated(name, seed):
    model = getattr(bf.catalog, name)()
    assert "called" not in model.explain()
    dt = 0.02 if isinstance(model.sensor, bf.ContinuousSensor) else 0.1 if name == "lorenz63" else 1
    errors = []
    for k in range(10 * seed, 10 * seed + 10):
        run = model.simulate(25, dt=dt, random_state=k)
        estimates = bf.BranchingFilter(model, dt=dt, random_state=k).estimate(run.measurements)
        errors.append((estimates.mean - run.states) / estimates.std)
    # Ten runs are at least ten independent errors: chi-squared at one in ten thousand.
    assert 0.09 < np.mean(np.square(errors)) < 3.6
