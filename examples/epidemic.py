"""
An outbreak of influenza
========================

Fit a model of counts to an outbreak of influenza, and see how many were infected when.

The counts are of boys in bed at an English boarding school of 763, from 22 January 1978
("Influenza in a boarding school", British Medical Journal, 4 March 1978), as the R package
``outbreaks`` gives them.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import branchfilter as bf

BOYS = 763
in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
days = np.arange(1.0, 15.0)


def step(x, dt, rng, beta, to_bed, recovery):
    susceptible, infectious, ill, new_cases = x
    caught = rng.binomial(susceptible, -np.expm1(-beta * infectious / BOYS * dt))
    confined = rng.binomial(infectious, -np.expm1(-to_bed * dt))
    cured = rng.binomial(ill, -np.expm1(-recovery * dt))
    return [
        susceptible - caught,
        infectious + caught - confined,
        ill + confined - cured,
        new_cases + caught,
    ]


def report(x, z):
    # A negative binomial about the true number, with a spread of some 20%.
    return stats.nbinom.logpmf(z, 25, 25 / (25.1 + x[2]))


model = bf.DiscreteModel(
    step,
    initial=[BOYS - 2, 2, 0, 0],
    sensor=bf.LikelihoodSensor(report),
    dt=0.25,
    t0=0,
    params={"beta": 2.0, "to_bed": 1.0, "recovery": 0.5},
    state_names=["susceptible", "infectious", "in bed", "new cases"],
    accumulators=["new cases"],
)
online = bf.BranchingFilter(model, random_state=0)
search = bf.MaximumLikelihood(online, dict.fromkeys(model.params, (0, None))).fit(in_bed, t=days)
print(search.summary())

smoother = bf.BranchingSmoother(
    search.best_estimator_.model_, n_trajectories=100_000, random_state=0
)
estimates = smoother.estimate(in_bed, t=days, quantiles=[0.05, 0.95])
figure, axes = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
estimates.plot("in bed", measurements=True, ax=axes[0]).label_outer()
estimates.plot("new cases", ax=axes[1]).set(xlabel="day")
figure.savefig("epidemic.png", dpi=100)
print("Saved epidemic.png")
