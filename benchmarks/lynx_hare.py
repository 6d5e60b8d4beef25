"""`PosteriorSampler`, with its defaults, against a reference posterior of eight parameters.

The data are the Hudson's Bay Company's pelts of 1900 to 1920, in thousands (Hewitt, 1921, by way of
Howard, 2009). The Lotka–Volterra model, its priors and the reference are posteriordb's.
"""

import argparse
import time

import numpy as np
from scipy import stats

import branchfilter as bf

#: The hares, and then the lynxes.
PELTS = """
30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7
4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6
"""
RATE, COUPLING = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
START, NOISE = stats.lognorm(1, scale=10), stats.lognorm(1, scale=np.exp(-1))
#: The prior, and the reference's mean and sd.
UNKNOWNS = {
    "a": (RATE, 0.5469, 0.0631),
    "b": (COUPLING, 0.02775, 0.00415),
    "c": (RATE, 0.8001, 0.0894),
    "d": (COUPLING, 0.02409, 0.00353),
    "u0": (START, 34.04, 2.92),
    "v0": (START, 5.936, 0.531),
    "s1": (NOISE, 0.2481, 0.0433),
    "s2": (NOISE, 0.2510, 0.0436),
}
PRIORS = {name: prior for name, (prior, _, _) in UNKNOWNS.items()}
#: The state is the logarithm of each population.
MODEL = bf.Model(
    lambda x, a, b, c, d: [a - b * np.exp(x[1]), d * np.exp(x[0]) - c],
    0.0,
    lambda u0, v0: [np.log(u0), np.log(v0)],
    bf.SampledSensor(lambda x: x, lambda s1, s2: [s1, s2]),
    params={name: prior.median() for name, prior in PRIORS.items()},
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--estimator", default="KalmanFilter")
    options = parser.parse_args()
    z = np.log(np.loadtxt(PELTS.splitlines()).T)
    online, started = getattr(bf, options.estimator)(MODEL, dt=1.0), time.process_time()
    sampler = bf.PosteriorSampler(online, PRIORS, random_state=options.seed).fit(z)
    print("| Parameter | Mean | Its error, in sds | Sd | Its error | Effective samples |")
    print("|---" * 6 + "|")
    for name, (_, mean, std) in UNKNOWNS.items():
        draws = sampler.samples_[name]
        print(
            f"| {name} | {draws.mean():.4g} | {(draws.mean() - mean) / std:+.3f} "
            f"| {draws.std():.3g} | {draws.std() / std - 1:+.1%} "
            f"| {sampler.effective_samples_[name]:.0f} |"
        )
    print(f"\nIt took {time.process_time() - started:.0f} CPU seconds.")


if __name__ == "__main__":
    main()
