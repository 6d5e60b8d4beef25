"""How often `PosteriorSampler`'s intervals hold the parameters that made the data.

The parameters are drawn from the priors, so a right posterior covers them exactly as often as it
says. The model is a local level with unknown sigma and noise, and the likelihood is an ensemble's.
"""

import argparse
import warnings

import joblib
import numpy as np
from scipy import stats

import branchfilter as bf

PRIORS = {"sigma": stats.lognorm(0.5), "noise": stats.lognorm(0.5)}


def trial(seed):
    """Return the share of the draws below each true value, and whether the sampler warned."""
    rng = np.random.default_rng(seed)
    truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
    z = bf.catalog.local_level(**truth).simulate(30, dt=1.0, random_state=rng).measurements
    online = bf.BranchingFilter(bf.catalog.local_level(), dt=1.0, n_trajectories=1000)
    with warnings.catch_warnings(record=True, action="always") as heard:
        sampler = bf.PosteriorSampler(online, PRIORS, n_samples=200, random_state=rng).fit(z)
    return [np.mean(sampler.samples_[name] < truth[name]) for name in PRIORS], bool(heard)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    count = options.data_sets
    results = joblib.Parallel(options.jobs)(map(joblib.delayed(trial), range(count)))
    ranks, has_warned = map(np.array, zip(*results, strict=True))
    print(f"| Interval, on {count} data sets | {' | '.join(PRIORS)} | Standard error |")
    print("|---" * 4 + "|")
    for level in (0.5, 0.9):
        shares = " | ".join(f"{s:.1%}" for s in (np.abs(ranks - 0.5) < level / 2).mean(axis=0))
        print(f"| {level:.0%} | {shares} | {np.sqrt(level * (1 - level) / count):.1%} |")
    print(f"\nThe sampler warned on {has_warned.sum()} of them.")


if __name__ == "__main__":
    main()
