"""The benchmark models in branchfilter."""

from functools import cache

import numpy as np

import branchfilter as bf
from problems import PROBLEMS


@cache
def model_of(name):
    if name == "double well":
        return bf.catalog.double_well().set_params(sensor=bf.SampledSensor(lambda x: x, 5.0))
    if name == "jumps":
        return bf.catalog.jump_diffusion().set_params(sensor=bf.SampledSensor(lambda x: x, 1.5))
    others = {"Lorenz-63": bf.catalog.lorenz63, "radar": bf.catalog.coordinated_turn}
    return others.get(name, bf.catalog.stochastic_volatility)()


def stepping(name):
    problem = PROBLEMS[name]
    return {"dt": problem.h * problem.steps, "max_step": problem.h, "scheme": "euler"}


def simulate(name, n_rows, seed=0):
    return model_of(name).simulate(n_rows, random_state=seed, **stepping(name)).measurements


def make(name, size, seed, **settings):
    settings = {"sampling": "random", "n_threads": 1} | stepping(name) | settings
    return bf.BranchingFilter(model_of(name), n_trajectories=size, random_state=seed, **settings)


def run(name, z, size, seed, **settings):
    estimates = make(name, size, seed, **settings).estimate(z)
    return estimates.mean, estimates.std, estimates.log_likelihood


def score(name, z, size, seed):
    """Score the Dhaka model, with default settings."""
    import dhaka  # it needs pypomp's data

    online = bf.BranchingFilter(dhaka.make_model(), n_trajectories=size, random_state=seed)
    return online.score(z, t=dhaka.MONTHS)


def fit(name, start, size, seed):
    """Fit the Dhaka model's 18 unknowns, with default settings."""
    import dhaka
    import dhaka_fit

    model = dhaka.make_model().set_params(**dhaka_fit.named(start))
    online = bf.BranchingFilter(model, n_trajectories=size, random_state=seed)
    search = bf.MaximumLikelihood(online, dhaka_fit.BOUNDS).fit(dhaka.DEATHS, t=dhaka.MONTHS)
    return np.hstack([*search.best_params_.values()]), search.converged_
