"""Pickle one of everything that users can hold, with what it showed then.

After a release, run this with the format version: python tests/released.py 2
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import branchfilter as bf

STATES = Path(__file__).parent / "states"
Z = np.sin(np.arange(12) / 3)
SMALL = {"dt": 1.0, "n_trajectories": 40, "random_state": 0}


def level(**changes):
    """A model whose functions are pickled by name, so that any Python opens it."""
    return bf.catalog.local_level(initial=stats.norm(0.0, 2.0)).set_params(**changes)


def estimators():
    read = level(sensor=bf.ContinuousSensor(np.positive, 1.0))
    yield "sorted", bf.BranchingFilter(level(), sampling="quasi", **SMALL)
    yield "guided", bf.BranchingFilter(level(noise=0.1), proposal="guided", gate=1e-3, **SMALL)
    yield "jitter", bf.BranchingFilter(level(), method=bf.WeightedBranching(jitter=True), **SMALL)
    yield "grid", bf.BranchingFilter(read, method=bf.GridBranching(), **SMALL)
    yield "thinning", bf.BranchingFilter(read, method=bf.ThinningBranching(), **SMALL)
    yield "predictor", bf.BranchingPredictor(level(), horizon=2.0, **SMALL)
    yield "smoother", bf.BranchingSmoother(level(), lag=2.0, **SMALL)
    yield "ensemble kalman", bf.EnsembleKalmanFilter(level(), **SMALL)
    yield "kalman", bf.KalmanFilter(level(drift=np.sin), approximation="cubature", dt=1.0)
    yield "kalman smoother", bf.KalmanSmoother(level(), point=3.0, dt=1.0)


def portable():
    for name, online in estimators():
        yield name, online.fit(Z)
        yield f"{name}: estimates", online.estimate(Z, quantiles=[0.1])
        yield f"{name}: posterior", getattr(online, "smoothed_", online.posterior_)
        yield f"{name}: forecast", online.forecast([1.0, 2.0], of="measurement")
        if name in ("sorted", "kalman"):  # an ensemble's holds 10,000 draws
            yield f"{name}: measurement", online.forecast(1.0, of="measurement")
    kalman, ensemble = bf.KalmanFilter(level(), dt=1.0), bf.BranchingFilter(level(), **SMALL)
    wide = bf.Model(0.0, 1.0, [stats.norm()] * 5, bf.SampledSensor(np.positive, 1.0))
    few = bf.EnsembleKalmanFilter(wide, **SMALL | {"n_trajectories": 4})
    yield "factored estimates", few.estimate(np.outer(Z, np.ones(5)))
    dated = pd.Series(Z, pd.date_range("2024-01-01", periods=len(Z), tz="Asia/Tokyo"), name="z")
    by_day = bf.KalmanSmoother(level(time_unit="1D"))
    yield "dated estimates", by_day.estimate(dated, at=dated.index[2:5], n_paths=2)
    model = level(jumps=bf.Jumps(0.5, stats.norm()), events=bf.Events([1.5], np.negative))
    yield "model", model
    yield "discrete model", bf.DiscreteModel(np.cos, 1.0, bf.SampledSensor(np.positive, 1.0, df=4))
    yield "simulation", (run := model.simulate(len(Z), dt=1.0, random_state=0))
    yield "comparison", bf.compare([kalman, ensemble], run)
    yield "replicates", (replicates := bf.Replicates(ensemble, 2).fit(level()))
    yield "pooled estimates", replicates.estimate(Z)
    bounds, priors, groups = {"sigma": (0, None)}, {"sigma": stats.halfnorm()}, np.arange(12) // 6
    yield "exact search", bf.MaximumLikelihood(kalman, bounds).fit(Z, groups=groups)
    yield "noisy search", bf.MaximumLikelihood(ensemble, bounds).fit(Z)
    for name, online in (("exact", kalman), ("noisy", ensemble)):
        sampler = bf.PosteriorSampler(online, priors, n_samples=8, n_chains=2, random_state=0)
        yield f"{name} sampler", sampler.fit(Z)


def catalog():
    for name in bf.catalog.__all__:
        arguments = [*[np.eye(1)] * 4, [0.0], np.eye(1)] if name == "linear" else []
        yield name, getattr(bf.catalog, name)(*arguments)


def shown(value):
    """Return the numbers among an object's public attributes, which no random stream moves."""
    found = {}
    for name in dir(value):
        member = None if name.startswith("_") else getattr(value, name, None)
        parts = member.items() if isinstance(member, dict) else [("", member)]
        for key, part in parts:
            if isinstance(part, float | int | np.ndarray) and np.asarray(part).dtype.kind in "bif":
                numbers = np.nan_to_num(np.ravel(part).astype(float), posinf=1e9, neginf=-1e9)
                found[f"{name} {key}".strip()] = float(numbers @ np.cos(np.arange(numbers.size)))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = STATES / f"version-{sys.argv[1]}" / "pickles"
    for stem, kept in (
        ("all", portable),
        ("catalog-python-{}.{}".format(*sys.version_info), catalog),
    ):
        with open(folder / f"{stem}.pkl", "xb") as file:
            pickle.dump(values := dict(kept()), file)
        text = json.dumps({name: shown(value) for name, value in values.items()})
        (folder / f"{stem}.json").write_text(text + "\n")
