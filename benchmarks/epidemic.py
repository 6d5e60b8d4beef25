"""A chain-binomial epidemic with reported counts, against a NumPy filter, on one core.

Run it through scripts/benchmark. Each time is the quickest of several turns, binding included.
"""

import time

import numpy as np
from scipy import special

import branchfilter as bf

DT, STEPS, DAYS = 0.25, 4, 60


def with_numpy(reports, size, seed, population, beta, gamma, reporting, background):
    """Return the log-likelihood. It resamples, systematically, once half the weight is lost."""
    rng, total = np.random.default_rng(seed), 0.0
    susceptible, infected = np.full(size, int(population) - 10), np.full(size, 10)
    weights, cure = np.full(size, 1 / size), -np.expm1(-gamma * DT)
    for report in reports:
        if weights @ weights > 2 / size:
            born = np.minimum(np.cumsum(weights) * size + rng.random(), size).astype(int)
            born[-1] = size
            parents = np.repeat(np.arange(size), np.diff(born, prepend=0))
            susceptible, infected = susceptible[parents], infected[parents]
            weights.fill(1 / size)
        before = susceptible.copy()
        for _ in range(STEPS):
            caught = rng.binomial(susceptible, -np.expm1(-beta * DT / population * infected))
            infected += caught - rng.binomial(infected, cure)
            susceptible -= caught
        mean = reporting * (before - susceptible) + background
        weights *= np.exp(report * np.log(mean) - mean - special.gammaln(report + 1))
        total += np.log(summed := weights.sum())
        weights /= summed
    return total


def compare(population, size, turns=7):
    model = bf.catalog.sir(population=population).set_params(dt=DT, t0=0)
    days = np.arange(1.0, DAYS + 1)
    reports = model.simulate(t=days, random_state=0).measurements[:, 0]
    online = bf.BranchingFilter(model, n_trajectories=size, n_threads=1)
    filters = (
        lambda seed: with_numpy(reports, size, seed, **model.params),
        lambda seed: online.set_params(random_state=seed).score(reports, t=days),
    )
    scores, seconds = np.empty((2, 2, turns))
    for seed in range(turns):
        for k, run in enumerate(filters):
            started = time.process_time()
            scores[k, seed] = run(seed)
            seconds[k, seed] = time.process_time() - started
    if abs(np.diff(scores.mean(axis=1))) > 6 * np.sqrt(scores.var(axis=1, ddof=1).sum() / turns):
        raise SystemExit(f"The two filters disagree: {scores}")
    theirs, ours = 1e9 * seconds.min(axis=1) / (size * STEPS * DAYS)
    print(f"| {population:,} | {size:,} | {theirs:.0f} | {ours:.0f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    print("| Population | Trajectories | NumPy, ns a trajectory and step | branchfilter | Ratio |")
    print("|---|---|---|---|---|")
    for population in (1000, 1_000_000):
        for size in (10_000, 100_000):
            compare(population, size)
