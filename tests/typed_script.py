"""A user's script for `mypy --strict`, which also reports an ignore that is not needed."""

import datetime
from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import branchfilter as bf

Array = NDArray[np.float64]
model = bf.catalog.local_level()
online = bf.KalmanFilter(model).set_params(dt=1.0).set_output(transform="default")
online.partial_fit(1.0, t=datetime.datetime(2024, 1, 1))
online.fit([1.0], t=[datetime.date(2024, 1, 1)])
assert_type(online.predict(1.0), Array)
assert_type(online.predict(1.0, return_std=True), tuple[Array, Array])
assert_type(bf.BranchingPredictor(model).predict(return_cov=True), tuple[Array, Array])
assert_type(bf.MaximumLikelihood(online, {}).predict(1.0), Array)
assert_type(bf.BranchingSmoother(model).fit([1.0]).smoothed_.mean, Array)
print(online.maen_)  # type: ignore[attr-defined]
print(bf.Replicates(online).maen_)  # type: ignore[attr-defined]
print(bf.MaximumLikelihood(online, {}).best_parms_)  # type: ignore[attr-defined]
