"""
The posterior of a population model
===================================

Draw a population model's parameters from their posterior, and forecast with all of them.

The counts are of great tits in Wytham Wood, from 1960 (McCleery and Perrins, 1991, by way of pomp).
"""

import numpy as np
from scipy import stats

import branchfilter as bf

counts = [148, 258, 185, 170, 267, 239, 196, 132, 167, 186, 128, 227, 174, 177]
counts += [137, 172, 119, 226, 166, 161, 199, 306, 206, 350, 214, 175, 211]


def step(x, rng, capacity, memory, sigma):
    """Take a year's step of Gompertz's model. The state is the logarithm of the population."""
    return memory * x + (1 - memory) * np.log(capacity) + sigma * rng.standard_normal()


model = bf.DiscreteModel(
    step,
    stats.norm(5, 0.5),
    bf.LikelihoodSensor(lambda x, z: stats.poisson.logpmf(z, np.exp(x))),
    params={"capacity": 150.0, "memory": 0.5, "sigma": 0.5},
)
priors = {
    "capacity": stats.lognorm(1, scale=150),
    "memory": stats.uniform(-1, 2),
    "sigma": stats.halfnorm(),
}
online = bf.BranchingFilter(model, n_trajectories=4000)
sampler = bf.PosteriorSampler(online, priors, n_samples=150, random_state=0).fit(counts)
print(sampler.summary())

low, middle, high = np.exp(sampler.forecast(5).quantile([0.05, 0.5, 0.95])[:, 0])
print(f"In five years: {middle:.0f} birds; 90% likely from {low:.0f} to {high:.0f}")

sampler.plot()[0, 0].figure.savefig("posterior_of_a_population.png", dpi=100)
print("Saved posterior_of_a_population.png")
