"""
One fit to several series
=========================

Fit a seasonal pattern that several series of counts share, from a start far off.

The counts are simulated: each of four towns has a hidden level of its own, which wanders about
zero, and all have the same effect of each quarter.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import branchfilter as bf

rng = np.random.default_rng(0)
truth = {"season": np.log([30, 12, 5, 18]), "memory": 0.8, "sigma": 0.2}
quarters, towns = np.arange(60), []
for town in "ABCD":
    level, cases = 0.0, []
    for quarter in quarters:
        level = truth["memory"] * level + rng.normal(0, truth["sigma"])
        cases.append(rng.poisson(np.exp(level + truth["season"][quarter % 4])))
    towns.append(pd.DataFrame({"town": town, "cases": cases}, index=quarters))
table = pd.concat(towns)


def log_density(x, z, t, season):
    effect = season @ (t % 4 == np.arange(4))
    return stats.poisson.logpmf(z, np.exp(x[0] + effect))


model = bf.DiscreteModel(
    lambda x, rng, memory, sigma: memory * x + rng.normal(0, sigma),
    initial=stats.norm(0, 0.2),
    sensor=bf.LikelihoodSensor(log_density),
    params={"season": np.zeros(4), "memory": 0.0, "sigma": 1.0},
)
online = bf.BranchingFilter(model, n_trajectories=1000, random_state=0)
bounds = {"season": (None, None), "memory": (-1, 1), "sigma": (0, None)}
search = bf.MaximumLikelihood(online, bounds).fit(table, groups="town")
print(search.summary())
print("Method:", search.method_)

found, (low, high) = search.best_params_["season"], search.intervals_["season"]
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
names = ["first", "second", "third", "fourth"]
ax.errorbar(names, found, [found - low, high - found], fmt="o", label="fitted, with 95% interval")
ax.plot(names, truth["season"], "kx", zorder=3, label="true")
ax.set(xlabel="quarter", ylabel="logarithm of the usual count")
ax.legend()
figure.savefig("fit_many_series.png", dpi=100)
print("Saved fit_many_series.png")
